"""Rule out the part of a Gaussian where an equation is undefined.

A program's *edges* are outputs that must not be negative, such as the argument of a square root.
If a sigma point lies beyond one, the Gaussian is replaced by the moments of its part inside, and
weighed by that part's mass.
"""

import math

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.jit import piece
from nestrack.kernels.gaussian.programs import CURVED, EXPANDED, VARIABLES, section
from nestrack.kernels.gaussian.roots import LOG_ROOT_TAU
from nestrack.kernels.gaussian.sigma_points import pair_count


@piece
def truncated_moments(inside: float) -> tuple[float, float, float]:
    """Return the mass, mean and sd of the part of a standard normal that is above `-inside`."""
    if inside < -20:
        return 1e-89 * 20 / -inside, -inside - 1 / inside, -1 / inside
    mass = math.erfc(-inside / math.sqrt(2)) / 2
    shift = math.exp(-0.5 * inside * inside - LOG_ROOT_TAU) / mass
    return mass, shift, math.sqrt(1 - shift * (shift + inside))


@piece
def is_crossed(values: Reals, edge: int) -> bool:
    """Tell whether a point lies beyond an edge. All values but the centre's are relative to it."""
    least = 0.0
    for at in range(1, values.shape[1]):
        least = min(least, values[edge, at])
    return bool(values[edge, 0] + least < 0)


@piece
def cut_off(gaussian: Reals, mean: float, slopes: Reals, column: int, direction: Reals) -> float:
    """Keep the part of a Gaussian inside an edge, and return its mass.

    The edge has that mean, and a `column` of slopes by the Gaussian's leading rows. `direction`
    gets those, as a unit vector.
    """
    spread = 0.0
    for row in range(len(direction)):
        spread = math.hypot(spread, slopes[row, column])
    if not 0 < spread < math.inf:
        return 1.0
    mass, shift, kept = truncated_moments(mean / spread)
    for row in range(len(direction)):
        direction[row] = slopes[row, column] / spread
    for at in range(gaussian.shape[1]):
        along = 0.0
        for row in range(len(direction)):
            along += direction[row] * gaussian[1 + row, at]
        gaussian[0, at] += shift * along
        for row in range(len(direction)):
            gaussian[1 + row, at] -= (1 - kept) * direction[row] * along
    return mass


@piece
def extrapolate(program: Ints, values: Reals) -> None:
    """Give the points that have no value one in line with the nearer points on their axes.

    A truncated Gaussian has its mean only one sd inside, so its far points may still be outside.
    """
    size, curved = program[VARIABLES], len(section(program, CURVED))
    for number in range(program[EXPANDED]):
        row, centre = values[number], values[number, 0]
        for axis in range(curved):
            down = 1 + size + 3 * axis
            if not abs(row[1 + axis]) < math.inf:
                row[1 + axis] = 2 * row[down + 1] - centre
            if not abs(row[down]) < math.inf:
                row[down] = 2 * row[down + 2] - centre
        at = 1 + size + 3 * curved
        for i in range(curved if pair_count(curved) else 0):
            for j in range(i):
                if not abs(row[at]) < math.inf:
                    row[at] = row[1 + i] + row[1 + j] - centre
                if not abs(row[at + 1]) < math.inf:
                    row[at + 1] = row[1 + size + 3 * i] + row[1 + size + 3 * j] - centre
                at += 2
