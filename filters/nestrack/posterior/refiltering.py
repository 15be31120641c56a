"""Filter a trail's rows again, as they are explained in hindsight.

Rows that a kernel took go through a series kernel. A jump, and any other row, is stepped in Python.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nestrack.control.gaussian_rows import GaussianRows
from nestrack.control.layout import DEFAULT_GATE, gate_score
from nestrack.control.stepping import FilterState, Reading
from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.rows.series import STATE
from nestrack.kernels.rows.target_record import NULL, STALE
from nestrack.posterior.trail import Stretch, Table, Trail

_AT_ONCE_BYTES = 2**22


class Series(NamedTuple):
    """Rows that a series kernel has filtered."""

    before: FilterState
    indices: Ints
    rows: Reals
    kept: Reals
    joints: Reals
    """Both as in `kernels.rows.series`."""
    scalars: Reals
    after: FilterState


class Stepped(NamedTuple):
    before: FilterState
    reading: Reading
    scalars: Reals
    after: FilterState


class Explained(NamedTuple):
    """A table's rows, without the readings that are set aside, and what else is said of them."""

    rows: Reals
    levels: Reals
    jumps: Ints
    """The numbers of those at which the state jumped."""


class Refilter:
    def __init__(self, trail: Trail, jumps: bool) -> None:
        """If there may be `jumps`, any reading in use that proves to be beyond the gate is one."""
        self._trail, self._layout, self._stepper = trail, trail.layout, trail.stepper
        gaussian = trail.layout.gaussian
        self.rows = GaussianRows(trail.layout, gaussian, with_joints=True) if gaussian else None
        self._most = gate_score(DEFAULT_GATE) if jumps else math.inf

    def explained(self, table: Table, position: int) -> Explained:
        rows, levels, unused = table.rows.copy(), table.levels.copy(), table.faults != 0
        said = self._trail.path[position : position + len(rows)]
        known = np.flatnonzero(said[:, 0] >= 0)
        levels[known], wild, jumped = self._trail.hindsight.decoded(said[known])
        unused[known] = wild | (table.faults[known] == STALE)
        readings = rows[:, rows.shape[1] - unused.shape[1] :]
        readings[unused & ~np.isnan(readings)] = NULL
        return Explained(rows, levels, known[jumped])

    def forward(self, number: int) -> Iterator[Series | Stepped]:
        """Yield the parts of a stretch."""
        stretch, start = self._trail[number], None
        # Where the rivals were awake, the state that was kept is not that of one explanation.
        position, path = stretch.position, self._trail.path
        if number and stretch.start.belief and position <= len(path) and path[position - 1, 0] >= 0:
            earlier = self._trail[number - 1]
            for part in self._parts(earlier, earlier.start):
                start = part.after
        return self._parts(stretch, start or stretch.start)

    def _parts(self, stretch: Stretch, state: FilterState) -> Iterator[Series | Stepped]:
        position, trail = stretch.position, self._trail
        for part, scalars in stretch.parts:
            if isinstance(part, Table):
                for done in self._table(
                    state, part.indices, self.explained(part, position), scalars
                ):
                    yield done
                    state = done.after
                position += len(part.rows)
                continue
            if position < len(trail.path) and trail.path[position, 0] >= 0:
                part = trail.hindsight.revised(state, part, scalars, trail.path[position])
            done = Stepped(state, part, scalars, self._stepper.replay(state, part, scalars))
            yield done
            state, position = done.after, position + 1

    def _table(
        self, state: FilterState, indices: Ints, said: Explained, scalars: Reals
    ) -> Iterator[Series | Stepped]:
        assert self.rows is not None
        done, ends, stepper = 0, [*said.jumps.tolist(), len(indices)], self._stepper
        joint_shape, numbers = self.rows.joint_shape, self.rows.numbers_under(scalars)
        at_once = max(_AT_ONCE_BYTES // (8 * math.prod(joint_shape)), 16)
        while done < len(indices):
            stop = min(next(end for end in ends if end >= done), done + at_once)
            flat, part = self.rows.flat_state(state), slice(done, stop)
            if flat is not None and stop > done:
                kept, joints = (
                    np.empty((stop - done, STATE + len(flat))),
                    np.zeros((stop - done, *joint_shape)),
                )
                rows, levels = said.rows[part], said.levels[part]
                if count := self.rows.filter_series(
                    numbers, flat, rows, levels, self._most, kept, joints
                ):
                    after, own = self.rows.filter_state(flat), indices[done : done + count]
                    yield Series(
                        state, own, rows[:count], kept[:count], joints[:count], scalars, after
                    )
                    state, done = after, done + count
                    continue
            reading = stepper.reading_at(int(indices[done]), said.rows[done].tolist())
            reading = replace(reading, levels=tuple(said.levels[done].tolist()))
            if self._most < math.inf:
                reading = self._trail.hindsight.with_jump(state, reading, scalars, done in ends)
            after = stepper.replay(state, reading, scalars)
            yield Stepped(state, reading, scalars, after)
            state, done = after, done + 1
