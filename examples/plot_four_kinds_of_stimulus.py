"""
Telling dysreflexia from pain and startle
=========================================

Distension, a tail pinch and a startle all raise nerve activity. Do the heart's responses tell them
apart, and from rest? This follows Suresh's chapter 6 on simulated rats.
"""

# %%
# The response to each stimulus
# -----------------------------
# Trials are averaged within each rat, so the tests count rats.
import matplotlib.pyplot as plt

import skad
from skad.datasets import simulate_rats
from skad.evaluation import stimulus_responses
from skad.recipes import skna_network
from skad.report import plot_confusion, plot_responses

stimuli = ("distension", "tail_pinch", "startle")
rats = simulate_rats(8, stimuli=stimuli, n_trials=2, fs=2500)
network = skna_network()
responses = stimulus_responses(network[:-1], rats, stimuli)
print(responses.changes[["mean", "p_adjusted", "latency_s"]].round(3))

# %%
# Four classes
# ------------
# Several labels give several classes. Each rat is classified by a network trained on the others.
result = skad.evaluate(network, *skad.make_dataset(rats, skad.EventLabels(*stimuli), step=5))
print(result.by_class.set_axis(result.class_names).round(2))

# %%
# The dots mark when a response reaches half its peak.
layout = [["nerve", "classes"], ["interval", "classes"], ["variability", "classes"]]
fig, axs = plt.subplot_mosaic(layout, figsize=(11, 5.5), layout="constrained")
shown = ["skna.burst_count_diff", "hrv.median_nn_ms_diff", "hrv.rmssd_ms_diff"]
plot_responses(responses, features=shown, ax=[axs[row[0]] for row in layout])
plot_confusion(result, ax=axs["classes"])
fig.suptitle("Eight simulated rats")
plt.show()
