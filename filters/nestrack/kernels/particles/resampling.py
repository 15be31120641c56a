"""The four resampling schemes. Each gives a particle its expected number of offspring.

Systematic and stratified resampling lay a comb, with one tooth in each unit interval, over the
particles' cumulative weights. Each particle marks the slot where its offspring would begin, and one
with none is overwritten by the next. A running maximum then fills the gaps. No branch depends on
a weight, and any range of slots can be filled without the others.
"""

import math

from nestrack.kernels.core.arrays import Indices, Reals
from nestrack.kernels.core.instructions import BLOCK
from nestrack.kernels.core.jit import INDICES, INT, MATRIX, REAL, VECTOR, kernel, piece, routine
from nestrack.kernels.core.random import substream, uniform_at, uniforms_at
from nestrack.kernels.core.simd import (
    WIDTH,
    Lanes,
    Memory,
    Variable,
    emitted,
    greater,
    in_stages,
    lane_numbers,
    next_stage,
    steps,
    when,
    where,
)
from nestrack.kernels.particles.weights import BEFORE, SCALE

SCHEMES = {"systematic": 0, "stratified": 1, "residual": 2, "multinomial": 3}
SYSTEMATIC, STRATIFIED, RESIDUAL, MULTINOMIAL = SCHEMES.values()
_LAST = [WIDTH - 1] * WIDTH


def teeth_below(
    positions: Lanes, scheme: Lanes, stream: Lanes, draws: Lanes, shifts: Lanes
) -> Lanes:
    """Count the comb's teeth below each position.

    Systematic teeth lie at `shifts`; stratified ones have a draw each, counted from `draws`.
    """
    shift = Variable(shifts)
    with when(scheme.equals(STRATIFIED)):
        shift.set(uniforms_at(stream, draws + positions.to_index().to_offset()))
    return (positions + shift.get()).to_index()


@emitted(1)
def _mark(
    weights: Memory, count: Lanes, scale: Lanes, position: Lanes, scheme: Lanes, stream: Lanes,
    base: Lanes, out: Memory, first: Lanes, size: Lanes,
) -> tuple[Lanes]:  # fmt: skip
    """Mark the `size` slots from `first` for at most BLOCK particles, numbered from `base`.

    Marks that belong elsewhere spoil out[0], so its right value is kept aside and restored.
    Return the position after the last particle.
    """
    zero = lane_numbers() * 0
    shifts = uniforms_at(stream, zero)
    reached, opener = Variable(position.broadcast()), Variable(out.get(0).broadcast())
    for at in in_stages(count):
        weight = weights.read(at, count)
        sums = (weight * scale.broadcast()).running(Lanes.__add__)
        positions = reached.get() + sums.shuffled([WIDTH, *range(WIDTH - 1)])
        reached.set(reached.get() + sums.shuffled(_LAST))
        slots = teeth_below(positions, scheme, stream, zero, shifts) - first.to_index().broadcast()
        slots = where(weight > 0, slots, size.to_index().broadcast())
        next_stage()
        numbers = (base + at).to_index().broadcast() + lane_numbers().to_index()
        opener.set(where(slots <= 0, numbers, opener.get()))
        slots = where(slots < size.to_index().broadcast(), greater(slots, 0), 0)
        next_stage()
        for lane in range(WIDTH):
            out.put(slots.lane(lane).to_offset(), (base + at + lane).to_index())
    out.put(0, opener.get().reduce(greater))
    return (reached.get().lane(0),)


@emitted()
def _clear(out: Memory, count: Lanes) -> None:
    for at in steps(count):
        out.write(at, count, lane_numbers().to_index() * 0)


def fill_gaps(marks: Lanes, latest: Variable) -> Lanes:
    """Return the next lanes of a running maximum."""
    marks = marks.running(greater)
    filled = greater(marks, latest.get())
    latest.set(greater(marks.shuffled(_LAST), latest.get()))
    return filled


@emitted()
def _fill_all_gaps(out: Memory, count: Lanes) -> None:
    latest = Variable(out.get(0).broadcast())
    for at in steps(count):
        out.write(at, count, fill_gaps(out.read(at, count), latest))


@piece
def _independent(
    weights: Reals, total: float, copies: float, stream: int, base: int, out: Indices
) -> None:
    """Give each particle floor(weight * `copies`) offspring, and draw the rest independently.

    Each sorted uniform is drawn as the least of those that remain, so this takes linear time.
    """
    count, filled = len(weights), 0
    while count > 1 and weights[count - 1] == 0:
        count -= 1
    for i in range(count):
        for _ in range(min(int(weights[i] * copies), len(out) - filled)):
            out[filled] = base + i
            filled += 1
    scale = copies if copies > 0 else len(out) / total
    span, log_above, reached, i = len(out) - filled, 0.0, 0.0, -1
    for slot in range(filled, len(out)):
        log_above += math.log(uniform_at(stream, slot)) / (len(out) - slot)
        point = -span * math.expm1(log_above)
        while reached <= point and i < count - 1:
            i += 1
            reached += weights[i] * scale - int(weights[i] * copies)
        out[slot] = base + i


@routine(VECTOR, REAL, INT, INT, INT, INDICES)
def resample_into(
    weights: Reals, total: float, scheme: int, stream: int, base: int, out: Indices
) -> None:
    """Fill `out` with ancestors, numbered from `base`, for weights that sum to `total` > 0."""
    scale, position = len(out) / total, 0.0
    if scheme > STRATIFIED:
        _independent(weights, total, scale if scheme == RESIDUAL else 0.0, stream, base, out)
    elif len(out):
        _clear(out, len(out))
        for start in range(0, len(weights), BLOCK):
            count = min(BLOCK, len(weights) - start)
            (position,) = _mark(
                weights[start:],
                count,
                scale,
                position,
                scheme,
                stream,
                base + start,
                out,
                0,
                len(out),
            )
        _fill_all_gaps(out, len(out))


@piece
def shuffle(indices: Indices, stream: int) -> None:
    for i in range(1, len(indices)):
        other = min(int(uniform_at(stream, i) * (i + 1)), i)
        indices[i], indices[other] = indices[other], indices[i]


@piece
def _first_slot(summary: Reals, block: int, count: int, scheme: int, stream: int) -> int:
    position = summary[1 + block, BEFORE] * count
    return int(position + uniform_at(stream, int(position) if scheme == STRATIFIED else 0))


@routine(MATRIX, MATRIX, INT, INT, INT, INDICES, INT)
def allocate(
    cloud: Reals, summary: Reals, scheme: int, key: int, count: int, out: Indices, first: int
) -> None:
    """Fill `out` with the ancestors, from number `first`, of `count` drawn with a comb.

    This is proportional allocation (Bolić et al., 2005): the blocks' total weights alone say which
    slots each one fills, so threads need no other contact.
    """
    stream, blocks, weights = substream(key, scheme), len(summary) - 1, cloud[len(cloud) - 1]
    block, beyond = 0, blocks
    while beyond - block > 1:
        middle = (block + beyond) // 2
        early = _first_slot(summary, middle, count, scheme, stream) <= first
        block, beyond = (middle, beyond) if early else (block, middle)
    while block > 0 and not summary[1 + block, SCALE] > 0:
        block -= 1
    _clear(out, len(out))
    while block < blocks and _first_slot(summary, block, count, scheme, stream) < first + len(out):
        start, scale = block * BLOCK, summary[1 + block, SCALE] * count
        if scale > 0:
            size, position = min(BLOCK, len(weights) - start), summary[1 + block, BEFORE] * count
            _mark(
                weights[start:], size, scale, position, scheme, stream, start, out, first, len(out)
            )
        block += 1
    _fill_all_gaps(out, len(out))


@kernel(MATRIX, MATRIX, INT, INT, INDICES, INT, INT)
def allocate_range(
    cloud: Reals, summary: Reals, scheme: int, key: int, out: Indices, first: int, last: int
) -> None:
    """Run `allocate` for a range of `out`."""
    allocate(cloud, summary, scheme, key, len(out), out[first:last], first)


@kernel(VECTOR, INT, INT, INDICES)
def resample(weights: Reals, scheme: int, key: int, out: Indices) -> None:
    """Fill `out` with ancestors for any weights that are not all zero."""
    total = 0.0
    for i in range(len(weights)):
        total += weights[i]
    resample_into(weights, total, scheme, substream(key, scheme), 0, out)
