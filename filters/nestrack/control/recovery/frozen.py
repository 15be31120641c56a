"""Notice a sensor that has frozen. It fits better than a live one, so the gate would side with it.

Repeating a value is no fault by itself: a gauge at rest does. It counts against a sensor only once
that disagrees with another which is still changing.
"""

from dataclasses import dataclass, field

from nestrack.control.recovery.search import Visibility
from nestrack.control.stepping import Bits, Count, Reading
from nestrack.model import Model

# How many equal readings raise a doubt: beside a sensor of the same states, and of related ones.
_REPEATS, _REPEATS_IF_RELATED = 4, 8
_RETRIAL = 32


@dataclass(slots=True)
class Run:
    """A sensor's latest value, and how long it has had it."""

    value: float
    since: Count
    """The index of the first row with it."""
    length: Count = 1


@dataclass(slots=True)
class FrozenState:
    runs: dict[str, Run] = field(default_factory=dict)
    frozen: Bits = 0
    """The bits of the sensors that are set aside until their value changes."""


class FrozenSensors:
    def __init__(self, model: Model, visibility: Visibility) -> None:
        self.state = FrozenState()
        self._visibility = visibility
        self._bits = {name: 1 << bit for bit, name in enumerate(model.observations)}
        self._counts = sum(self._bits[name] for name, y in model.marginals.items() if y.discrete)

    def note(self, reading: Reading) -> int:
        """Take note of a row's values, and return the bits of those from frozen sensors."""
        state, runs = self.state, self.state.runs
        for name, value in reading.values.items():
            run = runs.get(name)
            if run is None:
                if name in self._bits:
                    runs[name] = Run(value, reading.index)
            elif run.value == value:
                run.length += 1
            else:
                run.value, run.since, run.length = value, reading.index, 1
                if state.frozen:
                    state.frozen &= ~self._bits[name]
        return state.frozen & reading.observed

    def latest(self) -> dict[str, float]:
        """Return each sensor's latest value."""
        return {name: run.value for name, run in self.state.runs.items()}

    def due_for_retrial(self, frozen: int) -> int:
        """Return those of some frozen sensors that should now be tested for agreeing again."""
        runs = self.state.runs.items()
        return frozen & sum(self._bits[name] for name, run in runs if run.length % _RETRIAL == 0)

    def suspects(self) -> int:
        """Return the bits of the sensors that repeat a value while a rival has gone on changing."""
        runs = {
            self._bits[name]: run for name, run in self.state.runs.items() if name in self._bits
        }
        visibility, found = self._visibility, 0
        for bit, run in runs.items():
            if run.length >= _REPEATS and not bit & self._counts:
                live = sum(
                    b for b, x in runs.items() if x.length < _REPEATS and x.since > run.since
                )
                view = (
                    visibility.read_by if run.length < _REPEATS_IF_RELATED else visibility.seen_by
                )
                found |= bit if view(bit) & view(live) else 0
        return found & ~self.state.frozen
