"""The order of a session's scans in time: late ones, and those whose time proves wrong."""

from collections.abc import Collection, Sequence
from dataclasses import replace

from nestrack.algorithms.base import Belief
from nestrack.control.adjustment import Adjustment
from nestrack.control.history import History, Segment
from nestrack.control.stepping import FilterState, Reading
from nestrack.control.supervisor import ControlState, Provisional, Supervisor
from nestrack.engines.scans.stepper import ScanStepper
from nestrack.engines.scans.stored import (
    StoredJump,
    StoredMoment,
    StoredPast,
    StoredRow,
    StoredSegment,
    StoredTimeline,
)
from nestrack.settings import Settings


class ScanTimeline:
    def __init__(self, stepper: ScanStepper, settings: Settings) -> None:
        self._stepper, self._settings = stepper, settings
        self._supervisor = Supervisor(stepper, settings)

    @property
    def now(self) -> FilterState:
        return self._supervisor.now

    @property
    def pace(self) -> float:
        return self._supervisor.pace

    @property
    def is_provisional(self) -> bool:
        """Whether the newest rows followed a jump in time, and may yet be withdrawn."""
        return self._supervisor.provisional is not None

    def take(self, reading: Reading) -> tuple[FilterState, Sequence[int]]:
        """Return the state at the reading's own time, and the indices of any rows that it undid."""
        outcome = self._supervisor.take(reading)
        return outcome.filtered, outcome.withdrawn

    def recent(self, before_jump: bool = False) -> tuple[FilterState, list[Reading]]:
        """Return a state that no late row can precede, and the readings since, in order of time."""
        jump = self._supervisor.provisional
        state = jump.before if before_jump and jump else self._supervisor.export()
        segments = state.history.segments
        readings = [reading for segment in segments for reading in segment.readings]
        return segments[0].start if segments else state.now, readings

    def under(
        self, stepper: ScanStepper, settings: Settings, given: Collection[str]
    ) -> "ScanTimeline":
        """Return it as it goes on under changed settings. `given` names the changed parameters."""
        state, jump = self._supervisor.export(), self._supervisor.provisional
        adjustment = Adjustment(self._stepper, self._settings, settings, given)
        for each in (state, jump.before) if jump else (state,):
            adjustment.apply(each)
        changed = ScanTimeline(stepper, settings)
        changed._supervisor.restore(state, jump)
        return changed

    def export(self, beliefs: dict[Belief, int]) -> StoredTimeline:
        """Number the beliefs in `beliefs`."""

        def moment(state: FilterState) -> StoredMoment:
            number = (
                None if state.belief is None else beliefs.setdefault(state.belief, len(beliefs))
            )
            return StoredMoment(belief=number, t=state.t, held=state.held, reported=state.reported)

        def row(x: Reading) -> StoredRow:
            return StoredRow.model_construct(
                index=x.index, t=x.t, values=x.values, detections=x.detections, params=x.params
            )

        def past(state: ControlState) -> StoredPast:
            segments = [
                StoredSegment(start=moment(x.start), rows=[*map(row, x.readings)], times=x.times)
                for x in state.history.segments
            ]
            return StoredPast(now=moment(state.now), pace=state.pace, segments=segments)

        now, jump = past(self._supervisor.export()), self._supervisor.provisional
        stored = StoredJump(before=past(jump.before), indices=jump.indices) if jump else None
        return StoredTimeline(past=now, jump=stored)

    def restore(self, stored: StoredTimeline, beliefs: Sequence[Belief]) -> None:
        """Raises ValueError or LookupError if it doesn't fit the model."""

        def moment(x: StoredMoment) -> FilterState:
            return FilterState(
                None if x.belief is None else beliefs[x.belief], x.t, x.held, x.reported
            )

        def reading(x: StoredRow) -> Reading:
            found = self._stepper.read_scan(x.index, x.t, x.values, x.detections)[0]
            found.params = x.params
            return found

        def past(state: StoredPast) -> ControlState:
            history = History(
                [Segment(moment(x.start), [*map(reading, x.rows)], x.times) for x in state.segments]
            )
            fresh = Supervisor(self._stepper, self._settings).export()
            return replace(fresh, now=moment(state.now), pace=state.pace, history=history)

        jump = Provisional(past(stored.jump.before), stored.jump.indices) if stored.jump else None
        self._supervisor.restore(past(stored.past), jump)
