"""All the rows that a filter took, kept so that any stretch of them can be filtered again."""

import pickle
import tempfile
from dataclasses import dataclass, field, replace
from typing import IO, NamedTuple, cast

import numpy as np

from nestrack.control.hindsight import Hindsight
from nestrack.control.layout import Layout
from nestrack.control.stepping import FilterState, Reading
from nestrack.control.timeline import MOST_ROWS
from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.rows.target_record import TIME

_FEWEST_DRAWS, _MOST_DRAWS = 2048, 32768
_STRETCH_BYTES, _LONGEST_STRETCH = 32 * 2**20, 1024
# No late row or rescue reaches further back.
_UNSETTLED = 2 * MOST_ROWS + 8
_IN_MEMORY = 2**20


class Table(NamedTuple):
    """Consecutive rows that a kernel took."""

    indices: Ints
    rows: Reals
    levels: Reals
    faults: Reals
    """Both as the rows' estimates had them. Later rows may have put them in another light."""

    def part(self, rows: slice) -> "Table":
        return Table._make(x[rows] for x in self)


@dataclass(slots=True)
class Stretch:
    """Consecutive rows in order of time, in parts, each with the scalars that were in force."""

    start: FilterState
    position: int
    """How many rows came before it."""
    count: int = 0
    parts: list[tuple[Reading | Table, Reals]] = field(default_factory=list)


class Trail:
    """A `Recorder`. Stretches that nothing can change any more wait in a temporary file."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.stepper = layout, layout.stepper
        algorithm, self.hindsight = layout.stepper.filter, Hindsight(layout)
        # A user who asks for many particles wants a small Monte Carlo error here too.
        asked = algorithm.particle_count if algorithm.settings.kind != "auto" else 0
        self.draws = min(max(asked, _FEWEST_DRAWS), _MOST_DRAWS)
        columns = len(layout.model.columns)
        self._length = min(max(_STRETCH_BYTES // (8 * self.draws * columns), 8), _LONGEST_STRETCH)
        self._table_length = min(max(_STRETCH_BYTES // (64 * columns**2), 64), _LONGEST_STRETCH)
        self._recent: list[Stretch] = []
        self._file: IO[bytes] = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        self._offsets = [0]
        self._count = 0
        self.path = np.empty((0, self.hindsight.words))
        """For each row, what the heaviest rival said of it in hindsight; or -1."""
        self.newest = 0
        """The index of the last row to arrive."""
        self.newest_before: list[int] = []
        """For each stretch, an index that no row of an earlier one is above."""

    def path_for(self, count: int, taken: int) -> tuple[Reals, int]:
        if self._file.closed:
            return self.path[:0], 0
        if (needed := self._count + count) > len(self.path):
            self.path = np.concatenate([self.path, np.full((needed, self.path.shape[1]), -1.0)])
        return self.path, self._count - taken - 1

    def add(self, before: FilterState, reading: Reading, scalars: Reals) -> None:
        self._add(before, reading, scalars, 1, reading.index, self._length)

    def add_table(
        self, before: FilterState, index: int, table: Reals, out: Reals, scalars: Reals
    ) -> None:
        if count := len(table):
            rows, indices = table.copy(), np.arange(index + 1, index + 1 + count)
            rows[:, 0] = out[:, TIME]
            found = (out[:, part].copy() for part in (self.layout.found_levels, self.layout.faults))
            self._add(
                before,
                Table(indices, rows, *found),
                scalars,
                count,
                index + count,
                self._table_length,
            )

    def _add(
        self, before: FilterState, part: Reading | Table, scalars: Reals, count: int, index: int,
        length: int,
    ) -> None:  # fmt: skip
        if self._file.closed:
            return
        recent = self._recent
        if not recent or recent[-1].count >= length or before.belief is None:
            while sum(stretch.count for stretch in recent[1:]) > _UNSETTLED:
                self._store(recent.pop(0))
            recent.append(Stretch(before, self._count))
            self.newest_before.append(self.newest)
        recent[-1].parts.append((part, scalars))
        recent[-1].count += count
        self._count, self.newest = self._count + count, max(self.newest, index)

    def undo(self, count: int) -> None:
        while count and self._recent:
            stretch = self._recent[-1]
            part, scalars = stretch.parts.pop()
            size = len(part.rows) if isinstance(part, Table) else 1
            if isinstance(part, Table) and size > count:
                stretch.parts.append((part.part(slice(-count)), scalars))
            size = min(size, count)
            count, stretch.count, self._count = (
                count - size,
                stretch.count - size,
                self._count - size,
            )
            if not stretch.parts:
                self._recent.pop()
                self.newest_before.pop()
        self.path[self._count :] = -1.0

    def _store(self, stretch: Stretch) -> None:
        belief = stretch.start.belief
        arrays = belief and self.stepper.filter.export(belief)
        self._file.seek(self._offsets[-1])
        light = replace(
            stretch, start=replace(stretch.start, belief=None), parts=joined(stretch.parts)
        )
        pickle.dump((arrays, light), self._file, 5)
        self._offsets.append(self._file.tell())

    def __len__(self) -> int:
        """The number of stretches."""
        return len(self._offsets) - 1 + len(self._recent)

    def __getitem__(self, number: int) -> Stretch:
        if number >= (stored := len(self._offsets) - 1):
            stretch = self._recent[number - stored]
            stretch.parts = joined(stretch.parts)
            return stretch
        self._file.seek(self._offsets[number])
        arrays, light = pickle.load(self._file)  # Nothing but `_store` writes to the file.
        light.start.belief = arrays and self.stepper.filter.rebuild(arrays)
        return cast(Stretch, light)

    def close(self) -> None:
        self._file.close()
        self._recent.clear()


def joined(parts: list[tuple[Reading | Table, Reals]]) -> list[tuple[Reading | Table, Reals]]:
    """Return parts in which consecutive tables under the same scalars are one."""
    groups: list[tuple[list[Table], Reals] | tuple[Reading, Reals]] = []
    for part, scalars in parts:
        last = groups[-1][0] if groups and groups[-1][1] is scalars else None
        if not isinstance(part, Table):
            groups.append((part, scalars))
        elif isinstance(last, list):
            last.append(part)
        else:
            groups.append(([part], scalars))
    return [
        (
            Table._make(map(np.concatenate, zip(*x, strict=True))) if isinstance(x, list) else x,
            scalars,
        )
        for x, scalars in groups
    ]
