"""Measure how fast a model's noise renews a belief, which is what particles live on."""

import math
from functools import cached_property

import numpy as np

from nestrack.algorithms.base import Belief, Filter, Step
from nestrack.algorithms.particle.bootstrap import Bootstrap
from nestrack.kernels.controllers.mixing_sums import scaled_covariances
from nestrack.kernels.core.arrays import Reals
from nestrack.settings import FilterSettings

# Noise on a rate takes a few moves to reach what it is the rate of.
MOVES = 3
_PAIRS = 256
_EVEN = np.full(2 * _PAIRS, -math.log(2 * _PAIRS))


class Mixing:
    def __init__(self, algorithm: Filter) -> None:
        self._filter, model = algorithm, algorithm.model
        self._is_state = (np.arange(len(model.columns)) < len(model.states)).astype(float)

    @cached_property
    def _mover(self) -> Bootstrap:
        settings = FilterSettings(particles=2 * _PAIRS, resampling="systematic", resample_below=0)
        return Bootstrap(self._filter.model, settings, ())

    def measure(self, belief: Belief, step: Step, key: int) -> tuple[Reals, Reals]:
        """Repeat a step's move on pairs of equal draws. Return the covariance of the draws then,
        and the part of it that the moves' noise made, each with the former's diagonal scaled to 1.

        Both are 0 for a column that is known, whole-numbered or hidden.
        """
        space, size = self._filter.space, len(self._is_state)
        draws = np.repeat(self._filter.sample(belief, _PAIRS, key), 2, axis=1)
        moved: Belief = self._mover.from_particles(draws, _EVEN, 1)
        move = Step(step.motion, step.scalars, 0, key)
        for number in range(1, MOVES + 1):
            if not moved.is_impossible:
                move.key = key ^ number << 50
                moved = self._mover.apply(moved, move)
        spread, noise = np.zeros((size, size)), np.zeros((size, size))
        if moved.is_impossible:
            return spread, noise
        draws = self._mover.joint(moved).cloud[:size]
        if moved.ess < 1 - 1e-9:
            alive = np.isfinite(draws).all(axis=0).reshape(-1, 2).all(axis=1).repeat(2)
            draws = np.ascontiguousarray(draws[:, alive])
        gaps, apart = space.minus(draws, moved.mean), space.minus(draws[:, ::2], draws[:, 1::2])
        scaled_covariances(draws, gaps, apart, self._is_state.copy(), spread, noise)
        return spread, noise
