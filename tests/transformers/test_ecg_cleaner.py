import numpy as np
import pytest

from skad import ECGCleaner, InputError, Recording, Signal, signal_quality
from skad.datasets import simulate_ecg

METHODS = ["bandpass", "wavelet"]


def cleaned(x, fs, species="human", **params):
    stage = ECGCleaner(fs=fs, species=species, unit="mV", **params)
    return stage.fit_transform(x[None])["recording"].iloc[0]["ecg_clean"]


def sine(hz, fs, seconds=20):
    return np.sin(2 * np.pi * hz * np.arange(seconds * fs) / fs)


def ecg(species="human", fs=250, noise_mv=0.0):
    return simulate_ecg(20, fs=fs, species=species, noise_mv=noise_mv)["ecg"].read()


def rms(signal):
    return np.sqrt(np.mean(np.asarray(signal, float)[len(signal) // 10 : -len(signal) // 10] ** 2))


@pytest.mark.parametrize(
    ("species", "hz", "least", "most"),
    [("human", 0.1, 0, 0.03), ("human", 2, 0.94, 1.01), ("human", 25, 0.98, 1.01),
     ("human", 70, 0, 0.01), ("rat", 0.5, 0, 0.04), ("rat", 100, 0.97, 1.01), ("rat", 700, 0, 0.01),
     ("mouse", 170, 0.97, 1.01)],
)  # fmt: skip
def test_the_species_band_is_kept(species, hz, least, most):
    gain = rms(cleaned(sine(hz, 4000), 4000, species, mains=None).values) * np.sqrt(2)
    assert least <= gain <= most


def test_waves_are_not_delayed():
    clean = cleaned(sine(10, 1000), 1000)
    assert rms(clean.values - np.sin(2 * np.pi * 10 * clean.times)) < 0.005


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("hz", "mains"), [(50, "auto"), (60, "auto"), (50.1, 50), (59.9, 60)])
def test_hum_and_its_harmonic_are_removed(method, hz, mains):
    x, hum = ecg("rat", 1000), 0.5 * sine(hz, 1000) + 0.2 * sine(2 * hz, 1000)
    without = cleaned(x, 1000, "rat", method=method, mains=None).values
    notched, kept = (
        cleaned(x + hum, 1000, "rat", method=method, mains=m).values for m in (mains, None)
    )
    assert rms(notched - without) < 0.1 * rms(hum)
    assert rms(kept - without) > 0.5 * rms(hum)


def test_a_steady_heart_is_not_taken_for_hum():
    x = np.exp(-0.5 * ((np.arange(20_000) % 200 - 100) / 2.5) ** 2)  # its 10th harmonic is 50 Hz
    np.testing.assert_array_equal(
        cleaned(x, 1000, "rat").values, cleaned(x, 1000, "rat", mains=None).values
    )


def test_wavelets_remove_noise_and_wander_and_keep_the_r_wave():
    x = ecg()
    noise = np.random.default_rng(0).normal(0, 0.05, len(x))
    quiet = cleaned(x, 250, method="wavelet").values
    wander = 0.5 * sine(0.1, 250)
    noisy, wandering = (
        cleaned(x + extra, 250, method="wavelet").values for extra in (noise, wander + 3)
    )
    assert rms(noisy - quiet) < 0.75 * rms(noise)
    assert rms(wandering - quiet) < 0.1 * rms(wander)
    assert np.ptp(noisy[1000:1500]) == pytest.approx(np.ptp(x[1000:1500]), rel=0.12)


def test_smoothing_is_a_moving_average():
    plain, smooth = (cleaned(ecg(), 250, smoothing_ms=ms).values for ms in (None, 20))
    np.testing.assert_allclose(smooth[2:-2], np.convolve(plain, np.ones(5) / 5, "valid"), atol=1e-6)


@pytest.mark.parametrize(("low", "least", "most"), [(0, 0.999, 1.001), (0.05, 0.96, 0.98)])
def test_a_diagnostic_band_keeps_slow_waves(low, least, most):
    clean = cleaned(sine(0.2, 500, 100), 500, band_hz=(low, 100))
    assert clean.fs == 500
    assert least < rms(clean.values) * np.sqrt(2) < most


@pytest.mark.parametrize("method", METHODS)
def test_a_gap_stays_missing_and_stays_local(method):
    x = ecg().copy()
    whole = cleaned(x, 250, method=method).values
    x[2000:2500] = np.nan
    clean = cleaned(x, 250, method=method).values
    np.testing.assert_array_equal(np.isnan(clean), np.isnan(x))
    far = np.r_[:1750, 2750:5000]
    np.testing.assert_allclose(clean[far], whole[far], atol=1e-3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("x", [np.ones(1), np.ones(2), np.full(50, np.nan)])
def test_next_to_no_samples(method, x):
    np.testing.assert_allclose(cleaned(x, 250, method=method).values, 0 * x, atol=1e-6)


def test_a_day_of_rat_at_10_khz_takes_under_400_mb():
    clean = cleaned(ecg("rat", 10_000), 10_000, "rat")
    assert clean.unit == "mV"
    assert clean.values.nbytes / 20 * 86_400 < 400e6


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"method": "fir"}, "method must be"),
        ({"mains": 55}, "mains must be"),
        ({"band_hz": (40, 1)}, "band_hz must be a pair"),
        ({"band_hz": (1, 150)}, "needs a rate above 300 Hz"),
        ({"band_hz": (0.01, 30)}, "Use 0"),
        ({"band_hz": (1, 30), "method": "wavelet"}, "band_hz is for"),
        ({"smoothing_ms": 500}, "erase the 100 ms QRS"),
        ({"smoothing_ms": -1}, "smoothing_ms must be"),
    ],
)
def test_bad_parameters(params, message):
    with pytest.raises(InputError, match=message):
        cleaned(np.zeros(500), 250, **params)


def test_signal_quality_covers_each_ecg_and_ppg():
    x = ecg(noise_mv=0.02)
    pulse = np.exp(-(((np.arange(5000) / 250 % 0.8 - 0.3) / 0.12) ** 2))
    pulse[2500:3000] = np.nan
    signals = {"ecg": Signal(x, 250), "wrist.ppg": Signal(pulse, 250)}
    table = signal_quality(Recording(signals, subject="p1", species="human"))
    assert set(table.channel) == {"wrist.ppg"}
    assert table.query("start < 11 < stop").reason.tolist() == ["missing samples"]


def test_signal_quality_needs_a_recording_with_a_heart_channel():
    with pytest.raises(InputError, match="no ecg or ppg channel, only temp"):
        signal_quality(Recording({"temp": Signal(np.ones(9), 1)}, subject="p1", species="human"))
    with pytest.raises(InputError, match="takes one Recording, got list"):
        signal_quality([])
