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
from nestrack.algorithms.cloud import CloudFilter
from nestrack.kernels.arrays import NO_VECTOR, Indices, Reals
from nestrack.kernels.groups import resample_within, select_groups
from nestrack.kernels.threads import spread
from nestrack.model import Model
from nestrack.model.evaluation import evaluate
from nestrack.settings import FilterSettings


@dataclass(slots=True)
class Groups:
    """Groups in the middle of a step."""

    cloud: Reals
    """The old cloud."""
    members: Indices
    """(groups × width,): the column of each group's particles in it."""
    anchors: Indices
    """The same number of members from each group, drawn by weight."""
    log_weights: Reals
    """(groups,): the outer weights."""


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

    def select(self, belief: Belief, step: Step, repeats: int = 1, anchors_each: int = 1) -> Groups:
        """Resample whole groups, and repeat each survivor."""
        cloud, _, width = belief.arrays
        weights, outer_weights, outer_ess = self.weights(belief)
        count = self.outer * step.effort
        keep = count == len(outer_weights) and outer_ess > self.resample_below
        total = count * repeats
        members, log_weights = np.empty(total * width, np.uint32), np.empty(total)
        anchors = np.empty(total * anchors_each, np.uint32)
        select_groups(
            weights, outer_weights, 0 if keep else count, self.scheme, step.key + 1,
            members, anchors, log_weights,
        )  # fmt: skip
        return Groups(cloud, members, anchors, log_weights)

    def draw_outer(self, cloud: Reals, anchors: Indices, step: Step) -> Reals:
        """Move each anchor's outer states: a draw from the mixture over its group's particles."""
        tape = self.tapes.outer(step.split).draw
        return evaluate(tape, step.scalars, len(anchors), cloud, step.key + 2, anchors)

    def weigh_inner(self, cloud: Reals, members: Indices, shared: Reals, step: Step) -> Reals:
        """Return each member's log weight, given that its group drew `shared`."""
        tape = self.tapes.outer(step.split).weigh
        inner: Reals = evaluate(tape, step.scalars, len(members), cloud, 0, members, shared)[0]
        return inner

    def resample_inner(
        self,
        groups: Groups,
        inner: Reals,
        width: int,
        below: float,
        key: int,
        log_sums: Reals = NO_VECTOR,
    ) -> tuple[Indices, Reals]:
        """Resample within groups whose ESS is low; return the ancestors and their log weights."""
        count = len(groups.log_weights)
        ancestors, log_weights = np.empty(count * width, np.uint32), np.empty(count * width)
        spread(
            resample_within, count, len(inner), inner, groups.members, groups.log_weights, below,
            self.scheme, key, ancestors, log_weights, log_sums,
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
        inner = self.weigh_inner(groups.cloud, groups.members, shared, step)
        survivors = self.resample_inner(groups, inner, width, self.resample_below, step.key + 3)
        return self.move_inner(groups, *survivors, shared, step)
