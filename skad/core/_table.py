"""What the table stages share: input checks, subjects, and rows without a decision."""

from collections.abc import Iterator
from itertools import takewhile
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from scipy.special import softmax
from sklearn import get_config
from sklearn.base import clone
from sklearn.model_selection import (
    FixedThresholdClassifier,
    StratifiedGroupKFold,
    TunedThresholdClassifierCV,
)
from sklearn.pipeline import Pipeline
from sklearn.utils import check_random_state
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, column_or_1d, has_fit_parameter, validate_data

from skad.core._errors import InputError, warn
from skad.core._signal import Floats, Indices, Mask
from skad.core._timeline import is_timeline

NORMAL_NAMES = ("normal", "none", "baseline", "rest", "control", "non-ad", "non_ad", "no ad")


def check_table(estimator: Any, X: Any, *, reset: bool) -> Floats:
    """Return a copy of X as floats, in which whatever is not finite is NaN."""
    if not reset:
        check_is_fitted(estimator)
    if is_timeline(X):
        raise InputError(
            f"{type(estimator).__name__} takes a table of features, but X is a timeline of "
            "recordings. Put a feature stage such as HRVFeatures() before it in the Pipeline."
        )
    try:
        values = validate_data(
            estimator, X, reset=reset, dtype=np.float64, ensure_all_finite=False, copy=True
        )
    except ValueError as error:
        raise InputError(f"{type(estimator).__name__} cannot use X. {error}") from error
    values[np.isinf(values)] = np.nan
    return values


def check_classes(y: Any, n_rows: int, owner: str) -> tuple[NDArray[Any], Indices]:
    """Return the classes in y, at least two, and each row's position among them."""
    classes, codes = np.unique(check_labels(y, n_rows, owner), return_inverse=True)
    if not n_rows:
        raise InputError(f"{owner} got no rows. Check how X and y were selected.")
    if len(classes) < 2:
        raise InputError(
            f"{owner} needs two classes or more, but y holds one class only ({classes[0]}). "
            "Check the labeler and its threshold, or add subjects. When one subject is left "
            "out, each class must occur in two subjects at least."
        )
    return classes, codes


def check_labels(y: Any, n_rows: int, owner: str) -> NDArray[Any]:
    """Return y as one class label per row."""
    if y is None:
        raise InputError(
            f"{owner} requires y to be passed, but the target y is None. "
            "Give make_dataset a labeler, such as PressureRise()."
        )
    try:
        labels = column_or_1d(y, warn=True)
        if pd.isna(labels).any() or (labels.dtype.kind == "f" and np.isinf(labels).any()):
            raise ValueError("It contains NaN or infinity; leave unlabelled rows out.")
        check_classification_targets(labels)
    except ValueError as error:
        raise InputError(f"{owner} needs one class label per row in y. {error}") from error
    check_length("y", labels, n_rows)
    return labels


def check_length(name: str, values: NDArray[Any], n_rows: int) -> None:
    """Refuse an argument that does not have one entry per row of X."""
    if values.shape != (n_rows,):
        raise InputError(
            f"{name} has shape {values.shape}, but X has {n_rows} rows: their lengths are "
            "inconsistent. Give one entry per row, also after any step that drops rows."
        )


def check_count(name: str, value: Any) -> None:
    """Refuse a parameter that is not a whole number of at least one."""
    if isinstance(value, bool) or not isinstance(value, Integral) or value < 1:
        raise InputError(f"{name} must be a whole number of at least 1, not {value!r}.")


def check_share(name: str, value: Any) -> None:
    """Refuse a parameter that is not a number above zero and up to one."""
    if not isinstance(value, Real) or not 0 < float(value) <= 1:
        raise InputError(f"{name} must be above 0 and at most 1, not {value!r}.")


def varies(values: Floats) -> Mask:
    """Tell which columns hold two different values or more."""
    return np.fmax.reduce(values) > np.fmin.reduce(values)


def index_level(X: Any, name: str) -> NDArray[Any] | None:
    """Return one level of X's index, or None if there is no such level."""
    if isinstance(X, pd.DataFrame) and name in X.index.names:
        return X.index.get_level_values(name).to_numpy()
    return None


def find_subjects(X: Any, groups: ArrayLike | None, n_rows: int) -> Indices | None:
    """Give each row its subject's number, from groups or else from X's index.

    A search does not hand its groups on to the steps of a pipeline; the index reaches them.
    """
    names = index_level(X, "subject") if groups is None else np.asarray(groups)
    if names is None:
        return None
    check_length("groups", names, n_rows)
    if pd.isna(names).any():
        raise InputError("groups has missing values. Name the subject of every row.")
    return pd.factorize(names, sort=True)[0]


def time_order(X: Any, subjects: Indices) -> Indices:
    """Return the order that sorts rows by subject and, if the index tells, by run and time."""
    levels = (index_level(X, name) for name in ("time", "run"))
    keys = [pd.factorize(level, sort=True)[0] for level in levels if level is not None]
    return np.lexsort([*keys, subjects])


def normal_position(classes: NDArray[Any]) -> int:
    """Find the normal class: 0, a label such as "normal", or else the first but "AD"."""
    for position, label in enumerate(classes.tolist()):
        if label == 0 or str(label).lower() in NORMAL_NAMES:
            return position
    return int(len(classes) > 1 and str(classes[0]).lower() == "ad")


def balanced_rows(codes: Indices, most: int, rng: np.random.Generator) -> Indices:
    """Draw up to ``most`` rows of each class, and return them in order."""
    members = (np.flatnonzero(codes == code) for code in np.unique(codes))
    drawn = [rng.choice(rows, min(most, len(rows)), replace=False) for rows in members]
    return np.sort(np.concatenate(drawn))


def balanced_weights(codes: Indices, weights: Any = 1.0) -> Floats:
    """Scale weights so that all classes weigh the same, and a row weighs 1 on average."""
    weights = np.broadcast_to(weights, codes.shape)
    scaled = weights / np.bincount(codes, weights)[codes]
    return scaled / scaled.mean()


def draw_seed(random_state: Any) -> int:
    """Turn any scikit-learn ``random_state`` into a whole number."""
    try:
        return int(check_random_state(random_state).randint(2**31 - 1))
    except ValueError as error:
        raise InputError(f"random_state must be a whole number or None. {error}") from error


def seeded_clone(estimator: Any, seed: int, shift: int = 0) -> Any:
    """Clone an estimator, give ``seed`` to each part that has none, and add ``shift`` to all."""

    def visit(part: Any) -> None:
        if isinstance(part, dict):
            part = list(part.values())
        if isinstance(part, list | tuple):
            for item in part:
                visit(item)
        elif not isinstance(part, type):
            if hasattr(part, "get_params"):
                visit(part.get_params(deep=False))
            # Splitters have a random_state too, which must stay None unless they shuffle.
            is_splitter = hasattr(part, "split") and hasattr(part, "shuffle")
            if hasattr(part, "random_state") and (part.shuffle if is_splitter else True):
                own = seed if part.random_state is None else part.random_state
                if isinstance(own, Integral):
                    part.random_state = (int(own) + shift) % 2**32
                elif shift:
                    part.random_state = draw_seed(own) + shift

    copy = clone(estimator)
    visit(copy)
    return copy


def fit_with_groups(estimator: Any, X: Any, y: Any, groups: NDArray[Any]) -> Any:
    """Fit, and tell the subjects to the estimator, or to each of its steps, that can use them.

    A search that was given no splitter, or a number of folds, gets folds of whole subjects.
    """
    if isinstance(X, pd.DataFrame) and "subject" not in X.index.names:
        X = X.set_index(pd.Index(groups, name="subject"), append=True)
    return estimator.fit(X, y, **_groups_arguments(estimator, y, groups))


def is_search(estimator: Any) -> bool:
    """Tell whether an estimator is a parameter search, such as GridSearchCV."""
    return all(hasattr(estimator, name) for name in ("estimator", "cv", "refit", "n_jobs")) and (
        hasattr(estimator, "param_grid") or hasattr(estimator, "param_distributions")
    )


def split_rows(cv: Any, y: Any, groups: NDArray[Any]) -> list[tuple[Any, Any]]:
    """Return a splitter's folds, without its complaint about groups that it has no use for."""
    wanted = (
        cv.get_metadata_routing().consumes("split", ["groups"])
        if hasattr(cv, "get_metadata_routing")
        else True
    )
    try:
        return list(cv.split(np.zeros((len(groups), 1)), y, groups if wanted else None))
    except ValueError as error:
        raise InputError(f"cv={cv!r} cannot split these rows. {error}") from error


def splits_a_subject(splits: list[tuple[Any, Any]], groups: NDArray[Any]) -> bool:
    """Tell whether any fold has one subject on both sides."""
    subjects = pd.factorize(groups)[0]
    return any(np.isin(subjects[test], subjects[train]).any() for train, test in splits)


def _groups_arguments(estimator: Any, y: Any, groups: NDArray[Any]) -> dict[str, Any]:
    if is_search(estimator):
        if len(set(groups)) < 2:
            raise InputError("A search needs two training subjects or more. Add subjects.")
        if estimator.cv is None or isinstance(estimator.cv, Integral):
            estimator.cv = StratifiedGroupKFold(min(estimator.cv or 5, len(set(groups))))
        if hasattr(estimator.cv, "split") and splits_a_subject(
            split_rows(estimator.cv, y, groups), groups
        ):
            warn(
                f"The search's cv={estimator.cv!r} puts a subject on both sides, so it favours "
                "settings that recognise subjects. Give it cv=LeaveOneGroupOut()."
            )
            return {}
        return {"groups": groups}
    if get_config()["enable_metadata_routing"] and isinstance(estimator, Pipeline):
        return {}  # steps then take no arguments by name; they read the index
    if isinstance(estimator, Pipeline):
        steps = takewhile(lambda named: not is_sampler(named[1]), estimator.steps)
        return {
            f"{name}__{key}": value
            for name, step in steps
            for key, value in _groups_arguments(step, y, groups).items()
        }
    wanted = hasattr(estimator, "fit") and has_fit_parameter(estimator, "groups")
    return {"groups": groups} if wanted else {}


def has_decision(estimator: Any, X: Any) -> Mask:
    """Tell for each row of X whether a fitted estimator has any signal to decide on.

    It looks through pipelines, searches and threshold wrappers, and asks an estimator that has a
    ``has_decision`` of its own. A row that is all NaN on its way into any step is undecided,
    even if a later step fills it in.
    """
    return final_step(estimator, X)[2]


def decide(estimator: Any, X: Any) -> tuple[NDArray[Any], Floats, Mask]:
    """Return predictions, class probabilities and `has_decision`, computing features once.

    An undecided row gets the normal class, with probability 1.
    """
    return decide_on_table(*final_step(estimator, X))


def decide_on_table(final: Any, table: Any, decided: Mask) -> tuple[NDArray[Any], Floats, Mask]:
    """Finish `decide`, given what `final_step` returned."""
    classes = np.asarray(final.classes_)
    normal = normal_position(classes)
    prediction = np.full(len(decided), classes[normal], dtype=classes.dtype)
    probability = np.zeros((len(decided), len(classes)))
    probability[:, normal] = 1.0
    if decided.any():
        rows = table if decided.all() else take_rows(table, np.flatnonzero(decided))
        prediction[decided] = final.predict(rows)
        probability[decided] = class_probabilities(final, rows)
    return prediction, probability, decided


def final_step(estimator: Any, X: Any) -> tuple[Any, Any, Mask]:
    """Return the estimator that decides, X as it arrives there, and which rows it can decide."""
    decided = _has_values(X)
    *transformers, final = fitted_steps(estimator)
    for transformer in transformers:
        X = transformer.transform(X)
        decided &= _has_values(X)
    if hasattr(final, "has_decision"):
        decided &= np.asarray(final.has_decision(X), dtype=bool)
    elif isinstance(final, FixedThresholdClassifier | TunedThresholdClassifierCV):
        decided &= has_decision(getattr(final, "estimator_", final.estimator), X)
    return final, X, decided


def fitted_steps(estimator: Any) -> Iterator[Any]:
    """Yield the steps that act when a fitted estimator predicts, however they are nested."""
    if hasattr(estimator, "best_estimator_"):
        yield from fitted_steps(estimator.best_estimator_)
    elif isinstance(estimator, Pipeline):
        for _, step in estimator.steps:
            if step not in (None, "passthrough") and not is_sampler(step):
                yield from fitted_steps(step)
    else:
        yield estimator


def is_sampler(step: Any) -> bool:
    """Tell whether a step changes the training rows, and is passed over in prediction."""
    return hasattr(step, "fit_resample") and not isinstance(step, Pipeline)


def class_probabilities(classifier: Any, X: Any) -> Floats:
    """Return probabilities, or the nearest thing that the classifier offers, in the same order."""
    if hasattr(classifier, "predict_proba"):
        return np.asarray(classifier.predict_proba(X), dtype=float)
    if hasattr(classifier, "decision_function"):
        margin = np.asarray(classifier.decision_function(X), dtype=float)
        if margin.ndim == 1:
            margin = np.column_stack([np.zeros_like(margin), margin])
        return softmax(margin, axis=1)
    return (np.asarray(classifier.predict(X))[:, None] == classifier.classes_).astype(float)


def take_rows(X: Any, rows: Indices) -> Any:
    """Select rows by position, keeping a table's type and index."""
    if hasattr(X, "iloc"):
        return X.iloc[rows]
    return X[rows] if hasattr(X, "shape") else np.asarray(X)[rows]


def _has_values(X: Any) -> Mask:
    if sparse.issparse(X):
        return np.ones(X.shape[0], dtype=bool)
    values = np.asarray(X)
    present = np.isfinite(values) if values.dtype.kind == "f" else ~pd.isna(values)
    return present.any(axis=tuple(range(1, values.ndim)))
