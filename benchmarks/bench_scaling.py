"""How each command's CPU time and peak memory grow with its job, on simulated files.

Usage: python benchmarks/bench_scaling.py [COMMAND ...]
"""

import contextlib
import io
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from harness import peak_memory_mb, seconds

from skad.cli import main as skad_command

GROWTH = 10
DEMO_SUBJECTS = (3, 6)  # it has no duration to set
COMMANDS = {
    "info": "info rat01.edf --species rat --plot signals.png",
    "features": "features study.csv --out features.csv",
    "evaluate": "evaluate study.csv --out evaluated",
    "train": "train study.csv --out trained.skad",
    "detect": "detect study.csv --model ../model.skad --out detected",
    "monitor": "monitor --model ../model.skad --replay rat01.edf --species rat",
    "episodes": "episodes telemetry.csv --species rat --out episodes",
    "patil": "patil person.csv --species human --events states.csv --out patil",
    "demo": "demo --out demo --subjects {n_subjects}",
}


def write_rats(folder, size):
    """Four rats, with 7 minutes and two distensions for each unit of size."""
    import edfio

    from skad.datasets import simulate_rats

    rows = ["file,subject,species"]
    for rat in simulate_rats(4, duration=420 * size, n_trials=2 * size, fs=2500):
        signals = [
            edfio.EdfSignal(rat[k].values, rat[k].fs, label=k, physical_dimension=rat[k].unit)
            for k in ("ecg", "bp")
        ]
        edfio.Edf(signals).write(folder / f"{rat.subject}.edf")
        rows.append(f"{rat.subject}.edf,{rat.subject},rat")
    (folder / "study.csv").write_text("\n".join(rows), "utf-8")


def write_telemetry(folder, size):
    """Two hours of a rat's beats for each unit of size."""
    from skad.datasets import simulate_telemetry

    rat = simulate_telemetry(7200 * size)
    columns = {f"{kind} ({rat[kind].unit})": rat[kind].values for kind in ("ibi", "sbp", "map")}
    table = pd.DataFrame({"time (s)": rat["sbp"].times, **columns})
    table.round(4).to_csv(folder / "telemetry.csv", index=False)


def write_person(folder, size):
    """Beat intervals in three states, of 150 s each for each unit of size."""
    t = np.arange(0, 451 * size, 0.8)
    ms = 800 + 30 * np.sin(0.2 * np.pi * t) + 20 * np.sin(0.4 * np.pi * t)
    beats = pd.DataFrame({"time (s)": np.cumsum(ms) / 1000, "ibi (ms)": ms})
    beats.to_csv(folder / "person.csv", index=False)
    edges, labels = 150 * size * np.arange(4), ["supine", "sitting", "deep breathing"]
    states = pd.DataFrame({"start": edges[:-1], "stop": edges[1:], "label": labels})
    states.to_csv(folder / "states.csv", index=False)


def run(line, folder):
    said = io.StringIO()
    with (
        contextlib.chdir(folder),
        contextlib.redirect_stdout(said),
        contextlib.redirect_stderr(said),
    ):
        try:
            skad_command(line.split())
        except SystemExit as stop:
            if stop.code:
                raise RuntimeError(f"skad {line} failed:\n{said.getvalue()}") from None


def time_command(name, root, size):
    """Run the usual job first, since imports would hide how the work grows."""
    usual, sized = (COMMANDS[name].format(n_subjects=DEMO_SUBJECTS[n > 1]) for n in (1, size))
    run(usual, Path(root, "1"))
    cpu_s = seconds(lambda: run(sized, Path(root, str(size))), repeats=1, warm_up=False)
    Path(root, "cpu_s").write_text(str(cpu_s), "utf-8")


def measure(name, root, size):
    peak_mb = peak_memory_mb(
        f"from bench_scaling import time_command; time_command({name!r}, {str(root)!r}, {size})"
    )
    return float((root / "cpu_s").read_text("utf-8")), peak_mb


def main(*names):
    with tempfile.TemporaryDirectory() as temporary:
        root = Path(temporary)
        for size in (1, GROWTH):
            (root / str(size)).mkdir()
            for write in (write_rats, write_telemetry, write_person):
                write(root / str(size), size)
        run("train study.csv --out ../model.skad", root / "1")
        for name in names or COMMANDS:
            (usual_s, usual_mb), (large_s, large_mb) = (measure(name, root, n) for n in (1, GROWTH))
            job = DEMO_SUBJECTS[1] / DEMO_SUBJECTS[0] if name == "demo" else GROWTH
            print(
                f"{name}, {job:g} times the job: {usual_s:.2f} to {large_s:.2f} s "
                f"({large_s / usual_s:.1f} times), {usual_mb:.0f} to {large_mb:.0f} MB "
                f"({large_mb / usual_mb:.1f} times)",
                flush=True,
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
