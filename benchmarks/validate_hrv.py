"""HRV against NeuroKit2 and SciPy on the same beats, and against annotated ectopic beats."""

import warnings

import numpy as np
import pandas as pd
import wfdb
from harness import DATA
from scipy import interpolate, signal

from skad import HRVFeatures, Recording, Signal, Windower, make_dataset

BEATS, NORMAL = list("NLRBAaJSVrFejnE/fQ?"), list("NLR")
PACED_OR_FIBRILLATING = ("(AFIB", "(AFL", "(P", "(VFL")
NEUROKIT_NAMES = {
    "mean_nn_ms": "MeanNN",
    "median_nn_ms": "MedianNN",
    "sdnn_ms": "SDNN",
    "cv_nn": "CVNN",
    "min_nn_ms": "MinNN",
    "max_nn_ms": "MaxNN",
    "p20_nn_ms": "Prc20NN",
    "p80_nn_ms": "Prc80NN",
    "rmssd_ms": "RMSSD",
    "sd1_ms": "SD1",
    "sd2_ms": "SD2",
}


def features(times, ms, *, species="human", window=60, **options):
    """Return the table of adjoining windows, indexed by their end."""
    ibi = Signal(ms, times=times, unit="ms")
    X, _, _ = make_dataset(Recording({"ibi": ibi}, subject="s", species=species), step=window)
    table = HRVFeatures(**options).fit_transform(Windower(window).transform(X))
    return table.droplevel(["subject", "run"]).rename(columns=lambda name: name[len("hrv.") :])


def mitdb():
    """Yield the times, intervals and normality of each record in sinus rhythm."""
    for path in sorted((DATA / "mitdb").glob("*.atr")):
        notes = wfdb.rdann(str(path.with_suffix("")), "atr")
        if not any(note.strip("\0") in PACED_OR_FIBRILLATING for note in notes.aux_note):
            beat = np.isin(notes.symbol, BEATS)
            times, normal = notes.sample[beat] / 360, np.isin(notes.symbol, NORMAL)[beat]
            yield times[1:], 1e3 * np.diff(times), normal[1:] & normal[:-1]


def report_neurokit():
    import neurokit2 as nk

    ms = 1e3 * np.loadtxt(DATA / "rodent" / "rat.ibi")
    times, errors = ms.cumsum() / 1e3, []
    for stop, row in features(times, ms, species="rat", ectopic_tolerance=None).iterrows():
        peaks = np.r_[0, ms[(times >= stop - 60) & (times < stop)].cumsum()].round().astype(int)
        theirs = nk.hrv_time(peaks, 1000).join(nk.hrv_nonlinear(peaks, 1000)).iloc[0]
        errors += [row[a] / theirs[f"HRV_{b}"] - 1 for a, b in NEUROKIT_NAMES.items()]
    print(
        f"NeuroKit2, rat.ibi: {len(NEUROKIT_NAMES)} measures in "
        f"{len(errors) // len(NEUROKIT_NAMES)} windows differ by {np.abs(errors).max():.0e} at most"
    )


def report_welch():
    shares = []
    for times, ms, normal in mitdb():
        for stop, row in features(times, ms, window=120, ectopic_tolerance=None).iterrows():
            inside = (times >= stop - 120) & (times < stop)
            if normal[inside].all():
                grid = np.arange(times[inside][0], times[inside][-1], 0.25)
                even = interpolate.CubicSpline(times[inside], ms[inside])(grid)
                freqs, density = signal.welch(even, 4, nperseg=len(even), nfft=4096)
                bands = (0.04, 0.15), (0.15, 0.4)
                theirs = [density[(freqs >= a) & (freqs < b)].sum() * freqs[1] for a, b in bands]
                shares.append(row[["lf_ms2", "hf_ms2"]].to_numpy() / theirs)
    for name, share in zip(("LF", "HF"), np.transpose(shares), strict=True):
        low, middle, high = np.percentile(share, [5, 50, 95])
        print(
            f"{name} over a 4 Hz cubic spline with scipy.signal.welch, {len(share)} mitdb "
            f"windows of 120 s without ectopics: median {middle:.2f}, 90% in {low:.2f}-{high:.2f}"
        )


def report_sines():
    cases = ("human", 60, 0.1), ("human", 60, 0.35), ("rat", 330, 0.4), ("rat", 330, 2.2)
    for species, bpm, hz in (*cases, ("mouse", 600, 0.6), ("mouse", 600, 4.0)):
        times, base_s = [0.0], 60 / bpm
        while times[-1] < 300:
            times.append(times[-1] + base_s * (1 + 0.03 * np.sin(2 * np.pi * hz * times[-1])))
        table = features(times[1:], 1e3 * np.diff(times), species=species)
        share = table[["lf_ms2", "hf_ms2"]].max(axis=1) / ((30 * base_s) ** 2 / 2)
        print(f"Sine of {hz} Hz, {species} at {bpm} bpm: {share.mean():.3f} of A²/2")


def report_ectopics():
    rows, n_records = [], 0
    for times, ms, normal in mitdb():
        n_records += 1
        ours = features(times, ms)
        truth = features(times[normal], ms[normal], ectopic_tolerance=None)["rmssd_ms"]
        table = pd.DataFrame(
            {
                "default": ours["rmssd_ms"] / truth,
                "unfiltered": features(times, ms, ectopic_tolerance=None)["rmssd_ms"] / truth,
                "counted": ours["ectopic_count"] > 0,
            }
        )
        table["ectopic"] = table.index.isin(60 * (times[~normal] // 60 + 1))
        rows.append(table[truth.reindex(table.index).notna()])
    print(f"RMSSD against that of the annotated normal beats, {n_records} mitdb records, 60 s")
    for ectopic, table in pd.concat(rows).groupby("ectopic"):
        print(
            f"  {len(table)} windows {'with' if ectopic else 'without'} ectopics "
            f"({table['counted'].mean():.0%} have ectopic_count > 0)"
        )
        for name in "default", "unfiltered":
            error = (table[name] - 1).abs()
            print(
                f"    {name}: median error {error.median():.0%}, "
                f"{(error < 0.1).mean():.0%} within 10%, {error.isna().mean():.0%} NaN"
            )


def main():
    warnings.filterwarnings("ignore")
    report_neurokit()
    report_welch()
    report_sines()
    report_ectopics()


if __name__ == "__main__":
    main()
