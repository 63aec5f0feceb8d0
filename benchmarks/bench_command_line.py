"""How long the command takes to answer, and what drawing a long signal costs."""

import io
import subprocess
import sys
import time

import numpy as np
from harness import compare
from matplotlib.figure import Figure

import skad
from skad.report import plot_signal


def elapsed_s(*arguments):
    """The least time on the clock of five new Python processes."""
    times = []
    for _ in range(5):
        start = time.perf_counter()
        subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
        times.append(time.perf_counter() - start)
    return min(times)


def drawn(plot):
    figure = Figure(figsize=(9, 3))
    plot(figure.subplots())
    figure.savefig(io.BytesIO())


def main():
    ours, peer = elapsed_s("-m", "skad", "--help"), elapsed_s("-c", "import typer")
    print(f"skad --help: {ours:.2f} s, {ours / peer:.1f} times a bare 'import typer'")

    signal = skad.Signal(np.random.default_rng(0).normal(size=3600 * 2000), 2000)
    recording = skad.Recording({"nerve": signal}, subject="a", species=None)
    compare(
        "Drawing an hour at 2 kHz, against matplotlib's plot",
        lambda: drawn(lambda ax: plot_signal(recording, "nerve", ax=ax)),
        lambda: drawn(lambda ax: ax.plot(signal.times, signal.values, linewidth=0.6)),
        repeats=2,
    )


if __name__ == "__main__":
    main()
