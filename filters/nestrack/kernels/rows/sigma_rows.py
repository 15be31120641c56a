"""Take many rows with a Gaussian sum in one call, as long as it is one Gaussian."""

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.jit import INT, INTS, kernel, linked
from nestrack.kernels.core.pointers import ahead
from nestrack.kernels.rows.row_loop import ROWS_SIGNATURE, room_size, row_loop
from nestrack.kernels.rows.sigma_steps import choose, space_size, step

_loop = row_loop("sigma", choose, step)


@kernel(*ROWS_SIGNATURE, allocates=False)
def sigma_rows(
    plan: Ints, numbers: Reals, records: Reals, banks: Reals, members: Ints, rows: Reals,
    out: Reals, path: Reals, offset: int, checked: int, room: Reals,
) -> int:  # fmt: skip
    """Take rows as `control.gaussian_rows.GaussianRows.take` describes."""
    return _loop(plan, numbers, records, banks, members, rows, out, path, offset, checked, room)


_rows = linked(sigma_rows, INT)


@kernel(*ROWS_SIGNATURE, brief=True, allocates=False)
def brief_sigma_rows(
    plan: Ints, numbers: Reals, records: Reals, banks: Reals, members: Ints, rows: Reals,
    out: Reals, path: Reals, offset: int, checked: int, room: Reals,
) -> int:  # fmt: skip
    """Run `sigma_rows` on a few rows."""
    return _rows(plan, numbers, records, banks, members, rows, out, path, offset, checked, room)


@kernel(INTS, brief=True, allocates=False)
def sigma_room(plan: Ints) -> int:
    """Return how many zeros to give as the `room`, which must then be kept for the next call."""
    return room_size(ahead(plan, 0)) + space_size(ahead(plan, 0))
