"""A whole step of one Kalman filter.

Its Gaussian is flat: the value of each column, and then the root of the inner ones. A step works
in one *space* of floats, which begins with its results, as in `target_record`.
"""

import math

import numpy as np

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.jit import INT, INTS, VECTOR, kernel, piece, routine
from nestrack.kernels.core.pointers import INT_POINTER, POINTER, ahead
from nestrack.kernels.gaussian.kalman import SENSOR_SIZE, predict_one, root_spread, weigh_sensor
from nestrack.kernels.gaussian.roots import hypotenuse, wrapped
from nestrack.kernels.rows.opening import STAY
from nestrack.kernels.rows.target_record import (
    COLUMNS,
    DECLINED,
    FILTER,
    GAUSSIAN_AT,
    LEVELS_AT,
    OBSERVATIONS,
    PLACE,
    SHAPE,
    UNHEEDED,
    sensor_entry,
)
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
def evaluate_terms(plan: Ints, number: int, space: Reals, scalars: Reals, values: Reals) -> None:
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
    out[0] = UNHEEDED if terms[sensor[1]] == math.inf else gap / spread if spread > 0 else math.nan


@routine(INT_POINTER, POINTER, POINTER, INT, INT)
def _weigh(plan: Ints, space: Reals, scalars: Reals, columns: int, size: int) -> None:
    layout, places = ahead(plan, plan[LAYOUT]), ahead(plan, plan[PLACES])
    sensors, entries = ahead(plan, plan[SENSORS]), ahead(plan, plan[ENTRIES + SENSING])
    terms, root = ahead(space, layout[TERMS_AT]), ahead(space, columns)
    loglik, count = ahead(root, size * size), (plan[PLACES + 1] - plan[PLACES]) // 2
    evaluate_terms(plan, SENSING, space, scalars, space)
    inner, work = ahead(plan, plan[INNER]), ahead(space, layout[WORK_AT])
    for number in range(count):
        sensor = ahead(sensors, SENSOR_SIZE * number)
        if scalars[places[2 * number + 1]]:
            score = ahead(loglik, 1 + 2 * columns + places[2 * number])
            _score(sensor, entries, terms, root, size, score)
    loglik[0] += terms[0]
    for state in range(size):
        work[state] = 0.0
    for number in range(count):
        sensor = ahead(sensors, SENSOR_SIZE * number)
        if scalars[places[2 * number + 1]] and terms[sensor[1]] != math.inf:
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
        evaluate_terms(plan, motion, space, scalars, gaussian)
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
def clear_space(plan: Ints, space: Reals) -> None:
    for number in range(ENTRIES):
        space[plan[plan[LAYOUT] + number]] = 0.0


@kernel(INTS, VECTOR, VECTOR, INT, INT, VECTOR)
def kalman_step(
    plan: Ints, before: Reals, scalars: Reals, motion: int, weighs: int, after: Reals
) -> None:
    """Fill `after` with a step's results."""
    space = np.empty(plan[plan[LAYOUT] + SPACE])
    clear_space(ahead(plan, 0), ahead(space, 0))
    for at in range(len(after)):
        space[at] = math.nan
    _step(ahead(plan, 0), ahead(space, 0), ahead(before, 0), ahead(scalars, 0), motion, weighs)
    for at in range(len(after)):
        after[at] = space[at]


@piece
def choose(plan: Ints, row: Reals, motion: int) -> int:
    return 0


@piece
def step(
    plan: Ints,
    numbers: Reals,
    space: Reals,
    gaussian: Reals,
    scalars: Reals,
    motion: int,
    form: int,
    exact: int,
) -> float:
    shape, weighs = ahead(plan, plan[SHAPE]), 0
    loglik = ahead(space, shape[LEVELS_AT] - shape[GAUSSIAN_AT])
    for number in range(shape[OBSERVATIONS]):
        weighs |= scalars[sensor_entry(plan, number)[PLACE] + 1] != 0
        loglik[1 + 2 * shape[COLUMNS] + number] = math.nan
    _step(ahead(plan, plan[FILTER]), space, gaussian, scalars, motion, weighs)
    return 0.0 if loglik[0] > -math.inf else DECLINED


@piece
def space_size(plan: Ints) -> int:
    own = ahead(plan, plan[FILTER])
    return int(own[own[LAYOUT] + SPACE])
