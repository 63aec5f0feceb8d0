"""Candidate QRS complexes, and the evidence for each.

This is the front end of Pan and Tompkins (band-pass, square, integrate) in three bands, each
trusted as far as it is quiet. All lengths are multiples of the species' QRS width.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numba import njit
from numpy.typing import NDArray
from scipy import signal

from skad.dsp._filters import Floats, as_floats, decimate

Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
Singles = NDArray[np.float32]

#: Weights of the bands while a beat's own spectrum is unknown: the usual ones, and those for a
#: heart so fast that its T waves fill the lower bands.
BROAD, SHARP = (0.2, 0.4, 0.4), (0.002, 0.1, 0.9)

_BANDS = ((0.5, 1.2), (1.2, 2.2), (2.2, 4.0))  # cycles per QRS width: 5-40 Hz in people
_HOPS_PER_CELL = 4
_FLOOR_CELLS = (9, 3)  # the noise floor is taken over this many cells back and ahead
_QUIET = 0.04  # of a beat's height
_TINY = 1e-100


@dataclass(frozen=True)
class Grid:
    """The time scales of one species at one sampling rate."""

    fs: float
    qrs_s: float
    hr_bpm: tuple[float, float]

    @cached_property
    def step(self) -> int:
        """Samples of the ECG per sample of the bands."""
        return max(1, int(self.fs * self.qrs_s / 12 + 1e-6))

    @cached_property
    def width(self) -> float:
        """Band samples per QRS width."""
        return self.fs * self.qrs_s / self.step

    @cached_property
    def hop(self) -> int:
        """Band samples per value of the envelope."""
        return max(1, round(self.width / _HOPS_PER_CELL + 1e-6))

    @cached_property
    def cell(self) -> int:
        """Samples of the ECG per verdict on quality: about one QRS width."""
        return self.step * self.hop * _HOPS_PER_CELL

    @property
    def block(self) -> int:
        """Samples of the ECG, in whole cells, that hold a beat even at the lowest rate."""
        return self.cell * max(1, round(self.longest_s * self.fs / self.cell + 1e-6))

    @property
    def shortest_s(self) -> float:
        return 60 / self.hr_bpm[1]

    @property
    def longest_s(self) -> float:
        return 60 / self.hr_bpm[0]


class Pattern(NamedTuple):
    """The subject's usual beat, learned from the baseline."""

    shape: Singles  # (n_bands, n_samples)
    energy: Floats  # (n_bands,), at the peak of the envelope
    polarity: int = 0  # sign of the wave that beats are timed on
    offset: float = 0.0  # ECG samples from the centre of `shape` to that wave


class Match(NamedTuple):
    """The best fit of a shape near each candidate."""

    correlation: Floats
    gain: Floats
    centre: Floats  # in band samples


class Bands:
    """An ECG split into bands, with their envelopes and noise floors."""

    def __init__(self, x: Floats, grid: Grid, valid: Mask, pattern: Pattern | None) -> None:
        self.grid, self.valid, self.pattern = grid, valid, pattern
        self.ecg = as_floats(decimate(x, grid.step))
        self.waves = _split(self.ecg, _band_taps(grid.width))
        self.energy = _envelopes(self.waves, grid.hop, len(valid) * _HOPS_PER_CELL)
        # A floor a hundredth of the beat's height keeps a noise-free signal finite.
        least = np.full(len(self.waves), _TINY) if pattern is None else _quiet(pattern.energy) / 16
        self.floor = _floors(self.energy, valid, least)

    def candidates(self, plain: tuple[float, ...]) -> tuple[Indices, Floats, Floats]:
        """Return positions in band samples, heights, and the noise floor under each.

        With a pattern, a usual beat has height 1. Without one, the bands have `plain` weights.
        """
        if self.pattern is None:
            weights = np.array(plain)[: len(self.floor), None] * np.ones_like(self.floor)
            crowded = np.inf
        else:
            trust = 1 / (self.floor + _quiet(self.pattern.energy)[:, None])
            weights, crowded = trust / np.einsum("b,bc->c", self.pattern.energy, trust), 0.3
        floor = np.sqrt(np.einsum("bc,bc->c", weights, self.floor))
        hops, heights = _peaks(self.energy, weights, floor, self.valid, crowded)
        return hops * self.grid.hop + self.grid.hop // 2, heights, floor[hops // _HOPS_PER_CELL]

    def energy_at(self, at: Indices) -> Floats:
        """Return the envelopes at these band samples, shape (n_bands, n_positions)."""
        return self.energy[:, np.minimum(at // self.grid.hop, self.energy.shape[1] - 1)]

    def shapes_at(self, at: Indices) -> Singles:
        """Cut out the waves around each position, shape (n_positions, n_bands, n_samples)."""
        half = round(1.1 * self.grid.width)
        around = at[:, None] + np.arange(-half, half + 1)
        return np.ascontiguousarray(self.waves.take(around, axis=1, mode="clip").swapaxes(0, 1))

    def match(self, at: Indices, shapes: Singles, energy: Floats) -> Match:
        """Fit one shape, or one for each position, weighting the bands by their quietness."""
        cells = np.minimum(at // (self.grid.hop * _HOPS_PER_CELL), len(self.valid) - 1)
        weights = 1 / (self.floor.T[cells] + _quiet(energy))
        weights = np.ascontiguousarray(weights / weights.max(axis=1, keepdims=True))
        reach = max(2, round(self.grid.width / 2))
        return Match(*_match(self.waves, at, weights, shapes, reach))


def _quiet(energy: Floats) -> Floats:
    """The floor below which a band earns no more trust, even one that the beat leaves empty."""
    return _QUIET**2 * np.maximum(energy, 0.02 * energy.max(axis=-1, keepdims=True)) + _TINY


@lru_cache(maxsize=32)
def _band_taps(width: float) -> Singles:
    n_taps = 4 * round(0.65 * width) + 1
    taps = np.array(
        [
            signal.firwin(
                n_taps,
                (low, min(high, 0.48 * width)),
                pass_zero=False,
                fs=width,
                window=("kaiser", 4),
            )
            for low, high in _BANDS
            if low < 0.4 * width
        ]
    )
    # Applied to the slope, so that single precision never has to carry an offset.
    return -np.cumsum(taps - taps.mean(axis=1, keepdims=True), axis=1)[:, :-1].astype(np.float32)


@njit(cache=True, nogil=True, fastmath={"contract"})
def _split(x: Floats, taps: Singles) -> Singles:
    """Filter the slope of `x`, which is zero in gaps, by each row of `taps`."""
    half = taps.shape[1] // 2
    slope = np.zeros(len(x) + 2 * half, np.float32)
    inner, later = slope[half:], x[1:]
    for i in range(len(later)):
        change = later[i] - x[i]
        inner[i] = change if abs(change) < 1e18 else 0.0
    waves = np.zeros((len(taps), len(x)), np.float32)
    for lo in range(0, len(x), 2048):
        for band in range(len(taps)):
            total, t = waves[band, lo : lo + 2048], taps[band]
            for q in range(0, len(t), 4):
                a, b, c, d, v = t[q], t[q + 1], t[q + 2], t[q + 3], slope[lo + q :]
                for j in range(len(total)):
                    total[j] = total[j] + a * v[j] + b * v[j + 1] + c * v[j + 2] + d * v[j + 3]
    return waves


@njit(cache=True, nogil=True)
def _envelopes(waves: Singles, hop: int, n_hops: int) -> Floats:
    """Mean square over one QRS width, at every hop."""
    energy = np.empty((len(waves), n_hops))
    for band in range(len(waves)):
        wave, out = waves[band], energy[band]
        a = b = c = d = 0.0  # the sums over the last four hops
        for i in range(n_hops + 2):
            e = 0.0
            for j in range(i * hop, min((i + 1) * hop, len(wave))):
                e += np.float64(wave[np.uintp(j)]) ** 2
            out[max(i - 2, 0)] = (a + 2 * (b + c + d) + e) * (0.125 / hop)
            a, b, c, d = b, c, d, e
    return energy


@njit(cache=True, nogil=True, error_model="numpy")
def _floors(energy: Floats, valid: Mask, least: Floats) -> Floats:
    """Energy between the beats, by cell: a harmonic mean, which the peaks hardly move."""
    back, ahead = _FLOOR_CELLS
    n = len(valid)
    floor = np.empty((len(energy), n))
    inverse, count = np.zeros(n + back + ahead), np.zeros(n + back + ahead)
    for band in range(len(energy)):
        values, out = energy[band], floor[band]
        for c in range(n):
            inverse[c + back] = valid[c] / np.sqrt(values[c * _HOPS_PER_CELL + 2] + least[band])
            count[c + back] = valid[c]
        for c in range(n):
            total, present = _TINY, _TINY
            for k in range(back + ahead + 1):
                total += inverse[c + k]
                present += count[c + k]
            out[c] = (present / total) ** 2
    return floor


@njit(cache=True, nogil=True)
def _peaks(
    energy: Floats, weights: Floats, floor: Floats, valid: Mask, crowded: float
) -> tuple[Indices, Floats]:
    """Maxima of the weighted envelope; where noise could hide a beat, every cell as well."""
    n = energy.shape[1]
    total = np.zeros(n + 4)
    for band in range(len(energy)):
        inner, values, weight = total[2:], energy[band], weights[band]
        for c in range(len(valid)):
            for i in range(_HOPS_PER_CELL):
                inner[c * _HOPS_PER_CELL + i] += weight[c] * values[c * _HOPS_PER_CELL + i]
    hops, heights, found = np.empty(n, np.intp), np.empty(n), 0
    for i in range(n):
        c, value = i // _HOPS_PER_CELL, total[i + 2]
        top = (value > max(total[i], total[i + 1])) & (value >= max(total[i + 3], total[i + 4]))
        hidden = (floor[c] > crowded) & (i % _HOPS_PER_CELL == 0) & (value > 0.25)
        hops[found], heights[found] = i, value
        found += valid[c] & (hidden | (top & (value > 1.7 * floor[c] ** 2)))
    for i in range(found):
        heights[i] = np.sqrt(heights[i])
    return hops[:found], heights[:found]


@njit(cache=True, nogil=True, fastmath={"contract", "reassoc"})
def _match(
    waves: Singles, at: Indices, weights: Floats, shapes: Singles, reach: int
) -> tuple[Floats, Floats, Floats]:
    n_bands, length = shapes.shape[1:]
    n_lags = 2 * reach + 1
    correlation, gain, centre = np.empty(len(at)), np.empty(len(at)), np.empty(len(at))
    # The bands lie end to end, padded to whole vector registers, so a lag is one dot product.
    row = length + n_lags - 1
    size = -(-n_bands * row // 32) * 32
    piece, kernel = np.zeros(size + n_lags, np.float32), np.zeros(size, np.float32)
    fit = np.empty(n_lags)
    for i in range(len(at)):
        first, own = at[i] - reach - length // 2, 0.0
        inside = first >= 0 and first + row <= waves.shape[1]
        for band in range(n_bands):
            shape, weight = shapes[i % len(shapes), band], np.float32(weights[i, band])
            wave, target, taps = (
                waves[band, max(first, 0) :],
                piece[band * row :],
                kernel[band * row :],
            )
            if inside:
                for j in range(row):
                    target[j] = wave[j]
            else:
                for j in range(row):
                    target[j] = waves[band, first + j] if 0 <= first + j < waves.shape[1] else 0.0
            for j in range(length):
                taps[j] = weight * shape[j]
            own += _dot(taps, shape, 0, length)
        for lag in range(n_lags):
            fit[lag] = _dot(kernel, piece, lag, size)
        best = 0
        for lag in range(n_lags):
            if fit[lag] > fit[best]:
                best = lag
        top, shift = fit[best], 0.0
        if 0 < best < n_lags - 1:
            shift, top = vertex(fit[best - 1], top, fit[best + 1])
        seen = 0.0
        for band in range(n_bands):
            wave = piece[band * row + best :]
            seen += weights[i, band] * _dot(wave, wave, 0, length)
        correlation[i] = top / np.sqrt(seen * own + _TINY)
        gain[i], centre[i] = top / (own + _TINY), at[i] - reach + best + shift
    return correlation, gain, centre


@njit(cache=True, nogil=True, inline="always")
def _dot(a: Singles, b: Singles, lag: int, n: int) -> np.float32:
    total = np.float32(0)
    for j in range(n):
        total += a[j] * b[np.uintp(j + lag)]  # unsigned, to spare the test for a negative index
    return total


@njit(cache=True, nogil=True)
def vertex(before: float, at: float, after: float) -> tuple[float, float]:
    """Offset and height of the top of the parabola through three samples."""
    bend = before - 2 * at + after
    shift = 0.5 * (before - after) / bend if bend < 0 else 0.0
    return shift, at - 0.25 * (before - after) * shift
