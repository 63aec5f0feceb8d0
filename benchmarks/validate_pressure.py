"""Accuracy of pressure beats on real recordings, and of episodes on simulated days."""

import numpy as np
import pandas as pd
from harness import DATA
from scipy.signal import find_peaks

from skad import find_episodes, read, read_study
from skad.datasets import simulate_telemetry
from skad.dsp import detect_beats, pressure_beats

REACH_S = 0.15


def pairs(found: np.ndarray, marks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Indices of the peaks and marks that are each other's nearest, within reach."""
    distance = np.abs(np.subtract.outer(found, marks))
    peak, mark = distance.argmin(axis=0), np.arange(len(marks))
    hit = (distance.argmin(axis=1)[peak] == mark) & (distance.min(axis=0) <= REACH_S)
    return peak[hit], mark[hit]


def sit_stand() -> None:
    rows = []
    for recording in read_study(DATA / "sit-stand" / "study.csv"):
        x, fs = recording["bp"].read(), recording["bp"].fs
        marks = pd.read_csv(DATA / "sit-stand" / f"{recording.subject}_systolic.csv")
        # The study's software marks a peak after each R wave, even on a recalibration step.
        reach = round(0.2 * fs)
        flat = np.array(
            [
                min(np.ptp(x[max(i - reach, 0) : i + 1]), np.ptp(x[i : i + reach])) <= 3
                for i in np.round(marks["time"] * fs).astype(int)
            ]
        )
        detectors = {
            "skad": pressure_beats(x, fs, species="human").sample,
            "find_peaks": find_peaks(x, distance=0.35 * fs, prominence=15, wlen=2 * fs)[0],
        }
        for name, found in detectors.items():
            for which, kept in ("all", marks), ("not on a flat step", marks[~flat]):
                peak, mark = pairs(found / fs, kept["time"].to_numpy())
                sbp = kept["sbp"].to_numpy()
                errors = np.mean(x[found[peak]] - sbp[mark]), x[found].mean() - sbp.mean()
                rows.append((name, which, len(peak), len(found), len(kept), *np.abs(errors)))
    columns = ["detector", "marks", "hits", "found", "n", "paired", "unpaired"]
    for (name, which), own in pd.DataFrame(rows, columns=columns).groupby(columns[:2]):
        hits, found, n = own[["hits", "found", "n"]].sum()
        each = 2 * own["hits"] / (own["found"] + own["n"])
        print(
            f"sit-stand, {name}, {n} marks ({which}): precision {hits / found:.4f}, "
            f"F1 {2 * hits / (found + n):.4f} pooled, {each.mean():.4f} mean of subjects"
        )
        for kind in ("paired", "unpaired"):
            print(
                f"  mean systolic, {kind} beats: {(own[kind] <= 1).sum()} of {len(own)} subjects "
                f"within 1 mmHg; worst two {own[kind].nlargest(2).round(2).tolist()}"
            )


def rate_errors_bpm(recording) -> np.ndarray:
    """Median rate from pressure less that from the ECG, in each 10 s that has both."""
    bp, ecg = recording["bp"], recording["ecg"]
    beats = pressure_beats(bp.values, bp.fs, species="human")
    r_waves = detect_beats(ecg.values, ecg.fs, species="human") / ecg.fs
    from_bp = pd.Series(60 / beats.ibi_s).groupby(beats.sample / bp.fs // 10).median()
    from_ecg = pd.Series(60 / np.diff(r_waves)).groupby((r_waves[1:] + 0.25) // 10).median()
    return (from_bp - from_ecg).dropna().abs().to_numpy()


def valsalva() -> list:
    titles = {2: "Blodtryk", 5: "Blodtryk finger", 8: "Blodtryk"}
    return [
        read(DATA / f"formats/labchart/valsalva_{n}.mat", channels={"ecg": "EKG", "bp": title})
        for n, title in titles.items()
    ]


def rates() -> None:
    for title, study in ("icu", read_study(DATA / "icu" / "study.csv")), ("Valsalva", valsalva()):
        errors = {recording.subject: rate_errors_bpm(recording) for recording in study}
        pooled = np.concatenate(list(errors.values()))
        apart = {
            name: round(float(np.median(e)), 1) for name, e in errors.items() if np.median(e) > 2
        }
        print(
            f"{title}: {len(pooled)} windows, median error {np.median(pooled):.2f} bpm, "
            f"{np.mean(pooled <= 5):.1%} within 5 bpm; of {len(errors)} records, over 2 bpm:",
            apart,
        )
        for recording in (each for each in study if each.subject in apart and "ppg" in each):
            bp, ppg = recording["bp"], np.nan_to_num(recording["ppg"].values)
            pulses = find_peaks(ppg, distance=0.22 * bp.fs, prominence=0.4 * ppg.std())[0]
            ibi_s = pressure_beats(bp.values, bp.fs, species="human").ibi_s
            print(
                f"  {recording.subject}: {60 / np.nanmedian(ibi_s):.0f} bpm from pressure, "
                f"{60 * bp.fs / np.median(np.diff(pulses)):.0f} from the finger's PPG"
            )


def simulated_days() -> None:
    for fs, seeds in (None, range(10)), (500, [10]):
        planted = decoys = caught = extra = 0
        for seed in seeds:
            recording, truth = simulate_telemetry(fs=fs, return_truth=True, random_state=seed)
            starts = find_episodes(recording)["start"].to_numpy()
            near = np.abs(np.subtract.outer(starts, truth.episodes["start"].to_numpy())) < 5
            planted, decoys = planted + len(truth.episodes), decoys + len(truth.decoys)
            caught, extra = caught + near.any(axis=0).sum(), extra + (~near.any(axis=1)).sum()
        print(
            f"{len(seeds)} simulated days, {f'wave at {fs} Hz' if fs else 'beat values'}: "
            f"{caught} of {planted} episodes found, {extra} others, among {decoys} decoys"
        )


def main() -> None:
    sit_stand()
    rates()
    simulated_days()


if __name__ == "__main__":
    main()
