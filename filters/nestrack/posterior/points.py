"""Any filter's belief in one of two forms: a sum of Gaussians, or weighted points."""

import math

import numpy as np

from nestrack.algorithms.base import Belief, Filter, Points
from nestrack.algorithms.mixtures import GaussianMixture, even_normals, square_root, wrap
from nestrack.kernels.core.arrays import Ints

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
        values = np.einsum("rc,rk->ck", roots[0], normals) + means.T
    else:
        values, places = means.T.take(owners, axis=1), np.arange(len(owners)) % count
        for row, normal in enumerate(normals):
            values += np.repeat(roots[:, row].T, sizes, axis=1) * normal[places]
    if (turning := mixture.angles[columns]).any():
        values[turning] = wrap(values[turning])
    return Points(np.ascontiguousarray(values), (weights / sizes)[owners]), owners
