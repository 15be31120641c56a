"""Quantiles of the distributions of counts: summed directly while narrow, by a series if wide."""

import math

import numpy as np

from nestrack.kernels.core.jit import piece


@piece
def _wide_quantile(probability: float, mean: float, variance: float, chance: float) -> float:
    """Correct a normal quantile by the Cornish-Fisher series of a binomial; chance 0 is Poisson."""
    tail = min(probability, 1 - probability)
    z = math.sqrt(-2 * math.log(tail))
    for _ in range(6):  # Newton's method.
        beyond = 0.5 * math.erfc(z / math.sqrt(2))
        z += math.log(beyond / tail) * beyond * math.sqrt(math.tau) * math.exp(z * z / 2)
    z, sd, both = (z if probability > 0.5 else -z), math.sqrt(variance), chance * (1 - chance)
    skew = (1 - 2 * chance) * (z * z - 1) / 6
    rest = ((1 + 2 * both) * z**3 + (2 - 14 * both) * z) / (72 * sd)
    return float(np.floor(mean + sd * z + 0.5 + skew - rest))


@piece
def poisson_quantile(probability: float, rate: float) -> float:
    if not 0 <= rate < math.inf:
        return math.nan
    if rate > 1000:
        return _wide_quantile(probability, rate, rate, 0.0)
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
    mean, count = trials * chance, 0.0
    if mean > 200:
        count = _wide_quantile(probability, mean, mean * (1 - chance), chance)
    else:
        mass, odds = math.exp(trials * math.log1p(-chance)), chance / (1 - chance)
        while probability > mass and count < trials and (count < mean or mass > 1e-18):
            probability -= mass
            mass *= odds * (trials - count) / (count + 1)
            count += 1
    return trials - count if failures else count
