"""Take many rows with a Gaussian sum in one call, as long as it is one Gaussian."""

import numpy as np

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.jit import INT, INTS, MATRIX, VECTOR, kernel, linked
from nestrack.kernels.core.pointers import ahead, keep_alive
from nestrack.kernels.rows.row_loop import room_size, row_loop
from nestrack.kernels.rows.sigma_steps import choose, space_size, step

_take_rows = row_loop("sigma", choose, step)


@kernel(INTS, VECTOR, MATRIX, MATRIX, INTS, MATRIX, MATRIX, MATRIX, INT, INT)
def sigma_rows(
    plan: Ints, numbers: Reals, records: Reals, banks: Reals, members: Ints, rows: Reals,
    out: Reals, path: Reals, offset: int, checked: int,
) -> int:  # fmt: skip
    """Take rows as `control.gaussian_rows.GaussianRows.take` describes."""
    first = room_size(ahead(plan, 0))
    room = np.empty(first + space_size(ahead(plan, 0)))
    count = _take_rows(
        plan, numbers, records, banks, members, rows, out, path, offset, checked, ahead(room, 0),
        ahead(room, first),
    )  # fmt: skip
    keep_alive(room)
    return count


_rows = linked(sigma_rows, INT)


@kernel(INTS, VECTOR, MATRIX, MATRIX, INTS, MATRIX, MATRIX, MATRIX, INT, INT, brief=True)
def brief_sigma_rows(
    plan: Ints, numbers: Reals, records: Reals, banks: Reals, members: Ints, rows: Reals,
    out: Reals, path: Reals, offset: int, checked: int,
) -> int:  # fmt: skip
    """Run `sigma_rows` on a few rows."""
    return _rows(plan, numbers, records, banks, members, rows, out, path, offset, checked)
