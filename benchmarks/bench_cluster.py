"""A study of 10 and of 100 simulated rats in files, in ten folds: serial, and on Dask."""

import tempfile
import time
import warnings
from pathlib import Path

import wfdb
from harness import peak_memory_mb

from skad import PressureRise, evaluate, make_dataset, read_study
from skad.datasets import simulate_rats
from skad.deploy import workers
from skad.recipes import make_detector


def write_studies(folder: Path) -> None:
    rows = ["file,subject,species"]
    for seed in range(10):
        for rat in simulate_rats(10, duration=300, n_trials=2, fs=4000, random_state=seed):
            name = f"{rat.subject}_{seed}"
            for kind, signal in ((kind, rat[kind]) for kind in ("ecg", "bp")):
                samples = signal.read()[:, None]
                wfdb.wrsamp(
                    f"{name}_{kind}",
                    signal.fs,
                    [signal.unit],
                    [kind],
                    samples,
                    fmt=["16"],
                    write_dir=str(folder),
                )
                rows.append(f"{name}_{kind}.hea,{name},rat")
        (folder / f"{10 * (seed + 1)}.csv").write_text("\n".join(rows))


def score(study: str, scheduler: str | None = None) -> None:
    warnings.simplefilter("ignore")
    start = time.perf_counter()
    recordings = read_study(study)
    with workers(scheduler):
        dataset = make_dataset(recordings, PressureRise())
        result = evaluate(make_detector(recordings), *dataset, cv=10)
    print(f"  {time.perf_counter() - start:.0f} s, AUC {result.metrics['roc_auc']:.4f}", flush=True)


def main() -> None:
    from distributed import LocalCluster

    with tempfile.TemporaryDirectory() as folder:
        write_studies(Path(folder))
        for n in (10, 100):
            study = str(Path(folder, f"{n}.csv"))
            print(f"{n} simulated rats, serial:", flush=True)
            peak_mb = peak_memory_mb(f"from bench_cluster import score; score({study!r})")
            print(f"  {peak_mb:.0f} MB")
            local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
            with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster:
                print(f"{n} simulated rats, two workers:", flush=True)
                score(study, cluster.scheduler_address)


if __name__ == "__main__":
    main()
