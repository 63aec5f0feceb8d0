"""Waves with a planted truth, for the tests of the wearable stages."""

import numpy as np

from skad import Recording, Signal, Windower, make_dataset


def bump(t, centre, sd):
    return np.exp(-0.5 * ((t - centre) / sd) ** 2)


def train(beats_s, shape, duration, fs, reach_s):
    """The sum of `shape(time since the beat)` over the beats."""
    x = np.zeros(round(duration * fs))
    for beat in beats_s:
        at = np.arange(max(0, int((beat - reach_s) * fs)), min(len(x), int((beat + reach_s) * fs)))
        x[at] += shape(at / fs - beat)
    return x


def beat_times(bpm, duration, swing=0.03):
    """Beats that begin before time 0, with a breathing-like swing of their intervals."""
    n = np.arange(int(duration * bpm / 60) + 4)
    return np.cumsum(60 / bpm * (1 + swing * np.sin(1.1 * n))) - 2.7 * 60 / bpm


def ppg(beats_s, duration, fs=100, scale=1.0, reflection=0.4):
    """Pulses whose peaks come 0.2 and 0.45 s (times `scale`) after the beat."""

    def pulse(t):
        return bump(t / scale, 0.2, 0.05) + reflection * bump(t / scale, 0.45, 0.06)

    return train(beats_s, pulse, duration, fs, scale)


def ecg(beats_s, duration, fs=250, scale=1.0, t_mv=0.3, widen=1.0):
    """P 0.15, Q -0.1, R 1 and S -0.25 mV, at -160, -30, 0 and 30 ms; T at 260 ms."""

    def beat(t):
        t, u = t / scale, t / scale / widen
        qrs = bump(u, 0, 0.011) - 0.1 * bump(u, -0.03, 0.008) - 0.25 * bump(u, 0.03, 0.008)
        return qrs + 0.15 * bump(t, -0.16, 0.02) + t_mv * bump(t, 0.26, 0.04)

    return train(beats_s, beat, duration, fs, 0.6 * scale)


def eda(onsets_s, duration, fs=4, amplitude_us=0.5):
    """A drifting level near 5 µS, with responses that peak 1.18 s after each onset."""
    t = np.arange(round(duration * fs)) / fs
    since = (t[:, None] - np.asarray(onsets_s)).clip(0)
    responses = (np.exp(-since / 2) - np.exp(-since / 0.75)).sum(axis=1) / 0.347
    return 5 + 0.1 * np.sin(t / 40) + amplitude_us * responses


def recording(species="human", **signals):
    """Each signal is a Signal, or (values, fs) or (values, fs, unit)."""

    def as_signal(values, fs, unit=None):
        return Signal(values, fs, unit=unit)

    signals = {k: s if isinstance(s, Signal) else as_signal(*s) for k, s in signals.items()}
    return Recording(signals, subject="s", species=species, events=[(0, 60, "baseline")])


def features(stage, source, duration=30, step=30):
    """The stage's table, indexed by the time at which each window ends."""
    X = Windower(duration).fit_transform(make_dataset([source], step=step)[0])
    return stage.fit_transform(X).droplevel(["subject", "run"])


def after(source, *stages):
    """The recording with the channels that the stages add."""
    X = make_dataset([source])[0]
    for stage in stages:
        X = stage.fit_transform(X)
    return X["recording"].iloc[0]
