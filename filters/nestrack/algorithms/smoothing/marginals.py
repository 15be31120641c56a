"""The distribution of the state at one row, in the two forms that smoothing works with."""

import functools
import math
from typing import NamedTuple

import numpy as np

from nestrack.algorithms.mixtures import Flags, square_root, wrap
from nestrack.kernels.core.arrays import Reals
from nestrack.model.tapes.evaluation import standard_normals


class Marginal(NamedTuple):
    """Nothing writes to its array."""

    values: Reals
    """A Gaussian as in `kernels.gaussian.roots`, or (columns, count) equally weighted draws."""
    is_gaussian: bool

    def gaussian(self, angles: Flags) -> Reals:
        """Return the Gaussian with the same mean and covariance."""
        if self.is_gaussian:
            return self.values
        centre, gaps = centred(self.values, angles)
        shift = gaps.mean(axis=1)
        root = square_root((gaps.T - shift) / math.sqrt(gaps.shape[1]))
        return np.concatenate([(centre + shift)[None], root])

    def draws(self, count: int) -> Reals:
        """Return the draws, or `count` that have exactly the Gaussian's moments."""
        if not self.is_gaussian:
            return self.values
        mean, root = self.values[0], self.values[1:]
        # einsum, unlike BLAS, sums in an order that doesn't depend on threads.
        draws: Reals = mean[:, None] + np.einsum("rc,rk->ck", root, _white(len(root), count))
        return np.ascontiguousarray(draws)

    def moments(self, angles: Flags) -> tuple[Reals, Reals]:
        """Return each column's mean and sd; for an angle, the circular ones."""
        if self.is_gaussian:
            mean, std = self.values[0], np.hypot.reduce(self.values[1:], axis=0, initial=0.0)
        else:
            mean, gaps = centred(self.values, angles)
            std = np.sqrt(np.einsum("ck,ck->c", gaps, gaps) / gaps.shape[1])
            if angles.any():
                shortfall = (2 * np.sin(gaps[angles] / 2) ** 2).mean(axis=1)
                std[angles] = np.sqrt(-2 * np.log1p(-shortfall.clip(0, 1 - 1e-9)))
        if angles.any():
            mean, std = (
                np.where(angles, wrap(mean), mean),
                np.where(angles, std.clip(0, np.pi), std),
            )
        return mean, std


def centred(draws: Reals, angles: Flags) -> tuple[Reals, Reals]:
    """Return the mean of (columns, count) draws, and their distances from it."""
    origin = draws[:, 0]
    gaps = draws - origin[:, None]
    shift = gaps.mean(axis=1)
    if angles.any():
        turns = gaps[angles]
        shift[angles] = np.arctan2(np.sin(turns).sum(axis=1), np.cos(turns).sum(axis=1))
    gaps -= shift[:, None]
    if angles.any():
        gaps[angles] = wrap(gaps[angles])
    return origin + shift, gaps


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
