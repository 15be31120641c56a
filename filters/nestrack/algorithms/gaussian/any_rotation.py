"""`uniform_rotation()` as a few Gaussians: each with its own tilt, and every heading."""

import math
from collections.abc import Callable

from nestrack.kernels.gaussian.rotated_points import WIDEST_HEADING
from nestrack.model.language.distributions import select
from nestrack.model.language.graph import Node
from nestrack.model.language.rotations import UNIFORM, Quaternion

TILTS = 12
# Of one Gaussian that has to cover the whole sphere; its points then reach half-way round.
_WIDEST_TILT = 0.9
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))


def is_part(node: Node) -> bool:
    """Tell whether this is one of the four normal draws of a uniform rotation."""
    return node.op == "gauss" and isinstance(node.value, tuple) and node.value[-2:-1] == (UNIFORM,)


def any_rotation(part: Node, tilts: int, choose: Callable[[list[Node]], Node]) -> Quaternion:
    """Return what stands in for the four draws. `choose` makes a choice with these chances."""
    graph = part.graph
    zero, spread = graph.const(0), min(1.3 / math.sqrt(tilts), _WIDEST_TILT)
    x, y, z = (graph.gauss((*part.value[:-2], "turn", axis)) for axis in range(3))
    centres = []
    for number in range(tilts):  # A Fibonacci lattice of the directions that may be up.
        tilt, bearing = math.acos(1 - (2 * number + 1) / tilts), number * _GOLDEN_ANGLE
        vector = (tilt * math.cos(bearing), tilt * math.sin(bearing), 0) if tilts > 1 else (0, 0, 0)
        centres.append(Quaternion.from_vector([graph.const(each) for each in vector]))
    choice = choose([graph.const(1 / tilts)] * tilts) if tilts > 1 else zero
    centre = Quaternion(*(select(choice, parts) for parts in zip(*centres, strict=True)))
    heading = Quaternion.from_vector([zero, zero, WIDEST_HEADING * z])
    return heading @ Quaternion.from_vector([spread * x, spread * y, zero]) @ centre
