"""A row of a session with `targets` as a reading, and a reading as a step of the filter."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from nestrack.algorithms.base import Step
from nestrack.algorithms.targets.beliefs import TracksBelief
from nestrack.algorithms.targets.pmb import PoissonMultiBernoulli, ScanStep
from nestrack.algorithms.targets.scans import Detection, ScanReader, Sorted
from nestrack.control.stepping import FilterState, Reading, Stepper
from nestrack.engines.single import read_number
from nestrack.errors import RowError
from nestrack.kernels.core.arrays import Reals


def tracks_of(state: FilterState) -> TracksBelief:
    """Return the belief of a state that follows a row."""
    assert isinstance(state.belief, TracksBelief)
    return state.belief


class ScanStepper(Stepper):
    """Hands a reading's detections to the filter."""

    def __init__(self, algorithm: PoissonMultiBernoulli, params: Mapping[str, float]) -> None:
        super().__init__(algorithm, params, 0)
        self._reader, world = ScanReader(self.model), algorithm.surroundings
        self._newest: tuple[Sequence[Detection], Sorted] | None = None
        self._needed_to_scan = self._awaited_in([world.chance, world.rate, world.odds])
        for bit, name in enumerate(self.model.observations if world.laws else ()):
            self._needed_to_weigh[bit] |= self._awaited_in(world.laws[name].parameters())

    def read_scan(
        self,
        index: int,
        t: float,
        given: Mapping[str, Any],
        detections: list[dict[str, float | str]] | None,
    ) -> tuple[Reading, set[str]]:
        """Return a row as a reading, and the names in it that the model doesn't take."""
        model, values, shared, ignored = self.model, {}, {}, set()
        for name, value in given.items():
            known = name in self.bits
            if (number := read_number(name, value, known)) is None:
                continue
            if name in model.observations:
                cure = f'send "detections": [{{"{name}": ...}}], an object for each detection'
                raise RowError(f"values.{name}: this session tracks several targets; {cure}")
            if name in self.bits and name not in model.attributes:
                values[name] = number
            if name in model.attributes:
                shared[name] = number
            if not known:
                ignored.add(str(name))
        reading = Reading(index, t, values, 0, not self._increments.isdisjoint(values))
        if detections is not None:
            reading.detections = [shared | x for x in detections] if shared else detections
            _, reading.observed, unknown, _ = self.sort(reading.detections)
            ignored.update(unknown)
            for name, source in model.fallbacks.items():
                for found in [x[source] for x in detections if source in x][:1]:
                    values.setdefault(name, float(found))
        return reading, ignored

    def sort(self, detections: Sequence[Detection]) -> Sorted:
        if self._newest is None or self._newest[0] is not detections:
            self._newest = detections, self._reader.sort(detections)
        return self._newest[1]

    def check_inputs(self, before: FilterState, readings: Iterable[Reading]) -> None:
        if not self._awaited:
            return
        readings = list(readings)
        super().check_inputs(before, readings)
        missing = self._needed_to_scan - before.held.keys()
        for reading in readings if missing else ():
            missing = missing - reading.values.keys()
            if missing and reading.detections is not None:
                names = ", ".join(sorted(missing))
                raise RowError(f"`targets` needs a value for {names}, here or in an earlier row")

    def step_for(self, before: FilterState, reading: Reading, scalars: Reals | None = None) -> Step:
        step, detections = super().step_for(before, reading, scalars), reading.detections
        # A reading that has detections but observes nothing is being tried without them.
        seen = detections is not None and (reading.observed or not detections)
        scans = self.sort(detections).scans if seen and detections is not None else ()
        return ScanStep(step.motion, step.scalars, 0, 0, scans=scans, index=reading.index)
