import numpy as np
import pytest
from scipy.ndimage import median_filter
from wearable_waves import eda, features, recording

from skad import EDAFeatures, InputError

pytestmark = pytest.mark.filterwarnings("error")
ONSETS = [65, 80, 100, 155, 162, 170]
T = np.arange(181 * 4) / 4


def table(x, fs=4, unit="uS", duration=30, **options):
    found = features(EDAFeatures(**options), recording(eda=(x, fs, unit)), duration)
    return found.rename(columns=lambda name: name[4:])


@pytest.mark.parametrize("fs", [2, 4, 7.5, 32])
@pytest.mark.parametrize("noise_us", [0, 0.01])
def test_planted_responses_are_counted_and_measured(fs, noise_us):
    x = eda(ONSETS, 181, fs)
    found = table(x + noise_us * np.random.default_rng(0).normal(size=len(x)), fs)
    assert found["scr_count"].tolist() == [2, 1, 0, 3]
    assert found["scr_rate_per_min"].tolist() == [4, 2, 0, 6]
    some = found.drop(150)
    np.testing.assert_allclose(some["scr_amplitude_us"], 0.5, rtol=0.1)
    assert some["scr_rise_time_s"].between(1.18 - 1 / fs, 2.3).all()
    assert np.isnan(found.loc[150, "scr_amplitude_us"])
    assert found.loc[150, "scr_total_amplitude_us"] == 0


def test_neurokits_responses_are_counted():
    import neurokit2 as nk

    x = 3 + nk.eda_simulate(120, sampling_rate=64, scr_number=7, drift=0.001, random_state=0)
    found = EDAFeatures(fs=64, species="human", unit="uS").fit_transform(x[None])
    assert found["eda.scr_count"].item() == 7


@pytest.mark.parametrize("noise_us", [0.005, 0.02, 0.1])
def test_sensor_noise_gives_no_responses(noise_us):
    x = 5 + noise_us * np.random.default_rng(0).normal(size=4 * 1200)
    assert table(x)["scr_count"].sum() <= 1


def test_the_least_amplitude_is_obeyed():
    x = eda(ONSETS, 181, amplitude_us=0.1)
    assert table(x)["scr_count"].sum() == 6
    assert table(x, min_amplitude_us=0.2)["scr_count"].sum() == 0
    with pytest.raises(InputError, match="min_amplitude_us"):
        table(x, min_amplitude_us=0)


def test_the_parts_are_a_four_second_median_and_the_rest():
    x = eda(ONSETS, 181)
    tonic, row = median_filter(x, 17)[240:360], table(x).loc[90]
    for part, values in (("tonic", tonic), ("phasic", x[240:360] - tonic)):
        assert row[f"{part}_mean_us"] == pytest.approx(values.mean())
        assert row[f"{part}_sd_us"] == pytest.approx(values.std(ddof=1))
        assert row[f"{part}_max_us"] == pytest.approx(values.max())
        assert row[f"{part}_energy_us2_s"] == pytest.approx(np.sum(values**2) / 4)
        assert row[f"{part}_slope_sd_us_per_s"] == pytest.approx(np.diff(4 * values).std(ddof=1))


def test_a_sine_puts_half_its_squared_amplitude_in_its_band():
    slow = table(5 + 0.2 * np.sin(2 * np.pi * 0.05 * T), duration=60).loc[180]
    assert slow["tonic_power_0_100mhz_us2"] == pytest.approx(0.02, rel=0.1)
    fast = table(5 + 0.2 * np.sin(2 * np.pi * 0.47 * T), duration=60).loc[180]
    assert fast["phasic_power_400_500mhz_us2"] == pytest.approx(0.02, rel=0.1)
    assert fast["phasic_mean_hz"] == pytest.approx(0.47, abs=0.03)


def test_a_short_window_has_no_band_powers_and_says_so_once():
    with pytest.warns(UserWarning, match="30 s needed") as caught:
        found = table(eda(ONSETS, 181), duration=10)
    assert len(caught) == 1
    assert found.filter(like="power").isna().all(axis=None)
    assert found["tonic_mean_us"].notna().all()


def test_impedance_gives_the_features_of_its_conductance():
    x = eda(ONSETS, 181)
    np.testing.assert_allclose(table(1e3 / x, unit="kΩ"), table(x), atol=1e-6)


def test_the_low_impedance_of_tissue_is_usable():
    ohms = 1e6 / (400 * eda(ONSETS, 181))
    found = table(ohms + 0.2 * np.random.default_rng(0).normal(size=len(ohms)), unit="ohm")
    np.testing.assert_allclose(found["tonic_mean_us"], 2000, rtol=0.05)
    assert found["scr_count"].tolist() == [2, 1, 0, 3]
