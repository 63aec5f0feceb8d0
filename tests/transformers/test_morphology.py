import numpy as np
import pandas as pd
import pytest
from scipy import stats
from wearable_waves import beat_times, ecg, features, recording

from skad import ECGMorphologyFeatures, InputError

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
BEATS = beat_times(66, 151)


def table(x, fs=500, species="human", **options):
    source = recording(species, ecg=(x, fs, "mV"))
    return features(ECGMorphologyFeatures(**options), source).rename(columns=lambda n: n[4:])


@pytest.mark.parametrize(
    ("species", "bpm", "scale", "fs"),
    [
        ("human", 40, 1, 500),
        ("human", 95, 1, 360),
        ("rat", 360, 0.2, 2000),
        ("mouse", 700, 0.1, 4000),
    ],
)
def test_waves_are_measured_where_they_were_planted(species, bpm, scale, fs):
    row = table(ecg(beat_times(bpm, 91), 91, fs, scale), fs, species).iloc[0]
    for wave, height in {"p": 0.15, "q": -0.08, "r": 1, "s": -0.23, "t": 0.3}.items():
        assert row[f"{wave}_mv"] == pytest.approx(height, abs=0.11 if wave == "r" else 0.06), wave
    # A Gaussian ends, to the eye, two to three SDs from its peak.
    for name, (ms, within) in {
        "qrs_half_ms": (26, 4),
        "qs_ms": (63, 6),
        "rt_ms": (260, 5),
        "qrs_ms": (100, 15),
        "pr_ms": (160, 20),
        "qt_ms": (410, 25),
    }.items():
        assert row[name] / scale == pytest.approx(ms, abs=within), name


def test_a_wider_qrs_and_an_inverted_t_show():
    usual, changed = (
        table(ecg(BEATS, 151, 500, **k)).mean() for k in ({}, {"widen": 1.4, "t_mv": -0.2})
    )
    assert changed["qrs_ms"] / usual["qrs_ms"] == pytest.approx(1.4, rel=0.1)
    assert changed["t_mv"] == pytest.approx(-0.2, abs=0.03)


def test_an_absent_wave_is_not_timed():
    row = table(ecg(BEATS, 151, 500, t_mv=0)).iloc[0]
    assert row[["t_mv", "qt_ms"]].isna().all()
    assert row[["p_mv", "qrs_ms"]].notna().all()


def test_ectopic_beats_are_left_out_and_counted():
    odd = np.arange(len(BEATS)) % 8 == 0
    mixed = table(ecg(BEATS[~odd], 151, 500) - 1.5 * ecg(BEATS[odd], 151, 500, widen=1.8))
    np.testing.assert_allclose(mixed["outlier_share"], 1 / 8, atol=0.03)
    names = ["r_mv", "qrs_ms", "t_mv"]
    np.testing.assert_allclose(mixed[names], table(ecg(BEATS, 151, 500))[names], rtol=0.03)


def test_the_baseline_as_reference_rejects_a_lasting_change():
    x = ecg(BEATS, 151, 500)
    x[500 * 118 :] *= 2.5
    assert table(x).loc[150, "r_mv"] == pytest.approx(2.5, rel=0.1)
    strict = table(x, reference="baseline")
    assert strict["outlier_share"][[90, 150]].tolist() == [0, 1]
    assert np.isnan(strict.loc[150, "r_mv"])
    with pytest.raises(InputError, match="reference must be"):
        table(x, reference="median")


def test_descriptors_ignore_the_gain_and_follow_their_definitions():
    x = ecg(BEATS, 151, 500)
    row, louder = (table(gain * x).iloc[0] for gain in (1, 3))
    shape = row.filter(regex="^(db3|hermite|lbp|skewness|kurtosis)")
    np.testing.assert_allclose(louder[shape.index], shape, atol=1e-3)
    assert row.filter(like="lbp_qrs").sum() == pytest.approx(1)
    # Parseval: orthonormal functions that span the QRS hold its energy, on a grid of 4 ms.
    qrs = ecg([0.1], 0.2, 250)
    energy = np.sum((qrs / np.ptp(qrs)) ** 2)
    assert (row.filter(like="hermite") ** 2).sum() == pytest.approx(energy, rel=0.15)
    middle = ecg([0.048], 0.1, 250)
    assert row["skewness_2"] == pytest.approx(stats.skew(middle), abs=0.15)


def test_qrs_width_is_within_15_ms_of_the_cardiologists(data_dir):
    import wfdb

    paths = [str(header.with_suffix("")) for header in sorted(data_dir.glob("ludb/*.hea"))]
    waves = [wfdb.rdrecord(path, channel_names=["ii"]).p_signal[:, 0] for path in paths]
    annotated_ms = []
    for marks in (wfdb.rdann(path, "ii") for path in paths):
        whole = [marks.symbol[i : i + 3] == [*"(N)"] for i in range(len(marks.symbol))]
        annotated_ms.append(-2 * pd.Series(marks.sample).diff(-2)[whole].median())
    found = ECGMorphologyFeatures(fs=500, species="human", unit="mV").fit_transform(np.array(waves))
    assert (found["ecg.qrs_ms"] - annotated_ms).abs().fillna(np.inf).median() < 15
