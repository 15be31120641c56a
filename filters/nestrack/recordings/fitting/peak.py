"""Find the peak of a log-likelihood in the unit box, and measure its shape there."""

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from nestrack.kernels.core.arrays import Reals

Function = Callable[[Reals], float]

_FIRST_STEP, _SHORTEST, _LONGEST = 0.01, 1e-32, 0.25
# A curvature below this share of those along the axes is within the error of its measurement.
FLAT = 2e-4
_MOST_CLIMBS, _MOST_NEWTON_STEPS = 6, 6
# In nats: from a gain this small, Newton's method takes over.
_NEAR = 2.0


class Quadratic(NamedTuple):
    """A function's expansion about `centre`, from differences over `steps`."""

    centre: Reals
    steps: Reals
    slopes: Reals
    information: Reals
    """Minus the second derivatives."""

    def peak(self, reach: float) -> Reals:
        """Return the highest point in the box within so many steps, flat directions aside."""
        centre, steps = self.centre, self.steps
        slopes, bends = self.slopes * steps, self.information * np.outer(steps, steps)
        sizes, axes = np.linalg.eigh(bends)
        bends = axes * np.maximum(abs(sizes), FLAT * abs(sizes).max() + 1e-9) @ axes.T
        limits = np.clip(np.stack([-centre, 1 - centre], axis=1) / steps[:, None], -reach, reach)
        found = minimize(
            lambda move: (move @ bends @ move / 2 - slopes @ move, bends @ move - slopes),
            np.zeros(len(steps)),
            jac=True,
            bounds=limits,
            method="L-BFGS-B",
            options={"ftol": 1e-15, "gtol": 1e-12},
        )
        return np.asarray(np.clip(centre + found.x * steps, 0, 1))

    def gain(self, start: Reals, end: Reals) -> float:
        def height(point: Reals) -> float:
            move = point - self.centre
            return float(self.slopes @ move - move @ self.information @ move / 2)

        return height(end) - height(start)


def expand(function: Function, point: Reals, steps: Reals, drop: float) -> Quadratic:
    """Measure a function about a point, over steps at which it falls by about `drop`."""
    steps, axes = steps.copy(), np.eye(len(point))
    drop = max(drop, 1e-9 * abs(function(point)))  # Well above the rounding error.
    for at, axis in enumerate(axes):
        for _ in range(20):
            middle = np.where(axis, np.clip(point, steps, 1 - steps), point)
            sides = function(middle + axis * steps) + function(middle - axis * steps)
            fall = abs(function(middle) - sides / 2)
            wanted = steps[at] * np.clip(np.sqrt(drop / (fall + 1e-300)), 0.03, 10)
            wanted = np.clip(wanted, _SHORTEST + 1e-13 * point[at], _LONGEST)
            if 0.4 < wanted / steps[at] < 2.5:
                break
            steps[at] = wanted
    centre, moves = np.clip(point, steps, 1 - steps), axes * steps
    ahead, behind = (np.array([function(centre + way * x) for x in moves]) for way in (1, -1))
    falls = np.diag(2 * function(centre) - ahead - behind)
    for i, j in combinations(range(len(point)), 2):
        sides = function(centre + moves[i] + moves[j]) + function(centre - moves[i] - moves[j])
        falls[i, j] = falls[j, i] = (2 * function(centre) - sides - falls[i, i] - falls[j, j]) / 2
    return Quadratic(centre, steps, (ahead - behind) / (2 * steps), falls / np.outer(steps, steps))


def first_steps(count: int) -> Reals:
    return np.full(count, _FIRST_STEP)


def climb(function: Function, point: Reals, drop: float) -> tuple[Reals, Quadratic]:
    """Return the peak of a smooth function, by L-BFGS-B (Byrd et al., 1995) and Newton's method.

    Differences span a fall of `drop`, which must be well above the function's roughness.
    """
    shape = expand(function, point, first_steps(len(point)), drop)
    for _ in range(_MOST_CLIMBS):
        if shape.gain(point, shape.peak(np.inf)) < _NEAR:
            break
        start, point = point, _quasi_newton(function, point, shape, drop)
        shape = expand(function, point, shape.steps, drop)
        if function(point) < function(start) + drop:
            break
    for _ in range(_MOST_NEWTON_STEPS):
        ahead = shape.peak(np.inf)
        tries = (point + (ahead - point) * share for share in (1, 0.3, 0.1))
        better = next((x for x in tries if function(x) > function(point)), None)
        if better is None:
            break
        point, gain = better, function(better) - function(point)
        if gain < drop / 50:
            break
        shape = expand(function, point, shape.steps, drop)
    return point, shape


def _quasi_newton(function: Function, point: Reals, shape: Quadratic, drop: float) -> Reals:
    # In these units the first step is Newton's along each axis, but never across the whole box.
    scale = np.sqrt(np.maximum(abs(shape.information.diagonal()), abs(shape.slopes) / _LONGEST) + 1)
    options = {
        "eps": drop / 5,
        "ftol": drop / max(abs(function(point)), 1),
        "maxls": 8,
        "maxiter": 50,
    }
    found = minimize(
        lambda x: -function(x / scale),
        point * scale,
        bounds=[(0, x) for x in scale],
        method="L-BFGS-B",
        options=options,
    )
    end: Reals = np.clip(found.x / scale, 0, 1)
    return end if function(end) > function(point) else point
