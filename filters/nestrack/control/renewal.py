"""Measure how fast a model's noise renews a belief, which is what particles live on."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from nestrack.algorithms.base import Belief, Filter, Step
from nestrack.algorithms.particle.bootstrap import Bootstrap
from nestrack.algorithms.support import continuous
from nestrack.kernels.core.arrays import Reals
from nestrack.settings import FilterSettings

# Noise on a rate takes a few moves to reach what it is the rate of.
MOVES = 3
_PAIRS = 256


class Renewal:
    def __init__(self, algorithm: Filter) -> None:
        self._filter = algorithm

    @cached_property
    def _mover(self) -> Bootstrap:
        settings = FilterSettings(particles=2 * _PAIRS, resampling="systematic", resample_below=0)
        return Bootstrap(self._filter.model, settings, ())

    def measure(self, belief: Belief, step: Step, key: int) -> tuple[Reals, Reals]:
        """Repeat a step's move on pairs of equal draws. Return the covariance of the draws then,
        and the part of it that the moves' noise made, each with the former's diagonal scaled to 1.

        Both are 0 for a column that is known, whole-numbered or hidden.
        """
        model = self._filter.model
        draws = np.repeat(self._filter.sample(belief, _PAIRS, key), 2, axis=1)
        even = np.full(2 * _PAIRS, -math.log(2 * _PAIRS))
        moved: Belief = self._mover.from_particles(draws, even, 1)
        move = replace(step, observed=0, guided=False, effort=1, split=())
        for number in range(1, MOVES + 1):
            if moved.loglik > -math.inf:
                moved = self._mover.apply(moved, replace(move, key=key ^ number << 50))
        draws = self._mover.joint(moved).cloud[: len(model.columns)]
        draws = draws[:, np.isfinite(draws).all(axis=0).reshape(-1, 2).all(axis=1).repeat(2)]
        if moved.loglik == -math.inf or not draws.size:
            return (np.zeros((len(draws), len(draws))),) * 2

        space = self._filter.space
        counted = continuous(draws) & [column in model.states for column in model.columns]
        with np.errstate(all="ignore"):
            gaps, noise = space.minus(draws, moved.mean), space.minus(draws[:, ::2], draws[:, 1::2])
            spread = gaps.std(axis=1, keepdims=True)
            units = np.where(counted[:, None] & (spread > 0), 1 / spread, 0)
            gaps, noise = np.nan_to_num(gaps * units), np.nan_to_num(noise * units)
        count = draws.shape[1]
        return np.einsum("ik,jk->ij", gaps, gaps) / count, np.einsum(
            "ik,jk->ij", noise, noise
        ) / count
