"""The smoothers' links across readings."""

from nestrack.algorithms.smoothing.linker import Linker
from nestrack.algorithms.smoothing.links import Link
from nestrack.algorithms.smoothing.marginals import Marginal
from nestrack.control.stepping import FilterState, Purpose, Reading, Stepper
from nestrack.kernels.core.arrays import Reals

# Smoothing takes its random keys from far away from the filter's.
_APART = 1 << 55


class RowLinker:
    """A `Linker` that takes its steps and random keys from readings."""

    def __init__(self, stepper: Stepper, count: int) -> None:
        self._stepper = stepper
        self._linker = Linker(stepper.filter, count)
        self.space, self.count = self._linker.space, self._linker.count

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
