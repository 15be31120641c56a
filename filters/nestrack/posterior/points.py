"""Any filter's belief in one of two forms: a sum of Gaussians, or weighted points."""

import math
from collections.abc import Sequence

import numpy as np

from nestrack.algorithms.base import Belief, Filter, Points
from nestrack.algorithms.mixtures import GaussianMixture, even_normals, square_root
from nestrack.algorithms.state_space import StateSpace
from nestrack.kernels.core.arrays import Ints
from nestrack.kernels.core.state_space import ANGLE, PLAIN, ROTATION_X, ROTATION_Z
from nestrack.model import Model

_DRAWS, _FEWEST_DRAWS, _MOST_NUMBERS = 4096, 512, 2**19


def mixture_of(algorithm: Filter, belief: Belief) -> GaussianMixture | None:
    """Return the Gaussians of a filter that is made of them."""
    return algorithm.mixture(belief)


def points_of(algorithm: Filter, belief: Belief, key: int, most: float = math.inf) -> Points:
    """Return a filter's particles; or draws, if it has over `most` or keeps blocks apart."""
    if (own := algorithm.points(belief)) and len(own.weights) <= most:
        return own
    count = max(min(_DRAWS, _MOST_NUMBERS // len(belief.mean)), _FEWEST_DRAWS)
    return Points(algorithm.sample(belief, count, key), np.full(count, 1 / count))


def spread_points(mixture: GaussianMixture, columns: Ints, count: int) -> tuple[Points, Ints]:
    """Return about `count` quasi-random points in some columns, and the component of each.

    The points of a component have exactly its weight. They are the same at every row, so that an
    output doesn't flicker, and their error is well below that of as many random draws.
    """
    weights, means, roots = mixture.weights, mixture.means[:, columns], mixture.roots[:, :, columns]
    if roots.shape[1] > len(columns):
        roots = square_root(roots)
    normals = even_normals(roots.shape[1], count)
    sizes = 2 * np.ceil(weights * (count / 2) - 1e-9).astype(np.int64).clip(1)
    owners = np.repeat(np.arange(len(sizes)), sizes)
    if len(sizes) == 1:
        steps = np.einsum("rc,rk->ck", roots[0], normals)
    else:
        places = np.arange(len(owners)) % count
        steps = np.zeros((len(columns), len(owners)))
        for row, normal in enumerate(normals):
            steps += np.repeat(roots[:, row].T, sizes, axis=1) * normal[places]
    values = StateSpace(mixture.kinds[columns]).plus(means[owners].T, steps)
    return Points(values, (weights / sizes)[owners]), owners


class Turns:
    """Shows each rotation among the states as the turn from its mean: two tilts and a heading."""

    def __init__(self, model: Model) -> None:
        kinds = StateSpace.of(model, model.states).kinds
        self.columns = np.flatnonzero(kinds >= ROTATION_X)
        self._space = StateSpace(kinds[self.columns])
        self.angles = np.isin(kinds, (ANGLE, ROTATION_Z)).astype(np.int64)
        """1 for each state that is then on the circle."""

    def of_points(self, points: Points, mean: Sequence[float]) -> Points:
        """Return points in the states alone."""
        values, at = points.values[: len(self.angles)], self.columns
        if len(at):
            values = values.copy()
            values[at] = self._space.minus(values[at], np.array(mean)[at])
        return Points(values, points.weights)

    def of_mixture(self, mixture: GaussianMixture, mean: Sequence[float]) -> GaussianMixture:
        if not len(at := self.columns):
            return mixture
        parts = np.concatenate([mixture.means[:, None], mixture.roots], axis=1)
        for part in parts:
            part[:, at] = self._space.to_tangent(part[:, at], np.array(mean)[at])
        kinds = mixture.space.kinds
        kinds[at] = np.where(self.angles[at], ANGLE, PLAIN)
        return GaussianMixture(mixture.weights, parts[:, 0], parts[:, 1:], kinds)

    def undone(self, states: Sequence[float], mean: Sequence[float]) -> list[float]:
        """Return a point with its rotations in place of their turns."""
        point, at = np.array(states), self.columns
        point[at] = self._space.plus(np.array(mean)[at], point[at])
        return list(point.tolist())
