import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from skad import InputError, Recording, Signal, SkadWarning, Windower, make_dataset
from skad.core import Labeler


def wave(seconds, start=0.0):
    return Signal(np.sin(np.arange(round(seconds * 10))), 10, start=start)


def recording(seconds=100, subject="a", events=None, **signals):
    return Recording(
        signals or {"ecg": wave(seconds)}, subject=subject, species="rat", events=events
    )


class OddTens(Labeler):
    def label(self, recording, times):
        return np.where(times == 100, np.nan, times // 10 % 2)

    def baseline_stop(self, recording):
        return 75


def test_rows_are_the_multiples_of_step_after_the_baseline():
    X, y, groups = make_dataset([recording(), recording(85, "b")])
    assert X.index.names == ["subject", "run", "time"]
    assert X.columns.tolist() == ["recording", "start", "stop"]
    assert X["stop"].tolist() == [70, 80, 90, 100, 70, 80]
    assert (X["stop"] - X["start"] == 10).all()
    assert groups.tolist() == list("aaaabb")
    assert y is None


def test_the_labelers_baseline_and_unlabelled_instants_are_left_out():
    X, y, _ = make_dataset(recording(110), OddTens())
    assert X["stop"].tolist() == [80, 90, 110]
    assert y.tolist() == [0, 1, 1]


@given(st.sampled_from([0.1, 0.7, 5, 7.5]), st.integers(1, 50))
def test_rows_fill_the_time_after_a_labelled_baseline(step, stop):
    times = make_dataset(recording(events=[(0, stop, "Baseline")]), step=step)[0]["stop"]
    assert stop < times.iloc[0] <= stop + step + 1e-9
    assert 100 - step < times.iloc[-1] <= 100
    np.testing.assert_allclose(np.diff(times), step)


def test_each_channel_that_the_baseline_misses_has_its_own():
    late = recording(events=[(10, 40, "baseline")], ecg=wave(300), ppg=wave(100, start=120))
    assert late.baseline("ecg")[1:] == (10, 40)
    assert late.baseline("ppg")[1:] == (120, 180)
    assert make_dataset(late)[0]["stop"].iloc[0] == 50


@pytest.mark.parametrize("filler", [np.nan, 0.0])
def test_the_baseline_begins_with_the_signal(filler):
    values = np.r_[np.full(300, filler), 2 + wave(100).values]
    _, start, stop = recording(ecg=Signal(values, 10)).baseline("ecg")
    assert (start, stop) == pytest.approx((30, 90), abs=0.11)


def test_a_steady_temperature_is_signal():
    assert recording(temp=Signal(np.r_[np.full(50, 33), 34], 1)).baseline("temp")[1:] == (0, 60)


def test_a_recording_without_rows_is_named():
    with pytest.warns(SkadWarning, match="'b' gives no rows"):
        make_dataset([recording(), recording(50, "b")])
    with pytest.raises(InputError, match="ends at 50 s"):
        make_dataset(recording(50))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: make_dataset("study.csv"), "skad.read_study"),
        (lambda: make_dataset([]), "list of them"),
        (lambda: make_dataset([recording(), recording()]), "2 times"),
        (lambda: make_dataset(recording(), OddTens), "PressureRise"),
        (lambda: make_dataset(recording(), step=0), "step must be"),
        (lambda: recording(ecg=np.ones(3)), "Wrap the samples"),
        (lambda: recording(events=[(5, 1, "x")]), "at or after"),
        (lambda: recording(events=pd.DataFrame({"onset": [1]})), "start, stop"),
        (lambda: recording()["ppg"], "It has: ecg"),
        (lambda: Windower(-1).fit(make_dataset(recording())[0]), "duration must be"),
        (lambda: Windower().fit(np.ones((2, 3))), "make_dataset"),
    ],
)
def test_bad_input_names_the_remedy(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_events_cannot_be_changed_from_outside():
    one = recording(events={"start": [3, 1], "stop": [4, 2], "label": ["b", "a"]})
    events = one.events
    events.loc[0, "start"] = 99
    assert one.events.to_numpy().tolist() == [[1, 2, "a"], [3, 4, "b"]]


def test_windows_end_at_the_decision():
    X = make_dataset(recording())[0]
    windows = Windower(25).fit_transform(X)
    assert windows["start"].tolist() == [45, 55, 65, 75]
    assert windows["stop"].equals(X["stop"])
    assert X["start"].iloc[0] == 60


def test_the_timeline_behaves_as_a_table():
    a, b = recording(), recording(85, "b")
    X = make_dataset([a, b])[0]
    assert list(X["recording"].unique()) == [a, b]
    assert X["recording"].value_counts().to_dict() == {a: 4, b: 2}
    assert X["recording"].map(lambda each: each.subject).tolist() == list("aaaabb")
    assert X[X["recording"] == b].equals(X.iloc[[4, 5]])
    assert X.loc["b"].iloc[-1].tolist() == X.to_numpy()[-1].tolist() == [b, 70, 80]
    assert X.reindex([("c", "1", 0.0)])["recording"].isna().all()
    assert "Recording(b" in repr(X)
    pd.testing.assert_frame_equal(pd.concat([X[:2], X[2:]]), X.copy())
    assert pickle.loads(pickle.dumps(X))["recording"].nunique() == 2
    X.loc[X["stop"] == 70, "recording"] = b
    assert X["recording"].tolist() == [b, a, a, a, b, b]


def test_workers_map_the_samples_and_get_no_copy(tmp_path):
    np.arange(1000.0).tofile(tmp_path / "x")
    on_disk, in_memory = np.memmap(tmp_path / "x", float), np.arange(200_000.0)
    X = make_dataset(recording(ecg=Signal(in_memory, 2000), ppg=Signal(on_disk, 10)))[0]

    def are_mapped(X):
        return [isinstance(s.values, np.memmap) for s in X["recording"].iloc[0].signals.values()]

    assert joblib.Parallel(2)([joblib.delayed(are_mapped)(X)] * 2) == [[True, True]] * 2
