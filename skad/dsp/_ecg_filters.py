"""Cleaning an ECG without shifting or skewing its waves."""

import math
from functools import lru_cache

import numpy as np
import pywt
from scipy import ndimage, signal

from skad.core._species import Species
from skad.dsp._filters import Floats, as_floats, butterworth, fir_filter, moving_average

LOWEST_CENTRED_HZ = 0.5  # a lower corner would look too far ahead, so it is causal
_HUM_REACH_S = 0.3
_WAVELET = "bior4.4"


def decimation_factor(fs: float, species: Species, high_hz: float = 0.0) -> int:
    """The factor that leaves 20 samples in a QRS complex, and 250 Hz at least."""
    needed_hz = max(250, 20_000 / species.qrs_width_ms, 4 * high_hz)
    return max(1, int(fs / needed_hz + 1e-3))


def find_hum(x: Floats, fs: float, mains: float | str | None) -> tuple[float, ...]:
    """Return the frequencies to remove: the mains, and those harmonics that show in `x`.

    With ``"auto"``, the mains is 50 or 60 Hz, whichever stands higher above the spectrum around
    it, or neither. A steady heart makes a comb of lines, of which none stands out.
    """
    if mains is None:
        return ()
    size = min(len(x), round(2 * fs))
    prominence: dict[float, float] = {}
    if size >= fs / 4:
        pieces = np.diff(x[: len(x) // size * size].reshape(-1, size)[::3], prepend=np.nan)
        pieces = np.nan_to_num(pieces, nan=0.0, posinf=0.0, neginf=0.0)
        # Each piece has one vote, so an artefact cannot outweigh the rest.
        power = np.abs(np.fft.rfft(pieces * np.hanning(size))) ** 2
        power = (power / (power.sum(axis=1, keepdims=True) + 1e-300)).sum(axis=0)
        frequencies = np.fft.rfftfreq(size, 1 / fs)
        near = max(0.6, fs / size)
        for line in (50.0, 100.0, 150.0, 200.0, 250.0, 60.0, 120.0, 180.0, 240.0, 300.0):
            if line < fs / 2 - 1:
                away = np.abs(frequencies - line)
                around = power[(away > 2 * near) & (away < 18)].max()
                prominence[line] = power[away <= near].max() / (
                    around + 1e-12 * power.max() + 1e-300
                )
    shown = {line: ratio for line, ratio in prominence.items() if ratio > 3}
    if mains == "auto":
        if not shown:
            return ()
        return tuple(
            sorted(
                f
                for f in shown
                if f % (60 if max(shown, key=shown.__getitem__) % 60 == 0 else 50) == 0
            )
        )
    base = float(mains)
    return tuple(sorted({f for f in (base, *shown) if f % base == 0 and f < fs / 2 - 1}))


def remove_hum(x: Floats, fs: float, lines_hz: tuple[float, ...]) -> Floats:
    """Subtract a locally fitted sine at each frequency: a notch 4 Hz wide, with no start-up."""
    if not lines_hz or len(x) < 3:
        return x
    # The second difference is free of the offset and wander that would leak into the fit.
    with np.errstate(invalid="ignore"):
        bend = np.diff(x, 2, prepend=np.nan, append=np.nan)
    absent = ~np.isfinite(bend)
    bend[absent] = 0.0
    half = round(_HUM_REACH_S * fs / 2)

    def smooth(values: Floats) -> Floats:
        return moving_average(moving_average(values, half), half)

    present = np.maximum(smooth(1.0 - absent), 0.2)
    cleaned = x.copy()
    for line in lines_hz:
        turn = 2 * np.pi * line / fs
        coarse = np.exp(1j * turn * 1024 * np.arange(math.ceil(len(x) / 1024)))
        phasor = np.outer(coarse, np.exp(1j * turn * np.arange(1024))).ravel()[: len(x)]
        hum = sum(wave * smooth(bend * wave) for wave in (phasor.real, phasor.imag))
        cleaned += hum / (2 * math.sin(turn / 2) ** 2 * present)
    return cleaned


def band_pass(
    x: Floats, fs: float, band_hz: tuple[float, float], hum_hz: tuple[float, ...]
) -> Floats:
    """Keep the band, whose edges are at about half amplitude, and remove the hum."""
    low, high = band_hz
    kept = remove_hum(x, fs, tuple(line for line in hum_hz if line < 2 * high))
    if high < 0.45 * fs:
        kept = fir_filter(kept, _low_pass_taps(high / fs))
    if low >= LOWEST_CENTRED_HZ:
        half = int(0.2 / low * fs)
        return kept - moving_average(moving_average(x, half), half)
    return butterworth(kept, fs, low, None, order=1) if low else kept


def wavelet_levels(fs: float, qrs_s: float) -> int:
    """Levels of detail that reach down to the middle of the QRS spectrum."""
    return max(1, int(math.log2(fs * qrs_s / 1.5)))


def wavelet_noise(x: Floats) -> float:
    """Estimate the SD of the noise from the finest details."""
    details = np.abs(pywt.dwt(x.copy(), _WAVELET)[1]) if len(x) else x
    details = details[np.isfinite(details)]
    return float(np.median(details)) / 0.6745 if len(details) else 0.0


def wavelet_denoise(
    x: Floats, fs: float, qrs_s: float, noise_sd: float, hum_hz: tuple[float, ...]
) -> Floats:
    """Shrink the small details, and subtract medians over two and then six QRS widths."""
    missing = ~np.isfinite(x)
    if missing.all():
        return np.full(len(x), np.nan)
    filled = x.copy()
    if missing.any():
        filled = x[ndimage.distance_transform_edt(missing, None, False, True)[0]]
    smooth, details = np.array(remove_hum(filled, fs, hum_hz)), []
    for _ in range(wavelet_levels(fs, qrs_s)):
        smooth, detail = pywt.dwt(smooth, _WAVELET)
        # The garrote leaves the large details of a QRS complex almost whole.
        details.append(detail * np.maximum(1 - (3 * noise_sd) ** 2 / (detail**2 + 1e-300), 0))
    denoised = pywt.waverec([smooth, *reversed(details)], _WAVELET)[: len(x)]
    wander = filled
    for widths in (2, 6):
        size = 2 * round(widths * qrs_s * fs / 2) + 1
        wander = ndimage.median_filter(np.pad(wander, size, "reflect"), size)[size:-size]
    return np.where(missing, np.nan, denoised - wander)


@lru_cache(maxsize=32)
def _low_pass_taps(cycles_per_sample: float) -> Floats:
    n_taps = 2 * math.ceil(3 / cycles_per_sample) + 1
    return as_floats(signal.firwin(n_taps, cycles_per_sample, window=("kaiser", 5.0), fs=1))
