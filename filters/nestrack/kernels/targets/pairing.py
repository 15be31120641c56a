"""Weigh each Gaussian of each track by each detection that it could have given.

The result is a list of *hypotheses*: a track, a detection, a Gaussian given that detection, and the
log of its weight times the detection's density. Those of track 0 are new targets.
"""

import math

import numpy as np

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.jit import (
    INT,
    INTS,
    MATRIX,
    REAL,
    STACK,
    VECTOR,
    array_piece,
    kernel,
    linked,
    piece,
)
from nestrack.kernels.core.records import plain
from nestrack.kernels.gaussian.gaussian_sum import EVIDENCE, LEFT_IN_UPDATE, SUMMARY_SIZE
from nestrack.kernels.gaussian.roots import wrapped
from nestrack.kernels.targets.affine import affine_form, is_affine, slopes_of
from nestrack.kernels.targets.expectation import (
    EXPECTATION,
    Expectation,
    condition,
    expect,
    expectation,
    factorise_joint,
    is_tangent,
    log_peak,
    measure,
)
from nestrack.kernels.targets.gating import linked_strips_of, within
from nestrack.kernels.targets.linear_maps import EVEN, linked_evaluate_lines, linked_mapped_roots
from nestrack.kernels.targets.localising import linked_locate, linked_weigh_located, search, survey
from nestrack.kernels.targets.scan_sensors import SENSORS, Sensors, expect_linearly, sensor_noise
from nestrack.kernels.targets.tracks import (
    EXISTENCE,
    MILD,
    TRACKS,
    Tracks,
    copy_gaussian,
    linked_refine,
    turn,
)

Hypotheses = tuple[Ints, Ints, Reals, Reals]
"""Their tracks, their detections, their log weights, and their Gaussians."""
HYPOTHESES = plain(INTS, INTS, VECTOR, STACK)

# A Gaussian is paired with no more than this many detections, the nearest.
MOST_PAIRS = 20
# Bends of this variance, over the noise's, make a prior too wide for its sigma points.
_MOST_NONLINEARITY = 1.0
# Bends below this, about the posterior, leave nothing to add to a linearisation.
_STRAIGHT = 0.03
# The power of the linearised likelihood that narrows such a prior. Sigma points weigh the rest.
_NARROWING = 0.3
# Of the undetected, parts this far below the best are left out: when cheap, and when not.
_LOG_MARGIN, _COSTLY_LOG_MARGIN = 10.0, 4.0
# A new target with lower log odds against clutter is only linearised.
_UNLIKELY = math.log(1e-4)
_MOST_RESCALINGS = 4


@array_piece
def _room(count: int, size: int) -> Hypotheses:
    numbers = np.empty((2, count), np.int64)
    return numbers[0], numbers[1], np.empty(count), np.empty((count, size + 1, size))


@kernel(HYPOTHESES, INT, INT)
def _enlarge(old: Hypotheses, count: int, room: int) -> Hypotheses:
    new = _room(room, old[3].shape[2])
    for at in range(count):
        new[0][at], new[1][at], new[2][at] = old[0][at], old[1][at], old[2][at]
        copy_gaussian(old[3][at], new[3][at])
    return new


@kernel(SENSORS, VECTOR, INTS, INT, REAL, VECTOR, VECTOR, STACK)
def _weigh(
    sensors: Sensors, scalars: Reals, kinds: Ints, most: int, power: float, reading: Reals,
    logs: Reals, gaussians: Reals,
) -> int:  # fmt: skip
    """Replace the first Gaussian by a sum, given the true likelihood; return the sum's size."""
    _, _, programs, bounds, places, _, _, _, _ = sensors
    given, summary, whole = scalars.copy(), np.empty(SUMMARY_SIZE), np.empty(1)
    for name in range(len(reading)):
        given[places[name]], given[places[name] + 1] = reading[name], 1.0
    whole[0] = 1.0
    weights, parts = whole, gaussians[:1]
    for attempt in range(2 if most > 1 else 1):
        weights, parts = whole, gaussians[:1]
        summary.fill(0.0)
        for k in range(len(bounds) - 1):
            if len(weights):
                program = programs[bounds[k] : bounds[k + 1]]
                weights, parts = linked_refine(
                    program, given, kinds, attempt * most, power, weights, parts, summary
                )
        if summary[LEFT_IN_UPDATE] < MILD and len(weights):
            break
    before = logs[0]
    for at in range(len(weights)):
        logs[at] = before + summary[EVIDENCE] + math.log(weights[at])
        copy_gaussian(parts[at], gaussians[at])
    return len(weights)


@kernel(SENSORS, EXPECTATION, MATRIX, MATRIX, MATRIX, INTS, REAL, HYPOTHESES, INT)
def _weigh_rescaled(
    sensors: Sensors, e: Expectation, form: Reals, prior: Reals, readings: Reals, found: Ints,
    log_weight: float, out: Hypotheses, first: int,
) -> tuple[int, int]:  # fmt: skip
    """Weigh the newest hypotheses again, each with the noise that holds about its own posterior.

    Those whose noise doesn't settle, or is uneven over the posterior too, are taken out, and their
    detections left in `found`. Returns the counts of the hypotheses and of those.
    """
    names, noise = len(e.means), sensors[8]
    logs, posteriors = out[2][first:], out[3][first : first + len(found)]
    for at in range(len(found)):
        logs[at] = math.nan
        for row in range(1, posteriors.shape[1]):
            posteriors[at, row].fill(0.0)
    used, left = sensor_noise(noise, e.scalars, form, posteriors, names)[0], len(found)
    tried, priors = np.empty(len(found)), np.empty(posteriors.shape)
    slopes = slopes_of(form, names, prior.shape[1], True)
    for at in range(len(found)):
        copy_gaussian(prior, priors[at])
    for _ in range(_MOST_RESCALINGS):
        joints = linked_mapped_roots(slopes, priors, used)
        for at in range(len(found)):
            if math.isnan(logs[at]):
                square = measure(joints[at], e.means, e.circular, readings[found[at]], e.gap)
                tried[at] = log_peak(joints[at], names) - square / 2
                condition(joints[at], e.gap, prior, posteriors[at])
        there, uneven = sensor_noise(noise, e.scalars, form, posteriors, names)
        for at in range(len(found)):
            settled = math.isnan(logs[at]) and uneven[at] < EVEN
            for name in range(names):
                settled &= abs(there[name, name, at] / used[name, name, at] - 1) < EVEN / 2
            if settled:
                logs[at], left = log_weight + tried[at], left - 1
        used = there
        if not left:
            return first + len(found), 0
    kept = left = 0
    for at in range(len(found)):
        if math.isnan(logs[at]):
            found[left], left = found[at], left + 1
        else:
            copy_gaussian(posteriors[at], posteriors[kept])
            out[1][first + kept], logs[kept], kept = found[at], logs[at], kept + 1
    return first + kept, left


_linked_enlarge, _linked_weigh = linked(_enlarge, HYPOTHESES), linked(_weigh, INT)
_linked_rescaled = linked(_weigh_rescaled, plain(INT, INT))


@piece
def _nearest(
    e: Expectation, joint: Reals, readings: Reals, gate: float, found: Ints, squares: Reals
) -> int:
    """Keep the few of the found detections that are nearest, and within the gate."""
    kept = 0
    for detection in found:
        if (
            not e.circular[0]
            and (readings[detection, 0] - e.means[0]) ** 2 > gate * e.spreads[0] ** 2
        ):
            continue
        square = measure(joint, e.means, e.circular, readings[detection], e.gap)
        if square < (gate if kept < MOST_PAIRS else squares[kept - 1]):
            at, kept = min(kept, MOST_PAIRS - 1), min(kept + 1, MOST_PAIRS)
            while at and squares[at - 1] > square:
                found[at], squares[at], at = found[at - 1], squares[at - 1], at - 1
            found[at], squares[at] = detection, square
    return kept


@piece
def _likeliest(
    e: Expectation,
    joint: Reals,
    readings: Reals,
    log_weight: float,
    margin: float,
    best: Reals,
    found: Ints,
) -> int:
    """List the detections that a part of the undetected explains about as well as the best."""
    count, peak = 0, log_weight + log_peak(joint, len(e.gap))
    for detection in range(len(readings)):
        log = peak - measure(joint, e.means, e.circular, readings[detection], e.gap) / 2
        best[detection] = log if log > best[detection] else best[detection]
        if log >= best[detection] - margin and log > -math.inf:
            found[count], count = detection, count + 1
    return count


@piece
def _condition_on_each(
    e: Expectation, joint: Reals, prior: Reals, readings: Reals, found: Ints, near: int,
    log_weight: float, track: int, out: Hypotheses, count: int,
) -> int:  # fmt: skip
    """Add a hypothesis for each found detection, where sensors are linear; return the new count."""
    owners, detections, logs, posteriors = out
    peak = log_weight + log_peak(joint, len(e.gap))
    for detection in found[:near]:
        logs[count] = peak - measure(joint, e.means, e.circular, readings[detection], e.gap) / 2
        condition(joint, e.gap, prior, posteriors[count])
        owners[count], detections[count], count = track, detection, count + 1
    return count


@kernel(TRACKS, SENSORS, VECTOR, INTS, INT, MATRIX, MATRIX, MATRIX)
def pair(
    tracks: Tracks, sensors: Sensors, scalars: Reals, kinds: Ints, most: int, readings: Reals,
    normals: Reals, clutter: Reals,
) -> Hypotheses:  # fmt: skip
    """Return the hypotheses of (detections, names) readings, and fill in a row of log clutter."""
    table, starts, weights, gaussians = tracks
    program, columns, _, _, _, circular, clutter_tape, normal, noise = sensors
    size, names, undetected = len(kinds), len(circular), starts[1]
    readings = readings.copy()
    for name in range(names):
        for at in range(len(readings) * circular[name]):
            readings[at, name] = wrapped(readings[at, name])
    strips = linked_strips_of(readings)
    linked_evaluate_lines(clutter_tape, scalars, readings, clutter)
    affine = normal and is_affine(program, kinds)
    e = expectation(program, scalars, circular)
    form = affine_form(program, scalars) if affine else e.values
    located = e if affine else expectation(program, scalars, circular)
    s = search(e, columns, normals)
    joints, uneven = np.empty((0, 0, 0)), np.empty(0)
    if affine:
        added, uneven = sensor_noise(noise, scalars, form, gaussians, names)
        joints = linked_mapped_roots(slopes_of(form, names, size, True), gaussians, added)
    out, count = _room(2 * (len(readings) + len(weights)), size), 0
    found, best = np.empty(len(readings), np.int64), np.empty(len(readings))
    reach, squares = np.empty(names), np.empty(MOST_PAIRS)
    best.fill(-math.inf)
    # It loses about one true detection in a million. A stand-in may hide heavy tails.
    gate = (25 + 2.5 * names) * (1 if normal else 4)

    # The undetected go twice if they have several parts: first only to find each detection's best.
    track = 0
    for number in range(-undetected if undetected > 1 else 0, len(weights)):
        i = number + undetected if number < 0 else number
        while i >= starts[track + 1]:
            track += 1
        joint, prior = (joints[i], gaussians[i]) if affine else (e.joint, e.prior)
        if affine:
            expect_linearly(e, form, prior, joint)
            nonlinearity = 0.0
        else:
            turn(gaussians[i], columns, e.prior)
            nonlinearity = expect(e)
        simple = normal and nonlinearity < MILD
        for name in range(names):
            reach[name] = math.sqrt(gate) * e.spreads[name]
            simple = simple and not (circular[name] and e.spreads[name] > 1)
        near = within(strips, e.means, reach, circular, found) if track else len(readings)
        if not near:
            continue
        if not affine:
            factorise_joint(joint, len(joint) - 1, prior)
        log_weight = math.log(weights[i])
        if track:
            near = _nearest(e, joint, readings, gate, found[:near], squares)
        else:
            margin = _LOG_MARGIN if simple else _COSTLY_LOG_MARGIN
            near = _likeliest(e, joint, readings, log_weight, margin, best, found)
        if number < 0 or not near:
            continue

        rescaling = affine and not uneven[i] < EVEN
        if count + near > len(out[0]):
            out = _linked_enlarge(out, count, 2 * (count + near))
        if simple:
            first = count
            count = _condition_on_each(
                e, joint, prior, readings, found, near, log_weight, track, out, count
            )
            if not rescaling:
                continue
            count, near = _linked_rescaled(
                sensors, e, form, prior, readings, found[:near], log_weight, out, first
            )
        needed = count + near * max(most, 1)
        if needed > len(out[0]):
            out = _linked_enlarge(out, count, 2 * needed)
        owners, detections, logs, posteriors = out
        wide = not (affine or nonlinearity < _MOST_NONLINEARITY)
        limit = int(most * math.sqrt(weights[i])) if track else most
        if wide:
            survey(e, s)
        for detection in found[:near]:
            reading, power, made = readings[detection], 1.0, 1
            logs[count] = log_weight
            if wide and linked_locate(e, s, reading):
                log = log_weight + linked_weigh_located(e, s, 1.0, posteriors[count])
                odds = log + math.log(table[track, EXISTENCE]) - clutter[0, detection]
                copy_gaussian(posteriors[count], located.prior)
                if odds < _UNLIKELY or (expect(located) < _STRAIGHT and normal):
                    logs[count], power = log, 0.0
                elif names < len(columns) and is_tangent(located):
                    copy_gaussian(e.prior, posteriors[count])
                else:
                    logs[count] += linked_weigh_located(e, s, _NARROWING, posteriors[count])
                    power = 1 - _NARROWING
            else:
                copy_gaussian(prior, posteriors[count])
            if power:
                made = _linked_weigh(
                    sensors, scalars, kinds, limit, power, reading, logs[count:], posteriors[count:]
                )
            for _ in range(made):
                owners[count], detections[count], count = track, detection, count + 1
    return out[0][:count], out[1][:count], out[2][:count], out[3][:count]
