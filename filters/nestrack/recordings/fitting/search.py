"""Search the box for the peak of a recording's likelihood."""

import math
import statistics
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from nestrack.control.tuning.spsa import Gains, Spsa
from nestrack.kernels.core.arrays import Reals
from nestrack.recordings.fitting.box import Box
from nestrack.recordings.fitting.likelihood import Likelihood
from nestrack.recordings.fitting.peak import Function, Quadratic, climb, expand, first_steps

Progress = Callable[[int, float, Mapping[str, float]], None]
"""Told after each pass over the data of their number, and the best log-likelihood and values."""

# In nats, the fall over which differences are taken. A Gaussian sum's splits make it a bit rough.
_DROPS = {"kalman": 0.002, "ukf": 0.01, "gaussian-sum": 0.1}
_SPSA_STEPS, _SPSA_GAINS = 30, Gains(first=0.3, patience=10, floor=0.02, probe=0.3)
_DRAWS_AVERAGED, _NOISY_NEWTON_STEPS = 3, 3
# Sizes are scanned by this factor at a time.
_STRIDE, _MOST_STRIDES = 5.0, 60
_MOST_ESCAPES = 3
# Values that are impossible count as this many nats a reading below the start.
_IMPOSSIBLE = 1e6


class Search:
    def __init__(self, box: Box, progress: Progress) -> None:
        self._box, self._progress = box, progress
        self._passes = 0

    def run(self, likelihood: Likelihood, start: Reals) -> tuple[Reals, Quadratic, float]:
        """Return the peak, the shape of the log-likelihood around it, and its height."""
        known: dict[tuple[int, bytes], float] = {}
        best, floor = (-math.inf, start), -math.inf

        def height(point: Reals, draw: int = 0) -> float:
            nonlocal best
            key = draw, point.tobytes()
            if key not in known:
                known[key] = likelihood(self._box.values(point), draw)
                best = (known[key], point.copy()) if known[key] > best[0] else best
                self._passes += 1
                self._progress(self._passes, best[0], self._box.values(best[1]))
            return max(known[key], floor)

        point = self._in_scale(height, start)
        first = abs(height(point)) if height(point) > -math.inf else 0.0
        floor = -1e3 * first - _IMPOSSIBLE * likelihood.count
        if not likelihood.kind:
            point, shape = self._sampled(height, point)
            return point, shape, height(point)
        drop = _DROPS[likelihood.kind]
        point, shape = climb(height, point, drop)
        for _ in range(_MOST_ESCAPES):
            better = self._off_plateau(height, point, shape)
            if height(better) < height(point) + 10 * drop:
                break
            point, shape = climb(height, better, drop)
        return point, shape, height(point)

    def _in_scale(self, height: Function, point: Reals) -> Reals:
        """Scale all the sizes together while that helps: the start may be in other units."""
        for factor in (_STRIDE, 1 / _STRIDE):
            start = point
            for _ in range(_MOST_STRIDES):
                ahead = self._box.scaled(point, np.full(len(point), factor))
                if height(ahead) <= height(point) > -math.inf:
                    break
                point = ahead
            if point is not start and height(point) > -math.inf:
                break
        return point

    def _off_plateau(self, height: Function, point: Reals, shape: Quadratic) -> Reals:
        """Try larger values of each size that is too small to matter, where there is no slope."""
        tried = [point]
        for at in np.flatnonzero(shape.information.diagonal() * self._box.decades(point) ** 2 < 1):
            factors = np.where(np.arange(len(point)) == at, _STRIDE, 1.0)
            for number in range(_MOST_STRIDES):
                tried.append(self._box.scaled(tried[-1] if number else point, factors))
                if height(tried[-1]) < height(point) - 3:
                    break
        return max(tried, key=height)

    def _sampled(self, height: Callable[..., float], point: Reals) -> tuple[Reals, Quadratic]:
        """SPSA gets near. Then Newton's method, on differences that rise well above the noise."""
        box = self._box
        spsa = Spsa(box.values(point), box.bounds, _SPSA_GAINS)

        def cost(values: dict[str, float], draw: int) -> float:
            return -height(box.point(values), draw)

        for draw in range(1, _SPSA_STEPS + 1):
            spsa.improve(partial(cost, draw=draw), draw)
        point, draws = box.point(spsa.values()), range(_DRAWS_AVERAGED)
        noise = statistics.stdev(height(point, draw) for draw in range(2 * _DRAWS_AVERAGED))
        averaged: Function = lambda at: statistics.fmean(height(at, x) for x in draws)  # noqa: E731
        steps = 5 * first_steps(len(point))
        for _ in range(_NOISY_NEWTON_STEPS):
            shape = expand(averaged, point, steps, max(1.0, 5 * noise))
            start, point, steps = point, shape.peak(2.0), shape.steps
            if (abs(point - start) < steps / 2).all():
                break
        return point, shape
