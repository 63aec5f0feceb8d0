"""
What does the detector rely on?
===============================

Boruta keeps the features that matter more than their shadows. SHAP then shares out the detector's
output among those: over simulated rats that it has not seen, and for one alarm.
"""

# %%
# Select and fit
# --------------
import matplotlib.pyplot as plt

import skad
from skad.datasets import simulate_rats
from skad.evaluation import explain
from skad.recipes import skna_detector
from skad.report import plot_explanation

rats = simulate_rats(8, duration=420, fs=2500)
training, unseen = rats[2:], rats[:2]
X, y, _ = skad.make_dataset(training, skad.PressureRise(), step=5)
detector = skad.Detector(skna_detector(), step=5).fit(X, y)

report = detector.pipeline_["select"].report_
print(report.query("decision == 'confirmed'").sort_values("z_score", ascending=False))

# %%
# Explain
# -------
# The values are exact: with the base value, they add up to the log-odds of the detector's output.
cohort = explain(detector, skad.make_dataset(unseen, step=5)[0])
time = detector.detect(unseen[0]).query("alarm")["time"].iloc[0]
alarm = explain(detector, unseen[0], time=time)

# %%
# Above, each dot is an instant, and red is a high value of the feature. Below is why the first
# alarm went off. A name that ends in ``_diff`` is measured against the rat's own baseline.
fig, (top, bottom) = plt.subplots(2, figsize=(8, 6.5), layout="constrained")
plot_explanation(cohort, n_features=8, ax=top).set_title("Two unseen rats (simulated)")
plot_explanation(alarm, n_features=6, ax=bottom).set_title(f"The alarm at {time:g} s")
plt.show()
