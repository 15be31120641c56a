"""Filter a whole series again under levels that are given, for smoothing and for fitting.

A filter *state* is a time, what is carried, and a Gaussian, as a record holds them. A move's
*joint* is the Gaussian of the inner columns after it, and then before it.
"""

import math
from collections.abc import Callable

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.pointers import ahead
from nestrack.kernels.rows.opening import MOVE, carry_over, open_row
from nestrack.kernels.rows.target_record import (
    CLOCK,
    COLUMNS,
    DECLINED,
    GAUSSIAN_AT,
    LEVEL_PLACE,
    LEVELS_AT,
    OBSERVATIONS,
    SCALARS,
    SHAPE,
    Choose,
    Step,
    copy,
    piece_for,
)

# What is kept of a row begins with its motion and its log predictive density. If there is room, the
# filter state after it follows.
MOTION, ROW_LOGLIK, STATE = range(3)
# `joint(plan, space, gaussian, scalars, out)` fills in the joint of a move from a Gaussian.
Joint = Callable[[Ints, Reals, Reals, Reals, Reals], None]


def series_loop(kind: str, choose: Choose, step: Step, joint: Joint) -> Callable[..., int]:
    """Return the piece that filters a series with a filter's step."""

    @piece_for(kind)
    def filter_series(
        whole_plan: Ints, given: Reals, whole_state: Reals, rows: Reals, levels: Reals,
        most: float, kept: Reals, joints: Reals, scalars: Reals, space: Reals,
    ) -> int:  # fmt: skip
        plan, numbers, state = ahead(whole_plan, 0), ahead(given, 0), ahead(whole_state, 0)
        shape = ahead(plan, plan[SHAPE])
        flat = shape[LEVELS_AT] - shape[GAUSSIAN_AT]
        gaussian, scores = ahead(state, shape[GAUSSIAN_AT] - CLOCK), flat + 1 + 2 * shape[COLUMNS]
        copy(numbers, scalars, shape[SCALARS])
        for at in range(len(rows)):
            row = ahead(rows, at * rows.shape[1])
            motion = open_row(plan, numbers, scalars, state[0], ahead(state, 1), row)
            for number in range(levels.shape[1]):
                scalars[shape[LEVEL_PLACE] + number] = levels[at, number]
            form = choose(plan, row, motion)
            if step(plan, numbers, space, gaussian, scalars, motion, form, 1) == DECLINED:
                return at
            for number in range(shape[OBSERVATIONS] if most < math.inf else 0):
                if abs(space[scores + number]) > most:
                    return at
            if motion == MOVE and len(joints):
                joint(plan, space, gaussian, scalars, joints[at])
            carry_over(plan, numbers, scalars, ahead(state, 1), row, motion)
            state[0], kept[at, MOTION], kept[at, ROW_LOGLIK] = scalars[0], motion, space[flat]
            copy(space, gaussian, flat)
            copy(state, ahead(kept, at * kept.shape[1] + STATE), kept.shape[1] - STATE)
        return len(rows)

    return filter_series
