"""The usual row in one call, since with few targets the calls cost as much as their work."""

import numba
import numpy as np

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.jit import INT, INTS, MATRIX, REAL, VECTOR, kernel, linked
from nestrack.kernels.core.records import plain
from nestrack.kernels.targets.absorbing import CLUTTER, CODE, LOG_ODDS, MARKS, POSITION, absorb
from nestrack.kernels.targets.advancing import MOTION, Motion, advance
from nestrack.kernels.targets.linear_maps import linked_evaluate_lines
from nestrack.kernels.targets.pairing import HYPOTHESES, Hypotheses, pair
from nestrack.kernels.targets.scan_sensors import SENSORS, Sensors
from nestrack.kernels.targets.shifting import shift_tracks
from nestrack.kernels.targets.tracks import TRACKS, Tracks

Detections = tuple[Reals, Ints, Reals, Reals]
"""Their readings, their places in the row, their attributes, and any codes of their classes."""
DETECTIONS = plain(MATRIX, INTS, MATRIX, VECTOR)

_advance, _shift = linked(advance, TRACKS), linked(shift_tracks, TRACKS)
_pair, _absorb = linked(pair, HYPOTHESES), linked(absorb, numba.types.Tuple([TRACKS, REAL, INT]))


@kernel(TRACKS, SENSORS, VECTOR, INTS, INT, DETECTIONS, INTS, MATRIX)
def mark_and_pair(
    tracks: Tracks, sensors: Sensors, scalars: Reals, kinds: Ints, most: int,
    detections: Detections, odds_tape: Ints, normals: Reals,
) -> tuple[Hypotheses, Reals]:  # fmt: skip
    """Return the hypotheses and the marks that `absorb` takes. Even odds have an empty tape."""
    readings, positions, attributes, codes = detections
    marks = np.empty((MARKS, len(readings)))
    for at in range(len(readings)):
        marks[POSITION, at], marks[LOG_ODDS, at] = positions[at], 0.0
        marks[CODE, at] = codes[at] if len(codes) else 0.0
    if len(odds_tape):
        linked_evaluate_lines(odds_tape, scalars, attributes, marks[LOG_ODDS : LOG_ODDS + 1])
    clutter = marks[CLUTTER : CLUTTER + 1]
    return _pair(tracks, sensors, scalars, kinds, most, readings, normals, clutter), marks


_mark_and_pair = linked(mark_and_pair, numba.types.Tuple([HYPOTHESES, MATRIX]))


@kernel(
    TRACKS, MOTION, INTS, INT, SENSORS, VECTOR, DETECTIONS, INTS, MATRIX, INTS, MATRIX, REAL, REAL
)
def take_scan(
    tracks: Tracks, motion: Motion, kinds: Ints, most: int, sensors: Sensors, scalars: Reals,
    detections: Detections, odds_tape: Ints, normals: Reals, shifted: Ints, shift: Reals,
    chance: float, label: float,
) -> tuple[Tracks, float, int]:  # fmt: skip
    """Move the tracks, shift them, and take detections that are all alike, as `absorb` does."""
    tracks = _advance(tracks, motion, kinds, most)
    if len(shifted):
        tracks = _shift(tracks, sensors, scalars, kinds, shifted, detections[0], chance, shift)
    hypotheses, marks = _mark_and_pair(
        tracks, sensors, scalars, kinds, most, detections, odds_tape, normals
    )
    return _absorb(tracks, np.empty(0), hypotheses, chance, marks, label, kinds, most)
