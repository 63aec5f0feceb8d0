"""
Which beats of a damaged ECG can be trusted?
============================================

A simulated ECG loses its packets, its electrode and its quiet in turn. :class:`skad.BeatDetector`
finds the beats in between, and :func:`skad.signal_quality` says what is wrong with the rest.
"""

# %%
# Damage three stretches after the first minute, which serves as the baseline.
import matplotlib.pyplot as plt
import numpy as np

import skad
from skad.datasets import simulate_ecg

fs = 250
ecg = simulate_ecg(105, fs=fs, species="human", random_state=0)["ecg"].values.copy()
ecg[66 * fs : 70 * fs] = np.nan
ecg[77 * fs : 82 * fs] = 0
ecg[90 * fs : 97 * fs] += np.random.default_rng(0).normal(0, 1, 7 * fs)
recording = skad.Recording({"ecg": skad.Signal(ecg, fs, unit="mV")}, subject="p1", species="human")

# %%
# The stage returns the same rows, pointing at a recording with more channels.
X, _, _ = skad.make_dataset([recording])
recording = skad.BeatDetector().fit_transform(X)["recording"].iloc[0]
unusable = skad.signal_quality(recording)
print(unusable.round(1))

# %%
# No interval spans an unusable stretch, so the damage never shows as a slow heart.
raw, beats = (recording[name].between(60, 105) for name in ("ecg", "ecg_beats"))
figure, (top, bottom) = plt.subplots(
    2, sharex=True, figsize=(10, 4.5), height_ratios=[2, 1], layout="constrained"
)
top.plot(raw.times, raw.values, color="0.3", linewidth=0.5)
top.plot(beats.times, np.interp(beats.times, raw.times, raw.values), "o", markersize=4)
bottom.plot(beats.times, 60 / beats.values, "o-", markersize=4)
for stretch in unusable.itertuples():
    for ax in (top, bottom):
        ax.axvspan(stretch.start, stretch.stop, color="tab:orange", alpha=0.2, linewidth=0)
    top.text((stretch.start + stretch.stop) / 2, 3.7, stretch.reason, ha="center")
top.set(ylabel="ECG (mV)", ylim=(-3.5, 4.5), title="Beats and unusable stretches (simulated)")
bottom.set(ylabel="Heart rate (bpm)", xlabel="Time (s)", xlim=(60, 105))
plt.show()
