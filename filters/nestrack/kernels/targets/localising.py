"""Find where in a wide Gaussian a sharp detection puts the target, and linearise the sensors there.

A new target's prior spans the whole scene, over which a radar is nothing like linear. Splitting it
would take hundreds of components for each detection. So fixed points of the Gaussian are sensed
once, the nearest to a detection give a start, and Gauss-Newton steps do the rest. The same points
show when one place is not the whole answer, as with a range alone.
"""

import math
from typing import NamedTuple

import numba
import numpy as np

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.jit import (
    INTS,
    MATRIX,
    REAL,
    VECTOR,
    array_piece,
    kernel,
    linked,
    piece,
    routine,
)
from nestrack.kernels.gaussian.roots import LOG_ROOT_TAU, factorise, whiten, wrapped
from nestrack.kernels.gaussian.sigma_points import evaluate_points
from nestrack.kernels.targets.expectation import (
    EXPECTATION,
    Expectation,
    condition,
    distance,
    factorise_joint,
    gap_between,
    log_peak,
    noise_of,
)
from nestrack.kernels.targets.tracks import scatter

_MOST_STEPS, _NUDGE = 40, 1e-5
# The rows of `Search.places`: where the search is, where it was, and where it set out from.
_HERE, _BEFORE, _ANCHOR = range(3)
# The rows of `Search.gaps`: what is left of the detection here, before, and as it was foreseen.
_FORESEEN = 2


class Search(NamedTuple):
    """Places are in the white coordinates of the prior's leading rows."""

    columns: Ints
    """Those that the sensors read, the curved ones first."""
    normals: Reals
    points: Reals
    sensed: Reals
    distances: Reals
    """From each point's readings to the detection: the gaps in expected sds, summed and squared."""
    probes: Reals
    probed: Reals
    slopes: Reals
    """(columns, names)"""
    places: Reals
    gaps: Reals
    factor: Reals
    whitened: Reals
    joint: Reals


SEARCH = numba.types.NamedTuple([INTS, *[MATRIX] * 3, VECTOR, *[MATRIX] * 8], Search)


@array_piece
def search(e: Expectation, columns: Ints, normals: Reals) -> Search:
    size, names, read, count = e.prior.shape[1], len(e.means), len(columns), normals.shape[1]
    return Search(
        columns,
        normals,
        np.empty((size, count)),
        np.empty((len(e.values), count)),
        np.empty(count),
        np.empty((size, read + 1)),
        np.empty((len(e.values), read + 1)),
        np.empty((read, names)),
        np.empty((3, read)),
        np.empty((3, names)),
        np.empty((names, names)),
        np.empty((2, names)),
        np.empty((size + names + 1, names + size)),
    )


@routine(EXPECTATION, SEARCH)
def survey(e: Expectation, s: Search) -> None:
    """Sense the fixed points of the prior, which has been turned to `s.columns`."""
    scatter(e.prior, s.columns, s.normals, s.points)
    evaluate_points(e.program, e.memory, e.scalars, e.none, s.points, s.sensed)
    for name in range(len(e.circular)):
        for at in range(s.sensed.shape[1] * e.circular[name]):
            s.sensed[name, at] = wrapped(s.sensed[name, at])


@piece
def _set_out(e: Expectation, s: Search, reading: Reals) -> None:
    """Start from the middle of the points that read most like the detection.

    The mode would not do: that of a bearing alone may lie at the sensor itself.
    """
    s.distances.fill(0.0)
    for name in range(len(reading)):
        turn = math.tau if e.circular[name] else math.inf
        unit = 1 / min(e.spreads[name], turn / 8)  # A search is slow to go round a circle.
        for at in range(len(s.distances)):
            gap = abs(reading[name] - s.sensed[name, at])
            s.distances[at] += unit * min(gap, turn - gap)
    nearest, total = math.inf, 0.0
    for at in range(len(s.distances)):
        s.distances[at] *= s.distances[at]
        nearest = s.distances[at] if s.distances[at] < nearest else nearest
    # Sensors that leave a direction free read alike along it, and otherwise the nearest will do.
    slack = 0.02 + min(nearest / 2, 0.1) if len(reading) < len(s.columns) else 0.0
    s.places.fill(0.0)
    for at in range(len(s.distances)):
        if s.distances[at] <= nearest + slack:
            total += 1
            for row in range(len(s.columns)):
                s.places[_ANCHOR, row] += s.normals[row, at]
    for row in range(len(s.columns)):
        s.places[_HERE, row] = s.places[_ANCHOR, row] = s.places[_ANCHOR, row] / total


@piece
def _probe(e: Expectation, s: Search, reading: Reals) -> None:
    read = len(s.columns)
    for column in s.columns:
        centre = e.prior[0, column]
        for row in range(read):
            centre += s.places[_HERE, row] * e.prior[1 + row, column]
        s.probes[column, 0] = centre
        for row in range(read):
            s.probes[column, 1 + row] = centre + _NUDGE * e.prior[1 + row, column]
    evaluate_points(e.program, e.memory, e.scalars, e.none, s.probes, s.probed)
    for name in range(len(reading)):
        centre, circular = s.probed[name, 0], e.circular[name]
        s.gaps[_HERE, name] = gap_between(reading[name], centre, circular)
        for row in range(read):
            s.slopes[row, name] = gap_between(s.probed[name, 1 + row], centre, circular) / _NUDGE


@piece
def _left_at(s: Search, name: int, places: Reals, row: int, across: bool) -> float:
    """Return what the linearisation leaves of a reading at a row, or a column, of `places`."""
    left = s.gaps[_HERE, name]
    for k in range(len(s.columns)):
        place = places[k, row] if across else places[row, k]
        left -= s.slopes[k, name] * (place - s.places[_HERE, k])
    return float(left)


@piece
def _step(s: Search) -> float:
    """Go to where the linearisation moves the anchor; return the squared length of the step."""
    names, read, length = s.slopes.shape[1], len(s.columns), 0.0
    for name in range(names):
        for other in range(name + 1):
            total = noise_of(s.probed, names, name) ** 2 if other == name else 0.0
            for row in range(read):
                total += s.slopes[row, name] * s.slopes[row, other]
            s.factor[name, other] = total
        s.whitened[0, name] = _left_at(s, name, s.places, _ANCHOR, False)
        s.gaps[_BEFORE, name] = s.gaps[_FORESEEN, name] = s.gaps[_HERE, name]
    factorise(s.factor, names)
    whiten(s.factor, s.whitened[0], names)
    for row in range(read):
        for name in range(names):
            s.whitened[1, name] = s.slopes[row, name]
        whiten(s.factor, s.whitened[1], names)
        place = s.places[_ANCHOR, row]
        for name in range(names):
            place += s.whitened[0, name] * s.whitened[1, name]
        change = place - s.places[_HERE, row]
        for name in range(names):
            s.gaps[_FORESEEN, name] -= s.slopes[row, name] * change
        s.places[_BEFORE, row], s.places[_HERE, row] = s.places[_HERE, row], place
        length += change * change
    return length


@piece
def _has_rival(e: Expectation, s: Search) -> bool:
    """Tell whether some point reads like the detection though the linearisation rules it out."""
    for at in range(len(s.distances)):
        if s.distances[at] < 0.1:
            square = 0.0
            for name in range(len(e.spreads)):
                square += (_left_at(s, name, s.normals, at, True) / e.spreads[name]) ** 2
            if square > 0.5 + 25 * s.distances[at]:
                return True
    return False


@kernel(EXPECTATION, SEARCH, VECTOR)
def locate(e: Expectation, s: Search, reading: Reals) -> bool:
    """Linearise the sensors at the one place that gives a reading; False if there isn't one."""
    _set_out(e, s, reading)
    length = math.inf
    for number in range(_MOST_STEPS):
        _probe(e, s, reading)
        error = change = in_noise = 0.0
        for name in range(len(reading) if number else 0):
            foreseen = s.gaps[_FORESEEN, name]
            missed = gap_between(s.gaps[_HERE, name], foreseen, e.circular[name])
            error += (missed / e.spreads[name]) ** 2
            change += ((foreseen - s.gaps[_BEFORE, name]) / e.spreads[name]) ** 2
            in_noise += (missed / noise_of(s.probed, len(reading), name)) ** 2
        if length < 0.05 and (in_noise < 1 or error < 1e-12):
            return not _has_rival(e, s)
        if error <= 0.5 * change + 1e-6:
            length = _step(s)
            continue
        length = math.inf  # The step went further than its linearisation held.
        for row in range(len(s.columns)):
            s.places[_HERE, row] = (s.places[_HERE, row] + s.places[_BEFORE, row]) / 2
        for name in range(len(reading)):
            s.gaps[_FORESEEN, name] = (s.gaps[_FORESEEN, name] + s.gaps[_BEFORE, name]) / 2
    return False


@kernel(EXPECTATION, SEARCH, REAL, MATRIX)
def weigh_located(e: Expectation, s: Search, power: float, posterior: Reals) -> float:
    """Weigh the prior by a power of the linearised likelihood; return the log of the evidence."""
    size, names, read, loglik = e.prior.shape[1], len(e.gap), len(s.columns), 0.0
    s.joint.fill(0.0)
    for name in range(names):
        noise = noise_of(s.probed, names, name)
        s.joint[size + name, name], e.gap[name] = noise / math.sqrt(power), s.gaps[_HERE, name]
        for row in range(read):
            s.joint[row, name] = s.slopes[row, name]
            e.gap[name] += s.slopes[row, name] * s.places[_HERE, row]
        if power < 1:  # A power of a density is a wider density, times this.
            loglik += (1 - power) * (math.log(noise) + LOG_ROOT_TAU) - math.log(power) / 2
    factorise_joint(s.joint, size + names, e.prior)
    loglik += log_peak(s.joint, names) - distance(s.joint, e.gap) / 2
    condition(s.joint, e.gap, e.prior, posterior)
    return loglik


linked_locate = linked(locate, numba.boolean)
linked_weigh_located = linked(weigh_located, REAL)
