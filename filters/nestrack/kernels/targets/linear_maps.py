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
from nestrack.kernels.core.simd import (
    WIDTH,
    Lanes,
    Memory,
    Variable,
    emitted,
    llvm,
    muladd,
    steps,
    when,
    where,
)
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
    read, each, count = len(columns), 2 * len(columns) + 1, len(gaussians)
    averaged = max(each - 1, 1)  # The last point is the mean itself.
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
        for point in range(averaged):
            own = values[entry, point * count :]
            for i in range(np.uint64(count)):
                means[i] += own[i] * (1 / averaged)
        for point in range(each if row == column else 0):
            own = values[entry, point * count :]
            for i in range(np.uint64(count)):
                excess = abs(own[i] / means[i] - 1)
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


def _dot(a: Memory, b: Memory, count: Lanes) -> Lanes:
    total = Variable(0)
    for at in steps(count * WIDTH):
        total.set(muladd(a[at], b[at], total.get()))
    return total.get()


@emitted()
def _factorise_lanes(
    slopes: Memory, own: Memory, work: Memory, sound: Memory, outputs: Lanes, size: Lanes
) -> None:
    """Find Cholesky factors, and whether each is precise enough. The last axis is of the lanes.

    `own` is (columns, rows) of the Gaussians' roots. `work` is (outputs, size + outputs): for each
    output, its column of the mapped root, and then that of the noise, which the factor's replaces.
    """
    stride, fine = (size + outputs) * WIDTH, Variable(1)
    for out in steps(outputs, 1):
        for column in steps(size, 1):
            slope, into = slopes.get(out * size + column), work + out * stride
            with when(slope.differs(0)):
                for at in steps(size * WIDTH):
                    into[at] = muladd(slope.broadcast(), own[column * size * WIDTH + at], into[at])
    for i in steps(outputs, 1):
        a, place = work + i * stride, (size + i) * WIDTH
        variance = a[place] + _dot(a, a, size)
        pivot = variance - _dot(a + size * WIDTH, a + size * WIDTH, i)
        usable = (pivot > PRECISE * variance + 1e-280) & (pivot < 1e280)
        fine.set(where(usable | variance.equals(0), fine.get(), 0))
        scale = where(usable, 1 / llvm("sqrt", pivot), 0)
        a[place] = pivot * scale
        for ahead in steps(outputs - i - 1, 1):
            b = a + (ahead + 1) * stride
            rest = b[place] + _dot(a, b, size) - _dot(a + size * WIDTH, b + size * WIDTH, i)
            b[place] = rest * scale
    sound[0] = fine.get()


@piece
def _map_lanes(
    slopes: Reals, gaussians: Reals, noise: Reals, roots: Reals, own: Reals, work: Reals,
    sound: Reals, exact: Reals,
) -> None:  # fmt: skip
    outputs, size, noisy = np.uint64(len(slopes)), np.uint64(len(own)), np.uint64(len(noise))
    one, apart = np.uint64(1), np.uint64(noise.shape[2] > 1)
    for start in range(0, len(gaussians), WIDTH):
        first, count = np.uint64(start), np.uint64(min(WIDTH, len(gaussians) - start))
        for cell in range(np.uint64(work.size)):
            work.flat[cell] = 0.0
        for lane in range(count):
            for row in range(size):
                for column in range(size):
                    own[column, row, lane] = gaussians[first + lane, row + one, column]
            for j in range(noisy):
                for i in range(j + one):
                    work[j, size + i, lane] = noise[i, j, apart * (first + lane)]
        _factorise_lanes(slopes, own, work, sound, len(slopes), len(own))
        for lane in range(count):
            at = first + lane
            for i in range(outputs):
                for j in range(i, outputs):
                    roots[at, i, j] = work[j, size + i, lane]
            if not sound[lane]:
                _map_exactly(slopes, gaussians[at], noise, int(apart * at), exact, roots[at])


@kernel(MATRIX, STACK, STACK)
def mapped_roots(slopes: Reals, gaussians: Reals, noise: Reals) -> Reals:
    """Return each Gaussian's triangular root of the outputs, given their (outputs, columns) slopes.

    `noise` is that of the leading outputs, as `noise_over` gives it; or one for all the Gaussians.
    It goes through the covariance wherever that is precise enough.
    """
    outputs, size = slopes.shape
    roots, own = np.zeros((len(gaussians), outputs, outputs)), np.zeros((size, size, WIDTH))
    work, sound = np.empty((outputs, size + outputs, WIDTH)), np.empty(WIDTH)
    exact = np.empty((size + len(noise) + 1, outputs))
    _map_lanes(slopes, gaussians, noise, roots, own, work, sound, exact)
    return roots


linked_mapped_roots = linked(mapped_roots, STACK)
