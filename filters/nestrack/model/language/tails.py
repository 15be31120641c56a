"""Tail probabilities, P(Y ≤ y) and P(Y ≥ y), each computed directly so that it holds far out."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

Array = NDArray[np.float64]
Tails = tuple[Array, Array]


def tails(kind: str, value: float, args: Sequence[Array], circular: bool) -> Tails:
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
