"""Square roots of covariances.

A *root* R has RᵀR equal to the covariance: each row is what one independent standard normal adds
to the columns. Mixing the rows by an orthogonal map changes nothing, and that is all that the
Gaussian filters do to them. So a covariance may be singular, never turns indefinite, and survives
a very vague prior. A Gaussian is one matrix: its mean, then the rows of its root.
"""

import math

import numpy as np

from nestrack.kernels.core.arrays import Reals
from nestrack.kernels.core.jit import INT, MATRIX, piece, routine

LOG_ROOT_TAU = 0.5 * math.log(math.tau)
# The sd from which an angle's other turns count.
WRAPS_FROM = 0.4


@piece
def hypotenuse(a: float, b: float) -> float:
    square = a * a + b * b
    return math.sqrt(square) if 1e-280 < square < 1e280 else math.hypot(a, b)


@piece
def wrapped(angle: float) -> float:
    return float(angle - math.tau * np.ceil(angle / math.tau - 0.5))


@piece
def log_normal(gap: float, spread: float, circular: bool) -> float:
    """Return the log density of a gap. With no spread, only a gap of 0 is possible."""
    if spread == 0:
        return 0.0 if gap == 0 else -math.inf
    z = gap / spread
    turns = 1.0
    if circular and spread > 7:
        return -2 * LOG_ROOT_TAU
    if circular and spread > WRAPS_FROM:
        for k in range(1, 9):
            for other in (z + k * math.tau / spread, z - k * math.tau / spread):
                turns += math.exp(0.5 * (z * z - other * other))
    return math.log(turns / spread) - 0.5 * z * z - LOG_ROOT_TAU


@piece
def column_length(rows: Reals, first: int, last: int, column: int) -> float:
    """Return the standard deviation that some rows of a root give a column."""
    square = 0.0
    for row in range(first, last):
        square += rows[row, column] ** 2
    if 1e-280 < square < 1e280:
        return math.sqrt(square)
    total = 0.0
    for row in range(first, last):
        total = hypotenuse(total, rows[row, column]) if rows[row, column] else total
    return total


@routine(MATRIX, INT, INT, INT, INT, INT)
def reflect(work: Reals, pivot: int, rows: int, column: int, start: int, end: int) -> None:
    """Mix rows `pivot` to `rows`, in columns `start` to `end`, until `pivot` alone has `column`.

    This is a Householder reflection. The last row of `work` is scratch.
    """
    top, scratch, at = np.uint64(pivot), np.uint64(len(work) - 1), np.uint64(column)
    first, last, bottom = np.uint64(start), np.uint64(end), np.uint64(rows)
    largest, best, entries = 0.0, top, 0
    for row in range(top, bottom):
        entries += work[row, at] != 0
        if not abs(work[row, at]) <= largest:
            largest, best = abs(work[row, at]), np.uint64(row)
    if best != top:  # With the largest row on top, small rows keep their precision.
        for j in range(first, last):
            work[top, j], work[best, j] = work[best, j], work[top, j]
    if entries < 2:
        return
    lead = work[top, at]
    size = -math.copysign(column_length(work, pivot, rows, column), lead)
    scale, gain = 1 / (lead - size), (size - lead) / size
    for j in range(first, last):
        work[scratch, j] = work[top, j]
    for row in range(top + np.uint64(1), bottom):
        weight = work[row, at] * scale
        if weight != 0:
            for j in range(first, last):
                work[scratch, j] += weight * work[row, j]
    for row in range(top + np.uint64(1), bottom):
        weight = work[row, at] * scale * gain
        if weight != 0:
            for j in range(first, last):
                work[row, j] -= weight * work[scratch, j]
        work[row, at] = 0.0
    for j in range(first, last):
        work[top, j] -= gain * work[scratch, j]
    work[top, at] = size


@routine(MATRIX, INT, MATRIX)
def compress(work: Reals, rows: int, gaussian: Reals) -> None:
    """Give a Gaussian the square root of what `rows` rows of `work` give its first columns."""
    size = gaussian.shape[1]
    for column in range(size if rows > size else 0):
        reflect(work, column, rows, column, column, size)
    for row in range(size):
        for column in range(size):
            gaussian[1 + row, column] = work[row, column] if row < rows else 0.0


@piece
def factorise(matrix: Reals, size: int) -> float:
    """Turn a definite matrix's lower triangle into its Cholesky factor; return the log of |it|."""
    product, total = 1.0, 0.0
    for i in range(np.uint64(size)):
        for j in range(i + np.uint64(1)):
            rest = matrix[i, j]
            for k in range(j):
                rest -= matrix[i, k] * matrix[j, k]
            if j < i:
                matrix[i, j] = rest / matrix[j, j]
            else:
                rest = max(rest, 1e-15 * matrix[i, i], 1e-100)
                matrix[i, i], product = math.sqrt(rest), product * rest
        if not 1e-100 < product < 1e100:
            product, total = 1.0, total + math.log(product)
    return total + math.log(product)


@piece
def whiten(factor: Reals, vector: Reals, size: int) -> float:
    """Divide a vector by a Cholesky factor, in place, and return its squared length."""
    square = 0.0
    for i in range(np.uint64(size)):
        rest = vector[i]
        for k in range(i):
            rest -= factor[i, k] * vector[k]
        vector[i] = rest / factor[i, i]
        square += vector[i] ** 2
    return square
