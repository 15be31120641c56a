"""The parts of a nested step, for a cloud whose particles lie in consecutive groups.

A group in the middle of a step is named by its start: the column of its first particle in the old
cloud. Ranges of groups begin at multiples of GRAIN.
"""

import math
from typing import NamedTuple

import numpy as np

from nestrack.kernels.core.arrays import Indices, Ints, Reals
from nestrack.kernels.core.instructions import BLOCK, MEMORY, OUTPUTS
from nestrack.kernels.core.jit import (
    INDICES,
    INT,
    INTS,
    MATRIX,
    REAL,
    VECTOR,
    kernel,
    linked,
    piece,
)
from nestrack.kernels.core.random import substream, uniform_at
from nestrack.kernels.core.records import named
from nestrack.kernels.core.simd import (
    WIDTH,
    Lanes,
    Memory,
    Variable,
    emitted,
    lane_numbers,
    steps,
    where,
)
from nestrack.kernels.particles.resampling import resample_into
from nestrack.kernels.particles.tiles import (
    LEAST_WEIGHT,
    LOG_TOTAL,
    SQUARES,
    TOTAL,
    load_log_weights,
    load_weights,
    resample_tile,
    scratch_sizes,
)
from nestrack.kernels.particles.weights import SCALE, linked_advance
from nestrack.kernels.tape.runner import (
    copy_out,
    linked_evaluate,
    output,
    run_block,
    run_groups,
    run_prelude,
)

GRAIN = 2 * WIDTH
# About how many particles are weighed before they are resampled, while still in the cache.
_CHUNK = 4 * BLOCK


class Sampling(NamedTuple):
    """What decides a step's draws."""

    scalars: Reals
    key: int
    scheme: int
    below: float
    """The ESS, as a fraction, below which to resample."""


class Groups(NamedTuple):
    """Groups in the middle of a step."""

    cloud: Reals
    """The old cloud."""
    weights: Reals
    """(particles,): its weights."""
    width: int
    starts: Indices
    """(groups,): the column of each group's first particle in it."""
    log_weights: Reals
    """(groups,): the outer weights."""
    repeats: int
    """How many groups in a row have the same parent."""
    members: Indices
    """(groups × width,): each group's particles, if it is resampled before it draws; else empty."""


class Survivors(NamedTuple):
    """The inner particles that go on to move, group after group."""

    ancestors: Indices
    log_weights: Reals


class MoveTapes(NamedTuple):
    """The tapes that draw the outer states, weigh the inner ones by that, and move them."""

    draw: Ints
    weigh: Ints
    move: Ints


SAMPLING = named(Sampling, VECTOR, INT, INT, REAL)
_GROUPS = named(Groups, MATRIX, VECTOR, INT, INDICES, VECTOR, INT, INDICES)
_SURVIVORS = named(Survivors, INDICES, VECTOR)
_TAPES = named(MoveTapes, INTS, INTS, INTS)


@emitted()
def _scale(out: Memory, values: Memory, start: Lanes, end: Lanes, factor: Lanes) -> None:
    for at in steps(end - start):
        out.write(start + at, end, values.read(start + at, end) * factor.broadcast())


@emitted(1)
def _sum(values: Memory, start: Lanes, count: Lanes, end: Lanes) -> tuple[Lanes]:
    total, whole = Variable(0), (count - 1) & -WIDTH
    for at in steps(whole):
        total.set(total.get() + values[start + at])
    rest = where(lane_numbers() < (count - whole).broadcast(), values.read(start + whole, end), 0)
    return ((total.get() + rest).reduce(Lanes.__add__),)


@kernel(MATRIX, MATRIX, VECTOR, VECTOR)
def weigh_groups(cloud: Reals, summary: Reals, weights: Reals, group_weights: Reals) -> float:
    """Write the particles' and the groups' weights as fractions; return the groups' ESS."""
    count, relative = len(weights), cloud[len(cloud) - 1]
    for start in range(0, count, BLOCK):
        end = min(count, start + BLOCK)
        _scale(weights, relative, start, end, summary[1 + start // BLOCK, SCALE])
    width, total, squares = count // len(group_weights), 0.0, 0.0
    for group in range(len(group_weights)):
        (weight,) = _sum(weights, group * width, width, count)
        group_weights[group] = weight
        total, squares = total + weight, squares + weight * weight
    return total * total / (squares * len(group_weights))


linked_weigh_groups = linked(weigh_groups, REAL)


@kernel(SAMPLING, MATRIX, _GROUPS)
def select_groups(sampling: Sampling, summary: Reals, groups: Groups) -> None:
    """Fill in `groups`: resample the old ones if their ESS is low, and repeat each.

    The repeats share their parent's weight.
    """
    _, key, scheme, below = sampling
    cloud, weights, width, starts, log_weights, repeats, _ = groups
    parents, group_weights = (
        np.empty(len(starts) // repeats, np.uint32),
        np.empty(len(weights) // width),
    )
    ess = linked_weigh_groups(cloud, summary, weights, group_weights)
    keep = len(parents) == len(group_weights) and ess > below and below < 1
    if not keep:
        resample_into(group_weights, 1.0, scheme, substream(key + 1, 0), 0, parents)
    log_share = -math.log(repeats if keep else len(starts))
    for slot in range(len(parents)):
        parent = slot if keep else int(parents[slot])
        log_weight = log_share + math.log(group_weights[parent]) if keep else log_share
        if not group_weights[parent] > LEAST_WEIGHT:
            log_weight = -math.inf
        for repeat in range(slot * repeats, (slot + 1) * repeats):
            starts[repeat], log_weights[repeat] = parent * width, log_weight


@kernel(INTS, SAMPLING, _GROUPS, MATRIX, INT, INT)
def draw_outer(
    tape: Ints, sampling: Sampling, groups: Groups, shared: Reals, first: int, last: int
) -> None:
    """Draw anchors by weight from a range of parents, and run the tape from each into `shared`.

    Unless `members` is empty, each group is resampled into it, and its anchor is one of those.
    """
    scalars, key, scheme, _ = sampling
    cloud, weights, width, starts, _, repeats, members = groups
    each = shared.shape[1] * repeats // len(starts)
    anchors, stream = np.empty(shared.shape[1], np.uint32), substream(key + 1, 1)
    drawn, draws = (members, width) if len(members) else (anchors, each)
    tile_size, marks_size = scratch_sizes(width, draws)
    tile, marks = np.empty(tile_size), np.zeros(marks_size, np.uint32)
    parents = np.empty(WIDTH, np.uint32)
    for group in range(first, last, WIDTH):
        for lane in range(WIDTH):
            parents[lane] = starts[min(group + lane, last - 1) * repeats]
        load_weights(tile, weights, parents, width)
        resample_tile(tile, marks, parents, width, draws, scheme, stream, group, drawn, last)
    if len(members):
        stream = substream(key + 1, 2)
        for group in range(first, last):
            anchors[group] = members[group * width + int(uniform_at(stream, group) * width)]
    linked_evaluate(
        tape, scalars, key + 2, cloud, anchors, cloud, 1, shared, first * each, last * each
    )


@emitted()
def _level(out: Memory, to: Lanes, count: Lanes, end: Lanes, value: Lanes) -> None:
    """Write `count` copies of a value. This may write past them, but not from `end` on."""
    for at in steps(count):
        out.write(to + at, end, value.broadcast())


@emitted()
def _shift(
    out: Memory, to: Lanes, count: Lanes, end: Lanes, values: Memory, start: Lanes, by: Lanes
) -> None:
    """The same for values plus a constant."""
    for at in steps(count):
        out.write(to + at, end, values[start + at] + by.broadcast())


@kernel(INTS, SAMPLING, _GROUPS, MATRIX, _SURVIVORS, VECTOR, INT, INT)
def condition(
    tape: Ints, sampling: Sampling, groups: Groups, shared: Reals, survivors: Survivors,
    log_sums: Reals, first: int, last: int,
) -> None:  # fmt: skip
    """Weigh a range of groups with the tape, normalise each, and resample it if its ESS is low.

    Write the `survivors`, with their weights times their group's, and what the inner weights
    summed to into `log_sums`, unless that is empty. If the groups have members, those stand for
    them, and are not resampled again.
    """
    scalars, key, scheme, below = sampling
    _, _, width, starts, outer, _, members = groups
    ancestors, log_weights = survivors
    new_width, chunk = len(log_weights) // len(outer), WIDTH * max(1, _CHUNK // (WIDTH * width))
    below = 0.0 if len(members) else below if width == new_width else 1.0
    tile_size, marks_size = scratch_sizes(width, new_width)
    tile, marks = np.empty(tile_size), np.zeros(marks_size, np.uint32)
    memory, inner = np.empty(tape[MEMORY]), np.empty(chunk * width + WIDTH)
    stream, log_share, end = substream(key + 3, 0), -math.log(new_width), last * new_width
    run_prelude(tape, memory, scalars)
    for begin in range(first, last, WIDTH):
        skip = (begin - first) % chunk * width
        if skip == 0:
            stop = min(last, begin + chunk) * width
            _weigh(tape, memory, scalars, groups, shared, begin * width, stop, inner)
        lanes = min(WIDTH, last - begin)
        load_log_weights(tile, inner[skip:], lanes, width)
        if not len(members):
            rest = starts[begin:]
            resample_tile(
                tile, marks, rest, width, new_width, scheme, stream, begin, ancestors, last
            )
        for lane in range(np.uint64(lanes)):
            group, total = begin + np.int64(lane), tile[np.uint64(TOTAL) + lane]
            log_total, to = tile[np.uint64(LOG_TOTAL) + lane], group * new_width
            if len(log_sums):
                log_sums[group] = log_total
            if not total > 0:
                _level(log_weights, to, new_width, end, -math.inf)
            elif below >= 1 or total * total < below * width * tile[np.uint64(SQUARES) + lane]:
                _level(log_weights, to, new_width, end, outer[group] + log_share)
            else:
                at = skip + (group - begin) * width
                _shift(log_weights, to, width, end, inner, at, outer[group] - log_total)
                for i in range(0 if len(members) else width):
                    ancestors[to + i] = starts[group] + i


@piece
def _weigh(
    tape: Ints, memory: Reals, scalars: Reals, groups: Groups, shared: Reals,
    first: int, last: int, out: Reals,
) -> None:  # fmt: skip
    """Write the tape's output for a range of particles to the beginning of `out`."""
    cloud, _, width, starts, _, _, members = groups
    for start in range(first, last, BLOCK):
        count = min(BLOCK, last - start)
        if len(members):
            run_block(tape, memory, scalars, 0, cloud, members[start:], shared, width, start, count)
        else:
            run_groups(tape, memory, scalars, cloud, starts, shared, width, start, count)
        copy_out(memory[output(tape, 0) :], out, start - first, count)


_select, _draw_outer, _condition = linked(select_groups), linked(draw_outer), linked(condition)


def parents_grain(offspring: int) -> int:
    """Return how many parents, with this many new particles each, fill whole tiles and blocks."""
    return max(GRAIN, BLOCK // math.gcd(BLOCK, offspring))


@kernel(_TAPES, SAMPLING, _GROUPS, MATRIX, _SURVIVORS, MATRIX, MATRIX, INT, INT)
def draw_and_follow(
    tapes: MoveTapes, sampling: Sampling, groups: Groups, shared: Reals, survivors: Survivors,
    cloud: Reals, summary: Reals, first: int, last: int,
) -> None:  # fmt: skip
    """Take a range of selected parents through the rest of a step.

    The range begins at a multiple of `parents_grain`. If it is all the parents, summarise too.
    """
    width, begin, end = groups.width, first * groups.repeats, last * groups.repeats
    _draw_outer(tapes.draw, sampling, groups, shared, first, last)
    _condition(tapes.weigh, sampling, groups, shared, survivors, groups.weights[:0], begin, end)
    linked_advance(
        tapes.move, sampling.scalars, sampling.key, groups.cloud, survivors.ancestors, shared,
        width, survivors.log_weights, 0.0, cloud, summary, begin * width, end * width,
    )  # fmt: skip


_draw_and_follow = linked(draw_and_follow)


@kernel(INTS, INTS, INTS, VECTOR, INT, INT, REAL, MATRIX, MATRIX, INT, INT, INT, MATRIX, MATRIX)
def nested_step(
    draw: Ints, weigh: Ints, move: Ints, scalars: Reals, key: int, scheme: int, below: float,
    old: Reals, old_summary: Reals, width: int, repeats: int, resample_first: int, cloud: Reals,
    summary: Reals,
) -> float:  # fmt: skip
    """Run every part in one call, since each call from Python costs as much as many particles.

    Return the ESS of the new groups, which is Exp3's reward.
    """
    count, size = cloud.shape[1], cloud.shape[1] // width
    survivors = Survivors(np.empty(count, np.uint32), np.empty(count))
    members = survivors.ancestors[: count if resample_first else 0]
    weights, starts = np.empty(old.shape[1]), np.empty(size, np.uint32)
    groups = Groups(old, weights, width, starts, np.empty(size), repeats, members)
    moves, draws = MoveTapes(draw, weigh, move), Sampling(scalars, key, scheme, below)
    shared = np.empty((len(moves.draw) - moves.draw[OUTPUTS], size))
    _select(draws, old_summary, groups)
    _draw_and_follow(moves, draws, groups, shared, survivors, cloud, summary, 0, size // repeats)
    return linked_weigh_groups(cloud, summary, survivors.log_weights, groups.log_weights)


linked_nested_step = linked(nested_step, REAL)
