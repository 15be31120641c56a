"""Expand a program about a Gaussian by central differences (Nørgaard, Poulsen and Ravn, 2000).

In the Gaussian's own white coordinates, values at ±√3 give each output's slopes and curvatures.
Pairs of directions give the cross terms, and values half as far out give the cubic term, which
an odd function would otherwise hide. All points go through the tape in one pass.

The result is a root: first a row of slopes for each variable, then a row for each term of higher
order, scaled to its standard deviation. Those *bends* are what a single Gaussian misses.
"""

import math

from nestrack.kernels.core.arrays import Indices, Ints, Reals
from nestrack.kernels.core.instructions import BLOCK
from nestrack.kernels.core.jit import INDICES, INT, INTS, MATRIX, VECTOR, piece, routine
from nestrack.kernels.core.state_space import ANGLE
from nestrack.kernels.gaussian.programs import (
    CHOICES,
    CURVED,
    EXPANDED,
    TABLE,
    TAPE,
    VARIABLES,
    WRAPS,
    section,
)
from nestrack.kernels.gaussian.roots import reflect, wrapped
from nestrack.kernels.tape.runner import output, run_block

_STEP = math.sqrt(3)
_HERMITE_3 = (_STEP / 2) ** 3 - 3 * _STEP / 2
# Cross terms grow with the square of the number of curved variables.
MOST_CROSSED = 16


@piece
def pair_count(curved: int) -> int:
    return curved * (curved - 1) // 2 if curved <= MOST_CROSSED else 0


@piece
def point_count(program: Ints) -> int:
    curved = len(section(program, CURVED))
    return int(1 + program[VARIABLES] + 3 * curved + 2 * pair_count(curved))


@piece
def bend_count(program: Ints) -> int:
    curved = len(section(program, CURVED))
    return 2 * curved + pair_count(curved)


@routine(INTS, MATRIX, INT, MATRIX)
def place_points(program: Ints, gaussian: Reals, branch: int, points: Reals) -> None:
    """Fill `points`, (variables + choices, points). `gaussian` has a scratch row at its end.

    Its root is first turned so that only its leading rows touch the curved variables. In every
    other direction the program is linear, and one point is enough.
    """
    size, order = program[VARIABLES], section(program, CURVED)
    curved = len(order)
    for row in range(curved):
        reflect(gaussian, 1 + row, 1 + size, order[row], 0, size)
    for variable in range(size):
        mean, at = gaussian[0, variable], 1 + size
        points[variable, 0] = mean
        for row in range(size):
            points[variable, 1 + row] = mean + _STEP * gaussian[1 + row, variable]
        for row in range(curved):
            step = _STEP * gaussian[1 + row, variable]
            points[variable, at] = mean - step
            points[variable, at + 1], points[variable, at + 2] = mean + step / 2, mean - step / 2
            at += 3
        for i in range(curved if pair_count(curved) else 0):
            for j in range(i):
                step = _STEP * (gaussian[1 + i, variable] + gaussian[1 + j, variable])
                points[variable, at], points[variable, at + 1] = mean + step, mean - step
                at += 2
    table = section(program, TABLE)
    for choice in range(program[CHOICES]):
        for at in range(points.shape[1]):
            points[size + choice, at] = table[branch * program[CHOICES] + choice]


@routine(INTS, VECTOR, VECTOR, INDICES, MATRIX, MATRIX)
def evaluate_points(
    program: Ints, memory: Reals, scalars: Reals, none: Indices, points: Reals, values: Reals
) -> None:
    """Fill `values`, (outputs, points). The tape's prelude has been run; `none` is empty."""
    tape = section(program, TAPE)
    for start in range(0, points.shape[1], BLOCK):
        count = min(BLOCK, points.shape[1] - start)
        run_block(tape, memory, scalars, 0, points, none, points, 1, start, count)
        for number in range(len(values)):
            source = output(tape, number)
            for at in range(count if number < program[EXPANDED] else 1):
                values[number, start + at] = memory[source + at]


@piece
def _significant(term: float, size: float) -> float:
    """Drop what is only the rounding error of values of this size."""
    return term if abs(term) > 4e-15 * size else 0.0


@routine(INTS, MATRIX, VECTOR, MATRIX, INT)
def take_differences(program: Ints, values: Reals, means: Reals, root: Reals, first: int) -> None:
    """Write each expanded output's mean and root, into the columns from `first`."""
    size, curved = program[VARIABLES], len(section(program, CURVED))
    wraps = section(program, WRAPS)
    for number in range(program[EXPANDED]):
        column, centre = first + number, values[number, 0]
        for at in range(1, values.shape[1]):
            gap = values[number, at] - centre
            # Beyond the equations' domain there is no value. Holding the centre's counts as a
            # bend, so the Gaussian is split, and the parts that lie outside are dropped.
            gap = gap if abs(gap) < math.inf else 0.0
            values[number, at] = wrapped(gap) if wraps[number] == ANGLE else gap
        for row in range(curved, size):
            root[row, column] = values[number, 1 + row] / _STEP

        mean, at = centre, 1 + size
        for row in range(curved):
            up, down = values[number, 1 + row], values[number, at]
            magnitude = abs(centre) + abs(up)
            half_odd = (values[number, at + 1] - values[number, at + 2]) / 2
            cubic = _significant(half_odd - (up - down) / 4, magnitude) / _HERMITE_3
            curvature = _significant(up + down, magnitude) / 3
            mean += curvature / 2
            root[row, column] = (up - down) / (2 * _STEP)
            root[size + row, column] = curvature / math.sqrt(2)
            root[size + curved + row, column] = cubic * math.sqrt(6)
            at += 3
        means[column], row = mean, size + 2 * curved
        for i in range(curved if pair_count(curved) else 0):
            for j in range(i):
                up, down = values[number, at], values[number, at + 1]
                along = math.sqrt(2) * (root[size + i, column] + root[size + j, column])
                cross = _significant((up + down) / 3 - along, 4 * (abs(centre) + abs(up)))
                root[row, column] = cross / 2
                at, row = at + 2, row + 1


@routine(VECTOR, MATRIX)
def add_bending(bends: Reals, bending: Reals) -> None:
    """Add the square of one output's Hessian, given its bends, to `bending`, (curved, curved)."""
    curved = len(bending)
    for i in range(curved):
        bending[i, i] += bends[i] ** 2 + bends[curved + i] ** 2
    pairs = bends[2 * curved :]
    for i in range(curved if pair_count(curved) else 0):
        for j in range(i + 1):
            total = 0.0
            for k in range(curved):
                if i != j or k != i:
                    total += _hessian(bends, pairs, i, k) * _hessian(bends, pairs, j, k)
            bending[i, j] += total / 2
            bending[j, i] = bending[i, j]


@piece
def _hessian(bends: Reals, pairs: Reals, i: int, j: int) -> float:
    high, low = max(i, j), min(i, j)
    return float(math.sqrt(2) * bends[i] if i == j else pairs[high * (high - 1) // 2 + low])


@piece
def most_curved(bending: Reals, direction: Reals, scratch: Reals) -> float:
    """Find the leading eigenvector by power iteration; return its share of the trace."""
    curved, trace, steepest = len(bending), 0.0, 0
    for i in range(curved):
        trace += bending[i, i]
        steepest = i if bending[i, i] > bending[steepest, steepest] else steepest
    if not 0 < trace < math.inf:
        return 0.0
    for i in range(curved):
        direction[i] = i == steepest
    share = 0.0
    for _ in range(6):
        share = 0.0
        for i in range(curved):
            scratch[i] = 0.0
            for j in range(curved):
                scratch[i] += bending[i, j] / trace * direction[j]
            share += scratch[i] ** 2
        share = math.sqrt(share)
        for i in range(curved):
            direction[i] = scratch[i] / share
    return share
