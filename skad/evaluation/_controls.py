"""Two detectors that read no sensor: one never alarms, the other reads the clock."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.ensemble import ExtraTreesClassifier

from skad.core._table import balanced_weights, index_level
from skad.evaluation._metrics import Answers, Codes, Floats, Truth

N_TREES = 20


def never_alarm(n_rows: int, truth: Truth) -> Answers:
    """Call every row normal. A dummy that learnt each fold's prior would score below chance."""
    return Answers.undecided(n_rows, truth)._replace(decided=np.ones(n_rows, dtype=bool))


def elapsed_time(X: Any, subjects: Codes) -> Floats:
    """Return each row's time: from X's index, or else its place among its subject's rows."""
    time = index_level(X, "time")
    if time is not None and time.dtype.kind in "iufm":
        return time.astype(float)
    if time is not None and time.dtype.kind == "M":
        return (time - pd.Series(time).groupby(subjects).transform("min").to_numpy()).astype(float)
    return pd.Series(subjects).groupby(subjects).cumcount().to_numpy(dtype=float)


def read_the_clock(
    time: Floats, labelled: Codes, truth: Truth, splits: Sequence[tuple[Codes, Codes]], seed: int
) -> Answers:
    """Predict each left-out row from its time alone, with a class-balanced forest.

    Of each split, the first part counts among the labelled rows and the second among all.
    """
    answers = never_alarm(len(time), truth)
    for train, test in splits:
        codes = truth.codes[train]
        if len(np.unique(codes)) > 1:
            # A leaf holds about one instant of every subject, and so no subject's own episode.
            leaf = min(max(5, len(np.unique(truth.subjects[train]))), max(len(train) // 20, 1))
            forest = ExtraTreesClassifier(N_TREES, min_samples_leaf=leaf, random_state=seed)
            forest.fit(time[labelled[train], None], codes, balanced_weights(codes))
            answers.probability[test] = 0.0
            answers.probability[np.ix_(test, forest.classes_)] = forest.predict_proba(
                time[test, None]
            )
            answers.codes[test] = answers.probability[test].argmax(axis=1)
    return answers
