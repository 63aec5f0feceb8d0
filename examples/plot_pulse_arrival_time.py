"""
Does the pulse arrive sooner when pressure rises?
=================================================

A cuff is read every few minutes. But a pulse travels faster along a tense artery, so the delay
from each heartbeat in the ECG to its pulse at the wrist can follow pressure between the readings.
:class:`~skad.PPGFeatures` measures it whenever a recording has both signals.

The person here is simulated, with that link built in. In real people its strength varies, and
the heart's own pre-ejection time is part of the delay.
"""

# %%
# Measure the delay in 20 s windows, against the person's own baseline.

import matplotlib.pyplot as plt
from sklearn.pipeline import make_pipeline

from skad import PPGFeatures, Windower, make_dataset
from skad.datasets import simulate_people

people, truths = simulate_people(1, dropout=False, return_truth=True, random_state=0)
X, _, _ = make_dataset(people, step=5)
features = make_pipeline(Windower(20), PPGFeatures(relative="difference")).fit_transform(X)
sooner_ms = -features["wrist.ppg.arrival_time_ms_diff"]

# %%
# The cuff samples the episode a few times. The arrival time traces its whole course.

cuff, truth = people[0]["sbp"], truths[0]
_, (top, bottom) = plt.subplots(2, sharex=True, figsize=(8, 5), layout="constrained")
top.plot(truth.beats / 60, truth.systolic_mmhg, color="0.75", linewidth=0.8, label="Every beat")
top.plot(cuff.times / 60, cuff.values, "o", color="C3", label="Cuff")
top.set(ylabel="Systolic pressure (mmHg)", title="A simulated episode of dysreflexia")
top.legend(frameon=False)
bottom.plot(X["stop"].to_numpy() / 60, sooner_ms.to_numpy())
bottom.axhline(0, color="0.75", linewidth=0.8)
bottom.set(xlabel="Time (min)", ylabel="Pulse sooner than at rest (ms)")
plt.show()
