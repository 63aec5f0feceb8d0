"""How often the canonical selection and the embedding find what was planted. All simulated."""

import warnings

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from skad.selection import CanonicalSelector
from skad.transformers import FeatureEmbedding

N_SEEDS = 10


def finds_one_per_group(seed: int) -> bool:
    """Three groups of four features, each solving its own third of 12 tasks, among 28 of noise."""
    rng = np.random.default_rng(seed)
    tasks, y = np.repeat(np.arange(12), 80), np.tile([0, 1], 480)
    causes = rng.normal(4 * y[:, None] * (tasks[:, None] % 3 == np.arange(3)))
    X = np.c_[rng.normal(np.repeat(causes, 4, axis=1), 0.3), rng.standard_normal((960, 28))]
    kept = CanonicalSelector(random_state=seed).fit(X, y, tasks).get_support(indices=True)
    return list(kept // 4) == [0, 1, 2]


def slow_noise_confirmed(seed: int) -> np.ndarray:
    """Of 40 slow noise features, how many beat chance: with the times known, and without."""
    slow = lfilter([1], [1, -0.97], np.random.default_rng(seed).standard_normal((1600, 41)), axis=0)
    index = pd.MultiIndex.from_product([range(8), range(200)], names=["subject", "time"])
    X, selector = pd.DataFrame(slow[:, 1:], index), CanonicalSelector(random_state=seed)
    tables = X, X.droplevel("time")
    return np.array([(selector.fit(t, slow[:, 0] > 0).p_values_ < 0.05).sum() for t in tables])


def finds_dimension(method: str, dimension: int, seed: int) -> bool:
    """Thirty noisy, curved functions of the hidden causes."""
    rng = np.random.default_rng(seed)
    directions = rng.standard_normal((dimension, 30))
    mixed = rng.uniform(-1, 1, (600, dimension)) @ (directions / np.linalg.norm(directions, axis=0))
    curved = np.where(np.arange(30) % 2, np.exp(2 * mixed), np.sin(1.5 * mixed + 0.3))
    return FeatureEmbedding(method).fit(rng.normal(curved, 0.02)).dimension_ == dimension


def main() -> None:
    seeds = range(100, 100 + N_SEEDS)
    print(f"One feature per group: {sum(map(finds_one_per_group, seeds))} of {N_SEEDS} seeds")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "CanonicalSelector confirmed no feature")
        timed, shuffled = sum(map(slow_noise_confirmed, seeds[:3]))
    print(f"Slow noise above chance, of 120: {timed} with shifted labels, {shuffled} with shuffled")
    for method in ("isomap", "pca"):
        found = [sum(finds_dimension(method, d, seed) for seed in seeds) for d in range(1, 6)]
        print(f"{method}: dimensions 1 to 5 found in {found} of {N_SEEDS} seeds")


if __name__ == "__main__":
    main()
