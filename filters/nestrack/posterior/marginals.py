"""The distributions of single quantities, as weighted points or as weighted Gaussians."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from nestrack.algorithms.mixtures import GaussianMixture, wrap
from nestrack.kernels.core.arrays import NO_MATRIX, Ints, Reals
from nestrack.kernels.posterior import marginals


class Marginals(NamedTuple):
    centres: Reals
    """(quantities, parts)"""
    weights: Reals
    """(parts,), summing to 1."""
    angles: Ints
    """(quantities,): 1 for those on the circle."""
    spreads: Reals = NO_MATRIX
    """(quantities, parts): each part's sd, unless they are points."""

    @classmethod
    def of_states(cls, mixture: GaussianMixture, count: int) -> "Marginals":
        """Return those of a mixture's first columns."""
        roots, angles = mixture.roots[:, :, :count], mixture.angles[:count].astype(np.int64)
        spreads = np.sqrt(np.einsum("krc,krc->ck", roots, roots), order="C")
        return cls(mixture.means[:, :count].T.copy(), mixture.weights, angles, spreads)

    def moments(self) -> Reals:
        """Return (quantities, 2) means and sds: NaN for a quantity that is mostly not finite."""
        out = np.empty((len(self.centres), 2))
        marginals.moments(self.centres, self.spreads, self.weights, self.angles, out)
        return out

    def quantiles(self, levels: Reals, moments: Reals) -> Reals:
        """Return (quantities, levels). An angle's rise through its mean, and so may pass ±π."""
        mean, turning = moments[:, :1], self.angles != 0
        sound, centres = np.isfinite(mean), self.centres
        origin = np.where(turning[:, None] & sound, mean, 0.0)
        if turning.any():
            centres = centres.copy()
            with np.errstate(invalid="ignore"):
                centres[turning] = wrap(centres[turning] - origin[turning])
        if self.spreads.size:
            scores = [NormalDist().inv_cdf(level) for level in levels.tolist()]
            found = mean - origin + moments[:, 1:] * scores
            if len(self.weights) > 1 or turning.any():
                centres, spreads = (np.where(sound, x, 0.0) for x in (centres, self.spreads))
                marginals.quantiles(centres, spreads, self.weights, self.angles, levels, found)
        else:
            found = np.array([_of_points(row, self.weights, levels) for row in centres])
        return np.asarray(np.where(sound, found + origin, np.nan))


def _of_points(values: Reals, weights: Reals, levels: Reals) -> Reals:
    order = np.argsort(values)
    values = values[order]
    mass = np.cumsum(np.where(np.isfinite(values), weights[order], 0.0))
    found: Reals = values[np.searchsorted(mass, levels * mass[-1])]
    return found
