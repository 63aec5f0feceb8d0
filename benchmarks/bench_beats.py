"""Speed of beat detection against SleepECG, and of the ECG stages against one SciPy filter."""

from functools import partial

import numpy as np
import sleepecg
import wfdb
from harness import DATA, compare, seconds
from scipy import signal

from skad import BeatDetector, Recording, Signal, make_dataset
from skad.datasets import simulate_ecg
from skad.dsp import detect_beats


def main() -> None:
    times = []
    for header in sorted((DATA / "mitdb").glob("*.hea")):
        x = wfdb.rdrecord(header.with_suffix("")).p_signal[:, 0].copy()
        ours = partial(detect_beats, x, 360, species="human")
        times.append((seconds(ours), seconds(partial(sleepecg.detect_heartbeats, x, 360))))
    ours_ms, peer_ms = 1000 * np.transpose(times)
    print(
        f"Beats, 30 min at 360 Hz, mean of {len(times)} records: skad {ours_ms.mean():.1f} ms, "
        f"SleepECG {peer_ms.mean():.1f} ms; {peer_ms.mean() / ours_ms.mean():.2f} times its speed "
        f"({(peer_ms / ours_ms).min():.2f} to {(peer_ms / ours_ms).max():.2f} by record)"
    )

    fs = 10_000
    quiet = simulate_ecg(600, fs=fs, species="rat")["ecg"].read()
    hum = 0.2 * np.sin(2 * np.pi * 60 * np.arange(len(quiet)) / fs)
    sos = signal.butter(4, (500, 1000), "bandpass", fs=fs, output="sos")
    for title, x in (("no hum", quiet), ("60 Hz hum", quiet + hum)):
        X, *_ = make_dataset([Recording({"ecg": Signal(x, fs)}, subject="rat", species="rat")])
        compare(
            f"Clean, beats, widths and quality, 10 min of rat at 10 kHz, {title}; one sosfiltfilt",
            lambda X=X: BeatDetector().fit_transform(X)["recording"].iloc[0]["ecg_beats"],
            partial(signal.sosfiltfilt, sos, x),
        )


if __name__ == "__main__":
    main()
