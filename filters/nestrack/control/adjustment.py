"""Carry a target's state over to changed parameters, gate, `late` or learning."""

from collections.abc import Collection

from nestrack.control.calm import CalmRows
from nestrack.control.recovery.frozen import FrozenState
from nestrack.control.state import ControlState
from nestrack.control.stepping import Stepper
from nestrack.control.tuning.learning import Learning
from nestrack.kernels.core.arrays import Reals
from nestrack.settings import Settings


class Adjustment:
    def __init__(
        self, stepper: Stepper, old: Settings, new: Settings, given: Collection[str]
    ) -> None:
        """`given` names the parameters that the change sets."""
        self._stepper, self._old, self._new = stepper, old, new
        self._was, self._is = (stepper.model.params | x.params for x in (old, new))
        self._given = {name: self._is[name] for name in given}

    def _learning(self, settings: Settings, start: dict[str, float]) -> Learning | None:
        tuning = settings.tuning
        if not tuning.params:
            return None
        return Learning(self._stepper, start, tuning.params, str(tuning.cost))

    def apply_to_records(self, calm: CalmRows, records: Reals) -> None:
        """Do the same to calm targets, which have no history and learn nothing."""
        if any(x != self._was[name] for name, x in self._given.items()):
            calm.forget_fits(records)
        if self._old.gate and not self._new.gate:
            calm.forget_repeats(records)

    def apply(self, state: ControlState) -> None:
        """Change, in place, a state that was reached under the old settings."""
        old, new, learned = self._old, self._new, {}
        if state.learning and (learning := self._learning(old, self._was)):
            learning.spsa.state = state.learning[1]
            learned = learning.spsa.values()
        if old.tuning.params != new.tuning.params or self._given.keys() & learned.keys():
            fresh = self._learning(new, self._is | learned | self._given)
            state.learning = (fresh.state, fresh.spsa.state) if fresh else None

        in_force = self._was | learned
        if replaced := {k: in_force[k] for k, x in self._given.items() if x != in_force[k]}:
            for segment in state.history.segments:
                for reading in segment.readings:
                    reading.params = replaced | (reading.params or {})
            # How rows used to fit says nothing of the changed model.
            state.monitor.baselines, state.monitor.doubt, state.scores = {}, 0.0, None
        if old.gate and not new.gate:
            state.monitor.strikes, state.monitor.repeats = {}, FrozenState()
        if not (new.recovery or new.late or new.tuning.params):
            state.history.segments.clear()  # No more rows will be added to it.
