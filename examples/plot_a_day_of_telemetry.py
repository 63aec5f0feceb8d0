"""
Count episodes in a day of telemetry
====================================

How many episodes of autonomic dysreflexia did this rat have, and which rises in pressure do not
count? The day is simulated, so we know the answer.
"""

# %%
# The day holds episodes, and decoys: rises that are too short, too small or without slowing of
# the heart, and flushes of the line.
import matplotlib.pyplot as plt

from skad import find_episodes
from skad.clinical import day_and_night
from skad.datasets import simulate_telemetry
from skad.report import plot_episodes

recording, truth = simulate_telemetry(return_truth=True, random_state=0)
episodes = find_episodes(recording)
print(f"{len(episodes)} found, {len(truth.episodes)} planted, {len(truth.decoys)} decoys")
print(episodes[["clock_time", "duration_s", "pressor_mmhg", "hr_drop_bpm"]].head().to_string())

# %%
# Many peaks cross the threshold without a mark. The rule can say why it turned each one down.
ax = plot_episodes(recording)
ax.set_title("A simulated day", loc="left")
plt.show()

candidates = find_episodes(recording, rejected=True)
print(candidates.loc[~candidates["accepted"], "reason"].value_counts())

# %%
# Episodes per hour are counted over valid data only, so a dropout does not lower them.
print(day_and_night(recording, "phase", lights=("07:00", "19:00")).round(2).to_string())
