"""
Does a live run give the same answer as the file?
=================================================

A detector is trained on seven simulated rats. An eighth is then played to a monitor one second at a
time, and falls silent for 50 s.
"""

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import skad
from skad.datasets import simulate_rats

new, *rats = simulate_rats(8, duration=480, fs=2500)
X, y, groups = skad.make_dataset(rats, skad.PressureRise(), step=5)
detector = skad.Detector(skad.recipes.make_detector(rats)).fit(X, y)

# %%
# ``now`` tells the monitor that time passes, also while nothing arrives.
monitor, rows = skad.Monitor(detector), []
for second in range(483):
    chunks = {
        "ecg": new["ecg"].between(second, second + 1),
        "temp": new["temp"].between(second, second + 1),
    }
    rows.append(monitor.push({} if 200 <= second < 250 else chunks, now=second + 1))
live = pd.concat(rows)

# %%
# The decisions lie on those for the whole file, until the signal is lost. The monitor then
# reports no signal, never "normal". Afterwards the two differ a little, because the file has no gap
# and temperature trends look minutes back.
offline = detector.detect(new)
_, ax = plt.subplots(figsize=(8, 3), layout="constrained")
for n, event in enumerate(new.events.query("label == 'distension'").itertuples()):
    ax.axvspan(event.start, event.stop, color="0.9", label=None if n else "distension")
ax.plot(offline["time"], offline["probability"], label="whole file")
ax.plot(live["time"], live["probability"], "k.", label="live")
ax.plot(live["time"], np.where(live["alarm"], 1.08, np.nan), "rv", label="alarm")
ax.plot(live["time"], np.where(live["decided"], np.nan, 1.08), "x", color="0.4", label="no signal")
ax.set(xlabel="Time (s)", ylabel="Probability of AD (simulated)")
ax.legend(ncols=5, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
plt.show()
