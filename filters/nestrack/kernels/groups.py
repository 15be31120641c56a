"""Resampling on two levels, for a cloud whose particles lie in consecutive groups."""

import math

import numpy as np

from nestrack.kernels.arrays import Indices, Reals
from nestrack.kernels.instructions import SCALAR_SIZE
from nestrack.kernels.jit import INDICES, INT, MATRIX, REAL, VECTOR, kernel, piece
from nestrack.kernels.random import substream
from nestrack.kernels.resampling import normalise, resample_into
from nestrack.kernels.weights import exponentiate

_TILE = 1024


@piece
def _sum(values: Reals) -> tuple[float, float]:
    total = squares = 0.0
    for i in range(np.uint64(len(values))):
        total += values[i]
        squares += values[i] * values[i]
    return total, squares


@kernel(MATRIX, MATRIX, VECTOR, VECTOR)
def weigh_groups(cloud: Reals, summary: Reals, weights: Reals, group_weights: Reals) -> float:
    """Write each particle's and each group's share of the weight; return the groups' ESS fraction."""
    normalise(cloud, summary, weights)
    width = len(weights) // len(group_weights)
    for group in range(len(group_weights)):
        group_weights[group] = _sum(weights[group * width : (group + 1) * width])[0]
    total, squares = _sum(group_weights)
    return total * total / (squares * len(group_weights))


@kernel(VECTOR, VECTOR, INT, INT, INT, INDICES, INDICES, VECTOR)
def select_groups(
    weights: Reals,
    group_weights: Reals,
    count: int,
    scheme: int,
    key: int,
    members: Indices,
    anchors: Indices,
    log_weights: Reals,
) -> None:
    """Resample `count` groups (keep them all if it is 0), and repeat each equally often.

    The size of each output says how many entries a survivor gets in it: `log_weights` shares the
    survivor's weight among its repeats, `members` lists its particles once per repeat,
    and `anchors` holds particles drawn from it by weight.
    """
    width = len(weights) // len(group_weights)
    parents = np.empty(count or len(group_weights), np.uint32)
    repeats, draws = len(log_weights) // len(parents), len(anchors) // len(parents)
    if count:
        resample_into(group_weights, _sum(group_weights)[0], scheme, substream(key, 0), 0, parents)
    log_share = -math.log(len(log_weights) if count else repeats)
    for slot in range(len(parents)):
        parent = int(parents[slot]) if count else slot
        start, total = parent * width, group_weights[parent]
        chosen, log_weight = anchors[slot * draws : (slot + 1) * draws], -math.inf
        if total > 1e-280:
            stream = substream(key, 1 + slot)
            resample_into(weights[start : start + width], total, scheme, stream, start, chosen)
            log_weight = log_share if count else log_share + math.log(total)
        else:
            for i in range(draws):
                chosen[i] = start
        for repeat in range(slot * repeats, (slot + 1) * repeats):
            log_weights[repeat] = log_weight
            for i in range(np.uint64(width)):
                members[np.uint64(repeat * width) + i] = np.uint64(start) + i


@kernel(VECTOR, INDICES, VECTOR, REAL, INT, INT, INDICES, VECTOR, VECTOR, INT, INT)
def resample_within(
    inner: Reals,
    members: Indices,
    outer: Reals,
    below: float,
    scheme: int,
    key: int,
    ancestors: Indices,
    log_weights: Reals,
    log_sums: Reals,
    first: int,
    last: int,
) -> None:
    """Normalise the `inner` log weights of each group, and resample it if its ESS is low.

    Write the surviving `members` into `ancestors`, their weights times the group's `outer` weight
    into `log_weights`, and what the inner weights summed to into `log_sums`, unless that is empty.
    """
    width, new_width = len(inner) // len(outer), len(ancestors) // len(outer)
    tile = max(1, _TILE // width)
    weights, tops = np.zeros(tile * width + SCALAR_SIZE), np.empty(tile)
    _resample_tiles(
        inner, members, outer, below if width == new_width else 1.0, scheme, key, ancestors,
        log_weights, log_sums, first, last, weights, tops,
    )  # fmt: skip


@piece
def _resample_tiles(
    inner: Reals, members: Indices, outer: Reals, below: float, scheme: int, key: int,
    ancestors: Indices, log_weights: Reals, log_sums: Reals, first: int, last: int,
    weights: Reals, tops: Reals,
) -> None:  # fmt: skip
    width, new_width = len(inner) // len(outer), len(ancestors) // len(outer)
    log_share = -math.log(new_width)
    for begin in range(first, last, len(tops)):
        groups = min(len(tops), last - begin)
        # Groups are often narrower than a few SIMD registers, so exponentiate many at once.
        for local in range(groups):
            logs, top = inner[(begin + local) * width :], -math.inf
            for i in range(np.uint64(width)):
                top = logs[i] if logs[i] > top else top
            tops[local] = top
            for i in range(np.uint64(width)):
                weights[np.uint64(local * width) + i] = logs[i] - top
        exponentiate(weights, weights, 0.0, groups * width)

        for local in range(groups):
            group = begin + local
            own = weights[local * width : (local + 1) * width]
            out = ancestors[group * new_width : (group + 1) * new_width]
            out_logs = log_weights[group * new_width :]
            total, squares = _sum(own)
            if len(log_sums):
                log_sums[group] = tops[local] + math.log(total)
            if not total > 0:
                for i in range(np.uint64(new_width)):
                    out[i], out_logs[i] = members[group * width], -math.inf
            elif below >= 1 or total * total < below * width * squares:
                resample_into(own, total, scheme, substream(key, group), group * width, out)
                log_weight = outer[group] + log_share
                for i in range(np.uint64(new_width)):
                    out[i], out_logs[i] = members[out[i]], log_weight
            else:
                shift, start = (
                    outer[group] - tops[local] - math.log(total),
                    np.uint64(group * width),
                )
                for i in range(np.uint64(width)):
                    out[i], out_logs[i] = members[start + i], inner[start + i] + shift
