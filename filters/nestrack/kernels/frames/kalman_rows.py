"""One Kalman filter: a whole step in one call, and a frame of calm rows in one call.

Its Gaussian is flat: the value of each column, and then the root of the inner ones. A step works
in one *space* of floats, which begins with its results: the Gaussian, the log predictive density,
each column's mean, each one's sd, and each observation's score.
"""

import math

import numpy as np

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.jit import INT, INTS, MATRIX, VECTOR, kernel, linked, routine
from nestrack.kernels.core.pointers import INT_POINTER, POINTER, ahead
from nestrack.kernels.frames.calm import (
    DECLINED,
    FILTER,
    GAUSSIAN,
    SCRATCH,
    SHAPE,
    STAY,
    clear_scratch,
    close_row,
    open_row,
)
from nestrack.kernels.gaussian.kalman import SENSOR_SIZE, predict_one, root_spread, weigh_sensor
from nestrack.kernels.gaussian.roots import hypotenuse, wrapped
from nestrack.kernels.tape.single_runs import run_single

# A filter's plan is a bundle. Its first three parts have a tape each: the start, the move and the
# sensors; the next three have their entries. SENSORS is as `kalman.update` takes it, and PLACES has
# two numbers for each: its observation, and where its presence is among the scalars.
SENSING, ENTRIES = 2, 3
SENSORS, PLACES, INNER, ANGLES, LAYOUT = range(6, 11)
# LAYOUT says where each tape's memory is in the space; then the terms, and the scratch for
# rotations; then the space's size, and the number of sources in the start and in the move.
TERMS_AT, WORK_AT, SPACE, SOURCES = range(3, 7)


@routine(INT_POINTER, INT, POINTER, POINTER, POINTER)
def _evaluate(plan: Ints, number: int, space: Reals, scalars: Reals, values: Reals) -> None:
    layout, length = ahead(plan, plan[LAYOUT]), plan[number + 1] - plan[number]
    memory, terms = ahead(space, layout[number]), ahead(space, layout[TERMS_AT])
    run_single(ahead(plan, plan[number]), length, memory, scalars, values, terms)


@routine(INT_POINTER, INT_POINTER, POINTER, POINTER, INT, POINTER)
def _score(sensor: Ints, entries: Ints, terms: Reals, root: Reals, size: int, out: Reals) -> None:
    """Write a reading's distance from its prediction, over the prediction's sd."""
    spread = terms[sensor[1]]
    for row in range(size):
        part, at = 0.0, sensor[3]
        while at < sensor[4]:
            part, at = part + terms[entries[at + 2]] * root[row * size + entries[at + 1]], at + 3
        if part:
            spread = hypotenuse(spread, part)
    gap = wrapped(terms[sensor[0]]) if sensor[2] else terms[sensor[0]]
    out[0] = gap / spread if spread > 0 else math.nan


@routine(INT_POINTER, POINTER, POINTER, INT, INT)
def _weigh(plan: Ints, space: Reals, scalars: Reals, columns: int, size: int) -> None:
    layout, places = ahead(plan, plan[LAYOUT]), ahead(plan, plan[PLACES])
    sensors, entries = ahead(plan, plan[SENSORS]), ahead(plan, plan[ENTRIES + SENSING])
    terms, root = ahead(space, layout[TERMS_AT]), ahead(space, columns)
    loglik, count = ahead(root, size * size), (plan[PLACES + 1] - plan[PLACES]) // 2
    _evaluate(plan, SENSING, space, scalars, space)
    inner, work = ahead(plan, plan[INNER]), ahead(space, layout[WORK_AT])
    for number in range(count):
        if scalars[places[2 * number + 1]]:
            score = ahead(loglik, 1 + 2 * columns + places[2 * number])
            _score(ahead(sensors, SENSOR_SIZE * number), entries, terms, root, size, score)
    loglik[0] += terms[0]
    for state in range(size):
        work[state] = 0.0
    for number in range(count):
        if scalars[places[2 * number + 1]]:
            sensor = ahead(sensors, SENSOR_SIZE * number)
            loglik[0] += weigh_sensor(terms, 1, entries, sensor, size, root, work)
    for state in range(size):
        space[inner[state]] += work[state]


@routine(INT_POINTER, POINTER, POINTER, POINTER, INT, INT)
def _step(
    plan: Ints, space: Reals, gaussian: Reals, scalars: Reals, motion: int, weighs: int
) -> None:
    inner, size = ahead(plan, plan[INNER]), plan[INNER + 1] - plan[INNER]
    angles, columns = ahead(plan, plan[ANGLES]), plan[ANGLES + 1] - plan[ANGLES]
    layout, root, flat = ahead(plan, plan[LAYOUT]), ahead(space, columns), columns + size * size
    if motion == STAY:
        for at in range(flat):
            space[at] = gaussian[at]
    else:  # The start has no entry that reads the old root.
        _evaluate(plan, motion, space, scalars, gaussian)
        entries = ENTRIES + motion
        predict_one(
            ahead(gaussian, columns), ahead(space, layout[TERMS_AT]), 1, ahead(plan, plan[entries]),
            plan[entries + 1] - plan[entries], inner, size, columns, 0, layout[SOURCES + motion],
            space, root, ahead(space, layout[WORK_AT]),
        )  # fmt: skip
    space[flat] = 0.0
    if weighs:
        _weigh(plan, space, scalars, columns, size)

    means, spreads = ahead(space, flat + 1), ahead(space, flat + 1 + columns)
    state, sound = 0, space[flat] < math.inf
    for column in range(columns):
        mean, spread = space[column], 0.0
        if state < size and inner[state] == column:
            spread, state = root_spread(root, size, state), state + 1
        sound &= abs(mean) + spread < math.inf
        if angles[column]:
            mean, spread = wrapped(mean), min(spread, math.pi)
        means[column], spreads[column] = mean, spread
    if not sound:
        space[flat] = -math.inf


@routine(INT_POINTER, POINTER)
def _clear(plan: Ints, space: Reals) -> None:
    for number in range(ENTRIES):
        space[plan[plan[LAYOUT] + number]] = 0.0


@kernel(INTS, VECTOR, VECTOR, INT, INT, VECTOR)
def kalman_step(
    plan: Ints, before: Reals, scalars: Reals, motion: int, weighs: int, after: Reals
) -> None:
    """Fill `after` with a step's results."""
    space = np.empty(plan[plan[LAYOUT] + SPACE])
    _clear(ahead(plan, 0), ahead(space, 0))
    for at in range(len(after)):
        space[at] = math.nan
    _step(ahead(plan, 0), ahead(space, 0), ahead(before, 0), ahead(scalars, 0), motion, weighs)
    for at in range(len(after)):
        after[at] = space[at]


@routine(INTS, VECTOR, MATRIX, INTS, MATRIX, MATRIX, INT, VECTOR, returns=INT)
def _take_rows(
    whole_plan: Ints, given: Reals, records: Reals, members: Ints, rows: Reals, out: Reals,
    first: int, room: Reals,
) -> int:  # fmt: skip
    plan, numbers, scalars = ahead(whole_plan, 0), ahead(given, 0), ahead(room, 0)
    own, space = ahead(plan, plan[FILTER]), ahead(room, plan[plan[SHAPE] + SCRATCH])
    flat = own[ANGLES + 1] - own[ANGLES] + (own[INNER + 1] - own[INNER]) ** 2
    clear_scratch(plan, numbers, scalars)
    _clear(own, space)
    for at in range(first, len(rows)):
        if members[at] < 0:
            return at
        record, row = (
            ahead(records, members[at] * records.shape[1]),
            ahead(rows, at * rows.shape[1]),
        )
        opened, gaussian = open_row(plan, numbers, scalars, record, row), ahead(record, GAUSSIAN)
        if opened == DECLINED:
            return at
        _step(own, space, gaussian, scalars, opened & 3, opened >> 2)
        if not close_row(
            plan, numbers, scalars, record, row, opened >> 2, space[flat], 0.0,
            ahead(space, flat + 1), ahead(out, at * out.shape[1]),
        ):  # fmt: skip
            return at
        for number in range(flat):
            gaussian[number] = space[number]
    return len(rows)


@kernel(INTS, VECTOR, MATRIX, INTS, MATRIX, MATRIX, INT)
def kalman_frame(
    plan: Ints, numbers: Reals, records: Reals, members: Ints, rows: Reals, out: Reals, first: int
) -> int:
    """Take rows from `first`, each for its member's record; return the first that wasn't taken."""
    own = plan[FILTER]
    room = np.empty(plan[plan[SHAPE] + SCRATCH] + plan[own + plan[own + LAYOUT] + SPACE])
    return _take_rows(plan, numbers, records, members, rows, out, first, room)


_frame = linked(kalman_frame, INT)


@kernel(INTS, VECTOR, MATRIX, INTS, MATRIX, MATRIX, INT, brief=True)
def brief_kalman_frame(
    plan: Ints, numbers: Reals, records: Reals, members: Ints, rows: Reals, out: Reals, first: int
) -> int:
    """Run `kalman_frame` on a few rows."""
    return _frame(plan, numbers, records, members, rows, out, first)
