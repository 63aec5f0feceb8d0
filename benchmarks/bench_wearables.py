"""The PPG and EDA stages against NeuroKit2's processing and analysis of the same windows."""

import warnings
from collections.abc import Callable

import neurokit2 as nk
import pandas as pd
from harness import DATA, compare
from sklearn.pipeline import make_union

from skad import (
    EDAFeatures,
    HRVFeatures,
    PPGFeatures,
    Recording,
    Signal,
    Windower,
    make_dataset,
    read,
)


def race(kind: str, signal: Signal, stage: object, process: Callable, analyse: Callable) -> None:
    fs, x = round(signal.fs), signal.read()

    def timeline() -> pd.DataFrame:
        recording = Recording({kind: Signal(x, fs, unit=signal.unit)}, subject="s", species="human")
        return Windower(60).fit_transform(make_dataset([recording], step=10)[0])

    stops = (fs * timeline()["stop"]).astype(int)

    def peer() -> None:
        table, _ = process(x, sampling_rate=fs)
        for stop in stops:
            analyse(table.iloc[stop - 60 * fs : stop], sampling_rate=fs)

    title = f"{kind}, {len(x) / fs / 60:.0f} min at {fs} Hz, {len(stops)} windows of 60 s"
    compare(title, lambda: stage.fit_transform(timeline()), peer, repeats=2)


def main() -> None:
    warnings.simplefilter("ignore")
    wrist = read(DATA / "stress-e4/S34.zip", species="human")  # the most usable PPG: most work
    # NeuroKit2's interval analysis of a PPG is its variability, so ours includes that too.
    pulses = make_union(PPGFeatures(), HRVFeatures())
    race("ppg", wrist["ppg"].between(0, 600), pulses, nk.ppg_process, nk.ppg_intervalrelated)
    race("eda", wrist["eda"], EDAFeatures(), nk.eda_process, nk.eda_intervalrelated)


if __name__ == "__main__":
    main()
