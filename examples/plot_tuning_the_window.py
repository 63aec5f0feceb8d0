"""
How long should the window be?
==============================

A short window is noisy, and a long one blurs the start and the end of an episode. This sweeps the
window for simulated rats, and scores the heart's learner, the nerve's, and the two together.
"""

# %%
# A detector with one window
# --------------------------
import matplotlib.pyplot as plt

import skad
from skad.datasets import simulate_rats
from skad.evaluation import sweep_windows
from skad.recipes import skna_detector
from skad.report import plot_window_sweep

rats = simulate_rats(6, duration=420, fs=2500)
detector = skna_detector().set_params(select="passthrough", classify__n_estimators=25)

# %%
# The sweep
# ---------
# Each pair is a duration and a step, in seconds. Every score is for rats left out of training.
windows = [(2, 5), (10, 5), (30, 5), (60, 5)]
table = sweep_windows(detector, rats, skad.PressureRise(), windows=windows)
print(table[["macro_f1", "change_low", "change_high"]].round(2))

# %%
# A star marks a bar that differs from the one before it, in a paired bootstrap over rats. The best
# bar was picked on the test rats, so its score is optimistic. To report a tuned window, evaluate a
# search, as in :ref:`sphx_glr_gallery_plot_nested_validation.py`.
ax = plot_window_sweep(table)
ax.set_xlabel("Learner (simulated rats)")
plt.show()
