"""Skin nerve activity on simulations with a known answer, and against pyskna's iSKNA.

The simulator is independent of skad.datasets: Gaussian waves, band-limited nerve noise, and a
packet of in-band noise, 20 times the nerve's, under every QRS complex.
"""

import warnings

import numpy as np
from scipy import fft, signal

from skad import BurstFeatures, Recording, Signal, SkNAExtractor, Windower, make_dataset

QRS_S = {"human": 0.1, "rat": 0.02, "mouse": 0.01}
RATES_BPM = {"human": (45, 75, 150), "rat": (220, 360, 520), "mouse": (400, 600, 800)}
NERVE_UV = 2.0
BURST_S = 0.3


def simulate(species, bpm, *, duration=120, fs=10_000, bursts=(), leak=20, seed=0):
    """Return a recording in mV, and the nerve signal alone in µV."""
    rng, n, qrs_s = np.random.default_rng(seed), round(duration * fs), QRS_S[species]
    freqs = fft.rfftfreq(n, 1 / fs)
    noise = fft.irfft(fft.rfft(rng.normal(size=(2, n))) * (abs(freqs - 750) < 250), n)
    nerve, packets = NERVE_UV * noise / noise.std()
    for start in bursts:
        nerve[round(start * fs) : round((start + BURST_S) * fs)] *= 3

    beats = np.cumsum(rng.normal(60 / bpm, 0.6 / bpm, int(duration * bpm / 55)))
    train = np.bincount((beats[beats < duration] * fs).astype(int), minlength=n).astype(float)
    u = np.arange(-round(4 * qrs_s * fs), round(4 * qrs_s * fs) + 1) / (qrs_s * fs)
    waves = (-0.3, 0.07, -0.1), (0, 0.1, 1), (0.3, 0.07, -0.25), (2, 0.4, 0.2)
    beat = sum(mv * np.exp(-(((u - at) / sd) ** 2) / 2) for at, sd, mv in waves)
    under_qrs = signal.oaconvolve(train, (abs(u) < 0.5) * np.cos(np.pi * u), "same")
    ecg = signal.oaconvolve(train, beat, "same") + (nerve + leak * under_qrs * packets) / 1e3
    return Recording({"ecg": Signal(ecg, fs, unit="mV")}, subject="s", species=species), nerve


def mean_uv(recording):
    X = Windower(60).transform(make_dataset(recording, step=60)[0])
    return BurstFeatures().fit_transform(X)["skna.mean_uv"].iloc[0]


def report_means():
    print("Mean SKNA over the truth, at three heart rates")
    for species, rates in RATES_BPM.items():
        shares = []
        for bpm in rates:
            recording, nerve = simulate(species, bpm)
            shares.append(mean_uv(recording) / abs(nerve[len(nerve) // 2 :]).mean())
        listed = ", ".join(f"{bpm} bpm {s:.3f}" for bpm, s in zip(rates, shares, strict=True))
        print(f"  {species}: {listed}; moves {100 * (max(shares) / min(shares) - 1):.1f}%")


def report_bursts():
    print("Planted bursts (0.3 s, three times the noise), and noise alone")
    planted = np.arange(62, 298, 2.37)
    for species, rates in RATES_BPM.items():
        hits, false = [], 0
        for seed, bpm in enumerate(rates):
            recording, _ = simulate(species, bpm, duration=600, bursts=planted, seed=seed)
            starts = BurstFeatures().find_bursts(recording)["start"].to_numpy()
            hits += list((abs(starts - planted[:, None] - BURST_S) < 2 * BURST_S).sum(axis=1))
            false += (starts > 300).sum()
        print(
            f"  {species}: of {len(hits)}, {hits.count(1)} found once and {hits.count(0)} missed; "
            f"{false / (5 * len(rates)):.2f} false a minute in {5 * len(rates)} min of noise"
        )


def report_pyskna():
    from pyskna import extract_iSKNA

    print("iSKNA against pyskna, rat, a burst every 2.37 s")
    for leak, bpm in (0, 360), (20, 220), (20, 520):
        recording, nerve = simulate(
            "rat", bpm, duration=80, bursts=np.arange(2, 78, 2.37), leak=leak
        )
        X = SkNAExtractor().transform(make_dataset(recording)[0])
        ours = X["recording"].iloc[0]["iskna"].between(1, 79)
        theirs = extract_iSKNA(recording["ecg"].values / 1e3, 10_000)["iSKNA"]
        at = np.round(ours.times * 10_000).astype(int)
        lags_ms = np.arange(0, 150, 5)
        r = [np.corrcoef(ours.values, theirs[at - 10 * lag])[0, 1] for lag in lags_ms]
        truth = abs(nerve).mean()
        print(
            f"  leak {leak}, {bpm} bpm: mean over truth {ours.values.mean() / truth:.2f} (skad), "
            f"{theirs[at].mean() / truth:.2f} (pyskna); r {r[0]:.2f}, "
            f"or {max(r):.2f} with pyskna delayed by {lags_ms[np.argmax(r)]} ms"
        )


def main():
    warnings.filterwarnings("ignore", "Windows of")
    report_means()
    report_bursts()
    report_pyskna()


if __name__ == "__main__":
    main()
