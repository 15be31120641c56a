"""Give particles fresh values of states that get too little noise to renew themselves.

Resampling copies particles, so such a state soon has a single value, and a spread of 0. The
shrinkage kernel of Liu and West (2001) draws each value a little towards what the other states
predict of it, and adds as much noise as that took away. The mean stays as it was.

A kernel also blurs peaks. So a state that moves gets only enough to fill the gaps between
particles, and any kernel is narrowed where the particles show peaks that are narrower.
"""

import numpy as np

from nestrack.algorithms.base import Belief, Filter
from nestrack.algorithms.mixtures import Flags
from nestrack.algorithms.support import continuous, fold
from nestrack.kernels.core.arrays import Reals
from nestrack.model.tapes.evaluation import standard_normals

NARROWEST_KERNEL = 0.15
# How much of a histogram's shape a kernel may take away, beyond so many times what chance gives it.
_BLUR, _CHANCE, _FINEST = 0.05, 2.0, 1e-3


def gap_width(count: float, dimensions: int) -> float:
    """Return the noise, in sds, that fills the gaps between so many particles."""
    return float(3 * count ** (-1 / dimensions))


def rejuvenate(algorithm: Filter, belief: Belief, slow: int, bounds: Reals, key: int) -> Belief:
    """Resample, and renew the columns whose bits are set in `slow`."""
    if not algorithm.renewable_columns:
        return belief
    columns = algorithm.model.columns
    moves, state = algorithm.model.transition, algorithm.model.graph.state
    constant = np.array([moves[column] is state(column) for column in columns])
    parts = [[*map(columns.index, cloud)] for cloud in algorithm.independent_clouds]
    count = algorithm.particle_count // len(parts)

    def renewed(particles: Reals) -> Reals:
        moving = continuous(particles) & [bool(slow >> at & 1) for at in range(len(particles))]
        gaps, steps = algorithm.space.minus(particles, belief.mean), np.zeros_like(particles)
        for number, part in enumerate(parts):
            if rows := [at for at in part if moving[at]]:
                effective, own_key = belief.ess * count, key + 4 ^ number << 40
                steps[rows] = _shrink_and_jitter(
                    gaps[part], moving[part], constant[part], effective, own_key
                )
        particles = algorithm.space.plus(particles, steps)
        fold(particles, np.where(moving[:, None], bounds, [-np.inf, np.inf]))
        return particles

    with np.errstate(all="ignore"):
        fresh = algorithm.resampled(belief, renewed, key)
    return belief if fresh.is_impossible else fresh


def _shrink_and_jitter(
    gaps: Reals, moving: Flags, constant: Flags, effective: float, key: int
) -> Reals:
    """Return the change in the moving rows of (columns, count) distances from the mean."""
    gaps -= gaps.mean(axis=1, keepdims=True)
    spread = gaps.std(axis=1, keepdims=True)
    gaps = np.nan_to_num(gaps / np.where(spread > 0, spread, np.inf))
    # einsum, unlike BLAS, sums in an order that doesn't depend on threads.
    products = np.einsum("ik,jk->ij", gaps, gaps) / gaps.shape[1]
    inverse = np.linalg.pinv(products[np.ix_(~moving, ~moving)], 1e-10, hermitian=True)
    slopes = products[np.ix_(moving, ~moving)] @ inverse
    residuals = gaps[moving] - np.einsum("ij,jk->ik", slopes, gaps[~moving])
    left = products[np.ix_(moving, moving)] - slopes @ products[np.ix_(~moving, moving)]
    variances, axes = np.linalg.eigh(left)
    normals = standard_normals(len(left), gaps.shape[1], key)
    noise = np.einsum("ij,jk->ik", axes * np.sqrt(variances.clip(0)), normals)
    noise -= noise.mean(axis=1, keepdims=True)
    # Silverman's rule, halved since it is applied again and again.
    widest = max(0.5 * effective ** (-1 / (len(left) + 4)), NARROWEST_KERNEL)
    counts = np.array([min(effective, _distinct(row)) for row in gaps[moving]])
    widths = np.where(constant[moving], widest, min(widest, gap_width(counts.min(), len(left))))
    widths = np.array(list(map(_sparing_peaks, residuals, widths, counts)))[:, None]
    # Each resampling moves the mean at random, and takes as much from the variance.
    growth = np.sqrt(1 + 2 / counts)[:, None]
    renewed = growth * (np.sqrt(1 - widths**2) * residuals + widths * noise)
    change: Reals = spread[moving] * (renewed - residuals)
    return change


def _distinct(values: Reals) -> float:
    """Return the effective number of values, where copies of one count as a heavier one."""
    return len(values) ** 2 / float(np.square(np.unique(values, return_counts=True)[1]).sum())


def _sparing_peaks(values: Reals, widest: float, effective: float) -> float:
    """Return a width, in sds, that is a small part of any peaks that the values have.

    A histogram's bins are as narrow as its peaks once smoothing changes it no more than chance.
    """
    scores, width = np.nan_to_num(values / values.std()).clip(-8, 8) + 8, widest
    while width > _FINEST:
        shares = np.bincount((scores / width).astype(np.int64) + 1) / len(scores)
        smooth = np.convolve(shares, [0.25, 0.5, 0.25])[1:-1]
        blur = float((np.square(shares - smooth) / smooth.clip(1e-300)).sum())
        if blur <= _BLUR + _CHANCE * np.count_nonzero(shares) / effective:
            break
        width /= 2
    return width / 4 if width < widest else widest
