from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import skad

NAMES = ["<script>alert(1)</script>", "=1+1", "../x", r"$\nope$", "_rat 5", "a_long_name" * 9]


def make_cohort(*, effect=3.0, on_the_clock=False, events=None, n_subjects=6, **settings):
    """Subjects with one planted 200 s episode (or one per event), scored on made-up features.

    ``hrv.a`` follows the label by `effect`, ``temp.b`` is noise, and the first subject has no
    signal from 100 to 150 s.
    """
    rng, recordings = np.random.default_rng(0), []
    for n, subject in enumerate(NAMES[:n_subjects]):
        start = 400 if on_the_clock else 200 + 220 * n
        spans = [(start + 200 * i, start + 200 * (i + 1), e) for i, e in enumerate(events or "x")]
        time = np.arange(0.5, 1800)
        sbp = 100 + 40 * ((time > start) & (time < start + 200)) + rng.normal(0, 0.1, len(time))
        signals = {
            "sbp": skad.Signal(sbp, times=time, unit="mmHg"),
            "temp": skad.Signal(rng.normal(33, 0.1, 1800), 1, unit="degC"),
        }
        recordings.append(skad.Recording(signals, subject=subject, species="human", events=spans))
    labeler = skad.EventLabels(*events) if events else skad.PressureRise()
    X, y, groups = skad.make_dataset(recordings, labeler)
    table = pd.DataFrame(rng.normal(size=(len(y), 2)), X.index, ["hrv.a", "temp.b"])
    table["hrv.a"] += effect * y
    table[(groups == NAMES[0]) & X["stop"].between(101, 150)] = np.nan
    table.attrs = X.attrs
    ensemble = skad.ModalityStackingEnsemble(random_state=0, n_estimators=10)
    result = skad.evaluate(ensemble, table, y, groups, alarm=skad.AlarmRule(), **settings)
    return SimpleNamespace(result=result, recordings=recordings, labeler=labeler, y=y)


@pytest.fixture(scope="session")
def cohort_of():
    return make_cohort


@pytest.fixture(scope="session")
def cohort():
    return make_cohort()


@pytest.fixture(scope="session")
def three_classes():
    return make_cohort(events=("cold", "<b>pinch</b>"), n_repeats=2)
