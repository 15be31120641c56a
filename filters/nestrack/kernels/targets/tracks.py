"""Many Gaussian sums in one set of arrays.

Row i of the table describes track i, whose components are those from `starts[i]` to
`starts[i + 1]`, with weights that sum to 1. Row 0 stands for all the targets that have never been
detected, and its existence is their expected number.
"""

import math

import numba
import numpy as np

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.jit import (
    INT,
    INTS,
    MATRIX,
    REAL,
    STACK,
    VECTOR,
    array_piece,
    kernel,
    linked,
    piece,
    routine,
)
from nestrack.kernels.core.records import plain
from nestrack.kernels.gaussian.gaussian_sum import SUMMARY_SIZE, refine, summarise
from nestrack.kernels.gaussian.reduction import ANGLE, CHEAP, linked_reduce
from nestrack.kernels.gaussian.roots import reflect, wrapped

# LABEL names the detection that began the track. DETECTION is its likeliest in this row, or -1.
# IN_SIGHT is the chance that it is not hidden, if it exists. STRAYS counts the detections of
# another class that it has taken since the last of its own. From CLASS come the code and the votes
# of three classes, the likeliest first.
EXISTENCE, LABEL, DETECTION, IN_SIGHT, STRAYS, CLASS = range(6)
FIELDS = CLASS + 6
Tracks = tuple[Reals, Ints, Reals, Reals]
"""The table, the starts, the components' weights, and their Gaussians."""
TRACKS = plain(MATRIX, INTS, VECTOR, STACK)
# No track is kept below this existence.
FAINTEST = 1e-7
# With so many Gaussians, a nonlinearity below this is not worth a split.
MILD = 0.1

linked_refine = linked(refine, numba.types.Tuple([VECTOR, STACK]))
_summarise = linked(summarise)


@array_piece
def room_for(count: int, components: int, size: int) -> Tracks:
    starts = np.empty(count + 1, np.int64)
    starts[0] = 0
    gaussians = np.empty((components, size + 1, size))
    return np.empty((count, FIELDS)), starts, np.empty(components), gaussians


@array_piece
def first_of(tracks: Tracks, count: int) -> Tracks:
    table, starts, weights, gaussians = tracks
    return table[:count], starts[: count + 1], weights[: starts[count]], gaussians[: starts[count]]


@piece
def copy_gaussian(source: Reals, target: Reals) -> None:
    """Either may have a scratch row at its end."""
    for at in range(np.uint64(source.shape[1] * (source.shape[1] + 1))):
        target.flat[at] = source.flat[at]


@piece
def is_finite(gaussian: Reals) -> bool:
    """Tell whether its numbers, and their squares, are."""
    finite = True
    for at in range(np.uint64(gaussian.size)):
        finite &= bool(abs(gaussian.flat[at]) < 1e150)
    return finite


@routine(TRACKS, INT, VECTOR, VECTOR, STACK, INTS)
def put(out: Tracks, at: int, fields: Reals, shares: Reals, sources: Reals, kinds: Ints) -> None:
    """Write a track after the last. Components with no weight, or not finite, are left out."""
    table, starts, weights, gaussians = out
    end, total = starts[at], 0.0
    for i in range(len(shares)):
        if shares[i] > 0 and is_finite(sources[i]):
            copy_gaussian(sources[i], gaussians[end])
            for column in range(len(kinds)):
                if kinds[column] == ANGLE:
                    gaussians[end, 0, column] = wrapped(gaussians[end, 0, column])
            weights[end], total, end = shares[i], total + shares[i], end + 1
    for i in range(starts[at], end):
        weights[i] /= total
    for field in range(FIELDS):
        table[at, field] = fields[field]
    starts[at + 1] = end
    if not total:
        table[at, EXISTENCE] = 0.0


@kernel(VECTOR, STACK, INTS, INT, REAL)
def merge(weights: Reals, gaussians: Reals, kinds: Ints, most: int, fineness: float) -> None:
    """Reduce a sum of any total weight. With more `fineness`, fewer merges pass as cheap."""
    total = 0.0
    for weight in weights:
        total += weight
    for i in range(len(weights) if total else 0):
        weights[i] = weights[i] / total * fineness
    linked_reduce(weights, gaussians, kinds, max(most, 1), CHEAP)


linked_merge = linked(merge)


@kernel(TRACKS, INTS, REAL, VECTOR)
def summarise_tracks(
    tracks: Tracks, kinds: Ints, least: float, shared: Reals
) -> tuple[float, Reals]:
    """Return the expected number of targets, and a row for each track that is likely enough.

    That goes by the chance that it exists and is in sight. A row has the track's fields, its
    number, each column's mean, and each column's sd. Any `shared` variances are added to those.
    """
    table, starts, weights, gaussians = tracks
    size, count, expected = len(kinds), 0, table[0, EXISTENCE]
    rows, summary = np.empty((len(table), FIELDS + 1 + 2 * size)), np.empty(SUMMARY_SIZE + 2 * size)
    for track in range(1, len(table)):
        expected += table[track, EXISTENCE]
        if table[track, EXISTENCE] * table[track, IN_SIGHT] >= least:
            start, end = starts[track], starts[track + 1]
            _summarise(kinds, weights[start:end], gaussians[start:end], summary)
            for field in range(FIELDS):
                rows[count, field] = table[track, field]
            rows[count, FIELDS] = track
            for at in range(2 * size):
                rows[count, FIELDS + 1 + at] = summary[SUMMARY_SIZE + at]
            for column in range(len(shared)):
                at = FIELDS + 1 + size + column
                rows[count, at] = math.hypot(rows[count, at], math.sqrt(shared[column]))
            count += 1
    return expected, rows[:count]


@piece
def turn(gaussian: Reals, columns: Ints, turned: Reals) -> None:
    """Copy a Gaussian, so that only its root's leading rows touch these columns."""
    size = gaussian.shape[1]
    copy_gaussian(gaussian, turned)
    for row in range(len(columns)):
        reflect(turned, 1 + row, 1 + size, columns[row], 0, size)


@routine(MATRIX, INTS, MATRIX, MATRIX)
def scatter(turned: Reals, columns: Ints, normals: Reals, points: Reals) -> None:
    """Fill these columns' rows of `points`, from (at least as many, points) standard normals."""
    for column in columns:
        points[column].fill(turned[0, column])
        for row in range(len(columns)):
            slope = turned[1 + row, column]
            for at in range(points.shape[1]):
                points[column, at] += slope * normals[row, at]
