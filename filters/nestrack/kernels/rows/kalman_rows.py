"""Take many rows with a Kalman filter, in one call."""

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.jit import INT, INTS, kernel, linked
from nestrack.kernels.core.pointers import ahead
from nestrack.kernels.rows.kalman_steps import choose, space_size, step
from nestrack.kernels.rows.row_loop import ROWS_SIGNATURE, room_size, row_loop

_loop = row_loop("kalman", choose, step)


@kernel(*ROWS_SIGNATURE, allocates=False)
def kalman_rows(
    plan: Ints, numbers: Reals, records: Reals, banks: Reals, members: Ints, rows: Reals,
    out: Reals, path: Reals, offset: int, checked: int, room: Reals,
) -> int:  # fmt: skip
    """Take rows as `control.gaussian_rows.GaussianRows.take` describes."""
    return _loop(plan, numbers, records, banks, members, rows, out, path, offset, checked, room)


_rows = linked(kalman_rows, INT)


@kernel(*ROWS_SIGNATURE, brief=True, allocates=False)
def brief_kalman_rows(
    plan: Ints, numbers: Reals, records: Reals, banks: Reals, members: Ints, rows: Reals,
    out: Reals, path: Reals, offset: int, checked: int, room: Reals,
) -> int:  # fmt: skip
    """Run `kalman_rows` on a few rows."""
    return _rows(plan, numbers, records, banks, members, rows, out, path, offset, checked, room)


@kernel(INTS, brief=True, allocates=False)
def kalman_room(plan: Ints) -> int:
    """Return how many zeros to give as the `room`, which must then be kept for the next call."""
    return room_size(ahead(plan, 0)) + space_size(ahead(plan, 0))
