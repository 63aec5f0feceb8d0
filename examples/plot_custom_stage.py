"""
How do I add a feature of my own?
=================================

Deceleration share, the part of the beat-to-beat variance that comes from the heart slowing, is
not among skad's features. A stage for it takes a few lines, and inherits caching, ``relative=``,
array input and live use.
"""

# %%
import matplotlib.pyplot as plt
import numpy as np
from sklearn.pipeline import make_pipeline

import skad
from skad.core import Feature, FeatureStage
from skad.datasets import simulate_rats


class Deceleration(FeatureStage):
    """Share of the squared successive differences in which the interval lengthens."""

    least_beats: int = 20  # a parameter, which a search can tune

    kinds = ("ecg",)
    needs = (skad.BeatDetector,)  # it adds the channel ecg_beats, whose values are intervals

    def catalog(self, kind, species):
        return [Feature("asymmetry.deceleration_pct", "Variance due to slowing")]

    def compute(self, recording, channel, start, stop):
        beats = recording[f"{channel}_beats"]
        shares = np.full(len(stop), np.nan)  # what cannot be measured stays missing
        for row, window in enumerate(zip(start, stop, strict=True)):
            steps = np.diff(beats.between(*window).values)
            steps = steps[np.isfinite(steps)]
            if len(steps) >= self.least_beats:
                shares[row] = 100 * np.sum(steps[steps > 0] ** 2) / np.sum(steps**2)
        return {"asymmetry.deceleration_pct": shares}


# %%
# It takes its place in a pipeline like any other. The simulator plants no asymmetry, so the
# feature should stay near 50% whatever the label.
X, y, _ = skad.make_dataset(simulate_rats(4, fs=1000), skad.PressureRise())
table = make_pipeline(skad.Windower(15), Deceleration()).fit_transform(X)

_, ax = plt.subplots(figsize=(6, 3), layout="constrained")
for label, name in enumerate(["normal", "AD"]):
    ax.hist(table.iloc[y == label, 0], np.arange(35, 66, 1.5), density=True, alpha=0.6, label=name)
ax.set(xlabel="Deceleration share (%), simulated rats", ylabel="Density")
ax.legend(frameon=False)
plt.show()
