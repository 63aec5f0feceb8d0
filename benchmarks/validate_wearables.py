"""Accuracy of the PPG, breathing, skin and morphology stages against real references."""

import warnings

import neurokit2 as nk
import numpy as np
import pandas as pd
import wfdb
from harness import DATA
from sklearn.pipeline import make_pipeline

from skad import (
    ECGMorphologyFeatures,
    EDAFeatures,
    HRVFeatures,
    Recording,
    Signal,
    TrendFeatures,
    Windower,
    make_dataset,
    read_study,
)
from skad.dsp import systolic_peaks
from skad.dsp._eda import decompose

BIDMC = ("04", "07", "22")


def bidmc(number: str) -> Recording:
    table = pd.read_csv(DATA / f"bidmc/bidmc_{number}_Signals.csv.gz", skipinitialspace=True)
    columns = {"ecg": "II", "ppg": "PLETH", "resp": "RESP"}
    signals = {kind: Signal(table[title], 125) for kind, title in columns.items()}
    return Recording(signals, subject=number, species="human")


def features(recordings: list[Recording], duration: float, stage: object) -> pd.DataFrame:
    """Features of windows that do not overlap."""
    X = make_dataset(recordings, step=duration)[0]
    return make_pipeline(Windower(duration), stage).fit_transform(X)


def arterial_rates(recordings: list[Recording], rows: pd.Index, duration: float) -> list[float]:
    """A third opinion, for the windows in which the PPG and the ECG differ."""
    waves, rates = {recording.subject: recording["bp"] for recording in recordings}, []
    for subject, _, stop in rows:
        wave = waves[subject].between(stop - duration, stop)
        peaks = systolic_peaks(wave.read(), wave.fs, species="human")
        rates.append(60 * wave.fs / pd.Series(peaks).diff().median())
    return rates


def pulse_rate() -> None:
    print("PPG pulse rate against the ECG's")
    sets = {"icu": read_study(DATA / "icu/study.csv"), "bidmc": [bidmc(n) for n in BIDMC]}
    for name, recordings in sets.items():
        for duration in (10, 30, 60):
            table = features(recordings, duration, HRVFeatures())
            rates = table["prv.mean_hr_bpm"]
            error = (rates - table["hrv.mean_hr_bpm"]).abs().dropna()
            print(
                f"  {name}, {duration} s: {len(table)} windows, PPG usable "
                f"{rates.notna().mean():.1%}, both {len(error) / len(table):.1%}; "
                f"within 2 bpm {(error <= 2).mean():.1%}, median error {error.median():.2f}"
            )
            if name == "icu" and (error > 2).any():
                misses = rates.loc[error.index[error > 2]]
                agreed = (misses - arterial_rates(recordings, misses.index, duration)).abs() <= 2
                print(
                    f"    of {len(misses)} misses, the arterial line agrees with the PPG in "
                    f"{agreed.sum()}; by record: {misses.groupby('subject').size().to_dict()}"
                )


def respiratory_rate() -> None:
    print("Respiratory rate against bidmc's two sets of annotated breaths")
    for duration in (30, 60):
        errors, usable = [], []
        for number in BIDMC:
            rates = features([bidmc(number)], duration, TrendFeatures())["resp_rate.wave_mean_bpm"]
            marks = pd.read_csv(DATA / f"bidmc/bidmc_{number}_Breaths.csv.gz", na_values=" NaN")
            usable += list(rates.notna())
            for (*_, stop), rate in rates.dropna().items():
                inside = marks[(marks / 125 >= stop - duration) & (marks / 125 < stop)]
                errors.append(abs(rate - (60 * 125 / inside.diff().mean()).mean()))
        print(
            f"  {duration} s: {len(usable)} windows, usable {np.mean(usable):.1%}; error in the "
            f"median {np.median(errors):.2f} a minute, within 2 {np.mean(np.less(errors, 2)):.1%}"
        )


def skin_responses() -> None:
    print("Skin responses against NeuroKit2's eda_process on stress-e4, 60 s windows")
    tables, matched = [], []
    for recording in read_study(DATA / "stress-e4/study.csv"):
        table = features([recording], 60, EDAFeatures()).rename(columns=lambda n: n.split(".")[-1])
        eda = next(s for name, s in recording.signals.items() if name.endswith("eda"))
        peer, info = nk.eda_process(eda.read(), sampling_rate=4)
        stops = table.index.get_level_values("time").to_numpy()
        edges = np.r_[stops[0] - 60, stops]
        peaks_s, rises = eda.start + info["SCR_Peaks"] / 4, np.nan_to_num(info["SCR_Amplitude"])
        large = rises >= EDAFeatures().min_amplitude_us
        ours = decompose(eda.read(), 4, least_us=EDAFeatures().min_amplitude_us).responses.peak
        matched += [np.any(abs(ours - peak) <= 4) for peak in info["SCR_Peaks"][large]]
        tables.append(
            table.assign(
                peer_count=np.histogram(peaks_s, edges)[0],
                peer_large=np.histogram(peaks_s[large], edges)[0],
                peer_total=np.histogram(peaks_s, edges, weights=rises)[0],
                peer_tonic=np.histogram(eda.times, edges, weights=peer["EDA_Tonic"])[0] / 240,
            )
        )
    whole = pd.concat(tables)
    table = whole.dropna(subset="scr_count")
    print(f"  {len(whole)} windows, usable {len(table) / len(whole):.1%}")
    print(
        f"  responses: skad {table.scr_count.sum():.0f}, NeuroKit2 {table.peer_count.sum()}, "
        f"of which {table.peer_large.sum()} reach skad's least amplitude; "
        f"{np.mean(matched):.1%} of those have one of skad's within 1 s"
    )
    for ours, theirs in (
        ("scr_count", "peer_count"),
        ("scr_count", "peer_large"),
        ("scr_total_amplitude_us", "peer_total"),
        ("tonic_mean_us", "peer_tonic"),
    ):
        within = table.groupby("subject").apply(lambda t, a=ours, b=theirs: t[a].corr(t[b]))
        print(
            f"  {ours} with {theirs}: r = {table[ours].corr(table[theirs]):.3f} pooled, "
            f"{within.median():.3f} in the median subject"
        )


def ludb_intervals(path: str, lead: str) -> dict[str, float]:
    """Median QRS, PR and QT of the annotated beats, in ms."""
    marks = wfdb.rdann(path, lead)
    symbols, ms = "".join(marks.symbol), marks.sample * 2.0
    spans = {"qrs_ms": ("(N)", 2), "pr_ms": ("(p)(N", 3), "qt_ms": ("(N)(t)", 5)}
    return {
        name: pd.Series(
            [ms[i + n] - ms[i] for i in range(len(symbols)) if symbols.startswith(pattern, i)],
            dtype=float,
        ).median()
        for name, (pattern, n) in spans.items()
    }


def fiducials() -> None:
    print("Intervals of the average beat against ludb's annotations")
    leads, waves, truth = ["i", "ii", "avr", "v1"], [], []
    for header in sorted((DATA / "ludb").glob("*.hea")):
        path = str(header.with_suffix(""))
        waves += list(wfdb.rdrecord(path, channel_names=leads).p_signal.T)
        truth += [ludb_intervals(path, lead) for lead in leads]
    table = ECGMorphologyFeatures(fs=500, species="human", unit="mV").fit_transform(np.array(waves))
    for name, annotated in pd.DataFrame(truth).items():
        error = (table[f"ecg.{name}"] - annotated).dropna()
        print(
            f"  {name}: measured in {len(error)} of {annotated.count()} annotated leads, and in "
            f"{table[f'ecg.{name}'][annotated.isna()].count()} of {annotated.isna().sum()} others; "
            f"median error {error.median():+.1f} ms, absolute {error.abs().median():.1f} ms, "
            f"90th percentile {error.abs().quantile(0.9):.1f} ms"
        )


def main() -> None:
    warnings.simplefilter("ignore")
    pulse_rate()
    respiratory_rate()
    skin_responses()
    fiducials()


if __name__ == "__main__":
    main()
