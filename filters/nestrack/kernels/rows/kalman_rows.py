"""Take many rows with a Kalman filter, in one call."""

import numpy as np

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.jit import INT, INTS, MATRIX, VECTOR, kernel, linked
from nestrack.kernels.core.pointers import ahead, keep_alive
from nestrack.kernels.rows.kalman_steps import choose, clear_space, space_size, step
from nestrack.kernels.rows.row_loop import room_size, row_loop
from nestrack.kernels.rows.target_record import FILTER

_take_rows = row_loop("kalman", choose, step)


@kernel(INTS, VECTOR, MATRIX, MATRIX, INTS, MATRIX, MATRIX, MATRIX, INT, INT)
def kalman_rows(
    plan: Ints, numbers: Reals, records: Reals, banks: Reals, members: Ints, rows: Reals,
    out: Reals, path: Reals, offset: int, checked: int,
) -> int:  # fmt: skip
    """Take rows as `control.gaussian_rows.GaussianRows.take` describes."""
    first = room_size(ahead(plan, 0))
    room = np.empty(first + space_size(ahead(plan, 0)))
    clear_space(ahead(plan, plan[FILTER]), ahead(room, first))
    count = _take_rows(
        plan, numbers, records, banks, members, rows, out, path, offset, checked, ahead(room, 0),
        ahead(room, first),
    )  # fmt: skip
    keep_alive(room)
    return count


_rows = linked(kalman_rows, INT)


@kernel(INTS, VECTOR, MATRIX, MATRIX, INTS, MATRIX, MATRIX, MATRIX, INT, INT, brief=True)
def brief_kalman_rows(
    plan: Ints, numbers: Reals, records: Reals, banks: Reals, members: Ints, rows: Reals,
    out: Reals, path: Reals, offset: int, checked: int,
) -> int:  # fmt: skip
    """Run `kalman_rows` on a few rows."""
    return _rows(plan, numbers, records, banks, members, rows, out, path, offset, checked)
