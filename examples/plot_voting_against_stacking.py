"""
Voting against stacking when a sensor is lost
=============================================

Five simulated sensors respond to an episode: two clearly, one faintly and two not at all.
A vote counts them all alike, while stacking learns whom to trust. What happens to each when
the best sensors fall off?
"""

# %%
# A table of features
# -------------------
# The ensemble reads the modalities from the column names, and the subjects from the index.
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import skad
from skad.evaluation import score_subsets

effects = {"hrv": 1.5, "ppg": 1.1, "eda": 0.6, "temp": 0.0, "resp_rate": 0.0}
rng = np.random.default_rng(0)
subjects, times = [f"s{i:02}" for i in range(15)], np.arange(10.0, 810, 10)
index = pd.MultiIndex.from_product([subjects, ["1"], times], names=["subject", "run", "time"])
groups = index.get_level_values("subject")
onsets = rng.uniform(0, 650, size=(len(subjects), 1))
y = ((times > onsets) & (times < onsets + 150)).ravel().astype(int)
X = pd.DataFrame(
    {
        f"{modality}.feature_{i}": effect * y + rng.normal(size=len(y))
        for modality, effect in effects.items()
        for i in range(3)
    },
    index,
)

# %%
# Lose one sensor after another
# -----------------------------
# ``score_subsets`` lets the lost sensors' learners abstain. Nothing is trained again.
names = list(effects)
left = {"None": names, "hrv": names[1:], "hrv and ppg": names[2:]}
scores = {}
for aggregation in ("vote", "stacking"):
    ensemble = skad.ModalityStackingEnsemble(aggregation, n_estimators=50, random_state=0)
    subsets = score_subsets(skad.evaluate(ensemble, X, y, groups, cv=5), by="modality")
    scores[aggregation] = {
        lost: subsets.loc[" + ".join(kept), "balanced_accuracy"] for lost, kept in left.items()
    }

# %%
# Both keep deciding. Stacking keeps more of its accuracy, because the useless sensors, which
# can outvote the good ones, hardly move its centroids.
fig, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
pd.DataFrame(scores).plot(ax=ax, marker="o", xticks=range(len(left)))
ax.axhline(0.5, color="k", linestyle=":", linewidth=1, label="chance")
ax.set(xlabel="Sensors lost", ylabel="Balanced accuracy", ylim=(0.45, 1))
ax.set_title("Left-out subjects (simulated)")
ax.spines[["top", "right"]].set_visible(False)
ax.legend(frameon=False)
plt.show()
