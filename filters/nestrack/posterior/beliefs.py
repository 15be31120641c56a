"""The beliefs after many rows, in arrays that one kernel call can read."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nestrack.algorithms.base import Points
from nestrack.algorithms.mixtures import GaussianMixture
from nestrack.kernels.core.arrays import Ints, Reals

_SMALL = 32


class Beliefs(NamedTuple):
    """Each belief is a weighted sum of parts, which are all Gaussians or all points."""

    starts: Ints
    """(beliefs + 1,): belief i has the parts from `starts[i]` up to `starts[i + 1]`."""
    weights: Reals
    """(parts,), summing to 1 in each belief."""
    means: Reals
    """(parts, columns)"""
    covariances: Reals | None
    """(parts, columns, columns), or None for points."""
    scalars: Reals
    """(beliefs, places), as in the model's `ScalarLayout`. An input that isn't known is NaN."""

    @classmethod
    def of_gaussians(cls, means: Reals, covariances: Reals, scalars: Reals) -> Beliefs:
        count = len(means)
        means, covariances, scalars = map(np.ascontiguousarray, (means, covariances, scalars))
        return cls(np.arange(count + 1), np.ones(count), means, covariances, scalars)

    @classmethod
    def of_mixture(
        cls, mixture: GaussianMixture, scalars: Reals, columns: Ints | None = None
    ) -> Beliefs:
        """In a large model, only the covariances of the `columns` that will be read are filled."""
        weights, means = map(np.ascontiguousarray, (mixture.weights, mixture.means))
        roots, size = mixture.roots, means.shape[1]
        if columns is None or size <= _SMALL:
            covariances = np.einsum("kri,krj->kij", roots, roots, order="C")
        else:
            covariances, roots = np.zeros((len(weights), size, size)), roots[:, :, columns]
            covariances[:, columns[:, None], columns] = np.einsum("kri,krj->kij", roots, roots)
        return cls(np.array([0, len(weights)]), weights, means, covariances, scalars[None])

    @classmethod
    def of_points(cls, points: Points, scalars: Reals) -> Beliefs:
        starts = np.array([0, len(points.weights)])
        return cls(starts, points.weights, points.values.T, None, scalars[None])

    @classmethod
    def joined(cls, some: list[Beliefs]) -> Beliefs:
        """Return one or more batches of Gaussians as one."""
        starts = np.cumsum(np.concatenate([[0], *(np.diff(each.starts) for each in some)]))
        return cls(
            starts, *(np.concatenate(arrays) for arrays in list(zip(*some, strict=True))[1:])
        )

    @property
    def is_plain(self) -> bool:
        """Whether each belief is a single part."""
        return len(self.weights) == len(self.scalars)

    def for_each_part(self, values: Reals) -> Reals:
        """Turn (n, beliefs) values into (n, parts)."""
        return values if self.is_plain else np.repeat(values, np.diff(self.starts), axis=1)

    def totals(self, values: Reals) -> Reals:
        """Return the sums of (n, parts) values within each belief."""
        return np.add.reduceat(values, self.starts[:-1], axis=1)
