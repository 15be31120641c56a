"""Weigh and resample WIDTH groups at once, with one group in each SIMD lane.

Groups are often narrower than a few registers. Side by side in a table of (width, WIDTH), their
sums and running sums need no work across lanes, and no lane is idle.
"""

import math

from nestrack.kernels.core.arrays import Indices, Reals
from nestrack.kernels.core.instructions import BLOCK
from nestrack.kernels.core.jit import INDICES, INT, VECTOR, piece, routine
from nestrack.kernels.core.maths import exp_weight, log
from nestrack.kernels.core.random import substream, uniforms_at
from nestrack.kernels.core.simd import (
    WIDTH,
    Lanes,
    Memory,
    Variable,
    emitted,
    greater,
    in_stages,
    lane_numbers,
    lesser,
    muladd,
    next_stage,
    steps,
    when,
    where,
)
from nestrack.kernels.particles.resampling import STRATIFIED, fill_gaps, resample_into, teeth_below

# A tile begins with these sums, WIDTH of each. The table follows, then room for one group.
TOTAL, SQUARES, LOG_TOTAL, _TABLE = range(0, 4 * WIDTH, WIDTH)
# A group with less weight than this counts as having none.
LEAST_WEIGHT = 1e-280


@piece
def scratch_sizes(width: int, draws: int) -> tuple[int, int]:
    """Return the lengths of a tile and of its marks, which must start as zeros."""
    return _TABLE + (WIDTH + 1) * width, WIDTH * (draws + WIDTH - draws % WIDTH)


@emitted()
def load_weights(tile: Memory, weights: Memory, starts: Memory, width: Lanes) -> None:
    """Fill a tile, and its TOTAL, with the groups that begin at WIDTH `starts`."""
    groups, total = [weights + starts.get(lane).to_offset() for lane in range(WIDTH)], Variable(0)
    for i in steps(width, 1):
        tile[_TABLE + i * WIDTH] = weight = Lanes.of([group.get(i) for group in groups])
        total.set(total.get() + weight)
    tile[TOTAL] = total.get()


@emitted()
def load_log_weights(tile: Memory, logs: Memory, groups: Lanes, width: Lanes) -> None:
    """Fill a tile, and all its sums, with consecutive groups. Spare lanes repeat the last."""
    table, top = tile + _TABLE, Variable(-math.inf)
    sources = [logs + lesser(groups - 1, lane) * width for lane in range(WIDTH)]
    for i in steps(width, 1):
        table[i * WIDTH] = row = Lanes.of([source.get(i) for source in sources])
        top.set(greater(row, top.get()))
    tops, total, squares = top.get(), Variable(0), Variable(0)
    for start in steps(width * WIDTH, BLOCK):
        for at in in_stages(lesser(width * WIDTH - start, BLOCK)):
            table[start + at] = weight = exp_weight(table[start + at] - tops)
            total.set(total.get() + weight)
            squares.set(muladd(weight, weight, squares.get()))
    tile[TOTAL], tile[SQUARES], tile[LOG_TOTAL] = (
        total.get(),
        squares.get(),
        tops + log(total.get()),
    )


@emitted()
def _mark(
    tile: Memory, width: Lanes, draws: Lanes, scheme: Lanes, stream: Lanes, group: Lanes,
    marks: Memory, stride: Lanes,
) -> None:  # fmt: skip
    """Mark each lane's row of `marks`. Marks that belong nowhere go after the last slot.

    A single draw, the commonest case, needs only the last mark on its one slot.
    """
    for at in steps(stride * WIDTH):
        marks[at] = lane_numbers().to_index() * 0
    rows = [marks + stride * lane for lane in range(WIDTH)]
    first_draws = (group.broadcast() + lane_numbers()) << 32
    shifts, nowhere = uniforms_at(stream, first_draws), draws.to_index().broadcast()
    scale = where(tile[TOTAL] > LEAST_WEIGHT, draws.to_real().broadcast() / tile[TOTAL], 0)
    position, chosen = Variable(0), Variable(nowhere * 0)

    def slots_of(at: Lanes) -> Lanes:
        share = tile[_TABLE + at] * scale
        slots = teeth_below(position.get(), scheme, stream, first_draws, shifts)
        position.set(position.get() + share)
        return where(share > 0, lesser(slots, nowhere), nowhere)

    with when(draws.equals(1)):
        for at in steps(width * WIDTH):
            chosen.set(where(slots_of(at).equals(0), at.to_index().broadcast(), chosen.get()))
        for lane, row in enumerate(rows):
            row.put(0, chosen.get().lane(lane) // WIDTH)
    with when(draws > 1):
        for start in steps(width * WIDTH, BLOCK):
            for at in in_stages(lesser(width * WIDTH - start, BLOCK)):
                slots = slots_of(start + at)
                next_stage()
                for lane, row in enumerate(rows):
                    row.put(slots.lane(lane).to_offset(), ((start + at) // WIDTH).to_index())


@emitted()
def _offspring(
    marks: Memory, row: Lanes, draws: Lanes, start: Lanes, out: Memory, to: Lanes, end: Lanes
) -> None:
    """Turn a row of marks into ancestors. This may write past them, but not from `end` on."""
    latest = Variable(lane_numbers().to_index() * 0)
    for at in steps(draws):
        out.write(to + at, end, fill_gaps(marks[row + at], latest) + start.to_index().broadcast())


@routine(VECTOR, INDICES, INDICES, INT, INT, INT, INT, INT, INDICES, INT)
def resample_tile(
    tile: Reals, marks: Indices, starts: Indices, width: int, draws: int, scheme: int, stream: int,
    first: int, out: Indices, last: int,
) -> None:  # fmt: skip
    """Write `draws` ancestors into `out` for each of a tile's groups, numbered from `first`.

    The entries of later groups may be overwritten, up to those of group `last`.
    A group with no weight gets copies of its first particle.
    """
    stride, spare = len(marks) // WIDTH, tile[_TABLE + WIDTH * width :]
    if scheme <= STRATIFIED:
        _mark(tile, width, draws, scheme, stream, first, marks, stride)
    for lane in range(min(WIDTH, last - first)):
        total, start, to = tile[TOTAL + lane], int(starts[lane]), (first + lane) * draws
        if scheme <= STRATIFIED or not total > LEAST_WEIGHT:
            _offspring(marks, lane * stride, draws, start, out, to, last * draws)
        else:
            for i in range(width):
                spare[i] = tile[_TABLE + i * WIDTH + lane]
            own = substream(stream, first + lane)
            resample_into(spare, total, scheme, own, start, out[to : to + draws])
