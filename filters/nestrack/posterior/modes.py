"""The separate places where the target may be.

The belief's points are cut in two, again and again, wherever they leave a valley when seen along
some direction: a state, a principal axis, or a diagonal between those. A valley is measured against
the peak that the lighter side would have as a Gaussian. So two equal Gaussians are separate from
about 4 sds apart, while a ring, a banana, a heavy tail or a run of counts is one place.
"""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from nestrack.algorithms.base import Belief, Filter, Points
from nestrack.algorithms.gaussian.gaussian_sum import GaussianSum
from nestrack.algorithms.mixtures import Flags, wrap
from nestrack.algorithms.support import continuous
from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.posterior.marginals import Marginals
from nestrack.posterior.points import Turns, mixture_of, points_of, spread_points

MOST_MODES = 32
_POINTS, _MOST_PARTICLES = 4096, 16384
_VALLEY = 0.25
# The density in a valley is that of a window, which holds this share of the lighter side and at
# least this many independent points.
_WINDOW_SHARE, _WINDOW_POINTS = 0.02, 8
# Resampling makes particles relatives, so this many count as one independent point.
_RELATIVES = 4
_MOST_MIXED, _MOST_AXES, _MOST_TURNED = 200, 12, 3
_GOLDEN = (math.sqrt(5) - 1) / 2


def find_modes(algorithm: Filter, belief: Belief, key: int) -> list[dict[str, Any]]:
    """Return the `weight`, `mean` and `std` of each mode, heaviest first. `key` decides draws."""
    states, running = algorithm.model.states, algorithm.running(belief)
    independent = running.particle_count * belief.ess / _RELATIVES
    turns = Turns(algorithm.model)
    if mixture := mixture_of(algorithm, belief):
        mixture = turns.of_mixture(mixture, belief.mean)
        parts = Marginals.of_states(mixture, len(states))
        labels = np.zeros(1, np.int64)
        if len(parts.weights) > 1:
            points, owners = spread_points(mixture, np.arange(len(states)), _POINTS)
            independent = _POINTS if isinstance(running, GaussianSum) else independent
            labels = _label(points, parts.angles != 0, independent)
            # A Gaussian goes whole to the mode that has most of it, so that moments are exact.
            votes = np.zeros((len(parts.weights), labels.max() + 1))
            np.add.at(votes, (owners, labels), 1)
            labels = votes.argmax(axis=1)
    else:
        values, weights = points_of(algorithm, belief, key, _MOST_PARTICLES)
        points = Points(values.compress(weights > 0, axis=1), weights[weights > 0])
        points, angles = turns.of_points(points, belief.mean), turns.angles
        parts, labels = Marginals(*points, angles), _label(points, angles != 0, independent)

    found = [(1.0, [belief.mean, belief.std])]
    if len(names := np.unique(labels)) > 1:
        found = [_summary(parts, labels == name) for name in names]
        found = [(weight, [turns.undone(mean, belief.mean), std]) for weight, (mean, std) in found]
    return [
        {
            "weight": weight,
            "mean": dict(zip(states, mean, strict=False)),
            "std": dict(zip(states, std, strict=False)),
        }
        for weight, (mean, std) in sorted(found, reverse=True)
    ]


def _summary(parts: Marginals, chosen: Flags) -> tuple[float, list[list[float]]]:
    weight, spreads = float(parts.weights[chosen].sum()), parts.spreads
    spreads = spreads.compress(chosen, axis=1) if spreads.size else spreads
    centres, weights = parts.centres.compress(chosen, axis=1), parts.weights[chosen] / weight
    return weight, Marginals(centres, weights, parts.angles, spreads).moments().T.tolist()


class _Cut(NamedTuple):
    depth: float
    """The valley's density over the peak's."""
    beyond: Flags


def _label(points: Points, angles: Flags, independent: float) -> Ints:
    """Return the number of each point's mode."""
    values, weights = points.values.copy(), points.weights
    # A whole number stands for its interval, so that neighbouring counts leave no valley.
    for order, column in enumerate(np.flatnonzero(~continuous(values) & (np.ptp(values, 1) > 0))):
        values[column] += (np.arange(len(weights)) * _GOLDEN * (order + 1)) % 1 - 0.5
    labels, pending = np.zeros(len(weights), np.int64), [np.arange(len(weights))]
    while pending and labels.max() + 1 < MOST_MODES:
        pending.sort(key=lambda members: weights[members].sum())
        members = pending.pop()
        share = weights[members].sum()
        part = Points(values[:, members], weights[members] / share)
        cuts = [
            _best_cut(x, part.weights, min(n, independent * share)) for x, n in _views(part, angles)
        ]
        best = min(filter(None, cuts), key=lambda cut: cut.depth, default=None)
        if best and best.depth < _VALLEY:
            labels[members[best.beyond]] = labels.max() + 1
            pending += [members[best.beyond], members[~best.beyond]]
    return labels


def _views(part: Points, angles: Flags) -> list[tuple[Reals, float]]:
    """Return the points as seen along some directions, each with how many distinct ones count."""
    values, weights = part
    views = []
    for row, turning in zip(values, angles, strict=True):
        row = _opened(row) if turning else row
        gaps = row - (row * weights).sum()
        masses = np.bincount(np.unique(row, return_inverse=True)[1], weights)
        if len(masses) > 1 and (spread := math.sqrt((gaps * gaps * weights).sum())) > 0:
            views.append((gaps / spread, 1 / float((masses * masses).sum())))
    mixed = [view for view in views if view[1] > 2 * _WINDOW_POINTS][:_MOST_MIXED]
    if len(mixed) < 2:
        return views
    scores, distinct = np.array([x for x, _ in mixed]), min(n for _, n in mixed)
    variances, axes = np.linalg.eigh(np.einsum("ik,jk->ij", scores * weights, scores))
    kept = np.flatnonzero(variances > 1e-10)[::-1][:_MOST_AXES]
    principal = np.einsum("ij,ik->jk", axes[:, kept] / np.sqrt(variances[kept]), scores)
    turned = [
        math.cos(angle) * a + math.sin(angle) * b
        for a, b in itertools.combinations(principal[:_MOST_TURNED], 2)
        for angle in np.array([1, 2, 3, 5, 6, 7]) * math.pi / 8
    ]
    return views + [(view, distinct) for view in (*principal, *turned)]


def _opened(angles: Reals) -> Reals:
    """Lay angles on a line, opening the circle at its widest gap."""
    rising = np.sort(angles)
    gaps = np.diff(rising, append=rising[0] + math.tau)
    return wrap(angles - (rising[gaps.argmax()] + gaps.max() / 2 + math.pi))


def _best_cut(view: Reals, weights: Reals, independent: float) -> _Cut | None:
    order = np.argsort(view)
    x, weights = view[order], weights[order]
    mass, first, second = (np.cumsum(weights * power)[:-1] for power in (1, x, x * x))
    lighter = np.minimum(mass, 1 - mass)
    window = np.maximum(_WINDOW_SHARE * lighter, _WINDOW_POINTS / independent)
    (at,) = np.nonzero((lighter > window / 2) & (x[1:] > x[:-1]))
    if not len(at):
        return None
    # The view has mean 0 and variance 1, which gives the far side's sums.
    near = second[at] / mass[at] - (first[at] / mass[at]) ** 2
    far = (1 - second[at]) / (1 - mass[at]) - (first[at] / (1 - mass[at])) ** 2
    low, high = (np.searchsorted(mass, mass[at] + side * window[at] / 2) for side in (-1, 1))
    spread = np.sqrt(np.maximum(near, far).clip(1e-18))
    depths = window[at] / (x[high] - x[low]) / lighter[at] * math.sqrt(math.tau) * spread
    best = depths.argmin()
    edge = low[best] + np.diff(x[low[best] : high[best] + 1]).argmax()
    return _Cut(float(depths[best]), view > x[edge])
