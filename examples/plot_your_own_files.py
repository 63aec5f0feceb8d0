"""
Read your own files
===================

How do files from different devices get onto one time axis? Here a chest ECG in EDF, a watch's
export with a dropout, and a cuff log saved by a German spreadsheet become one recording.
"""

# %%
# First we write the three files, as the devices would, from a simulated heart.
import datetime
import tempfile
from pathlib import Path

import edfio
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from skad import InputError, read, read_study
from skad.datasets import simulate_ecg

temporary = tempfile.TemporaryDirectory()
folder = Path(temporary.name)

ecg = simulate_ecg(120, fs=250, species="human", random_state=0)["ecg"].to("mV").values
edfio.Edf(
    [edfio.EdfSignal(ecg, 250, label="EKG", physical_dimension="mV")],
    recording=edfio.Recording(startdate=datetime.date(2025, 4, 3)),
    starttime=datetime.time(10, 0, 0),
).write(folder / "chest.edf")

clock = pd.date_range("2025-04-03 10:00:20", periods=400, freq="250ms")
watch = pd.DataFrame({"Timestamp": clock, "Skin temp (°C)": np.linspace(33.4, 32.9, 400)})
watch.drop(range(120, 180)).to_csv(folder / "watch.csv", index=False)

(folder / "cuff.csv").write_text(
    "Blutdruck\nDatum;Uhrzeit;SYS;DIA\n"
    "03/04/2025;10:00:10;104,0;66,0\n"
    "03/04/2025;10:01:05;128,5;79,0\n"
    "03/04/2025;10:01:50;141,0;88,5\n",
    encoding="utf-16",
)

# %%
# ``read`` recognises the format and the channels.
print(read(folder / "chest.edf", species="human").signals)

# %%
# Where a file leaves something open, it asks.
try:
    read(folder / "cuff.csv")
except InputError as error:
    print(str(error).removeprefix(str(folder)))

# %%
# A study table joins the files by their clocks, and adds events.
(folder / "events.csv").write_text("start,stop,label\n10:00:45,10:01:55,bladder filling\n")
(folder / "study.csv").write_text(
    "file,subject,species,device,events\n"
    "chest.edf,p1,human,,events.csv\n"
    "watch.csv,p1,human,wrist,\n"
    "cuff.csv,p1,human,,\n"
)
(recording,) = read_study(folder / "study.csv", date_order="dmy")

figure, axes = plt.subplots(3, sharex=True, figsize=(8, 5), layout="constrained")
event = recording.events.iloc[0]
for ax, name in zip(axes, ["ecg", "wrist.temp", "sbp"], strict=True):
    signal = recording[name]
    ax.plot(signal.times, signal.values, "-" if signal.fs else "o", linewidth=0.7)
    ax.axvspan(event.start, event.stop, color="0.92", zorder=0)
    ax.set_ylabel(f"{name} ({signal.unit})")
    ax.margins(y=0.15)
axes[0].set_title(f"Three simulated devices; shaded: {event.label}")
axes[-1].set_xlabel(f"Seconds from {recording.start_time}")
plt.show()

# %%
# The watch starts 20 s late and its dropout stays a gap. Samples are read when they are needed,
# so the files may go only now.
temporary.cleanup()
