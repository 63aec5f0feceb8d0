import numpy as np
import pytest
from scipy import signal

from skad.core import InputError
from skad.datasets import simulate_bladder_cells, simulate_cystometry, simulate_fibre


def test_only_the_planted_band_follows_the_pressure():
    (rat,) = simulate_cystometry(duration=300, band_hz=(400, 600), fs=2000)
    freqs, times, power = signal.spectrogram(rat["nerve"].values, 2000, nperseg=2000, noverlap=0)
    pressure = np.interp(times, rat["bladder"].times, rat["bladder"].values)
    planted = (freqs >= 395) & (freqs <= 605)
    assert np.corrcoef(power[planted].sum(axis=0), pressure)[0, 1] > 0.8
    assert abs(np.corrcoef(power[~planted].sum(axis=0), pressure)[0, 1]) < 0.2


@pytest.mark.parametrize("kind", ["tonic", "linear", "slow", "derivative", "phasic"])
def test_fibres_answer_a_step_as_their_formulas_say(kind):
    t = np.arange(600) + 0.5
    after = (t - 200).clip(0)
    expected = {
        "tonic": 1 + 4 * (t > 200),
        "linear": np.polyval(np.polyfit(t, 1 + 4 * (t > 200), 1), t),
        "slow": 5 - 4 * np.exp(-2 * np.pi * 0.0005 * after),
        "derivative": 1.0 * (t == 200.5),
        "phasic": (t > 200) * np.exp(-after / 30),
    }[kind]
    spikes = simulate_fibre(np.repeat([1, 5], [2000, 4000]), 10, kind=kind, rate_hz=200)
    assert len(spikes) / 600 == pytest.approx(200, rel=0.02)
    found = np.searchsorted(spikes, t + 0.5) / len(spikes)
    assert np.abs(found - np.cumsum(expected) / expected.sum()).max() < 0.01


def test_a_fibre_with_nothing_to_report_is_silent():
    assert simulate_fibre(np.ones(100), 1, kind="derivative").size == 0


def test_bad_arguments_are_named():
    with pytest.raises(InputError, match="finite"):
        simulate_fibre([1, np.nan, 2], 1, kind="tonic")
    with pytest.raises(InputError, match="n_cells"):
        simulate_bladder_cells(20)
    with pytest.raises(InputError, match="at least 2000"):
        simulate_cystometry(fs=1000)
