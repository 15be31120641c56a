"""Choose the sub-steps of a move, by taking each whole and in two parts from a few points.

The points lie about the mean, and follow the rates without noise. No step spans a change in the
markers of `model.language.switching_times`. Times here are shares of the move.
"""

import math

import numpy as np

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.instructions import OUTPUTS
from nestrack.kernels.core.jit import INT, INTS, MATRIX, REAL, VECTOR, kernel, linked, piece
from nestrack.kernels.tape.runner import linked_evaluate

# What became of a move: it was followed to its end; it needs more steps than there is room for;
# some of the points diverged; the mean did.
FOLLOWED, UNFINISHED, PARTLY_DIVERGED, DIVERGED = range(4)
# How to step: with the explicit method, with the stiff one, or in the equal steps that the model
# asks for, which are given up only if they are far off.
EXPLICIT, IMPLICIT, AS_STATED = range(3)

# The error allowed in a step, as shares of a state's spread, its change in the step, its travel
# so far and its size.
_OF_SPREAD, _OF_CHANGE, _OF_TRAVEL, _OF_SIZE = 1e-4, 3e-8, 1e-9, 1e-13
# The stiff method converges slowly to the last digits of a state that is known exactly.
_STIFF_OF_SIZE = 1e-7
_STATED_OF_SPREAD, _STATED_OF_CHANGE = 0.1, 0.02
# The same where a state makes a rate jump, so that shorter steps gain little.
_JUMP_OF_SPREAD, _JUMP_OF_TRAVEL = 0.03, 1e-3
# The error allowed for a function of time, as a share of the most that it can do.
_OF_FORCING = 1e-12
# Each such jump counts as so many steps. While more are counted, the rate is taken to chatter.
_JUMP_WEIGHT, _CHATTER = 10, 25
# A point that leaves the equations' domain in a step this short, which suits the rest, is dropped.
_SHORT = 1 / 64
# Halves would miss a forcing whose period divides the move, as a daily one does with daily rows.
_CUT = (3 - math.sqrt(5)) / 2
# Noise is constant within a stiff step. Steps shrink toward the end, for every mode's variance.
_OF_REST = 0.3
_INSTANT = 1e-300


@kernel(INTS, VECTOR, INT, REAL, REAL, MATRIX, MATRIX)
def _move_part(
    tape: Ints, scalars: Reals, place: int, start: float, share: float, points: Reals, out: Reals
) -> None:
    scalars[place], scalars[place + 2] = start, share
    count = out.shape[1]
    linked_evaluate(tape, scalars, 0, points, np.empty(0, np.uint32), points, 1, out, 0, count)


_move = linked(_move_part)


@piece
def _differ(a: Reals, b: Reals, first: int) -> bool:
    found = False
    for row in range(first, len(a)):
        found |= abs(a[row, 0] - b[row, 0]) > 0
    return found


@kernel(INTS, VECTOR, INT, REAL, MATRIX, VECTOR)
def _next_switch(
    markers: Ints, scalars: Reals, place: int, start: float, points: Reals, floors: Reals
) -> float:
    """Return the last time before a marker changes, or infinity if none does in this move.

    The tape gives each column's rate, and then the markers. `floors` gets an error that is
    negligible beside what the time does to the rate until then: a pulse's foot needs no care.
    """
    count, size, now, elapsed = len(markers) - markers[OUTPUTS], len(floors), scalars[0], scalars[1]
    first, other = np.empty((count, 1)), np.empty((count, 1))
    _move(markers, scalars, place, start, 1.0, points, first)
    _move(markers, scalars, place, 1.0, 1.0, points, other)
    low, high = (start, 1.0) if _differ(first, other, size) else (math.inf, 1.0)
    for _ in range(54 if low <= 1 else 0):
        middle = (low + high) / 2
        _move(markers, scalars, place, middle, 1.0, points, other)
        low, high = (low, middle) if _differ(first, other, size) else (middle, high)
    _move(markers, scalars, place, min(low, 1.0), 1.0, points, other)
    # A time like 1.8e9 s is itself rounded.
    seconds = _OF_FORCING * (min(low, 1.0) - start) * elapsed + 1e-16 * abs(now)
    for column in range(size):
        change = abs(other[column, 0] - first[column, 0])
        floors[column] = change * seconds if change < math.inf else 0.0
    return low


_switch = linked(_next_switch, REAL)


@piece
def _spread(points: Reals, alive: Reals, column: int, centre: int, each: int) -> float:
    low, high = math.inf, -math.inf
    for point in range(centre, centre + each):
        if alive[point] and abs(points[column, point]) < math.inf:
            low, high = min(low, points[column, point]), max(high, points[column, point])
    return max(high - low, 0.0) / 2.5


@piece
def _level(table: Reals, row: int, point: int) -> float:
    return float(abs(table[row, point])) if abs(table[row, point]) < math.inf else 0.0


@piece
def _scatter(
    points: Reals, alive: Reals, levels: Reals, travel: Reals, directions: Reals, flows: Reals,
    seconds: float, out: Reals,
) -> None:  # fmt: skip
    """Move the points apart as the noise of so many seconds would.

    Points that have met at an equilibrium are parted too, or they would not show an unstable step.
    """
    size, each = directions.shape
    for column in range(size):
        for centre in range(0, len(alive), each):
            kick = _level(levels, size + column, centre) * math.sqrt(seconds)
            least = 5 * _OF_TRAVEL * (travel[column, centre] + travel[size + column, centre])
            least += 5 * _OF_SIZE * flows[column] * _level(points, column, centre)
            spread = _spread(points, alive, column, centre, each)
            more = max(math.hypot(spread, kick), least) - spread if seconds else 0.0
            for at in range(each):
                shift = more * directions[column, at]
                out[column, centre + at] = points[column, centre + at] + shift


@piece
def _judge(
    start: Reals, whole: Reals, finer: Reals, travel: Reals, floors: Reals, alive: Reals, each: int,
    method: int, share: float, seconds: float, errors: Reals,
) -> None:  # fmt: skip
    """Fill `errors`, (2, points), with the error over its allowance, and over that at a jump."""
    size, stated = len(travel) // 2, method == AS_STATED
    of_spread = _STATED_OF_SPREAD if stated else _OF_SPREAD
    of_change = _STATED_OF_CHANGE if stated else _OF_CHANGE
    errors.fill(0.0)
    for centre in range(0, len(alive), each):
        lasting = min(seconds, 0.5 / _level(whole, 2 * size, centre))
        for column in range(size):
            spread = max(
                _spread(start, alive, column, centre, each),
                _spread(finer, alive, column, centre, each),
            )
            spread = max(spread, _level(whole, size + column, centre) * math.sqrt(lasting))
            first_spread = travel[size + column, centre]
            at_jump = _JUMP_OF_SPREAD * max(
                _spread(start, alive, column, centre, each), first_spread
            )
            for point in range(centre, centre + each):
                value, way = finer[column, point], travel[column, point]
                error, change = abs(whole[column, point] - value), abs(value - start[column, point])
                floor = _OF_TRAVEL * (way + first_spread) + _OF_SIZE * abs(value)
                floor += floors[column] + 1e-300
                if method == IMPLICIT and not spread:
                    floor += _STIFF_OF_SIZE * abs(value)
                if not (way or start[column, point]):  # A high power of t is alike at every scale.
                    floor += change * min(_OF_CHANGE / share**2, 0.5)
                smooth = error / (of_spread * spread + of_change * change + floor)
                rough = error / (at_jump + _JUMP_OF_TRAVEL * (way + change) + floor)
                errors[0, point] = max(errors[0, point], smooth if smooth < math.inf else math.inf)
                errors[1, point] = max(errors[1, point], rough if rough < math.inf else math.inf)


@piece
def _worst(errors: Reals, alive: Reals, finite_only: bool) -> tuple[float, int]:
    worst, at = -1.0, 0
    for point in range(len(alive)):
        if alive[point] and errors[point] > worst and (errors[point] < math.inf or not finite_only):
            worst, at = errors[point], point
    return worst, at


@piece
def _has_run_away(points: Reals, point: int, mean: Reals, std: Reals) -> bool:
    found = False
    for column in range(len(mean)):
        scale = abs(mean[column]) + std[column]
        found |= abs(points[column, point]) > 1e3 * (scale if scale else 1.0)
    return found


@kernel(INTS, INTS, VECTOR, INT, MATRIX, MATRIX, VECTOR, INT, INT, INT, REAL, MATRIX)
def choose_steps(
    tape: Ints, markers: Ints, scalars: Reals, place: int, moments: Reals, directions: Reals,
    flows: Reals, method: int, kinked: int, bounded: int, longest: float, steps: Reals,
) -> tuple[int, int, float]:  # fmt: skip
    """Fill `steps` with starts and lengths; return their count, the outcome and the largest value.

    The tape gives the columns after a step, their diffusions, and `fastest` and `longest` of
    `Rates`. `markers` may be empty. The scalars that place a step begin at `place`, and are written
    to. `moments` has a row of means and one of sds for each belief.
    `directions` is (columns, points), and its first point is the mean. `flows` is 1 for each
    column that has a rate. `kinked` is as in `Rates`, and `bounded` says if a state stops.
    """
    size, each = directions.shape
    width, reach = len(moments) // 2 * each, 0.0
    tables = np.zeros((7, 2 * size + 2, width))
    points, start, whole, part = tables[0], tables[1], tables[2], tables[3]
    finer, levels, travel = tables[4], tables[5], tables[6, : 2 * size]
    errors, alive, floors = np.empty((2, width)), np.ones(width), np.zeros(size)
    for column in range(size):
        for point in range(width):
            own = point // each * 2
            mean, sd = moments[own, column], moments[own + 1, column]
            points[column, point] = mean + sd * directions[column, point % each]
            travel[size + column, point] = sd
    now, elapsed = scalars[0], scalars[1]
    scalars[place + 3] = method == IMPLICIT
    _move(tape, scalars, place, 0.0, 1e-30, points, levels)
    for column in range(size):
        for point in range(width):
            alive[point] *= abs(levels[column, point]) < math.inf
    # Steps keep this far from a switch, so that rounding can't put a stage on its other side.
    margin = min(1e-15 * (1 + abs(now) / elapsed), 1e-3)
    switch = _switch(markers, scalars, place, 0.0, points, floors) if len(markers) else math.inf
    count, outcome, done, wish, refused, larger = 0, FOLLOWED, 0.0, 1.0, 0.0, math.inf
    jumps = 0
    for _ in range(8 * len(steps) + 200):
        if count == len(steps):
            break
        end, wish = min(switch - margin, 1.0), min(wish, longest)
        for centre in range(0, width if method == IMPLICIT else 0, each):
            noisy = False
            for column in range(size):
                noisy |= _level(levels, size + column, centre) > 0
            if noisy and alive[centre]:
                shortest = max(_OF_REST / (elapsed * _level(levels, 2 * size, centre)), 1e-12)
                wish = min(wish, max(_OF_REST * (1 - done), shortest))
                wish = min(wish, _level(levels, 2 * size + 1, centre) / elapsed or wish)
        parts = max(np.ceil((end - done) / wish * (1 - 1e-6)), 1.0)
        share = max((end - done) / parts, _INSTANT)
        seconds = share * elapsed
        noisy_for, scattered = seconds * (method != IMPLICIT), part if bounded else start
        _scatter(points, alive, levels, travel, directions, flows, noisy_for, scattered)
        if bounded:  # From beyond a bound, a step and its parts differ however short they are.
            _move(tape, scalars, place, done, 1e-30, part, start)
        _move(tape, scalars, place, done, share, start, whole)
        _move(tape, scalars, place, done, _CUT * share, start, part)
        _move(tape, scalars, place, done + _CUT * share, (1 - _CUT) * share, part, finer)
        _judge(start, whole, finer, travel, floors, alive, each, method, share, seconds, errors)
        error, culprit = _worst(errors[0], alive, False)
        rest = _worst(errors[0], alive, True)[0]
        if error == math.inf and 0 <= rest <= 1 and (share <= _SHORT or method == AS_STATED):
            for point in range(width):
                alive[point] *= errors[0, point] < math.inf
            error = rest
        # With smooth rates, the error falls as the fifth power of the step.
        slow = kinked != 0 and refused > 0 and error > larger * (share / refused) ** 2.5
        rough = _worst(errors[1], alive, False)[0]
        at_jump = rough <= 1 < error and (slow or jumps > _CHATTER)
        if error > 1 and not at_jump:
            if method == AS_STATED:
                return count, UNFINISHED, reach
            refused, larger = share, error
            wish = share * min(max(0.85 * error**-0.2, 0.125), 0.67)
            if share < 1e-13 * done + 1e-30:
                alive[culprit], wish, refused = 0, _SHORT, 0.0
                own = culprit // each * 2
                if _has_run_away(points, culprit, moments[own], moments[own + 1]):
                    if culprit % each == 0:
                        return count, DIVERGED, reach
                    outcome = PARTLY_DIVERGED
                if not alive.sum():
                    return count, DIVERGED, reach
            continue

        steps[count, 0], steps[count, 1] = done, share
        count, done = count + 1, done + share
        for row in range(2 * size + 2):
            for point in range(width):
                if row < size and alive[point]:
                    reach = max(reach, abs(finer[row, point]) + _level(finer, size + row, point))
                    travel[row, point] += abs(finer[row, point] - start[row, point])
                points[row, point] = levels[row, point] = finer[row, point]
        if parts == 1 and switch > 1:
            return count, outcome, reach
        if parts == 1:
            done = min(switch + margin, 1.0)
            switch = _switch(markers, scalars, place, done, points, floors)
        jumps = min(jumps + _JUMP_WEIGHT, 4 * _CHATTER) if at_jump and slow else max(jumps - 1, 0)
        if at_jump:
            wish = refused or share * min(0.8 / rough, 2.0)
        elif method != AS_STATED:
            growth = min(0.85 * max(error, 1e-10) ** -0.2, 1.0 if refused else 5.0)
            wish = max(share * growth, wish if parts == 1 else 0.0)
        refused = 0.0
    return count, UNFINISHED, reach
