"""Move a sum of Gaussians through stiff rates, with one set of sigma points for the whole move.

Fitting a new Gaussian after each sub-step fails where the state passes through a fast transient, as
in a relaxation oscillator: for a moment the belief is a long thin curve. Points that keep to their
own paths come out of it in good order. It also takes one kernel call in place of hundreds.
"""

import math

import numpy as np

from nestrack.algorithms.mixtures import GaussianMixture, square_root
from nestrack.kernels.core.arrays import Reals
from nestrack.model.tapes.substeps import Substeps

_STEP = math.sqrt(3)


def stiffly_moved(
    mixture: GaussianMixture, substeps: Substeps, scalars: Reals
) -> GaussianMixture | None:
    """Return a mixture after the rates of a whole move; None if it needs ordinary sub-steps."""
    means, roots = [], []
    for mean, root in zip(mixture.means, mixture.roots, strict=True):
        axes = _STEP * root[root.any(axis=1)]
        followed = substeps.follow(scalars, mean, np.concatenate([0 * mean[None], axes, -axes]))
        if followed is None:
            return None
        points, noise = followed
        up, down = np.split(points[1:] - points[0], 2)
        curvatures = (up + down) / 3
        means.append(points[0] + curvatures.sum(axis=0) / 2)
        rows = np.concatenate([(up - down) / (2 * _STEP), curvatures / math.sqrt(2), noise])
        roots.append(square_root(rows))
    return mixture._replace(means=np.array(means), roots=np.array(roots))
