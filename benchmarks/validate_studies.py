"""Whole detectors, scored on subjects they have not seen: real studies and simulated cohorts.

Name the parts to run, as in ``python benchmarks/validate_studies.py icu rats``; by default all.
"""

import contextlib
import io
import json
import sys
import tempfile
import time
import warnings
from collections import Counter
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from harness import DATA
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV

import skad
from skad.cli import main as skad_command
from skad.datasets import simulate_people, simulate_rats
from skad.ensemble import BalancedClassifier
from skad.recipes import make_detector, skna_detector, wearable_detector

INTERVAL_FEATURES = (
    *("mean_hr_bpm", "min_hr_bpm", "max_hr_bpm", "mean_nn_ms", "median_nn_ms", "p20_nn_ms"),
    *("p80_nn_ms", "sdnn_ms", "cv_nn", "rmssd_ms", "pnn50", "sd1_sd2"),
)
COLUMNS = ("AUC", "AUC within subjects", "Macro F1", "Sensitivity", "Specificity", "Coverage")


def show(name, scores):
    """Print one row of the table, from what metrics.json holds."""
    metrics, lead = scores["metrics"], scores["comparisons"]

    def cell(key):
        return "{:.2f} ({:.2f} to {:.2f})".format(metrics[key], *scores["intervals"][key])

    beaten = [control for control in lead if lead[control]["beaten"]]
    cells = [
        name,
        *map(cell, ("roc_auc", "roc_auc_within", "macro_f1")),
        *(f"{metrics[key]:.0%}" for key in ("sensitivity", "specificity", "coverage")),
        f"{scores['controls']['elapsed_time']['roc_auc']:.2f}",
        f"{scores['controls']['dummy']['macro_f1']:.2f}",
        ", ".join(beaten) or "neither",
    ]
    print(f"| {' | '.join(cells)} |", flush=True)


def score(name, estimator, X, y, groups):
    result = skad.evaluate(estimator, X, y, groups)
    show(name, result.to_dict())
    return result


def command(study, *options):
    """Run ``skad evaluate`` as a user does, and print its row, its time and its findings."""
    said, started = io.StringIO(), time.process_time()
    with tempfile.TemporaryDirectory() as out:
        with contextlib.redirect_stdout(said), contextlib.suppress(SystemExit):
            skad_command(["evaluate", str(DATA / study / "study.csv"), "--out", out, *options])
        show(f"{study}, `skad evaluate`", json.loads(Path(out, "metrics.json").read_bytes()))
    print(f"  {time.process_time() - started:.0f} s of CPU")
    for paragraph in said.getvalue().split("\n\n")[1:-1]:
        print(" ", " ".join(paragraph.split()), flush=True)


def shuffled(y):
    return np.random.default_rng(0).permutation(y)


def sit_stand():
    command("sit-stand")
    people = skad.read_study(DATA / "sit-stand" / "study.csv")
    X, y, groups = skad.make_dataset(people, skad.PressureRise())
    intervals_only = make_detector(people).set_params(features__ecg="drop")
    score("sit-stand, HRV alone", intervals_only, X, y, groups)
    score("sit-stand, labels shuffled", make_detector(people), X, shuffled(y), groups)


def sit_stand_shuffles():
    """One shuffle can be lucky, so here are twenty, in four folds of whole subjects."""
    people = skad.read_study(DATA / "sit-stand" / "study.csv")
    X, y, groups = skad.make_dataset(people, skad.PressureRise())
    labels = (np.random.default_rng(seed).permutation(y) for seed in range(20))
    results = [skad.evaluate(make_detector(people), X, each, groups, cv=4) for each in labels]
    auc = pd.Series([result.metrics["roc_auc"] for result in results])
    n_beaten = sum(result.comparisons["dummy"]["beaten"] for result in results)
    print(f"  20 shuffles: AUC {auc.mean():.2f} ± {auc.std():.2f}; {n_beaten} beat the dummy")


def sit_stand_windows():
    """A plain forest for each window; then window and features chosen in the training folds."""
    people = skad.read_study(DATA / "sit-stand" / "study.csv")
    X, y, groups = skad.make_dataset(people, skad.PressureRise())
    tables = {s: make_detector(people, window=s)[:-3].fit_transform(X) for s in (10, 30, 60)}
    forest = RandomForestClassifier(50, class_weight="balanced", min_samples_leaf=5)
    for seconds, table in tables.items():
        plain = table[[f"hrv.{name}_diff" for name in INTERVAL_FEATURES]]
        score(f"sit-stand, plain forest on 12 HRV changes, {seconds} s", forest, plain, y, groups)

    table = pd.concat([table.add_prefix(f"{s}s__") for s, table in tables.items()], axis=1)
    choices = [
        {"all": [f"{seconds}s__{modality}.*{ending}"]}
        for seconds, modality, ending in product(tables, ("hrv", "*"), ("_diff", ""))
    ]
    learner = skad.ModalityStackingEnsemble("vote", n_estimators=50)
    search = GridSearchCV(learner, {"modalities": choices}, cv=3, scoring="roc_auc")
    result = skad.evaluate(search, table, y, groups, cv=11)
    show("sit-stand, window and features chosen in the training folds", result.to_dict())
    print("  chosen:", Counter(str(fold["best_params"]) for fold in result.settings["folds"]))


def stress():
    command("stress-e4", "--event", "stress")


def stress_linear():
    """The same features under a logistic regression, its penalty chosen in the training folds."""
    people = skad.read_study(DATA / "stress-e4" / "study.csv")
    linear = BalancedClassifier(LogisticRegression(max_iter=500))
    search = GridSearchCV(linear, {"estimator__C": [0.001, 0.01, 0.1]}, cv=3, scoring="roc_auc")
    detector = make_detector(people).set_params(classify=search)
    dataset = skad.make_dataset(people, skad.EventLabels("stress"))
    score("stress-e4, logistic regression tuned in the training folds", detector, *dataset)


def icu():
    command("icu")


def rats():
    cohort = simulate_rats()
    X, y, groups = skad.make_dataset(cohort, skad.PressureRise(), step=5)
    score("simulated rats, `make_detector`", make_detector(cohort), X, y, groups)
    score("simulated rats, `skna_detector`", skna_detector(), X, y, groups)
    score("simulated rats, labels shuffled", make_detector(cohort), X, shuffled(y), groups)


def people():
    X, y, groups = skad.make_dataset(simulate_people(), skad.PressureRise())
    score("simulated people, `wearable_detector`", wearable_detector(), X, y, groups)


PARTS = {
    "sit-stand": sit_stand,
    "sit-stand-shuffles": sit_stand_shuffles,
    "sit-stand-windows": sit_stand_windows,
    "stress-e4": stress,
    "stress-e4-linear": stress_linear,
    "icu": icu,
    "rats": rats,
    "people": people,
}


def main(parts=PARTS):
    titles = ["Run", *COLUMNS, "AUC of the clock", "F1 of the dummy", "Controls beaten"]
    print(f"| {' | '.join(titles)} |\n{'|---' * len(titles)}|")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", skad.SkadWarning)  # the last column holds the verdicts
        for name in parts:
            PARTS[name]()


if __name__ == "__main__":
    main(sys.argv[1:] or PARTS)
