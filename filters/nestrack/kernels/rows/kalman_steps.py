"""A whole step of one Kalman filter.

Its Gaussian is flat: the value of each column, and then the root of the inner ones. A step works
in one *space* of floats, which begins with its results, as in `target_record`.
"""

import math

import numpy as np

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.jit import INT, INTS, VECTOR, kernel, piece, routine
from nestrack.kernels.core.pointers import INT_POINTER, POINTER, ahead
from nestrack.kernels.gaussian.kalman import (
    SENSOR_SIZE,
    narrow_root,
    predict_one,
    root_spread,
    shift_mean,
)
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
    copy,
    sensor_entry,
)
from nestrack.kernels.tape.single_runs import run_single

# A filter's plan is a bundle. Its first three parts have a tape each: the start, the move and the
# sensors; the next three have their entries. SENSORS is as `kalman.update` takes it, and PLACES has
# two numbers for each: its observation, and where its presence is among the scalars.
SENSING, ENTRIES = 2, 3
SENSORS, PLACES, INNER, ANGLES, LAYOUT = range(6, 11)
# LAYOUT says where each tape's memory is in the space; then the terms of the start or the move, and
# those of the sensors; the scratch for rotations; and what the last new root came from, and gave.
# Then it has the space's size, and the number of sources in the start and in the move.
TERMS_AT, SENSED_AT, WORK_AT, INPUTS_AT, OUTPUTS_AT, SPACE, SOURCES = range(3, 10)
# The outputs are the root, its sds, and for each sensor these: the sd of its prediction before any
# reading of the row, that after the earlier ones, and its gain.
_ALONE, _IN_TURN, GAIN = range(3)


@piece
def evaluate_terms(plan: Ints, number: int, space: Reals, scalars: Reals, values: Reals) -> Reals:
    layout, length = ahead(plan, plan[LAYOUT]), plan[number + 1] - plan[number]
    memory = ahead(space, layout[number])
    terms = ahead(space, layout[SENSED_AT if number == SENSING else TERMS_AT])
    run_single(ahead(plan, plan[number]), length, memory, scalars, values, terms)
    return terms  # type: ignore[no-any-return]


@piece
def _differs(kept: Reals, at: int, value: float) -> int:
    """Keep a value, and return the bits in which it differs from the one that was kept."""
    old, kept[at] = kept[at], value
    return np.float64(old).view(np.int64) ^ np.float64(value).view(np.int64)  # type: ignore[return-value]


@piece
def _is_new_root(
    plan: Ints, space: Reals, old_root: Reals, scalars: Reals, motion: int, weighs: int
) -> bool:
    """Tell whether a step's root follows from anything else than the last one did.

    A root reads no reading's value. So at a steady pace it soon settles, to the last bit, and from
    then on a step need only move the mean.
    """
    layout, places = ahead(plan, plan[LAYOUT]), ahead(plan, plan[PLACES])
    kept, size = ahead(space, layout[INPUTS_AT]), plan[INNER + 1] - plan[INNER]
    changes = _differs(kept, 0, 1.0 + 2 * motion + weighs)
    for at in range(size * size):
        changes |= _differs(kept, 1 + at, old_root[at])
    kept, terms = ahead(kept, 1 + size * size), ahead(space, layout[TERMS_AT])
    for at in range(plan[ENTRIES + motion], plan[ENTRIES + motion + 1] if motion != STAY else 0, 3):
        changes, kept = changes | _differs(kept, 0, terms[plan[at + 2]]), ahead(kept, 1)
    terms = ahead(space, layout[SENSED_AT])
    for at in range(plan[ENTRIES + SENSING], plan[ENTRIES + SENSING + 1] if weighs else 0, 3):
        changes, kept = changes | _differs(kept, 0, terms[plan[at + 2]]), ahead(kept, 1)
    for number in range((plan[PLACES + 1] - plan[PLACES]) // 2 if weighs else 0):
        sd = terms[plan[plan[SENSORS] + SENSOR_SIZE * number + 1]]
        changes |= _differs(kept, 2 * number, sd)
        changes |= _differs(kept, 2 * number + 1, scalars[places[2 * number + 1]])
    return changes != 0


@piece
def _prediction_spread(sensor: Ints, entries: Ints, terms: Reals, root: Reals, size: int) -> float:
    spread = terms[sensor[1]]
    for row in range(size):
        part, at = 0.0, sensor[3]
        while at < sensor[4]:
            part, at = part + terms[entries[at + 2]] * root[row * size + entries[at + 1]], at + 3
        if part:
            spread = hypotenuse(spread, part)
    return float(spread)


@routine(INT_POINTER, POINTER, POINTER, POINTER, INT, INT)
def _step_root(
    plan: Ints, space: Reals, old_root: Reals, scalars: Reals, motion: int, weighs: int
) -> None:
    """Work out the outputs from a step's terms."""
    layout, places = ahead(plan, plan[LAYOUT]), ahead(plan, plan[PLACES])
    root, work = ahead(space, layout[OUTPUTS_AT]), ahead(space, layout[WORK_AT])
    size, columns = plan[INNER + 1] - plan[INNER], plan[ANGLES + 1] - plan[ANGLES]
    if motion == STAY:
        copy(old_root, root, size * size)
    else:  # The start has no entry that reads the old root.
        part = ENTRIES + motion
        predict_one(
            old_root, ahead(space, layout[TERMS_AT]), 1, ahead(plan, plan[part]),
            plan[part + 1] - plan[part], ahead(plan, plan[INNER]), size, columns, 0,
            layout[SOURCES + motion], work, root, ahead(work, columns),
        )  # fmt: skip
    terms, entries = ahead(space, layout[SENSED_AT]), ahead(plan, plan[ENTRIES + SENSING])
    for part in (_ALONE, _IN_TURN):
        for number in range((plan[PLACES + 1] - plan[PLACES]) // 2 if weighs else 0):
            sensor = ahead(plan, plan[SENSORS] + SENSOR_SIZE * number)
            own = ahead(root, size * (size + 1) + (GAIN + size) * number)
            if scalars[places[2 * number + 1]] and terms[sensor[1]] != math.inf:
                own[part] = (
                    _prediction_spread(sensor, entries, terms, root, size)
                    if part == _ALONE
                    else narrow_root(terms, 1, entries, sensor, size, root, ahead(own, GAIN), work)
                )
    for state in range(size):
        root[size * size + state] = root_spread(root, size, state)


@piece
def _weigh(plan: Ints, space: Reals, scalars: Reals, columns: int, size: int) -> None:
    """Move the mean by the readings, and write their density and their scores."""
    layout, places = ahead(plan, plan[LAYOUT]), ahead(plan, plan[PLACES])
    terms, entries = ahead(space, layout[SENSED_AT]), ahead(plan, plan[ENTRIES + SENSING])
    loglik, shift = ahead(space, columns + size * size), ahead(space, layout[WORK_AT])
    loglik[0] += terms[0]
    for state in range(size):
        shift[state] = 0.0
    for number in range((plan[PLACES + 1] - plan[PLACES]) // 2):
        sensor = ahead(plan, plan[SENSORS] + SENSOR_SIZE * number)
        own = ahead(space, layout[OUTPUTS_AT] + size * (size + 1) + (GAIN + size) * number)
        score = ahead(loglik, 1 + 2 * columns + places[2 * number])
        if scalars[places[2 * number + 1]] and terms[sensor[1]] == math.inf:
            score[0] = UNHEEDED
        elif scalars[places[2 * number + 1]]:
            gap = wrapped(terms[sensor[0]]) if sensor[2] else terms[sensor[0]]
            gain = ahead(own, GAIN)
            score[0] = gap / own[_ALONE] if own[_ALONE] > 0 else math.nan
            loglik[0] += shift_mean(terms, 1, entries, sensor, size, gain, own[_IN_TURN], shift)
    for state in range(size):
        space[plan[plan[INNER] + state]] += shift[state]


@routine(INT_POINTER, POINTER, POINTER, POINTER, INT, INT)
def _step(
    plan: Ints, space: Reals, gaussian: Reals, scalars: Reals, motion: int, weighs: int
) -> None:
    inner, size = ahead(plan, plan[INNER]), plan[INNER + 1] - plan[INNER]
    angles, columns = ahead(plan, plan[ANGLES]), plan[ANGLES + 1] - plan[ANGLES]
    root, flat = ahead(space, plan[plan[LAYOUT] + OUTPUTS_AT]), columns + size * size
    values = gaussian if motion == STAY else evaluate_terms(plan, motion, space, scalars, gaussian)
    copy(values, space, columns)
    if weighs:
        evaluate_terms(plan, SENSING, space, scalars, space)
    if _is_new_root(plan, space, ahead(gaussian, columns), scalars, motion, weighs):
        _step_root(plan, space, ahead(gaussian, columns), scalars, motion, weighs)
    copy(root, ahead(space, columns), size * size)
    space[flat] = 0.0
    if weighs:
        _weigh(plan, space, scalars, columns, size)

    means, spreads = ahead(space, flat + 1), ahead(space, flat + 1 + columns)
    state, sound = 0, space[flat] < math.inf
    for column in range(columns):
        mean, spread = space[column], 0.0
        if state < size and inner[state] == column:
            spread, state = root[size * size + state], state + 1
        sound &= abs(mean) + spread < math.inf
        if angles[column]:
            mean, spread = wrapped(mean), min(spread, math.pi)
        means[column], spreads[column] = mean, spread
    if not sound:
        space[flat] = -math.inf


@piece
def clear_space(plan: Ints, space: Reals) -> None:
    """Mark a new space as holding nothing. One of zeros is so already."""
    for part in (0, 1, SENSING, INPUTS_AT):
        space[plan[plan[LAYOUT] + part]] = 0.0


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
