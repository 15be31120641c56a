"""Sigma points for rotations, which lets the rest of a step treat their columns as plain numbers.

A point is placed as a turn from the mean, and a rotation that comes out is read as a turn from the
centre's. Meanwhile a mean is *flat*: a rotation vector with a turn simply added, until `settle`.
"""

import math

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.jit import INT, INTS, MATRIX, VECTOR, piece, routine
from nestrack.kernels.core.quaternions import (
    Quaternion,
    from_vector,
    to_vector,
    turn_between,
    turned,
)
from nestrack.kernels.core.state_space import (
    ROTATION_X,
    carry_root,
    put_rotation,
    rotation_at,
    wrapped,
)
from nestrack.kernels.gaussian.programs import CHOICES, INPUTS, KINDS, VARIABLES, WRAPS, section

# About the sd of a uniform angle. Any wider, and its sigma points would pass each other.
WIDEST_HEADING = 0.99 * math.pi / math.sqrt(3)


@piece
def has_rotation(kinds: Ints) -> bool:
    found = False
    for kind in kinds:
        found |= kind == ROTATION_X
    return found


@piece
def _at(points: Reals, column: int, point: int) -> Quaternion:
    return from_vector(points[column, point], points[column + 1, point], points[column + 2, point])


@routine(INTS, MATRIX)
def rotate_points(program: Ints, points: Reals) -> None:
    """Make flat points into rotations. Their turns about z are kept in the rows after the last."""
    kinds, spare = section(program, KINDS), program[VARIABLES] + program[CHOICES]
    for x in range(len(kinds)):
        if kinds[x] == ROTATION_X:
            centre, y, z = _at(points, x, 0), x + 1, x + 2
            for at in range(1, points.shape[1]):
                a, b = points[x, at] - points[x, 0], points[y, at] - points[y, 0]
                c = points[spare + x // 3, at] = points[z, at] - points[z, 0]
                points[x, at], points[y, at], points[z, at] = to_vector(turned(centre, a, b, c))


@routine(INTS, MATRIX, MATRIX)
def flatten_values(program: Ints, points: Reals, values: Reals) -> None:
    """Make the rotations among the outputs flat. A heading stays nearest to its point's own."""
    kinds, inputs = section(program, WRAPS), program[INPUTS]
    spare = program[VARIABLES] + program[CHOICES]
    for x in range(len(kinds)):
        if kinds[x] == ROTATION_X:
            centre = _at(values, x, 0)
            for at in range(1, values.shape[1]):
                a, b, c = turn_between(centre, _at(values, x, at))
                own = points[spare + x % inputs // 3, at] if inputs else 0.0
                values[x, at], values[x + 1, at] = values[x, 0] + a, values[x + 1, 0] + b
                values[x + 2, at] = values[x + 2, 0] + own + wrapped(c - own)


@routine(INTS, MATRIX, INT, VECTOR)
def settle(kinds: Ints, gaussian: Reals, rows: int, origin: Reals) -> None:
    """Give a Gaussian of so many rows, whose mean is flat from `origin`, true rotations."""
    mean = gaussian[0]
    for x in range(len(kinds)):
        if kinds[x] == ROTATION_X:
            for column in range(x, x + 3):
                mean[column] -= origin[column]
            carry_root(gaussian, rows, x, 0)
            put_rotation(mean, x, turned(rotation_at(origin, x), mean[x], mean[x + 1], mean[x + 2]))
