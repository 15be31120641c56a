"""A frame of calm rows for a Gaussian sum, as long as it is one Gaussian that needs no split."""

import math

import numpy as np

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.jit import INT, INTS, MATRIX, VECTOR, kernel, linked, piece, routine
from nestrack.kernels.core.pointers import (
    INT_POINTER,
    POINTER,
    ahead,
    as_matrix,
    as_stack,
    as_vector,
    keep_alive,
)
from nestrack.kernels.frames.calm import (
    COLUMNS,
    DECLINED,
    FILTER,
    GAUSSIAN,
    LIMITS,
    OBSERVATIONS,
    SCALARS,
    SCRATCH,
    SHAPE,
    STAY,
    clear_scratch,
    close_row,
    open_row,
)
from nestrack.kernels.frames.row_rules import step_strain
from nestrack.kernels.gaussian.gaussian_sum import (
    EVIDENCE,
    LEFT_IN_MOVE,
    LEFT_IN_UPDATE,
    SPLITS,
    SUMMARY_SIZE,
    TOO_BENT,
    linked_step,
)

# A filter's plan is a bundle: the programs of the start and the move, an empty one, and these.
# SIZES has the most components that it keeps, and how many columns have bounds. PATTERNS has pairs:
# the bits of some observations, and the part that has their program. Its numbers are the bounds.
KINDS, SIZES, PATTERNS, PROGRAMS = range(3, 7)

_step_strain = piece(step_strain)


@routine(INT_POINTER, POINTER, INT, returns=INT)
def _sensing(own: Ints, readings: Reals, count: int) -> int:
    """Return the part of the plan that weighs a row's readings, or -1."""
    observed = 0
    for bit in range(count):
        observed |= (not math.isnan(readings[bit])) << bit
    for at in range(own[PATTERNS], own[PATTERNS + 1], 2):
        if own[at] == observed:
            return int(own[at + 1])
    return -1 if observed else STAY


@kernel(INTS, VECTOR, MATRIX, INTS, MATRIX, MATRIX, INT)
def sigma_frame(
    whole_plan: Ints, given: Reals, records: Reals, members: Ints, rows: Reals, out: Reals,
    first: int,
) -> int:  # fmt: skip
    """Take rows from `first`, each for its member's record; return the first that wasn't taken."""
    plan, numbers = ahead(whole_plan, 0), ahead(given, 0)
    shape, own = ahead(plan, plan[SHAPE]), ahead(plan, plan[FILTER])
    size, sensors, most = shape[COLUMNS], shape[OBSERVATIONS], own[own[SIZES]]
    length = SUMMARY_SIZE + 2 * size + sensors
    room = np.empty(1 + length + shape[SCRATCH])
    room[0], summary, scalars = 1.0, ahead(room, 1), ahead(room, 1 + length)
    bounds = as_matrix(ahead(numbers, shape[SCALARS] + LIMITS), own[own[SIZES] + 1], 2)
    clear_scratch(plan, numbers, scalars)
    while first < len(rows) and members[first] >= 0:
        record = ahead(records, members[first] * records.shape[1])
        row, gaussian = ahead(rows, first * rows.shape[1]), ahead(record, GAUSSIAN)
        opened = open_row(plan, numbers, scalars, record, row)
        move, sense = opened & 3, _sensing(own, ahead(row, rows.shape[1] - sensors), sensors)
        if opened == DECLINED or sense < 0:
            break
        weights, gaussians = linked_step(
            as_vector(ahead(own, own[move]), own[move + 1] - own[move]),
            as_vector(ahead(own, own[sense]), own[sense + 1] - own[sense]),
            as_vector(scalars, shape[SCALARS]), as_vector(ahead(own, own[KINDS]), size), bounds,
            most, 1.0, as_vector(ahead(room, 0), 1), as_stack(gaussian, 1, 1 + size, size),
            as_vector(summary, length),
        )  # fmt: skip
        if len(weights) != 1 or summary[SPLITS] or (most and summary[LEFT_IN_UPDATE] > TOO_BENT):
            break
        strain = _step_strain(0.0, summary[LEFT_IN_MOVE] + summary[LEFT_IN_UPDATE])
        if not close_row(
            plan, numbers, scalars, record, row, opened >> 2, summary[EVIDENCE], strain,
            ahead(summary, SUMMARY_SIZE), ahead(out, first * out.shape[1]),
        ):  # fmt: skip
            break
        for at in range((1 + size) * size):
            gaussian[at] = ahead(gaussians, 0)[at]
        first += 1
    keep_alive(room)
    return first


_frame = linked(sigma_frame, INT)


@kernel(INTS, VECTOR, MATRIX, INTS, MATRIX, MATRIX, INT, brief=True)
def brief_sigma_frame(
    plan: Ints, numbers: Reals, records: Reals, members: Ints, rows: Reals, out: Reals, first: int
) -> int:
    """Run `sigma_frame` on a few rows."""
    return _frame(plan, numbers, records, members, rows, out, first)
