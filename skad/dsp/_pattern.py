"""What the baseline teaches: the shape of a usual beat, and whether the species can be right."""

import numpy as np

from skad.core._errors import InputError, warn
from skad.core._species import BUILT_IN, Species
from skad.dsp._fiducials import dominant_waves, qrs_widths
from skad.dsp._filters import Floats
from skad.dsp._qrs import Bands, Grid, Pattern
from skad.dsp._quality import USABLE, find_faults
from skad.dsp._rhythm import ALIKE, Candidates, choose_beats, find_candidates

_MOST_BEATS = 48
_N_SEEDS = 5
_PROBE_S = 15.0


def grid_of(fs: float, species: Species) -> Grid:
    """Return the species' time scales at this sampling rate."""
    return Grid(fs, species.qrs_width_ms / 1000, species.hr_bpm)


def learn_pattern(x: Floats, grid: Grid) -> Pattern | None:
    """Average the commonest shape of beat in `x`; None if no shape recurs."""
    bands, found, beats = _first_look(x, grid)
    beats = beats[found.contrast[beats] > 1.5]
    if len(beats) < 3:
        return None
    at = found.at[beats[_spread(len(beats), _MOST_BEATS)]]
    energy = np.median(bands.energy_at(at), axis=1)
    seeds = bands.shapes_at(at[_spread(len(at), _N_SEEDS)])
    fits = bands.match(np.repeat(at, len(seeds)), seeds, energy)
    correlation, _, centre = (values.reshape(len(at), len(seeds)) for values in fits)
    best = np.argmax((np.maximum(correlation, 0) ** 4).sum(axis=0))
    members = correlation[:, best] > ALIKE
    if members.sum() < max(3, 0.25 * len(at), min(0.6 * len(at), 6)):
        return None

    centre = centre[members, best]
    nearest = np.rint(centre).astype(np.intp)
    energy = np.median(bands.energy_at(at[members]), axis=1)
    # A band that the beat leaves empty must not turn its own noise into beats.
    energy = np.maximum(energy, 0.02 * energy.max())
    shapes = bands.shapes_at(nearest)
    width, centre = grid.qrs_s * grid.fs, centre * grid.step
    signs = dominant_waves(x, centre, width, np.zeros(len(centre), np.intp))[1]
    polarity = int(np.sign(signs.sum()) or signs[0])
    positions, signs = dominant_waves(x, centre, width, np.full(len(centre), polarity))
    offset = float(np.median((positions - centre)[signs == polarity]))
    return Pattern(np.median(shapes, axis=0).astype(np.float32), energy, polarity, offset)


def check_species(x: Floats, fs: float, species: Species, what: str) -> None:
    """Refuse an ECG whose rate, measured without the species' limits, is far outside them."""
    low, high = species.hr_bpm
    fine = Grid(fs, max(0.02, 5 / fs), (25, 1200))
    human = grid_of(fs, BUILT_IN["human"])
    small = species.qrs_width_ms < 50
    size = round(_PROBE_S * fs)
    for first in range(0, min(len(x), 4 * size), size):
        piece = x[first : first + size]
        rate = _steady_rate(piece, fine) or (small and _steady_rate(piece, human))
        if rate:
            break
    else:
        return

    seen = f"{what} beats at about {rate:.0f} bpm"
    remedy = "Check the species and the sampling rate"
    if not 0.97 * low <= rate <= 1.03 * high:
        # Tall, slow artefacts, such as breaths, can hide a heart that is within the limits.
        if rate < low and _steady_rate(piece, grid_of(fs, species), least_height=0) >= low:
            return
        message = (
            f"{seen}, but the species {species.name} has {low:g} to {high:g} bpm. {remedy}; if "
            f"both are right, widen the limits with Species.like(..., hr_bpm=(low, high))."
        )
        if not 0.85 * low <= rate <= 1.15 * high:
            raise InputError(message)
        warn(message)
    elif small and rate <= human.hr_bpm[1]:
        _, found, beats = _first_look(piece, human)
        widths = qrs_widths(piece, found.time_s[beats] * fs, human.qrs_s * fs) / fs * 1000
        widths = widths[np.isfinite(widths)]
        if len(widths) > 3 and np.median(widths) > max(3 * species.qrs_width_ms, 60):
            warn(
                f"{seen} with a QRS complex of {np.median(widths):.0f} ms, but that of the "
                f"species {species.name} lasts {species.qrs_width_ms:g} ms. {remedy}."
            )


def _first_look(x: Floats, grid: Grid) -> tuple[Bands, Candidates, np.ndarray]:
    valid = find_faults(x, grid.cell, grid.block // grid.cell) == USABLE
    bands = Bands(x, grid, valid, None)
    found = find_candidates(bands)
    return bands, found, choose_beats(found, grid)


def _steady_rate(x: Floats, grid: Grid, least_height: float = 0.5) -> float:
    """The rate in bpm of distinct, regular peaks; 0 if there are none."""
    _, found, beats = _first_look(x, grid)
    beats = beats[found.height[beats] > least_height]
    if len(beats) < 4 or np.median(found.contrast[beats]) < 2.5:
        return 0.0
    intervals_s = np.diff(found.time_s[beats])
    regular = intervals_s[np.abs(intervals_s / np.median(intervals_s) - 1) < 0.2]
    covered = regular.sum() > 0.4 * len(x) / grid.fs
    return 60 / regular.mean() if covered and len(regular) >= 0.75 * len(intervals_s) else 0.0


def _spread(n: int, most: int) -> np.ndarray:
    """At most `most` indices below `n`, in steps uneven enough not to lock on to bigeminy."""
    return (
        np.arange(n)
        if n <= most
        else np.unique((np.arange(1, most + 1) * 0.618034 % 1 * n).astype(int))
    )
