"""The four resampling schemes. Each gives a particle its expected number of offspring."""

import math

import numpy as np

from nestrack.kernels.arrays import Indices, Reals
from nestrack.kernels.instructions import BLOCK
from nestrack.kernels.jit import INDICES, INT, MATRIX, VECTOR, kernel, piece
from nestrack.kernels.random import substream, uniform_at
from nestrack.kernels.weights import SUM, block_scale

SCHEMES = {"systematic": 0, "stratified": 1, "residual": 2, "multinomial": 3}
SYSTEMATIC, STRATIFIED, RESIDUAL, MULTINOMIAL = SCHEMES.values()


@piece
def _points_below(position: float, scheme: int, stream: int) -> int:
    """Count the comb's points below a position. There is one in each unit interval."""
    return int(position + uniform_at(stream, int(position) if scheme == STRATIFIED else 0))


@piece
def _comb(
    weights: Reals, scale: float, position: float, scheme: int, stream: int,
    base: int, out: Indices, first: int, last: int,
) -> None:  # fmt: skip
    """Fill out[first:last] for particles numbered from `base`, which begin at `position`.

    Each particle marks the slot where its offspring would begin, and one with none is overwritten
    by the next. A running maximum then fills the gaps. No branch depends on a weight.
    """
    count = len(weights)
    while count > 1 and weights[count - 1] == 0:
        count -= 1
    begin, end = np.uint64(first), np.uint64(last)
    for slot in range(begin, end):
        out[slot] = 0
    shift = uniform_at(stream, 0)
    for i in range(np.uint64(count)):
        if scheme == STRATIFIED:
            shift = uniform_at(stream, int(position))
        slot = np.uint64(np.int64(position + shift))
        if slot >= end:
            break
        out[slot] = np.uint64(base) + i
        position += weights[i] * scale
    latest = np.uint32(0)
    for slot in range(begin, end):
        latest = max(latest, out[slot])
        out[slot] = latest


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


@piece
def resample_into(
    weights: Reals, total: float, scheme: int, stream: int, base: int, out: Indices
) -> None:
    """Fill `out` with ancestors, numbered from `base`, for weights that sum to `total` > 0."""
    scale = len(out) / total
    if scheme <= STRATIFIED:
        _comb(weights, scale, 0.0, scheme, stream, base, out, 0, len(out))
    else:
        _independent(weights, total, scale if scheme == RESIDUAL else 0.0, stream, base, out)


@piece
def normalise(cloud: Reals, summary: Reals, out: Reals) -> None:
    """Write each particle's weight as a fraction of the whole."""
    weights = cloud[len(cloud) - 1]
    for block in range(len(summary) - 1):
        scale, end = block_scale(summary, block), min(len(out), (block + 1) * BLOCK)
        for i in range(np.uint64(block * BLOCK), np.uint64(end)):
            out[i] = weights[i] * scale


@piece
def allocate_range(
    cloud: Reals, summary: Reals, scheme: int, key: int, out: Indices, first: int, last: int
) -> None:
    """Resample a range of blocks with a comb, by proportional allocation (Bolić et al., 2005).

    The blocks' total weights alone say which slots each one fills, so they need no other contact.
    """
    stream, final = substream(key, scheme), len(summary) - 2
    while final > 0 and block_scale(summary, final) == 0:
        final -= 1
    position = 0.0
    for block in range(min(last, final + 1)):
        scale = block_scale(summary, block) * len(out)
        after = position + summary[1 + block, SUM] * scale
        if block >= first:
            begin = min(len(out), _points_below(position, scheme, stream))
            end = min(len(out), _points_below(after, scheme, stream))
            start = block * BLOCK
            weights = cloud[len(cloud) - 1][start : start + BLOCK]
            end = len(out) if block == final else end
            _comb(weights, scale, position, scheme, stream, start, out, begin, end)
        position = after


@kernel(MATRIX, MATRIX, INT, INT, INDICES, INT, INT)
def allocate_blocks(
    cloud: Reals, summary: Reals, scheme: int, key: int, out: Indices, first: int, last: int
) -> None:
    """Run `allocate_range`."""
    allocate_range(cloud, summary, scheme, key, out, first, last)


@kernel(VECTOR, INT, INT, INDICES)
def resample(weights: Reals, scheme: int, key: int, out: Indices) -> None:
    """Fill `out` with ancestors for any weights that are not all zero."""
    total = 0.0
    for i in range(len(weights)):
        total += weights[i]
    resample_into(weights, total, scheme, substream(key, scheme), 0, out)
