"""Take sigma points through all the steps of a stiff move, and find the noise that it adds."""

import math

import numpy as np

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.jit import INT, INTS, MATRIX, VECTOR, kernel
from nestrack.kernels.gaussian.roots import column_length, reflect
from nestrack.kernels.tape.runner import linked_evaluate

# Derivatives are differences over these shares of a state's size, and of a standard noise.
_OF_STATE, _OF_NOISE = 1e-7, 1e-3


@kernel(INTS, VECTOR, INT, MATRIX, INT, MATRIX, MATRIX)
def follow_points(
    tape: Ints, scalars: Reals, place: int, steps: Reals, noises: int, points: Reals, root: Reals
) -> bool:
    """Move `points`, (columns, points), in place; the first is the mean. Tell if the noise is mild.

    The tape reads the columns and then the noises, and gives the columns after a step and then
    `Rates.longest`. `root`, (columns, columns), gets that of the noise's covariance, which is
    carried along the mean's path to first order.
    """
    size, count = points.shape
    rows = size + noises if noises else 0
    before, after = np.zeros((size + noises, count + rows)), np.empty((size + 1, count + rows))
    work, shifts = np.zeros((size + noises + 1, size)), np.full(size + noises, _OF_NOISE)
    scales, none = np.empty(size), np.empty(0, np.uint32)
    for noise in range(noises):
        before[size + noise, count + size + noise] = _OF_NOISE
    for step in range(len(steps)):
        for column in range(size):
            scales[column] = abs(points[column, 0]) + column_length(work, 0, size, column) + 1e-300
        for row in range(min(rows, size)):
            reach = 1e-100
            for column in range(size):
                reach = max(reach, abs(work[row, column]) / scales[column])
            shifts[row] = _OF_STATE / reach
        for column in range(size):
            for point in range(count):
                before[column, point] = points[column, point]
            for row in range(rows):
                shift = shifts[row] * work[row, column] if row < size else 0.0
                before[column, count + row] = points[column, 0] + shift
        scalars[place], scalars[place + 2] = steps[step, 0], steps[step, 1]
        linked_evaluate(tape, scalars, 0, before, none, before, 1, after, 0, count + rows)
        if after[size, 0] < math.inf:
            return False
        for column in range(size):
            for point in range(count):
                points[column, point] = after[column, point]
            for row in range(rows):
                work[row, column] = (after[column, count + row] - after[column, 0]) / shifts[row]
        for column in range(min(rows, size)):
            reflect(work, column, rows, column, column, size)
    for row in range(size):
        for column in range(size):
            root[row, column] = work[row, column]
    return True
