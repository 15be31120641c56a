"""Each row's estimate given all the rows, in bounded memory.

As the rows go by, only their readings are kept, with the filter's state at the start of each
stretch of them. The way back filters one stretch again, and carries the smoothed state through its
links. Old stretches and the results wait in temporary files.
"""

import pickle
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import IO, NamedTuple

import numpy as np

from nestrack.algorithms.base import Belief
from nestrack.algorithms.smoothing.marginals import Marginal
from nestrack.control.following import RowLinker
from nestrack.control.history import MOST_ROWS
from nestrack.control.stepping import FilterState, Reading, Stepper
from nestrack.kernels.arrays import Reals

_FEWEST_DRAWS, _MOST_DRAWS = 2048, 16384
_STRETCH_BYTES, _LONGEST_STRETCH = 32 * 2**20, 1024
# No late row or rescue reaches further back.
_UNSETTLED = 2 * MOST_ROWS + 8
_IN_MEMORY = 2**20


@dataclass(slots=True)
class Stretch:
    """Consecutive rows in order of time, each with the scalars that were in force."""

    start: FilterState
    rows: list[tuple[Reading, Reals]] = field(default_factory=list)


class Trail:
    """All the rows that a filter took, as they finally stand."""

    def __init__(self, stepper: Stepper) -> None:
        self.stepper = stepper
        self.draws = min(max(stepper.filter.particle_count, _FEWEST_DRAWS), _MOST_DRAWS)
        row_bytes = 8 * self.draws * len(stepper.model.columns)
        self._length = min(max(_STRETCH_BYTES // row_bytes, 8), _LONGEST_STRETCH)
        self._recent: list[Stretch] = []
        self._file: IO[bytes] = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        self._offsets = [0]
        self.newest = 0
        """The index of the last row to arrive."""
        self.newest_before: list[int] = []
        """For each stretch, an index that no row of an earlier one is above."""

    def add(
        self, before: FilterState, reading: Reading, scalars: Reals, after: FilterState
    ) -> None:
        recent = self._recent
        if not recent or len(recent[-1].rows) >= self._length or before.belief is None:
            while sum(len(stretch.rows) for stretch in recent[1:]) > _UNSETTLED:
                self._store(recent.pop(0))
            recent.append(Stretch(before))
            self.newest_before.append(self.newest)
        recent[-1].rows.append((reading, scalars))
        self.newest = max(self.newest, reading.index)

    def undo(self, count: int) -> None:
        while count and self._recent:
            self._recent[-1].rows.pop()
            count -= 1
            if not self._recent[-1].rows:
                self._recent.pop()
                self.newest_before.pop()

    def _store(self, stretch: Stretch) -> None:
        belief = stretch.start.belief
        arrays = belief and self.stepper.filter.export(belief)
        self._file.seek(self._offsets[-1])
        pickle.dump((arrays, replace(stretch.start, belief=None), stretch.rows), self._file, 5)
        self._offsets.append(self._file.tell())

    def __len__(self) -> int:
        """The number of stretches."""
        return len(self._offsets) - 1 + len(self._recent)

    def __getitem__(self, number: int) -> Stretch:
        if number >= (stored := len(self._offsets) - 1):
            return self._recent[number - stored]
        self._file.seek(self._offsets[number])
        arrays, start, rows = pickle.load(self._file)  # Nothing but `_store` writes to the file.
        return Stretch(replace(start, belief=arrays and self.stepper.filter.rebuild(arrays)), rows)

    def close(self) -> None:
        self._file.close()


class Smoothed(NamedTuple):
    """Some rows' smoothed estimates, in order of arrival."""

    index: Reals
    t: Reals
    mean: Reals
    """(rows, states)"""
    std: Reals


class Smoother:
    """Follows a tracker from the row after `first`. Close it to free its files."""

    def __init__(self, stepper: Stepper, first: int) -> None:
        self.trail = Trail(stepper)
        self._stepper = stepper
        self._linker = RowLinker(stepper, self.trail.draws)
        self._first = first
        self._states = len(stepper.model.states)
        self._width = 2 + 2 * self._states
        self._results: IO[bytes] = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        self.end = first
        """The index up to which the results take rows into account."""
        self._backwards: Iterator[None] | None = None
        self._done_after = first

    def close(self) -> None:
        self.trail.close()
        self._results.close()

    def __enter__(self) -> "Smoother":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def smooth(self, after: int = 0) -> Iterator[None]:
        """Work back from the newest row until those after this index are done.

        It yields after each row's work, and may be left and called again. Until another row
        arrives, nothing is done twice.
        """
        if self.trail.newest > self.end:
            self.end = self._done_after = self.trail.newest
            self._results.truncate(0)
            self._results.truncate((self.end - self._first) * 8 * self._width)
            self._backwards = self._go_back()
        while self._backwards and self._done_after > max(after, self._first):
            with np.errstate(all="ignore"):
                if next(self._backwards, self) is self:
                    self._backwards, self._done_after = None, self._first
            yield

    def read(self, after: int, limit: int) -> Smoothed:
        """Return the rows with an index in (after, after + limit] that `smooth` has done.

        Rows that were withdrawn are left out.
        """
        start, size = max(after - self._first, 0), 8 * self._width
        self._results.seek(start * size)
        data = self._results.read(max(min(after + limit, self.end) - self._first - start, 0) * size)
        table = np.frombuffer(data).reshape(-1, self._width)
        table = table[table[:, 0] > 0]
        return Smoothed(table[:, 0], table[:, 1], *np.hsplit(table[:, 2:], 2))

    def _go_back(self) -> Iterator[None]:
        linker, states = self._linker, self._states
        smoothed: Marginal | None = None
        moments: tuple[Reals, Reals] | None = None
        for number in reversed(range(len(self.trail))):
            stretch = self.trail[number]
            filtered = [stretch.start]
            first = stretch.start.belief and linker.marginal(stretch.rows[0][0], stretch.start)
            marginals = [first]
            for reading, scalars in stretch.rows:
                after = self._stepper.replay(filtered[-1], reading, scalars)
                filtered[-1] = _without_arrays(filtered[-1])
                filtered.append(after)
                marginals.append(after.belief and linker.marginal(reading, after))
                yield

            table = np.empty((len(stretch.rows), self._width))
            for at, (reading, scalars) in reversed(list(enumerate(stretch.rows))):
                own, earlier, belief = marginals[at + 1], marginals[at], filtered[at + 1].belief
                assert own and belief
                if smoothed is None or moments is None or not np.isfinite(moments).all():
                    smoothed, moments = own, (np.array(belief.mean), np.array(belief.std))
                row = table[at]
                row[0], row[1] = reading.index, reading.t
                row[2 : 2 + states], row[2 + states :] = moments[0][:states], moments[1][:states]
                if earlier is None:  # The stream's first row, or the first after a reset.
                    smoothed = None
                else:
                    link = linker.link(filtered[at], reading, scalars, (earlier, own))
                    later, smoothed = smoothed, link.back(smoothed)
                    moments = moments if smoothed is later else smoothed.moments(linker.angles)
                yield
            self._write(table)
            self._done_after = self.trail.newest_before[number]

    def _write(self, table: Reals) -> None:
        table = table[np.argsort(table[:, 0])]
        table = table[table[:, 0] > self._first]
        for run in np.split(table, np.flatnonzero(np.diff(table[:, 0]) > 1) + 1):
            if len(run):
                self._results.seek((int(run[0, 0]) - 1 - self._first) * 8 * self._width)
                self._results.write(run.tobytes())


def _without_arrays(filtered: FilterState) -> FilterState:
    belief = filtered.belief
    return replace(filtered, belief=Belief((), 0.0, 1.0, belief.mean, belief.std)) if belief else filtered
