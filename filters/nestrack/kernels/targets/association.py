"""Which detection came from which track, by belief propagation (Williams and Lau, 2014).

A track gives at most one detection, and a detection has at most one track. Messages pass between
the two sides along the pairs. The marginals are exact where the pairs form no loop.
"""

import math

import numpy as np

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.jit import INT, INTS, REAL, VECTOR, kernel, linked, piece, routine

_MOST_ROUNDS, _TOLERANCE = 500, 1e-4


@routine(INTS, INTS, INTS)
def group(keys: Ints, starts: Ints, order: Ints) -> None:
    """Sort by counting: those with key k are `order[starts[k]:starts[k + 1]]`."""
    starts.fill(0)
    for key in keys:
        starts[key] += 1
    for key in range(1, len(starts)):
        starts[key] += starts[key - 1]
    for at in range(len(keys) - 1, -1, -1):
        starts[keys[at]] -= 1
        order[starts[keys[at]]] = at


@piece
def _send(
    pairs: Ints, odds: Reals, heard: Reals, told: Reals, ends: Ints, stale: Ints, scratch: Reals
) -> bool:
    """Tell each pair how free this end is of the others; mark the far ends that this changes.

    The others are summed from both sides, since a subtraction would lose them beside a large one.
    """
    before, after, changed = 1.0, 0.0, False
    for at in range(len(pairs)):
        scratch[at], before = before, before + odds[pairs[at]] * heard[pairs[at]]
    for at in range(len(pairs) - 1, -1, -1):
        pair = pairs[at]
        message = 1 / (scratch[at] + after)
        after += odds[pair] * heard[pair]
        if abs(message - told[pair]) > _TOLERANCE * message:
            told[pair], stale[ends[pair]], changed = message, 1, True
    return changed


@kernel(INTS, INTS, VECTOR, INT, VECTOR, VECTOR)
def associate(
    tracks: Ints, detections: Ints, odds: Reals, first: int, paired: Reals, alone: Reals
) -> float:
    """Fill in the probability of each pair, and of each track and detection being in none.

    `odds` weighs a pair against its two ends being alone. In `alone`, the tracks are followed
    by the detections, from `first`. Returns the log of the total weight of all associations.
    """
    count, nodes = len(odds), len(alone)
    ends, starts = np.empty((2, count), np.int64), np.empty((2, nodes + 1), np.int64)
    order, stale = np.empty((2, count), np.int64), np.empty(nodes, np.int64)
    messages, scratch = np.empty((2, count)), np.empty(count)
    messages.fill(1.0)
    stale.fill(1)
    for pair in range(count):
        ends[0, pair], ends[1, pair] = tracks[pair], first + detections[pair]
    for side in range(2):
        group(ends[side], starts[side], order[side])

    # Only what has heard news speaks again, so one slow cluster doesn't hold up the rest.
    for _ in range(_MOST_ROUNDS):
        changed = False
        for node in range(nodes):
            if stale[node]:
                stale[node], side = 0, int(node >= first)
                pairs = order[side, starts[side, node] : starts[side, node + 1]]
                heard, told = messages[1 - side], messages[side]
                changed |= _send(pairs, odds, heard, told, ends[1 - side], stale, scratch)
        if not changed:
            break

    bethe = 0.0
    for node in range(nodes):
        side, total = int(node >= first), 1.0
        for at in range(starts[side, node], starts[side, node + 1]):
            total += odds[order[side, at]] * messages[1 - side, order[side, at]]
        alone[node], bethe = 1 / total, bethe + (math.log(total) if total > 1 else 0.0)
    for pair in range(count):
        paired[pair] = odds[pair] * messages[1, pair] * alone[tracks[pair]]
        bethe -= math.log1p(odds[pair] * messages[0, pair] * messages[1, pair])
    return bethe


linked_associate = linked(associate, REAL)
