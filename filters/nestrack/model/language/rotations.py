"""Rotations as graph nodes. They are active and Hamilton's, and are held as unit quaternions.

Nothing here compares a node, other than `euler` and `canonical`, so a rotation is as smooth a
function of its inputs as it looks, and its derivatives hold at no turn and at half a turn.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from nestrack.model.language.graph import Node, call

# Added to a squared length, so that 0/0 never arises. It is far below the rounding of any angle.
_TINY = 1e-40
# Nearer than this to a pitch of 90°, roll and yaw are one turn, which counts as roll.
_LOCKED = 1e-7
# Ends the labels of the four normal draws of `uniform_rotation()`, before each one's number.
UNIFORM = "uniform_rotation"


class Quaternion(NamedTuple):
    w: Node
    x: Node
    y: Node
    z: Node

    @classmethod
    def from_vector(cls, vector: Sequence[Node]) -> Quaternion:
        if found := _behind(vector):
            return found
        angle = _length(vector)
        scale = call("sin", 0.5 * angle) / angle
        return cls(call("cos", 0.5 * angle), *(scale * x for x in vector))

    @classmethod
    def from_euler(cls, angles: Sequence[Node]) -> Quaternion:
        """Turn by roll about the world's x axis, then by pitch about y, then by yaw about z."""
        zero, turns = angles[0].graph.const(0), []
        for axis, angle in enumerate(angles):
            sines = [call("sin", 0.5 * angle) if each == axis else zero for each in range(3)]
            turns.append(cls(call("cos", 0.5 * angle), *sines))
        return turns[2] @ turns[1] @ turns[0]

    @classmethod
    def normalised(cls, parts: Sequence[Node]) -> Quaternion:
        scale = 1 / call("sqrt", parts[0].graph.total(x * x for x in parts))
        return cls(*(scale * x for x in parts))

    def __matmul__(self, other: Quaternion) -> Quaternion:
        (a, b, c, d), (w, x, y, z) = self, other
        return Quaternion(
            a * w - b * x - c * y - d * z,
            a * x + b * w + c * z - d * y,
            a * y + c * w + d * x - b * z,
            a * z + d * w + b * y - c * x,
        )

    def inverse(self) -> Quaternion:
        return Quaternion(self.w, -self.x, -self.y, -self.z)

    def canonical(self) -> list[Node]:
        """Return the parts with the sign that makes w not negative."""
        sign = call("where", call("lt", self.w, 0), -1, 1)
        return [sign * part for part in self]

    def vector(self) -> list[Node]:
        """Return the rotation vector, of length at most π. The arctangent ignores the sign."""
        length = _length(self[1:])
        scale = call("atan", length / self.w) / (0.5 * length)
        return [scale * x for x in self[1:]]

    def matrix(self) -> list[Node]:
        """Return the nine entries, by rows."""
        w, x, y, z = self
        a, b, c = 2 * x, 2 * y, 2 * z
        return [
            *(1 - b * y - c * z, a * y - c * w, a * z + b * w),
            *(a * y + c * w, 1 - a * x - c * z, b * z - a * w),
            *(a * z - b * w, b * z + a * w, 1 - a * x - b * y),
        ]

    def euler(self) -> list[Node]:
        """Return roll, pitch and yaw, by the method of Bernardes and Viollet (2022)."""
        w, x, y, z = self
        down, up = call("hypot", w - y, z + x), call("hypot", w + y, z - x)
        total, gap = call("atan2", z + x, w - y), call("atan2", z - x, w + y)
        total, gap = (
            call("where", call("lt", down, _LOCKED), -gap, total),
            call("where", call("lt", up, _LOCKED), -total, gap),
        )
        pitch = 2 * call("atan2", up, down) - math.pi / 2
        return [call("wrap", total - gap), pitch, call("wrap", total + gap)]


def _length(vector: Sequence[Node]) -> Node:
    return call("sqrt", vector[0].graph.total(x * x for x in vector) + _TINY)


def _behind(vector: Sequence[Node]) -> Quaternion | None:
    """Return the quaternion that these nodes are the `vector` of, if they are one's."""
    scale = next((x.args[0] for x in vector if x.op == "mul"), None)
    if scale is None or scale.op != "div" or scale.args[0].op != "atan":
        return None
    ratio = scale.args[0].args[0]
    if ratio.op != "div":
        return None
    found = Quaternion(ratio.args[1], *(x.args[1] if x.op == "mul" else x for x in vector))
    return found if found.vector() == list(vector) else None
