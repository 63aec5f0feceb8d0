"""Beats and QRS widths against the annotations of real recordings."""

import numpy as np
import pandas as pd
import pytest
import wfdb
from wfdb.processing import compare_annotations

from skad import BeatDetector, InputError, Species
from skad.dsp import detect_beats

pytestmark = pytest.mark.filterwarnings("ignore:The inplace keyword")  # wfdb's use of pandas


def counts(found, truth, tolerance, left_out=()):
    for start, stop in left_out:
        found, truth = (at[(at < start) | (at > stop)] for at in (found, truth))
    return np.array([compare_annotations(truth, found, tolerance + 1).tp, len(found) + len(truth)])


def f1(all_counts):
    hits, total = np.sum(all_counts, axis=0)
    return 2 * hits / total


@pytest.mark.parametrize(("pattern", "least"), [("mitdb/*.atr", 0.995), ("nstdb/*.atr", 0.85)])
def test_mit_bih(data_dir, pattern, least):
    scores = []
    for path in data_dir.glob(pattern):
        name = str(path.with_suffix(""))
        x, notes = wfdb.rdrecord(name, channels=[0]).p_signal[:, 0], wfdb.rdann(name, "atr")
        at, symbols = notes.sample, np.array(notes.symbol)
        flutter = zip(at[symbols == "["], at[symbols == "]"], strict=True)
        found = detect_beats(x, 360, species="human")
        np.testing.assert_array_equal(detect_beats(-x, 360, species="human"), found)
        scores.append(counts(found, at[np.isin(symbols, list("NLRBAaJSVrFejnE/fQ?"))], 36, flutter))
    assert f1(scores) >= least


@pytest.mark.parametrize(
    ("name", "species"),
    [
        ("Mouse_25", "mouse"),
        ("Rabbit_example", Species.like("rat", name="rabbit", hr_bpm=(100, 400), qrs_width_ms=35)),
    ],
)
def test_animals(data_dir, name, species):
    path = str(data_dir / "physiozoo" / name)
    found = detect_beats(wfdb.rdrecord(path).p_signal[:, 0], 1000, species=species)
    bad = 1000 * pd.read_csv(f"{path}_bad.csv").to_numpy()
    assert f1([counts(found, wfdb.rdann(path, "qrs").sample, 20, bad)]) >= 0.999


def test_a_real_mouse_is_no_person(data_dir):
    x = wfdb.rdrecord(data_dir / "physiozoo" / "Mouse_25", sampto=60_000).p_signal[:, 0]
    with pytest.raises(InputError, match=r"about 6\d\d bpm"):
        detect_beats(x, 1000, species="human")


def test_ludb_beats_and_widths(data_dir):
    scores, errors_ms = [], []
    for header in (data_dir / "ludb").glob("*.hea"):
        name = str(header.with_suffix(""))
        record = wfdb.rdrecord(name, channel_names=["i", "ii", "avr", "v1"])
        rows = BeatDetector(fs=500, species="human").fit_transform(record.p_signal.T)["recording"]
        for lead, x, row in zip(record.sig_name, record.p_signal.T, rows, strict=True):
            notes, widths = wfdb.rdann(name, lead), row["ecg_qrs"]
            marks = np.flatnonzero(np.array(notes.symbol) == "N")
            truth = notes.sample[marks]
            ends = [(0, truth[0] - 50), (truth[-1] + 50, 5000)]
            scores.append(counts(detect_beats(x, 500, species="human"), truth, 50, ends))
            errors_ms += [
                widths.values[np.abs(widths.times * 500 - notes.sample[i]).argmin()]
                - 2 * (notes.sample[i + 1] - notes.sample[i - 1])
                for i in marks
                if notes.symbol[i - 1 : i + 2] == ["(", "N", ")"]
            ]
    assert f1(scores) >= 0.995
    # A beat without a width counts as a large error.
    assert np.median(np.nan_to_num(np.abs(errors_ms), nan=np.inf)) <= 15
