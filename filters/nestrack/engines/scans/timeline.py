"""The order of a session's scans in time: late ones, and those whose time proves wrong."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

from nestrack.algorithms.base import Belief
from nestrack.control.clock import PROVISIONAL_ROWS
from nestrack.control.stepping import FilterState, Reading, unobserved
from nestrack.control.timeline import Leap, Span, Timeline, keep_params
from nestrack.engines.scans.stepper import ScanStepper
from nestrack.engines.scans.stored import (
    StoredJump,
    StoredMoment,
    StoredPast,
    StoredRow,
    StoredSegment,
    StoredTimeline,
)
from nestrack.errors import RowError
from nestrack.kernels.rows.opening import next_pace
from nestrack.settings import Settings


class Moment(NamedTuple):
    now: FilterState
    pace: float


class ScanTimeline:
    """It is the subject of its own `Timeline`."""

    span_rows = 5

    def __init__(self, stepper: ScanStepper, settings: Settings) -> None:
        self._stepper, self._settings = stepper, settings
        self.now, self.pace = stepper.unstarted, 0.0
        self._timeline = Timeline(self, settings.late, stepper.reading_at)

    @property
    def clock(self) -> float:
        return _clock(self.now, math.nan)

    def check(self, readings: Sequence[Reading], state: Moment | None = None) -> None:
        before, stepper = state.now if state else self.now, self._stepper
        stepper.check_inputs(before, readings)
        if before.belief is None and stepper.advance(before, unobserved(readings[0])).is_impossible:
            raise RowError("`initial` gives NaN or infinity for every particle at this row")

    def take(self, reading: Reading) -> FilterState:
        self.pace = next_pace(self.pace, reading.t - self.clock)
        self.now = self._stepper.replay(self.now, reading)
        return self.now

    def take_again(self, readings: Sequence[Reading]) -> FilterState | None:
        return [None, *map(self.take, readings)][-1]

    def saved(self, with_lag: bool = False) -> Moment:
        return Moment(self.now, self.pace)

    def resume(self, state: Moment) -> None:
        self.now, self.pace = state

    @property
    def is_provisional(self) -> bool:
        """Whether the newest rows followed a leap in time, and may yet be withdrawn."""
        return self._timeline.leap is not None

    def place(self, reading: Reading) -> tuple[FilterState, Sequence[int]]:
        """Return the state at the reading's own time, and the indices of any rows that it undid."""
        own, _, withdrawn = self._timeline.take(reading)
        return own, withdrawn

    def recent(self, before_jump: bool = False) -> tuple[FilterState, list[Reading]]:
        """Return a state that no late row can precede, and the readings since, in order of time."""
        leap = self._timeline.leap if before_jump else None
        now, spans = (leap.before.now, leap.spans) if leap else (self.now, self._timeline.spans)
        return spans[0].start.now if spans else now, [x for span in spans for x in span.readings]

    def under(
        self, stepper: ScanStepper, settings: Settings, given: Collection[str]
    ) -> "ScanTimeline":
        """Return it as it goes on under changed settings. `given` names the changed parameters."""
        changed, old = ScanTimeline(stepper, settings), self._timeline
        was, now = (stepper.model.params | x.params for x in (self._settings, settings))
        keep_params(old.all_spans(), {name: was[name] for name in given if was[name] != now[name]})
        changed.resume(self.saved())
        changed._timeline.spans = old.spans if settings.late else []
        changed._timeline.leap = (
            old.leap if settings.late else old.leap and replace(old.leap, spans=[])
        )
        return changed

    def export(self, beliefs: dict[Belief, int]) -> StoredTimeline:
        """Number the beliefs in `beliefs`."""

        def moment(state: FilterState) -> StoredMoment:
            number = (
                None if state.belief is None else beliefs.setdefault(state.belief, len(beliefs))
            )
            rest = state.carried[len(state.inputs) :].tolist()
            return StoredMoment(belief=number, t=state.t, held=state.held, carried=rest)

        def row(x: Reading) -> StoredRow:
            return StoredRow.model_construct(
                index=x.index, t=x.t, values=x.values, detections=x.detections, params=x.params
            )

        def past(state: Moment, spans: list[Span[Moment]]) -> StoredPast:
            segments = [
                StoredSegment(
                    start=moment(x.start.now), rows=[*map(row, x.readings)], pace=x.start.pace
                )
                for x in spans
            ]
            return StoredPast(now=moment(state.now), pace=state.pace, segments=segments)

        now, leap = past(self.saved(), self._timeline.spans), self._timeline.leap
        stored = (
            StoredJump(before=past(leap.before, leap.spans), indices=leap.indices) if leap else None
        )
        return StoredTimeline(past=now, jump=stored)

    def restore(self, stored: StoredTimeline, beliefs: Sequence[Belief]) -> None:
        """Raises ValueError or LookupError if it doesn't fit the model."""
        unstarted, model = self._stepper.unstarted, self._stepper.model

        def moment(x: StoredMoment) -> FilterState:
            if not x.held.keys() <= model.inputs.keys():
                raise ValueError("its held inputs don't fit its model")
            carried = unstarted.carried.copy()
            rest = x.carried or [x.reported] * len(model.restarts) + [x.t] * len(model.timed)
            carried[:] = [*(x.held.get(name, math.nan) for name in model.inputs), *rest]
            return FilterState(
                None if x.belief is None else beliefs[x.belief], x.t, carried, unstarted.inputs
            )

        def reading(x: StoredRow) -> Reading:
            found = self._stepper.read_scan(x.index, x.t, x.values, x.detections)[0]
            found.params = x.params
            if not self._stepper.could_take(found):
                raise ValueError("its recent rows don't fit its model")
            return found

        def past(state: StoredPast) -> tuple[Moment, list[Span[Moment]]]:
            spans = []
            for x in state.segments:
                start = Moment(moment(x.start), state.pace if x.pace is None else x.pace)
                spans.append(
                    Span(
                        start,
                        _clock(start.now, -math.inf),
                        [*map(reading, x.rows)],
                        [],
                        len(x.rows),
                    )
                )
            times = [*(x.t for span in spans for x in span.readings), state.now.t]
            if times != sorted(times) or (spans and state.now.belief is None):
                raise ValueError("its recent rows don't fit its model")
            return Moment(moment(state.now), state.pace), spans

        timeline = self._timeline
        (self.now, self.pace), timeline.spans = past(stored.past)
        if jump := stored.jump:
            if not 0 < len(jump.indices) <= PROVISIONAL_ROWS:
                raise ValueError("it has the wrong number of provisional rows")
            before, spans = past(jump.before)
            timeline.leap = Leap(
                before, _clock(before.now, math.nan), before.pace, spans, jump.indices
            )


def _clock(state: FilterState, unstarted: float) -> float:
    return unstarted if state.belief is None else state.t
