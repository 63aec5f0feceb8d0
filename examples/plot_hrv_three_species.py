"""
Heart rate variability of three species
=======================================

Does one stage serve a person, a rat and a mouse? Naming the species sets the rate limits, the
filters and the frequency bands, so the same lines work for all three.
"""

# %%
# For each simulated ECG, take the features of 30 s windows, and compare RMSSD with that of
# the true beats.
import matplotlib.pyplot as plt
import numpy as np

from skad import HRVFeatures, Windower, make_dataset
from skad.datasets import simulate_ecg

fig, axes = plt.subplots(3, sharex=True, figsize=(8, 6), layout="constrained")
for ax, (species, fs) in zip(axes, [("human", 250), ("rat", 1000), ("mouse", 2000)], strict=True):
    recording, truth = simulate_ecg(300, fs=fs, species=species, return_truth=True, random_state=0)
    X = Windower(30).transform(make_dataset(recording, step=5)[0])
    features = HRVFeatures().fit_transform(X)

    intervals_ms, ends = 1000 * np.diff(truth.beats), truth.beats[1:]
    true_rmssd_ms = [
        np.sqrt(np.mean(np.diff(intervals_ms[(ends >= start) & (ends < stop)]) ** 2))
        for start, stop in zip(X["start"], X["stop"], strict=True)
    ]
    ax.plot(X["stop"], true_rmssd_ms, color="0.6", label="True beats")
    ax.plot(X["stop"], features["hrv.rmssd_ms"], ".", label="From the ECG")

    usual = features.median()
    ax.set_ylabel("RMSSD (ms)")
    ax.set_title(
        f"Simulated {species}: {usual['hrv.mean_hr_bpm']:.0f} bpm, "
        f"HF peak at {usual['hrv.hf_peak_hz']:.2f} Hz"
    )
ax.set_xlabel("End of the window (s)")
fig.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
plt.show()

# %%
# The warnings are expected: 30 s cannot resolve the VLF band of any of the three, so those
# columns are NaN.
