import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from wearable_waves import beat_times, features, ppg, recording

from skad import InputError, Signal, TrendFeatures

pytestmark = pytest.mark.filterwarnings("error")


def temperature(of_minutes, fs, duration=901):
    return of_minutes(np.arange(int(duration * fs) + 1) / fs / 60), fs, "degC"


@pytest.mark.parametrize("fs", [1 / 60, 1, 4, 100])
def test_derivatives_are_those_of_a_planted_cubic(fs):
    source = recording(temp=temperature(lambda m: 30 + 0.002 * m**3, fs))
    row = features(TrendFeatures(), source, 60).loc[720]
    end = 12 if fs < 1 else 12 - 5 / 60  # faster readings are averaged over 10 s
    for step in (1, 2, 3):
        slope = 0.002 * (end**3 - (end - step) ** 3) / step
        assert row[f"temp.slope_{step}min"] == pytest.approx(slope, rel=0.01)
        assert row[f"temp.acceleration_{step}min"] == pytest.approx(0.012 * (end - step), rel=0.01)
        assert row[f"temp.jerk_{step}min"] == pytest.approx(0.012, rel=0.01)


def test_statistics_of_a_ramp_at_irregular_times():
    times = np.cumsum(np.random.default_rng(0).uniform(1, 5, 100))
    source = recording(temp=Signal(33 + times / 600, times=times, unit="degC"))
    row, inside = features(TrendFeatures(), source).loc[150], times[(times >= 120) & (times < 150)]
    assert row["temp.mean_degc"] == pytest.approx(33 + inside.mean() / 600)
    assert row["temp.median_degc"] == pytest.approx(33 + np.median(inside) / 600)
    assert row["temp.change_degc"] == pytest.approx(30 / 600)
    assert row["temp.slope_2min"] == pytest.approx(0.1)
    assert np.isnan(row["temp.slope_3min"])  # before the recording began


def test_names_give_the_device_and_the_modality():
    steady = np.ones(200)
    source = recording(
        **{
            "wrist.temp": (33 * steady, 1, "degC"),
            "torso.core_temp": (37 * steady, 1, "degC"),
            "patch.hr": (70 * steady, 1, "bpm"),
            "patch.resp_rate": (0.25 * steady, 1, "Hz"),
            "sbp": (120 * steady, 1, "mmHg"),
        }
    )
    row = features(TrendFeatures(), source).iloc[0]
    assert row.filter(like="mean").to_dict() == {
        "patch.hr.mean_bpm": 70,
        "patch.resp_rate.mean_bpm": 15,
        "torso.temp.core_mean_degc": 37,
        "wrist.temp.mean_degc": 33,
    }
    assert row["wrist.temp.slope_1min"] == 0


def test_a_slow_reading_stands_until_the_next_is_due_and_longer_only_on_request():
    values = np.array([33, 33, 34, np.nan, np.nan, 35, 35])
    source = recording(temp=(values, 1 / 60, "degC"))
    means = features(TrendFeatures(), source, 10)["temp.mean_degc"]
    np.testing.assert_array_equal(means[[150, 180, 210, 300, 330]], [34, 34, np.nan, np.nan, 35])
    held = features(TrendFeatures(hold_s=120), source, 10)["temp.mean_degc"]
    np.testing.assert_array_equal(held[[210, 240, 270]], [34, 34, np.nan])


def test_a_devices_codes_for_no_reading_are_missing():
    rates = np.where(np.arange(200) % 5, 70, 0)
    assert (features(TrendFeatures(), recording(hr=(rates, 1)))["hr.min_bpm"] == 70).all()


def test_rates_against_rest():
    source = recording(hr=(np.repeat([80, 48], 90), 1, "bpm"))
    table = features(TrendFeatures(relative="ratio"), source)
    assert table["hr.mean_bpm_ratio"][[90, 120]].tolist() == [1, 0.6]


def test_a_rate_of_another_species_is_named():
    with pytest.warns(UserWarning, match="400 bpm"):
        features(TrendFeatures(), recording(hr=(np.full(99, 400), 1, "bpm")))


def test_other_kinds_are_refused():
    with pytest.raises(InputError, match="takes channels of the kinds"):
        features(TrendFeatures(channels="eda"), recording(eda=(np.ones(99), 1)))


def test_the_declared_history_is_enough():
    times = np.cumsum(np.random.default_rng(0).uniform(30, 190, 60))
    cuff = Signal(120 + 10 * np.sin(times), times=times, unit="mmHg")
    stage, stop = TrendFeatures(channels="sbp"), 30 * (times[-1] // 30)
    recent = cuff.between(stop - stage.history_s, np.inf)
    whole, live = (features(stage, recording(sbp=s)).loc[stop] for s in (cuff, recent))
    assert whole.notna().sum() > 5
    pd.testing.assert_series_equal(live, whole)


def test_pressure_is_read_only_when_named():
    wave = 80 + 40 * ppg(beat_times(75, 181, swing=0), 181, 250)
    wave[250 * 120 :] += np.arange(250 * 61) / 250 / 3
    cuff = Signal([120, 120, 150], times=[0, 60, 170], unit="mmHg")
    source = recording(bp=(wave, 250, "mmHg"), sbp=cuff, temp=(np.full(181, 33), 1, "degC"))
    assert features(TrendFeatures(), source).columns.str.startswith("temp.").all()
    table = features(TrendFeatures(channels=["bp", "sbp"]), source)
    assert table.loc[90, "bp.sbp_mean_mmhg"] == 120
    for name, mmhg in {"sbp": 120, "dbp": 80, "map": wave[:20_000].mean()}.items():
        assert table.loc[90, f"bp.wave_{name}_mean_mmhg"] == pytest.approx(mmhg, abs=1)
        assert table.loc[180, f"bp.wave_{name}_change_mmhg"] == pytest.approx(10, abs=0.5)


@pytest.mark.parametrize(
    ("species", "low", "high"), [("human", 5, 55), ("rat", 40, 180), ("mouse", 80, 300)]
)
@settings(max_examples=10)
@given(share=st.floats(0, 1), sign=st.sampled_from([1, -1]))
def test_breathing_is_found_under_drift_heartbeats_and_noise(species, low, high, share, sign):
    rate, t = low + share * (high - low), np.arange(121 * 200) / 200
    heart = 0.1 * np.sin(2 * np.pi * 1.5 * high / 60 * t)
    noise = 0.1 * np.random.default_rng(0).normal(size=len(t))
    x = sign * np.sin(2 * np.pi * rate / 60 * t) + heart + noise + t / 30
    table = features(TrendFeatures(), recording(species, resp=(x, 200)))
    np.testing.assert_allclose(table["resp_rate.wave_mean_bpm"], rate, rtol=0.03)


@pytest.mark.parametrize("number", ["04", "07", "22"])
def test_breathing_agrees_with_the_annotated_breaths(data_dir, number):
    wave = pd.read_csv(data_dir / f"bidmc/bidmc_{number}_Signals.csv.gz")[" RESP"]
    marks_s = pd.read_csv(data_dir / f"bidmc/bidmc_{number}_Breaths.csv.gz").iloc[:, 0]
    marks_s = marks_s.astype(float).dropna() / 125
    table = features(TrendFeatures(), recording(resp=(wave, 125)), 60, 60)
    for stop, rate in table["resp_rate.wave_mean_bpm"].items():
        annotated = 60 / marks_s[marks_s.between(stop - 60, stop)].diff().mean()
        assert rate == pytest.approx(annotated, abs=2)


def test_breaths_of_another_species_are_named_and_give_no_rate():
    x = np.sin(2 * np.pi * 2 * np.arange(91 * 100) / 100)
    with pytest.warns(UserWarning, match="about 120 times"):
        assert features(TrendFeatures(), recording(resp=(x, 100))).isna().all(axis=None)


def test_the_heartbeats_ripple_in_apnoea_is_no_breathing():
    t = np.arange(181 * 25) / 25
    x = np.sin(np.pi * t / 2) * (t < 92) + 0.1 * np.sin(2 * np.pi * 0.8 * t)
    rates = features(TrendFeatures(), recording(resp=(x, 25)))["resp_rate.wave_mean_bpm"]
    np.testing.assert_allclose(rates, [15, np.nan, np.nan, np.nan], rtol=0.02)
