"""The bootstrap filter (Gordon, Salmond and Smith, 1993): resample, move, weigh.

Resampling waits for the next move, so an estimate never carries its noise, and rows at one time
simply multiply their weights.
"""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

from nestrack.algorithms.base import MOVE, START, Belief, Split, Step, Widening
from nestrack.algorithms.particle.cloud import CloudFilter
from nestrack.algorithms.particle.tempering import temper
from nestrack.kernels.core.instructions import BLOCK
from nestrack.kernels.core.threads import is_threaded, spread
from nestrack.kernels.particles.bootstrap import (
    BRIEF_WORK,
    KEEP,
    bootstrap_step,
    brief_bootstrap_step,
)
from nestrack.kernels.particles.resampling import STRATIFIED
from nestrack.kernels.particles.weights import summarise
from nestrack.model import Model
from nestrack.settings import FilterSettings


class Bootstrap(CloudFilter):
    defaults: ClassVar[dict[str, Any]] = {
        "particles": 2000,
        "resampling": "systematic",
        "resample_below": 0.5,
    }

    def __init__(self, model: Model, settings: FilterSettings, splits: Sequence[Split]) -> None:
        super().__init__(model, settings, splits)
        self._particles = settings.particles or 0
        self.fuses = self.scheme <= STRATIFIED

    @property
    def particle_count(self) -> int:
        return self._particles

    def step(self, belief: Belief | None, step: Step) -> Belief:
        if belief is None or step.motion == START:
            return self.step_each(None, step)
        before = self.joint(belief)
        old, old_summary = before.cloud, before.summary
        count, scheme = old.shape[1], KEEP
        if step.motion == MOVE:
            wanted = self._particles * step.effort
            if belief.ess <= self.resample_below or count != wanted:
                count, scheme = wanted, self.scheme

        tape = self.tapes.advance(step.motion, step.observed, (), step.guided)
        if scheme > STRATIFIED:
            ancestors = self.ancestors(belief, count, scheme, step.key + 1)
            return self.advance(tape, step, old, count, 1, -math.log(count), ancestors=ancestors)
        cloud, summary = self.allocate(count)
        arguments = tape, step.scalars, step.key, scheme, old, old_summary, cloud, summary
        if count * len(tape) <= BRIEF_WORK:
            brief_bootstrap_step(*arguments)
        elif not is_threaded(count):
            bootstrap_step(*arguments, 0, count)
        elif spread(bootstrap_step, count, count, *arguments, grain=BLOCK) > 1:
            summarise(summary)
        after = self.belief(cloud, summary, 1)
        after.predicts = scheme != KEEP and self.predicts(step)
        return after

    def step_widened(
        self, belief: Belief | None, step: Step, widening: Widening, key: int
    ) -> Belief:
        return temper(self, belief, step, widening, key)
