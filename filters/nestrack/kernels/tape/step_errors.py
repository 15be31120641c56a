"""Judge whether a model with rates has enough sub-steps, by taking each whole and in two parts."""

import math

import numpy as np

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.jit import INT, INTS, MATRIX, REAL, VECTOR, kernel, linked, piece
from nestrack.kernels.tape.runner import linked_evaluate

# The error allowed in one sub-step, as shares of a state's spread, its change and its size.
_OF_SPREAD, _OF_CHANGE, _OF_SIZE = 1e-4, 1e-7, 1e-13
# The same at a jump in a rate, where shorter steps gain little.
_JUMP_OF_SPREAD, _JUMP_OF_TRAVEL = 0.03, 1e-3
_MANY = 64
# Halves would miss a forcing whose period divides the move, as a daily one does with daily rows.
_CUT = (3 - math.sqrt(5)) / 2


@kernel(INTS, VECTOR, INT, REAL, REAL, MATRIX, MATRIX)
def _move_part(
    tape: Ints, scalars: Reals, place: int, start: float, end: float, points: Reals, out: Reals
) -> None:
    scalars[place], scalars[place + 1] = start, 1 - end
    count = out.shape[1]
    linked_evaluate(tape, scalars, 0, points, np.empty(0, np.uint32), points, 1, out, 0, count)


_move = linked(_move_part)


@piece
def _finite_points(table: Reals, size: int) -> int:
    """Return the bits of the points that are finite in every column."""
    bits = (1 << table.shape[1]) - 1
    for column in range(size):
        for point in range(table.shape[1]):
            bits &= ~((not abs(table[column, point]) < math.inf) << point)
    return int(bits)


@kernel(INTS, VECTOR, INT, MATRIX, MATRIX, INT)
def excess_error(
    tape: Ints, scalars: Reals, place: int, moments: Reals, directions: Reals, count: int
) -> tuple[float, bool]:
    """Return the worst error of `count` sub-steps over its allowance, and if that does at a jump.

    The tape gives the columns after a sub-step, then the sd of their noises. The shares of the move
    that are done and left are at `place` in `scalars`, which is written to. `moments` is
    (2, columns): the means and sds. Points lie in `directions`, (columns, points), from the mean.
    """
    size, width = directions.shape
    start, points = np.empty((size, width)), np.empty((2 * size, width))
    whole, part = np.empty((2 * size, width)), np.empty((2 * size, width))
    finer, errors = np.empty((2 * size, width)), np.empty((size, width))
    travel, spread = np.empty((size, width)), np.empty(size)
    for column in range(size):
        for point in range(width):
            start[column, point] = moments[0, column]
            errors[column, point] = travel[column, point] = 0.0
    _move(tape, scalars, place, 0.0, 1 / count, start, whole)
    for column in range(size):
        kick = whole[size + column, 0]
        spread[column] = math.hypot(
            moments[1, column], min(abs(kick), 1e308) if kick == kick else 0
        )
        for point in range(width):
            start[column, point] += spread[column] * directions[column, point]
            points[column, point] = start[column, point]

    for number in range(count):
        cut = (number + _CUT) / count
        _move(tape, scalars, place, number / count, (number + 1) / count, points, whole)
        _move(tape, scalars, place, number / count, cut, points, part)
        _move(tape, scalars, place, cut, (number + 1) / count, part, finer)
        for column in range(size):
            for point in range(width):
                error = abs(whole[column, point] - finer[column, point])
                if error > errors[column, point] or math.isnan(error):
                    errors[column, point] = error
                travel[column, point] += abs(finer[column, point] - points[column, point])
                points[column, point] = finer[column, point]
        if number % 16 == 15 and not _finite_points(errors, size):
            break

    finite = _finite_points(errors, size)
    if finite != (1 << width) - 1:
        # Either the steps are too long, or a point has left the equations' domain. It says
        # nothing if it began outside, or if it leaves by short steps that the others can take.
        _move(tape, scalars, place, 0.0, 1e-12 / count, start, whole)
        began = _finite_points(whole, size)
        if not began:
            return 0.0, True
        if not finite or (count < _MANY and began & ~finite):
            return math.inf, False
    smooth = rough = 0.0
    for column in range(size):
        for point in range(width):
            if finite >> point & 1:
                error, way, sd = errors[column, point], travel[column, point], spread[column]
                floor = _OF_SIZE * (abs(points[column, point]) + way) + 1e-300
                smooth = max(smooth, error / (_OF_SPREAD * sd + _OF_CHANGE * way / count + floor))
                rough = max(rough, error / (_JUMP_OF_SPREAD * sd + _JUMP_OF_TRAVEL * way + floor))
    return smooth, rough <= 1
