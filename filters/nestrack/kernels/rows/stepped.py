"""Open and close a row whose step is taken in Python, and keep the controllers' books on it.

An ordinary row takes one call before its step and one after. Either call tells Python of anything
that needs the filter to run again.
"""

import math

from nestrack.kernels.controllers.bandit import choose_split, follow_trial
from nestrack.kernels.controllers.controller_state import (
    AGE,
    DRAWN,
    FIRST_ESS,
    FIT,
    FITTED,
    LEVELS_WAIT,
    LEVELS_WAITED,
    MOMENTS_AT,
    ON_TRIAL,
    PROPOSAL,
    REVIEWS,
    ROW_LOGLIK,
    SAVED,
    SCORED,
    SETTLING,
    SHORTFALL,
    SPLITS,
    WATCHES,
)
from nestrack.kernels.controllers.schedules import follow_proposal, is_rejuvenation_due
from nestrack.kernels.controllers.usual_fit import is_poor, learn_fit, may_be_wild, rescue_threshold
from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.jit import INT, INTS, REAL, VECTOR, kernel, piece, routine
from nestrack.kernels.core.pointers import INT_POINTER, POINTER, ahead
from nestrack.kernels.posterior.scores import ADAPTED_SQUARES, COUNT, WEIGHT, score_weight
from nestrack.kernels.rows.alarms import alarm_age, largest_sum
from nestrack.kernels.rows.closing import close_row, findings_of, start_findings
from nestrack.kernels.rows.opening import MOVE, START, STAY, open_row
from nestrack.kernels.rows.repeats import is_repeat, set_stale_aside
from nestrack.kernels.rows.target_record import (
    CARRIED,
    CLOCK,
    COLUMNS,
    CONSTRAINT,
    LEVEL_PLACE,
    LOST,
    OBSERVATIONS,
    PLACE,
    RECENT,
    SHAPE,
    STATIC,
    STATUS,
    UNUSED_ROWS,
    sensor_block,
    sensor_entry,
)

# `open_stepped` returns the row's motion, plus these bits.
MOTION_BITS, WANTS_SCORES, HAS_REPEAT, RENEWS = 3, 4, 8, 16
# How far a row has come for `close_stepped`. It has had its first try; it has been rescued;
# it has been through the gate, which found nothing or something; or all is decided.
FIRST_TRY, RESCUED, PASSED, GATED, SETTLED = range(5)
# With one of these bits, that has left the row open.
FITS_POORLY, NEEDS_RESCUE, MAY_BE_WILD, UNSETTLED = 1, 2, 4, 8
LEFT_OPEN = FITS_POORLY | NEEDS_RESCUE | MAY_BE_WILD | UNSETTLED
# With these it is closed, and the guided proposal is due for a trial, or for a step of SPSA.
TRIAL_DUE, TUNING_DUE = 16, 32

# Further work is counted in ordinary rows. Each row earns so much, and so much can be saved up.
_EARNED, MOST_SAVED = 4, 2000
# Scores from draws are costly. Once a sum has this many nats, no reading goes without one.
_SUSPICIOUS = 3.0
# The mean squared score, over at least so many recent ones, of a filter that has gone astray.
_ASTRAY, _FEWEST_SCORES = 4.0, 50


@piece
def _needs_of_readings(plan: Ints, record: Reals, scalars: Reals) -> int:
    shape, needs = ahead(plan, plan[SHAPE]), 0
    for number in range(shape[OBSERVATIONS]):
        block, sensor = sensor_block(shape, record, number), sensor_entry(plan, number)
        if scalars[sensor[PLACE] + 1] and not sensor[CONSTRAINT]:
            is_due = score_weight(block[COUNT]) >= 0
            needs |= WANTS_SCORES * (is_due or largest_sum(block) > _SUSPICIOUS)
            needs |= (WANTS_SCORES + HAS_REPEAT) * is_repeat(plan, record, scalars, number)
    return needs


@routine(INT_POINTER, *[POINTER] * 8, INT, REAL, returns=INT)
def open_stepped(
    plan: Ints, numbers: Reals, options: Reals, record: Reals, state: Reals, results: Reals,
    row: Reals, scalars: Reals, estimate: Reals, key: int, ess: float,
) -> int:  # fmt: skip
    """Fill in a row's scalars and begin its estimate. `ess` is NaN unless particles take it."""
    shape = ahead(plan, plan[SHAPE])
    motion = open_row(plan, numbers, scalars, record[CLOCK], ahead(record, CARRIED), row)
    start_findings(plan, record, scalars, row, findings_of(shape, estimate))
    for at in range(MOMENTS_AT + 2 * (shape[COLUMNS] + shape[OBSERVATIONS]) + int(options[SPLITS])):
        results[at] = math.nan
    needs = motion + _needs_of_readings(plan, record, scalars)
    if ess == ess and motion != START and (motion == MOVE or shape[STATIC]):
        needs |= RENEWS * is_rejuvenation_due(options, state, results, ess)
    if ess == ess and motion == MOVE and options[SPLITS]:
        choose_split(options, state, key)
    return needs


@piece
def _screen(options: Reals, record: Reals, state: Reals, results: Reals) -> int:
    results[SHORTFALL] = rescue_threshold(options, state, results) - results[FIT]
    lacks_scores = not results[SCORED] and is_poor(options, state, results)
    needs = FITS_POORLY * lacks_scores + NEEDS_RESCUE * (results[SHORTFALL] > 0)
    return int(needs + MAY_BE_WILD * may_be_wild(options, state, results, record[UNUSED_ROWS] != 0))


@piece
def _is_astray(shape: Ints, record: Reals) -> bool:
    """Tell whether the filter has long been missing its readings."""
    squares, weight = 0.0, 0.0
    for number in range(shape[OBSERVATIONS]):
        recent = ahead(sensor_block(shape, record, number), RECENT)
        squares, weight = squares + recent[ADAPTED_SQUARES], weight + recent[WEIGHT]
    return weight >= _FEWEST_SCORES and squares > _ASTRAY * weight


@piece
def _learn(options: Reals, state: Reals, results: Reals, earned: Reals, motion: int) -> int:
    """Let the ordering and the guided proposal learn from a row's first try."""
    if math.isnan(results[FIRST_ESS]):
        state[ON_TRIAL] = 0.0
        return 0
    if options[SPLITS]:
        follow_trial(options, state, earned, motion == MOVE, results[FITTED] != 0)
    if not (options[PROPOSAL] and results[FITTED] and motion != STAY):
        return 0
    tries, tunes = follow_proposal(options, state, results[FIRST_ESS])
    return TRIAL_DUE * tries + TUNING_DUE * tunes


@routine(INT_POINTER, *[POINTER] * 8, INT, INT, returns=INT)
def close_stepped(
    plan: Ints, numbers: Reals, options: Reals, record: Reals, state: Reals, results: Reals,
    row: Reals, scalars: Reals, estimate: Reals, motion: int, stage: int,
) -> int:  # fmt: skip
    """Take a row on from a stage: screen its fit, check for an alarm, close it, and learn from it.

    A row that has once been left open stops again after each of the first two.
    """
    shape, moments = ahead(plan, plan[SHAPE]), ahead(results, MOMENTS_AT)
    scores, levels = ahead(moments, 2 * shape[COLUMNS]), ahead(scalars, shape[LEVEL_PLACE])
    stated = ahead(scores, shape[OBSERVATIONS])
    is_impossible = results[ROW_LOGLIK] == -math.inf
    reviews = stage != FIRST_TRY or (
        results[FITTED] != 0 and (options[REVIEWS] != 0 or is_impossible)
    )
    if reviews and stage <= RESCUED:
        state[SAVED] = min(state[SAVED] + _EARNED * (stage == FIRST_TRY), MOST_SAVED)
        needs = _screen(options, record, state, results)
        if needs or stage == RESCUED:
            return needs

    has_levels = levels[0] != 1
    for number in range(shape[OBSERVATIONS] if stage != SETTLED else 0):
        stated[number] *= levels[1 + number]
        has_levels |= levels[1 + number] != 1
    if reviews and stage != SETTLED:
        if stage != GATED:
            learn_fit(options, state, results)
        results[AGE] = alarm_age(plan, numbers, record, scores)
        state[LEVELS_WAITED] += has_levels
        is_due = results[AGE] >= 0 or state[LEVELS_WAITED] >= state[LEVELS_WAIT]
        if is_due or state[SETTLING] or stage != FIRST_TRY:
            return UNSETTLED

    if options[WATCHES] and results[FITTED] and _is_astray(shape, record):
        findings_of(shape, estimate)[STATUS], results[FIRST_ESS] = LOST, math.nan
    close_row(
        plan, numbers, scalars, record, row, motion, results[ROW_LOGLIK], moments, stated,
        int(results[DRAWN]), estimate,
    )  # fmt: skip
    return _learn(options, state, results, ahead(stated, shape[OBSERVATIONS]), motion)


@kernel(INTS, *[VECTOR] * 8, INT, REAL, brief=True, allocates=False)
def open_step(
    plan: Ints, numbers: Reals, options: Reals, record: Reals, state: Reals, results: Reals,
    row: Reals, scalars: Reals, estimate: Reals, key: int, ess: float,
) -> int:  # fmt: skip
    """Call `open_stepped` from Python."""
    return open_stepped(
        ahead(plan, 0), ahead(numbers, 0), ahead(options, 0), ahead(record, 0), ahead(state, 0),
        ahead(results, 0), ahead(row, 0), ahead(scalars, 0), ahead(estimate, 0), key, ess,
    )  # fmt: skip


@kernel(INTS, *[VECTOR] * 8, INT, INT, brief=True, allocates=False)
def close_step(
    plan: Ints, numbers: Reals, options: Reals, record: Reals, state: Reals, results: Reals,
    row: Reals, scalars: Reals, estimate: Reals, motion: int, stage: int,
) -> int:  # fmt: skip
    """Call `close_stepped` from Python."""
    return close_stepped(
        ahead(plan, 0), ahead(numbers, 0), ahead(options, 0), ahead(record, 0), ahead(state, 0),
        ahead(results, 0), ahead(row, 0), ahead(scalars, 0), ahead(estimate, 0), motion, stage,
    )  # fmt: skip


@kernel(INTS, VECTOR, VECTOR, VECTOR, VECTOR, brief=True)
def stale_in_step(plan: Ints, record: Reals, scalars: Reals, scores: Reals, faults: Reals) -> int:
    """Call `set_stale_aside`."""
    return set_stale_aside(
        ahead(plan, 0), ahead(record, 0), ahead(scalars, 0), ahead(scores, 0), ahead(faults, 0)
    )
