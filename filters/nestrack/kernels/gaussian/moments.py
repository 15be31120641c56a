"""The mean and standard deviation of one column of a weighted sum of Gaussians."""

import math

from nestrack.kernels.core.arrays import Reals
from nestrack.kernels.core.jit import piece
from nestrack.kernels.gaussian.roots import wrapped


@piece
def linear_moments(
    weights: Reals, values: Reals, spreads: Reals, origin: float
) -> tuple[float, float]:
    """Measuring from one particle keeps precision, and dividing by `size` copes with any units."""
    shift, size = 0.0, 1e-300
    for i in range(len(weights)):
        if weights[i] > 0:
            shift += weights[i] * (values[i] - origin)
            size = max(size, abs(values[i] - origin), spreads[i])
    variance = 0.0
    for i in range(len(weights)):
        if weights[i] > 0:
            gap, spread = (values[i] - origin - shift) / size, spreads[i] / size
            variance += weights[i] * (gap * gap + spread * spread)
    return origin + shift, size * math.sqrt(variance)


@piece
def circular_moments(
    weights: Reals, values: Reals, spreads: Reals, origin: float
) -> tuple[float, float]:
    along = across = shortfall = 0.0
    for i in range(len(weights)):
        if weights[i] > 0:
            length = weights[i] * math.exp(-0.5 * spreads[i] ** 2)
            along += length * math.cos(values[i] - origin)
            across += length * math.sin(values[i] - origin)
    mean = origin + math.atan2(across, along)
    for i in range(len(weights)):  # One minus the mean resultant length, with no cancellation.
        if weights[i] > 0:
            lost = -math.expm1(-0.5 * spreads[i] ** 2)
            shortfall += weights[i] * (
                lost + (1 - lost) * 2 * math.sin((values[i] - mean) / 2) ** 2
            )
    return wrapped(mean), min(math.sqrt(-2 * math.log1p(-min(shortfall, 0.999))), math.pi)
