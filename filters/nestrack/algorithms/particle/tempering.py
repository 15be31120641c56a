"""Weigh a cloud by observations that are far too sharp for it, in gradual steps.

This is progressive correction (Musso, Oudjane and Le Gland, 2001): apply as much of the likelihood
as the cloud can bear, resample, shake the copies apart, and repeat. The shaking is approximate, so
it serves only rescues and the search for a lost target, where the alternative is one particle.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from nestrack.algorithms.base import START, STAY, Belief, Step
from nestrack.algorithms.particle.cloud import CloudFilter
from nestrack.kernels.arrays import Ints, Reals
from nestrack.kernels.resampling import SYSTEMATIC, resample
from nestrack.model.analysis.guide import residuals_of
from nestrack.model.tapes.evaluation import evaluate, standard_normals, uniforms

_MOST_ROUNDS = 40
# Values shaken in all rounds together.
_MOST_WORK = 10_000_000
_BEARABLE_ESS = 0.05
_SHAKE = 0.3


def temper(
    algorithm: CloudFilter, before: Belief | None, step: Step, widen: float, key: int
) -> Belief:
    """Apply a step, widening the moved cloud by a factor before it is weighed."""
    moved = algorithm.step(before, replace(step, observed=0, guided=False))
    if moved.loglik == -math.inf:
        return moved
    cloud, _, width = moved.arrays
    count = cloud.shape[1]
    particles = widened(algorithm, moved, step, count, widen, key)
    tape = algorithm.tapes.advance(STAY, step.observed)
    remaining, evidence = 1.0, 0.0
    rounds = min(_MOST_ROUNDS, 2 + _MOST_WORK // particles.size)
    for turn in range(rounds):
        logs = _cleaned(evaluate(tape, step.scalars, count, particles)[len(particles)])
        if turn == rounds - 1:
            break
        if np.count_nonzero(logs > -np.inf) >= _BEARABLE_ESS * count:
            top = logs.max()
            share = _bearable(logs - top, remaining)
            if share == remaining:
                break
            weights = np.exp(share * (logs - top))
            evidence += share * top
            remaining -= share
        else:
            # Too few lie within a bounded sensor's reach, so keep the nearest.
            misses = -_cleaned(-evaluate(_distance(algorithm), step.scalars, count, particles)[0])
            weights = ((logs > -np.inf) | (misses <= np.sort(misses)[count // 10])).astype(float)
            if weights.all():
                break
        evidence += math.log(weights.mean())
        # The keys of a row's steps are near each other, so these take theirs from far away.
        particles = _shaken(algorithm, particles, weights, key ^ (turn + 1) << 54)
    return algorithm.from_particles(particles, remaining * logs + evidence - math.log(count), width)


def widened(
    algorithm: CloudFilter, belief: Belief, step: Step, count: int, factor: float, key: int
) -> Reals:
    """Return (columns, count) particles with about `factor` times the belief's spread."""
    particles = algorithm.sample(belief, count, key)
    if factor <= 1:
        return particles
    spread = np.array(belief.std)
    # A cloud that has collapsed has no spread to scale, so it borrows from the prior's.
    collapsed = spread <= 1e-13 * np.abs(belief.mean)
    if collapsed.any():
        prior = algorithm.step(None, replace(step, motion=START, observed=0, effort=1))
        spread[collapsed] = 1e-3 * np.nan_to_num(prior.std)[collapsed]
    spread[~_continuous(particles)] = 0
    spread[len(algorithm.model.states) :] = 0
    with np.errstate(all="ignore"):  # A particle that overflows gets no weight.
        particles += (factor - 1) * spread[:, None] * standard_normals(len(spread), count, key + 1)
        return _wrapped(algorithm, particles)


def _cleaned(logs: Reals) -> Reals:
    return np.where(np.isfinite(logs), logs, -np.inf)


def _distance(algorithm: CloudFilter) -> Ints:
    """Return a tape for how far the observations are from a particle, in sensor spreads."""
    residuals = residuals_of(algorithm.model)
    return algorithm.tapes.compile([algorithm.model.graph.total(x * x for x in residuals)])


def _bearable(logs: Reals, most: float) -> float:
    """Return the largest of `most` and its halves at which the weights keep enough ESS."""
    share, finite = most, logs[logs > -np.inf]
    typical = -float(np.quantile(finite, 1 - _BEARABLE_ESS))
    if share * typical > 16:
        share = 16 / typical
    for _ in range(8):
        weights = np.exp(share * finite)
        if weights.sum() ** 2 >= _BEARABLE_ESS * len(finite) * np.square(weights).sum():
            break
        share /= 2
    return share


def _shaken(algorithm: CloudFilter, particles: Reals, weights: Reals, key: int) -> Reals:
    """Resample, then add differences of random pairs, shrunk so as to keep the covariance."""
    count = len(weights)
    chosen = np.empty(count, np.uint32)
    resample(weights, SYSTEMATIC, key, chosen)
    particles = particles.take(chosen, axis=1)
    centre = particles.mean(axis=1, keepdims=True)
    angles = algorithm.angles
    turned = particles[angles]
    centre[angles, 0] = np.arctan2(np.sin(turned).sum(axis=1), np.cos(turned).sum(axis=1))
    gaps = _wrapped(algorithm, particles - centre)
    first, second = (uniforms(2, count, key + 1) * count).astype(np.intp)
    shaken = centre + math.sqrt(1 - _SHAKE**2) * gaps
    shaken += _SHAKE / math.sqrt(2) * (gaps[:, first] - gaps[:, second])
    movable = _continuous(particles)
    particles[movable] = shaken[movable]
    return _wrapped(algorithm, particles)


def _continuous(particles: Reals) -> NDArray[np.bool_]:
    """Tell which columns may be shaken: not modes or counts, which are whole numbers."""
    whole = (particles == np.rint(particles)) & (np.abs(particles) < 2**31)
    return np.asarray(~whole.all(axis=1))


def _wrapped(algorithm: CloudFilter, particles: Reals) -> Reals:
    particles[algorithm.angles] -= math.tau * np.rint(particles[algorithm.angles] / math.tau)
    return particles
