"""Break the ties between associations that differ only in which track is called what.

The filter keeps each track's marginal, and forgets that the tracks exclude each other. So two like
tracks that share one detection would each half exist for ever, and so would the new tracks on two
detections of which an old track takes one. Where the targets are much the same either way,
probability is moved to one of the labellings (as in Williams, 2015b). Every track's and every
detection's probabilities still sum to 1.
"""

import numpy as np

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.jit import INT, INTS, VECTOR, kernel, linked, piece
from nestrack.kernels.gaussian.roots import column_length
from nestrack.kernels.targets.association import group
from nestrack.kernels.targets.tracks import TRACKS, Tracks

# A pair with a lower probability is in no tie.
_SLIGHT = 0.02
# Tracks are alike if their means and sds differ by less than so many sds, in every column.
_ALIKE = 0.5


@piece
def _are_alike(tracks: Tracks, one: int, other: int) -> bool:
    """Compare their heaviest Gaussians."""
    _, starts, weights, gaussians = tracks
    a, b, size = starts[one], starts[other], gaussians.shape[2]
    for i in range(starts[one], starts[one + 1]):
        a = i if weights[i] > weights[a] else a
    for i in range(starts[other], starts[other + 1]):
        b = i if weights[i] > weights[b] else b
    for column in range(size):
        own = column_length(gaussians[a], 1, 1 + size, column)
        its = column_length(gaussians[b], 1, 1 + size, column)
        gap = abs(gaussians[a, 0, column] - gaussians[b, 0, column]) + abs(own - its)
        if gap > _ALIKE * min(own, its):
            return False
    return True


@piece
def _rank(pairs: Ints, paired: Reals, ends: Ints, alone: Reals) -> int:
    """Put the pairs that may be tied first, the far end that is least alone leading; count them."""
    count = 0
    for pair in pairs:
        if _SLIGHT < paired[pair] < 1 - _SLIGHT:
            at, count = count, count + 1
            while at and alone[ends[pairs[at - 1]]] > alone[ends[pair]] + 1e-3:
                pairs[at], at = pairs[at - 1], at - 1
            pairs[at] = pair
    return count


@kernel(TRACKS, INTS, INTS, VECTOR, INT, VECTOR, VECTOR)
def break_ties(
    tracks: Tracks, owners: Ints, detections: Ints, novelty: Reals, first: int, paired: Reals,
    alone: Reals,
) -> None:  # fmt: skip
    """Change the marginals that `associate` gave.

    `novelty` is each detection's chance of being a new target and not clutter, if it is no track's.
    """
    count = len(owners)
    ends, starts = np.empty((2, count), np.int64), np.empty(len(alone) + 1, np.int64)
    order = np.empty(count, np.int64)
    for pair in range(count):
        ends[0, pair], ends[1, pair] = owners[pair], first + detections[pair]
    for side in range(2):
        group(ends[side], starts, order)
        far = ends[1 - side]
        for node in range(len(alone)):
            if starts[node + 1] - starts[node] < 2:
                continue
            pairs = order[starts[node] : starts[node + 1]]
            tied = _rank(pairs, paired, far, alone)
            for high in range(tied):
                for low in range(tied - 1, high, -1):
                    gains, loses = pairs[high], pairs[low]
                    if side:
                        share = 1.0 * _are_alike(tracks, far[gains], far[loses])
                    else:
                        share = min(novelty[detections[gains]], novelty[detections[loses]])
                    if share > 0.5:
                        moved = share * min(paired[loses], alone[far[gains]])
                        paired[gains], paired[loses] = paired[gains] + moved, paired[loses] - moved
                        alone[far[gains]] -= moved
                        alone[far[loses]] += moved


linked_break_ties = linked(break_ties)
