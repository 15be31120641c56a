"""Take a scan's hypotheses into the tracks, each with its marginal probability (Williams, 2015).

A track becomes the mixture of its miss and its detections. Each detection that no track is sure of
begins a track of its own, whose existence is the chance that it was a new target and not clutter.
"""

import math

import numpy as np

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.jit import INT, INTS, MATRIX, REAL, STACK, VECTOR, kernel, piece, routine
from nestrack.kernels.core.records import plain
from nestrack.kernels.gaussian.reduction import ANGLE
from nestrack.kernels.gaussian.roots import wrapped
from nestrack.kernels.targets.affine import compress_quickly, has_modes
from nestrack.kernels.targets.association import group, linked_associate
from nestrack.kernels.targets.classes import log_agreement, vote
from nestrack.kernels.targets.ties import linked_break_ties
from nestrack.kernels.targets.tracks import (
    DETECTION,
    EXISTENCE,
    FAINTEST,
    FIELDS,
    IN_SIGHT,
    LABEL,
    TRACKS,
    Tracks,
    copy_gaussian,
    first_of,
    linked_merge,
    put,
    room_for,
)

# The rows of a scan's marks: the clutter's log intensity at each detection, the log odds that its
# attributes give a target, its place in the row, and the code of its class, or 0.
CLUTTER, LOG_ODDS, POSITION, CODE, MARKS = range(5)
# Tracks are dropped below this existence, or below a share of what a lone detection can reach.
# A faint target spends many scans near that level, so a higher one would lose it.
_DROPPED, _OF_A_BIRTH = 1e-4, 0.01
# A track that is probably hidden spreads until it would take any new target, so it goes sooner.
_DROPPED_IF_HIDDEN = 0.02
# A part with less than this share of its track is dropped.
_SLIGHTEST = 1e-5
# Where clutter and new targets are both impossible, they get this log density, or that much less
# than the best track's.
_IMPOSSIBLE, _LOG_RANGE = -700.0, 200.0


@piece
def _log_sum(a: float, b: float) -> float:
    high, low = max(a, b), min(a, b)
    return high + math.log1p(math.exp(low - high)) if low > -math.inf else high


@routine(VECTOR, STACK, INTS, MATRIX)
def _collapse(weights: Reals, gaussians: Reals, kinds: Ints, work: Reals) -> None:
    """Put the Gaussian with a sum's moments in the place of its first."""
    size, into, total = len(kinds), gaussians[0], 0.0
    for weight in weights:
        total += weight
    for column in range(size):
        origin, shift = into[0, column], 0.0
        for i in range(len(weights)):
            gap = gaussians[i, 0, column] - origin
            gaussians[i, 0, column] = wrapped(gap) if kinds[column] == ANGLE else gap
            shift += weights[i] / total * gaussians[i, 0, column]
        for i in range(len(weights)):
            gaussians[i, 0, column] -= shift
        work[-1, column] = origin + shift
    for i in range(len(weights)):
        scale, weights[i] = math.sqrt(weights[i] / total), 0.0
        for row in range(size + 1):
            for column in range(size):
                work[i * (size + 1) + row, column] = scale * gaussians[i, row, column]
    for column in range(size):
        into[0, column] = work[-1, column]
    compress_quickly(work, len(weights) * (size + 1), into)
    weights[0] = total


@routine(MATRIX, INTS, INTS, VECTOR, VECTOR, VECTOR, VECTOR)
def _relate(
    table: Reals, owners: Ints, detections: Ints, logs: Reals, clutter: Reals, unclaimed: Reals,
    odds: Reals,
) -> None:  # fmt: skip
    """Find each detection's log density if it is no track's, and each hypothesis relative to it."""
    for detection in range(len(clutter)):
        unclaimed[detection] = clutter[detection]
    for at in range(len(logs)):
        log = logs[at] + math.log(table[owners[at], EXISTENCE])
        odds[at] = log if log < math.inf else -math.inf
        if owners[at] == 0:
            unclaimed[detections[at]] = _log_sum(unclaimed[detections[at]], odds[at])
    for at in range(len(logs)):
        unclaimed[detections[at]] = max(unclaimed[detections[at]], odds[at] - _LOG_RANGE)
    for at in range(len(logs)):
        odds[at] = math.exp(odds[at] - unclaimed[detections[at]]) if odds[at] > -math.inf else 0.0


@kernel(TRACKS, VECTOR, plain(INTS, INTS, VECTOR, STACK), REAL, MATRIX, REAL, INTS, INT)
def absorb(
    tracks: Tracks, missed: Reals, hypotheses: tuple[Ints, Ints, Reals, Reals], chance: float,
    marks: Reals, label: float, kinds: Ints, most: int,
) -> tuple[Tracks, float, int]:  # fmt: skip
    """Return the tracks after a scan, its log density but for the term of the clutter's rate, and
    how many detections began a track because clutter can't give them.

    A target in sight is detected with `chance`. Or else that is 1, each hypothesis includes its
    own, and `tracks` are given a miss, whose chances are `missed`. `marks` has a column for each
    detection. A new track's label is its detection's position plus `label`.
    """
    clutter, positions, codes = marks[CLUTTER], marks[POSITION], marks[CODE]
    table, starts, weights, gaussians = tracks
    owners, detections, logs, posteriors = hypotheses
    size, old, count, log_chance = len(kinds), len(table), len(logs), math.log(chance)
    if not len(missed):
        missed = np.empty(old)
        for track in range(old):
            missed[track] = 1 - chance * table[track, IN_SIGHT]
    for at in range(count):
        in_sight = table[owners[at], IN_SIGHT]
        logs[at] += log_chance + (math.log(in_sight) if in_sight < 1 else 0.0)
        logs[at] += marks[LOG_ODDS, detections[at]]
        logs[at] += log_agreement(table[owners[at]], codes[detections[at]])
    total = old + len(clutter)
    unclaimed, odds = np.empty(len(clutter)), np.empty(count)
    _relate(table, owners, detections, logs, clutter, unclaimed, odds)
    loglik = -table[0, EXISTENCE] * (1 - missed[0])
    for log in unclaimed:
        loglik += max(log, _IMPOSSIBLE)

    # The track that a detection may begin is numbered after the old ones.
    numbers = np.empty((5, count), np.int64)
    keys, order, pair_of, pair_tracks, pair_detections = (
        numbers[0], numbers[1], numbers[2], numbers[3], numbers[4],
    )  # fmt: skip
    bounds, newest = np.empty(total + 1, np.int64), np.empty(len(clutter), np.int64)
    for at in range(count):
        keys[at] = owners[at] if owners[at] else old + detections[at]
    group(keys, bounds, order)

    pair_odds, paired, unseen = np.empty(count), np.empty(count), np.empty(old)
    pairs, widest, strongest_birth = 0, 0, 0.0
    novelty = np.empty(len(clutter))
    newest.fill(-1)
    novelty.fill(0.0)
    for track in range(1, total):
        first, parts = pairs, bounds[track + 1] - bounds[track]
        if track < old:
            unseen[track] = max(1 - table[track, EXISTENCE] * (1 - missed[track]), 1e-12)
            loglik += math.log(unseen[track])
            parts += starts[track + 1] - starts[track]
        widest = max(widest, parts)
        for at in order[bounds[track] : bounds[track + 1]]:
            detection = detections[at]
            if track >= old:
                strongest_birth = max(strongest_birth, odds[at] if odds[at] < 0.999 else 0.0)
                novelty[detection] += odds[at]
                continue
            if newest[detection] < first:
                pair_tracks[pairs], pair_detections[pairs], pair_odds[pairs] = track, detection, 0.0
                newest[detection], pairs = pairs, pairs + 1
            odds[at] /= unseen[track]
            pair_of[at] = newest[detection]
            pair_odds[pair_of[at]] += odds[at]
    alone = np.empty(total)
    loglik += linked_associate(
        pair_tracks[:pairs], pair_detections[:pairs], pair_odds[:pairs], old, paired, alone
    )
    linked_break_ties(
        tracks, pair_tracks[:pairs], pair_detections[:pairs], novelty, old, paired, alone
    )
    stray = 0
    for detection in range(len(clutter)):
        stray += (
            clutter[detection] == -math.inf and alone[old + detection] * novelty[detection] > 0.5
        )

    out, kept = room_for(total, len(weights) + count, size), 1
    put(out, 0, table[0], weights[: starts[1]], gaussians, kinds)
    out[0][0, EXISTENCE] *= missed[0]
    shares, mixed = np.empty(widest), np.empty((widest, size + 1, size))
    fields, work = np.empty(FIELDS), np.empty((widest * (size + 1) + 1, size))
    least = max(min(_OF_A_BIRTH * strongest_birth, _DROPPED), FAINTEST)
    for track in range(1, total):
        own, miss, start, end = order[bounds[track] : bounds[track + 1]], 0.0, 0, 0
        if track < old:
            start, end = starts[track], starts[track + 1]
            miss = alone[track] * table[track, EXISTENCE] * missed[track] / unseen[track]
            for field in range(FIELDS):
                fields[field] = table[track, field]
        else:
            fields.fill(0.0)
            fields[LABEL], fields[IN_SIGHT] = label + positions[track - old], 1.0
        existence, likeliest, choices, taken = miss, miss, 0, track - old
        for at in own:
            if track >= old:
                odds[at] *= alone[track]
            elif not odds[at]:
                choices += 1
            else:
                choices += odds[at] == pair_odds[pair_of[at]]
                odds[at] *= paired[pair_of[at]] / pair_odds[pair_of[at]]
                if paired[pair_of[at]] > likeliest:
                    likeliest, taken = paired[pair_of[at]], detections[at]
            existence += odds[at]
        if not existence > least:
            continue
        if taken >= 0:
            fields[DETECTION] = positions[taken]
            vote(fields, codes[taken], likeliest / existence if track < old else 1.0)
        if miss > 0 and fields[IN_SIGHT] < 1:
            hidden = miss / existence * (1 - fields[IN_SIGHT]) / missed[track]
            fields[IN_SIGHT] = max(1 - hidden, 0.0)
        else:
            fields[IN_SIGHT] = 1.0
        if fields[IN_SIGHT] < 0.1 and existence < _DROPPED_IF_HIDDEN:
            continue

        parts = 0
        for i in range(start, end):
            if miss * weights[i] > _SLIGHTEST * existence:
                copy_gaussian(gaussians[i], mixed[parts])
                shares[parts], parts = miss * weights[i] / existence, parts + 1
        for at in own:
            if odds[at] > _SLIGHTEST * existence:
                copy_gaussian(posteriors[at], mixed[parts])
                shares[parts], parts = odds[at] / existence, parts + 1
        # Components are for bends and modes. Keeping them for rival detections gains nothing.
        single = end - start == 1 and choices == len(own)
        if parts > 1 and (single or most < 2) and not has_modes(kinds):
            _collapse(shares[:parts], mixed, kinds, work)
        elif parts > 1:
            linked_merge(shares[:parts], mixed[:parts], kinds, most, 1.0)
        fields[EXISTENCE] = min(existence, 1.0)
        put(out, kept, fields, shares[:parts], mixed, kinds)
        kept += out[0][kept, EXISTENCE] > 0
    return first_of(out, kept), loglik, stray
