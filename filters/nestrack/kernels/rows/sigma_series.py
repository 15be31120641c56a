"""Filter a whole series again with sigma points, in one call."""

import numpy as np

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.jit import INTS, MATRIX, REAL, STACK, VECTOR, kernel, linked, piece
from nestrack.kernels.core.pointers import ahead, as_stack, as_vector, keep_alive
from nestrack.kernels.gaussian.gaussian_sum import SUMMARY_SIZE, linked_step
from nestrack.kernels.rows.series import series_loop
from nestrack.kernels.rows.sigma_steps import JOINT, KINDS, choose, space_size, step
from nestrack.kernels.rows.target_record import COLUMNS, FILTER, SCALARS, SHAPE


@kernel(INTS, VECTOR, VECTOR, MATRIX)
def _sigma_joint(plan: Ints, gaussian: Reals, scalars: Reals, out: Reals) -> None:
    shape, own = ahead(plan, plan[SHAPE]), ahead(plan, plan[FILTER])
    size = shape[COLUMNS]
    kinds = np.empty(2 * size, np.int64)
    for at in range(2 * size):
        kinds[at] = own[own[KINDS] + at % size]
    _, joints = linked_step(
        as_vector(ahead(own, own[JOINT]), own[JOINT + 1] - own[JOINT]), kinds[:0],
        as_vector(ahead(scalars, 0), shape[SCALARS]), kinds, np.empty((0, 2)), 0, 1.0, np.ones(1),
        as_stack(ahead(gaussian, 0), 1, 1 + size, size), np.empty(SUMMARY_SIZE + 4 * size),
    )  # fmt: skip
    for row in range(1 + 2 * size):
        for at in range(2 * size):
            out[row, at] = joints[0, row, at] if len(joints) else np.nan


_linked_joint = linked(_sigma_joint)


@piece
def _joint(plan: Ints, space: Reals, gaussian: Reals, scalars: Reals, out: Reals) -> None:
    _linked_joint(as_vector(plan, 0), as_vector(gaussian, 0), as_vector(scalars, 0), out)


_filter_series = series_loop("sigma", choose, step, _joint)


@kernel(INTS, VECTOR, VECTOR, MATRIX, MATRIX, REAL, MATRIX, STACK)
def sigma_series(
    plan: Ints, numbers: Reals, state: Reals, rows: Reals, levels: Reals, most: float, kept: Reals,
    joints: Reals,
) -> int:  # fmt: skip
    """Filter rows as `control.gaussian_rows.GaussianRows.filter_series` describes."""
    first = plan[plan[SHAPE] + SCALARS]
    room = np.empty(first + space_size(ahead(plan, 0)))
    count = _filter_series(
        plan, numbers, state, rows, levels, most, kept, joints, ahead(room, 0), ahead(room, first)
    )
    keep_alive(room)
    return count
