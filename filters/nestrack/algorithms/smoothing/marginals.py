"""The distribution of the state at one row, in the two forms that smoothing works with."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nestrack.algorithms.mixtures import GaussianMixture, square_root
from nestrack.algorithms.state_space import StateSpace
from nestrack.kernels.core.arrays import Reals
from nestrack.model.tapes.evaluation import standard_normals


class Marginal(NamedTuple):
    """Nothing writes to its array."""

    values: Reals
    """A Gaussian as in `kernels.gaussian.roots`, or (columns, count) equally weighted draws."""
    is_gaussian: bool

    def gaussian(self, space: StateSpace) -> Reals:
        """Return the Gaussian with the same mean and covariance."""
        if self.is_gaussian:
            return self.values
        centre, gaps = centred(self.values, space)
        shift = gaps.mean(axis=1)
        root = square_root((gaps.T - shift) / math.sqrt(gaps.shape[1]))
        return space.from_tangent(np.concatenate([shift[None], root]), centre)

    def draws(self, count: int, space: StateSpace) -> Reals:
        """Return the draws, or `count` that have exactly the Gaussian's moments."""
        if not self.is_gaussian:
            return self.values
        mean, root = self.values[0], self.values[1:]
        # einsum, unlike BLAS, sums in an order that doesn't depend on threads.
        return space.plus(mean, np.einsum("rc,rk->ck", root, _white(len(root), count)))

    def moments(self, space: StateSpace) -> tuple[Reals, Reals]:
        """Return each column's mean and sd; for an angle, the circular ones."""
        if not self.is_gaussian:
            return space.moments(self.values)
        mean, std = self.values[0], np.hypot.reduce(self.values[1:], axis=0, initial=0.0)
        if space.angles.any():
            mean = space.plus(mean, np.zeros(len(mean)))
            std = np.where(space.angles, std.clip(0, np.pi), std)
        return mean, std


def centred(draws: Reals, space: StateSpace) -> tuple[Reals, Reals]:
    """Return the mean of (columns, count) draws, and their steps from it."""
    centre = space.mean(draws)
    return centre, space.minus(draws, centre)


def matched(mixture: GaussianMixture, mean: Sequence[float]) -> Reals:
    """Return one Gaussian with a mixture's covariance about its mean."""
    parts = np.concatenate([mixture.means[:, None], mixture.roots], axis=1)
    space, shares = mixture.space, np.sqrt(mixture.weights)
    rows = [share * space.to_tangent(x, mean) for share, x in zip(shares, parts, strict=True)]
    return np.concatenate([[mean], square_root(np.concatenate(rows))])


@functools.lru_cache(maxsize=4)
def _white(rows: int, count: int) -> Reals:
    """Return normal draws whose sample mean is 0 and sample covariance the identity."""
    normals = standard_normals(rows, count, 0)
    normals -= normals.mean(axis=1, keepdims=True)
    for row in range(rows):
        shares = np.einsum("rk,k->r", normals[:row], normals[row]) / count
        normals[row] -= np.einsum("r,rk->k", shares, normals[:row])
        normals[row] /= normals[row].std()
    return normals
