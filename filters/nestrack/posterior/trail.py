"""All the rows that a filter took, kept so that any stretch of them can be filtered again."""

import pickle
import tempfile
from dataclasses import dataclass, field, replace
from typing import IO

from nestrack.control.history import MOST_ROWS
from nestrack.control.stepping import FilterState, Reading, Stepper
from nestrack.kernels.core.arrays import Reals

_FEWEST_DRAWS, _MOST_DRAWS = 2048, 32768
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
    """A `Follower`. Stretches that nothing can change any more wait in a temporary file."""

    def __init__(self, stepper: Stepper) -> None:
        self.stepper = stepper
        # A user who asks for many particles wants a small Monte Carlo error here too.
        asked = stepper.filter.particle_count if stepper.filter.settings.kind != "auto" else 0
        self.draws = min(max(asked, _FEWEST_DRAWS), _MOST_DRAWS)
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
        if self._file.closed:
            return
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
        self._recent.clear()
