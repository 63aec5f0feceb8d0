import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from skad.dsp._filters import butterworth, decimate, fir_filter, moving_average

NOISE = np.random.default_rng(0).normal(size=3000)
FILTERS = [
    lambda x: butterworth(x, 100, 1, 20),
    lambda x: fir_filter(x, np.hanning(21)),
    lambda x: moving_average(x, 7),
]


@given(st.integers(0, 3000), st.integers(0, 30), st.integers(1, 12))
def test_fir_filter_is_a_correlation_with_held_ends(n, half, step):
    x, taps = NOISE[:n], NOISE[: 2 * half + 1]
    expected = np.correlate(np.pad(x, half, "edge"), taps)[::step] if n else []
    np.testing.assert_allclose(fir_filter(x, taps, step=step), expected, atol=1e-12)


def test_butterworth_is_scipys_started_at_rest():
    sos = signal.butter(3, (1, 20), "bandpass", fs=100, output="sos")
    expected = signal.sosfilt(sos, NOISE - NOISE[0])
    np.testing.assert_allclose(butterworth(NOISE + 500, 100, 1, 20, order=3), expected, atol=1e-8)


def test_moving_average_uses_the_samples_that_there_are():
    expected = [NOISE[max(i - 5, 0) : i + 6].mean() for i in range(len(NOISE))]
    np.testing.assert_allclose(moving_average(NOISE, 5), expected, atol=1e-12)


@pytest.mark.parametrize("apply", FILTERS)
@pytest.mark.parametrize("missing", [np.nan, np.inf])
def test_nothing_crosses_a_gap(apply, missing):
    x = NOISE.copy()
    x[1000] = missing
    expected = np.concatenate([apply(NOISE[:1000]), [np.nan], apply(NOISE[1001:])])
    np.testing.assert_allclose(apply(x), expected, atol=1e-12)


def test_decimation_keeps_low_frequencies_and_every_gap_and_lets_no_alias_in():
    time_s = np.arange(10_000) / 10_000
    low, high = np.sin(2 * np.pi * 200 * time_s), np.sin(2 * np.pi * 800 * time_s)
    np.testing.assert_allclose(decimate(low + high, 10)[5:-5], low[::10][5:-5], atol=0.005)
    low[503] = np.nan
    assert np.flatnonzero(np.isnan(decimate(low, 10))).tolist() == [50]
