import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.metrics import adjusted_rand_score

from skad.core import InputError
from skad.datasets import simulate_bladder_cells
from skad.decoding import (
    FibrePooler,
    evaluate_cell_loss,
    fibre_types,
    firing_rates,
    pairwise_information,
)


def recorded(*n_cells, **options):
    cells = simulate_bladder_cells(n_cells, **options)
    return firing_rates(cells.spikes, cells.pressure.index), cells.pressure, cells.types


@given(st.lists(st.floats(0, 20), max_size=10), st.floats(0.1, 6), st.sampled_from([0, 86_400]))
def test_rates_are_sums_of_triangles(spikes, width_s, late):
    times = np.arange(20.0)
    distance = np.abs(times[:, None] - np.array(spikes)) / (width_s / 2)
    expected = (1 - distance).clip(0).sum(axis=1) / (width_s / 2)
    found = firing_rates([np.add(spikes, late)], times + late, width_s=width_s)
    assert_allclose(found[0], expected, atol=1e-6)


def test_spikes_in_samples_are_refused():
    with pytest.raises(InputError, match="sampling rate"):
        firing_rates({"a": np.arange(0, 300_000, 7000)}, np.arange(10))


@pytest.mark.parametrize("n_cells", [(6, 6, 3, 4), (8, 8, 0, 2), (0, 5, 0, 0), (1, 0, 1, 0)])
def test_planted_types_are_found_also_when_some_are_absent(n_cells):
    rates, pressure, types = recorded(*n_cells)
    found = fibre_types(rates.assign(silent=0.0), pressure)["type"]
    assert list(found.fillna("")) == [*types.fillna(""), ""]


def test_types_are_found_across_trials():
    trials = [recorded(3, 3, 1, 0, random_state=seed) for seed in (1, 2)]
    rates = pd.concat({i: trial[0].add_prefix(f"{i}") for i, trial in enumerate(trials)})
    pressure = pd.concat(dict(enumerate(trial[1] for trial in trials)))
    assert list(fibre_types(rates, pressure)["type"]) == 2 * list(trials[0][2])


def test_types_need_times_and_a_pressure_on_them():
    rates, pressure, _ = recorded(2, 2, 0, 0)
    with pytest.raises(InputError, match="indexed by 'time'"):
        fibre_types(rates.reset_index(drop=True), pressure.to_numpy())
    with pytest.raises(InputError, match="other times"):
        fibre_types(rates, pressure.set_axis(pressure.index + 5))


def test_activity_clusters_match_the_types_without_the_pressure():
    rates, _, types = recorded(8, 8, 4, 0)
    assert adjusted_rand_score(types, FibrePooler().fit(rates).labels_) == 1


def test_a_pool_is_the_mean_relative_rate_of_the_cells_left():
    rates, pressure, _ = recorded(3, 1, 0, 1)
    pooler = FibrePooler("type").fit(rates, pressure)
    pooled = pooler.transform(rates.assign(cell01=np.nan, cell04=np.nan))
    assert_allclose(pooled["slow tonic"], (rates / rates.mean()).iloc[:, 1:3].mean(axis=1))
    assert pooled["phasic"].isna().all()


def test_redundancy_of_gaussians():
    a, b, noise, other = np.random.default_rng(0).standard_normal((4, 4000))
    table = pd.DataFrame({"a": a, "copy": a, "b": b, "noise": noise, "flat": 0.0})
    pairs = pairwise_information(table, a + b + 0.5 * other)
    single, joint = -0.5 * np.log(1.25 / 2.25), -0.5 * np.log(0.25 / 2.25)
    assert_allclose(pairs.loc["a", "b"], [single, single, joint, 2 * single / joint - 1], atol=0.05)
    assert pairs.loc["a", "copy"]["redundancy"] == pytest.approx(1, abs=0.1)
    assert np.isnan(pairs.loc["noise", "flat"]["redundancy"])


def test_pools_lose_less_than_single_cells():
    scores = evaluate_cell_loss(*recorded(10, 10, 4, 3)[:2], n_repeats=4)
    loss = scores["after_loss"] - scores["intact"]
    singles, pools = scores.index[:2], scores.index[2:]
    assert loss[pools].max() < loss[singles].min() / 2
    assert scores["after_loss"][pools].max() < scores["after_loss"][singles].min()


def test_gaps_are_not_taken_for_silence():
    rates, pressure, _ = recorded(2, 2, 0, 0)
    with pytest.raises(InputError, match="no value missing"):
        evaluate_cell_loss(rates.assign(cell01=np.nan), pressure)
