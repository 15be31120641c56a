"""A step for a search or a rescue: widen the moved belief, then weigh it gradually."""

from nestrack.algorithms.base import Belief, Filter, Step, Widening


def gradual_step(
    algorithm: Filter, belief: Belief | None, step: Step, widening: Widening, key: int
) -> Belief:
    return algorithm.step_widened(belief, step, widening, key)
