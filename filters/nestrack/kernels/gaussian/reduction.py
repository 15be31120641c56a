"""Reduce a Gaussian sum by merging pairs, cheapest first (Runnalls, 2007).

Runnalls' cost bounds the information that a merge loses. The bound is far too high for Gaussians
that overlap, whose sum is nearly Gaussian already, so their share of it is discounted. It is
taken with the roots of the weights, since a light component may yet prove the true one. Only each
component's nearest neighbours are costed, which keeps the factorisations linear in their number.
"""

import math
from typing import NamedTuple

import numpy as np

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.jit import INT, INTS, REAL, STACK, VECTOR, kernel, linked, piece
from nestrack.kernels.core.state_space import (
    ANGLE,
    MODE,
    PLAIN,
    ROTATION_Z,
    from_tangent,
    to_tangent,
)
from nestrack.kernels.gaussian.roots import column_length, compress, factorise, whiten, wrapped
from nestrack.kernels.gaussian.rotated_points import has_rotation

__all__ = ["ANGLE", "CHEAP", "MODE", "PLAIN", "linked_reduce", "reduce"]

_LIGHTEST = 1e-12
CHEAP = 4e-3
# Added to a pair's weight, so that places which are far apart stay so however light they are.
_LEAST_SAY = 0.02
# The squared distance, in standard deviations, from which two Gaussians count as apart.
_APART = 12.0
_NEIGHBOURS = 3
# Every variance is raised by this share of its column's, so that a singular one has a volume.
_FLOOR = 1e-10


class _Components(NamedTuple):
    kinds: Ints
    weights: Reals
    gaussians: Reals
    units: Reals
    """For each column, one over its mean spread within a component."""
    covariances: Reals
    """In those units."""
    volumes: Reals
    """Their log determinants."""
    typical: Reals
    """The Cholesky factor of their mean."""
    places: Reals
    """(columns + 1, components): the means, whitened by that, and the volumes."""
    distances: Reals
    matrix: Reals
    vector: Reals


@piece
def _gap(c: _Components, i: int, j: int, column: int) -> float:
    gap = float(c.gaussians[i, 0, column] - c.gaussians[j, 0, column])
    return wrapped(gap) if c.kinds[column] in (ANGLE, ROTATION_Z) else gap


@piece
def _measure(c: _Components, i: int) -> None:
    size = len(c.kinds)
    for a in range(size):
        for b in range(a + 1):
            total = _FLOOR * (a == b)
            for row in range(1, 1 + size):
                total += c.gaussians[i, row, a] * c.units[a] * c.gaussians[i, row, b] * c.units[b]
            c.covariances[i, a, b] = c.matrix[a, b] = total
    c.volumes[i] = factorise(c.matrix, size)


@piece
def _locate(c: _Components, i: int, origin: int) -> None:
    size = len(c.kinds)
    for column in range(size):
        c.vector[column] = _gap(c, i, origin, column) * c.units[column]
    whiten(c.typical, c.vector, size)
    for column in range(size):
        # Two modes are infinitely far apart.
        mode = c.kinds[column] == MODE
        c.places[column, i] = 1e200 * c.gaussians[i, 0, column] if mode else c.vector[column]
    c.places[size, i] = c.volumes[i]


@piece
def _cost(c: _Components, i: int, j: int) -> float:
    size, total = len(c.kinds), math.sqrt(c.weights[i]) + math.sqrt(c.weights[j])
    share = math.sqrt(c.weights[i]) / total
    for a in range(size):
        c.vector[a] = _gap(c, i, j, a) * c.units[a]
        for b in range(a + 1):
            c.matrix[a, b] = share * c.covariances[i, a, b] + (1 - share) * c.covariances[j, a, b]
    shapes = factorise(c.matrix, size) - share * c.volumes[i] - (1 - share) * c.volumes[j]
    distance = whiten(c.matrix, c.vector, size)
    centres = math.log1p(share * (1 - share) * distance) * min(distance / _APART, 1.0) ** 3
    cost = float((total + _LEAST_SAY) * (shapes * min(shapes + 0.1, 1.0) + centres) / 2)
    return cost if cost < math.inf else 1e300


@piece
def _find_partner(c: _Components, i: int, nearest: Reals) -> tuple[int, float]:
    """Return the cheapest of a component's neighbours in the same modes, and its cost."""
    count, distances, own = np.uint64(len(c.weights)), c.distances, c.weights[i]
    nearest.fill(math.inf)
    distances.fill(0.0)
    for row in range(len(c.places)):
        places, here = c.places[row], c.places[row, i]
        for j in range(count):
            distances[j] += (places[j] - here) ** 2
    for j in range(count):
        weight = c.weights[j]
        distances[j] = distances[j] * weight / (own + weight) if weight > 0 else math.inf
    distances[i] = farthest = math.inf
    for j in range(count):
        if distances[j] < farthest:
            distance, other = distances[j], float(j)
            for rank in range(_NEIGHBOURS):
                if distance < nearest[0, rank]:
                    nearest[0, rank], distance = distance, nearest[0, rank]
                    nearest[1, rank], other = other, nearest[1, rank]
            farthest = nearest[0, _NEIGHBOURS - 1]
    partner, least = -1, math.inf
    for rank in range(_NEIGHBOURS):
        cost = _cost(c, i, int(nearest[1, rank])) if nearest[0, rank] < math.inf else math.inf
        if cost < least:
            partner, least = int(nearest[1, rank]), cost
    return partner, least


@piece
def _merge(c: _Components, i: int, j: int, work: Reals) -> None:
    """Put the Gaussian with the pair's moments in the place of the first."""
    size, total = len(c.kinds), c.weights[i] + c.weights[j]
    first, second = math.sqrt(c.weights[i] / total), math.sqrt(c.weights[j] / total)
    for column in range(size):
        gap = _gap(c, j, i, column)
        c.gaussians[i, 0, column] += second * second * gap
        work[2 * size, column] = first * second * gap
        for row in range(size):
            work[row, column] = first * c.gaussians[i, 1 + row, column]
            work[size + row, column] = second * c.gaussians[j, 1 + row, column]
    compress(work, 2 * size + 1, c.gaussians[i])
    c.weights[i], c.weights[j] = total, 0.0


@piece
def _survey(c: _Components, origin: int) -> None:
    size = len(c.kinds)
    for column in range(size):
        within = between = 0.0
        for i in range(len(c.weights)):
            if c.weights[i] > 0:
                within += c.weights[i] * column_length(c.gaussians[i], 1, 1 + size, column)
                between += c.weights[i] * abs(_gap(c, i, origin, column))
        spread = max(within, 1e-3 * between)
        c.units[column] = 1 / spread if spread > 1e-300 else 0.0
    c.typical.fill(0.0)
    for i in range(len(c.weights)):
        if c.weights[i] > 0:
            _measure(c, i)
            for a in range(size):
                for b in range(a + 1):
                    c.typical[a, b] += c.weights[i] * c.covariances[i, a, b]
    factorise(c.typical, size)
    for i in range(len(c.weights)):
        if c.weights[i] > 0:
            _locate(c, i, origin)


@kernel(VECTOR, STACK, INTS, INT, REAL)
def reduce(weights: Reals, gaussians: Reals, kinds: Ints, most: int, cheap: float) -> None:
    """Leave at most `most` components with a weight, and no pair whose merge is `cheap`.

    The weights sum to 1, or very nearly.
    """
    count, size = len(weights), len(kinds)
    alive = origin = 0
    for i in range(count):
        weights[i] = weights[i] if weights[i] > _LIGHTEST else 0.0
        alive, origin = alive + (weights[i] > 0), i if weights[i] > weights[origin] else origin
    if alive < 2:
        return
    c = _Components(
        kinds, weights, gaussians, np.empty(size), np.empty((count, size, size)), np.empty(count),
        np.empty((size, size)), np.zeros((size + 1, count)), np.empty(count),
        np.empty((size, size)), np.empty(size),
    )  # fmt: skip
    work, nearest = np.empty((2 * size + 2, size)), np.empty((2, _NEIGHBOURS))
    partners, costs = np.empty(count, np.int64), np.empty(count)
    centre, rotates = gaussians[origin, 0].copy(), has_rotation(kinds)
    for i in range(count if rotates else 0):
        to_tangent(kinds, gaussians[i], centre)
    _survey(c, origin)
    stale = -1  # A partner's number; or -1, to find every component's.
    while alive > 1:
        cheapest = lightest = -1
        for i in range(count):
            if weights[i] > 0:
                if stale < 0 or partners[i] == -2:
                    partners[i], costs[i] = _find_partner(c, i, nearest)
                cheapest = i if cheapest < 0 or costs[i] < costs[cheapest] else cheapest
                lightest = i if lightest < 0 or weights[i] < weights[lightest] else lightest
        if alive <= most and costs[cheapest] > cheap:
            break
        stale, alive = partners[cheapest], alive - 1
        if stale < 0:  # Each is in a mode of its own.
            weights[lightest] = 0.0
            continue
        _merge(c, cheapest, stale, work)
        _measure(c, cheapest)
        _locate(c, cheapest, origin)
        for i in range(count):
            if i == cheapest or partners[i] == cheapest or partners[i] == stale:
                partners[i] = -2
    for i in range(count if rotates else 0):
        from_tangent(kinds, gaussians[i], centre)


linked_reduce = linked(reduce)
