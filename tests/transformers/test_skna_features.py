"""SkNAExtractor and BurstFeatures against planted nerve activity."""

import numpy as np
import pandas as pd
import pytest
from pyskna import extract_iSKNA
from scipy import signal

from skad import (
    BurstFeatures,
    InputError,
    Recording,
    Signal,
    SkNAExtractor,
    Windower,
    make_dataset,
)

pytestmark = pytest.mark.filterwarnings("ignore:Windows of")

FS = 4000
NERVE_UV = 2.0  # Mean absolute value.


def ecg_uv(species="rat", bpm=360, *, duration=120, gain=lambda t: 1, fs=FS):
    """Triangular beats, under each of which 30 times the nerve's noise leaks into its band."""
    t = np.arange(round(duration * fs)) / fs
    sos = signal.butter(4, (500, 1000), "bandpass", fs=fs, output="sos")
    nerve = signal.sosfiltfilt(sos, np.random.default_rng(bpm).normal(size=len(t)))
    nerve *= NERVE_UV / abs(nerve).mean()
    half_s = {"human": 0.045, "rat": 0.009, "mouse": 0.0045}[species]
    qrs = (1 - abs(t % (60 / bpm) - 30 / bpm) / half_s).clip(0)
    return 1500 * qrs + nerve * (gain(t) + 30 * qrs)


def bursts_at(starts, duration=0.3):
    return lambda t: 1 + 2 * (np.searchsorted(starts, t) > np.searchsorted(starts, t - duration))


def recorded(x, species="rat", *, fs=FS, unit="uV", events=None):
    return Recording({"ecg": Signal(x, fs, unit=unit)}, subject="s", species=species, events=events)


def table(recording, window=15, step=15, extractor=None, **options):
    X = Windower(window).transform(make_dataset(recording, step=step)[0])
    X = extractor.transform(X) if extractor else X
    found = BurstFeatures(**options).fit_transform(X).droplevel(["subject", "run"])
    return found.rename(columns=lambda name: name.removeprefix("skna."))


@pytest.fixture(scope="module")
def quiet():
    return ecg_uv()


@pytest.mark.parametrize(
    ("species", "rates"), [("human", (50, 150)), ("rat", (220, 520)), ("mouse", (400, 800))]
)
def test_the_mean_is_true_at_any_heart_rate_and_noise_has_no_bursts(species, rates):
    slow, fast = (
        table(recorded(ecg_uv(species, bpm, duration=240), species), 180, 240).iloc[0]
        for bpm in rates
    )
    for name in "mean_uv", "mean_iskna_uv":
        assert slow[name] == pytest.approx(NERVE_UV, rel=0.05)
        assert fast[name] == pytest.approx(slow[name], rel=0.02)
    assert max(slow["burst_rate_per_min"], fast["burst_rate_per_min"]) < 1


@pytest.mark.parametrize(("species", "bpm"), [("human", 130), ("rat", 360), ("mouse", 700)])
def test_each_planted_burst_is_found_once(species, bpm):
    starts = np.arange(62, 118, 1.37)
    recording = recorded(ecg_uv(species, bpm, gain=bursts_at(starts)), species)
    found = BurstFeatures().find_bursts(recording).query("start > 60")
    # Noise that crosses just before a burst joins it; a blanked complex delays it.
    np.testing.assert_allclose(found["start"], starts + 0.05, atol=0.15)
    assert table(recording, 5, 5)["burst_count"].sum() == len(starts)


def test_the_size_of_a_burst_follows_from_the_integrator():
    recording = recorded(ecg_uv(gain=bursts_at([63, 66, 69], duration=1)))
    rest_uv = table(recording).loc[90:, "mean_uv"].mean()
    found = table(recording, threshold_uv=2 * rest_uv)
    # The envelope crosses half the rise as late on the way up as on the way down.
    assert found.loc[75, "burst_duration_s"] == pytest.approx(1, rel=0.05)
    assert found.loc[75, "burst_time_pct"] == pytest.approx(20, rel=0.05)
    assert found.loc[75, "burst_rate_per_min"] == pytest.approx(12)
    assert found.loc[75, "burst_amplitude_uv"] == pytest.approx(3 * NERVE_UV, rel=0.1)
    lag_s = 0.1 / 0.75 * np.log(2)  # The integrator holds for a quarter of the time.
    assert found.loc[75, "burst_area_uv_s"] == pytest.approx(3 * (1 - 2 * lag_s) * rest_uv, rel=0.1)
    assert found.loc[90, ["burst_count", "burst_time_pct", "burst_area_uv_s"]].tolist() == [0, 0, 0]
    assert found.loc[90, ["burst_duration_s", "burst_amplitude_uv"]].isna().all()


def test_a_long_burst_is_counted_once_and_fills_the_windows_it_covers():
    found = table(recorded(ecg_uv(gain=bursts_at([70], duration=25))))
    assert found["burst_count"].tolist() == [1, 0, 0, 0]
    assert found.loc[90, "burst_time_pct"] == 100


def test_the_threshold_is_the_labelled_baselines_mean_and_three_sd():
    x = ecg_uv(gain=lambda t: 1 + (t < 20))
    X = SkNAExtractor().transform(make_dataset(recorded(x, events=[(30, 50, "baseline")]))[0])
    recording = X["recording"].iloc[0]
    rest = recording["iskna"].between(30, 50).values
    threshold = BurstFeatures().find_bursts(recording).attrs["threshold_uv"]
    assert threshold == pytest.approx(rest.mean() + 3 * rest.std(), rel=0.01)
    assert np.isfinite(rest).all()
    assert 0.2 < np.isnan(recording["skna_rectified"].values).mean() < 0.35


@pytest.mark.parametrize(("band", "hz"), [("lf", 1.0), ("hf", 3.5), ("vhf", 7.0)])
def test_a_rhythm_of_the_nerve_shows_in_its_band_through_the_integrator(band, hz):
    t = np.arange(100 * FS) / FS
    x = (3 + np.sin(2 * np.pi * hz * t)) * np.pi / 2 * np.sin(2 * np.pi * 707 * t)
    row = table(recorded(x), 30, 90, SkNAExtractor(blank_ms=0)).iloc[0]
    assert row["mean_uv"] == pytest.approx(3, rel=0.01)
    assert row[f"{band}_peak_hz"] == pytest.approx(hz, abs=0.01)
    assert row[f"{band}_uv2"] == pytest.approx(0.5 / (1 + (2 * np.pi * hz * 0.1) ** 2), rel=0.03)


@pytest.mark.parametrize("fs", [2048, 2500.7, 20_000])
def test_other_rates_give_the_same_mean(fs):
    found = table(recorded(ecg_uv(duration=76, fs=fs), fs=fs))
    np.testing.assert_allclose(found["mean_uv"], NERVE_UV, rtol=0.06)


def test_without_an_ecg_the_envelope_follows_pysknas():
    t = np.arange(70 * FS) / FS
    x = np.random.default_rng(0).normal(size=len(t)) * (2 + np.sin(t))
    X = SkNAExtractor(blank_ms=0).transform(make_dataset(recorded(x))[0])
    ours = X["recording"].iloc[0]["iskna"].between(2, 68)
    # Its mean is centred; the integrator lags by its time constant.
    theirs = np.interp(ours.times - 0.1, t, extract_iSKNA(x / 1e6, FS)["iSKNA"])
    assert ours.values.mean() == pytest.approx(theirs.mean(), rel=0.05)
    assert np.corrcoef(ours.values, theirs)[0, 1] > 0.97


def test_hum_wander_and_an_offset_do_not_reach_the_band(quiet):
    t = np.arange(len(quiet)) / FS
    x = quiet + 3e5 + 500 * np.sin(2 * np.pi * 60 * t) + 1000 * np.sin(t)
    expected = table(recorded(quiet))["mean_uv"]
    np.testing.assert_allclose(table(recorded(x))["mean_uv"], expected, rtol=0.01)


def test_an_artefact_in_the_baseline_leaves_the_threshold_alone(quiet):
    x = quiet.copy()
    x[round(20.02 * FS) : round(20.04 * FS)] *= 100
    clean, hit = (BurstFeatures().find_bursts(recorded(v)).attrs for v in (quiet, x))
    assert hit == pytest.approx(clean, rel=0.01)


def test_bursts_are_missing_until_a_late_channels_baseline_has_ended(quiet):
    signals = {"temp": Signal(np.arange(150.0), 1), "ecg": Signal(quiet, FS, unit="uV", start=40)}
    found = table(Recording(signals, subject="s", species="rat"), 10, 10)
    assert found["mean_uv"].notna().all()
    assert list(found.index[found["burst_count"].isna()]) == [70, 80, 90]


def test_an_unusable_baseline_warns_and_gives_levels_but_no_bursts(quiet):
    x = quiet.copy()
    x[4 * FS : 61 * FS] = np.nan
    with pytest.warns(UserWarning, match="burst features are NaN"):
        found = table(recorded(x))
    assert found["mean_uv"].notna().all()
    assert found.filter(like="burst").isna().all(axis=None)


def test_relative_features_compare_with_the_bursts_of_the_whole_baseline():
    starts = np.r_[np.arange(1, 45, 5), np.arange(61, 120, 2.5)]
    found = table(recorded(ecg_uv(gain=bursts_at(starts))), n_sd=1, relative="ratio")
    np.testing.assert_allclose(found["burst_count_ratio"], 2)


def test_an_array_needs_a_threshold():
    X = ecg_uv(duration=20, gain=bursts_at([12, 15])).reshape(2, -1)
    stage = BurstFeatures(fs=FS, species="rat", unit="uV")
    with pytest.raises(InputError, match="threshold_uv"):
        stage.fit_transform(X)
    found = stage.set_params(threshold_uv=3).fit_transform(X)
    assert found["skna.burst_count"].tolist() == [0, 2]
    assert found["skna.mean_uv"][0] == pytest.approx(NERVE_UV, rel=0.05)


@pytest.mark.parametrize("stage", [SkNAExtractor(), BurstFeatures()], ids=repr)
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fs": 2000.0}, "above 2000 Hz"),
        ({"fs": 999.41}, "above 2000 Hz"),
        ({"unit": None}, "has no unit"),
        ({"unit": "mmHg"}, "no known voltage"),
        ({"unit": "mV"}, "unit is 'mV', which is implausible"),
        ({"unit": "nV"}, "unit is 'nV', which is implausible"),
    ],
)
def test_an_unsuitable_ecg_is_refused_when_the_stage_is_applied(quiet, stage, options, message):
    X, _, _ = make_dataset(recorded(quiet, **options))
    with pytest.raises(InputError, match=message):
        stage.fit_transform(X)


@pytest.mark.parametrize(
    "stage",
    [
        SkNAExtractor(band_hz=(1000, 500)),
        SkNAExtractor(band_hz=(0, 500)),
        SkNAExtractor(time_constant_ms=0.1),
        SkNAExtractor(time_constant_ms=5000),
        SkNAExtractor(blank_ms=-1),
        SkNAExtractor(blank_ms=0.03),
        SkNAExtractor(blank_ms=400),
        BurstFeatures(n_sd=0),
        BurstFeatures(threshold_uv=-1),
        BurstFeatures(min_duration_s=100),
    ],
    ids=repr,
)
def test_a_wrong_parameter_is_named(quiet, stage):
    with pytest.raises(InputError, match=repr(stage).split("(")[1].split("=")[0]):
        stage.fit_transform(make_dataset(recorded(quiet))[0])


def test_the_extractor_of_the_pipeline_is_the_one_used(quiet):
    default = table(recorded(quiet))
    pd.testing.assert_frame_equal(table(recorded(quiet), extractor=SkNAExtractor()), default)
    narrow = table(recorded(quiet), extractor=SkNAExtractor(band_hz=(600, 725)))
    np.testing.assert_allclose(narrow["mean_uv"] / default["mean_uv"], 0.55, rtol=0.06)
