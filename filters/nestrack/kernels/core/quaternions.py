"""Unit quaternions as tuples (w, x, y, z), and the coordinates of a turn between two of them.

A *turn* (x, y, z) tilts by the rotation vector (x, y, 0), and then turns by z about the world's z
axis. A small one is the same as a rotation vector in the world's axes. A large one keeps heading
apart from tilt, so that one Gaussian can say that the tilt is known and the heading is not.
"""

import math

from nestrack.kernels.core.jit import piece

Quaternion = tuple[float, float, float, float]
Triple = tuple[float, float, float]


@piece
def from_vector(x: float, y: float, z: float) -> Quaternion:
    """Return the quaternion of a rotation vector."""
    square = x * x + y * y + z * z
    if square < 1e-5:  # The next terms are below the rounding error.
        w, scale = 1 - square / 8 * (1 - square / 48), 0.5 - square / 48 * (1 - square / 80)
    else:
        angle = math.sqrt(square)
        w, scale = math.cos(angle / 2), math.sin(angle / 2) / angle
    return w, scale * x, scale * y, scale * z


@piece
def to_vector(q: Quaternion) -> Triple:
    """Return the rotation vector, of length at most π. The quaternion may have any length."""
    w, x, y, z = q
    length = math.sqrt(x * x + y * y + z * z)
    scale = 2 * math.atan(length / w) / length if length > 0 else 0.0
    return scale * x, scale * y, scale * z


@piece
def product(a: Quaternion, b: Quaternion) -> Quaternion:
    return (
        a[0] * b[0] - a[1] * b[1] - a[2] * b[2] - a[3] * b[3],
        a[0] * b[1] + a[1] * b[0] + a[2] * b[3] - a[3] * b[2],
        a[0] * b[2] - a[1] * b[3] + a[2] * b[0] + a[3] * b[1],
        a[0] * b[3] + a[1] * b[2] - a[2] * b[1] + a[3] * b[0],
    )


@piece
def inverse(q: Quaternion) -> Quaternion:
    return q[0], -q[1], -q[2], -q[3]


@piece
def turned(origin: Quaternion, x: float, y: float, z: float) -> Quaternion:
    """Return a rotation after a turn."""
    return product(product(from_vector(0.0, 0.0, z), from_vector(x, y, 0.0)), origin)


@piece
def turn_between(origin: Quaternion, end: Quaternion) -> Triple:
    """Return the turn that takes one rotation to another."""
    w, x, y, z = product(end, inverse(origin))
    level = math.sqrt(w * w + z * z)
    cosine, sine = (w / level, z / level) if level > 0 else (1.0, 0.0)
    x, y, _ = to_vector((level, cosine * x + sine * y, cosine * y - sine * x, 0.0))
    return x, y, 2 * math.atan(sine / cosine)


@piece
def turn_slopes(x: float, y: float, z: float) -> tuple[float, float, float, float, float, float]:
    """Return the small turn that a change of this turn's x and y makes: a (3, 2) matrix by rows.

    A change of its z makes the same small turn about z.
    """
    square = x * x + y * y
    if square < 1e-5:
        twist, shrink = 0.5 - square / 24, 1 / 6 - square / 120
    else:
        angle = math.sqrt(square)
        # Toward a tilt of π the matrix turns singular, so it is held at its value for about 2.
        twist, shrink = (1 - math.cos(angle)) / square, min(1 - math.sin(angle) / angle, 0.55)
        shrink /= square
    xx, xy, yy = 1 - shrink * y * y, shrink * x * y, 1 - shrink * x * x
    half, _, _, other = from_vector(0.0, 0.0, z)
    cosine, sine = half * half - other * other, 2 * half * other
    return (
        cosine * xx - sine * xy, cosine * xy - sine * yy,
        sine * xx + cosine * xy, sine * xy + cosine * yy,
        -twist * y, twist * x,
    )  # fmt: skip
