"""The rows as they finally stand, for whoever needs more of the past than the filter does."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

from nestrack.control.hindsight import Hindsight
from nestrack.control.history import History
from nestrack.control.lag import Lag
from nestrack.control.layout import Layout
from nestrack.control.stepping import FilterState, Reading, as_bits
from nestrack.kernels.core.arrays import Reals
from nestrack.kernels.rows.target_record import RECOVERED, STALE, STATUS


class Recorder(Protocol):
    """Keeps all rows, in order of time. A late row or a rival undoes some, and adds them again."""

    def add(self, before: FilterState, reading: Reading, scalars: Reals) -> None:
        """Keep a row whose step was taken in Python."""

    def add_table(
        self, before: FilterState, index: int, table: Reals, out: Reals, scalars: Reals
    ) -> None:
        """Keep rows that a kernel took, after the row with this index."""

    def path_for(self, count: int, taken: int) -> tuple[Reals, int]:
        """Return the path and offset for so many more rows, of a target that has `taken` some."""

    def undo(self, count: int) -> None:
        """Forget the newest rows. They may be more than it knows."""


class Followers:
    """Tells a target's fixed-lag smoother and its recorder of each row. False with neither."""

    def __init__(self, layout: Layout, lag: Lag | None, trail: Recorder | None) -> None:
        self._layout, self._stepper, self._lag, self._trail = layout, layout.stepper, lag, trail
        self._hindsight = Hindsight(layout) if lag else None

    def __bool__(self) -> bool:
        return self._lag is not None or self._trail is not None

    def undo(self, count: int) -> None:
        for follower in (self._lag, self._trail):
            if follower is not None:
                follower.undo(count)

    def add_stepped(
        self, history: History, previous: Reading | None, before: FilterState, reading: Reading,
        after: FilterState,
    ) -> None:  # fmt: skip
        """Add the row that ends a history. It followed `previous`, unless that has been redone."""
        if history.previous() is not previous and history.segments:
            before, readings = history.segments[-1].start, history.segments[-1].readings[:-1]
            self.undo(len(readings))
            for old in readings:
                earlier, before = before, self._stepper.replay(before, old)
                self._add(earlier, old, before)
        self._add(before, reading, after)

    def _add(self, before: FilterState, reading: Reading, after: FilterState) -> None:
        if self._lag:
            self._lag.add(reading, self._stepper.scalars, after)
        if self._trail is not None:
            self._trail.add(before, reading, self._stepper.scalars)

    def add_taken(
        self, before: FilterState, reading: Reading, estimate: Reals, after: FilterState,
        bank: Reals, count: int,
    ) -> None:  # fmt: skip
        """Add a row that a kernel took, after which the target has had `count`."""
        layout, stepper = self._layout, self._stepper
        if self._trail is not None:
            scalars = stepper.varied(reading.params) if reading.params else stepper.scalars
            row = stepper.row_of(reading)[None]
            self._trail.add_table(before, reading.index - 1, row, estimate[None], scalars)
        if self._lag and self._hindsight:
            faults, levels = estimate[layout.faults], tuple(estimate[layout.found_levels].tolist())
            observed, stale = reading.observed & ~as_bits(faults), as_bits(faults == STALE)
            reading = replace(reading, observed=observed, stale=stale, levels=levels)
            self._lag.add(reading, stepper.scalars, after)
            if estimate[layout.findings_at + STATUS] == RECOVERED:
                self._revise_lag(
                    self._lag, self._hindsight, self._hindsight.remembered(bank, count)
                )

    def _revise_lag(self, lag: Lag, hindsight: Hindsight, said: Sequence[Reals | None]) -> None:
        """Filter the newest rows again, as the heaviest rival now explains them, oldest first."""
        assert self._layout.gaussian is not None
        rows, stepper = lag.recall(), self._stepper
        count = min(len(said), len(rows) - 1)
        if count < 1 or not rows[-count - 1].is_gaussian:
            return
        start = rows[-count - 1]
        belief = self._layout.gaussian.belief(self._layout.flattened(start.values))
        filtered = replace(start.after, belief=belief)
        lag.undo(count)
        for row, words in zip(rows[-count:], said[-count:], strict=True):
            reading = hindsight.revised(filtered, row.reading, row.scalars, words)
            filtered = stepper.replay(filtered, reading, row.scalars)
            lag.add(reading, row.scalars, filtered)
