"""Take many Gaussians through one linear map with noise, side by side in SIMD lanes.

The noise may be correlated, and its size may depend on the state, as a box's does on its height.
Sigma points would treat that as a bend, at many times the cost. Instead one tape gives the
covariance's entries for all the Gaussians, averaged over points a standard deviation out along each
column that it reads.
"""

import math

import numba
import numpy as np

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.instructions import BLOCK, MEMORY
from nestrack.kernels.core.jit import (
    INT,
    INTS,
    MATRIX,
    STACK,
    VECTOR,
    kernel,
    linked,
    piece,
    routine,
)
from nestrack.kernels.core.records import plain
from nestrack.kernels.gaussian.roots import column_length, reflect
from nestrack.kernels.tape.runner import output, run_block, run_prelude

Noise = tuple[Ints, Ints, Ints]
"""A tape, the columns that are its rows, and the place of each output in the flat covariance.
The places are in the upper triangle. With an empty tape, the model's noise is not of this kind."""
NOISE = plain(INTS, INTS, INTS)
NO_NOISE: Noise = (np.empty(0, np.int64),) * 3
# Over a Gaussian, a variance that differs by less than this share of its mean counts as even.
EVEN = 0.5
# A Cholesky pivot below this share of its variance has lost too many digits.
PRECISE = 1e-6
_LANES = 64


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


@kernel(NOISE, VECTOR, STACK, INT)
def noise_over(noise: Noise, scalars: Reals, gaussians: Reals, size: int) -> tuple[Reals, Reals]:
    """Return the upper triangles of (size, size, Gaussians) covariances, and how uneven each is."""
    tape, columns, places = noise
    read, each, count = len(columns), max(2 * len(columns), 1), len(gaussians)
    points, values = np.empty((each * count, read)), np.empty((len(places), each * count))
    for i in range(count):
        for k in range(read):
            for point in range(each):
                points[point * count + i, k] = gaussians[i, 0, columns[k]]
            step = math.sqrt(read) * column_length(gaussians[i], 1, gaussians.shape[1], columns[k])
            points[2 * k * count + i, k] += step
            points[(2 * k + 1) * count + i, k] -= step
    linked_evaluate_lines(tape, scalars, points, values)
    covariances, uneven = np.empty((size, size, count)), np.empty(count)
    covariances.fill(0.0)
    uneven.fill(0.0)
    for entry in range(len(places)):
        row, column = divmod(places[entry], size)
        means = covariances[row, column]
        for point in range(each):
            own = values[entry, point * count :]
            for i in range(np.uint64(count)):
                means[i] += own[i] * (1 / each)
        for point in range(each if row == column else 0):
            own = values[entry, point * count :]
            for i in range(np.uint64(count)):
                excess = own[i] / means[i] - 1
                uneven[i] = excess if excess > uneven[i] else uneven[i]
    return covariances, uneven


linked_noise_over = linked(noise_over, numba.types.Tuple([STACK, VECTOR]))


@routine(MATRIX, MATRIX, STACK, INT, MATRIX, MATRIX)
def _map_exactly(
    slopes: Reals, gaussian: Reals, noise: Reals, own: int, work: Reals, root: Reals
) -> None:
    """Find one root by reflections, which lose no digits."""
    (outputs, size), noisy = slopes.shape, len(noise)
    work.fill(0.0)
    for row in range(size):
        for out in range(outputs):
            for column in range(size):
                work[row, out] += slopes[out, column] * gaussian[1 + row, column]
    for i in range(noisy):  # The noise's own root. It may be singular.
        for j in range(i, noisy):
            rest = noise[i, j, own]
            for k in range(i):
                rest -= work[size + k, i] * work[size + k, j]
            if j > i:
                work[size + i, j] = rest / work[size + i, i]
            elif rest <= 1e-14 * noise[i, i, own]:
                break
            else:
                work[size + i, i] = math.sqrt(rest)
    for out in range(outputs):
        reflect(work, out, size + noisy, out, out, outputs)
        for column in range(outputs):
            root[out, column] = work[out, column]


@piece
def _add_product(total: Reals, a: Reals, b: Reals, sign: float, count: int) -> None:
    for lane in range(np.uint64(count)):
        total[lane] += sign * a[lane] * b[lane]


@kernel(MATRIX, STACK, STACK)
def mapped_roots(slopes: Reals, gaussians: Reals, noise: Reals) -> Reals:
    """Return each Gaussian's triangular root of the outputs, given their (outputs, columns) slopes.

    `noise` is that of the leading outputs, as `noise_over` gives it; or one for all the Gaussians.
    It goes through the covariance wherever that is precise enough, and skips the entries that are 0
    in every lane, as between the axes of most models.
    """
    (outputs, size), noisy, total = slopes.shape, len(noise), len(gaussians)
    lanes, apart = min(total, _LANES), int(noise.shape[2] > 1)
    roots, exact = np.empty((total, outputs, outputs)), np.empty((size + noisy + 1, outputs))
    rows, upper = np.empty((size, outputs, lanes)), np.empty((outputs, outputs, lanes))
    used, scratch = np.empty((size + outputs, outputs), np.int64), np.empty((4, lanes))
    entry, variance, scale, sound = scratch[0], scratch[1], scratch[2], scratch[3]
    roots.fill(0.0)
    for start in range(0, total, _LANES):
        count, own = min(_LANES, total - start), gaussians[start:]
        rows.fill(0.0)
        upper.fill(0.0)
        used.fill(0)
        sound.fill(1.0)
        for row in range(size):
            for column in range(size):
                present = False
                for lane in range(np.uint64(count)):
                    entry[lane] = own[lane, 1 + row, column]
                    present |= entry[lane] != 0
                for out in range(outputs if present else 0):
                    if slopes[out, column] != 0:
                        used[row, out], slope, into = 1, slopes[out, column], rows[row, out]
                        for lane in range(np.uint64(count)):
                            into[lane] += slope * entry[lane]
        for i in range(outputs):
            for j in range(i, outputs):
                into, present = upper[i, j], False
                for lane in range(count if j < noisy else 0):
                    into[lane] = noise[i, j, apart * (start + lane)]
                    present |= into[lane] != 0
                for row in range(size):
                    if used[row, i] and used[row, j]:
                        _add_product(into, rows[row, i], rows[row, j], 1.0, count)
                        present = True
                for lane in range(np.uint64(count if i == j else 0)):
                    variance[lane] = into[lane]
                for k in range(i):
                    if used[size + k, i] and used[size + k, j]:
                        _add_product(into, upper[k, i], upper[k, j], -1.0, count)
                        present = True
                if not present and i == j:
                    break
                for lane in range(np.uint64(count if i == j else 0)):
                    fine = (PRECISE * variance[lane] + 1e-280 < into[lane]) & (into[lane] < 1e280)
                    scale[lane], sound[lane] = 1 / math.sqrt(into[lane]), sound[lane] * fine
                used[size + i, j] = present
                for lane in range(np.uint64(count if present else 0)):
                    into[lane] *= scale[lane]
                    roots[np.uint64(start) + lane, i, j] = into[lane]
        for lane in range(count):
            if not sound[lane]:
                at = start + lane
                _map_exactly(slopes, own[lane], noise, apart * at, exact, roots[at])
    return roots


linked_mapped_roots = linked(mapped_roots, STACK)
