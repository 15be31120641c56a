"""The serial square-root update, in the two passes of Anderson and Collins (2007).

The first pass takes the readings in turn, and updates only the predictions of later ones. The
second regresses those updates onto each state, so that states can be shared among threads.

A row of an ensemble holds one value for each member, then two probes, padded to whole SIMD vectors.
The probes get no noise. One starts each step at the mean. The other is offset from it by the
derivative of the mean with respect to the log of the predicted variance, which tells whether more
would have predicted the next readings better.
"""

import math

import numpy as np

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.jit import INT, INTS, MATRIX, REAL, VECTOR, kernel, piece
from nestrack.kernels.core.simd import (
    Lanes,
    Memory,
    Variable,
    emitted,
    greater,
    lane_numbers,
    lesser,
    muladd,
    steps,
    where,
)

PROBES = 2
# What a step learns of each reading. A miss is the reading less its prediction.
MISS, VARIANCE, NOISE, SLOPE, LOG_DENSITY, OUTCOME = range(6)
FINDINGS = 6
ABSENT, USED, WILD = range(3)
# What the caller says of each sensor, in the order of the model.
VALUE, PRESENT, LEVEL, GATE, CIRCULAR = range(5)
# What the second pass is told of each reading: the share of its miss's variance that was the
# prediction's, or 0 if it wasn't used; the factor on the prediction's sd; its sum of squares
# before; the squared miss in its own sds, and in the sensor's; and
# the square of its recent mean miss in sds, or NaN if there is no reading.
SHARE, CONTRACTION, SQUARES, MISFIT, SENSOR_MISFIT, LASTING_MISFIT = range(6)
READING_FIELDS = 6
# What the caller says of each column.
LOW, HIGH, ANGLE, HUB, USUAL_SD = range(5)
# Where the readings near a column have missed by two sds for some rows, the state has jumped.
JUMPED, _MOST_WIDENING = 4.0, 25.0
_LARGEST = 1e150
_LOG_TAU = math.log(math.tau)


def _is_member(at: Lanes, members: Lanes) -> Lanes:
    return lane_numbers() + at.broadcast() < members.broadcast()


@emitted(3)
def _moments(rows: Memory, start: Lanes, members: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Return the members' mean, their sum of squares about it, and NaN if a lane is not finite."""
    row, origin = rows + start, rows.get(start)
    first, second, check = Variable(0), Variable(0), Variable(0)
    for at in steps(members + PROBES):
        gap = row[at] - origin.broadcast()
        check.set(muladd(gap * _LARGEST, 0, check.get()))
        gap = where(_is_member(at, members), gap, 0)
        first.set(first.get() + gap)
        second.set(muladd(gap, gap, second.get()))
    total, squares, flaw = (x.get().reduce(Lanes.__add__) for x in (first, second, check))
    shift = total / members.to_real()
    return origin + shift, greater(squares - shift * total, 0), flaw


@emitted()
def _deviations(out: Memory, row: Memory, mean: Lanes, scale: Lanes, members: Lanes) -> None:
    for at in steps(members + PROBES):
        gap = (row[at] - mean.broadcast()) * scale.broadcast()
        out[at] = where(_is_member(at, members), gap, 0)


@emitted()
def _affine(out: Memory, row: Memory, scale: Lanes, shift: Lanes, members: Lanes) -> None:
    for at in steps(members + PROBES):
        out[at] = muladd(row[at], scale.broadcast(), shift.broadcast())


@emitted(1)
def _regress(
    rows: Memory, start: Lanes, updates: Memory, own: Lanes, lanes: Lanes, taper: Lanes
) -> tuple[Lanes]:
    """Add a reading's increments to a row, times the row's tapered slope on the prediction."""
    row, weights, increments = rows + start, updates + own, updates + own + lanes
    origin, total = row.get(0).broadcast(), Variable(0)
    for at in steps(lanes):
        total.set(muladd(row[at] - origin, weights[at], total.get()))
    slope = total.get().reduce(Lanes.__add__)
    tapered = (slope * taper).broadcast()
    for at in steps(lanes):
        row[at] = muladd(increments[at], tapered, row[at])
    return (slope,)


@emitted()
def _inflate(
    rows: Memory, start: Lanes, mean: Lanes, scale: Lanes, low: Lanes, high: Lanes, members: Lanes
) -> None:
    row = rows + start
    for at in steps(members + PROBES):
        value = muladd(row[at] - mean.broadcast(), scale.broadcast(), mean.broadcast())
        row[at] = lesser(greater(value, low.broadcast()), high.broadcast())


@piece
def _wrapped(angle: float) -> float:
    return float(angle - math.tau * np.rint(angle / math.tau))


@piece
def _mend(row: Reals, members: int, circular: bool) -> bool:
    """Put the others' mean in place of what is not finite, and bring angles to one turn.

    Tell whether most of the members were finite.
    """
    count, total, sine, cosine = 0, 0.0, 0.0, 0.0
    for at in range(members):
        if abs(row[at]) < _LARGEST:
            count, total = count + 1, total + row[at]
            if circular:
                sine, cosine = sine + math.sin(row[at]), cosine + math.cos(row[at])
    centre = math.atan2(sine, cosine) if circular else total / max(count, 1)
    probed = abs(row[members]) < _LARGEST and abs(row[members + 1]) < _LARGEST
    for at in range(len(row)):
        if not (abs(row[at]) < _LARGEST and (at < members or probed)):
            row[at] = centre
        elif circular:
            row[at] = centre + _wrapped(row[at] - centre)
    return 2 * count > members


@kernel(MATRIX, INT, INTS, MATRIX, VECTOR, MATRIX, INTS, INTS, INTS, VECTOR, VECTOR, MATRIX, MATRIX)
def weigh_readings(
    predicted: Reals, members: int, order: Ints, noises: Reals, even_noises: Reals, sensors: Reals,
    starts: Ints, later: Ints, distances: Ints, strengths: Reals, tapers: Reals,
    updates: Reals, findings: Reals,
) -> None:  # fmt: skip
    """Take the readings in `order`, in which `predicted` and `updates` are too.

    `noises` has each member's sd for a sensor whose entry in `even_noises` is minus one minus its
    row there; other entries are the sd itself. A row
    of `updates` gets the weights that give a slope on the prediction, then the increments.
    """
    lanes = predicted.shape[1]
    for number in range(len(order)):
        if sensors[PRESENT, order[number]]:
            circular = sensors[CIRCULAR, order[number]] != 0
            flawed = circular or _moments(predicted, number * lanes, members)[2] != 0
            if flawed and not _mend(predicted[number], members, circular):
                predicted[number] = math.nan
    for number, sensor in enumerate(order):
        found = findings[sensor]
        found[:] = 0.0
        if not sensors[PRESENT, sensor]:
            continue
        row, noise = predicted[number], even_noises[number] ** 2
        if even_noises[number] < 0:
            sds = noises[int(-1 - even_noises[number])]
            _mend(sds, members, False)
            typical, squares, _ = _moments(sds, 0, members)
            noise = typical**2 + squares / members
        mean, squares, _ = _moments(row, 0, members)
        variance, miss = squares / (members - 1), sensors[VALUE, sensor] - mean
        miss = _wrapped(miss) if sensors[CIRCULAR, sensor] else miss
        slope = row[members + 1] - row[members]
        found[MISS], found[VARIANCE], found[NOISE], found[SLOPE] = miss, variance, noise, slope
        noise *= sensors[LEVEL, sensor]
        total = variance + noise
        if not miss**2 < min(sensors[GATE, sensor] ** 2, _LARGEST) * total < math.inf:
            found[OUTCOME] = WILD
            continue
        found[OUTCOME] = USED
        found[LOG_DENSITY] = -0.5 * (miss**2 / total + math.log(total) + _LOG_TAU)
        weights, increments = updates[number, :lanes], updates[number, lanes:]
        if variance < 1e-300:
            updates[number] = 0.0
            continue
        gain, contraction = variance / total, math.sqrt(noise / total)
        _deviations(weights, row, mean, 1 / squares, members)
        _affine(increments, weights, (contraction - 1) * squares, gain * miss, members)
        increments[members + 1] += gain * ((1 - gain) * miss - slope)
        for pair in range(starts[number], starts[number + 1]):
            taper = strengths[pair] * tapers[distances[pair]]
            if taper > 0:
                _regress(predicted, later[pair] * lanes, updates, 2 * number * lanes, lanes, taper)


@piece
def _widening(
    first: int, last: int, heard: Ints, distances: Ints, strengths: Reals, tapers: Reals,
    readings: Reals, wider: float,
) -> float:  # fmt: skip
    """Return the factor on a column's variance that the misses near it call for.

    The sensors vote by their tapers, so one that is faulty can't overrule those around it. The
    variance is `wider` times its usual already. No reading may narrow this column, so it is not
    widened beyond what would explain the misses, or it could grow until the model diverges.
    """
    votes = misfit = lasting = needed = 0.0
    for pair in range(first, last):
        if readings[heard[pair], LASTING_MISFIT] >= 0:
            vote = strengths[pair] * tapers[distances[pair]]
            votes += vote
            misfit += vote * min(readings[heard[pair], MISFIT], _MOST_WIDENING)
            needed += vote * readings[heard[pair], SENSOR_MISFIT]
            lasting += vote * readings[heard[pair], LASTING_MISFIT]
    votes = max(votes, 1.0)
    if min(misfit, lasting) <= JUMPED * votes:
        return 1.0
    return max(min(misfit, JUMPED * needed / wider) / votes, 1.0)


@kernel(
    *(MATRIX, INT, MATRIX, INTS, INTS, INTS, VECTOR, VECTOR, MATRIX, MATRIX, REAL, INT),
    *(MATRIX, VECTOR, INT, INT),
)
def update_states(
    ensemble: Reals, members: int, columns: Reals, starts: Ints, heard: Ints, distances: Ints,
    strengths: Reals, tapers: Reals, updates: Reals, readings: Reals, inflation: float,
    may_jump: int, moments: Reals, correlations: Reals, first: int, last: int,
) -> None:  # fmt: skip
    """Update a range of columns in place, and inflate them.

    `inflation` is the share of the variance that the readings took which is given back. `moments`
    gets each column's mean, its sd, and the factor by which a jump widened it; the mean is NaN if
    most members are not finite. `correlations` gets the square of each pair's, or NaN.
    """
    lanes = ensemble.shape[1]
    for column in range(first, last):
        start, circular = column * lanes, columns[ANGLE, column] != 0
        pairs, end = starts[column], starts[column + 1]
        mean, before, flaw = _moments(ensemble, start, members)
        if flaw != 0 or circular:
            if not _mend(ensemble[column], members, circular):
                moments[:, column] = math.nan
                continue
            mean, before, _ = _moments(ensemble, start, members)
        factor = moments[2, column] = 1.0
        if len(readings) and before > 0:
            by_chance, left = 0.0, before
            for pair in range(pairs, end):
                number, taper = heard[pair], strengths[pair] * tapers[distances[pair]]
                share = readings[number, SHARE]
                # Just past the taper's end, correlations are still measured, so that it can grow.
                if share > 0 and tapers[max(distances[pair] - 2, 0)] > 0:
                    (slope,) = _regress(ensemble, start, updates, 2 * number * lanes, lanes, taper)
                    explained = slope * slope * readings[number, SQUARES]
                    correlations[pair] = min(explained / left, 1.0)
                    contraction = 1 - taper * (1 - readings[number, CONTRACTION])
                    left = max(left - explained * (1 - contraction**2), 1e-12 * before)
                    by_chance += 2 * taper * share / (members - 1)
            mean, after, _ = _moments(ensemble, start, members)
            if columns[HUB, column]:
                # It hears so many readings that chance correlations alone would collapse it.
                factor = max(min(1 + by_chance, before / after), 1.0)
            else:
                factor = 1 + inflation * max(1 - after / before, 0.0)
                if may_jump:
                    wider = after / (members - 1) / columns[USUAL_SD, column] ** 2
                    jump = _widening(
                        pairs, end, heard, distances, strengths, tapers, readings, wider
                    )
                    factor, moments[2, column] = factor * jump, jump
        offset = ensemble[column, members + 1] - ensemble[column, members]
        low, high = columns[LOW, column], columns[HIGH, column]
        if factor != 1 or low > -math.inf or high < math.inf:
            _inflate(ensemble, start, mean, math.sqrt(factor), low, high, members)
        if circular:
            turns = mean - _wrapped(mean)
            for at in range(members):
                ensemble[column, at] -= turns
        mean, squares, _ = _moments(ensemble, start, members)
        std = math.sqrt(squares / (members - 1))
        moments[0, column], moments[1, column] = mean, std
        for at in range(members, lanes):
            ensemble[column, at] = mean
        ensemble[column, members + 1] += min(max(offset, -3 * std), 3 * std)
