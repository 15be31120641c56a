"""Move and weigh a cloud, and summarise it, one block at a time while the block is in cache.

A cloud is a matrix with a column per particle. Its rows are the model's columns, then the log
weight, then the weight relative to the heaviest particle of the same block.

Its summary is a matrix with a row for the whole cloud, then one per block. A row holds the log of
a reference weight, the sum of weights and of squared weights relative to it, the reference and all
earlier blocks as fractions of the total weight, then the mean and the standard deviation of each
feature. For the whole cloud the reference is the total weight.
"""

import math

import numpy as np

from nestrack.kernels.core.arrays import Indices, Ints, Reals
from nestrack.kernels.core.instructions import BLOCK, MEMORY, VECTOR_SIZE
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
    routine,
)
from nestrack.kernels.core.maths import exp_weight
from nestrack.kernels.core.simd import (
    Lanes,
    Memory,
    Variable,
    emitted,
    greater,
    in_stages,
    lesser,
    muladd,
    real,
    steps,
    when,
    where,
)
from nestrack.kernels.tape.runner import output, run_block, run_prelude

LOG_SCALE, SUM, SQUARES, SCALE, BEFORE, MOMENTS = range(6)
# Larger values count as infinite, since the gaps between them could overflow.
LARGEST = 1e300


@emitted(1)
def _store_column(
    cloud: Memory, start: Lanes, values: Memory, log_weights: Memory, top: Lanes, count: Lanes
) -> tuple[Lanes]:
    """Copy values into the cloud, and give weight zero where one is not finite. Return the top."""
    sound, highest = Variable(1), Variable(top.broadcast())
    for at in steps(count):
        value = values[at]
        (cloud + start).write(at, count, value)
        sound.set(where(abs(value) < LARGEST, sound.get(), 0))
    with when(sound.get().equals(0).any(), likely=False):
        highest.set(real(-math.inf))
        for at in steps(count):
            log_weights[at] = kept = where(abs(values[at]) < LARGEST, log_weights[at], -math.inf)
            highest.set(greater(kept, highest.get()))
    return (highest.get().reduce(greater),)


@emitted(1)
def _log_weights(
    out: Memory, factors: Memory, offset: Lanes, before: Memory, known: Lanes, count: Lanes
) -> tuple[Lanes]:
    """Add up the log weights, with zero weight for NaN and +inf, and return the greatest."""
    top = Variable(-math.inf)

    def add(at: Lanes, start: Lanes) -> None:
        total = start + factors[at]
        out[at] = total = where(total < math.inf, total, -math.inf)
        top.set(greater(total, top.get()))

    # These spare lanes get weight zero, so it doesn't matter if another output shares them.
    factors[count] = real(-math.inf)
    with when(known > 0):
        for at in steps(count):
            add(at, before.read(at, count) + offset.broadcast())
    with when(known <= 0):
        for at in steps(count):
            add(at, offset.broadcast())
    return (top.get().reduce(greater),)


@emitted(2)
def _store_weights(
    cloud: Memory, start: Lanes, stride: Lanes, weights: Memory, top: Lanes, count: Lanes
) -> tuple[Lanes, Lanes]:
    """Turn log weights into relative ones, and copy both into the cloud, `stride` apart."""
    total, squares = Variable(0), Variable(0)
    for at in in_stages(count):
        (cloud + start).write(at, count, weights[at])
        weight = exp_weight(weights[at] - top.broadcast())
        weights[at] = weight
        (cloud + start + stride).write(at, count, weight)
        total.set(total.get() + weight)
        squares.set(muladd(weight, weight, squares.get()))
    return total.get().reduce(Lanes.__add__), squares.get().reduce(Lanes.__add__)


@emitted(2)
def exponentiate(out: Memory, logs: Memory, top: Lanes, count: Lanes) -> tuple[Lanes, Lanes]:
    """Write exp(logs - top), and return its sum and its sum of squares."""
    total, squares = Variable(0), Variable(0)
    for start in steps(count, BLOCK):
        for at in in_stages(lesser(count - start, BLOCK)):
            weight = exp_weight(logs[start + at] - top.broadcast())
            out[start + at] = weight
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
def weighted_moments(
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


@routine(INTS, VECTOR, VECTOR, REAL, MATRIX, MATRIX, INT)
def store_block(
    tape: Ints, memory: Reals, before: Reals, offset: float, cloud: Reals, summary: Reals,
    block: int,
) -> None:  # fmt: skip
    """Fill one block of `cloud` and `summary` from a tape that has just run.

    The tape's outputs are the new columns, the log of the factor on the weight, and the features.
    A particle's log weight starts at `offset`, plus its entry in `before` if there is one.
    `memory` has one register more than the tape needs.
    """
    columns, features = len(cloud) - 2, (summary.shape[1] - MOMENTS) // 2
    start, stride, weights = block * BLOCK, cloud.shape[1], memory[tape[MEMORY] :]
    count = min(BLOCK, stride - start)
    (top,) = _log_weights(
        weights, memory[output(tape, columns) :], offset, before[start:], len(before), count
    )
    for column in range(columns):
        values = memory[output(tape, column) :]
        (top,) = _store_column(cloud, column * stride + start, values, weights, top, count)
    total, squares = _store_weights(cloud, columns * stride + start, stride, weights, top, count)

    row = summary[1 + block]
    row[LOG_SCALE], row[SUM], row[SQUARES] = top, total, squares
    heavy = 0
    while heavy < count - 1 and weights[np.uint64(heavy)] < 0.25:
        heavy += 1
    for feature in range(features):
        values = memory[output(tape, columns + 1 + feature) :]
        mean, spread = weighted_moments(weights, total, values, heavy, count)
        row[MOMENTS + feature] = mean if total > 0 else 0.0
        row[MOMENTS + features + feature] = spread if total > 0 else 0.0


@kernel(MATRIX)
def summarise(summary: Reals) -> None:
    """Complete a summary whose blocks have all been stored."""
    features, heaviest = (summary.shape[1] - MOMENTS) // 2, 1
    for block in range(2, len(summary)):
        if summary[block, LOG_SCALE] > summary[heaviest, LOG_SCALE]:
            heaviest = block
    top, total, squares = summary[heaviest, LOG_SCALE], 0.0, 0.0
    for block in range(1, len(summary)):
        scale = math.exp(summary[block, LOG_SCALE] - top)
        summary[block, SCALE], summary[block, BEFORE] = scale, total
        total += scale * summary[block, SUM]
        squares += scale * scale * summary[block, SQUARES]
    for block in range(1, len(summary)):
        summary[block, SCALE] /= total
        summary[block, BEFORE] /= total
    summary[0, LOG_SCALE] = top + math.log(total) if top > -math.inf else top
    summary[0, SUM], summary[0, SQUARES] = 1.0, squares / (total * total)
    summary[0, SCALE], summary[0, BEFORE] = 1.0, 0.0
    for at in range(MOMENTS, MOMENTS + features):
        summary[0, at], summary[0, at + features] = _pooled(summary, at, at + features, heaviest)


@piece
def _pooled(summary: Reals, mean_at: int, spread_at: int, heaviest: int) -> tuple[float, float]:
    origin, shift, size, variance = summary[heaviest, mean_at], 0.0, 1e-300, 0.0
    for block in range(1, len(summary)):
        share = summary[block, SCALE] * summary[block, SUM]
        if share > 0:
            gap = summary[block, mean_at] - origin
            shift += share * gap
            size = max(size, abs(gap), summary[block, spread_at])
    for block in range(1, len(summary)):
        share = summary[block, SCALE] * summary[block, SUM]
        if share > 0:
            gap = (summary[block, mean_at] - origin - shift) / size
            spread = summary[block, spread_at] / size
            variance += share * (gap * gap + spread * spread)
    return origin + shift, size * math.sqrt(variance)


linked_summarise = linked(summarise)


@kernel(INTS, VECTOR, INT, MATRIX, INDICES, MATRIX, INT, VECTOR, REAL, MATRIX, MATRIX, INT, INT)
def advance_range(
    tape: Ints, scalars: Reals, key: int, own: Reals, ancestors: Indices, shared: Reals,
    width: int, before: Reals, offset: float, cloud: Reals, summary: Reals, first: int, last: int,
) -> None:  # fmt: skip
    """Run and store the blocks of a range of particles; if that is all of them, summarise too."""
    memory = np.empty(tape[MEMORY] + VECTOR_SIZE)
    run_prelude(tape, memory, scalars)
    for start in range(first, last, BLOCK):
        count = min(BLOCK, last - start)
        run_block(tape, memory, scalars, key, own, ancestors[start:], shared, width, start, count)
        store_block(tape, memory, before, offset, cloud, summary, start // BLOCK)
    if last - first == cloud.shape[1]:
        linked_summarise(summary)


linked_advance = linked(advance_range)
