"""A chance of detection that depends on the state, such as a field of view.

It may jump, which sigma points would miss, so it is averaged over a fixed set of points. A Gaussian
that straddles an edge is split, so that a miss can move its weight to where the sensor is blind.
"""

from typing import NamedTuple

import numpy as np

from nestrack.kernels.core.arrays import Indices, Ints, Reals
from nestrack.kernels.core.instructions import MEMORY
from nestrack.kernels.core.jit import (
    INT,
    INTS,
    MATRIX,
    REAL,
    STACK,
    VECTOR,
    array_piece,
    kernel,
    piece,
)
from nestrack.kernels.core.records import plain
from nestrack.kernels.gaussian.gaussian_sum import ROOM, SIDE, split
from nestrack.kernels.gaussian.sigma_points import most_curved
from nestrack.kernels.tape.runner import output, run_block, run_prelude
from nestrack.kernels.targets.tracks import (
    EXISTENCE,
    IN_SIGHT,
    TRACKS,
    Tracks,
    copy_gaussian,
    first_of,
    linked_merge,
    put,
    room_for,
    scatter,
    turn,
)

Field = tuple[Ints, Ints, Reals]
"""The tape of the chance, the columns that it reads, and (columns, points) standard normals."""
FIELD = plain(INTS, INTS, MATRIX)
# A Gaussian is split while its share of a target, times the chance's variance, is above this.
_WORTH_SPLITTING = 5e-3


class _Workspace(NamedTuple):
    tape: Ints
    columns: Ints
    normals: Reals
    scalars: Reals
    none: Indices
    memory: Reals
    points: Reals


@array_piece
def _prepare(field: Field, scalars: Reals, size: int) -> _Workspace:
    tape, columns, normals = field
    memory, points = np.empty(tape[MEMORY]), np.empty((size, normals.shape[1]))
    run_prelude(tape, memory, scalars)
    return _Workspace(tape, columns, normals, scalars, np.empty(0, np.uint32), memory, points)


@piece
def _chance(w: _Workspace, turned: Reals) -> tuple[float, float]:
    """Return the chance's mean and variance. Its values stay in the tape's memory."""
    count, total, square = w.points.shape[1], 0.0, 0.0
    scatter(turned, w.columns, w.normals, w.points)
    run_block(w.tape, w.memory, w.scalars, 0, w.points, w.none, w.points, 1, 0, count)
    chances = w.memory[output(w.tape, 0) :]
    for at in range(count):
        total, square = total + chances[at], square + chances[at] ** 2
    return total / count, square / count - (total / count) ** 2


@piece
def _steepest(w: _Workspace, turned: Reals, work: Reals) -> None:
    """Put in `work[0, 0]` the direction in which the chance's slope and curvature are greatest."""
    read, mean = len(w.columns), _chance(w, turned)[0]
    chances, slopes, curves, both = w.memory[output(w.tape, 0) :], work[0, 1], work[1], work[2]
    work.fill(0.0)
    for i in range(read):
        for at in range(w.points.shape[1]):
            term = (chances[at] - mean) * w.normals[i, at]
            slopes[i] += term
            for j in range(read):
                curves[i, j] += term * w.normals[j, at]
    for i in range(read):
        for j in range(read):
            both[i, j] = slopes[i] * slopes[j] + 1e-9 * (i == j)
            for k in range(read):
                both[i, j] += curves[i, k] * curves[j, k] / 2
    most_curved(both[:read], work[0, 0], work[0, 1])


@kernel(FIELD, VECTOR, STACK)
def chances_of(field: Field, scalars: Reals, gaussians: Reals) -> Reals:
    """Return each Gaussian's chance of being detected."""
    size = gaussians.shape[2]
    w, turned = _prepare(field, scalars, size), np.empty((size + 2, size))
    chances = np.empty(len(gaussians))
    for i in range(len(gaussians)):
        turn(gaussians[i], w.columns, turned)
        chances[i] = _chance(w, turned)[0]
    return chances


@kernel(TRACKS, FIELD, VECTOR, INTS, INT, INT, REAL)
def miss_tracks(
    tracks: Tracks, field: Field, scalars: Reals, kinds: Ints, most: int, most_undetected: int,
    fineness: float,
) -> tuple[Tracks, Reals]:  # fmt: skip
    """Return the sums given that their targets were missed, and each one's chance of that."""
    table, starts, weights, gaussians = tracks
    size, room = len(kinds), ROOM * max(most, most_undetected)
    w, turned = _prepare(field, scalars, size), np.empty((size + 2, size))
    read = len(w.columns)
    out = room_for(len(table), len(weights) + len(table) * most + most_undetected, size)
    parts, work = np.empty((room, size + 1, size)), np.empty((3, read + 1, read))
    shares, chances, variances = np.empty(room), np.empty(room), np.empty(room)
    missed = np.empty(len(table))
    for track in range(len(table)):
        count = before = starts[track + 1] - starts[track]
        limit, scale = (most, table[track, EXISTENCE]) if track else (most_undetected, fineness)
        for i in range(count):
            turn(gaussians[starts[track] + i], w.columns, turned)
            copy_gaussian(turned, parts[i])
            shares[i] = weights[starts[track] + i]
            chances[i], variances[i] = _chance(w, parts[i])
        while count + 2 <= ROOM * limit:
            worst, need = -1, _WORTH_SPLITTING / scale
            for i in range(count):
                if shares[i] * variances[i] > need:
                    worst, need = i, shares[i] * variances[i]
            if worst < 0:
                break
            _steepest(w, parts[worst], work)
            split(parts[worst], work[0, 0], parts[count], parts[count + 1])
            shares[count] = shares[count + 1] = SIDE * shares[worst]
            shares[worst] *= 1 - 2 * SIDE
            for i in (worst, count, count + 1):
                chances[i], variances[i] = _chance(w, parts[i])
            count += 2
        missed[track] = 0.0
        for i in range(count):
            shares[i] *= max(1 - table[track, IN_SIGHT] * chances[i], 1e-12)
            missed[track] += shares[i]
        if count > before:
            linked_merge(shares[:count], parts[:count], kinds, limit, 1.0 if track else fineness)
        put(out, track, table[track], shares[:count], parts, kinds)
    return first_of(out, len(table)), missed
