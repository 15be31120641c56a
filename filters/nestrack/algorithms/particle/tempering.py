"""Weigh a cloud by observations that are far too sharp for it, in gradual steps.

This is progressive correction (Musso, Oudjane and Le Gland, 2001): apply as much of the likelihood
as the cloud can bear, resample, shake the copies apart, and repeat. The shaking is approximate, so
it serves only rescues and the search for a lost target, where the alternative is one particle.
"""

import math
from dataclasses import replace

import numpy as np

from nestrack.algorithms.base import STAY, Belief, Filter, Step, Widening
from nestrack.algorithms.particle.cloud import CloudFilter
from nestrack.algorithms.support import continuous, fold
from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.particles.resampling import SYSTEMATIC, resample
from nestrack.model.analysis.guide import residuals_of
from nestrack.model.tapes.evaluation import evaluate, standard_normals, uniforms

MOST_TEMPERED = 8192
_BEARABLE_ESS = 0.05
_SHAKE = 0.3


def temper(
    algorithm: CloudFilter, before: Belief | None, step: Step, widening: Widening, key: int
) -> Belief:
    """Apply a step, widening the moved cloud before it is weighed."""
    moved = algorithm.step(before, replace(step, observed=0, guided=False))
    if moved.loglik == -math.inf:
        return moved
    width = algorithm.group_size
    count = max(min(algorithm.particle_count * step.effort, MOST_TEMPERED) // width, 1) * width
    particles = widened(algorithm, moved, count, widening, key)
    tape = algorithm.tapes.advance(STAY, step.observed)
    remaining, evidence = 1.0, 0.0
    for turn in range(step.rounds):
        logs = _cleaned(evaluate(tape, step.scalars, count, particles)[len(particles)])
        if turn == step.rounds - 1:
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
        fold(particles, widening.bounds)
    return algorithm.from_particles(particles, remaining * logs + evidence - math.log(count), width)


def widened(algorithm: Filter, belief: Belief, count: int, widening: Widening, key: int) -> Reals:
    """Return (columns, count) draws from a belief, with the widening's noise added."""
    particles = algorithm.sample(belief, count, key)
    if widening.spread.any():
        spread = np.where(continuous(particles), widening.spread, 0)
        with np.errstate(all="ignore"):  # A particle that overflows gets no weight.
            noise = spread[:, None] * standard_normals(len(spread), count, key + 3)
            particles = algorithm.space.plus(particles, noise)
            fold(particles, widening.bounds)
    return particles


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
    space = algorithm.space
    centre = space.mean(particles)
    gaps = space.minus(particles, centre)
    first, second = (uniforms(2, count, key + 1) * count).astype(np.intp)
    steps = math.sqrt(1 - _SHAKE**2) * gaps
    steps += _SHAKE / math.sqrt(2) * (gaps[:, first] - gaps[:, second])
    return np.where(continuous(particles)[:, None], space.plus(centre, steps), particles)
