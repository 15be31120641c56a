"""Make the links between the beliefs of any filter."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from nestrack.algorithms.base import MOVE, Belief, Filter, Step
from nestrack.algorithms.gaussian.gaussian_sum import GaussianSum
from nestrack.algorithms.gaussian.programs import NO_PROGRAM, Programs
from nestrack.algorithms.simulator import Simulator
from nestrack.algorithms.smoothing.links import (
    GaussianLink,
    Link,
    NoLink,
    Part,
    SameState,
    SampledLink,
)
from nestrack.algorithms.smoothing.marginals import Marginal, matched
from nestrack.algorithms.state_space import StateSpace
from nestrack.algorithms.support import continuous
from nestrack.algorithms.switching import Switching
from nestrack.errors import SettingsError
from nestrack.kernels.core.arrays import NO_MATRIX, Ints, Reals
from nestrack.kernels.gaussian.gaussian_sum import SUMMARY_SIZE, gaussian_step
from nestrack.kernels.posterior.rts import condition
from nestrack.model.analysis.structure import transition_reads
from nestrack.model.tapes.evaluation import standard_normals

# With more columns than this, a regression on all of them would mostly find chance.
_MOST_TOGETHER = 40
_PART_SIZE = 8
_ONE = np.ones(1)


class Linker:
    def __init__(self, algorithm: Filter, count: int) -> None:
        """`count` draws stand for a belief that isn't one Gaussian."""
        self._filter, self._model = algorithm, algorithm.model
        self.count = max(count, 2 * len(self._model.columns))
        self._simulator = Simulator(algorithm)
        self.space = StateSpace.of(self._model)
        self._no_widening = np.zeros(len(self._model.columns))

    @cached_property
    def _programs(self) -> Programs | None:
        """None unless a move takes one Gaussian to one."""
        own = self._filter.gaussian if isinstance(self._filter, Switching) else self._filter
        try:
            programs = (
                own.programs
                if isinstance(own, GaussianSum)
                else Programs(self._model, own.layout, 1)
            )
        except SettingsError:
            return None
        return programs if len(programs.motion) == 1 and not programs.has_switches else None

    @cached_property
    def _parts(self) -> list[Part]:
        columns = self._model.columns
        if len(columns) <= _MOST_TOGETHER:
            return [Part(np.arange(len(columns)), np.arange(len(columns)))]
        number = {column: at for at, column in enumerate(columns)}
        readers: list[set[int]] = [set() for _ in columns]
        for column, read in transition_reads(self._model).items():
            for source in read:
                readers[number[source]].add(number[column])
        blocks = [[number[x] for x in block] for block in self._filter.settings.blocks or ()]
        rest = sorted(set(number.values()).difference(*blocks))
        blocks += [rest[at : at + _PART_SIZE] for at in range(0, len(rest), _PART_SIZE)]
        parts = []
        for block in blocks:
            others = sorted(set().union(*(readers[at] for at in block)).difference(block))
            parts.append(Part(np.array(block), np.array(block + others[:_MOST_TOGETHER])))
        return parts

    def marginal(self, belief: Belief, key: int) -> Marginal:
        """Return all that a link needs of a belief."""
        running = self._filter.running(belief)
        if not running.self_adapting and (mixture := running.mixture(belief)):
            weights, means, roots, _ = mixture
            if len(weights) == 1:
                size = means.shape[1]
                gaussian = np.zeros((1 + size, size))
                gaussian[0], gaussian[1 : 1 + roots.shape[1]] = means[0], roots[0]
                return Marginal(gaussian, True)
            if self._model.rotations and self._programs:
                # A gyro's noise is too small to keep draws apart, on their way back.
                return Marginal(matched(mixture, belief.mean), True)
        return Marginal(np.ascontiguousarray(running.sample(belief, self.count, key)), False)

    def link(
        self, before: Marginal, after: Marginal, step: Step, widening: Sequence[float], key: int
    ) -> Link:
        """Return the link across a row, given the filter's marginals on both sides of it.

        `widening` is the sd of the noise that a search added to each column, if any.
        """
        if step.motion != MOVE and not any(widening):
            return SameState()
        spread = np.array(widening) if widening else self._no_widening
        mean, std = before.moments(self.space) if self._filter.substeps else (spread, spread)
        substeps = self._simulator.substeps(step, mean, std)  # type: ignore[arg-type]
        if before.is_gaussian and after.is_gaussian and self._programs:
            link = self._gaussian(self._programs, before.values, list(substeps), spread)
        else:
            link = self._sampled(before.draws(self.count, self.space), substeps, spread, key)
        return link or NoLink(before)

    def _gaussian(
        self, programs: Programs, gaussian: Reals, substeps: list[Reals], spread: Reals
    ) -> Link | None:
        size, whole = gaussian.shape[1], None
        for number in range(max(len(substeps), 1)):
            joint = (
                _joint(programs, self.space.kinds, gaussian, substeps[number])
                if substeps
                else np.tile(gaussian, 2)
            )
            link, last = np.empty((2 + 2 * size, size)), number + 1 >= len(substeps)
            if joint is None or not condition(joint, spread if last else self._no_widening, link):
                return None
            part = GaussianLink(link, self.space)
            whole = whole.then(part) if whole else part
            if not last:
                gaussian = np.concatenate([joint[:1, :size], np.linalg.qr(joint[1:, :size], "r")])
        return whole

    def _sampled(
        self, before: Reals, substeps: Iterator[Reals], spread: Reals, key: int
    ) -> Link | None:
        after = self._simulator.move(before, substeps, key)
        if spread.any():
            noise = standard_normals(len(after), after.shape[1], key + 1)
            after = after + np.where(continuous(after), spread, 0)[:, None] * noise
        alive = (np.abs(after) < 1e150).all(axis=0)
        if not alive.all():
            before, after = before[:, alive], after[:, alive]
        if before.shape[1] < max(self.count // 16, len(before) + 2):
            return None
        return SampledLink(before, after, self._parts, self.space, key + 2)


def _joint(programs: Programs, kinds: Ints, gaussian: Reals, scalars: Reals) -> Reals | None:
    """Return the Gaussian of the columns after a move and before it, unless it isn't finite."""
    size = 2 * gaussian.shape[1]
    _, joint = gaussian_step(
        programs.joint_move, NO_PROGRAM, scalars, np.tile(kinds, 2), NO_MATRIX, 0, 1.0, _ONE,
        gaussian[None], np.empty(SUMMARY_SIZE + 2 * size),
    )  # fmt: skip
    return joint[0] if len(joint) else None
