"""Quantiles of the distributions of counts: summed directly while narrow, by a series if wide."""

import math

import numpy as np

from nestrack.kernels.core.jit import piece

# From this variance on, the series is the quicker way.
_NARROW = 12


@piece
def normal_quantile(probability: float) -> float:
    """Refine formula 26.2.23 of Abramowitz and Stegun (1964) by one step of Halley's method."""
    tail = min(probability, 1 - probability)
    t = math.sqrt(-2 * math.log(tail))
    above = 2.515517 + t * (0.802853 + t * 0.010328)
    z = t - above / (1 + t * (1.432788 + t * (0.189269 + t * 0.001308)))
    step = (0.5 * math.erfc(z / math.sqrt(2)) - tail) * math.sqrt(math.tau) * math.exp(z * z / 2)
    z += step / (1 - z * step / 2)
    return z if probability > 0.5 else -z


@piece
def _by_series(
    probability: float, mean: float, variance: float, chance: float
) -> tuple[float, bool]:
    """Correct a normal quantile by the Cornish-Fisher series of a binomial; chance 0 is Poisson.

    Also tell whether it is certain: further from the next count than the terms left out can reach.
    """
    z, sd, both = normal_quantile(probability), math.sqrt(variance), chance * (1 - chance)
    skew = (1 - 2 * chance) * (z * z - 1) / 6
    rest = ((1 + 2 * both) * z**3 + (2 - 14 * both) * z) / (72 * sd)
    place = mean + sd * z + 0.5 + skew - rest
    count, error = float(np.floor(place)), (0.04 + z * z * (0.02 + 0.01 * z * z)) / variance
    return count, abs(z) < sd and error < place - count < 1 - error


@piece
def poisson_quantile(probability: float, rate: float) -> float:
    if not 0 <= rate < math.inf:
        return math.nan
    if rate > _NARROW:
        count, certain = _by_series(probability, rate, rate, 0.0)
        if certain or rate > 1000:
            return count
    count = max(0.0, float(np.floor(rate - 9 * math.sqrt(rate))))
    mass = math.exp((count * math.log(rate) - math.lgamma(count + 1) if count else 0.0) - rate)
    while probability > mass and (count < rate or mass > 1e-18):
        probability -= mass
        count += 1
        mass *= rate / count
    return count


@piece
def binomial_quantile(probability: float, trials: float, chance: float) -> float:
    """`trials` is a whole number."""
    if not (0 <= trials < math.inf and 0 <= chance <= 1):
        return math.nan
    # Count the rarer outcome, so that the sum from 0 is short and its first term can't underflow.
    failures = chance > 0.5
    if failures:
        probability, chance = 1 - probability, 1 - chance
    mean, count, certain = trials * chance, 0.0, False
    if mean * (1 - chance) > _NARROW:
        count, certain = _by_series(probability, mean, mean * (1 - chance), chance)
    if not (certain or mean > 200):
        count = 0.0
        mass, odds = math.exp(trials * math.log1p(-chance)), chance / (1 - chance)
        while probability > mass and count < trials and (count < mean or mass > 1e-18):
            probability -= mass
            mass *= odds * (trials - count) / (count + 1)
            count += 1
    return trials - count if failures else count
