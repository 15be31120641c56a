"""The sums behind `control.mixing`."""

import math

import numpy as np

from nestrack.kernels.core.arrays import Reals
from nestrack.kernels.core.jit import MATRIX, VECTOR, kernel, piece


@piece
def _add_products(values: Reals, units: Reals, count: int, out: Reals) -> None:
    for row in range(len(values)):
        for other in range(row + 1 if units[row] else 0):
            total = 0.0
            for at in range(values.shape[1] if units[other] else 0):
                total += values[row, at] * units[row] * (values[other, at] * units[other])
            out[row, other] = out[other, row] = total / count if abs(total) < math.inf else 0.0


@kernel(MATRIX, MATRIX, MATRIX, VECTOR, MATRIX, MATRIX)
def scaled_covariances(
    draws: Reals, gaps: Reals, noise: Reals, units: Reals, spread: Reals, renewed: Reals
) -> None:
    """Fill in the covariance of the `gaps` from the mean, and half that of the pairs' `noise`.

    Columns whose `units` are 0, or whose `draws` are whole numbers, are left out. The rest are
    scaled so that the gaps have an sd of 1.
    """
    count = gaps.shape[1]
    for row in range(len(gaps)):
        mean, squares, is_whole = 0.0, 0.0, True
        for at in range(count):
            mean += gaps[row, at] / count
            is_whole &= draws[row, at] == np.rint(draws[row, at]) and abs(draws[row, at]) < 2**31
        for at in range(count):
            squares += (gaps[row, at] - mean) ** 2
        counts = units[row] and not is_whole and squares > 0
        units[row] = 1 / math.sqrt(squares / count) if counts else 0.0
    _add_products(gaps, units, count, spread)
    _add_products(noise, units, count, renewed)
