"""The row rules for a calm single Gaussian, whose whole state is one *record* of floats.

A frame kernel opens a row, lets its filter take a step aside, and closes the row. Either may find
that the row needs a controller. The record is then as it was, and Python takes that row.
"""

import math

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.jit import INT, REAL, piece, routine
from nestrack.kernels.core.pointers import INT_POINTER, POINTER, ahead, as_matrix
from nestrack.kernels.frames.row_rules import (
    EARNED,
    MOST_CREDIT,
    STRAINED,
    doubt_limit,
    expected_fit,
    fit_bounds,
    is_jump,
    is_wary,
    learned_fit,
    mean_strain,
    next_doubt,
    next_pace,
)
from nestrack.kernels.posterior.scores import SUMS, add_score
from nestrack.kernels.tape.single_runs import run_single

# A record begins with these. While AWAY is not 0, its state is kept elsewhere. INDEX counts its
# rows, and CLOCK is NaN before the first. Then come the Gaussian; the held inputs, or NaN; the fit
# statistics for each number of observations; each sensor's run of equal values; and its `scores`.
AWAY, INDEX, CLOCK, PACE, DOUBT, CREDIT, WEIGHED, STRAIN, WAIT, NEXT_TRIAL, GAUSSIAN = range(11)
FIT_SIZE, RUN_SIZE = 4, 3
# A row is its time, its increments, inputs and observations. Its estimate is these two, then the
# mean of each state, and the sd of each.
TIME, LOGLIK, MOMENTS = range(3)

# A plan is a bundle of these. SOURCES has two numbers for each input: the observation that stands
# in for it or -1, and whether it has no default. PEAK is the tape of the sensors' highest density.
SHAPE, SOURCES, PEAK, FILTER = range(4)
# SHAPE has the model's counts; where the increments are among the scalars, before the inputs, the
# held inputs and the observations; the size of the scratch; places in a record; and flags.
STATES, COLUMNS, INCREMENTS, INPUTS, OBSERVATIONS, SCALARS, FIRST_PLACE, SCRATCH = range(8)
HELD_AT, FITS_AT, RUNS_AT, SUMS_AT, STATIC, SELECTS, MONITORED, RECOVERS, HAS_RIVALS = range(8, 17)
# The numbers of a plan are the model's scalars, these limits, and the filter's. The scratch has the
# scalars of the present row, and then the memory of PEAK.
MARGIN, LOG_GATE, LIMITS = range(3)
# What a row does to the state, as in `algorithms.base`; or that it needs a controller.
START, MOVE, STAY, DECLINED = range(4)

_is_jump, _next_pace = piece(is_jump), piece(next_pace)
_expected_fit, _learned_fit = piece(expected_fit), piece(learned_fit)
_fit_bounds, _next_doubt = piece(fit_bounds), piece(next_doubt)
_is_wary, _doubt_limit, _mean_strain = piece(is_wary), piece(doubt_limit), piece(mean_strain)


@routine(INT_POINTER, POINTER, POINTER)
def clear_scratch(plan: Ints, numbers: Reals, scratch: Reals) -> None:
    count = plan[plan[SHAPE] + SCALARS]
    for place in range(count):
        scratch[place] = numbers[place]
    scratch[count] = 0.0


@routine(INT_POINTER, POINTER, POINTER, POINTER, POINTER, returns=INT)
def open_row(plan: Ints, numbers: Reals, scalars: Reals, record: Reals, row: Reals) -> int:
    """Fill in a row's scalars. Return its motion, plus 4 for each observation that it has."""
    shape, sources = ahead(plan, plan[SHAPE]), ahead(plan, plan[SOURCES])
    started, inputs = not math.isnan(record[CLOCK]), shape[INPUTS]
    t = row[TIME] if not math.isnan(row[TIME]) else record[CLOCK] + 1 if started else 0.0
    elapsed = t - record[CLOCK] if started else 0.0
    if record[AWAY] or elapsed < 0 or _is_jump(elapsed, record[PACE]):
        return DECLINED
    scalars[0], scalars[1] = t, elapsed
    moves, place, present, values = elapsed > 0, shape[FIRST_PLACE], 0, ahead(row, 1)
    for number in range(shape[INCREMENTS]):
        given = not math.isnan(values[number])
        scalars[place] = values[number] if given else 0.0
        moves, place = moves or given, place + 1
    values = ahead(values, shape[INCREMENTS])
    for number in range(inputs):
        held, value = record[shape[HELD_AT] + number], values[number]
        if math.isnan(value) and sources[2 * number] >= 0:
            value = values[inputs + sources[2 * number]]
        if math.isnan(held):
            if sources[2 * number + 1] and (started or math.isnan(value)):
                return DECLINED
            held = numbers[place]
        scalars[place], scalars[place + inputs] = held if math.isnan(value) else value, held
        place += 1
    place += inputs
    for number in range(inputs, inputs + shape[OBSERVATIONS]):
        given = not math.isnan(values[number])
        scalars[place], scalars[place + 1] = values[number] if given else 0.0, given
        place, present = place + 2, present + given
    return (START if not started else MOVE if moves and not shape[STATIC] else STAY) + 4 * present


@routine(INT_POINTER, POINTER, POINTER, INT, REAL, returns=INT)
def _review(shape: Ints, limits: Reals, record: Reals, present: int, fit: float) -> int:
    """Learn from a row's fit and return 1, unless the monitor should look at the row."""
    usual = ahead(record, shape[FITS_AT] + FIT_SIZE * (present - 1))
    mean, deviation, bar, rows = usual[0], usual[1], usual[2], int(usual[3])
    if not rows:
        mean, deviation, bar, rows = _expected_fit(present, 1.0)
    alarm, _, suspect = _fit_bounds(mean, deviation, limits[MARGIN], limits[LOG_GATE])
    limit = _doubt_limit(present)
    doubt = _next_doubt(record[DOUBT], bar, fit, limit)
    if fit < suspect or (shape[RECOVERS] and _is_wary(doubt, limit)):
        return 0
    record[DOUBT], record[CREDIT] = doubt, min(record[CREDIT] + EARNED, MOST_CREDIT)
    usual[0], usual[1], usual[2], usual[3] = _learned_fit(mean, deviation, bar, rows, fit, alarm)
    return 1


@routine(INT_POINTER, POINTER, POINTER, POINTER, POINTER)
def _note_values(plan: Ints, scalars: Reals, record: Reals, row: Reals, scores: Reals) -> None:
    """Hold a row's inputs, and add its readings to their sensors' runs and sums."""
    shape, sources = ahead(plan, plan[SHAPE]), ahead(plan, plan[SOURCES])
    inputs = ahead(row, 1 + shape[INCREMENTS])
    readings = ahead(inputs, shape[INPUTS])
    for number in range(shape[INPUTS]):
        other, place = sources[2 * number], shape[FIRST_PLACE] + shape[INCREMENTS] + number
        if not math.isnan(inputs[number]) or (other >= 0 and not math.isnan(readings[other])):
            record[shape[HELD_AT] + number] = scalars[place]
    sums = as_matrix(ahead(record, shape[SUMS_AT]), shape[OBSERVATIONS], SUMS)
    for sensor in range(shape[OBSERVATIONS]):
        if not math.isnan(readings[sensor]):
            add_score(sums, sensor, scores[sensor], 1.0)
            run = ahead(record, shape[RUNS_AT] + RUN_SIZE * sensor)
            if run[2] and run[0] == readings[sensor]:
                run[2] += 1
            elif shape[HAS_RIVALS]:
                run[0], run[1], run[2] = readings[sensor], record[INDEX], 1


@routine(INT_POINTER, *[POINTER] * 4, INT, REAL, REAL, POINTER, POINTER, returns=INT)
def close_row(
    plan: Ints, numbers: Reals, scalars: Reals, record: Reals, row: Reals, present: int,
    loglik: float, strain: float, moments: Reals, estimate: Reals,
) -> int:  # fmt: skip
    """Bring all but the Gaussian up to date and return 1, unless the step needs a controller.

    `moments` has each column's mean, then each one's sd, then each observation's score.
    """
    shape, weighed = ahead(plan, plan[SHAPE]), record[WEIGHED] + 1
    selects = shape[SELECTS] != 0 and present > 0 and not math.isnan(record[CLOCK])
    strain = _mean_strain(record[STRAIN], strain, int(weighed)) if selects else 0.0
    if not loglik > -math.inf or (strain > STRAINED and weighed >= record[NEXT_TRIAL]):
        return 0
    if present and shape[MONITORED]:
        tape, memory = ahead(plan, plan[PEAK]), ahead(scalars, shape[SCALARS])
        run_single(tape, plan[PEAK + 1] - plan[PEAK], memory, scalars, moments, estimate)
        fit = loglik - (estimate[0] if abs(estimate[0]) < math.inf else 0.0)
        if not _review(shape, ahead(numbers, shape[SCALARS]), record, present, fit):
            return 0

    if selects:
        record[WEIGHED], record[STRAIN] = weighed, strain
    record[INDEX] += 1
    record[CLOCK], record[PACE] = scalars[0], _next_pace(record[PACE], scalars[1])
    _note_values(plan, scalars, record, row, ahead(moments, 2 * shape[COLUMNS]))
    estimate[TIME], estimate[LOGLIK] = scalars[0], loglik if present else 0.0
    for state in range(shape[STATES]):
        estimate[MOMENTS + state] = moments[state]
        estimate[MOMENTS + shape[STATES] + state] = moments[shape[COLUMNS] + state]
    return 1
