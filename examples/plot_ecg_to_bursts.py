"""
From an ECG to nerve bursts
===========================

Where is the skin nerve activity in an ECG? It is a few microvolts between 500 and 1000 Hz,
under beats several hundred times larger. This follows it through a simulated rat.
"""

# %%
# The extractor adds the envelope, and bursts are where that stays above the baseline's
# mean + 3 SD. The simulation knows where it planted them.
import matplotlib.pyplot as plt

from skad import BurstFeatures, SkNAExtractor, make_dataset
from skad.datasets import simulate_rats

rats, (truth,) = simulate_rats(1, duration=180, n_trials=1, return_truth=True, random_state=0)
X, _, _ = make_dataset(rats)
rat = SkNAExtractor().transform(X)["recording"].iloc[0]
bursts = BurstFeatures().find_bursts(rat)
print(f"{len(bursts)} bursts found, {len(truth.bursts)} planted")

# %%
# Six seconds of the distension. The rectified signal has a hole at every beat, because the
# QRS complex reaches into the nerve's band; the envelope holds its value across each hole.
start = rat.events.query("label == 'distension'")["start"].iloc[0] + 10
panels = {"ecg": "Raw ECG (mV)", "skna_rectified": "Rectified (µV)", "iskna": "iSKNA (µV)"}
fig, axes = plt.subplots(3, sharex=True, figsize=(9, 6), layout="constrained")
for ax, (channel, label) in zip(axes, panels.items(), strict=True):
    part = rat[channel].between(start, start + 6)
    ax.plot(part.times, part.values, color="0.2", linewidth=0.8)
    ax.set_ylabel(label)

ax.axhline(bursts.attrs["threshold_uv"], color="C3", linestyle="--", label="Threshold")
for table, y, color, label in (bursts, 0.4, "C1", "Found"), (truth.bursts, 0.15, "C0", "Planted"):
    ax.hlines([y] * len(table), table["start"], table["stop"], color, linewidth=5, label=label)
ax.set(xlim=(start, start + 6), ylim=(0, None), xlabel="Time (s)")
fig.legend(loc="outside lower center", ncols=3, frameon=False)
fig.suptitle("Skin nerve activity of a simulated rat")
plt.show()
