"""A square-root Kalman filter for each particle.

A covariance is kept as a root (see `roots`), and every update is a series of plane rotations
of its rows.

`values` is (columns, particles): outer values and inner means. `roots` is (particles, inner²).
`inner` lists the inner columns. Sparse matrices are flat lists of (row, column, term), where the
term is the row of `terms` that holds that entry for each particle.
"""

import math

import numpy as np

from nestrack.kernels.arrays import Indices, Ints, Reals
from nestrack.kernels.jit import INDICES, INT, INTS, MATRIX, VECTOR, kernel, piece
from nestrack.kernels.moments import circular_moments, linear_moments
from nestrack.kernels.roots import hypotenuse, log_normal, wrapped

# An outer value with this little of its spread left is already decided by the earlier ones.
_DECIDED = 1e-10


@piece
def _gather(work: Reals, pivot: int, rows: int, column: int) -> None:
    """Rotate the rows after `pivot` into it, until it alone has an entry in this column."""
    top, start, end = np.uint64(pivot), np.uint64(column + 1), np.uint64(work.shape[1])
    for row in range(np.uint64(pivot + 1), np.uint64(rows)):
        if work[row, column] != 0:
            length = hypotenuse(work[top, column], work[row, column])
            cos, sin = work[top, column] / length, work[row, column] / length
            work[top, column], work[row, column] = length, 0.0
            for at in range(start, end):
                a, b = work[top, at], work[row, at]
                work[top, at], work[row, at] = cos * a + sin * b, cos * b - sin * a


@piece
def root_spread(root: Reals, size: int, state: int) -> float:
    square = 0.0
    for row in range(size):
        square += root[row * size + state] ** 2
    if 1e-280 < square < 1e280:
        return math.sqrt(square)
    spread = 0.0
    for row in range(size):
        spread = math.hypot(spread, root[row * size + state])
    return spread


@kernel(MATRIX, INDICES, MATRIX, MATRIX)
def deviate(roots: Reals, ancestors: Indices, normals: Reals, out: Reals) -> None:
    """Turn standard `normals` into draws about each ancestor's mean. Both are (inner, draws)."""
    size = len(out)
    for draw in range(len(ancestors)):
        for state in range(size):
            total = 0.0
            for row in range(size):
                total += normals[row, draw] * roots[ancestors[draw], row * size + state]
            out[state, draw] = total


@piece
def predict_one(
    old_roots: Reals, ancestors: Indices, terms: Reals, entries: Ints, inner: Ints, revealed: int,
    sources: int, values: Reals, roots: Reals, particle: int, work: Reals, shift: Reals,
    spreads: Reals,
) -> None:  # fmt: skip
    """Do `predict` for one filter. The last three arguments are scratch."""
    size, columns = len(inner), len(values)
    width = revealed + size
    for target in range(width):
        shift[target] = spreads[target] = 0.0
    for row in range(len(work)):
        for target in range(width):
            work[row, target] = 0.0
    for at in range(0, len(entries), 3):
        target, source, slope = entries[at], entries[at + 1], terms[entries[at + 2], particle]
        if source >= size:
            work[source, target] = slope
        else:
            for row in range(size):
                work[row, target] += slope * old_roots[ancestors[particle], row * size + source]
    for target in range(revealed):
        for row in range(sources):
            spreads[target] += abs(work[row, target])

    pivot = 0
    for target in range(revealed):
        _gather(work, pivot, sources, target)
        if abs(work[pivot, target]) > _DECIDED * spreads[target]:
            surprise = (terms[columns + target, particle] - shift[target]) / work[pivot, target]
            for later in range(target + 1, width):
                shift[later] += surprise * work[pivot, later]
            pivot += 1

    for column in range(columns):
        values[column, particle] = terms[column, particle]
    for state in range(size):
        _gather(work, pivot + state, sources, revealed + state)
        values[inner[state], particle] += shift[revealed + state]
        for other in range(size):
            roots[particle, state * size + other] = work[pivot + state, revealed + other]


@kernel(MATRIX, INDICES, MATRIX, INTS, INTS, INT, INT, MATRIX, MATRIX, INT, INT)
def predict(
    old_roots: Reals,
    ancestors: Indices,
    terms: Reals,
    entries: Ints,
    inner: Ints,
    revealed: int,
    sources: int,
    values: Reals,
    roots: Reals,
    first: int,
    last: int,
) -> None:
    """Move a range of filters, and condition them on the outer values that were drawn.

    `entries` maps the old inner states, then the noises (`sources` in all), to the `revealed`
    outer values, then the new inner states. `terms` starts with the new `values` before
    conditioning, and then each revealed value's distance from its mean.
    """
    width = revealed + len(inner)
    work, shift = np.empty((max(sources, width), width)), np.empty(width)
    spreads = np.empty(width)
    for particle in range(first, last):
        predict_one(
            old_roots, ancestors, terms, entries, inner, revealed, sources, values, roots, particle,
            work, shift, spreads,
        )  # fmt: skip


@piece
def update_one(
    terms: Reals, entries: Ints, sensors: Ints, inner: Ints, values: Reals, roots: Reals,
    log_weights: Reals, particle: int, work: Reals, shift: Reals,
) -> None:  # fmt: skip
    """Do `update` for one filter. Row 0 of `work` is a sensor's noise, and column 0 its reading."""
    size = len(inner)
    log_weights[particle] += terms[0, particle]
    for row in range(size):
        shift[row] = 0.0
        for state in range(size):
            work[1 + row, 1 + state] = roots[particle, row * size + state]
    for sensor in range(0, len(sensors), 5):
        gap, sd = terms[sensors[sensor], particle], terms[sensors[sensor + 1], particle]
        for row in range(size + 1):
            work[row, 0] = work[0, row] = 0.0
        work[0, 0] = sd if sd >= 0 else math.nan
        for at in range(sensors[sensor + 3], sensors[sensor + 4], 3):
            source, slope = entries[at + 1], terms[entries[at + 2], particle]
            gap -= slope * shift[source]
            for row in range(size):
                work[1 + row, 0] += slope * work[1 + row, 1 + source]
        circular = sensors[sensor + 2] != 0
        gap = wrapped(gap) if circular else gap
        _gather(work, 0, size + 1, 0)
        if work[0, 0] == 0 and abs(gap) < 1e-9:  # An exact reading of what is known exactly.
            continue
        log_weights[particle] += log_normal(gap, work[0, 0], circular)
        for state in range(size):
            shift[state] += gap / work[0, 0] * work[0, 1 + state]
    for row in range(size):
        values[inner[row], particle] += shift[row]
        for state in range(size):
            roots[particle, row * size + state] = work[1 + row, 1 + state]


@kernel(MATRIX, INTS, INTS, INTS, MATRIX, MATRIX, VECTOR, INT, INT)
def update(
    terms: Reals,
    entries: Ints,
    sensors: Ints,
    inner: Ints,
    values: Reals,
    roots: Reals,
    log_weights: Reals,
    first: int,
    last: int,
) -> None:
    """Update a range of filters in place, one independent sensor after another.

    `sensors` is a flat list of (term of the residual, term of the sd, whether it is an angle,
    first entry, end of its entries). Term 0 is the log likelihood of all the other observations.
    """
    size = len(inner)
    work, shift = np.empty((size + 1, size + 1)), np.empty(size)
    for particle in range(first, last):
        update_one(
            terms, entries, sensors, inner, values, roots, log_weights, particle, work, shift
        )


@kernel(MATRIX, MATRIX, VECTOR, INTS, INTS, VECTOR, MATRIX)
def summarise_mixture(
    values: Reals,
    roots: Reals,
    log_weights: Reals,
    inner: Ints,
    angles: Ints,
    weights: Reals,
    moments: Reals,
) -> tuple[float, float]:
    """Fill the normalised `weights`, and `moments` with each column's mean and sd.

    Returns the log of the total weight, and the ESS. What is not finite gets weight zero.
    """
    columns, count = values.shape
    spreads = np.empty((columns, count))
    heaviest = 0
    for i in range(count):
        for column in range(columns):
            spreads[column, i] = 0.0
        for state in range(len(inner)):
            spreads[inner[state], i] = root_spread(roots[i], len(inner), state)
        alive = log_weights[i] < math.inf
        for column in range(columns):
            alive &= abs(values[column, i]) + spreads[column, i] < math.inf
        if not alive:
            log_weights[i] = -math.inf
        if log_weights[i] > log_weights[heaviest]:
            heaviest = i
    top, total, squares = log_weights[heaviest], 0.0, 0.0
    if top == -math.inf:
        return top, 0.0
    for i in range(count):
        weights[i] = math.exp(log_weights[i] - top)
        total += weights[i]
    for i in range(count):
        weights[i] /= total
        squares += weights[i] * weights[i]
    for column in range(columns):
        origin = values[column, heaviest]
        if angles[column]:
            mean, spread = circular_moments(weights, values[column], spreads[column], origin)
        else:
            mean, spread = linear_moments(weights, values[column], spreads[column], origin)
        moments[0, column], moments[1, column] = mean, spread
        if not abs(mean) + spread < math.inf:
            return -math.inf, 0.0
    return top + math.log(total), min(1.0, 1 / (squares * count))
