"""Move and weigh the separate inner clouds of independent blocks, each block by itself.

`values` has a row per column of the model, block after block, and `weights` a row per block. Both
have a column per particle, group after group. A block's weights sum to 1 in each group; or to 0,
where nothing survived.

A block's tape reads its old columns and then its normal noises, as rows of their own. It writes its
new columns, the log of the factor on its weights, its further features, and, if it has several
sensors, what each alone would have made that factor.
"""

import math
from typing import NamedTuple

import numba
import numpy as np

from nestrack.kernels.core.arrays import Indices, Ints, Reals
from nestrack.kernels.core.instructions import BLOCK, MEMORY, OUTPUTS
from nestrack.kernels.core.jit import INDICES, INT, INTS, MATRIX, kernel, piece
from nestrack.kernels.core.maths import log
from nestrack.kernels.core.random import substream, uniform_at
from nestrack.kernels.core.records import named
from nestrack.kernels.core.simd import (
    WIDTH,
    Lanes,
    Memory,
    Variable,
    emitted,
    greater,
    lane_numbers,
    steps,
    where,
)
from nestrack.kernels.particles.groups import GRAIN, SAMPLING, Sampling
from nestrack.kernels.particles.resampling import STRATIFIED, resample_into, shuffle
from nestrack.kernels.particles.tiles import load_weights, resample_tile, scratch_sizes
from nestrack.kernels.particles.weights import LARGEST, exponentiate, weighted_moments
from nestrack.kernels.tape.runner import copy_out, fill, output, run_block, run_prelude

# The columns of the table that says where each block's part of something begins.
TAPE, ROW, SHARED, SCALAR, FEATURE, SENSOR, NOISE = range(7)


class Program(NamedTuple):
    """What the blocks run at one step."""

    starts: Ints
    """(blocks + 1, 7): see above."""
    tapes: Ints
    shared: Reals
    """(rows, groups): what the outer states give to the blocks."""
    normals: Reals
    """(sets, 2 × width + WIDTH): each noise of each cloud is a run of `width` from one of these."""


class Clouds(NamedTuple):
    values: Reals
    weights: Reals


class Parents(NamedTuple):
    """The old clouds, which are empty at the start."""

    values: Reals
    weights: Reals
    width: int
    starts: Indices
    """(groups,): the column at which each group's parent begins; empty if nothing is resampled."""


class Statistics(NamedTuple):
    """What a step finds. Each has a column per group."""

    log_evidence: Reals
    """By block: the log of its mean likelihood."""
    ess: Reals
    """By block, as a fraction."""
    log_densities: Reals
    """By sensor: the log of its own mean likelihood."""
    means: Reals
    """By feature: a block's columns, then its further features."""
    spreads: Reals


_PROGRAM = named(Program, numba.int64[:, ::1], INTS, MATRIX, MATRIX)
_CLOUDS = named(Clouds, MATRIX, MATRIX)
_PARENTS = named(Parents, MATRIX, MATRIX, INT, INDICES)
_STATISTICS = named(Statistics, *[MATRIX] * 5)


@emitted()
def _logs(out: Memory, weights: Memory, start: Lanes, count: Lanes) -> None:
    for at in steps(count):
        out[at] = log((weights + start).read(at, count))


@emitted()
def _keep(out: Memory, to: Lanes, values: Memory, logs: Memory, count: Lanes) -> None:
    """Copy values. Where one is not finite, write 0 and give it no weight."""
    for at in steps(count):
        sound = abs(values[at]) < LARGEST
        (out + to).write(at, count, where(sound, values[at], 0))
        logs[at] = where(sound, logs[at], -math.inf)


@emitted(1)
def _add(out: Memory, logs: Memory, factors: Memory, count: Lanes) -> tuple[Lanes]:
    """Write the sums, with no weight for NaN, +inf and spare lanes; return the greatest."""
    top = Variable(-math.inf)
    for at in steps(count):
        total = logs[at] + factors[at]
        sound = (total < math.inf) & (lane_numbers() < (count - at).broadcast())
        out[at] = total = where(sound, total, -math.inf)
        top.set(greater(total, top.get()))
    return (top.get().reduce(greater),)


@emitted()
def _store(out: Memory, to: Lanes, weights: Memory, factor: Lanes, count: Lanes) -> None:
    for at in steps(count):
        (out + to).write(at, count, weights[at] * factor.broadcast())


@piece
def _weigh(weights: Reals, logs: Reals, factors: Reals, width: int) -> tuple[float, float, float]:
    """Write weights relative to the heaviest; return the log of their true sum, theirs, and ESS."""
    (top,) = _add(weights, logs, factors, width)
    total, squares = exponentiate(weights, weights, top if top > -math.inf else 0.0, width)
    if top == -math.inf:
        return top, 0.0, 0.0
    return top + math.log(total), total, total * total / (squares * width)


@piece
def _settle(
    block: int, group: int, starts: Ints, outputs: Reals, at: int, logs: Reals, weights: Reals,
    new: Clouds, found: Statistics,
) -> None:  # fmt: skip
    """Store one group of one block, whose tape's `outputs` begin at column `at`."""
    own, width = starts[block], new.values.shape[1] // found.ess.shape[1]
    size = starts[block + 1, ROW] - own[ROW]
    features = starts[block + 1, FEATURE] - own[FEATURE]
    for row in range(size):
        _keep(new.values[own[ROW] + row], group * width, outputs[row][at:], logs, width)
    for sensor in range(len(outputs) - features - 1):
        density = _weigh(weights, logs, outputs[features + 1 + sensor][at:], width)[0]
        found.log_densities[own[SENSOR] + sensor, group] = density
    evidence, total, ess = _weigh(weights, logs, outputs[size][at:], width)
    found.log_evidence[block, group], found.ess[block, group] = evidence, ess
    if starts[block + 1, SENSOR] - own[SENSOR] == 1:
        found.log_densities[own[SENSOR], group] = evidence
    _store(new.weights[block], group * width, weights, 1 / total if total > 0 else 0.0, width)

    heavy = 0
    while heavy < width - 1 and weights[np.uint64(heavy)] < 0.25:
        heavy += 1
    for feature in range(features):
        values = outputs[feature + (feature >= size)][at:]
        mean, spread = weighted_moments(weights, total, values, heavy, width)
        found.means[own[FEATURE] + feature, group] = mean if total > 0 else 0.0
        found.spreads[own[FEATURE] + feature, group] = spread if total > 0 else 0.0


@piece
def _fill_inputs(
    inputs: Reals, rows: Reals, size: int, ancestors: Indices, normals: Reals, stream: int,
    begin: int, end: int,
) -> None:  # fmt: skip
    """Write what a range of one block's groups read: `size` old columns, and then noises."""
    sets, width = len(normals), (normals.shape[1] - WIDTH) // 2
    for row in range(len(rows)):
        own, source = inputs[row], rows[row]
        for at in range(np.uint64(begin * width), np.uint64(end * width)):
            own[at] = source[ancestors[at] if len(ancestors) else at]
    for row in range(size, len(inputs)):
        for group in range(begin, end):
            chosen, turn = divmod(int(uniform_at(stream, row << 32 | group) * sets * width), width)
            copy_out(normals[chosen][turn:], inputs[row], group * width, width)


@kernel(_PROGRAM, SAMPLING, _PARENTS, _CLOUDS, _STATISTICS, INT, INT)
def advance_blocks(
    program: Program, sampling: Sampling, old: Parents, new: Clouds, found: Statistics, first: int,
    last: int,
) -> None:  # fmt: skip
    """Resample each group of a range of blocks from its parent, then move it and weigh it.

    GRAIN groups go through all of that at a time, while they are in the cache.
    """
    starts, groups = program.starts, found.ess.shape[1]
    width = new.values.shape[1] // groups
    ancestors = np.empty(groups * width if len(old.starts) else 0, np.uint32)
    tile_size, marks_size = scratch_sizes(old.width, width)
    tile, marks = np.empty(tile_size), np.zeros(marks_size, np.uint32)
    parents = np.empty(WIDTH, np.uint32)
    logs, weights = np.zeros(width + WIDTH), np.zeros(width + WIDTH)
    for block in range(first, last):
        own, beyond = starts[block], starts[block + 1]
        tape, rows = program.tapes[own[TAPE] : beyond[TAPE]], old.values[own[ROW] : beyond[ROW]]
        shared = program.shared[own[SHARED] : beyond[SHARED]]
        scalars = sampling.scalars[own[SCALAR] : beyond[SCALAR]]
        key, stream = substream(sampling.key, block), substream(sampling.key + 1, block)
        memory, size = np.empty(tape[MEMORY]), beyond[ROW] - own[ROW]
        inputs = np.empty((size + beyond[NOISE] - own[NOISE], groups * width))
        outputs = np.empty((len(tape) - tape[OUTPUTS], GRAIN * width + WIDTH))
        run_prelude(tape, memory, scalars)
        for begin in range(0, groups, GRAIN):
            end = min(groups, begin + GRAIN)
            for group in range(begin, end if len(ancestors) else begin, WIDTH):
                for lane in range(WIDTH):
                    parents[lane] = old.starts[min(group + lane, end - 1)]
                load_weights(tile, old.weights[block], parents, old.width)
                resample_tile(
                    tile, marks, parents, old.width, width, sampling.scheme, stream, group,
                    ancestors, end,
                )  # fmt: skip
            _fill_inputs(inputs, rows, size, ancestors, program.normals, key, begin, end)
            for start in range(begin * width, end * width, BLOCK):
                count, none = min(BLOCK, end * width - start), ancestors[:0]
                run_block(tape, memory, scalars, key, inputs, none, shared, width, start, count)
                for number in range(len(outputs)):
                    register = memory[output(tape, number) :]
                    copy_out(register, outputs[number], start - begin * width, count)
            for group in range(begin, end):
                if len(old.weights) and not len(ancestors):
                    _logs(logs, old.weights[block], group * width, width)
                else:
                    fill(logs, 0, width, -math.log(width))
                at = (group - begin) * width
                _settle(block, group, starts, outputs, at, logs, weights, new, found)


@kernel(_CLOUDS, INTS, INT, INDICES, INT, MATRIX)
def draw_members(
    clouds: Clouds, ends: Ints, width: int, groups: Indices, key: int, out: Reals
) -> None:
    """Draw a particle of every block from each of the `groups`, which are in rising order.

    `ends` says where each block's rows end. The draws from one group are shuffled, so that those
    of different blocks pair at random.
    """
    members, row = np.empty(len(groups), np.uint32), 0
    for block in range(len(ends)):
        begin = 0
        for end in range(1, len(groups) + 1):
            if end == len(groups) or groups[end] != groups[begin]:
                start, stream = int(groups[begin]) * width, substream(key, block << 32 | begin)
                own = clouds.weights[block][start : start + width]
                resample_into(own, 1.0, STRATIFIED, stream, start, members[begin:end])
                shuffle(members[begin:end], substream(stream, 0))
                begin = end
        while row < ends[block]:
            for at in range(len(groups)):
                out[row, at] = clouds.values[row, members[at]]
            row += 1
