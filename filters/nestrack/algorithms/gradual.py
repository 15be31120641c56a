"""A step for a search or a rescue: widen the moved belief, then weigh it gradually."""

import math
from dataclasses import replace

from nestrack.algorithms.base import Belief, Filter, Step, Widening
from nestrack.algorithms.nested.base import NestedFilter
from nestrack.algorithms.nested.recovery import temper_blocks
from nestrack.algorithms.particle.cloud import CloudFilter
from nestrack.algorithms.particle.tempering import temper


def gradual_step(
    algorithm: Filter, belief: Belief | None, step: Step, widening: Widening, key: int
) -> Belief:
    algorithm, belief = algorithm.hand_over(belief, step)
    if isinstance(algorithm, NestedFilter):
        return temper_blocks(algorithm, belief, step, widening, key)
    if isinstance(algorithm, CloudFilter):
        return temper(algorithm, belief, step, widening, key)
    if not widening.spread.any():
        return algorithm.step(belief, step)
    moved = algorithm.step(belief, replace(step, observed=0))
    if moved.loglik == -math.inf:
        return moved
    return algorithm.weigh_widened(moved, step, widening, key)
