"""The rows as they finally stand, for whoever needs more of the past than the filter does."""

from typing import Protocol

from nestrack.algorithms.smoothing.linker import Linker
from nestrack.algorithms.smoothing.links import Link
from nestrack.algorithms.smoothing.marginals import Marginal
from nestrack.control.history import History
from nestrack.control.stepping import FilterState, Purpose, Reading, Stepper
from nestrack.kernels.core.arrays import Reals

# Smoothing takes its random keys from far away from the filter's.
_APART = 1 << 55


class Follower(Protocol):
    """Is told of rows in order of time. A late row or a rescue undoes some, and adds them again."""

    def add(
        self, before: FilterState, reading: Reading, scalars: Reals, after: FilterState
    ) -> None: ...

    def undo(self, count: int) -> None:
        """Forget the newest rows. They may be more than it knows."""


class RowLinker:
    """A `Linker` that takes its steps and random keys from readings."""

    def __init__(self, stepper: Stepper, count: int) -> None:
        self._stepper = stepper
        self._linker = Linker(stepper.filter, count)
        self.angles, self.count = self._linker.angles, self._linker.count

    def marginal(self, reading: Reading, after: FilterState) -> Marginal:
        assert after.belief is not None
        return self._linker.marginal(after.belief, self._key(reading))

    def link(
        self, before: FilterState, reading: Reading, scalars: Reals, ends: tuple[Marginal, Marginal]
    ) -> Link:
        """Return the link across a reading. Of the belief `before`, only its presence counts."""
        step = self._stepper.step_for(before, reading, scalars)
        widening = reading.widening if reading.rounds and reading.observed else ()
        return self._linker.link(*ends, step, widening, self._key(reading) + 8)

    def _key(self, reading: Reading) -> int:
        return self._stepper.key(reading.index, Purpose.SAMPLE) ^ _APART


class Followers(list[Follower]):
    """Tells several followers of each row, with the scalars that are in force."""

    def __init__(self, stepper: Stepper, *followers: Follower | None) -> None:
        super().__init__(follower for follower in followers if follower is not None)
        self._stepper = stepper

    def add(self, before: FilterState, reading: Reading, after: FilterState) -> None:
        for follower in self:
            follower.add(before, reading, self._stepper.scalars, after)

    def undo(self, count: int) -> None:
        for follower in self:
            follower.undo(count)

    def add_reviewed(
        self, history: History, previous: Reading | None, before: FilterState, reading: Reading,
        after: FilterState,
    ) -> None:  # fmt: skip
        """Add the row that ends a history. It followed `previous`, unless recovery redid that."""
        if history.previous() is not previous:
            before, readings = history.segments[-1].start, history.segments[-1].readings[:-1]
            self.undo(len(readings))
            for old in readings:
                earlier, before = before, self._stepper.replay(before, old)
                self.add(earlier, old, before)
        self.add(before, reading, after)
