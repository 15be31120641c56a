"""The space that a state lies in: `plus`, `minus` and `mean` (Hertzberg and others, 2013).

A *point* has one number for each column, and so has a *step* from it. `kinds` says what each
column is. An angle lies within ±π. A rotation takes three columns: in a point they are its
rotation vector, and in a step they are a turn about the world's axes, as in `quaternions`.

A Gaussian is a matrix whose first row is a point, its mean, and whose other rows are steps from
that. To add, merge or compare Gaussians, take them `to_tangent` at one point, work on them as
plain numbers, and bring the result back `from_tangent`.
"""

import math

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.jit import INT, INTS, MATRIX, VECTOR, kernel, piece, routine
from nestrack.kernels.core.quaternions import (
    Quaternion,
    from_vector,
    to_vector,
    turn_between,
    turn_slopes,
    turned,
)

# A MODE is a plain number that takes only a few values, which are never averaged in a merge.
PLAIN, ANGLE, MODE, ROTATION_X, ROTATION_Y, ROTATION_Z = range(6)


@piece
def wrapped(angle: float) -> float:
    """Return an angle in (-π, π]."""
    return angle if abs(angle) < math.pi else angle - math.tau * -((0.5 - angle / math.tau) // 1)


@piece
def rotation_at(point: Reals, column: int) -> Quaternion:
    """Return the rotation whose first column this is."""
    return from_vector(point[column], point[column + 1], point[column + 2])


@piece
def put_rotation(point: Reals, column: int, q: Quaternion) -> None:
    point[column], point[column + 1], point[column + 2] = to_vector(q)


@routine(INTS, VECTOR, VECTOR, VECTOR)
def plus(kinds: Ints, origin: Reals, step: Reals, out: Reals) -> None:
    """Write the point that is a step from `origin`. `out` may be either argument."""
    for at in range(len(kinds)):
        if kinds[at] == ROTATION_X:
            end = turned(rotation_at(origin, at), step[at], step[at + 1], step[at + 2])
            put_rotation(out, at, end)
        elif kinds[at] < ROTATION_X:
            total = origin[at] + step[at]
            out[at] = wrapped(total) if kinds[at] == ANGLE else total


@routine(INTS, VECTOR, VECTOR, VECTOR)
def minus(kinds: Ints, point: Reals, origin: Reals, out: Reals) -> None:
    """Write the shortest step from `origin` to a point. `out` may be either argument."""
    for at in range(len(kinds)):
        if kinds[at] == ROTATION_X:
            turn = turn_between(rotation_at(origin, at), rotation_at(point, at))
            out[at], out[at + 1], out[at + 2] = turn
        elif kinds[at] < ROTATION_X:
            gap = point[at] - origin[at]
            out[at] = wrapped(gap) if kinds[at] == ANGLE else gap


@routine(MATRIX, INT, INT, INT)
def carry_root(gaussian: Reals, rows: int, column: int, back: int) -> None:
    """Restate one rotation's part of a root, in rows 1 to `rows`, as steps from the mean.

    The first row holds the mean as a turn from some origin, and the root holds changes of that
    turn. If `back` is not 0, do the reverse.
    """
    x, y, z = column, column + 1, column + 2
    xx, xy, yx, yy, zx, zy = turn_slopes(gaussian[0, x], gaussian[0, y], gaussian[0, z])
    if back:
        scale = 1 / (xx * yy - xy * yx)
        xx, xy, yx, yy = scale * yy, -scale * xy, -scale * yx, scale * xx
        zx, zy = -(zx * xx + zy * yx), -(zx * xy + zy * yy)
    for row in range(1, rows):
        a, b = gaussian[row, x], gaussian[row, y]
        gaussian[row, x], gaussian[row, y] = xx * a + xy * b, yx * a + yy * b
        gaussian[row, z] += zx * a + zy * b


@routine(INTS, MATRIX, VECTOR)
def to_tangent(kinds: Ints, gaussian: Reals, origin: Reals) -> None:
    """Make a Gaussian that of the step from `origin`, which must not be its own first row."""
    minus(kinds, gaussian[0], origin, gaussian[0])
    for column in range(len(kinds)):
        if kinds[column] == ROTATION_X:
            carry_root(gaussian, len(gaussian), column, 1)


@routine(INTS, MATRIX, VECTOR)
def from_tangent(kinds: Ints, gaussian: Reals, origin: Reals) -> None:
    """Undo `to_tangent`."""
    for column in range(len(kinds)):
        if kinds[column] == ROTATION_X:
            carry_root(gaussian, len(gaussian), column, 0)
    plus(kinds, origin, gaussian[0], gaussian[0])


@piece
def _mean_rotation(weights: Reals, points: Reals, column: int, heaviest: int) -> Quaternion:
    """Return the leading eigenvector of the mean of q qᵀ (Markley and others, 2007)."""
    ww = wx = wy = wz = xx = xy = xz = yy = yz = zz = 0.0
    for i in range(len(weights)):
        if weights[i] > 0:
            w, x, y, z = rotation_at(points[i], column)
            a, b, c = weights[i] * w, weights[i] * x, weights[i] * y
            ww, wx, wy, wz = ww + a * w, wx + a * x, wy + a * y, wz + a * z
            xx, xy, xz = xx + b * x, xy + b * y, xz + b * z
            yy, yz, zz = yy + c * y, yz + c * z, zz + weights[i] * z * z
    w, x, y, z = rotation_at(points[heaviest], column)
    for _ in range(200):
        a, b = ww * w + wx * x + wy * y + wz * z, wx * w + xx * x + xy * y + xz * z
        c, d = wy * w + xy * x + yy * y + yz * z, wz * w + xz * x + yz * y + zz * z
        scale = 1 / math.sqrt(a * a + b * b + c * c + d * d)
        change = abs(a * scale - w) + abs(b * scale - x) + abs(c * scale - y) + abs(d * scale - z)
        w, x, y, z = a * scale, b * scale, c * scale, d * scale
        if change < 1e-13:
            break
    return w, x, y, z


@routine(INTS, VECTOR, MATRIX, VECTOR)
def mean(kinds: Ints, weights: Reals, points: Reals, out: Reals) -> None:
    """Write the mean of (count, columns) points, whose weights sum to 1.

    A point of weight 0 may hold anything. Measuring from the heaviest point keeps precision.
    """
    heaviest = 0
    for i in range(len(weights)):
        heaviest = i if weights[i] > weights[heaviest] else heaviest
    for at in range(len(kinds)):
        if kinds[at] == ROTATION_X:
            put_rotation(out, at, _mean_rotation(weights, points, at, heaviest))
        elif kinds[at] < ROTATION_X:
            origin, along, across = points[heaviest, at], 0.0, 0.0
            for i in range(len(weights)):
                if weights[i] > 0 and kinds[at] == ANGLE:
                    along += weights[i] * math.cos(points[i, at] - origin)
                    across += weights[i] * math.sin(points[i, at] - origin)
                elif weights[i] > 0:
                    along += weights[i] * (points[i, at] - origin)
            circular = kinds[at] == ANGLE
            out[at] = wrapped(origin + math.atan2(across, along)) if circular else origin + along


@kernel(INTS, MATRIX, MATRIX, MATRIX, brief=True)
def plus_each(kinds: Ints, origins: Reals, steps: Reals, out: Reals) -> None:
    """Apply `plus` to each row. One row of `origins` may serve all."""
    for i in range(len(out)):
        plus(kinds, origins[i % len(origins)], steps[i], out[i])


@kernel(INTS, MATRIX, MATRIX, MATRIX, brief=True)
def minus_each(kinds: Ints, points: Reals, origins: Reals, out: Reals) -> None:
    """Apply `minus` to each row. One row of `origins` may serve all."""
    for i in range(len(out)):
        minus(kinds, points[i], origins[i % len(origins)], out[i])


@kernel(INTS, VECTOR, MATRIX, VECTOR, brief=True)
def mean_of(kinds: Ints, weights: Reals, points: Reals, out: Reals) -> None:
    mean(kinds, weights, points, out)


@kernel(INTS, MATRIX, VECTOR, INT, brief=True)
def change_tangent(kinds: Ints, gaussian: Reals, origin: Reals, inward: int) -> None:
    """Apply `to_tangent`, or `from_tangent` if `inward` is 0."""
    if inward:
        to_tangent(kinds, gaussian, origin)
    else:
        from_tangent(kinds, gaussian, origin)
