"""
Random folds and the clock
==========================

How well can a detector score on sensors that know nothing? These simulated features drift
at random, and each subject has their own level. The stimulus comes at about the same time
for everyone, as in most protocols.
"""

# %%
# Features without information
# ----------------------------
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.ensemble import RandomForestClassifier
from sklearn.model_selection import KFold

import skad

rng = np.random.default_rng(0)
subjects, times = [f"s{i:02}" for i in range(16)], np.arange(10.0, 610, 10)
index = pd.MultiIndex.from_product([subjects, ["1"], times], names=["subject", "run", "time"])
groups = index.get_level_values("subject")

drift = rng.normal(size=(len(subjects), len(times), 8)).cumsum(axis=1)
levels = rng.normal(scale=10, size=(len(subjects), 1, 8))
X = pd.DataFrame((drift + levels).reshape(len(index), -1), index)
onsets = rng.normal(300, 40, size=(len(subjects), 1))
y = ((times > onsets) & (times < onsets + 120)).ravel().astype(int)

# %%
# Two ways to score one forest
# ----------------------------
# ``evaluate`` warns that the first splits subjects, and that the second beats no control.
forest = RandomForestClassifier(50, class_weight="balanced", random_state=0)
random_folds = skad.evaluate(forest, X, y, groups, cv=KFold(10, shuffle=True, random_state=0))
by_subject = skad.evaluate(forest, X, y, groups)
print(by_subject)

# %%
# Random folds test each window beside its neighbours, which the forest has seen. On new
# subjects it is at chance. And a model that reads only the clock scores high, so on such a
# protocol any sensor that warms up or dries out would too.
scores = {
    "Forest, random folds": random_folds.metrics["roc_auc"],
    "Forest, one subject left out": by_subject.metrics["roc_auc"],
    "Clock alone, one subject left out": by_subject.controls["elapsed_time"]["roc_auc"],
}
fig, ax = plt.subplots(figsize=(7, 2.6), layout="constrained")
bars = ax.barh(list(scores), list(scores.values()), color=["C1", "C0", "0.6"], height=0.6)
ax.bar_label(bars, fmt="%.2f", padding=6)
ax.axvline(0.5, color="k", linestyle=":", linewidth=1)
ax.set(xlim=(0, 1.1), xlabel="ROC AUC (chance is 0.5)", title="Scores on pure noise (simulated)")
ax.invert_yaxis()
ax.spines[["top", "right"]].set_visible(False)
plt.show()
