"""Speed and memory of the Monitor at 10 kHz, and the time that the program takes to start."""

import subprocess
import sys
import time

import psutil

from skad import Detector, Monitor, PressureRise, Signal, make_dataset
from skad.datasets import simulate_rats
from skad.recipes import skna_detector

HOURS = 24


def start_up_s(*arguments: str) -> float:
    times = []
    for _ in range(5):
        start = time.perf_counter()
        subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
        times.append(time.perf_counter() - start)
    return min(times)


def main() -> None:
    print(f"import skad: {start_up_s('-c', 'import skad'):.2f} s")
    print(f"skad --help: {start_up_s('-m', 'skad', '--help'):.2f} s")

    *rats, new = simulate_rats(5)
    monitor = Monitor(Detector(skna_detector()).fit(*make_dataset(rats, PressureRise())))
    seconds = new["ecg"].values.reshape(-1, 10_000)
    start, n_decided = time.process_time(), 0
    for second in range(HOURS * 3600):
        chunk = Signal(seconds[second % len(seconds)], 10_000, unit="mV", start=second)
        n_decided += sum(monitor.push({"ecg": chunk})["decided"])
        if (second + 1) / 3600 in (1, 6, 12, 24):
            print(
                f"After {(second + 1) // 3600} h: {n_decided} decisions, "
                f"{(second + 1) / (time.process_time() - start):.0f} times real time, "
                f"{psutil.Process().memory_info().rss / 1e6:.0f} MB",
                flush=True,
            )


if __name__ == "__main__":
    main()
