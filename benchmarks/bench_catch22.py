"""Catch22Features against a bare loop over pycatch22, on real intervals and a real ECG."""

import numpy as np
import pycatch22
import wfdb
from harness import DATA, compare

from skad import Catch22Features, Recording, Signal, Windower, make_dataset


def on_timeline(title: str, kind: str, signal: Signal, duration: float, step: float) -> None:
    X, _, _ = make_dataset(Recording({kind: signal}, subject="a", species="rat"), step=step)
    X = Windower(duration).fit_transform(X)
    windows = [signal.between(*edges).read() for edges in X[["start", "stop"]].to_numpy()]
    compare(
        f"{title}, {len(windows)} windows of about {len(windows[0])} values",
        lambda: Catch22Features().fit_transform(X),
        lambda: [pycatch22.catch22_all(window) for window in windows],
    )


def main() -> None:
    intervals = np.loadtxt(DATA / "rodent" / "rat.ibi")
    ecg = wfdb.rdrecord(str(DATA / "mitdb" / "101")).p_signal[: 360 * 660, 0]
    on_timeline("Intervals", "ibi", Signal(intervals, times=intervals.cumsum(), unit="s"), 60, 1)
    on_timeline("ECG", "ecg", Signal(ecg, 360), 10, 10)
    for length in (3600, 360, 100):
        windows = ecg[: ecg.size // length * length].reshape(-1, length)
        compare(
            f"Array of shape {windows.shape}",
            lambda x=windows: Catch22Features(fs=360, species="human").fit_transform(x),
            lambda x=windows: [pycatch22.catch22_all(window) for window in x],
        )


if __name__ == "__main__":
    main()
