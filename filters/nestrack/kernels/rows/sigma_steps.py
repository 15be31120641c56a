"""A whole step of a Gaussian sum, as long as it stays one Gaussian."""

import numpy as np

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.jit import INT, INTS, REAL, VECTOR, kernel, linked, piece, routine
from nestrack.kernels.core.pointers import (
    INT_POINTER,
    POINTER,
    ahead,
    as_matrix,
    as_stack,
    as_vector,
    keep_alive,
)
from nestrack.kernels.gaussian.gaussian_sum import (
    EVIDENCE,
    LEFT_IN_MOVE,
    LEFT_IN_UPDATE,
    MOST_NONLINEARITY,
    SPLITS,
    SUMMARY_SIZE,
    linked_step,
)
from nestrack.kernels.rows.opening import MOVE, STAY, readings_of
from nestrack.kernels.rows.target_record import (
    COLUMNS,
    CONSTRAINT,
    DECLINED,
    FILTER,
    FORM_UNKNOWN,
    NULL,
    OBSERVATIONS,
    SCALARS,
    SHAPE,
    column_numbers,
    copy,
    sensor_entry,
)

# A filter's plan is a bundle: the programs of the start and the move, an empty one, and these.
# SIZES has the most components that it keeps, how many columns have bounds, and whether one program
# serves any two or more readings. PATTERNS has pairs: the bits of some observations, and the part
# that has their program or NO_FORM. Its numbers are the bounds.
# JOINT is the program of a move's joint, or empty.
KINDS, SIZES, JOINT, PATTERNS, PROGRAMS = range(3, 8)


@piece
def choose(plan: Ints, row: Reals, motion: int) -> int:
    """Return the part of the plan that weighs a row's readings. It passes over any set aside."""
    shape, own, observed = ahead(plan, plan[SHAPE]), ahead(plan, plan[FILTER]), 0
    for bit in range(shape[OBSERVATIONS]):
        given = readings_of(shape, row)[bit] > NULL
        observed |= (motion == MOVE if sensor_entry(plan, bit)[CONSTRAINT] else given) << bit
    if own[own[SIZES] + 2] and observed & observed - 1:
        observed = (1 << shape[OBSERVATIONS]) - 1
    for at in range(own[PATTERNS], own[PATTERNS + 1], 2):
        if own[at] == observed:
            return int(own[at + 1])
    return FORM_UNKNOWN if observed else STAY


@kernel(INTS, VECTOR, VECTOR, VECTOR, VECTOR, INT, INT, INT)
def _sigma_step(
    whole_plan: Ints, numbers: Reals, space: Reals, gaussian: Reals, scalars: Reals, motion: int,
    sense: int, exact: int,
) -> float:  # fmt: skip
    plan = ahead(whole_plan, 0)
    shape, own = ahead(plan, plan[SHAPE]), ahead(plan, plan[FILTER])
    size, most = shape[COLUMNS], own[own[SIZES]] * exact
    flat, moments = size * (1 + size), 2 * size + shape[OBSERVATIONS]
    weight, summary = ahead(space, flat + 1 + moments), ahead(space, flat + 2 + moments)
    weight[0] = 1.0
    weights, gaussians = linked_step(
        as_vector(ahead(own, own[motion]), own[motion + 1] - own[motion]),
        as_vector(ahead(own, own[sense]), own[sense + 1] - own[sense]),
        as_vector(ahead(scalars, 0), shape[SCALARS]), as_vector(ahead(own, own[KINDS]), size),
        as_matrix(column_numbers(shape, ahead(numbers, 0), size), own[own[SIZES] + 1], 2), most,
        1.0, as_vector(weight, 1), as_stack(ahead(gaussian, 0), 1, 1 + size, size),
        as_vector(summary, SUMMARY_SIZE + moments),
    )  # fmt: skip
    splits = (
        len(weights) != 1
        or summary[SPLITS]
        or (most and summary[LEFT_IN_UPDATE] > MOST_NONLINEARITY)
    )
    if splits or not summary[EVIDENCE] > -np.inf:
        return DECLINED
    copy(ahead(gaussians, 0), ahead(space, 0), flat)
    keep_alive(gaussians)
    space[flat] = summary[EVIDENCE]
    copy(ahead(summary, SUMMARY_SIZE), ahead(space, flat + 1), moments)
    return float(min(summary[LEFT_IN_MOVE] + summary[LEFT_IN_UPDATE], 1.0))


_linked_sigma_step = linked(_sigma_step, REAL)


@routine(INT_POINTER, POINTER, POINTER, POINTER, POINTER, INT, INT, INT, returns=REAL)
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
    if form < 0:
        return DECLINED
    return _linked_sigma_step(
        as_vector(plan, 0), as_vector(numbers, 0), as_vector(space, 0), as_vector(gaussian, 0),
        as_vector(scalars, 0), motion, form, exact,
    )  # fmt: skip


@piece
def space_size(plan: Ints) -> int:
    size, sensors = plan[plan[SHAPE] + COLUMNS], plan[plan[SHAPE] + OBSERVATIONS]
    return int(size * (5 + size) + 2 * sensors + 2 + SUMMARY_SIZE)
