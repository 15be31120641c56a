"""The pieces of a nested step, which DPF, LA-DPF and EA-RBPF put together in their own ways.

The cloud is `outer` groups of `inner` full states. A move draws the outer states once per group
and the rest per particle, so any split can follow any other with no conversion.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from nestrack.algorithms.base import MOVE, Belief, Split, Step
from nestrack.algorithms.particle.cloud import CloudFilter
from nestrack.kernels.arrays import NO_INDICES, NO_VECTOR, Indices, Ints, Reals
from nestrack.kernels.gil import call_with_handoff
from nestrack.kernels.groups import (
    GRAIN,
    brief_group_ess,
    condition,
    draw_and_follow,
    draw_outer,
    nested_step,
    parents_grain,
    select_groups,
)
from nestrack.kernels.instructions import OUTPUTS
from nestrack.kernels.threads import PARTICLES_PER_THREAD, is_threaded, spread, thread_count
from nestrack.kernels.weights import summarise
from nestrack.model import Model
from nestrack.settings import FilterSettings


@dataclass(slots=True)
class Groups:
    """Groups in the middle of a step."""

    cloud: Reals
    """The old cloud."""
    weights: Reals
    """(particles,): its weights."""
    width: int
    starts: Indices
    """(groups,): the column of each group's first particle in it."""
    log_weights: Reals
    """(groups,): the outer weights."""
    repeats: int
    """How many groups in a row have the same parent."""
    members: Indices
    """(groups × width,): each group's particles if it has been resampled already; else empty."""


class NestedFilter(CloudFilter):
    nested: ClassVar[bool] = True

    def __init__(self, model: Model, settings: FilterSettings, splits: Sequence[Split]) -> None:
        super().__init__(model, settings, splits)
        self.outer = settings.outer or 0
        self.group_size = settings.inner or 0

    @property
    def particle_count(self) -> int:
        return self.outer * self.group_size

    def step(self, belief: Belief | None, step: Step) -> Belief:
        if belief is not None and step.motion == MOVE and step.split:
            return self.move(belief, step)
        return self.step_each(belief, step)

    @abstractmethod
    def move(self, belief: Belief, step: Step) -> Belief:
        """Move the cloud under the step's split, and weigh it."""

    def outer_ess(self, belief: Belief) -> float:
        """Return the ESS of the groups' weights, as a fraction."""
        cloud, summary, width = belief.arrays
        if cloud.shape[1] <= PARTICLES_PER_THREAD:
            return brief_group_ess(cloud, summary, width)
        return self.weights(belief)[2]

    def select(self, belief: Belief, step: Step, repeats: int = 1) -> Groups:
        """Resample whole groups, and repeat each survivor."""
        cloud, summary, width = belief.arrays
        count, weights = self.outer * step.effort * repeats, np.empty(cloud.shape[1])
        starts, log_weights = np.empty(count, np.uint32), np.empty(count)
        select_groups(
            cloud, summary, step.key, self.scheme, self.resample_below, width, repeats, weights,
            starts, log_weights,
        )  # fmt: skip
        return Groups(cloud, weights, width, starts, log_weights, repeats, NO_INDICES)

    def draw_outer(
        self, groups: Groups, step: Step, each: int = 1, resample_first: bool = False
    ) -> Reals:
        """Return `each` draws per group from the mixture over its particles' outer transitions."""
        tape, count = self.tapes.outer(step.split).draw, len(groups.starts)
        shared = _room_for(tape, count * each)
        if resample_first:
            groups.members = np.empty(count * groups.width, np.uint32)
        parents = count // groups.repeats
        spread(
            draw_outer, parents, parents * groups.width, tape, step.scalars, step.key, self.scheme,
            groups.cloud, groups.weights, groups.width, groups.starts, groups.repeats,
            groups.members, shared, grain=GRAIN,
        )  # fmt: skip
        return shared

    def condition(
        self, groups: Groups, shared: Reals, width: int, step: Step, log_sums: Reals = NO_VECTOR
    ) -> tuple[Indices, Reals]:
        """Weigh each group's particles by its outer draw, and resample them to `width`.

        Return the ancestors and their log weights.
        """
        tapes, count = self.tapes.outer(step.split), len(groups.starts)
        resampled, log_weights = len(groups.members) > 0, np.empty(count * width)
        ancestors = groups.members if resampled else np.empty(count * width, np.uint32)
        spread(
            condition, count, count * groups.width, tapes.density if resampled else tapes.weigh,
            step.scalars, step.key, self.scheme, self.resample_below, groups.cloud, groups.width,
            groups.starts, groups.members, groups.log_weights, shared, ancestors, log_weights,
            log_sums,
        )  # fmt: skip
        return ancestors, log_weights

    def move_inner(
        self, groups: Groups, ancestors: Indices, log_weights: Reals, shared: Reals, step: Step
    ) -> Belief:
        """Move the inner states given the outer ones, and weigh by the observations."""
        tape = self.tapes.advance(MOVE, step.observed, step.split, step.guided)
        count = len(ancestors)
        width = count // len(groups.log_weights)
        return self.advance(
            tape, step, groups.cloud, count, width, 0.0, log_weights, ancestors, shared
        )

    def follow(self, groups: Groups, shared: Reals, width: int, step: Step) -> Belief:
        """Condition each group on its outer draw, resample it to `width`, move it and weigh it."""
        return self.move_inner(groups, *self.condition(groups, shared, width, step), shared, step)

    def select_draw_follow(
        self, belief: Belief, step: Step, repeats: int = 1, resample_first: bool = False
    ) -> Belief:
        """Do those three in turn; with one thread, in one call that gives the same result."""
        old, old_summary, width = belief.arrays
        count = self.outer * step.effort * repeats * width
        tapes = self.tapes.outer(step.split)
        weigh = tapes.density if resample_first else tapes.weigh
        move = self.tapes.advance(MOVE, step.observed, step.split, step.guided)
        if is_threaded(count):
            return self._spread_step(belief, step, repeats, resample_first, weigh, move)
        cloud, summary = self.allocate(count)
        call_with_handoff(
            nested_step, tapes.draw, weigh, move, step.scalars, step.key, self.scheme,
            self.resample_below, repeats, width, int(resample_first), old, old_summary, cloud,
            summary,
        )  # fmt: skip
        return self.belief(cloud, summary, width)

    def _spread_step(
        self,
        belief: Belief,
        step: Step,
        repeats: int,
        resample_first: bool,
        weigh: Ints,
        move: Ints,
    ) -> Belief:
        groups, draw = self.select(belief, step, repeats), self.tapes.outer(step.split).draw
        parents, width = len(groups.starts) // repeats, groups.width
        grain, count = parents_grain(repeats * width), parents * repeats * width
        if parents < 4 * thread_count() * grain:  # Too coarse to share out evenly in one go.
            shared = self.draw_outer(groups, step, resample_first=resample_first)
            return self.follow(groups, shared, width, step)
        (cloud, summary), ancestors = self.allocate(count), np.empty(count, np.uint32)
        spread(
            draw_and_follow, parents, count, draw, weigh, move, step.scalars, step.key, self.scheme,
            self.resample_below, repeats, groups.cloud, groups.weights, groups.starts,
            groups.log_weights, ancestors if resample_first else NO_INDICES, ancestors,
            np.empty(count), _room_for(draw, parents * repeats), cloud, summary, grain=grain,
        )  # fmt: skip
        summarise(summary)
        return self.belief(cloud, summary, width)


def _room_for(tape: Ints, count: int) -> Reals:
    return np.empty((len(tape) - tape.item(OUTPUTS), count))
