"""Moments, chances and quantiles of single quantities, each a weighted sum of Gaussians.

`centres` is (quantities, parts), and `weights`, (parts,), sums to 1. `spreads` has the parts' sds
in the same shape, or is empty where the parts are points. `angles` is 1 for those on the circle.
"""

import math

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.jit import INTS, MATRIX, VECTOR, kernel, piece

# A normal with this sd is uniform on the circle to 1e-3, and has no mass beyond so many turns.
_WIDEST_ANGLE, _TURNS = 4.0, 5
_LARGEST = 1e150


@kernel(MATRIX, MATRIX, VECTOR, INTS, MATRIX, brief=True)
def moments(centres: Reals, spreads: Reals, weights: Reals, angles: Ints, out: Reals) -> None:
    """Write each mean and sd to `out`, (quantities, 2); an angle's are circular.

    Parts that aren't finite are left out. Where they have half of the weight, both are NaN.
    """
    for row in range(len(centres)):
        values = centres[row]
        total = first = second = origin = 0.0
        for part in range(len(weights)):
            weight, value = weights[part], values[part]
            if weight > 0 and abs(value) < _LARGEST:
                origin = value if total == 0 else origin
                total += weight
                if angles[row]:
                    weight *= math.exp(-0.5 * spreads[row, part] ** 2) if spreads.size else 1.0
                    first += weight * math.sin(value - origin)
                    second += weight * math.cos(value - origin)
                else:
                    first += weight * (value - origin)
        mean = origin + (math.atan2(first, second) if angles[row] else first / total)

        scatter = 0.0
        for part in range(len(weights)):
            weight, gap = weights[part], values[part] - mean
            if weight > 0 and abs(values[part]) < _LARGEST:
                variance = spreads[row, part] ** 2 if spreads.size else 0.0
                if angles[row]:  # 1 - R, for the length R of the mean vector, with no cancellation.
                    lost = -math.expm1(-0.5 * variance)
                    scatter += weight * (lost + (1 - lost) * 2 * math.sin(gap / 2) ** 2)
                else:
                    scatter += weight * (gap * gap + variance)
        scatter /= total
        if angles[row]:
            mean += math.tau * math.floor((math.pi - mean) / math.tau)
            scatter = min(-2 * math.log1p(-min(scatter, 0.999)), math.pi**2)
        sound = total > 0.5 and scatter < math.inf
        out[row, 0] = mean if sound else math.nan
        out[row, 1] = math.sqrt(scatter) if sound else math.nan


@piece
def _below(gap: float, spread: float) -> float:
    """Return the chance that a normal is at most `gap` above its mean."""
    if spread == 0:
        return 1.0 if gap >= 0 else 0.0 if gap < 0 else math.nan
    return 0.5 * math.erfc(-gap / (spread * math.sqrt(2.0)))


@kernel(MATRIX, MATRIX, VECTOR, INTS, VECTOR, brief=True)
def chances(centres: Reals, spreads: Reals, weights: Reals, strict: Ints, out: Reals) -> None:
    """Write the chance that each quantity is at most 0, or below 0 if it is `strict`."""
    for row in range(len(centres)):
        total = chance = 0.0
        for part in range(len(weights)):
            centre, spread = centres[row, part], spreads[row, part]
            total += weights[part]
            if not (strict[row] and centre == 0 and spread == 0):
                chance += weights[part] * _below(-centre, spread)
        out[row] = chance / total


@piece
def _mass_and_density(
    x: float, centres: Reals, spreads: Reals, weights: Reals, angle: int
) -> tuple[float, float]:
    """Return the mass up to x, from -π for an angle, and the density at x."""
    mass = density = 0.0
    for part in range(len(weights)):
        spread = min(spreads[part], _WIDEST_ANGLE) if angle else spreads[part]
        turns = min(int((abs(centres[part]) + 8 * spread + math.pi) / math.tau), _TURNS) * angle
        for turn in range(-turns, turns + 1):
            centre = centres[part] + turn * math.tau
            mass += weights[part] * _below(x - centre, spread)
            if turns:
                mass -= weights[part] * _below(-math.pi - centre, spread)
            if spread > 0:
                density += weights[part] * math.exp(-0.5 * ((x - centre) / spread) ** 2) / spread
    return mass, density / math.sqrt(math.tau)


@kernel(MATRIX, MATRIX, VECTOR, INTS, VECTOR, MATRIX, brief=True)
def quantiles(
    centres: Reals, spreads: Reals, weights: Reals, angles: Ints, levels: Reals, out: Reals
) -> None:
    """Improve the guesses in `out`, (quantities, levels), by Newton's method within a bracket.

    Every part must be finite and have a spread, though that may be 0. Angles are within ±π.
    """
    for row in range(len(centres)):
        means, sds, least, most = centres[row], spreads[row], math.inf, -math.inf
        for part in range(len(weights)):
            least = min(least, means[part] - 40 * sds[part])
            most = max(most, means[part] + 40 * sds[part])
        if angles[row]:
            least, most = max(least, -math.pi), min(most, math.pi)
        for at in range(len(levels)):
            low, high, level = least, most, levels[at]
            x = min(max(out[row, at], low), high)
            for attempt in range(100):
                mass, density = _mass_and_density(x, means, sds, weights, angles[row])
                if abs(mass - level) <= 1e-11 * min(level, 1 - level) and density > 0:
                    low = high = x
                    break
                low, high = (x, high) if mass < level else (low, x)
                x -= (mass - level) / density
                if not low < x < high or (attempt > 8 and attempt % 2):
                    x = 0.5 * (low + high)
                if not low < x < high:
                    break
            for part in range(len(weights)):  # A discrete value is given exactly.
                if sds[part] == 0 and low <= means[part] <= high:
                    high = means[part]
            out[row, at] = high
