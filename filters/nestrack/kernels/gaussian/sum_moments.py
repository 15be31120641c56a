"""The mean and each column's standard deviation, of one Gaussian and of a sum of them."""

import math

import numpy as np

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.jit import INTS, MATRIX, STACK, VECTOR, kernel, linked, routine
from nestrack.kernels.core.pointers import ahead
from nestrack.kernels.core.state_space import ANGLE, ROTATION_X, ROTATION_Z, mean, to_tangent
from nestrack.kernels.gaussian.moments import circular_moments, linear_moments
from nestrack.kernels.gaussian.roots import column_length, wrapped
from nestrack.kernels.gaussian.rotated_points import WIDEST_HEADING, has_rotation


@routine(INTS, MATRIX, VECTOR, VECTOR)
def own_moments(kinds: Ints, gaussian: Reals, means: Reals, sds: Reals) -> None:
    """Also wrap the Gaussian's angles, and narrow a heading that is wider than a uniform one."""
    size, squares = len(kinds), ahead(sds, 0)
    for column in range(size):
        squares[column] = 0.0
    for row in range(size):
        entries = ahead(gaussian, (1 + row) * size)
        for column in range(size):
            squares[column] += entries[column] * entries[column]
    for column in range(size):
        usual = 1e-280 < squares[column] < 1e280
        sd = math.sqrt(squares[column]) if usual else column_length(gaussian, 1, 1 + size, column)
        if kinds[column] == ANGLE:
            gaussian[0, column], sd = wrapped(gaussian[0, column]), min(sd, math.pi)
        elif kinds[column] == ROTATION_Z and sd > WIDEST_HEADING * (1 + 1e-12):
            for row in range(1, 1 + size):
                gaussian[row, column] *= WIDEST_HEADING / sd
            sd = column_length(gaussian, 1, 1 + size, column)
        means[column], sds[column] = gaussian[0, column], sd


@kernel(INTS, VECTOR, STACK, VECTOR, VECTOR)
def _sum_moments(kinds: Ints, weights: Reals, gaussians: Reals, means: Reals, sds: Reals) -> None:
    count, size = len(weights), len(kinds)
    turns, table = gaussians, np.empty((2, count))
    if has_rotation(kinds):
        turns = gaussians.copy()
        mean(kinds, weights, turns.reshape(count, -1), means)
        for i in range(count):
            to_tangent(kinds, turns[i], means)
    for column in range(size):
        parts = turns if kinds[column] >= ROTATION_X else gaussians
        for i in range(count):
            table[0, i] = parts[i, 0, column]
            table[1, i] = column_length(parts[i], 1, 1 + size, column)
        if kinds[column] in (ANGLE, ROTATION_Z):
            centre, sds[column] = circular_moments(weights, table[0], table[1], table[0, 0])
        else:
            centre, sds[column] = linear_moments(weights, table[0], table[1], table[0, 0])
        if kinds[column] < ROTATION_X:
            means[column] = centre


sum_moments = linked(_sum_moments)
