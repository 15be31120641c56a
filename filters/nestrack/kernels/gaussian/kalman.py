"""A square-root Kalman filter for each particle.

A covariance is kept as a root (see `roots`), and every update is a series of plane rotations
of its rows.

`values` is (columns, particles): outer values and inner means. `roots` is (particles, inner²).
`inner` lists the inner columns. Sparse matrices are flat lists of (row, column, term), where the
term is the row of `terms` that holds that entry for each particle.
"""

import math

import numpy as np

from nestrack.kernels.core.arrays import Indices, Ints, Reals
from nestrack.kernels.core.jit import (
    INDICES,
    INT,
    INTS,
    MATRIX,
    REAL,
    VECTOR,
    kernel,
    piece,
    routine,
)
from nestrack.kernels.core.pointers import INT_POINTER, POINTER, ahead, keep_alive
from nestrack.kernels.gaussian.moments import circular_moments, linear_moments
from nestrack.kernels.gaussian.roots import hypotenuse, log_normal, wrapped

# An outer value with this little of its spread left is already decided by the earlier ones.
_DECIDED = 1e-10
SENSOR_SIZE = 5


@routine(POINTER, INT, INT, INT)
def _gather(top: Reals, rows: int, width: int, columns: int) -> None:
    """Rotate the rows below `top` into it, until it alone has an entry in the first column.

    Rows are `width` apart, and have so many `columns` from there on.
    """
    for number in range(1, rows):
        row = ahead(top, number * width)
        if row[0] != 0:
            length = hypotenuse(top[0], row[0])
            cos, sin = top[0] / length, row[0] / length
            top[0], row[0] = length, 0.0
            for at in range(1, columns):
                a, b = top[at], row[at]
                top[at], row[at] = cos * a + sin * b, cos * b - sin * a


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


@routine(POINTER, POINTER, INT, INT_POINTER, INT, INT_POINTER, *[INT] * 4, *[POINTER] * 3)
def predict_one(
    old_root: Reals, terms: Reals, stride: int, entries: Ints, length: int, inner: Ints, size: int,
    columns: int, revealed: int, sources: int, values: Reals, root: Reals, scratch: Reals,
) -> None:  # fmt: skip
    """Do `predict` for one filter, whose terms and values are `stride` apart."""
    width = revealed + size
    shift, spreads, work = scratch, ahead(scratch, width), ahead(scratch, 2 * width)
    for at in range(width * (2 + max(sources, width))):
        scratch[at] = 0.0
    for at in range(0, length, 3):
        target, source, slope = entries[at], entries[at + 1], terms[entries[at + 2] * stride]
        if source >= size:
            work[source * width + target] = slope
        else:
            for row in range(size):
                work[row * width + target] += slope * old_root[row * size + source]
    for target in range(revealed):
        for row in range(sources):
            spreads[target] += abs(work[row * width + target])

    pivot = 0
    for target in range(revealed):
        top = ahead(work, pivot * width)
        _gather(ahead(top, target), sources - pivot, width, width - target)
        if abs(top[target]) > _DECIDED * spreads[target]:
            surprise = (terms[(columns + target) * stride] - shift[target]) / top[target]
            for later in range(target + 1, width):
                shift[later] += surprise * top[later]
            pivot += 1

    for column in range(columns):
        values[column * stride] = terms[column * stride]
    for state in range(size):
        top = ahead(work, (pivot + state) * width + revealed)
        _gather(ahead(top, state), sources - pivot - state, width, size - state)
        values[inner[state] * stride] += shift[revealed + state]
        for other in range(size):
            root[state * size + other] = top[other]


@routine(POINTER, INT, INT_POINTER, INT_POINTER, INT, POINTER, POINTER, POINTER, returns=REAL)
def narrow_root(
    terms: Reals, stride: int, entries: Ints, sensor: Ints, size: int, root: Reals, gain: Reals,
    slopes: Reals,
) -> float:  # fmt: skip
    """Narrow a root by one reading, and return the sd of its prediction. `slopes` is scratch.

    `gain` gets how far a miss of one such sd moves the mean.
    """
    for row in range(size):
        slopes[row] = gain[row] = 0.0
    for at in range(sensor[3], sensor[4], 3):
        source, slope = entries[at + 1], terms[entries[at + 2] * stride]
        for row in range(size):
            slopes[row] += slope * root[row * size + source]
    # Each row that the sensor sees is rotated into the row of its noise.
    sd = terms[sensor[1] * stride]
    spread = sd if sd >= 0 else math.nan
    for row in range(size):
        if slopes[row] != 0:
            length = hypotenuse(spread, slopes[row])
            cos, sin, spread = spread / length, slopes[row] / length, length
            for state in range(size):
                a, b = gain[state], root[row * size + state]
                gain[state], root[row * size + state] = cos * a + sin * b, cos * b - sin * a
    return float(spread)


@piece
def shift_mean(
    terms: Reals, stride: int, entries: Ints, sensor: Ints, size: int, gain: Reals, spread: float,
    shift: Reals,
) -> float:  # fmt: skip
    """Add a reading's part to the mean's `shift`, and return its log density."""
    gap = terms[sensor[0] * stride]
    for at in range(sensor[3], sensor[4], 3):
        gap -= terms[entries[at + 2] * stride] * shift[entries[at + 1]]
    gap = wrapped(gap) if sensor[2] else gap
    if spread == 0 and abs(gap) < 1e-9:  # An exact reading of what is known exactly.
        return 0.0
    for state in range(size):
        shift[state] += gap / spread * gain[state]
    return log_normal(gap, spread, sensor[2] != 0)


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
    size, count = len(inner), values.shape[1]
    scratch = np.empty((revealed + size) * (2 + max(sources, revealed + size)))
    for particle in range(first, last):
        predict_one(
            ahead(old_roots, ancestors[particle] * size * size), ahead(terms, particle), count,
            ahead(entries, 0), len(entries), ahead(inner, 0), size, len(values), revealed, sources,
            ahead(values, particle), ahead(roots, particle * size * size), ahead(scratch, 0),
        )  # fmt: skip
    keep_alive(scratch)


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
    shift = np.empty(3 * size)
    for particle in range(first, last):
        log_weights[particle] += terms[0, particle]
        for state in range(size):
            shift[state] = 0.0
        for sensor in range(0, len(sensors), SENSOR_SIZE):
            own = ahead(terms, particle), terms.shape[1], ahead(entries, 0), ahead(sensors, sensor)
            root, gain = ahead(roots, particle * size * size), ahead(shift, size)
            spread = narrow_root(*own, size, root, gain, ahead(gain, size))
            log_weights[particle] += shift_mean(*own, size, gain, spread, ahead(shift, 0))
        for state in range(size):
            values[inner[state], particle] += shift[state]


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
