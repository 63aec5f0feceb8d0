"""Beats and QRS widths against reference annotations, beside SleepECG."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from fractions import Fraction
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import sleepecg
import wfdb
from harness import DATA
from scipy.signal import resample_poly

from skad import BeatDetector, Recording, SkadWarning, Species, read_study
from skad.datasets import simulate_ecg
from skad.dsp import detect_beats, systolic_peaks

BEAT_SYMBOLS = list("NLRBAaJSVrFejnE/fQ?")
ANNOTATED_LEADS = ("i", "ii", "avr", "v1")
RABBIT = Species.like("rat", name="rabbit", hr_bpm=(100, 400), qrs_width_ms=35)


class Case(NamedTuple):
    x: np.ndarray
    fs: float
    beats_s: np.ndarray
    left_out_s: list[tuple[float, float]]
    species: str | Species = "human"
    tolerance_s: float = 0.1


def staged(x: np.ndarray, fs: float, species: str | Species) -> Recording:
    return BeatDetector(fs=fs, species=species).fit_transform(x[None])["recording"].iloc[0]


DETECTORS: dict[str, Callable[[Case], np.ndarray]] = {
    "detect_beats": lambda c: detect_beats(c.x, c.fs, species=c.species) / c.fs,
    "BeatDetector": lambda c: staged(c.x, c.fs, c.species)["ecg_beats"].times,
    "Christov": lambda c: detect_beats(c.x, c.fs, species=c.species, method="christov") / c.fs,
    "SleepECG": lambda c: sleepecg.detect_heartbeats(np.nan_to_num(c.x), c.fs) / c.fs,
}


def f1(cases: Iterable[Case], detector: Callable[[Case], np.ndarray]) -> float:
    """Pooled over the cases; a detection matches one reference beat at most."""
    hits = total = 0
    for case in cases:
        found, truth = detector(case), case.beats_s
        for start, stop in case.left_out_s:
            found, truth = (t[(t < start) | (t > stop)] for t in (found, truth))
        total += len(found) + len(truth)
        if len(found):
            nearest = np.searchsorted((found[1:] + found[:-1]) / 2, truth)
            hits += len(set(nearest[np.abs(found[nearest] - truth) <= case.tolerance_s + 1e-9]))
    return 2 * hits / total


@cache
def record(name: str) -> wfdb.Record:
    return wfdb.rdrecord(DATA / name)


@cache
def mit(name: str, channel: int = 0) -> Case:
    notes = wfdb.rdann(str(DATA / name), "atr")
    times_s, symbols = notes.sample / 360, np.array(notes.symbol)
    flutter = list(zip(times_s[symbols == "["], times_s[symbols == "]"], strict=True))
    beats_s = times_s[np.isin(symbols, BEAT_SYMBOLS)]
    return Case(record(name).p_signal[:, channel].copy(), 360, beats_s, flutter)


def names(folder: str) -> list[str]:
    return [f"{folder}/{path.stem}" for path in sorted((DATA / folder).glob("*.hea"))]


def ludb(annotated: bool) -> Iterator[Case]:
    """The first and last beats have no annotation. Other leads borrow those of lead ii."""
    for name in names("ludb"):
        for lead, x in zip(record(name).sig_name, record(name).p_signal.T, strict=True):
            if (lead in ANNOTATED_LEADS) == annotated:
                notes = wfdb.rdann(str(DATA / name), lead if annotated else "ii")
                beats_s = notes.sample[np.array(notes.symbol) == "N"] / 500
                yield Case(x.copy(), 500, beats_s, [(0, beats_s[0] - 0.1), (beats_s[-1] + 0.1, 10)])


def animal(name: str, species: str | Species) -> Case:
    beats_s = wfdb.rdann(str(DATA / "physiozoo" / name), "qrs").sample / 1000
    bad = pd.read_csv(DATA / "physiozoo" / f"{name}_bad.csv").to_numpy().tolist()
    return Case(record(f"physiozoo/{name}").p_signal[:, 0], 1000, beats_s, bad, species, 0.02)


def excerpt(case: Case, seconds: int) -> Case:
    beats_s = case.beats_s[case.beats_s < seconds]
    return case._replace(x=case.x[: round(seconds * case.fs)], beats_s=beats_s)


def resampled(case: Case, fs: int) -> Case:
    ratio = Fraction(fs, round(case.fs))
    x = resample_poly(np.nan_to_num(case.x), ratio.numerator, ratio.denominator, padtype="line")
    return case._replace(x=x, fs=fs)


def noisy(case: Case, kind: str, snr_db: float, start: int) -> Case:
    """Add noise throughout. The signal's power is an eighth of the squared QRS height."""
    height = np.median(
        [np.ptp(case.x[at - 18 : at + 18]) for at in (360 * case.beats_s[1:-1]).astype(int)]
    )
    noise = record(f"nstdb/{kind}").p_signal[start : start + len(case.x), 1]
    power = noise.reshape(-1, 360).var(axis=1).mean()
    return case._replace(x=case.x + noise * np.sqrt(height**2 / 8 / power / 10 ** (snr_db / 10)))


def sets() -> Iterator[tuple[str, list[Case]]]:
    first, mouse = [mit(name) for name in names("mitdb")], animal("Mouse_25", "mouse")
    yield "mitdb", first
    yield "mitdb, inverted", [case._replace(x=-case.x) for case in first]
    yield "ludb, 4 annotated leads", list(ludb(annotated=True))
    yield "mouse", [mouse]
    yield "rabbit", [animal("Rabbit_example", RABBIT)]
    yield "118e_6", [mit("nstdb/118e_6")]
    yield "mitdb, second channels", [mit(name, 1) for name in names("mitdb")]
    yield "ludb, 8 other leads", list(ludb(annotated=False))
    short = [excerpt(case, 120) for case in first]
    for fs in (125, 250, 1000, 10_000):
        yield f"mitdb, 2 min each, at {fs} Hz", [resampled(case, fs) for case in short]
    for fs in (250, 500, 10_000):
        yield f"mouse, 5 min, at {fs} Hz", [resampled(excerpt(mouse, 300), fs)]
    for kind in ("bw", "ma", "em"):
        for snr_db in (6, 0):
            cases = [noisy(case, kind, snr_db, 24_000 * i) for i, case in enumerate(short)]
            yield f"mitdb, 2 min each, {kind} noise at {snr_db} dB", cases


def qrs_errors_ms() -> np.ndarray:
    errors = []
    for name in names("ludb"):
        for lead in ANNOTATED_LEADS:
            notes, source = wfdb.rdann(str(DATA / name), lead), record(name)
            found = staged(source.p_signal[:, source.sig_name.index(lead)], 500, "human")["ecg_qrs"]
            for i in range(1, len(notes.symbol) - 1):
                if notes.symbol[i - 1 : i + 2] == ["(", "N", ")"]:
                    near = found.values[np.abs(found.times - notes.sample[i] / 500) < 0.1]
                    truth_ms = 2 * (notes.sample[i + 1] - notes.sample[i - 1])
                    errors.append(near[0] - truth_ms if len(near) else np.nan)
    return np.array(errors)


def against_pressure(folder: str) -> str:
    """With no reference beats, compare the median rate of each 10 s with the pressure wave's."""
    agree, n_windows = [], 0
    for recording in read_study(DATA / folder / "study.csv"):
        ecg, pressure = recording["ecg"], recording["bp"]
        beats = staged(ecg.values, ecg.fs, "human")["ecg_beats"]
        pulses_s = systolic_peaks(pressure.values, pressure.fs, species="human") / pressure.fs
        for start in range(0, int(ecg.stop) - 9, 10):
            pulse = np.diff(pulses_s[(pulses_s >= start) & (pulses_s < start + 10)])
            heart = beats.between(start, start + 10).values
            n_windows += pulse.sum() > 5
            if pulse.sum() > 5 and np.nansum(heart) > 5:
                agree.append(abs(np.nanmedian(heart) / np.median(pulse) - 1) < 0.05)
    return f"{np.mean(agree):.1%} of {len(agree)} usable windows, of {n_windows} with a pulse"


def main() -> None:
    warnings.simplefilter("ignore", SkadWarning)
    print(f"| F1 | {' | '.join(DETECTORS)} |\n|---|{'---|' * len(DETECTORS)}")
    for title, cases in sets():
        scores = map(partial(f1, cases), DETECTORS.values())
        print(f"| {title} | {' | '.join(f'{score:.4f}' for score in scores)} |", flush=True)

    errors = qrs_errors_ms()
    print(
        f"QRS width on ludb: median error {np.nanmedian(errors):+.1f} ms, median absolute error "
        f"{np.nanmedian(np.abs(errors)):.1f} ms, "
        f"{np.isfinite(errors).mean():.1%} of {len(errors)} beats"
    )
    for folder in ("sit-stand", "icu"):
        print(f"{folder}: rate within 5% of the pressure wave's in {against_pressure(folder)}")

    recording, truth = simulate_ecg(300, fs=250, species="human", return_truth=True)
    intervals = staged(recording["ecg"].values, 250, "human")["ecg_beats"].values
    ours, true = (
        1000 * np.sqrt(np.nanmean(np.diff(nn) ** 2)) for nn in (intervals, np.diff(truth.beats))
    )
    print(f"RMSSD of a simulated ECG at 250 Hz: {ours:.2f} ms, truth {true:.2f} ms")

    noises = {kind: record(f"nstdb/{kind}").p_signal.T for kind in ("bw", "ma", "em")}
    noises["white"] = np.random.default_rng(0).normal(size=noises["em"].shape)
    for kind, channels in noises.items():
        rates = [len(detect_beats(x, 360, species="human")) / (len(x) / 21_600) for x in channels]
        print(f"{kind} noise alone: {rates[0]:.1f} and {rates[1]:.1f} false beats a minute")


if __name__ == "__main__":
    main()
