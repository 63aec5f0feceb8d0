"""What selection and scoring make of simulated noise, over many draws."""

import warnings

import numpy as np
import pandas as pd
from scipy.ndimage import uniform_filter1d

import skad
from skad.evaluation import score_votes

N_SUBJECTS, N_ROWS, N_DRAWS = 12, 60, 20


def noise(seed, n_features):
    """Overlapping windows with subject offsets; half of the subjects have an unrelated episode."""
    rng = np.random.default_rng(seed)
    levels = [range(N_SUBJECTS), range(N_ROWS)]
    index = pd.MultiIndex.from_product(levels, names=["subject", "time"])
    X = uniform_filter1d(rng.normal(size=(len(index), n_features)), 6, axis=0) * np.sqrt(6)
    X += rng.normal(size=(N_SUBJECTS, n_features)).repeat(N_ROWS, axis=0)
    episode = np.arange(N_ROWS) < 15
    y = [np.roll(episode, rng.integers(N_ROWS)) * (subject % 2) for subject in range(N_SUBJECTS)]
    names = [f"m{i % 2}.f{i}" for i in range(n_features)]
    return pd.DataFrame(X, index, names), np.concatenate(y), index.get_level_values("subject")


def selection():
    for title, view in (("subjects known", pd.DataFrame), ("rows shuffled", np.asarray)):
        counts = []
        for seed in range(N_DRAWS):
            X, y, _ = noise(seed, 40)
            counts.append(skad.BorutaShapSelector(random_state=0).fit(view(X), y).confirmed_.sum())
        print(
            f"Boruta on 40 noise features, {title}: {np.mean(counts):.2f} confirmed on average, "
            f"at most {max(counts)}, in {N_DRAWS} draws"
        )


def scoring():
    rows = []
    for seed in range(N_DRAWS):
        ensemble = skad.ModalityStackingEnsemble(n_estimators=25)
        result = skad.evaluate(ensemble, *noise(seed, 10))
        rows.append(
            {
                "stacking AUC": result.metrics["roc_auc"],
                "vote AUC": score_votes(result).loc[2, "roc_auc"],
                "clock AUC": result.controls["elapsed_time"]["roc_auc"],
                "beats the dummy": float(result.comparisons["dummy"]["beaten"]),
            }
        )
    print(f"The ensemble on 10 noise features, in {N_DRAWS} draws:")
    print(pd.DataFrame(rows).agg(["mean", "std"]).round(2).to_string())


def main():
    warnings.simplefilter("ignore", skad.SkadWarning)
    selection()
    scoring()


if __name__ == "__main__":
    main()
