"""Take a particle filter's whole row in one call: `stepped`'s two halves, and the step between.

It declines a row that needs anything more, and then leaves all as it was.
"""

import math

import numpy as np

from nestrack.kernels.controllers.controller_state import (
    CHOSEN,
    DRAWN,
    FIRST_ESS,
    FIT,
    FITTED,
    FORM,
    GUIDED,
    MIXING_WAIT,
    MIXING_WAITED,
    MOMENTS_AT,
    REVIEWS,
    REWARD,
    REWARD_KINDS,
    ROW_LOGLIK,
    SCORED,
    SETTLING,
    SPLITS,
    WORST_OF,
    split_state,
)
from nestrack.kernels.controllers.usual_fit import is_poor
from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.jit import INT, INTS, MATRIX, REAL, VECTOR, kernel, linked, piece
from nestrack.kernels.core.pointers import ahead, as_vector, keep_alive
from nestrack.kernels.gaussian.programs import section
from nestrack.kernels.particles.bootstrap import KEEP, linked_step
from nestrack.kernels.particles.cloud_moments import angle_moments, effective_share
from nestrack.kernels.particles.groups import linked_nested_step, linked_weigh_groups
from nestrack.kernels.particles.weights import LOG_SCALE, MOMENTS, SQUARES
from nestrack.kernels.posterior.drawn_scores import linked_draw_scores
from nestrack.kernels.posterior.peaks import linked_peak
from nestrack.kernels.rows.closing import findings_of
from nestrack.kernels.rows.opening import MOVE, needs_checks
from nestrack.kernels.rows.stepped import (
    FIRST_TRY,
    HAS_REPEAT,
    LEFT_OPEN,
    MOTION_BITS,
    RENEWS,
    WANTS_SCORES,
    close_stepped,
    open_stepped,
)
from nestrack.kernels.rows.target_record import (
    COLUMNS,
    CONSTRAINT,
    GATE,
    LEVEL_PLACE,
    LEVELS_AT,
    NEXT_TRIAL,
    OBSERVATIONS,
    PLACE,
    SCALARS,
    SELECTS,
    SHAPE,
    WEIGHED,
    copy,
    faults_of,
    sensor_entry,
)

# A filter's *program* is a bundle: its sizes; its steps; the columns that are angles; the three
# arguments of `draw_scores` that describe the model; the tape of the sensors' peak; and more tapes.
SIZES, STEPS, ANGLES, DRAW_MOVE, DRAW_SENSE, DRAW_SENSORS, PEAK, TAPES = range(8)
# SIZES has the resampling scheme; the particles in a group; how many candidates each group has, or
# 0 for a bootstrap filter; and whether a group is resampled before it draws. Then what to add to a
# row's key for the choice of its split, and for its scores; and the bits to flip in the latter.
SCHEME, WIDTH, REPEATS, RESAMPLES_FIRST, SPLIT_KEY, SCORE_KEY, APART = range(7)
# A step is known by its motion, its observations, its split's form and whether it is guided. It has
# the parts with its tapes, the outer ones 0 if it has none; and whether, if it resamples, its
# particles are draws of its prediction.
MOTION, OBSERVED, SPLIT_FORM, IS_GUIDED, MOVE_TAPE, DRAW_TAPE, WEIGH_TAPE, PREDICTS = range(8)
STEP_SIZE = PREDICTS + 1
DECLINED = -1

_ESS_REWARD = REWARD_KINDS["ess"]
_angle_moments, _effective_share = piece(angle_moments), piece(effective_share)


@piece
def _find_step(
    plan: Ints, program: Ints, options: Reals, state: Reals, scalars: Reals, estimate: Reals,
    motion: int,
) -> tuple[int, int, int]:  # fmt: skip
    """Return where an opened row's step is, or 0; how many it weighs; and how many are readings."""
    shape, observed, count, readings = ahead(plan, plan[SHAPE]), 0, 0, 0
    for bit in range(shape[OBSERVATIONS]):
        sensor = sensor_entry(plan, bit)
        if faults_of(shape, findings_of(shape, estimate))[bit]:
            return 0, 0, 0
        if scalars[sensor[PLACE] + 1]:
            observed, count = observed | 1 << bit, count + 1
            readings += not sensor[CONSTRAINT]
    form = split_state(state, int(state[CHOSEN]))[FORM] if options[SPLITS] else 0.0
    for at in range(program[STEPS], program[STEPS + 1], STEP_SIZE):
        step = ahead(program, at)
        is_alike = step[MOTION] == motion and step[OBSERVED] == observed
        if is_alike and step[SPLIT_FORM] == form and step[IS_GUIDED] == state[GUIDED]:
            return at, count, readings
    return 0, 0, 0


@piece
def _write_moments(program: Ints, summary: Reals, columns: int, moments: Reals) -> None:
    angles, count = ahead(program, program[ANGLES]), program[ANGLES + 1] - program[ANGLES]
    means, sds = ahead(summary, MOMENTS), ahead(summary, MOMENTS + columns + count)
    copy(means, moments, columns)
    copy(sds, ahead(moments, columns), columns)
    for number in range(count):
        at, sine = angles[number], columns + number
        moments[at], moments[columns + at] = _angle_moments(
            means[at], means[sine], sds[at], sds[sine]
        )


@kernel(INTS, *[VECTOR] * 8, INTS, *[MATRIX] * 4, INT, REAL, INT)
def particle_row(
    whole_plan: Ints, numbers: Reals, whole_options: Reals, whole_record: Reals, whole_state: Reals,
    whole_results: Reals, row: Reals, scalars: Reals, estimate: Reals, program: Ints,
    old: Reals, old_summary: Reals, cloud: Reals, summary: Reals, key: int, below: float, slow: int,
) -> int:  # fmt: skip
    """Fill in a new cloud, the row's scalars, and its estimate with the ESS; or return DECLINED.

    Return the row's motion, plus the bits of what is due. `slow` says if any column needs renewing.
    """
    plan, options = ahead(whole_plan, 0), ahead(whole_options, 0)
    record, results = ahead(whole_record, 0), ahead(whole_results, 0)
    shape, sizes = ahead(plan, plan[SHAPE]), ahead(program, program[SIZES])
    if whole_state[SETTLING] or needs_checks(plan, ahead(numbers, 0), record, ahead(row, 0)):
        return DECLINED
    trial = np.empty(len(whole_state))
    state, columns, count = ahead(trial, 0), shape[COLUMNS], cloud.shape[1]
    copy(ahead(whole_state, 0), state, len(trial))
    copy(ahead(numbers, 0), ahead(scalars, 0), shape[SCALARS])
    levels = ahead(scalars, shape[LEVEL_PLACE])
    copy(ahead(record, shape[LEVELS_AT]), levels, 1 + shape[OBSERVATIONS])
    ess = _effective_share(old_summary[0, SQUARES], count)
    arguments = (
        plan, ahead(numbers, 0), options, record, state, results, ahead(row, 0), ahead(scalars, 0),
        ahead(estimate, 0),
    )  # fmt: skip
    needs = open_stepped(*arguments, key + sizes[SPLIT_KEY], ess)
    motion = needs & MOTION_BITS
    at, weighed, readings = _find_step(
        plan, program, options, state, ahead(scalars, 0), ahead(estimate, 0), motion
    )
    rows = record[WEIGHED] + (weighed != 0)
    if (
        not at
        or (needs & HAS_REPEAT and numbers[shape[SCALARS] + GATE] < math.inf)
        or (needs & RENEWS and (slow or state[MIXING_WAITED] >= state[MIXING_WAIT]))
        or (shape[SELECTS] and rows >= record[NEXT_TRIAL])
    ):
        return DECLINED

    step, outer_ess = ahead(program, at), 0.0
    tape, resamples = section(program, step[MOVE_TAPE]), motion == MOVE and ess <= below
    if step[DRAW_TAPE]:
        draw, weigh = section(program, step[DRAW_TAPE]), section(program, step[WEIGH_TAPE])
        outer_ess = linked_nested_step(
            draw, weigh, tape, scalars, key, sizes[SCHEME], below, old, old_summary, sizes[WIDTH],
            sizes[REPEATS], sizes[RESAMPLES_FIRST], cloud, summary,
        )  # fmt: skip
    else:
        scheme = sizes[SCHEME] if resamples else KEEP
        linked_step(tape, scalars, key, scheme, old, old_summary, cloud, summary, 0, count)
    loglik, moments = summary[0, LOG_SCALE], ahead(results, MOMENTS_AT)
    if loglik == -math.inf:
        return DECLINED

    _write_moments(program, ahead(summary, 0), columns, moments)
    results[FIRST_ESS] = estimate[len(estimate) - 1] = _effective_share(summary[0, SQUARES], count)
    results[ROW_LOGLIK] = loglik
    results[FIT], results[FITTED], results[WORST_OF] = 0.0, weighed if readings else 0, 1.0
    results[DRAWN], results[SCORED] = readings != 0, 1.0
    scores = as_vector(ahead(moments, 2 * columns), 2 * shape[OBSERVATIONS])
    if options[SPLITS]:
        if options[REWARD] == _ESS_REWARD and not step[DRAW_TAPE]:
            weights = np.empty(count), np.empty(count // sizes[WIDTH])
            outer_ess = linked_weigh_groups(cloud, summary, *weights)
        earned = outer_ess if options[REWARD] == _ESS_REWARD else loglik if weighed else 0.0
        ahead(scores, len(scores))[int(state[CHOSEN])] = earned
    if readings and options[REVIEWS]:
        peak = linked_peak(section(program, PEAK), scalars, as_vector(moments, columns))
        results[FIT] = loglik - peak
        needs |= WANTS_SCORES * is_poor(options, state, results)
    if readings and needs & WANTS_SCORES:
        own = step[PREDICTS] != 0 and resamples
        linked_draw_scores(
            section(program, DRAW_MOVE)[: 0 if own or motion != MOVE else len(program)],
            section(program, DRAW_SENSE), section(program, DRAW_SENSORS), scalars,
            (key + sizes[SCORE_KEY]) ^ sizes[APART], cloud if own else old,
            old_summary[: 0 if own else len(old_summary)], scores,
        )  # fmt: skip

    due = close_stepped(*arguments, motion, FIRST_TRY)
    if due & LEFT_OPEN:
        return DECLINED
    copy(state, ahead(whole_state, 0), len(trial))
    keep_alive(trial)
    record[WEIGHED] = rows if shape[SELECTS] else record[WEIGHED]
    return motion + due


_row = linked(particle_row, INT)


@kernel(INTS, *[VECTOR] * 8, INTS, *[MATRIX] * 4, INT, REAL, INT, brief=True, allocates=False)
def brief_particle_row(
    plan: Ints, numbers: Reals, options: Reals, record: Reals, state: Reals, results: Reals,
    row: Reals, scalars: Reals, estimate: Reals, program: Ints, old: Reals, old_summary: Reals,
    cloud: Reals, summary: Reals, key: int, below: float, slow: int,
) -> int:  # fmt: skip
    """Run `particle_row` on a small cloud."""
    return _row(
        plan, numbers, options, record, state, results, row, scalars, estimate, program, old,
        old_summary, cloud, summary, key, below, slow,
    )  # fmt: skip
