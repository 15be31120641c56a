"""Carry a target's state over to changed parameters, gate, `adapt`, `late` or learning."""

from collections.abc import Collection
from dataclasses import replace

from nestrack.control.controllers import Controllers
from nestrack.control.history import History
from nestrack.control.layout import Layout
from nestrack.control.target import Stepped, TargetState
from nestrack.control.tuning.learning import Learning
from nestrack.kernels.core.arrays import Reals
from nestrack.settings import Settings


class Adjustment:
    def __init__(
        self,
        layout: Layout,
        fresh: Controllers,
        old: Settings,
        new: Settings,
        given: Collection[str],
    ) -> None:
        """`fresh` are the controllers under the old settings before any row. `given` names the
        parameters that the change sets."""
        self._layout, self._fresh, self._old, self._new = layout, fresh, old, new
        self._was, self._is = (layout.model.params | x.params for x in (old, new))
        self._given = {name: self._is[name] for name in given}

    def _learning(self, settings: Settings, start: dict[str, float]) -> Learning | None:
        tuning = settings.tuning
        if not tuning.params:
            return None
        return Learning(self._layout.stepper, start, tuning.params, str(tuning.cost))

    def apply_to_records(self, records: Reals, changed: bool | None = None) -> None:
        """Change the records of targets that learn nothing, or whose parameters have `changed`."""
        old, new = self._old, self._new
        if changed is None:
            changed = any(x != self._was[name] for name, x in self._given.items())
        if changed:  # How rows used to fit says nothing of the changed model.
            self._layout.forget_scores(records)
        switched = (old.adapt, bool(old.gate)) != (new.adapt, bool(new.gate))
        if changed or switched or old.tuning.params != new.tuning.params:
            self._layout.stop_adapting(records)

    def apply(self, state: TargetState) -> dict[str, float]:
        """Change a state in place. Return the values that its changed parameters had."""
        old, new, learned = self._old, self._new, {}
        if state.stepped is None and new.tuning.params:
            state.stepped = Stepped(None, History(), self._fresh.copy())
        controllers = state.stepped.controllers if state.stepped else self._fresh.copy()
        if controllers.learning and (learning := self._learning(old, self._was)):
            learning.spsa.state = controllers.learning[1]
            learned = learning.spsa.values()
        if old.tuning.params != new.tuning.params or self._given.keys() & learned.keys():
            fresh = self._learning(new, self._is | learned | self._given)
            controllers.learning = (fresh.state, fresh.spsa.state) if fresh else None

        in_force = self._was | learned
        replaced = {k: in_force[k] for k, x in self._given.items() if x != in_force[k]}
        self.apply_to_records(state.record, bool(replaced))
        for segment in state.stepped.history.segments if state.stepped and replaced else ():
            segment.readings = [
                replace(x, params=replaced | (x.params or {})) for x in segment.readings
            ]
        if replaced:
            controllers.usual_fits[:] = 0
        if state.stepped and not (new.recovery or new.adapt or new.tuning.params):
            state.stepped.history = History()  # No more rows will be added to it.
        return replaced
