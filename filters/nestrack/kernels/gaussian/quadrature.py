"""Weigh a Gaussian by a sensor of any distribution, which reads it through one number.

That *index* is `centre + spread·z`, with z standard normal. The likelihood may be a millionth as
wide as the prior, far out in its tail, or heavy-tailed itself. So the nodes are evenly spaced in
a variable that stretches both the prior's bulk and the likelihood's peak, where the trapezoid rule
converges geometrically. If the weights show that the peak was missed, it zooms in and tries again.

A normal sensor may also have a mean, `mean + along·z + across·z'`. That is integrated exactly.
"""

import math
from typing import NamedTuple

from nestrack.kernels.core.arrays import Indices, Ints, Reals
from nestrack.kernels.core.instructions import BLOCK
from nestrack.kernels.core.jit import piece
from nestrack.kernels.gaussian.programs import AT_INDEX, AT_MEAN, AT_SPREAD
from nestrack.kernels.gaussian.roots import LOG_ROOT_TAU, wrapped
from nestrack.kernels.tape.runner import output, run_block

_REACH = 6.5
# The prior's nodes are 0.5 apart, out to about _BULK. The peak's are a third of their distance.
_BULK, _PRIOR_DENSITY, _PEAK_DENSITY = 8.0, 16.0, 3.0
_MOST_ZOOMS = 12
NODE_ROWS = 3
_Z, _SPACING, _WEIGHT = range(NODE_ROWS)


class Sensed(NamedTuple):
    """What the prediction says of one sensor."""

    reading: float
    circular: bool
    centre: float
    spread: float
    mean: float
    along: float
    across: float
    peak: float
    """Roughly where the likelihood is highest, as a value of the index."""
    width: float
    power: float
    """The likelihood is raised to this."""
    window: float
    """It counts only within this distance of the peak."""


class Moments(NamedTuple):
    """The posterior of (z, z'): its mean, and the upper triangular root of its covariance."""

    loglik: float
    first: float
    second: float
    first_sd: float
    shared: float
    second_sd: float


@piece
def _stretch(z: float, peak: float, width: float) -> tuple[float, float]:
    """Return the variable in which nodes are 1 apart, and its slope."""
    a, b = z / _BULK, (z - peak) / width
    root_a, root_b = math.sqrt(1 + a * a), math.sqrt(1 + b * b)
    value = _PRIOR_DENSITY * math.copysign(math.log(abs(a) + root_a), a)
    value += _PEAK_DENSITY * math.copysign(math.log(abs(b) + root_b), b)
    return value, _PRIOR_DENSITY / (_BULK * root_a) + _PEAK_DENSITY / (width * root_b)


@piece
def _place_nodes(nodes: Reals, peak: float, width: float) -> int:
    """Fill in the nodes and their spacing, and return their number. A width of 0 means no peak."""
    if width == 0:
        count = int(4 * _REACH) + 1
        for at in range(count):
            nodes[_Z, at], nodes[_SPACING, at] = at / 2 - _REACH, 0.5
        return count
    z = min(-_REACH, peak - 8 * width)
    start, slope = _stretch(z, peak, width)
    span = _stretch(max(_REACH, peak + 8 * width), peak, width)[0] - start
    count = min(int(span) + 2, BLOCK)
    step = span / (count - 1)
    for at in range(count):
        for _ in range(8 if at else 0):
            value, slope = _stretch(z, peak, width)
            miss = start + at * step - value
            z += miss / slope
            if abs(miss) < 1e-4:
                break
        nodes[_Z, at], nodes[_SPACING, at] = z, step / slope
        z += step / slope
    return count


@piece
def integrate(
    tape: Ints, memory: Reals, scalars: Reals, none: Indices, rows: Reals, nodes: Reals, s: Sensed
) -> Moments:
    """Return the posterior. The tape's prelude has been run, and its constants are in `rows`."""
    peak, width = (s.peak - s.centre) / s.spread, s.width / s.spread
    peak, width = max(min(peak, 1e6), -1e6), max(width, 1e-12) if width < 1 else 0.0
    width = width if abs(peak) <= 1e6 else 0.0
    count, best, top, total = 0, 0, -math.inf, 0.0
    for _ in range(_MOST_ZOOMS):
        count = _place_nodes(nodes, peak, width)
        for at in range(count):
            rows[AT_INDEX, at] = s.centre + s.spread * nodes[_Z, at]
            rows[AT_MEAN, at], rows[AT_SPREAD, at] = s.mean + s.along * nodes[_Z, at], s.across
        run_block(tape, memory, scalars, 0, rows, none, rows, 1, 0, count)
        logs, top, total = memory[output(tape, 0) :], -math.inf, 0.0
        for at in range(count):
            log = s.power * logs[at] - 0.5 * nodes[_Z, at] ** 2
            beyond = abs(rows[AT_INDEX, at] - s.peak) > s.window
            nodes[_WEIGHT, at] = log if log < math.inf and not beyond else -math.inf
            if nodes[_WEIGHT, at] > top:
                best, top = at, log
        if top == -math.inf:
            return Moments(top, 0.0, 0.0, 1.0, 0.0, 1.0)
        for at in range(count):
            nodes[_WEIGHT, at] = math.exp(nodes[_WEIGHT, at] - top) * nodes[_SPACING, at]
            total += nodes[_WEIGHT, at]
        end = 0 if nodes[_WEIGHT, 0] > nodes[_WEIGHT, count - 1] else count - 1
        if nodes[_WEIGHT, end] > 1e-5 * total and abs(nodes[_Z, end]) < 1e6:
            peak, width = nodes[_Z, end], abs(nodes[_Z, end]) / 4
        elif nodes[_WEIGHT, best] > 0.35 * total and nodes[_SPACING, best] > 1e-11:
            peak, width = nodes[_Z, best], nodes[_SPACING, best] / 4
        else:
            break
    loglik = top + math.log(total) - LOG_ROOT_TAU
    return _moments(nodes, count, best, memory[output(tape, 1) :], s, loglik)


@piece
def _moments(
    nodes: Reals, count: int, best: int, spreads: Reals, s: Sensed, loglik: float
) -> Moments:
    total = first = second = first_square = product = second_square = 0.0
    for at in range(count):
        weight = nodes[_WEIGHT, at]
        if weight != 0:
            z, other, left = nodes[_Z, at] - nodes[_Z, best], 0.0, 1.0
            if s.across:
                gap = s.reading - s.mean - s.along * nodes[_Z, at]
                gain = s.power * (s.across / spreads[at]) ** 2
                other, left = gain * (wrapped(gap) if s.circular else gap) / s.across, 1 - gain
            total, first, second = total + weight, first + weight * z, second + weight * other
            first_square, product = first_square + weight * z * z, product + weight * z * other
            second_square += weight * (other * other + left)
    first, second = first / total, second / total
    variance = max(first_square / total - first * first, nodes[_SPACING, best] ** 2 / 12)
    shared = (product / total - first * second) / math.sqrt(variance)
    rest = math.sqrt(max(second_square / total - second * second - shared * shared, 0.0))
    return Moments(loglik, nodes[_Z, best] + first, second, math.sqrt(variance), shared, rest)
