import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="session")
def study():
    """Make tables in which each subject has one run of positive rows, `effect` SDs higher."""

    def make(n_subjects=8, *, effect=1.5, onset=None, columns=("hrv.a", "skna.a"), seed=0):
        rng = np.random.default_rng(seed)
        levels = [[f"s{i:02}" for i in range(n_subjects)], ["1"], 10.0 * np.arange(1, 41)]
        index = pd.MultiIndex.from_product(levels, names=["subject", "run", "time"])
        onsets = rng.integers(40, size=n_subjects) if onset is None else [onset] * n_subjects
        y = np.concatenate([np.roll(np.arange(40) < 8, at) for at in onsets]).astype(int)
        values = rng.normal(size=(len(y), len(columns))) + y[:, None] * effect
        return pd.DataFrame(values, index, list(columns)), y, np.repeat(levels[0], 40)

    return make
