"""A weighted sum of Gaussians, as every filter that has one can show it."""

import functools
import math
from collections.abc import Iterator, Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nestrack.algorithms.state_space import StateSpace
from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.state_space import ANGLE
from nestrack.kernels.particles.resampling import STRATIFIED, resample
from nestrack.model.tapes.evaluation import standard_normals

Flags = NDArray[np.bool_]
_DEEPEST, _FEWEST = 5, 24


def wrap(angles: Reals) -> Reals:
    """Return angles brought within ±π."""
    return angles - math.tau * np.rint(angles / math.tau)


class GaussianMixture(NamedTuple):
    """Products here use einsum: unlike BLAS, it sums in an order that no thread count changes."""

    weights: Reals
    """(components,), all above 0."""
    means: Reals
    """(components, columns)"""
    roots: Reals
    """(components, rows, columns): a covariance is its root's transpose times its root."""
    kinds: Ints | Flags
    """(columns,): those of its `StateSpace`; or which columns are angles."""

    @property
    def space(self) -> StateSpace:
        return StateSpace(self.kinds)

    @property
    def angles(self) -> Flags:
        return np.asarray(self.kinds == ANGLE)

    def sample(self, count: int, key: int) -> Reals:
        """Return (columns, count) draws."""
        chosen = np.empty(count, np.uint32)
        resample(self.weights, STRATIFIED, key, chosen)
        normals = standard_normals(self.roots.shape[1], count, key + 2)
        if len(self.weights) == 1:
            steps = np.einsum("rc,rk->ck", self.roots[0], normals)
        else:
            steps = sum(self.roots[chosen, row].T * normal for row, normal in enumerate(normals))
        return self.space.plus(self.means[chosen].T, steps)

    def covariance(self, mean: Sequence[float], std: Sequence[float]) -> Reals:
        """Return the covariance about a mean, scaled to `std`, which for an angle is circular."""
        spread, shares = np.array(std), np.sqrt(self.weights)
        gaps = self.space.minus(self.means.T, mean).T
        rows = np.concatenate([gaps[:, None], self.roots], axis=1) * shares[:, None, None]
        rows = rows.reshape(-1, len(spread)) / np.where(spread > 0, spread, np.inf)
        products = np.einsum("ki,kj->ij", rows, rows)
        lengths = np.sqrt(products.diagonal())
        scales = spread / np.where(lengths > 0, lengths, np.inf)
        with np.errstate(over="ignore", invalid="ignore"):
            covariance: Reals = np.nan_to_num(products * np.outer(scales, scales))
        return covariance

    def merged(self) -> "GaussianMixture":
        """Return the one Gaussian with the same mean and covariance. Its root may be tall."""
        if len(self.weights) == 1:
            return self
        mean = self.space.mean(self.means.T, self.weights)
        rows = np.concatenate([self.space.minus(self.means.T, mean).T[:, None], self.roots], axis=1)
        root = (rows * np.sqrt(self.weights)[:, None, None]).reshape(1, -1, len(mean))
        return GaussianMixture(np.ones(1), mean[None], root, self.kinds)

    def widened(self, spread: Reals) -> "GaussianMixture":
        """Return the mixture with independent noise of these sds added to its columns."""
        return self._replace(roots=add_noise(self.roots, spread))


def square_root(rows: Reals) -> Reals:
    """Return the square roots that give the same covariances as some taller ones."""
    return np.asarray(np.linalg.qr(rows, "r"))


def add_noise(roots: Reals, spread: Reals) -> Reals:
    """Return (components, columns, columns) roots, with independent noise of these sds added."""
    noise = np.broadcast_to(np.diag(spread), (len(roots), len(spread), len(spread)))
    return square_root(np.concatenate([noise, roots], axis=1))


def fit_mixture(sample: Reals, kinds: Ints | Flags, modes: Flags, most: int) -> GaussianMixture:
    """Fit (columns, count) draws: each mode apart, and halved until each part looks Gaussian.

    Halving stops too once there are `most` parts.
    """
    depth, space = min((most - 1).bit_length(), _DEEPEST), StateSpace(kinds)
    labels = np.unique(sample[modes], axis=1, return_inverse=True)[1] if modes.any() else 0
    labels = np.broadcast_to(labels, sample.shape[1])
    parts = [
        part
        for label in np.unique(labels)
        for part in _gaussian_parts(sample[:, labels == label], space, depth)
    ]
    counts, means, roots = map(np.array, zip(*parts, strict=True))
    return GaussianMixture(counts / counts.sum(), means, roots, kinds)


def _gaussian_parts(
    sample: Reals, space: StateSpace, depth: int
) -> Iterator[tuple[int, Reals, Reals]]:
    size, count = sample.shape
    # Measured from one of the draws, a column that they all agree on stays exact.
    origin = np.where(space.angles | space.rotations, space.mean(sample), sample[:, 0])
    gaps = space.minus(sample, origin)
    shift = gaps.mean(axis=1)
    gaps -= shift[:, None]
    if depth and count >= 2 * max(_FEWEST, 2 * size):
        scaled = _standardised(gaps)
        axes = np.linalg.eigh(np.einsum("ik,jk->ij", scaled, scaled))[1]
        views = _standardised(np.concatenate([scaled, np.einsum("ij,ik->jk", axes, scaled)]), 1e-6)
        squares = views * views
        skew, kurtosis = (squares * views).mean(axis=1), (squares * squares).mean(axis=1)
        # The negentropy of each view; sampling alone gives about 1/count, and ties give more.
        unlike = np.where(kurtosis > 0, skew**2 / 12 + (kurtosis - 3) ** 2 / 48, 0)
        side = views[unlike.argmax()] > 0
        if unlike.max() > 0.02 + 4 / count and 2 * size < side.sum() < count - 2 * size:
            for half in (side, ~side):
                yield from _gaussian_parts(sample[:, half], space, depth - 1)
            return
    rows = np.concatenate([gaps.T / math.sqrt(count), np.zeros((size, size))])
    yield count, space.plus(origin, shift), square_root(rows)


def _standardised(gaps: Reals, least: float = 0.0) -> Reals:
    spread = gaps.std(axis=1, keepdims=True)
    return gaps / np.where(spread > least, spread, np.inf)


@functools.lru_cache(maxsize=16)
def even_normals(size: int, count: int) -> Reals:
    """Return (size, count) points in opposite pairs, whose covariance is exactly the identity.

    They are a Kronecker sequence, any stretch of which covers the space evenly.
    """
    half = count // 2
    steps = np.sqrt(_primes(size))
    places = np.outer(steps, np.arange(half)) % 1
    # Ranks make each coordinate by itself as even as can be.
    ranks = places.argsort(axis=1, kind="stable").argsort(axis=1, kind="stable")
    normals = np.array([NormalDist().inv_cdf((rank + 0.25) / half) for rank in range(half)])[ranks]
    for at, row in enumerate(normals if size < half else ()):
        earlier = normals[:at]
        row -= np.einsum("i,ik->k", np.einsum("ik,k->i", earlier, row) / half, earlier)
        row /= math.sqrt((row * row).mean())
    return np.stack([normals, -normals], axis=2).reshape(size, count)


def _primes(count: int) -> list[int]:
    primes: list[int] = []
    number = 2
    while len(primes) < count:
        if all(number % prime for prime in primes):
            primes.append(number)
        number += 1
    return primes
