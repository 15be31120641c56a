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
from nestrack.kernels.resampling import resample
from nestrack.model import Model
from nestrack.settings import FilterSettings


class LookAheadDPF(NestedFilter):
    defaults: ClassVar[dict[str, Any]] = {
        "outer": 100,
        "inner": 19,
        "candidates": 4,
        "candidate_inner": None,
        "resampling": "systematic",
        "resample_below": 1.0,
    }

    def __init__(self, model: Model, settings: FilterSettings, splits: Sequence[Split]) -> None:
        super().__init__(model, settings, splits)
        self._candidates = settings.candidates or 0
        self._trial_size = settings.candidate_inner = settings.candidate_inner or self.group_size

    @property
    def particle_count(self) -> int:
        trials = self.outer * self._candidates * self._trial_size
        if self._trial_size == self.group_size:
            return trials
        # Each candidate still weighs all of its parent's particles.
        return max(trials, self.outer * self._candidates * self.group_size)

    def move(self, belief: Belief, step: Step) -> Belief:
        if self._trial_size == self.group_size or not step.observed:
            return self.select_draw_follow(belief, step, self._candidates)

        # The trial clouds have another size, so they serve only to choose; as in the paper, the
        # chosen draws get fresh inner clouds. A share of the prior bounds the correction.
        candidates = self.select(belief, step, self._candidates)
        shared = self.draw_outer(candidates, step)
        trial = self.follow(candidates, shared, self._trial_size, replace(step, key=step.key + 8))
        if trial.loglik == -math.inf:
            return trial
        chances = 0.9 * self.weights(trial)[1] + 0.1 * np.exp(candidates.log_weights)
        chosen = np.empty(self.outer * step.effort, np.uint32)
        resample(chances, self.scheme, step.key + 4, chosen)
        log_weights = candidates.log_weights[chosen] - np.log(chances[chosen] * len(chosen))
        kept = replace(
            candidates, starts=candidates.starts[chosen], log_weights=log_weights, repeats=1
        )
        return self.follow(kept, shared.take(chosen, axis=1), self.group_size, step)
