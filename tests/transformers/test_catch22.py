import sys

import numpy as np
import pycatch22
import pytest
from numpy.testing import assert_array_equal
from sklearn.pipeline import make_pipeline, make_union

from skad.core import InputError, Recording, Signal, make_dataset
from skad.datasets import simulate_ecg
from skad.transformers import BeatDetector, Catch22Features, HRVFeatures, Windower


def features(signals, duration, **options):
    X, _, _ = make_dataset(Recording(signals, subject="a", species="rat"), step=duration)
    return Catch22Features(**options).fit_transform(X)


def direct(x):
    return pycatch22.catch22_all(x)["values"]


def test_equals_pycatch22_on_real_intervals(data_dir):
    intervals = np.loadtxt(data_dir / "rodent" / "rat.ibi")
    times = np.cumsum(intervals)
    table = features({"ibi": Signal(intervals, times=times, unit="s")}, 60)
    assert list(table) == [f"ibi_catch22.{n}" for n in pycatch22.catch22_all(intervals)["names"]]
    assert len(table) > 5
    for (*_, stop), row in table.iterrows():
        assert_array_equal(row, direct(intervals[(times >= stop - 60) & (times < stop)]))


def test_equals_pycatch22_on_real_ecg_as_recording_and_as_array(data_dir):
    import wfdb

    ecg = wfdb.rdrecord(str(data_dir / "mitdb" / "101"), sampto=360 * 120).p_signal[:, 0]
    windows = ecg.reshape(-1, 3600)[6:]
    expected = [direct(window) for window in windows]
    assert_array_equal(features({"ecg": Signal(ecg, 360)}, 10), expected)
    stage = Catch22Features(fs=360, species="human")
    assert_array_equal(stage.fit_transform(windows), expected)
    assert stage.transform(windows.tolist()).equals(stage.transform(windows))


@pytest.mark.parametrize(
    "window",
    [
        [1.0, 2.0],
        np.arange(11.0),
        np.zeros(200),
        np.tile([0.3, 0.1 + 0.2], 100),
        np.r_[np.arange(199), np.nan],
        np.r_[np.arange(199), np.inf],
        np.r_[np.arange(199), -np.inf],
        np.full(200, np.inf),
    ],
)
def test_unusable_windows_never_reach_the_c_code(window, monkeypatch):
    monkeypatch.setattr(pycatch22, "catch22_all", lambda *a, **k: pytest.fail("It was called."))
    table = Catch22Features(fs=10, species="rat").fit_transform(np.array([window]))
    assert table.shape == (1, 22)
    assert table.isna().all(axis=None)


def test_features_can_be_chosen_from_an_array():
    x = np.random.default_rng(0).standard_normal((2, 200))
    table = Catch22Features(fs=1, species="rat", features=["*Mode_10"]).fit_transform(x)
    assert_array_equal(table, [[direct(row)[1]] for row in x])


def test_what_cannot_be_estimated_is_missing_not_a_stand_in():
    x = np.random.default_rng(0).standard_normal(30)
    peer = pycatch22.catch22_all(x, return_masked=True)
    assert any(peer["masked"])
    found = Catch22Features(fs=1, species="rat").fit_transform(x[None])
    assert_array_equal(found.iloc[0], np.where(peer["masked"], np.nan, peer["values"]))


@pytest.mark.parametrize(("unit", "lost"), [("s", 1), ("mmHg", 5)])
def test_a_hole_in_irregular_times_spoils_only_its_window(unit, lost):
    intervals = np.random.default_rng(0).uniform(0.15, 0.17, 1300)
    times = np.cumsum(intervals)
    kept = np.r_[:700, 700 + lost : 1300]
    table = features({"ibi": Signal(intervals[kept], times=times[kept], unit=unit)}, 20)
    assert [time for (*_, time), row in table.iterrows() if row.isna().any()] == [120]


def test_pressure_is_read_only_on_request():
    noise = Signal(np.random.default_rng(0).standard_normal(2000), 20)
    signals = {"wrist.eda": noise, "bp": noise, "bladder": noise}

    def modalities(**options):
        return {name.rpartition(".")[0] for name in features(signals, 10, **options)}

    assert modalities() == {"wrist.eda_catch22"}
    assert modalities(channels="bp") == {"bp_catch22"}


def test_derived_channels_are_computed_on_request():
    X, _, _ = make_dataset(simulate_ecg(120, fs=1000, species="rat"), step=30)
    alone = Catch22Features(channels="ecg_beats").fit_transform(X)
    assert alone.notna().all(axis=None)
    after = make_pipeline(BeatDetector(), Catch22Features(channels="ecg_beats")).fit_transform(X)
    assert alone.equals(after)


@pytest.mark.filterwarnings("ignore:Windows of")
def test_it_is_a_modality_of_the_ensemble():
    from skad.clinical import PressureRise
    from skad.datasets import simulate_rats
    from skad.ensemble import ModalityStackingEnsemble

    X, y, _ = make_dataset(simulate_rats(3, duration=240, fs=1000), PressureRise(), step=5)
    both = make_union(HRVFeatures(), Catch22Features(channels="ecg_beats"))
    table = make_pipeline(Windower(20), both).set_output(transform="pandas").fit_transform(X)
    ensemble = ModalityStackingEnsemble(aggregation="vote", random_state=0).fit(table, y)
    assert set(ensemble.predict_learners(table)) == {"hrv", "ecg_beats_catch22"}


def test_a_missing_extra_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "pycatch22", None)
    with pytest.raises(InputError, match=r"pip install \"\.\[catch22\]\""):
        Catch22Features(fs=1, species="rat").fit(np.ones((1, 50)))
