"""Look values up in an array that lies outside the tape, whose register holds its address.

Every index is clamped, so no argument can read outside the array. NaN gives NaN.
"""

from nestrack.kernels.core.instructions import ARRAY_DATA, LAST_COLUMN, LAST_ENTRY, LAST_ROW
from nestrack.kernels.core.maths import is_nan
from nestrack.kernels.core.simd import (
    Lanes,
    Memory,
    Variable,
    greater,
    lesser,
    llvm,
    muladd,
    next_stage,
    real,
    steps,
    when,
    where,
)

# Up to this many points, comparing with each is faster than a binary search.
_FEW = 32


def _open(array: Lanes) -> Memory:
    return Memory.at(array.bits().lane(0))


def _clamped(index: Lanes, last: Lanes) -> Lanes:
    return lesser(greater(index, 0), last)


def fetch(array: Lanes, index: Lanes) -> Lanes:
    """Return the entry at a flat index."""
    memory = _open(array)
    clamped = _clamped(index, memory.get(LAST_ENTRY).broadcast())
    return where(is_nan(index), index, (memory + ARRAY_DATA).gather(clamped.to_index()))


def cell(axis: Lanes, x: Lanes) -> Lanes:
    """Return the index of the last point of a rising axis that is not above `x`, or else 0."""
    memory, found = _open(axis), Variable(0)
    points, last = memory + ARRAY_DATA, memory.get(LAST_ENTRY)
    count = last.to_index().to_offset()
    with when(count < _FEW):
        for at in steps(count, 1):
            found.set(found.get() + where(points.get(at + 1).broadcast() <= x, 1, 0))
    with when(count >= _FEW):
        halvings = (last.broadcast().bits().lane(0) >> 52) - 1022
        for done in steps(halvings, 1):
            stride = (count.like(1) << (halvings - done - 1)).to_real().broadcast()
            trial = lesser(found.get() + stride, last.broadcast())
            found.set(where(points.gather(trial.to_index()) <= x, trial, found.get()))
    return where(is_nan(x), x, found.get())


def _split(index: Lanes, last: Lanes) -> tuple[Lanes, Lanes]:
    """Return the entry before a fractional index, and the share of the way to the next."""
    whole = llvm("floor", _clamped(index, last - 1))
    return whole, lesser(real(1), greater(real(0), index - whole))


def _between(low: Lanes, high: Lanes, share: Lanes) -> Lanes:
    """This form gives each end exactly."""
    return muladd(share, high, muladd(-share, low, low))


def linear(array: Lanes, index: Lanes) -> Lanes:
    """Interpolate at a fractional index."""
    memory = _open(array)
    whole, share = _split(index, memory.get(LAST_ENTRY).broadcast())
    return _between(*(memory + ARRAY_DATA).gather_pairs(whole.to_index()), share)


def bilinear(array: Lanes, row: Lanes, column: Lanes) -> Lanes:
    """Interpolate at a fractional row and column."""
    memory = _open(array)
    last_column = memory.get(LAST_COLUMN).broadcast()
    top, down = _split(row, memory.get(LAST_ROW).broadcast())
    left, across = _split(column, last_column)
    corner = muladd(top, last_column + 1, left).to_index()
    next_stage()
    memory = _open(array)
    upper = memory + ARRAY_DATA
    lower = upper + (memory.get(LAST_COLUMN).to_index().to_offset() + 1)
    above, below = (_between(*line.gather_pairs(corner), across) for line in (upper, lower))
    return _between(above, below, down)
