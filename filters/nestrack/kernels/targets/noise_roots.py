"""The noise of a linear model, where it is correlated or its size depends on the state.

A box's noise grows with its height. Sigma points would treat that as a bend, at many times the
cost. Instead one tape gives the covariance's entries for all the Gaussians at once, averaged over
points a standard deviation out along each column that it reads.
"""

import math

import numba
import numpy as np

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.instructions import BLOCK, MEMORY
from nestrack.kernels.core.jit import INT, INTS, MATRIX, STACK, VECTOR, kernel, linked, piece
from nestrack.kernels.core.records import plain
from nestrack.kernels.gaussian.roots import column_length
from nestrack.kernels.tape.runner import output, run_block, run_prelude

Noise = tuple[Ints, Ints, Ints]
"""A tape, the columns that are its rows, and the place of each output in the flat covariance.
The places are in the upper triangle. With an empty tape, the model's noise is not of this kind."""
NOISE = plain(INTS, INTS, INTS)
NO_NOISE: Noise = (np.empty(0, np.int64),) * 3
# Over a Gaussian, a variance that differs by less than this share of its mean counts as even.
EVEN = 0.5


@kernel(INTS, VECTOR, MATRIX, MATRIX)
def evaluate_lines(tape: Ints, scalars: Reals, lines: Reals, out: Reals) -> None:
    """Fill (outputs, count) with a tape's values at the (count, rows) lines."""
    memory, none = np.empty(tape[MEMORY]), np.empty(0, np.uint32)
    rows = np.empty((lines.shape[1], min(BLOCK, len(lines))))
    run_prelude(tape, memory, scalars)
    for start in range(0, len(lines), BLOCK):
        count = min(BLOCK, len(lines) - start)
        for at in range(count):
            for row in range(len(rows)):
                rows[row, at] = lines[start + at, row]
        run_block(tape, memory, scalars, 0, rows, none, rows, 1, 0, count)
        for number in range(len(out)):
            source = output(tape, number)
            for at in range(count):
                out[number, start + at] = memory[source + at]


linked_evaluate_lines = linked(evaluate_lines)


@piece
def _upper_root(matrix: Reals) -> None:
    """Turn the upper triangle of a covariance, which may be singular, into its root."""
    size = np.uint64(len(matrix))
    for i in range(size):
        pivot = matrix[i, i]
        for k in range(i):
            pivot -= matrix[k, i] ** 2
        scale = 0.0 if pivot <= 1e-14 * matrix[i, i] else 1 / math.sqrt(pivot)
        for j in range(i, size):
            rest = matrix[i, j]
            for k in range(i):
                rest -= matrix[k, i] * matrix[k, j]
            matrix[i, j] = rest * scale


@kernel(NOISE, VECTOR, STACK, INT)
def noise_roots(noise: Noise, scalars: Reals, gaussians: Reals, size: int) -> tuple[Reals, Reals]:
    """Return each Gaussian's (size, size) root of the noise, and how uneven that is over it."""
    tape, columns, places = noise
    read, each = len(columns), max(2 * len(columns), 1)
    points = np.empty((each * len(gaussians), read))
    for i in range(len(gaussians)):
        for k in range(read):
            for at in range(each):
                points[each * i + at, k] = gaussians[i, 0, columns[k]]
            step = math.sqrt(read) * column_length(gaussians[i], 1, gaussians.shape[1], columns[k])
            points[each * i + 2 * k, k] += step
            points[each * i + 2 * k + 1, k] -= step
    values = np.empty((len(places), len(points)))
    linked_evaluate_lines(tape, scalars, points, values)
    roots, uneven = np.empty((len(gaussians), size, size)), np.empty(len(gaussians))
    roots.fill(0.0)
    uneven.fill(0.0)
    for entry in range(len(places)):
        row, column = divmod(places[entry], size)
        for i in range(len(gaussians)):
            mean, most = 0.0, 0.0
            for at in range(each * i, each * i + each):
                mean, most = mean + values[entry, at] / each, max(most, values[entry, at])
            roots[i, row, column] = mean
            if row == column and most > mean * (1 + uneven[i]):
                uneven[i] = most / mean - 1
    for i in range(len(gaussians)):
        _upper_root(roots[i])
    return roots, uneven


linked_noise_roots = linked(noise_roots, numba.types.Tuple([STACK, VECTOR]))
