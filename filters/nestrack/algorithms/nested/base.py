"""The pieces of a nested step, which DPF, LA-DPF and EA-RBPF put together in their own ways.

The cloud is `outer` groups of `inner` full states. A move draws the outer states once per group
and the rest per particle, so any split can follow any other with no conversion. Under a split
that leaves independent blocks, `blocks` takes the step instead.
"""

from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar, cast

import numpy as np

from nestrack.algorithms.base import LOOSE, MOVE, STAY, Belief, Points, Split, Step, Widening
from nestrack.algorithms.nested.blocks.beliefs import BlockBelief, BlockLayout
from nestrack.algorithms.nested.blocks.step import BlockStep, Sizes, group_ess
from nestrack.algorithms.nested.defaults import separations
from nestrack.algorithms.nested.recovery import temper_blocks
from nestrack.algorithms.particle.cloud import CloudBelief, CloudFilter
from nestrack.kernels.core.arrays import NO_INDICES, NO_VECTOR, Ints, Reals
from nestrack.kernels.core.instructions import OUTPUTS
from nestrack.kernels.core.threads import is_threaded, spread, thread_count
from nestrack.kernels.particles.groups import (
    GRAIN,
    Groups,
    MoveTapes,
    Sampling,
    Survivors,
    condition,
    draw_and_follow,
    draw_outer,
    nested_step,
    parents_grain,
    select_groups,
)
from nestrack.kernels.particles.weights import summarise
from nestrack.model import Model
from nestrack.settings import FilterSettings


class NestedFilter(CloudFilter):
    nested: ClassVar[bool] = True
    repeats = 1

    def __init__(self, model: Model, settings: FilterSettings, splits: Sequence[Split]) -> None:
        super().__init__(model, settings, splits)
        self.outer = settings.outer or 0
        self.group_size = settings.inner or 0
        self._block_steps: dict[Split, BlockStep] = {}
        found = separations(model, settings.blocks, self.splits) if settings.blocks else {}
        for split, separation in found.items():
            # Blocks are independent only given the outer values, so their split is never loose.
            block_step = BlockStep(BlockLayout(self, split, separation))
            self._block_steps[split] = self._block_steps[(*split, LOOSE)] = block_step
        self.fuses = not self._block_steps and all(self.splits or [()])

    @property
    def particle_count(self) -> int:
        return self.outer * self.group_size

    @property
    def block_sizes(self) -> Sizes:
        return Sizes(self.outer)

    @property
    def belief_bytes(self) -> int:
        groups = self.particle_count // self.group_size
        with_blocks = [x.layout.bytes_for(groups) for x in self._block_steps.values()]
        return max([super().belief_bytes, *with_blocks])

    def step(self, belief: Belief | None, step: Step) -> Belief:
        if self._block_steps and (block_step := self._block_step(belief, step)):
            return block_step(belief, step, self.block_sizes)
        if belief is not None and step.motion == MOVE and step.split:
            after = self.move(belief, step)
            if self.predicts(step):
                cast(CloudBelief, after).predicts = True
            return after
        return self.step_each(belief, step)

    def step_widened(
        self, belief: Belief | None, step: Step, widening: Widening, key: int
    ) -> Belief:
        return temper_blocks(self, belief, step, widening, key)

    def joint(self, belief: Belief) -> CloudBelief:
        return belief.joint() if isinstance(belief, BlockBelief) else cast(CloudBelief, belief)

    def points(self, belief: Belief) -> Points | None:
        return None if isinstance(belief, BlockBelief) else super().points(belief)

    def _block_step(self, belief: Belief | None, step: Step) -> BlockStep | None:
        """Only a move under another split changes the form of a belief."""
        if step.motion != STAY and step.split:
            return self._block_steps.get(step.split)
        return self._block_steps[belief.layout.split] if isinstance(belief, BlockBelief) else None

    @abstractmethod
    def move(self, belief: Belief, step: Step) -> Belief:
        """Move the cloud under the step's split, and weigh it."""

    def fused_tapes(self, step: Step) -> tuple[Ints, ...]:
        if step.motion != MOVE:
            return super().fused_tapes(step)
        outer = self.tapes.outer(step.split)
        move = self.tapes.advance(MOVE, step.observed, step.split, step.guided)
        return move, outer.draw, outer.density if self.resamples_first else outer.weigh

    def predicts(self, step: Step) -> bool:
        return super().predicts(step) and self.resample_below >= 1 and not self.resamples_first

    def outer_ess(self, belief: Belief) -> float:
        """Return the ESS of the groups' weights, as a fraction."""
        if isinstance(belief, BlockBelief):
            return group_ess(belief.factors.weights)
        return cast(CloudBelief, belief).outer_ess or self.weights(belief)[2]

    def densities(self, belief: Belief) -> Reals | None:
        return belief.densities if isinstance(belief, BlockBelief) else None

    def covariance(self, belief: Belief) -> Reals:
        if isinstance(belief, BlockBelief):
            return belief.layout.covariance(belief)
        return super().covariance(belief)

    def sample(self, belief: Belief, count: int, key: int) -> Reals:
        if isinstance(belief, BlockBelief):
            return belief.layout.sample(belief.factors, count, key)
        return super().sample(belief, count, key)

    def export(self, belief: Belief) -> list[Reals]:
        if isinstance(belief, BlockBelief):
            return belief.layout.export(belief)
        return super().export(belief)

    def rebuild(self, arrays: list[Reals]) -> Belief:
        if len(arrays) == 1:
            return super().rebuild(arrays)
        for split, block_step in self._block_steps.items():
            if split in self.splits and arrays[0].item(0) == self.splits.index(split):
                return block_step.layout.rebuild(arrays)
        raise ValueError("a belief has blocks that its split lacks")

    def sampling(self, step: Step) -> Sampling:
        return Sampling(step.scalars, step.key, self.scheme, self.resample_below)

    def select(self, belief: Belief, step: Step) -> Groups:
        """Resample whole groups, and give each survivor its `repeats`.

        If it `resamples_first`, `draw_outer` will resample within each group before it draws.
        """
        joint, repeats = self.joint(belief), self.repeats
        cloud, summary, width = joint.cloud, joint.summary, joint.width
        count, weights = self.outer * step.effort * repeats, np.empty(cloud.shape[1])
        starts, log_weights = np.empty(count, np.uint32), np.empty(count)
        members = np.empty(count * width, np.uint32) if self.resamples_first else NO_INDICES
        groups = Groups(cloud, weights, width, starts, log_weights, repeats, members)
        select_groups(self.sampling(step), summary, groups)
        return groups

    def draw_outer(self, groups: Groups, step: Step, each: int = 1) -> Reals:
        """Return `each` draws per group from the mixture over its particles' outer transitions."""
        tape, count = self.tapes.outer(step.split).draw, len(groups.starts)
        shared, parents = _room_for(tape, count * each), count // groups.repeats
        arguments = tape, self.sampling(step), groups, shared
        spread(draw_outer, parents, parents * groups.width, *arguments, grain=GRAIN)
        return shared

    def condition(
        self, groups: Groups, shared: Reals, width: int, step: Step, log_sums: Reals = NO_VECTOR
    ) -> Survivors:
        """Weigh each group's particles by its outer draw, and resample them to `width`."""
        tapes, count = self.tapes.outer(step.split), len(groups.starts)
        tape = tapes.density if len(groups.members) else tapes.weigh
        survivors = _room_for_survivors(groups, width)
        arguments = tape, self.sampling(step), groups, shared, survivors, log_sums
        spread(condition, count, count * groups.width, *arguments)
        return survivors

    def move_inner(self, groups: Groups, survivors: Survivors, shared: Reals, step: Step) -> Belief:
        """Move the inner states given the outer ones, and weigh by the observations."""
        tape = self.tapes.advance(MOVE, step.observed, step.split, step.guided)
        ancestors, log_weights = survivors
        count = len(ancestors)
        width = count // len(groups.log_weights)
        return self.advance(
            tape, step, groups.cloud, count, width, 0.0, log_weights, ancestors, shared
        )

    def can_fuse(self, step: Step) -> bool:
        """Tell whether `fused_move` pays: not if threads couldn't share its work out evenly."""
        parents, offspring = self.outer * step.effort, self.repeats * self.group_size
        if not is_threaded(parents * offspring):
            return True
        return parents >= 4 * thread_count() * parents_grain(offspring)

    def fused_move(self, belief: Belief, step: Step) -> Belief:
        """Return what the four pieces above give in turn, with fewer calls from Python."""
        width, repeats, parents = self.group_size, self.repeats, self.outer * step.effort
        count, (move, draw, weigh) = parents * repeats * width, self.fused_tapes(step)
        cloud, summary = self.allocate(count)
        if is_threaded(count):
            groups = self.select(belief, step)
            spread(
                draw_and_follow, parents, count, MoveTapes(draw, weigh, move),
                self.sampling(step), groups, _room_for(draw, parents * repeats),
                _room_for_survivors(groups, width), cloud, summary,
                grain=parents_grain(repeats * width),
            )  # fmt: skip
            summarise(summary)
            return self.belief(cloud, summary, width)
        old = self.joint(belief)
        outer_ess = nested_step(
            draw, weigh, move, step.scalars, step.key, self.scheme, self.resample_below,
            old.cloud, old.summary, old.width, repeats, int(self.resamples_first), cloud, summary,
        )  # fmt: skip
        after = self.belief(cloud, summary, width)
        after.outer_ess = outer_ess
        return after


def _room_for(tape: Ints, count: int) -> Reals:
    return np.empty((len(tape) - tape.item(OUTPUTS), count))


def _room_for_survivors(groups: Groups, width: int) -> Survivors:
    count = len(groups.starts) * width
    ancestors = groups.members if len(groups.members) else np.empty(count, np.uint32)
    return Survivors(ancestors, np.empty(count))
