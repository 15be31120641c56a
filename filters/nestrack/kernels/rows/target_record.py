"""The layout of a target's *record*, of the *plan* that describes its model, and of an estimate.

A record is one vector of floats. It holds all that a target's later replies depend on, apart from
a belief that isn't one Gaussian and the rival explanations, which have a vector of their own.
"""

from collections.abc import Callable

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.jit import Function, piece
from nestrack.kernels.core.pointers import ahead
from nestrack.kernels.posterior.scores import SUMS

# A record begins with these.
INDEX = 0  # How many rows it has had.
PACE = 1  # The usual time between moves, or 0 before the first.
ELSEWHERE = 2  # 1 while its belief is not the Gaussian in the record.
RIVALS = 3  # How many rival explanations are awake.
ALARMS = 4  # How often they have been woken.
WAKE = 5  # Unless 0, the next row wakes them, and they redo one row fewer than this.
ADAPTED = 6  # 1 while the estimate differs from that of the model as stated.
UNUSED_ROWS = 7  # How many rows running had every reading set aside.
PAST_ROWS = 8  # How many rows running have been kept for the rivals to redo.
# For the choice between a Gaussian sum and particles: the rows weighed since the last change, the
# mean nonlinearity, the row of the next trial of the other filter, and the wait after that.
WEIGHED, NONLINEARITY, NEXT_TRIAL, WAIT = range(9, 13)
# The *filter state* follows: the time, or NaN before the first row; what rows carry over to the
# next (held inputs, increments' times, pending restarts); and the Gaussian. Then come the levels in
# force, a block for each sensor, two earlier filter states, and the rows since the older of those.
CLOCK, CARRIED = 13, 14
CHECKPOINT_ROWS = 8

# A sensor's block: the diagnostics' sums, the same over its recent readings, and then these.
RECENT = SUMS
CUSUMS = 2 * SUMS  # Four cumulative sums of evidence that the model is wrong.
ONSETS = CUSUMS + 4  # The index of the last row at which each was 0.
# The mean product of the signs of consecutive misses, and the last sign.
PERSISTENCE, SIGN = range(ONSETS + 4, ONSETS + 6)
# Its last value; how often running it has had it, and usually has; its smallest and its usual
# change; the evidence that it repeats itself; the index of the row at which it last changed; and
# how many of its readings running were wild.
VALUE, RUN, USUAL_RUN, QUANTUM, CHANGE, REPEATING, CHANGED_AT, WILD_RUN = range(SIGN + 1, SIGN + 9)
SENSOR_BLOCK = WILD_RUN + 1

# A plan is a bundle of these parts. The two last are bundles too.
SHAPE, INCREMENTS, INPUTS, ATTRIBUTES, SENSORS, RESTARTS, LINEARISATION, FILTER = range(8)
# SHAPE has counts; where the levels are among the scalars; and where things are in a record.
STATES, COLUMNS, OBSERVATIONS, SCALARS, ROW_WIDTH, LEVEL_PLACE = range(6)
GAUSSIAN_AT, LEVELS_AT, SENSORS_AT, CHECKPOINTS_AT, PAST_AT = range(6, 11)
# Then flags: the model never moves; particles may take over; the settings `adapt` and `recovery`.
STATIC, SELECTS, ADAPTS, RECOVERS = range(11, 15)
# Each entry of INCREMENTS has its place among the scalars, that of its lag or -1, and where its
# time is carried. Each of INPUTS has its place, that of its held value, the observation that
# stands in for it or -1, and whether it has no default. ATTRIBUTES and RESTARTS are places.
INCREMENT_SIZE, INPUT_SIZE = 3, 4
# Each entry of SENSORS has its place, and the bits of the restarts that it sets. Then flags. Then
# a number that it shares with the sensors that tell of the same states. Then the two *parts* of an
# explanation that it belongs to: its group's and its own. The group is a DEVICE or the rest of the
# row, and FAILS_WHOLE if its readings are the coordinates of one fix. Only a level that MAY_FALL is
# ever below 1.
PLACE, RESTART_BITS, CONSTRAINT, CIRCULAR, NORMAL, CONTINUOUS, HAS_LEVEL, FAMILY = range(8)
GROUP, OWN, DEVICE, FAILS_WHOLE, MAY_FALL, SENSOR_SIZE = range(8, 14)

# The *numbers* of a plan are the model's scalars, then these two scores: that at which a reading
# is beyond the gate, or infinity; and that at which it is implausible, whatever the gate.
GATE, IMPLAUSIBLE, READING_BOUNDS = range(3)
# After each reading's two bounds come these for each column, and then the filter's own numbers:
# its bounds, those of its prior, its prior sd if a sensor tells of it, and its widest jump.
LOW, HIGH, PRIOR_LOW, PRIOR_HIGH, PRIOR_SD, WIDEST, COLUMN_SIZE = range(7)

# A row is its time, increments, inputs, attributes and readings. NaN is missing, and so is NULL,
# which still restarts an accumulator.
NULL = float("-inf")
# An estimate is these two, each state's mean, each one's sd, and its *findings*. If there is room,
# the Gaussian and the row's scalars follow.
TIME, LOGLIK, MOMENTS = range(3)
# The findings are a status; whether the reply has more to say than "ok"; the levels of the process
# noise and of each sensor; and each reading's fault.
STATUS, REMARKABLE, LEVELS = range(3)
OK, OUTLIER, RECOVERED, LOST = range(4)
SOUND, STALE, WILD = range(3)
# A level is reported if it is further than this from 1.
NOTABLE = 1.5

# A filter gives the row kernels two pieces. `choose(plan, row, motion)` returns the number of the
# *form* of its step that the row needs; or that the plan lacks it, or that there is none.
FORM_UNKNOWN, NO_FORM = -1, -2
Choose = Callable[[Ints, Reals, int], int]
# `step(plan, numbers, space, gaussian, scalars, motion, form, exact)` returns the step's
# nonlinearity, or DECLINED if it can't take the row. If it must be `exact`, that includes a row on
# which the Gaussian should be split.
# Its *results* begin its space: the Gaussian, the log predictive
# density, each column's mean, each one's sd, and each reading's score. A score is NaN if there is
# none, and UNHEEDED if the reading's sd is infinite.
DECLINED, UNHEEDED = -1.0, float("inf")
Step = Callable[[Ints, Reals, Reals, Reals, Reals, int, int, int], float]


def piece_for(kind: str) -> Callable[[Function], Function]:
    """Declare a `piece` that is made once for each kind of filter.

    Numba tells the closures of one function apart by a count that each process starts anew. Without
    a name of their own, two that different processes cached would run the same code.
    """

    def declare(function: Function) -> Function:
        function.__qualname__ += f"_{kind}"
        return piece(function)

    return declare


@piece
def sensor_block(shape: Ints, record: Reals, number: int) -> Reals:
    return ahead(record, shape[SENSORS_AT] + SENSOR_BLOCK * number)  # type: ignore[no-any-return]


@piece
def sensor_entry(plan: Ints, number: int) -> Ints:
    return ahead(plan, plan[SENSORS] + SENSOR_SIZE * number)  # type: ignore[no-any-return]


@piece
def faults_of(shape: Ints, findings: Reals) -> Reals:
    return ahead(findings, LEVELS + 1 + shape[OBSERVATIONS])  # type: ignore[no-any-return]


@piece
def column_numbers(shape: Ints, numbers: Reals, column: int) -> Reals:
    first = shape[SCALARS] + READING_BOUNDS + 2 * shape[OBSERVATIONS]
    return ahead(numbers, first + COLUMN_SIZE * column)  # type: ignore[no-any-return]


@piece
def copy(source: Reals, target: Reals, count: int) -> None:
    for at in range(count):
        target[at] = source[at]
