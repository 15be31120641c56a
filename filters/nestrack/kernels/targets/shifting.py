"""Find the amount by which all the targets have shifted, as when a camera moves.

Likely tracks are matched to their nearest detections, and robust least squares gives the shift; the
two steps take turns. If few tracks match, the shift may be larger than their gates, so each of the
shifts that would take a few tracks to a detection is tried on the others.

The prior is Student's t, scaled by the uncertainty of one track's reading. So it has no unit, a
small shift is believed only if many tracks show it, and a large one is taken whole.
"""

import math
from typing import NamedTuple

import numpy as np

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.jit import INTS, MATRIX, REAL, VECTOR, array_piece, kernel, piece
from nestrack.kernels.gaussian.reduction import ANGLE
from nestrack.kernels.gaussian.roots import column_length, factorise, reflect, whiten, wrapped
from nestrack.kernels.targets.affine import affine_form, is_affine, slopes_of
from nestrack.kernels.targets.expectation import (
    distance,
    expect,
    expectation,
    gap_between,
    log_peak,
)
from nestrack.kernels.targets.gating import Strips, linked_strips_of, within
from nestrack.kernels.targets.linear_maps import linked_evaluate_lines, linked_mapped_roots
from nestrack.kernels.targets.scan_sensors import SENSORS, Sensors, expect_linearly, sensor_noise
from nestrack.kernels.targets.tracks import EXISTENCE, IN_SIGHT, TRACKS, Tracks, copy_gaussian, turn

# So many tracks are enough to find the shift; so many propose shifts, and so many judge those.
_MOST_ANCHORS, _PROPOSERS, _PROPOSALS, _JUDGES = 200, 4, 24, 24
# The rounds end once a step, squared and in the sds of one reading, is below this.
_ROUNDS, _SETTLED = 3, 0.25
# Unless over this share of the anchors match, larger shifts are tried.
_ENOUGH = 0.5
# The prior of no shift weighs as much as so many tracks. It and each match have heavy tails.
_PRIOR_WEIGHT, _PRIOR_FREEDOM, _MATCH_FREEDOM = 1.5, 4.0, 6.0


class _Anchors(NamedTuple):
    """What each likely track expects to read, and the detections."""

    means: Reals
    roots: Reals
    """(anchors, names, names): of the readings' covariance."""
    reaches: Reals
    slopes: Reals
    """(anchors, shifted columns, names): of the readings."""
    whitened: Reals
    """The same, whitened."""
    logs: Reals
    """Of the odds of a detection, times its greatest density."""
    readings: Reals
    circular: Ints
    clutter: Reals
    found: Ints
    work: Reals
    """(3, names): a shifted mean, a gap, and the gap of the best match."""


@piece
def _gate(names: int) -> float:
    return 10.0 + 2 * names


@piece
def _square(a: _Anchors, anchor: int, shift: Reals, detection: int) -> float:
    """Fill in the whitened gap from a shifted anchor to a detection; return its squared length."""
    for name in range(len(a.circular)):
        mean = a.means[anchor, name]
        for k in range(len(shift)):
            mean += a.slopes[anchor, k, name] * shift[k]
        a.work[1, name] = gap_between(a.readings[detection, name], mean, a.circular[name])
    return distance(a.roots[anchor], a.work[1])


@piece
def _match(a: _Anchors, strips: Strips, anchor: int, shift: Reals) -> float:
    """Return the log odds of an anchor's best match, capped by the gate; 0 if it has none."""
    names, best = len(a.circular), 0.0
    for name in range(names):
        mean = a.means[anchor, name]
        for k in range(len(shift)):
            mean += a.slopes[anchor, k, name] * shift[k]
        a.work[0, name] = wrapped(mean) if a.circular[name] else mean
    for at in range(within(strips, a.work[0], a.reaches[anchor], a.circular, a.found)):
        gap = gap_between(a.readings[a.found[at], 0], a.work[0, 0], a.circular[0])
        if abs(gap) > a.reaches[anchor, 0]:
            continue
        most = min(_gate(names) / 2, a.logs[anchor] - a.clutter[a.found[at]])
        gain = most - _square(a, anchor, shift, a.found[at]) / 2
        if gain > best:
            best = gain
            for name in range(names):
                a.work[2, name] = a.work[1, name]
    return best


@piece
def _add(a: _Anchors, anchor: int, gap: Reals, weight: float, normal: Reals) -> None:
    """Add a match to the normal equations, whose last row is their right side."""
    for i in range(normal.shape[1]):
        for name in range(len(gap)):
            slope = weight * a.whitened[anchor, i, name]
            normal[-1, i] += slope * gap[name]
            for j in range(i + 1):
                normal[i, j] += slope * a.whitened[anchor, j, name]


@piece
def _solve(normal: Reals, shift: Reals) -> None:
    """Add the solution to a shift, and leave the Cholesky factor."""
    size = len(shift)
    for i in range(size):
        normal[i, i] *= 1 + 1e-9
    factorise(normal, size)
    whiten(normal, normal[-1], size)
    for i in range(size - 1, -1, -1):
        for k in range(i + 1, size):
            normal[-1, i] -= normal[k, i] * normal[-1, k]
        normal[-1, i] /= normal[i, i]
        shift[i] += normal[-1, i]


@piece
def _length(usual: Reals, shift: Reals) -> float:
    """Return a shift's squared length in the sds of one reading."""
    square = 0.0
    for i in range(len(shift)):
        square += usual[i] * shift[i] ** 2
    return square


@piece
def _refine(a: _Anchors, strips: Strips, usual: Reals, shift: Reals, normal: Reals) -> int:
    """Improve a shift; return how many anchors it matches."""
    names, matched = len(a.circular), 0
    for _ in range(_ROUNDS):
        normal.fill(0.0)
        matched = 0
        for anchor in range(len(a.logs)):
            if _match(a, strips, anchor, shift) > 0:
                square, matched = 0.0, matched + 1
                for name in range(names):
                    square += a.work[2, name] ** 2
                _add(
                    a,
                    anchor,
                    a.work[2],
                    (_MATCH_FREEDOM + names) / (_MATCH_FREEDOM + square),
                    normal,
                )
        prior = _PRIOR_WEIGHT / (1 + _length(usual, shift) / _PRIOR_FREEDOM)
        for i in range(len(shift)):
            normal[i, i] += prior * usual[i]
            normal[-1, i] -= prior * usual[i] * shift[i]
        _solve(normal, shift)
        if _length(usual, normal[-1]) < _SETTLED:
            break
    return matched


@piece
def _support(a: _Anchors, strips: Strips, usual: Reals, shift: Reals) -> float:
    """Return the log posterior of a shift, as some of the anchors judge it."""
    total, matched, judges = -len(shift) * math.log1p(_length(usual, shift)) / 2, 0, 0
    for anchor in range(0, len(a.logs), 1 + (len(a.logs) - 1) // _JUDGES):
        gain = _match(a, strips, anchor, shift)
        total, matched, judges = total + gain, matched + (gain > 0), judges + 1
        if judges > 3 * matched + 3:  # Most shifts are plainly wrong.
            break
    return total if matched >= 2 and 2 * matched >= judges else min(total, 0.0)


@piece
def _search(
    a: _Anchors, strips: Strips, usual: Reals, shifts: Reals, normal: Reals, squares: Reals
) -> bool:
    """Replace the first of three shifts by a much better one, if there is any."""
    shift, tried, zero, found = shifts[0], shifts[1], shifts[2], False
    best = max(_support(a, strips, usual, shift), 0.0) + _gate(len(a.circular)) / 4
    for anchor in range(0, len(a.logs), max(len(a.logs) // _PROPOSERS, 1)):
        for detection in range(len(squares)):
            squares[detection] = _square(a, anchor, zero, detection)
        for _ in range(min(_PROPOSALS, len(squares))):
            nearest = 0
            for detection in range(len(squares)):
                nearest = detection if squares[detection] < squares[nearest] else nearest
            squares[nearest] = math.inf
            _square(a, anchor, zero, nearest)
            normal.fill(0.0)
            tried.fill(0.0)
            _add(a, anchor, a.work[1], 1.0, normal)
            _solve(normal, tried)
            if _square(a, anchor, tried, nearest) < _gate(len(a.circular)):
                support = _support(a, strips, usual, tried)
                if support > best:
                    best, found = support, True
                    for i in range(len(shift)):
                        shift[i] = tried[i]
    return found


@array_piece
def _likely(tracks: Tracks) -> Ints:
    """Return the number of each of the surest tracks, and of its heaviest Gaussian."""
    table, starts, weights, _ = tracks
    chosen, count = np.empty((len(table), 2), np.int64), 0
    least = 0.3
    for track in range(1, len(table)):
        least = max(least, 0.9 * table[track, EXISTENCE] * table[track, IN_SIGHT])
    for track in range(1, len(table)):
        if table[track, EXISTENCE] * table[track, IN_SIGHT] > least and count < _MOST_ANCHORS:
            heaviest = starts[track]
            for i in range(starts[track], starts[track + 1]):
                heaviest = i if weights[i] > weights[heaviest] else heaviest
            chosen[count, 0], chosen[count, 1], count = track, heaviest, count + 1
    return chosen[:count]


@kernel(TRACKS, SENSORS, VECTOR, INTS, INTS, MATRIX, REAL, MATRIX)
def shift_tracks(
    tracks: Tracks, sensors: Sensors, scalars: Reals, kinds: Ints, shifted: Ints, readings: Reals,
    chance: float, total: Reals,
) -> Tracks:  # fmt: skip
    """Return the tracks with these columns shifted. Add the shift and its variance to `total`."""
    table, starts, weights, gaussians = tracks
    program, columns, _, _, _, circular, clutter_tape, normal_sensors, noise = sensors
    chosen, size, names, free = _likely(tracks), len(kinds), len(circular), len(shifted)
    count = len(chosen)
    if count < 2 or len(readings) < 2:
        return tracks
    readings, clutter = readings.copy(), np.empty((1, len(readings)))
    for name in range(names):
        for at in range(len(readings) * circular[name]):
            readings[at, name] = wrapped(readings[at, name])
    strips = linked_strips_of(readings)
    linked_evaluate_lines(clutter_tape, scalars, readings, clutter)
    own, usual = np.empty((count, size + 1, size)), np.empty(free)
    for anchor in range(count):
        copy_gaussian(gaussians[chosen[anchor, 1]], own[anchor])
    affine, e = (
        normal_sensors and is_affine(program, kinds),
        expectation(program, scalars, circular),
    )
    form = affine_form(program, scalars) if affine else e.values
    if affine:
        added = sensor_noise(noise, scalars, form, own, names)[0]
        roots = linked_mapped_roots(slopes_of(form, names, size, False), own, added)
    else:
        roots = np.empty((count, names, names))
    a = _Anchors(
        np.empty((count, names)), roots, np.empty((count, names)), np.empty((count, free, names)),
        np.empty((count, free, names)), np.empty(count), readings, circular, clutter[0],
        np.empty(len(readings), np.int64), np.empty((3, names)),
    )  # fmt: skip
    usual.fill(0.0)
    for anchor in range(count):
        if affine:
            expect_linearly(e, form, own[anchor], roots[anchor])
        else:
            turn(own[anchor], columns, e.prior)
            expect(e)
            for name in range(names):
                reflect(e.joint, name, len(e.joint) - 1, name, name, names)
                for other in range(names):
                    roots[anchor, name, other] = e.joint[name, other]
        for name in range(names):
            a.means[anchor, name] = e.means[name]
            a.reaches[anchor, name] = math.sqrt(_gate(names)) * e.spreads[name]
        seen = chance * table[chosen[anchor, 0], EXISTENCE] * table[chosen[anchor, 0], IN_SIGHT]
        a.logs[anchor] = math.log(seen / max(1 - seen, 0.01)) + log_peak(roots[anchor], names)
        for k in range(free):
            step = 0.1 * column_length(own[anchor], 1, 1 + size, shifted[k]) + 1e-9
            if not affine:
                turn(own[anchor], columns, e.prior)
                e.prior[0, shifted[k]] += step
                expect(e)
            for name in range(names):
                gap = gap_between(e.means[name], a.means[anchor, name], circular[name])
                a.slopes[anchor, k, name] = form[name, 1 + shifted[k]] if affine else gap / step
                a.whitened[anchor, k, name] = a.slopes[anchor, k, name]
            usual[k] += distance(a.roots[anchor], a.whitened[anchor, k]) / count

    shifts, normal = np.empty((3, free)), np.empty((free + 1, free))
    shifts.fill(0.0)
    matched = _refine(a, strips, usual, shifts[0], normal)
    squares = np.empty(len(readings))
    if matched <= _ENOUGH * count and _search(a, strips, usual, shifts, normal, squares):
        matched = _refine(a, strips, usual, shifts[0], normal)
    if matched < 2 or not _length(usual, shifts[0]) < math.inf:
        return tracks
    moved = gaussians.copy()
    for k in range(free):
        for i in range(starts[1], len(moved)):
            value = moved[i, 0, shifted[k]] + shifts[0, k]
            moved[i, 0, shifted[k]] = wrapped(value) if kinds[shifted[k]] == ANGLE else value
        shifts[1].fill(0.0)
        shifts[1, k] = 1.0
        total[0, shifted[k]] += shifts[0, k]
        total[1, shifted[k]] = whiten(normal, shifts[1], free) if usual[k] > 0 else 0.0
    return table, starts, weights, moved
