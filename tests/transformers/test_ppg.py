import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import stats
from wearable_waves import after, beat_times, ecg, features, ppg, recording

from skad import InputError, PPGCleaner, PPGFeatures, PulseDetector, Signal
from skad.dsp._quality import REASONS

pytestmark = pytest.mark.filterwarnings("error")
BEATS = beat_times(66, 181)
WAVE = ppg(BEATS, 181)
T = np.arange(len(WAVE)) / 100
NOISE = np.random.default_rng(0).normal(size=len(WAVE))


def pulses(x, fs=100, species="human", **options):
    return after(recording(species, ppg=(x, fs)), PulseDetector(**options))


def reasons(found, start, stop):
    return {REASONS[code] for code in found["ppg_quality"].between(start, stop).values}


@pytest.mark.parametrize("method", ["bandpass", "fuchs"])
@pytest.mark.parametrize("sign", [1, -1])
def test_cleaning_restores_the_pulses_upright_and_in_place(method, sign):
    dirty = 900 + sign * WAVE + 2 * np.sin(2 * np.pi * 0.05 * T) + 0.3 * np.sin(2 * np.pi * 40 * T)
    cleaner = PPGCleaner(method=method)
    clean = after(recording(ppg=(dirty, 100)), cleaner)["ppg_clean"].values
    assert np.std((clean - WAVE)[1000:-1000]) < 0.15 * WAVE.std()
    assert cleaner.needs_future == (method == "fuchs")


def test_the_papers_cleaning_puts_the_feet_at_zero_and_keeps_gaps():
    x = np.where((T > 90) & (T < 100), np.nan, WAVE + 5)
    clean = after(recording(ppg=(x, 100)), PPGCleaner(method="fuchs"))["ppg_clean"].values
    np.testing.assert_array_equal(np.isnan(clean), np.isnan(x))
    assert abs(np.nanpercentile(clean, 10)) < 0.1


def test_a_stated_polarity_is_obeyed():
    clean = after(recording(ppg=(WAVE, 100)), PPGCleaner(polarity=-1))["ppg_clean"].values
    assert np.corrcoef(clean, WAVE)[0, 1] < -0.95


def test_a_baseline_without_pulses_says_that_the_polarity_is_assumed():
    with pytest.warns(UserWarning, match="polarity=-1"):
        pulses(np.where(T < 65, NOISE, WAVE))["ppg_beats"]


@pytest.mark.parametrize(
    "stage", [PPGCleaner(method="x"), PPGCleaner(polarity=0), PulseDetector(max_deviation=-1)]
)
def test_bad_options_are_refused(stage):
    with pytest.raises(InputError, match="must be"):
        after(recording(ppg=(WAVE, 100)), stage)


@pytest.mark.parametrize("fs", [25, 64, 500])
def test_pulses_are_timed_between_samples(fs):
    beats = pulses(ppg(BEATS, 181, fs), fs)["ppg_beats"].between(5, 175)
    nearest = np.abs(beats.times[:, None] - 0.15 - BEATS).argmin(axis=1)
    np.testing.assert_array_equal(np.diff(nearest), 1)
    np.testing.assert_allclose(beats.times, BEATS[nearest] + 0.15, atol=0.015)  # peak - 1 SD
    np.testing.assert_allclose(beats.values, np.diff(BEATS)[nearest - 1], atol=0.004)


@pytest.mark.parametrize(
    ("species", "low", "high"), [("human", 30, 220), ("rat", 150, 600), ("mouse", 250, 850)]
)
@settings(max_examples=12)
@example(share=1, swing=0, noise=0)
@example(share=1, swing=0.02, noise=0.02)
@example(share=0, swing=0.02, noise=0.02)
@given(share=st.floats(0, 1), swing=st.sampled_from([0, 0.02]), noise=st.sampled_from([0, 0.02]))
def test_the_rate_is_found_over_each_species_range(species, low, high, share, swing, noise):
    bpm = low + share * (high - low)
    x = ppg(beat_times(bpm, 91, swing), 91, 500, scale=min(1.3, 70 / bpm))
    x += noise * np.random.default_rng(0).normal(size=len(x))
    table = features(PPGFeatures(), recording(species, ppg=(x, 500)))
    assert table["ppg.rate_bpm"].item() == pytest.approx(bpm, rel=0.02)


@pytest.mark.parametrize("bpm", [40, 70, 150])
def test_neurokits_pulses_and_a_sine_are_found_too(bpm):
    import neurokit2 as nk

    theirs = nk.ppg_simulate(
        91,
        125,
        bpm,
        frequency_modulation=0,
        ibi_randomness=0.02,
        motion_amplitude=0,
        random_state=0,
    )
    for x in (theirs, np.sin(2 * np.pi * bpm / 60 * np.arange(91 * 125) / 125)):
        table = features(PPGFeatures(), recording(ppg=(x, 125)))
        assert table["ppg.rate_bpm"].item() == pytest.approx(bpm, rel=0.02)


@pytest.mark.parametrize(
    ("bpm", "species"), [(360, "human"), (700, "human"), (700, "rat"), (70, "rat"), (100, "mouse")]
)
def test_the_wrong_species_is_named_with_the_rate_and_gives_no_other(bpm, species):
    x = ppg(beat_times(bpm, 91, 0.01), 91, 1000, scale=70 / bpm)
    with pytest.warns(UserWarning) as caught:
        table = features(PPGFeatures(), recording(species, ppg=(x, 1000)))
    said = next(str(w.message) for w in caught if "about" in str(w.message))
    assert float(said.split("about ")[1].split()[0]) == pytest.approx(bpm, rel=0.05)
    assert table["ppg.rate_bpm"].isna().all()


@pytest.mark.parametrize("length_s", [0.01, 10])
def test_no_interval_spans_a_gap_and_pulses_a_second_away_are_unchanged(length_s):
    x = WAVE.copy()
    x[9000 : 9000 + round(100 * length_s)] = np.nan
    found, whole = pulses(x), pulses(WAVE)["ppg_beats"]
    beats = found["ppg_beats"]
    for span in ((0, 89), (91 + length_s, 181)):
        np.testing.assert_allclose(
            beats.between(*span).times, whole.between(*span).times, atol=1e-4
        )
    assert np.isnan(beats.between(90, 181).values[0])
    assert reasons(found, 90, 90 + length_s) == {"missing samples"}


@pytest.mark.parametrize(
    ("fault", "reason"),
    [(0 * WAVE, "flat line"), (WAVE.clip(max=0.6), "clipped"), (NOISE, "too noisy")],
)
def test_a_faulty_stretch_has_its_reason_and_no_pulses(fault, reason):
    found = pulses(np.where((T > 80) & (T < 120), fault, WAVE))
    assert reason in reasons(found, 84, 118)
    assert "usable" not in reasons(found, 84, 118)
    assert not len(found["ppg_beats"].between(84, 118))
    assert reasons(found, 5, 78) | reasons(found, 126, 180) == {"usable"}


def test_a_coarse_converter_is_not_taken_for_clipping():
    assert reasons(pulses(np.round(30 * WAVE).astype(np.int8)), 5, 180) == {"usable"}


def test_a_missed_pulse_leaves_no_long_interval():
    beats = pulses(ppg(np.delete(BEATS, 100), 181))["ppg_beats"]
    assert np.nanmax(beats.values) < 1.05 * 60 / 66


def test_a_sustained_slowing_and_a_fall_in_amplitude_are_kept():
    beats = np.r_[np.arange(0, 120, 0.75), np.arange(120, 181, 1.25)]
    x = ppg(beats, 181) * np.where(T < 120, 1, 0.3)
    table = features(PPGFeatures(), recording(ppg=(x, 100)))
    np.testing.assert_allclose(table["ppg.rate_bpm"], [80, 80, 48, 48], rtol=0.01)
    assert table.loc[180, "ppg.amplitude_au"] == pytest.approx(0.3, rel=0.05)


def test_subject_specific_limits_reject_pulses_unlike_the_baselines():
    x = np.where(T < 120, WAVE, ppg(BEATS, 181, scale=1.5)) + 0.01 * NOISE
    assert reasons(pulses(x), 130, 180) == {"usable"}
    strict = pulses(x, max_deviation=5)
    assert reasons(strict, 60, 115) == {"usable"}
    assert reasons(strict, 130, 180) == {"too noisy"}


def test_shape_features_match_the_formulas_of_the_planted_pulse():
    x = 50 + ppg(beat_times(60, 91, swing=0), 91)
    row = features(PPGFeatures(), recording(ppg=(x, 100))).iloc[0]
    half_width_ms = 50 * np.sqrt(2 * np.log(2))
    expected = {
        "duration_ms": 1000,
        "amplitude_au": 1,
        "npv": 1 / x.mean(),
        "reflection_index": 0.4,
        "augmentation_index": 0.6,
        "lasi_per_s": 1 / 0.25,
        "sw50_ms": half_width_ms,
        "dw50_ms": half_width_ms,
        "rise_slope_per_s": np.exp(-0.5) / 0.05,
        "area_ms": np.sqrt(2 * np.pi) * (50 + 0.4 * 60),
        "crest_time_ms": 50 * 3.04,  # where a Gaussian's slope is a twentieth of its steepest
        "variance_au2": x.var(),
        "skewness": stats.skew(x),
        **{f"f{k}_hz": k for k in (1, 2, 3)},
        **{f"f{k}_au": abs(np.fft.rfft(x[:100])[k]) / 50 for k in (1, 2, 3)},
    }
    for name, value in expected.items():
        assert row[f"ppg.{name}"] == pytest.approx(value, rel=0.08), name
    assert row["ppg.notch_time_ms"] - row["ppg.crest_time_ms"] == pytest.approx(130, abs=10)
    assert row["ppg.mad_au"] == pytest.approx(stats.median_abs_deviation(x), abs=0.01)
    assert row.notna().all()


def test_what_a_wave_does_not_show_is_nan():
    row = features(PPGFeatures(), recording(ppg=(np.sin(7 * T), 100))).iloc[0]
    assert row[["ppg.reflection_index", "ppg.notch_time_ms", "ppg.npv"]].isna().all()
    assert row["ppg.spectral_energy_au2"] == pytest.approx(0.5, rel=0.1)  # A²/2


@pytest.mark.parametrize(("bpm", "delay_s"), [(66, 0.1), (120, 0.25), (120, 0.37), (120, 0.5)])
def test_arrival_time_follows_the_planted_delay_even_past_the_next_beat(bpm, delay_s):
    beats = beat_times(bpm, 181)
    delays_s = np.where(beats < 119, delay_s, delay_s - 0.04)
    signals = {
        "patch.ecg": (ecg(beats, 181, 500, scale=0.8), 500, "mV"),
        "wrist.ppg": (ppg(beats + delays_s, 181, 64, scale=0.7), 64),
    }
    table = features(PPGFeatures(), recording(**signals))
    expected_ms = 1e3 * (delay_s + 0.7 * 0.15) - np.array([0, 0, 40, 40])
    np.testing.assert_allclose(table["wrist.ppg.arrival_time_ms"], expected_ms, atol=15)
    assert np.ptp(table["wrist.ppg.arrival_time_ms"] - expected_ms) < 2
    assert (table["wrist.ppg.foot_arrival_time_ms"] < table["wrist.ppg.arrival_time_ms"]).all()


def test_arrival_time_needs_an_ecg_in_step_with_the_pulses():
    assert not features(PPGFeatures(), recording(ppg=(WAVE, 100))).filter(like="arrival").size
    other = recording(ppg=(WAVE, 100), ecg=(ecg(beat_times(79, 181), 181), 250))
    assert features(PPGFeatures(), other)["ppg.arrival_time_ms"].isna().all()
    assert not features(PPGFeatures(arrival_time=False), other).filter(like="arrival").size


def test_pulse_times_stay_within_a_sample_after_many_hours():
    fs, start = 999.41, 86_000
    signal = Signal(ppg(BEATS, 181, fs), fs, start=start)
    late = after(recording(ppg=signal), PulseDetector())["ppg_beats"].between(start + 5, np.inf)
    early = pulses(signal.values, fs)["ppg_beats"].between(5, np.inf)
    np.testing.assert_allclose(late.times - start, early.times, atol=1 / fs)


@pytest.mark.parametrize("number", ["04", "07", "22"])
def test_pulse_rate_agrees_with_sleepecgs_beats(data_dir, number):
    from sleepecg import detect_heartbeats

    waves = pd.read_csv(data_dir / f"bidmc/bidmc_{number}_Signals.csv.gz", skipinitialspace=True)
    beats_s = pd.Series(detect_heartbeats(waves["II"].to_numpy(), 125) / 125)
    rates = features(PPGFeatures(), recording(ppg=(waves["PLETH"], 125)))["ppg.rate_bpm"]
    assert rates.notna().mean() > 0.9
    for stop, rate in rates.dropna().items():
        intervals_s = beats_s[beats_s.between(stop - 30, stop)].diff()
        assert rate == pytest.approx(60 / intervals_s.mean(), abs=2)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_restless_baseline_does_not_turn_a_wristbands_pulses_over(data_dir, sign):
    with zipfile.ZipFile(data_dir / "stress-e4/S12.zip") as archive:
        x = np.loadtxt(archive.open("BVP.csv"), skiprows=2, max_rows=64 * 470)
    clean = after(recording(ppg=(sign * x, 64)), PPGCleaner())["ppg_clean"].values
    assert np.corrcoef(clean, x)[0, 1] > 0.5  # the E4 stores its pulses upright


@pytest.mark.parametrize(("fs", "bpm"), [(25, 75), (64, 40), (64, 60), (125, 40), (500, 75)])
def test_a_rounded_pulse_in_mild_noise_is_found_and_timed_steadily(fs, bpm):
    t = np.arange(150 * fs) / fs
    x = np.sin(2 * np.pi * bpm / 60 * t) + np.random.default_rng(0).normal(0, 0.03, len(t))
    intervals = pulses(x, fs)["ppg_beats"].between(5, 145).values
    assert np.nansum(intervals) > 0.95 * 140
    assert np.nanstd(intervals) < 0.025 * 60 / bpm


@pytest.mark.parametrize("seed", range(6))
def test_noise_does_not_turn_a_symmetric_pulse_over(seed):
    x = np.sin(2 * np.pi * 1.2 * T) + np.random.default_rng(seed).normal(0, 0.02, len(T))
    clean = after(recording(ppg=(x, 100)), PPGCleaner())["ppg_clean"].values
    assert np.corrcoef(clean, x)[0, 1] > 0.95
