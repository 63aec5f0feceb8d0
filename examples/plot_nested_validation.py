"""
The best score of a search is not the detector's score
======================================================

A search that tries many settings on a few subjects finds one that suits them, even if no setting
knows anything. Here each of twenty simulated sensors is drifting noise, and the search picks one.
"""

# %%
# Sensors that know nothing
# -------------------------
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d
from sklearn.model_selection import GridSearchCV, LeaveOneGroupOut
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer

import skad

warnings.filterwarnings("ignore", "The detector does not beat")  # true, and the point


def simulate(seed, n_subjects=5, n_rows=60):
    rng = np.random.default_rng(seed)
    drift = gaussian_filter1d(rng.normal(size=(n_subjects, n_rows, 20)), 6, axis=1, mode="wrap")
    y = [np.roll(np.arange(n_rows) < 15, rng.integers(n_rows)) for _ in range(n_subjects)]
    return drift.reshape(-1, 20), np.ravel(y).astype(int), np.repeat(range(n_subjects), n_rows)


def one_sensor(X, column):
    return X[:, [column]]


# %%
# Search, and evaluate the search
# -------------------------------
# Given a search, ``evaluate`` runs it anew without each subject, and scores it on that subject.
pipeline = Pipeline(
    [("pick", FunctionTransformer(one_sensor)), ("classify", GaussianNB(priors=[0.5, 0.5]))]
)
grid = {"pick__kw_args": [{"column": column} for column in range(20)]}
scores = []
for seed in range(6):
    X, y, groups = simulate(seed)
    scorer = skad.pooled_scorer(y, groups)
    search = GridSearchCV(pipeline, grid, cv=LeaveOneGroupOut(), scoring=scorer)
    nested = skad.evaluate(search, X, y, groups).metrics["balanced_accuracy"]
    scores.append([search.fit(X, y, groups=groups).best_score_, nested])

# %%
# The search's own score is above chance in every cohort. The nested score scatters around chance,
# and is the one to report.
fig, ax = plt.subplots(figsize=(5, 3.8), layout="constrained")
table = pd.DataFrame(scores, columns=["search.best_score_", "evaluate(search)"])
table.T.plot(ax=ax, marker="o", color="C0", legend=False, xticks=[0, 1], xlim=(-0.3, 1.3))
ax.axhline(0.5, color="k", linestyle=":", linewidth=1)
ax.set(ylabel="Balanced accuracy", title="Six simulated cohorts of pure noise")
ax.spines[["top", "right"]].set_visible(False)
plt.show()
