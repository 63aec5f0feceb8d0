"""
A first detector
================

Can a rat's ECG alone tell when its blood pressure is up? We train a detector on simulated
rats, and test it on each rat without letting it see that rat first.
"""

# %%
# Each rat has three colorectal distensions. Pressure gives the labels, and is never an input.
# For your own files, use ``recordings = skad.read_study("study.csv")``.
import matplotlib.pyplot as plt
from sklearn.pipeline import make_pipeline, make_union

import skad
from skad.datasets import simulate_rats
from skad.report import plot_roc, plot_timeline

recordings = simulate_rats(8, fs=4000, random_state=0)
labeler = skad.PressureRise()
X, y, groups = skad.make_dataset(recordings, labeler, step=5)

# %%
# The detector is an ordinary scikit-learn pipeline, from raw samples to the decision.
detector = make_pipeline(
    skad.Windower(duration=15),
    make_union(
        skad.HRVFeatures(relative="difference", features="measurable"),
        skad.BurstFeatures(relative="difference", features="measurable"),
    ),
    skad.ModalityStackingEnsemble(n_estimators=50, random_state=0),
).set_output(transform="pandas")

# %%
# The scores stand beside two controls that read no sensor: one never alarms, and one knows only
# the time. They are simulated scores, and say nothing about real animals.
result = skad.evaluate(detector, X, y, groups, alarm=skad.AlarmRule())
print(result)

# %%
# The probability should rise with the pressure, and the curve should lie above the clock's.
figure, axes = plt.subplot_mosaic(
    [["first", "roc"], ["second", "roc"]],
    figsize=(12, 4.6),
    width_ratios=[2, 1],
    layout="constrained",
)
plot_timeline(result, recordings[0], labeler=labeler, ax=axes["first"])
plot_timeline(result, recordings[1], labeler=labeler, ax=axes["second"])
plot_roc(result, ax=axes["roc"])
figure.suptitle("Simulated rats, each left out in turn")
plt.show()
