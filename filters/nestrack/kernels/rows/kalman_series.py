"""Filter a whole series again with a Kalman filter, in one call."""

import numpy as np

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.jit import INTS, MATRIX, REAL, STACK, VECTOR, kernel, piece
from nestrack.kernels.core.pointers import ahead, keep_alive
from nestrack.kernels.rows.kalman_steps import (
    ENTRIES,
    INNER,
    choose,
    clear_space,
    evaluate_terms,
    space_size,
    step,
)
from nestrack.kernels.rows.opening import MOVE
from nestrack.kernels.rows.series import series_loop
from nestrack.kernels.rows.target_record import COLUMNS, FILTER, SCALARS, SHAPE


@piece
def _joint(plan: Ints, space: Reals, gaussian: Reals, scalars: Reals, out: Reals) -> None:
    own, root = ahead(plan, plan[FILTER]), ahead(gaussian, plan[plan[SHAPE] + COLUMNS])
    inner, size = ahead(own, own[INNER]), own[INNER + 1] - own[INNER]
    terms = evaluate_terms(own, MOVE, space, scalars, gaussian)
    for column in range(size):
        out[0, column], out[0, size + column] = terms[inner[column]], gaussian[inner[column]]
        for row in range(size):
            out[1 + row, size + column] = root[row * size + column]
    for at in range(own[ENTRIES + MOVE], own[ENTRIES + MOVE + 1], 3):
        target, source, slope = own[at], own[at + 1], terms[own[at + 2]]
        if source >= size:
            out[1 + source, target] = slope
        for row in range(size if source < size else 0):
            out[1 + row, target] += slope * root[row * size + source]


_filter_series = series_loop("kalman", choose, step, _joint)


@kernel(INTS, VECTOR, VECTOR, MATRIX, MATRIX, REAL, MATRIX, STACK)
def kalman_series(
    plan: Ints, numbers: Reals, state: Reals, rows: Reals, levels: Reals, most: float, kept: Reals,
    joints: Reals,
) -> int:  # fmt: skip
    """Filter rows as `control.gaussian_rows.GaussianRows.filter_series` describes."""
    first = plan[plan[SHAPE] + SCALARS]
    room = np.empty(first + space_size(ahead(plan, 0)))
    clear_space(ahead(plan, plan[FILTER]), ahead(room, first))
    count = _filter_series(
        plan, numbers, state, rows, levels, most, kept, joints, ahead(room, 0), ahead(room, first)
    )
    keep_alive(room)
    return count
