"""Which candidates are beats, and where noise forbids an answer."""

from typing import NamedTuple

import numpy as np
from numba import njit

from skad.dsp._filters import Floats
from skad.dsp._qrs import Bands, Grid, Indices, Mask, Match

REFRACTORY = 0.8  # of the shortest interval, so that a rate just over the limit is not halved
ALIKE = 0.85  # correlation of two beats of one shape

_DELAY_S = 0.55  # how long a decision waits for later evidence
_LEVEL_BLOCKS = 5
_ARTEFACT = 6.0  # times the usual height


class Candidates(NamedTuple):
    """Possible beats in order of time. Heights are relative to the recent beats'."""

    at: Indices  # in band samples
    time_s: Floats
    height: Floats
    noise: Floats
    match: Match  # to the pattern; zero without one

    @property
    def contrast(self) -> Floats:
        return self.height / self.noise

    @property
    def clarity(self) -> Floats:
        """From 1, where beats tower over the noise, to 0, where height says nothing."""
        return np.clip(np.log(0.4 / self.noise) / np.log(4), 0, 1)


def find_candidates(bands: Bands) -> Candidates:
    """Measure each peak of the envelope against the recent beats and the pattern."""
    grid, pattern = bands.grid, bands.pattern
    at, height, floor = bands.candidates()

    def match(at: Indices) -> Match:
        if pattern is None:
            return Match(np.zeros(len(at)), np.zeros(len(at)), at.astype(np.float64))
        return bands.match(at, pattern.shape[None], pattern.energy)

    level = _levels(bands, at, height, floor, match)
    kept = np.flatnonzero(height > 0.1 * level)
    correlation, gain, centre = match(at[kept])
    time_s = np.where(correlation > 0.4, centre, at[kept]) * (grid.step / grid.fs)
    order = np.argsort(time_s, kind="stable")
    kept = kept[order]
    level = level[kept]
    fit = Match(correlation[order], gain[order] / level, centre[order])
    return Candidates(at[kept], time_s[order], height[kept] / level, floor[kept] / level, fit)


def choose_beats(found: Candidates, grid: Grid) -> Indices:
    """Return the candidates that together have the most evidence and the steadiest rhythm."""
    height, clarity, (correlation, gain, _) = found.height, found.clarity, found.match
    threshold = np.clip(2 * found.noise, 0.18, 0.7)
    tall = np.minimum(4 * np.log(height / threshold), 6.5 * clarity - 0.4)
    right_size = np.exp(-0.5 * (np.log(np.maximum(gain, 1e-3)) / 0.4) ** 2)
    alike = np.clip((correlation - 0.4) / 0.6, 0, 1) * right_size
    # P and T waves stand beside something taller. In noise, that may be no beat.
    beside = nearby_max(found.time_s, height, 1.5 * grid.shortest_s, min(grid.shortest_s, 0.25))
    beside = np.minimum(beside, 1 / np.maximum(1 - clarity, 1e-3))
    overshadowed = np.clip(np.log(beside / height / 1.4), 0, 1) * (1 - alike)
    evidence = tall + 5 * alike - 5 * overshadowed
    # The rhythm counts for more as the signal says less.
    stiffness = 3.3 - 1.5 * clarity
    likely = np.flatnonzero(evidence > -stiffness)
    chosen = _best_path(
        found.time_s[likely],
        evidence[likely],
        stiffness[likely],
        REFRACTORY * grid.shortest_s,
        grid.longest_s,
        min(_DELAY_S, grid.longest_s),
    )
    return likely[chosen]


def drowned(found: Candidates, beats: Indices, bands: Bands) -> Mask:
    """Mark the candidates that lie in noise.

    A stretch is trusted for two longest intervals after a beat that noise could not have made:
    one far above the floor, like the pattern, or like the two beats before it.
    """
    grid, contrast, correlation = bands.grid, found.contrast, found.match.correlation
    time_s, ahead_s = found.time_s, min(_DELAY_S, grid.longest_s / 3)
    typical = (correlation > ALIKE) & (contrast > 1.5)
    typical[beats] |= _repeats(found, beats, bands)
    certain = typical | (contrast > 8)
    # Only the pattern may vouch from ahead: whether a later candidate is a beat is still open.
    vouched = nearby_max(time_s, 1.0 * certain, 2 * grid.longest_s, 0.0) > 0
    vouched |= nearby_max(time_s, correlation * (contrast > 2), 0.0, ahead_s) > ALIKE
    stands_out = nearby_max(time_s, np.where(typical, 9.0, contrast), grid.longest_s / 3, 0.0)
    stands_out = np.maximum(stands_out, nearby_max(time_s, contrast, 0.0, ahead_s)) > 2.4
    matters = found.noise > 0.3
    artefact = (found.height > _ARTEFACT) & (correlation < ALIKE) & ~typical
    matters[beats] = True
    return artefact | (matters & ~(vouched & stands_out))


def _repeats(found: Candidates, beats: Indices, bands: Bands) -> Mask:
    """Whether each beat is the third in a row of one shape, as in a ventricular run."""
    at, same = found.at[beats], np.zeros(len(beats), dtype=bool)
    contrast = found.contrast[beats]
    asked = np.flatnonzero((found.match.correlation[beats] <= ALIKE) & (contrast > 1.5))
    asked = asked[asked > 0]
    if len(asked):
        fit = bands.match(at[asked], bands.shapes_at(at[asked - 1]), bands.energy_at(at[asked]).T)
        same[asked] = (fit.correlation > ALIKE) & (abs(np.log(np.maximum(fit.gain, 1e-3))) < 0.4)
    return same & np.append(False, same)[:-1]


def _levels(bands: Bands, at: Indices, height: Floats, floor: Floats, match) -> Floats:
    """Height of the recent beats: a weighted median over the tallest peak of each block."""
    grid, known = bands.grid, bands.pattern is not None
    block = at // (grid.block // grid.step)
    if not len(at):
        return height
    tallest = _tallest(block, height)
    contrast, alike = height[tallest] / floor[tallest], match(at[tallest]).correlation > ALIKE
    weight = np.where(alike & (contrast > 3), 1.0, np.minimum(contrast / 12, 1) ** 4)
    if known:
        weight[~alike & (height[tallest] > _ARTEFACT)] *= 0.3
    # Before the first block stands the baseline's beat or, without one, that block itself.
    tops, weights = np.ones(block[-1] + _LEVEL_BLOCKS + 1), np.zeros(block[-1] + _LEVEL_BLOCKS + 1)
    tops[:_LEVEL_BLOCKS] = 1.0 if known else height[tallest[0]]
    weights[:_LEVEL_BLOCKS] = 0.5 if known else weight[0] * (block[0] == 0)
    tops[block[tallest] + _LEVEL_BLOCKS], weights[block[tallest] + _LEVEL_BLOCKS] = (
        height[tallest],
        weight,
    )
    recent = np.arange(block[-1] + 1)[:, None] + np.arange(_LEVEL_BLOCKS)
    tops, weights = tops[recent], weights[recent]
    if known:
        anchor = np.ones((len(recent), 1))
        return _weighted_median(np.hstack([tops, anchor]), np.hstack([weights, anchor]))[block]
    time_s = at * (grid.step / grid.fs)
    local = nearby_max(time_s, height, grid.longest_s, min(grid.shortest_s, 0.25))
    return np.where(weights.sum(axis=1)[block] > 1, _weighted_median(tops, weights)[block], local)


def _tallest(block: Indices, height: Floats) -> Indices:
    """Index of the tallest candidate in each block that has any."""
    starts = np.diff(block, prepend=-1) > 0
    tops = np.maximum.reduceat(height, np.flatnonzero(starts))
    return np.flatnonzero(height == tops[np.cumsum(starts) - 1])


def _weighted_median(values: Floats, weights: Floats) -> Floats:
    """By row; of two middle values the lower, since a missed beat leaves no trace."""
    rows, order = np.arange(len(values)), np.argsort(values, axis=1)
    total = np.cumsum(weights[rows[:, None], order], axis=1)
    return values[rows, order[rows, np.argmax(total >= 0.45 * total[:, -1:], axis=1)]]


@njit(cache=True, nogil=True)
def nearby_max(time_s: Floats, values: Floats, back_s: float, ahead_s: float) -> Floats:
    """The largest value from `back_s` before each time to `ahead_s` after it."""
    out, queue = np.empty(len(values)), np.empty(len(values), np.intp)
    head = tail = following = 0
    for i in range(len(values)):
        # The margin keeps a time that lies on the edge from depending on rounding.
        while following < len(values) and time_s[following] <= time_s[i] + ahead_s + 1e-7:
            while tail > head and values[queue[tail - 1]] <= values[following]:
                tail -= 1
            queue[tail] = following
            tail, following = tail + 1, following + 1
        while time_s[queue[head]] < time_s[i] - back_s - 1e-7:
            head += 1
        out[i] = values[queue[head]]
    return out


@njit(cache=True, nogil=True, inline="always")
def _surprise(interval_s: float, expected_s: float) -> float:
    """From 0 for the expected interval to 1 for one about 30% off, or more."""
    return min(abs(interval_s - expected_s) / (0.15 * (interval_s + expected_s)), 1.0)


@njit(cache=True, nogil=True, error_model="numpy")
def _best_path(
    time_s: Floats,
    evidence: Floats,
    stiffness: Floats,
    refractory_s: float,
    longest_s: float,
    delay_s: float,
) -> Mask:
    """Viterbi search in which each path carries the interval that it expects next."""
    n = len(time_s)
    score, expected_s, previous = np.zeros(n), np.zeros(n), np.empty(n, np.intp)
    near, far = 0, -1  # the first candidate within reach, and the best one beyond it
    for i in range(n):
        while time_s[i] - time_s[near] > longest_s + 1e-7:
            if far < 0 or score[near] > score[far]:
                far = near
            near += 1
        best, source = max(score[far] if far >= 0 else 0.0, 0.0) - stiffness[i], far
        if far < 0:
            best = 0.0
        for j in range(near, i):
            interval_s = time_s[i] - time_s[j]
            if interval_s >= refractory_s - 1e-7:
                surprise = _surprise(interval_s, expected_s[j]) if expected_s[j] else 0.5
                if score[j] - stiffness[i] * surprise > best:
                    best, source = score[j] - stiffness[i] * surprise, j
        score[i], previous[i] = best + evidence[i], source
        if source >= near:
            interval_s, old_s = time_s[i] - time_s[source], expected_s[source]
            rate = 0.3 * min(max(min(evidence[i], evidence[source]) / 5, 0.15), 1.0)
            change_s = min(max(interval_s - old_s, -0.4 * old_s), 0.4 * old_s)
            expected_s[i] = old_s + rate * change_s if old_s else interval_s

    chosen, last_s, known = np.zeros(n, np.bool_), -np.inf, 0
    for i in range(n):
        now_s = time_s[i] + delay_s
        while known < n and time_s[known] <= now_s + 1e-7:
            known += 1
        end, best = -1, -np.inf
        for j in range(known - 1, -1, -1):
            waited_s = now_s - time_s[j]
            if waited_s > 2 * longest_s:
                break
            late = _surprise(waited_s, expected_s[j]) if waited_s > expected_s[j] else 0.0
            if score[j] - stiffness[i] * late > best:
                end, best = j, score[j] - stiffness[i] * late
        while end > i:
            end = previous[end]
        if end == i and time_s[i] - last_s >= refractory_s - 1e-7:
            chosen[i], last_s = True, time_s[i]
    return chosen
