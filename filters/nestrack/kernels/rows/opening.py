"""What a row means to the model: its scalars, its motion, and what it carries over to the next."""

import math

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.jit import INT, INTS, REAL, VECTOR, kernel, piece, routine
from nestrack.kernels.core.pointers import INT_POINTER, POINTER, ahead
from nestrack.kernels.rows.target_record import (
    ATTRIBUTES,
    CARRIED,
    CLOCK,
    CONSTRAINT,
    INCREMENT_SIZE,
    INCREMENTS,
    INPUT_SIZE,
    INPUTS,
    NULL,
    OBSERVATIONS,
    PACE,
    PLACE,
    READING_BOUNDS,
    RESTART_BITS,
    RESTARTS,
    ROW_WIDTH,
    SCALARS,
    SHAPE,
    STATIC,
    sensor_entry,
)

# What a row does to the state, as in `algorithms.base`.
START, MOVE, STAY = range(3)
# A time that is over so many usual steps ahead is a leap.
LEAP = 1000
# One gap counts for no more than this many usual steps, so that a night off leaves the pace be.
LONGEST_COUNTED = 30


def is_leap(elapsed: float, pace: float) -> bool:
    return elapsed > LEAP * (pace if pace else 1.0)


def next_pace(pace: float, elapsed: float) -> float:
    """Return the usual time between moves, after a row. It is 0 before the first move."""
    if not 0 < elapsed < 1e300:
        return pace
    return pace + 0.1 * (min(elapsed, LONGEST_COUNTED * pace) - pace) if pace else elapsed


@piece
def _count(plan: Ints, part: int) -> int:
    return int(plan[part + 1] - plan[part])


@piece
def readings_of(shape: Ints, row: Reals) -> Reals:
    return ahead(row, shape[ROW_WIDTH] - shape[OBSERVATIONS])  # type: ignore[no-any-return]


@piece
def _is_possible(shape: Ints, numbers: Reals, number: int, value: float) -> bool:
    """Tell whether a reading is there, and within its bounds."""
    bounds = ahead(numbers, shape[SCALARS] + READING_BOUNDS + 2 * number)
    return bool(value > NULL and bounds[0] <= value <= bounds[1])


@piece
def _given_input(plan: Ints, numbers: Reals, row: Reals, number: int) -> float:
    """Return an input's value in a row, or that of the reading that stands in for it, or NaN."""
    shape, other = ahead(plan, plan[SHAPE]), plan[plan[INPUTS] + INPUT_SIZE * number + 2]
    value = row[1 + _count(plan, INCREMENTS) // INCREMENT_SIZE + number]
    if math.isnan(value) and other >= 0:
        reading = readings_of(shape, row)[other]
        value = reading if _is_possible(shape, numbers, other, reading) else value
    return float(value)


_is_leap = piece(is_leap)


@piece
def needs_checks(plan: Ints, numbers: Reals, record: Reals, row: Reals) -> bool:
    """Tell whether a row is late, leaps ahead or may lack an input. Python deals with those."""
    clock, carried = record[CLOCK], ahead(record, CARRIED)
    elapsed = 1.0 if math.isnan(row[0]) else row[0] - clock
    if elapsed < 0 or _is_leap(elapsed, record[PACE]) or abs(row[0]) == math.inf:
        return True
    for number in range(_count(plan, INPUTS) // INPUT_SIZE):
        awaited = plan[plan[INPUTS] + INPUT_SIZE * number + 3] and math.isnan(carried[number])
        if awaited and (clock == clock or math.isnan(_given_input(plan, numbers, row, number))):
            return True
    return False


@routine(INT_POINTER, POINTER, POINTER, REAL, POINTER, POINTER, returns=INT)
def open_row(
    plan: Ints, numbers: Reals, scalars: Reals, clock: float, carried: Reals, row: Reals
) -> int:
    """Fill in a row's scalars, and return its motion. Parameters and levels are left as they are.

    `clock` and `carried` are those of the filter state before it.
    """
    shape, started = ahead(plan, plan[SHAPE]), not math.isnan(clock)
    t = row[0] if not math.isnan(row[0]) else clock + 1 if started else 0.0
    elapsed = t - clock if started else 0.0
    scalars[0], scalars[1] = t, elapsed
    moves, values = elapsed > 0, ahead(row, 1)
    for at in range(plan[INCREMENTS], plan[INCREMENTS + 1], INCREMENT_SIZE):
        given = not math.isnan(values[0])
        scalars[plan[at]] = values[0] if given else 0.0
        if plan[at + 1] >= 0:
            own = t - carried[plan[at + 2]] if given and started else 0.0
            scalars[plan[at + 1]] = own - elapsed
        moves, values = moves or given, ahead(values, 1)
    for number in range(_count(plan, INPUTS) // INPUT_SIZE):
        entry = ahead(plan, plan[INPUTS] + INPUT_SIZE * number)
        held = numbers[entry[0]] if math.isnan(carried[number]) else carried[number]
        value, values = _given_input(plan, numbers, row, number), ahead(values, 1)
        scalars[entry[0]], scalars[entry[1]] = held if math.isnan(value) else value, held
    for at in range(plan[ATTRIBUTES], plan[ATTRIBUTES + 1]):
        scalars[plan[at]] = numbers[plan[at]] if math.isnan(values[0]) else values[0]
        values = ahead(values, 1)
    pending = ahead(carried, _count(plan, INPUTS) // INPUT_SIZE)
    for number in range(_count(plan, RESTARTS)):
        scalars[plan[plan[RESTARTS] + number]] = pending[number] if elapsed > 0 else 0.0

    motion = START if not started else MOVE if moves and not shape[STATIC] else STAY
    for number in range(shape[OBSERVATIONS]):
        sensor, value = sensor_entry(plan, number), values[number]
        present = _is_possible(shape, numbers, number, value)
        if sensor[CONSTRAINT]:
            value, present = 0.0, motion == MOVE
        scalars[sensor[PLACE]], scalars[sensor[PLACE] + 1] = value if present else 0.0, present
    return motion


@routine(INT_POINTER, POINTER, POINTER, POINTER, POINTER, INT)
def carry_over(
    plan: Ints, numbers: Reals, scalars: Reals, carried: Reals, row: Reals, motion: int
) -> None:
    """Bring up to date the held inputs, the pending restarts, and the increments' times."""
    shape, inputs = ahead(plan, plan[SHAPE]), _count(plan, INPUTS) // INPUT_SIZE
    for number in range(inputs):
        value = _given_input(plan, numbers, row, number)
        carried[number] = carried[number] if math.isnan(value) else value
    for number in range(_count(plan, RESTARTS)):
        pending = carried[inputs + number] != 0 and not scalars[1] > 0
        # A reading that was set aside still ends its accumulator's period.
        for sensor in range(shape[OBSERVATIONS]):
            given = not math.isnan(readings_of(shape, row)[sensor])
            pending |= given and sensor_entry(plan, sensor)[RESTART_BITS] >> number & 1 != 0
        carried[inputs + number] = pending
    for number in range(_count(plan, INCREMENTS) // INCREMENT_SIZE):
        entry = ahead(plan, plan[INCREMENTS] + INCREMENT_SIZE * number)
        if entry[1] >= 0 and (motion == START or not math.isnan(row[1 + number])):
            carried[entry[2]] = scalars[0]


@kernel(INTS, VECTOR, VECTOR, REAL, VECTOR, VECTOR, brief=True, allocates=False)
def open_one(
    plan: Ints, numbers: Reals, scalars: Reals, clock: float, carried: Reals, row: Reals
) -> int:
    """Call `open_row` from Python."""
    return open_row(
        ahead(plan, 0), ahead(numbers, 0), ahead(scalars, 0), clock, ahead(carried, 0),
        ahead(row, 0),
    )  # fmt: skip


@kernel(INTS, VECTOR, VECTOR, VECTOR, VECTOR, INT, brief=True, allocates=False)
def carry_one(
    plan: Ints, numbers: Reals, scalars: Reals, carried: Reals, row: Reals, motion: int
) -> None:
    """Call `carry_over` from Python."""
    carry_over(
        ahead(plan, 0), ahead(numbers, 0), ahead(scalars, 0), ahead(carried, 0), ahead(row, 0),
        motion,
    )  # fmt: skip
