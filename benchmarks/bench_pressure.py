"""A simulated day of rat pressure at 1 kHz to episodes, against a bare scipy find_peaks."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
from harness import compare, peak_memory_mb
from scipy.signal import find_peaks

from skad import Recording, Signal, find_episodes
from skad.datasets import simulate_telemetry

FS = 1000
FROM_FILE = """
import numpy as np, skad
wave = np.load({path!r}, mmap_mode="r")
wave = np.array(wave) if {in_memory} else wave
wave.flags.writeable = False  # or the Signal would take a copy
recording = skad.Recording({{"bp": skad.Signal(wave, 1000)}}, subject="rat", species="rat")
assert len(skad.find_episodes(recording)) == {n}
"""


def race(title: str, wave: np.ndarray, n_planted: int) -> None:
    wave.flags.writeable = False

    def ours() -> None:
        recording = Recording({"bp": Signal(wave, FS)}, subject="rat", species="rat")
        assert len(find_episodes(recording)) == n_planted

    compare(title, ours, lambda: find_peaks(wave, distance=96, prominence=10, wlen=500), repeats=2)


def main() -> None:
    warnings.filterwarnings("ignore", "some peaks have")  # find_peaks, at each flush
    recording, truth = simulate_telemetry(fs=FS, return_truth=True)
    wave, n = recording["bp"].values, len(truth.episodes)
    race("24 h with sensor noise", wave.astype(np.float64), n)
    # Without noise there are few local maxima, which is find_peaks's best case.
    race("24 h, smooth", np.convolve(wave, np.hanning(17) / 8, "same"), n)
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder) / "day.npy")
        np.save(path, wave)
        for title, in_memory in ("mapped from a file", False), ("in memory as float32", True):
            peak = peak_memory_mb(FROM_FILE.format(path=path, in_memory=in_memory, n=n))
            print(f"Peak memory, samples {title}: {peak:.0f} MB")


if __name__ == "__main__":
    main()
