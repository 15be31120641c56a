"""The look-ahead DPF (Ahmed, Bibalan, de Freitas and Fauvel, 2012, figure 4).

Each group tries several outer draws, each with an inner cloud, and only those that fit the new
observation survive. The belief keeps every candidate until the next move selects among them. So
the estimate uses them all, and observations that arrive later at the same time have their say.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from nestrack.algorithms.base import Belief, Split, Step
from nestrack.algorithms.nested.base import NestedFilter
from nestrack.algorithms.nested.blocks.step import Sizes
from nestrack.kernels.core.arrays import Reals
from nestrack.kernels.particles.groups import Groups
from nestrack.kernels.particles.resampling import resample
from nestrack.model import Model
from nestrack.settings import FilterSettings


class LookAheadDPF(NestedFilter):
    defaults: ClassVar[dict[str, Any]] = {
        "outer": 100,
        "inner": 19,
        "candidates": 4,
        "candidate_inner": None,
        "blocks": None,
        "resampling": "systematic",
        "resample_below": 1.0,
    }

    def __init__(self, model: Model, settings: FilterSettings, splits: Sequence[Split]) -> None:
        super().__init__(model, settings, splits)
        self.repeats = settings.candidates or 0
        self._trial_size = settings.candidate_inner = settings.candidate_inner or self.group_size
        self.fuses &= self._trial_size == self.group_size

    @property
    def particle_count(self) -> int:
        trials = self.outer * self.repeats * self._trial_size
        if self._trial_size == self.group_size:
            return trials
        # Each candidate still weighs all of its parent's particles.
        return max(trials, self.outer * self.repeats * self.group_size)

    @property
    def block_sizes(self) -> Sizes:
        candidates = self.outer * self.repeats
        if self._trial_size == self.group_size:
            return Sizes(candidates, look_ahead=True)
        return Sizes(self.outer, True, candidates, self._trial_size)

    def move(self, belief: Belief, step: Step) -> Belief:
        """The steps are numbered as in the paper's figure 4."""
        # Trial clouds of the full size need no second draw, and the next move selects among them.
        keep_trials = self._trial_size == self.group_size or not step.observed
        if keep_trials and self.can_fuse(step):
            return self.fused_move(belief, step)
        candidates = self.select(belief, step)
        shared = self.draw_outer(candidates, step)  # 1
        if keep_trials:
            return self._follow(candidates, shared, self.group_size, step)  # 2
        trial = self._follow(candidates, shared, self._trial_size, replace(step, key=step.key + 8))
        if trial.loglik == -math.inf:
            return trial
        chosen, shared = self._choose(candidates, shared, trial, step)  # 3
        return self._follow(chosen, shared, self.group_size, step)  # 4

    def _follow(self, groups: Groups, shared: Reals, width: int, step: Step) -> Belief:
        """Give each outer draw an inner cloud of `width` particles, and weigh it."""
        return self.move_inner(groups, self.condition(groups, shared, width, step), shared, step)

    def _choose(
        self, candidates: Groups, shared: Reals, trial: Belief, step: Step
    ) -> tuple[Groups, Reals]:
        """Resample candidates by their trials. A share of the prior bounds the correction."""
        chances = 0.9 * self.weights(trial)[1] + 0.1 * np.exp(candidates.log_weights)
        chosen = np.empty(self.outer * step.effort, np.uint32)
        resample(chances, self.scheme, step.key + 4, chosen)
        log_weights = candidates.log_weights[chosen] - np.log(chances[chosen] * len(chosen))
        starts = candidates.starts[chosen]
        kept = candidates._replace(starts=starts, log_weights=log_weights, repeats=1)
        return kept, shared.take(chosen, axis=1)
