"""The ensemble against scikit-learn's stacking, and a search over a whole detector."""

import warnings

import numpy as np
import pandas as pd
from harness import compare, seconds
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestClassifier, StackingClassifier
from sklearn.model_selection import GridSearchCV, GroupKFold, LeaveOneGroupOut
from sklearn.neighbors import NearestCentroid
from sklearn.pipeline import FeatureUnion, Pipeline, make_pipeline
from sklearn.preprocessing import RobustScaler

import skad
from skad.datasets import simulate_rats

MODALITIES = ("hrv", "ecg", "skna")


def ensemble():
    """44 subjects of 24 rows, 6% positive; three modalities of 30 features."""
    rng = np.random.default_rng(0)
    index = pd.MultiIndex.from_product([range(44), range(24)], names=["subject", "time"])
    y = (rng.random(len(index)) < 0.06).astype(int)
    names = [f"{modality}.f{i}" for modality in MODALITIES for i in range(30)]
    X = pd.DataFrame(rng.normal(size=(len(y), 90)) + 0.3 * y[:, None], index, names)

    def learner(modality):
        scale = make_column_transformer((RobustScaler(), list(X.filter(like=modality))))
        return modality, make_pipeline(scale, RandomForestClassifier(class_weight="balanced"))

    folds = list(GroupKFold(5).split(X, y, index.get_level_values("subject")))
    peer = StackingClassifier(list(map(learner, MODALITIES)), NearestCentroid(), cv=folds)
    ours = skad.ModalityStackingEnsemble(random_state=0)
    compare("Ensemble, one fit", lambda: ours.fit(X, y), lambda: peer.fit(X, y), repeats=1)
    compare("Ensemble, one row", lambda: ours.predict(X[:1]), lambda: peer.predict(X[:1]))


def search():
    """Three window lengths, eight simulated rats at 10 kHz: 25 fits of Boruta and the ensemble."""
    X, y, groups = skad.make_dataset(simulate_rats(), skad.PressureRise(), step=5)
    features = FeatureUnion([("hrv", skad.HRVFeatures()), ("bursts", skad.BurstFeatures())])
    detector = Pipeline(
        [
            ("clean", skad.ECGCleaner()),
            ("skna", skad.SkNAExtractor()),
            ("window", skad.Windower(duration=15)),
            ("features", features),
            ("outliers", skad.ZScoreOutlierFilter()),
            ("select", skad.BorutaShapSelector(random_state=0)),
            ("classify", skad.ModalityStackingEnsemble(random_state=0)),
        ]
    ).set_output(transform="pandas")
    grid, scoring = {"window__duration": [5, 15, 30]}, skad.pooled_scorer(y, groups)
    tuned = GridSearchCV(detector, grid, cv=LeaveOneGroupOut(), scoring=scoring)
    time_s = seconds(lambda: tuned.fit(X, y, groups=groups), repeats=1, warm_up=False)
    scores = tuned.cv_results_["mean_test_score"].round(2)
    print(f"Search, 25 fits: {time_s:.0f} s; simulated balanced accuracies {scores}")


def main():
    warnings.simplefilter("ignore", skad.SkadWarning)
    ensemble()
    search()


if __name__ == "__main__":
    main()
