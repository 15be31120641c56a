"""Move and weigh a cloud, and summarise it, one block at a time while the block is in cache.

A cloud is a matrix with a column per particle. Its rows are the model's columns, then the log
weight, then the weight relative to the heaviest particle of the same block.

Its summary is a matrix with a row for the whole cloud, then one per block. A row holds the log of
a reference weight, the sum of weights and of squared weights relative to it, then the mean and the
standard deviation of each feature. For the whole cloud the reference is the total weight.
"""

import math

import numpy as np

from nestrack.kernels.arrays import Indices, Ints, Reals
from nestrack.kernels.instructions import BLOCK, MEMORY, SCALAR_SIZE, VECTOR_SIZE
from nestrack.kernels.jit import INDICES, INT, INTS, MATRIX, REAL, VECTOR, kernel, piece
from nestrack.kernels.lanes import Lanes, Memory, Variable, emitted, greater, muladd, steps, where
from nestrack.kernels.maths import exp_weight
from nestrack.kernels.runner import copy_out, output, run_block, run_prelude

LOG_SCALE, SUM, SQUARES, MOMENTS = range(4)
# Larger values count as infinite, since the gaps between them could overflow.
_LARGEST = 1e300


@emitted()
def _require_finite(log_weights: Memory, values: Memory, count: Lanes) -> None:
    for at in steps(count):
        log_weights[at] = where(abs(values[at]) < _LARGEST, log_weights[at], -math.inf)


@emitted(1)
def _clean_and_top(log_weights: Memory, count: Lanes) -> tuple[Lanes]:
    """Turn NaN and +inf into weight zero, and return the greatest log weight."""
    top = Variable(-math.inf)
    for at in steps(count):
        log_weights[at] = cleaned = where(log_weights[at] < math.inf, log_weights[at], -math.inf)
        top.set(greater(cleaned, top.get()))
    return (top.get().reduce(greater),)


@emitted(2)
def exponentiate(out: Memory, logs: Memory, top: Lanes, count: Lanes) -> tuple[Lanes, Lanes]:
    """Write exp(logs - top), and return its sum and its sum of squares."""
    total, squares = Variable(0), Variable(0)
    for at in steps(count):
        out[at] = weight = exp_weight(logs[at] - top.broadcast())
        total.set(total.get() + weight)
        squares.set(muladd(weight, weight, squares.get()))
    return total.get().reduce(Lanes.__add__), squares.get().reduce(Lanes.__add__)


@emitted(2)
def _sums(
    weights: Memory, values: Memory, origin: Lanes, scale: Lanes, count: Lanes
) -> tuple[Lanes, Lanes]:
    """Return the weighted sum of scaled distances from an origin, and of their squares."""
    first, second = Variable(0), Variable(0)
    for at in steps(count):
        gap = where(weights[at] > 0, (values[at] - origin.broadcast()) * scale.broadcast(), 0)
        weighted = weights[at] * gap
        first.set(first.get() + weighted)
        second.set(muladd(weighted, gap, second.get()))
    return first.get().reduce(Lanes.__add__), second.get().reduce(Lanes.__add__)


@piece
def _moments(
    weights: Reals, total: float, values: Reals, heaviest: int, count: int
) -> tuple[float, float]:
    """Measuring from the heaviest particle keeps precision; rescaling copes with any units."""
    origin, scale = values[heaviest], 1.0
    first, second = _sums(weights, values, origin, scale, count)
    if not 1e-200 < second < 1e200:
        scale = 2.0**500 if second < 1 else 2.0**-600
        first, second = _sums(weights, values, origin, scale, count)
    mean = first / total
    return origin + mean / scale, math.sqrt(max(second / total - mean * mean, 0.0)) / scale


@piece
def advance_range(
    tape: Ints,
    memory: Reals,
    scalars: Reals,
    key: int,
    own: Reals,
    ancestors: Indices,
    shared: Reals,
    width: int,
    before: Reals,
    offset: float,
    cloud: Reals,
    summary: Reals,
    first: int,
    last: int,
) -> None:
    """Fill a range of blocks of `cloud` and `summary`.

    The tape's outputs are the new columns, the log of the factor on the weight, and the features.
    A particle's log weight starts at `offset`, plus its entry in `before` if there is one.
    `memory` has two registers more than the tape needs.
    """
    columns, features = len(cloud) - 2, (summary.shape[1] - MOMENTS) // 2
    log_weights, weights = memory[tape[MEMORY] :], memory[tape[MEMORY] + VECTOR_SIZE :]
    run_prelude(tape, memory, scalars)
    for block in range(first, last):
        start = block * BLOCK
        count = min(BLOCK, cloud.shape[1] - start)
        run_block(tape, memory, scalars, key, own, ancestors, shared, width, start, count)

        factor = memory[output(tape, columns) :]
        if len(before):
            for i in range(np.uint64(count)):
                log_weights[i] = before[np.uint64(start) + i] + offset + factor[i]
        else:
            for i in range(np.uint64(count)):
                log_weights[i] = offset + factor[i]
        for i in range(count, count + -count % SCALAR_SIZE):
            log_weights[i] = -math.inf
        for column in range(columns):
            _require_finite(log_weights, memory[output(tape, column) :], count)
            copy_out(memory[output(tape, column) :], cloud[column], start, count)
        (top,) = _clean_and_top(log_weights, count)
        total, squares = exponentiate(weights, log_weights, top, count)
        copy_out(log_weights, cloud[columns], start, count)
        copy_out(weights, cloud[columns + 1], start, count)

        row = summary[1 + block]
        row[LOG_SCALE], row[SUM], row[SQUARES] = top, total, squares
        heaviest = 0
        while heaviest < count - 1 and weights[heaviest] < 0.25:
            heaviest += 1
        for feature in range(features):
            values = memory[output(tape, columns + 1 + feature) :]
            mean, spread = _moments(weights, total, values, heaviest, count)
            row[MOMENTS + feature] = mean if total > 0 else 0.0
            row[MOMENTS + features + feature] = spread if total > 0 else 0.0


@piece
def combine_blocks(summary: Reals, shares: Reals) -> None:
    """Fill the summary's first row from the others. `shares` is scratch, one entry per row."""
    whole, features = summary[0], (summary.shape[1] - MOMENTS) // 2
    heaviest = 1
    for block in range(2, len(summary)):
        if summary[block, LOG_SCALE] > summary[heaviest, LOG_SCALE]:
            heaviest = block
    top, total, squares = summary[heaviest, LOG_SCALE], 0.0, 0.0
    for block in range(1, len(summary)):
        scale = math.exp(summary[block, LOG_SCALE] - top)
        shares[block] = scale * summary[block, SUM]
        total += shares[block]
        squares += scale * scale * summary[block, SQUARES]
    whole[LOG_SCALE] = top + math.log(total) if top > -math.inf else top
    whole[SUM], whole[SQUARES] = 1.0, squares / (total * total)
    for at in range(MOMENTS, MOMENTS + features):
        origin, shift, size = summary[heaviest, at], 0.0, 1e-300
        for block in range(1, len(summary)):
            if shares[block] > 0:
                shift += shares[block] / total * (summary[block, at] - origin)
                size = max(size, abs(summary[block, at] - origin), summary[block, at + features])
        variance = 0.0
        for block in range(1, len(summary)):
            if shares[block] > 0:
                gap = (summary[block, at] - origin - shift) / size
                spread = summary[block, at + features] / size
                variance += shares[block] * (gap * gap + spread * spread)
        whole[at], whole[at + features] = origin + shift, size * math.sqrt(variance / total)


@piece
def block_scale(summary: Reals, block: int) -> float:
    """Return what turns a block's relative weights into fractions of the whole cloud."""
    return math.exp(summary[1 + block, LOG_SCALE] - summary[0, LOG_SCALE])


@kernel(INTS, VECTOR, INT, MATRIX, INDICES, MATRIX, INT, VECTOR, REAL, MATRIX, MATRIX, INT, INT)
def advance_blocks(
    tape: Ints,
    scalars: Reals,
    key: int,
    own: Reals,
    ancestors: Indices,
    shared: Reals,
    width: int,
    before: Reals,
    offset: float,
    cloud: Reals,
    summary: Reals,
    first: int,
    last: int,
) -> None:
    """Run `advance_range`."""
    memory = np.empty(tape[MEMORY] + 2 * VECTOR_SIZE)
    advance_range(
        tape, memory, scalars, key, own, ancestors, shared, width, before, offset, cloud, summary,
        first, last,
    )  # fmt: skip


@kernel(MATRIX)
def summarise(summary: Reals) -> None:
    """Run `combine_blocks`."""
    combine_blocks(summary, np.empty(len(summary)))
