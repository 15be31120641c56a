"""A regression tree with linear leaves, whose predictions are draws: a fit plus a residual.

`table` is (pairs, 1 + sources + targets): a 1, then standardised values. The pairs are halved on
their sources again and again, and a cut is kept only if it explains the targets clearly better.
So a linear relation with even noise has one leaf, which uses all the pairs.
"""

import math

import numpy as np

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.jit import INT, MATRIX, STACK, VECTOR, kernel, piece
from nestrack.kernels.core.random import substream, uniform_at

# A node's record: its range in `order`, the column that it cuts or 0, where, and its first child.
FIRST, END, AXIS, CUT, CHILD, COST, NODE_SIZE = range(7)
_DEGENERATE = 1e-11
# What a leaf's every coefficient must gain, in nats. Chance alone gains a half.
_PENALTY = 2.0
_LEAVES = 64


@piece
def _cut(
    table: Reals, order: Ints, first: int, end: int, emphasis: Reals, least: int, work: Reals
) -> tuple[int, float]:
    """Return the widest source and its mean, if that leaves enough pairs on both sides."""
    sources, count = len(emphasis), end - first
    work.fill(0.0)
    for at in range(first, end):
        for source in range(sources):
            value = table[order[at], 1 + source]
            work[0, source] += value
            work[1, source] += value * value
    for source in range(sources):
        work[0, source] /= count
        work[1, source] = emphasis[source] * (work[1, source] / count - work[0, source] ** 2)
    for _ in range(min(sources, 4)):
        best = 0
        for source in range(sources):
            best = source if work[1, source] > work[1, best] else best
        if not work[1, best] > _DEGENERATE:
            break
        cut, work[1, best] = work[0, best], 0.0
        for _ in range(3):  # A few far values pull the mean away from all the others.
            below, total = 0, 0.0
            for at in range(first, end):
                below += table[order[at], 1 + best] < cut
            if least <= below <= count - least:
                return 1 + best, cut
            for at in range(first, end):
                value = table[order[at], 1 + best]
                total += value if (value < cut) == (below >= least) else 0.0
            cut = total / (below if below >= least else count - below)
    return 0, 0.0


@piece
def _regress(moments: Reals, work: Reals, slopes: Reals) -> tuple[float, int]:
    """Fit a node by elimination; return its cost and the number of sources that it used."""
    (given, targets), size, count = slopes.shape, len(moments), moments[0, 0]
    for i in range(size):
        for j in range(i, size):
            work[i, j] = moments[i, j]
    rank = 0
    for pivot in range(given):
        if not work[pivot, pivot] > _DEGENERATE * max(count, moments[pivot, pivot]):
            work[pivot, pivot] = 0.0
            continue
        rank += 1
        for i in range(pivot + 1, size):
            share = work[pivot, i] / work[pivot, pivot]
            for j in range(i, size if i < given else i + 1):
                work[i, j] -= share * work[pivot, j]
    cost = _PENALTY * targets * (rank + 1)
    for target in range(targets):
        left = max(work[given + target, given + target], 0.0) / max(count - rank, 1.0)
        cost += count / 2 * math.log(left + _DEGENERATE)
        for pivot in range(given - 1, -1, -1):
            rest = work[pivot, given + target]
            for later in range(pivot + 1, given):
                rest -= work[pivot, later] * slopes[later, target]
            slopes[pivot, target] = rest / work[pivot, pivot] if work[pivot, pivot] else 0.0
    return cost, rank


@kernel(MATRIX, VECTOR, MATRIX)
def grow(table: Reals, emphasis: Reals, residuals: Reals) -> tuple[Reals, Reals]:
    """Return the nodes and their (nodes, 1 + sources, targets) slopes, and fill in `residuals`.

    `emphasis` multiplies each source's variance when a cut is chosen.
    """
    (pairs, size), given = table.shape, 1 + len(emphasis)
    least = 8 + 3 * given
    nodes = np.zeros((2 * (pairs // least) + 1, NODE_SIZE))
    order, spare = np.empty(pairs, np.int64), np.empty(pairs, np.int64)
    for at in range(pairs):
        order[at] = at
    work, sums = np.empty((size, size)), np.empty((2, given))
    nodes[0, END], node, used = pairs, 0, 1
    while node < used:
        first, end = int(nodes[node, FIRST]), int(nodes[node, END])
        if end - first >= 2 * max(least, pairs // _LEAVES):
            axis, cut = _cut(table, order, first, end, emphasis, least, sums)
            if axis:
                middle, above = first, 0
                for at in range(first, end):
                    order[middle] = spare[above] = order[at]
                    low = table[spare[above], axis] < cut
                    middle, above = middle + low, above + 1 - low
                for at in range(above):
                    order[middle + at] = spare[at]
                nodes[node, AXIS], nodes[node, CUT], nodes[node, CHILD] = axis, cut, used
                nodes[used, FIRST], nodes[used, END] = first, middle
                nodes[used + 1, FIRST], nodes[used + 1, END] = middle, end
                used += 2
        node += 1

    moments, slopes = np.zeros((used, size, size)), np.empty((used, given, size - given))
    ranks = np.empty(used)
    for node in range(used - 1, -1, -1):
        child, own = int(nodes[node, CHILD]), moments[node]
        for at in range(int(nodes[node, FIRST]), 0 if child else int(nodes[node, END])):
            pair = table[order[at]]
            for i in range(np.uint64(size)):
                for j in range(i, np.uint64(size)):
                    own[i, j] += pair[i] * pair[j]
        for i in range(size if child else 0):
            for j in range(i, size):
                own[i, j] = moments[child, i, j] + moments[child + 1, i, j]
        cost, ranks[node] = _regress(own, work, slopes[node])
        if child and nodes[child, COST] + nodes[child + 1, COST] < cost:
            cost = nodes[child, COST] + nodes[child + 1, COST]
        else:
            nodes[node, AXIS] = 0
        nodes[node, COST] = cost

    spare[0], waiting, last = 0, 1, 0
    while waiting:
        waiting -= 1
        node = spare[waiting]
        last = max(last, node)
        if nodes[node, AXIS]:
            spare[waiting], spare[waiting + 1] = nodes[node, CHILD], nodes[node, CHILD] + 1
            waiting += 2
            continue
        first, end = int(nodes[node, FIRST]), int(nodes[node, END])
        inflation = math.sqrt((end - first) / max(end - first - ranks[node], 1.0))
        for at in range(first, end):
            for target in range(size - given):
                left = table[order[at], given + target]
                for source in range(given):
                    left -= table[order[at], source] * slopes[node, source, target]
                residuals[at, target] = inflation * left
    return nodes[: last + 1].copy(), slopes[: last + 1].copy()


@kernel(MATRIX, STACK, MATRIX, MATRIX, INT, MATRIX)
def draw(nodes: Reals, slopes: Reals, residuals: Reals, at: Reals, key: int, out: Reals) -> None:
    """Fill `out`, (targets, points), with a draw at each of the (sources, points) `at`."""
    stream = substream(key, 0)
    for point in range(at.shape[1]):
        node = 0
        while nodes[node, AXIS]:
            above = not at[int(nodes[node, AXIS]) - 1, point] < nodes[node, CUT]
            node = int(nodes[node, CHILD]) + above
        count = nodes[node, END] - nodes[node, FIRST]
        pair = int(nodes[node, FIRST]) + min(int(uniform_at(stream, point) * count), int(count) - 1)
        for target in range(len(out)):
            value = residuals[pair, target] + slopes[node, 0, target]
            for source in range(len(at)):
                value += at[source, point] * slopes[node, 1 + source, target]
            out[target, point] = value
