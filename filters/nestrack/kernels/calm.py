"""The row rules for a calm single Gaussian, whose whole state is one *record* of floats.

A frame kernel opens a row, lets its filter take a step aside, and closes the row. Either may find
that the row needs a controller. The record is then as it was, and Python takes that row.
"""

import math
from typing import NamedTuple

import numpy as np

from nestrack.kernels.arrays import Indices, Ints, Reals
from nestrack.kernels.instructions import BODY, LOADS, MEMORY
from nestrack.kernels.jit import array_piece, piece
from nestrack.kernels.preludes import refresh_prelude
from nestrack.kernels.programs import section
from nestrack.kernels.row_rules import (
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
from nestrack.kernels.runner import output, run_block, run_prelude
from nestrack.kernels.scores import SUMS, add_score

# A record begins with these. While AWAY is not 0, its state is kept elsewhere. INDEX counts its
# rows, and CLOCK is NaN before the first. Then come the Gaussian; the held inputs, or NaN; the fit
# statistics for each number of observations; each sensor's run of equal values; and its `scores`.
AWAY, INDEX, CLOCK, PACE, DOUBT, CREDIT, WEIGHED, STRAIN, WAIT, NEXT_TRIAL, GAUSSIAN = range(11)
FIT_SIZE, RUN_SIZE = 4, 3
# A row is its time, its increments, inputs and observations. Its estimate is these two, then the
# mean of each state, and the sd of each.
TIME, LOGLIK, MOMENTS = range(3)

# The sections of a plan. SOURCES has two numbers for each input: the observation that stands in
# for it or -1, and whether it has no default. PEAK is the tape of the sensors' highest density.
SHAPE, SOURCES, PEAK, FILTER = range(4)
# The numbers of a plan are the model's scalars, and then these, counted from the end.
MARGIN, LOG_GATE = -2, -1
# What a row does to the state, as in `algorithms.base`; or that it needs a controller.
START, MOVE, STAY, DECLINED = range(4)

_is_jump, _next_pace = piece(is_jump), piece(next_pace)
_expected_fit, _learned_fit = piece(expected_fit), piece(learned_fit)
_fit_bounds, _next_doubt = piece(fit_bounds), piece(next_doubt)
_is_wary, _doubt_limit, _mean_strain = piece(is_wary), piece(doubt_limit), piece(mean_strain)


class Shape(NamedTuple):
    """A plan's SHAPE section."""

    states: int
    increments: int
    inputs: int
    observations: int
    first_place: int
    """Of the increments among the scalars. The inputs, held inputs and observations follow."""
    held_at: int
    fits_at: int
    runs_at: int
    sums_at: int
    static: int
    monitored: int
    recovers: int
    has_rivals: int
    selects: int


class Rules(NamedTuple):
    shape: Shape
    sources: Ints
    numbers: Reals
    scalars: Reals
    """Those of the present row."""
    peak_tape: Ints
    peak_memory: Reals
    none: Indices
    sums: Reals
    """(1, SUMS): scratch."""


@array_piece
def read_rules(plan: Ints, numbers: Reals) -> Rules:
    s, tape = section(plan, SHAPE), section(plan, PEAK)
    shape = Shape(
        s[0], s[1], s[2], s[3], s[4], s[5], s[6], s[7], s[8], s[9], s[10], s[11], s[12], s[13]
    )
    scalars, memory = numbers.copy(), np.empty(tape[MEMORY])
    run_prelude(tape, memory, scalars)
    memory[output(tape, 0)] = math.nan
    none, sums = np.empty(0, np.uint32), np.empty((1, SUMS))
    return Rules(shape, section(plan, SOURCES), numbers, scalars, tape, memory, none, sums)


@piece
def _given_input(rules: Rules, row: Reals, number: int) -> float:
    first, other = 1 + rules.shape.increments, rules.sources[2 * number]
    if math.isnan(row[first + number]) and other >= 0:
        return float(row[first + rules.shape.inputs + other])
    return float(row[first + number])


@piece
def open_row(rules: Rules, record: Reals, row: Reals) -> tuple[int, int]:
    """Fill in a row's scalars. Return its motion, and how many observations it has."""
    shape, scalars, started = rules.shape, rules.scalars, not math.isnan(record[CLOCK])
    t = row[TIME] if not math.isnan(row[TIME]) else record[CLOCK] + 1 if started else 0.0
    elapsed = t - record[CLOCK] if started else 0.0
    if record[AWAY] or elapsed < 0 or _is_jump(elapsed, record[PACE]):
        return DECLINED, 0
    scalars[0], scalars[1] = t, elapsed
    moves, place, present = elapsed > 0, shape.first_place, 0
    for number in range(shape.increments):
        given = not math.isnan(row[1 + number])
        scalars[place] = row[1 + number] if given else 0.0
        moves, place = moves or given, place + 1
    for number in range(shape.inputs):
        held, value = record[shape.held_at + number], _given_input(rules, row, number)
        if math.isnan(held):
            if rules.sources[2 * number + 1] and (started or math.isnan(value)):
                return DECLINED, 0
            held = rules.numbers[place]
        scalars[place], scalars[place + shape.inputs] = held if math.isnan(value) else value, held
        place += 1
    place += shape.inputs
    for column in range(1 + shape.increments + shape.inputs, len(row)):
        given = not math.isnan(row[column])
        scalars[place], scalars[place + 1] = row[column] if given else 0.0, given
        place, present = place + 2, present + given
    return START if not started else MOVE if moves and not shape.static else STAY, present


@piece
def _peak(rules: Rules, means: Reals) -> float:
    tape, memory = rules.peak_tape, rules.peak_memory
    changed = refresh_prelude(tape, memory, rules.scalars) or tape[LOADS] < tape[BODY]
    if changed or math.isnan(memory[output(tape, 0)]):
        run_block(tape, memory, rules.scalars, 0, means, rules.none, means, 1, 0, 1)
    peak = memory[output(tape, 0)]
    return float(peak) if abs(peak) < math.inf else 0.0


@piece
def _review(rules: Rules, record: Reals, present: int, fit: float) -> bool:
    """Learn from a row's fit, unless the monitor should look at the row."""
    at = rules.shape.fits_at + FIT_SIZE * (present - 1)
    mean, deviation, bar, rows = record[at], record[at + 1], record[at + 2], int(record[at + 3])
    if not rows:
        mean, deviation, bar, rows = _expected_fit(present, 1.0)
    alarm, _, suspect = _fit_bounds(mean, deviation, rules.numbers[MARGIN], rules.numbers[LOG_GATE])
    limit = _doubt_limit(present)
    doubt = _next_doubt(record[DOUBT], bar, fit, limit)
    if fit < suspect or (rules.shape.recovers and _is_wary(doubt, limit)):
        return False
    record[DOUBT], record[CREDIT] = doubt, min(record[CREDIT] + EARNED, MOST_CREDIT)
    learned = _learned_fit(mean, deviation, bar, rows, fit, alarm)
    record[at], record[at + 1], record[at + 2], record[at + 3] = learned
    return True


@piece
def _note_reading(rules: Rules, record: Reals, sensor: int, value: float, score: float) -> None:
    if rules.shape.has_rivals:
        at = rules.shape.runs_at + RUN_SIZE * sensor
        if value == record[at] and record[at + 2]:
            record[at + 2] += 1
        else:
            record[at], record[at + 1], record[at + 2] = value, record[INDEX], 1
    sums = record[rules.shape.sums_at + SUMS * sensor :]
    for field in range(SUMS):
        rules.sums[0, field] = sums[field]
    add_score(rules.sums, 0, score, 1.0)
    for field in range(SUMS):
        sums[field] = rules.sums[0, field]


@piece
def close_row(
    rules: Rules, record: Reals, row: Reals, present: int, loglik: float, strain: float,
    means: Reals, spreads: Reals, scores: Reals, estimate: Reals,
) -> bool:  # fmt: skip
    """Unless a step's outcome needs a controller, bring all but the Gaussian up to date.

    `means` is (columns, 1) and `spreads` (columns,), as a reply gives them. `scores` has each
    observation's standardised innovation.
    """
    shape, weighed = rules.shape, record[WEIGHED]
    selects = shape.selects and present and not math.isnan(record[CLOCK])
    strain = _mean_strain(record[STRAIN], strain, int(weighed) + 1) if selects else 0.0
    if not loglik > -math.inf or (strain > STRAINED and weighed + 1 >= record[NEXT_TRIAL]):
        return False
    reviewed = present and shape.monitored
    if reviewed and not _review(rules, record, present, loglik - _peak(rules, means)):
        return False

    if selects:
        record[WEIGHED], record[STRAIN] = weighed + 1, strain
    record[INDEX] += 1
    record[CLOCK], record[PACE] = rules.scalars[0], _next_pace(record[PACE], rules.scalars[1])
    for number in range(shape.inputs):
        value = _given_input(rules, row, number)
        if not math.isnan(value):
            record[shape.held_at + number] = value
    for sensor in range(shape.observations):
        value = row[len(row) - shape.observations + sensor]
        if not math.isnan(value):
            _note_reading(rules, record, sensor, value, scores[sensor])
    estimate[TIME], estimate[LOGLIK] = record[CLOCK], loglik if present else 0.0
    for state in range(shape.states):
        estimate[MOMENTS + state] = means[state, 0]
        estimate[MOMENTS + shape.states + state] = spreads[state]
    return True
