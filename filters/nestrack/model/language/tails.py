"""Tail probabilities, P(Y ≤ y) and P(Y ≥ y), each computed directly so that it holds far out."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

Array = NDArray[np.float64]
Tails = tuple[Array, Array]


def tails(kind: str, value: Any, args: Sequence[Array], circular: bool) -> Tails:
    """Return both tails of a distribution that is not a mixture. Angles go the short way round."""

    def residual(centre: Array) -> Any:
        gap = value - centre
        return gap - 2 * np.pi * np.round(gap / (2 * np.pi)) if circular else gap

    if kind == "normal":
        z = residual(args[0]) / args[1]
        return special.ndtr(z), special.ndtr(-z)
    if kind == "lognormal":
        z = (np.log(max(value, 0.0)) - args[0]) / args[1]
        return special.ndtr(z), special.ndtr(-z)
    if kind == "student_t":
        z = residual(args[1]) / args[2]
        return special.stdtr(args[0], z), special.stdtr(args[0], -z)
    if kind == "laplace":
        z = residual(args[0]) / args[1]
        far = 0.5 * np.exp(-np.abs(z))
        return np.where(z < 0, far, 1 - far), np.where(z < 0, 1 - far, far)
    if kind == "uniform":
        z = residual((args[0] + args[1]) / 2) / (args[1] - args[0])
        return np.clip(0.5 + z, 0, 1), np.clip(0.5 - z, 0, 1)
    if kind in _BOUNDED:
        return _BOUNDED[kind](np.asarray(value, float), *args)
    if kind == "von_mises":
        return _von_mises(np.remainder(value - args[0] + np.pi, 2 * np.pi) - np.pi, args[1])
    if kind == "binomial":
        return _binomial(value, np.rint(args[0]), np.clip(args[1], 0, 1))
    if kind == "negative_binomial":
        return _negative_binomial(value, *args)
    if kind == "poisson":
        none = np.zeros_like(args[0])
        below = special.pdtr(np.floor(value), args[0]) if value >= 0 else none
        return below, special.pdtrc(np.ceil(value) - 1, args[0]) if value > 0 else none + 1
    if kind == "bernoulli":
        chance = np.clip(args[0], 0, 1)
        args = [1 - chance, chance]
    weights = np.array(args)
    outcomes, total = np.arange(len(weights)), weights.sum(axis=0)
    return weights[outcomes <= value].sum(0) / total, weights[outcomes >= value].sum(0) / total


def _gamma(value: Array, shape: Array | float, scale: Array) -> Tails:
    z = np.maximum(value / scale, 0)
    return special.gammainc(shape, z), special.gammaincc(shape, z)


def _beta(value: Array, a: Array, b: Array) -> Tails:
    x = np.clip(value, 0, 1)
    return special.betainc(a, b, x), special.betainc(b, a, 1 - x)


def _truncated_normal(value: Array, mean: Array, sd: Array, low: Array, high: Array) -> Tails:
    def log_mass(a: Array, b: Array) -> Any:
        a, b = np.where(a > -b, -b, a), np.where(a > -b, -a, b)
        return special.log_ndtr(b) + np.log(-np.expm1(special.log_ndtr(a) - special.log_ndtr(b)))

    a, z, b = ((x - mean) / sd for x in (low, np.clip(value, low, high), high))
    whole = log_mass(a, b)
    return np.exp(log_mass(a, z) - whole), np.exp(log_mass(z, b) - whole)


_BOUNDED: dict[str, Callable[..., Tails]] = {
    "gamma": _gamma,
    "exponential": lambda value, mean: _gamma(value, 1.0, mean),
    "beta": _beta,
    "truncated_normal": _truncated_normal,
}


def _von_mises(gap: Array, kappa: Array) -> Tails:
    """Integrate from the gap outwards, as far as the density takes to fall by e^-36."""
    start = np.abs(gap)
    end = 2 * np.arcsin(np.sqrt(np.minimum(np.sin(start / 2) ** 2 + 18 / kappa, 1)))
    points, weights = np.polynomial.legendre.leggauss(32)
    angles = start[..., None] + (end - start)[..., None] * (points + 1) / 2
    heights = np.exp(-2 * kappa[..., None] * np.sin(angles / 2) ** 2)
    far = heights @ weights * (end - start) / (4 * np.pi * special.i0e(kappa))
    return np.where(gap < 0, far, 1 - far), np.where(gap < 0, 1 - far, far)


def _binomial(value: float, trials: Array, chance: Array) -> Tails:
    def at_least(count: Any, chance: Array) -> Array:
        inside = special.betainc(count, trials - count + 1, chance)
        return np.where(count <= 0, 1, np.where(count > trials, 0, inside))

    return at_least(trials - np.floor(value), 1 - chance), at_least(np.ceil(value), chance)


def _negative_binomial(value: float, mean: Array, size: Array) -> Tails:
    none, total = np.zeros_like(mean), mean + size
    below = special.betainc(size, np.floor(value) + 1, size / total) if value >= 0 else none
    return below, special.betainc(np.ceil(value), size, mean / total) if value > 0 else none + 1
