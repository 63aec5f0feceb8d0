"""HRV against SleepECG, and the whole front end against one filter pass, up to 24 h."""

import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from harness import compare, peak_memory_mb
from scipy import signal
from sklearn.pipeline import make_pipeline, make_union

from skad import (
    BurstFeatures,
    ECGCleaner,
    HRVFeatures,
    Recording,
    Signal,
    SkNAExtractor,
    Windower,
    make_dataset,
)
from skad.datasets import simulate_rats

FS = 10_000


def bench_hrv():
    from sleepecg import SleepRecord, extract_features

    n = 8 * 3600 * 70 // 60
    rng, beat = np.random.default_rng(0), np.arange(n)
    intervals = 60 / 70 + 0.03 * np.sin(0.5 * beat) + rng.normal(0, 0.015, n)
    times = intervals.cumsum()

    def ours():
        ibi = Signal(intervals, times=times, unit="s")
        X, _, _ = make_dataset(Recording({"ibi": ibi}, subject="s", species="human"), step=10)
        return HRVFeatures().fit_transform(Windower(60).transform(X))

    def peer():
        return extract_features(
            [SleepRecord(heartbeat_times=times)],
            lookback=60,
            lookforward=0,
            sleep_stage_duration=10,
            feature_selection=["hrv-time", "hrv-frequency"],
        )

    compare("HRV, 8 h of intervals, against SleepECG", ours, peer)


def rat_ecg_uv():
    """Return 10 min of a simulated rat at 10 kHz."""
    return 1e3 * simulate_rats(1, duration=600)[0]["ecg"].read()


def front_end(ecg_uv):
    recording = Recording({"ecg": Signal(ecg_uv, FS, unit="uV")}, subject="s", species="rat")
    features = make_union(HRVFeatures(), BurstFeatures())
    pipeline = make_pipeline(ECGCleaner(), SkNAExtractor(), Windower(15), features)
    return pipeline.fit_transform(make_dataset(recording, step=5)[0])


def bench_front_end():
    ecg_uv = np.tile(rat_ecg_uv(), 3)
    sos = signal.butter(4, (500, 1000), "bandpass", fs=FS, output="sos")
    compare(
        "Clean, beats, SKNA, HRV and bursts, 30 min at 10 kHz, against one sosfiltfilt",
        lambda: front_end(ecg_uv),
        lambda: signal.sosfiltfilt(sos, ecg_uv),
        repeats=3,
    )


def time_memory_map(path, hours):
    """Print the CPU time that the first `hours` of an int16 file take."""
    warnings.filterwarnings("ignore")
    samples = np.memmap(path, np.int16, "r")
    front_end(samples[: 120 * FS])
    start = time.process_time()
    front_end(samples[: hours * 3600 * FS])
    print(f"{hours} h from a memory map: {(time.process_time() - start) / hours:.2f} s an hour")


def bench_day():
    piece = rat_ecg_uv().round().astype(np.int16).tobytes()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "day.int16"
        with path.open("wb") as file:
            for _ in range(24 * 6):
                file.write(piece)
        for hours in 2, 24:
            sys.stdout.flush()
            code = f"import bench_features as b; b.time_memory_map({str(path)!r}, {hours})"
            print(f"  peak memory beyond the file cache: {peak_memory_mb(code):.0f} MB")


def main():
    warnings.filterwarnings("ignore")
    bench_hrv()
    bench_front_end()
    bench_day()


if __name__ == "__main__":
    main()
