"""Takes each reading through the filter, with whichever controllers the settings ask for."""

from dataclasses import dataclass
from typing import Annotated

from pydantic import Field

from nestrack.algorithms.base import MOVE, START, STAY, Belief, Step
from nestrack.algorithms.nested.base import NestedFilter
from nestrack.control.history import MOST_ROWS, MOST_SEGMENTS, History, Segment
from nestrack.control.ordering import Ordering, OrderingState
from nestrack.control.recovery.monitor import FitMonitor, MonitorState, Outcome
from nestrack.control.stepping import FilterState, Reading, Stepper, unobserved, void
from nestrack.control.tuning.guidance import Guidance, GuidanceState
from nestrack.control.tuning.learning import Learning, LearningState
from nestrack.control.tuning.spsa import SpsaState
from nestrack.errors import RowError
from nestrack.model.analysis.guide import GUIDE_SCALE, GUIDE_SHARE
from nestrack.settings import Settings

_SHOWN = {GUIDE_SCALE: "proposal.scale", GUIDE_SHARE: "proposal.prior_share"}


@dataclass(slots=True)
class SupervisorState:
    """Everything that a snapshot must hold for the same rows to get the same replies."""

    now: FilterState
    pace: Annotated[float, Field(ge=0)]
    history: History
    monitor: MonitorState
    ordering: OrderingState | None
    guidance: tuple[GuidanceState, SpsaState] | None
    learning: tuple[LearningState, SpsaState] | None


class Supervisor:
    def __init__(self, stepper: Stepper, settings: Settings) -> None:
        self.stepper = stepper
        self.now = FilterState(None, 0.0)
        self.pace = 0.0
        """The usual time between moves, or 0 before the first."""
        self._late = settings.late
        self._history = History()

        tuning, ordering, algorithm = settings.tuning, settings.ordering, stepper.filter
        self.ordering = self.guidance = self.learning = None
        if ordering and ordering.policy != "fixed" and isinstance(algorithm, NestedFilter):
            self.ordering = Ordering(stepper, algorithm, ordering)
        if tuning.proposal != "prior":
            self.guidance = Guidance(stepper, tuning.proposal == "auto")
        if tuning.params:
            start = stepper.model.params | settings.params
            self.learning = Learning(stepper, start, tuning.params, str(tuning.cost))
        recovery = bool(settings.recovery)
        self._monitor = FitMonitor(
            stepper, settings.gate or 0.0, recovery, self.guidance is not None
        )
        self._monitored = recovery or bool(settings.gate)
        self.least_segments = 3 if self.learning else 2 if recovery or self._late else 0
        self._plain = not (self.least_segments or self._monitored or self.ordering or self.guidance)
        self._tuned: dict[str, float] = {}
        self._apply_tuning()

    def tuned(self) -> dict[str, float]:
        """Return the values that SPSA has in force, by the names that replies give them."""
        guided = self.guidance is not None and self.guidance.state.on
        return {_SHOWN.get(x, x): v for x, v in self._tuned.items() if guided or x not in _SHOWN}

    def _apply_tuning(self) -> None:
        for tuner in (self.learning, self.guidance):
            self._tuned |= tuner.spsa.values() if tuner else {}
        self.stepper.scalars = self.stepper.varied(self._tuned)
        self._monitor.surprise.forget()

    def take(self, reading: Reading) -> Outcome:
        """Filter one reading and move `now` on; or raise RowError, having changed nothing.

        The outcome is about the reading's own time, which for a late one is not `now`.
        """
        before, stepper = self.now, self.stepper
        if before.belief is not None and reading.t < before.t:
            return self._take_late(reading)
        stepper.check_inputs(before, (reading,))
        outcome = None
        if self._plain:
            after = stepper.advance(before, reading)
            outcome = None if void(after) else Outcome(after, "ok")
        outcome = outcome or self._filter_row(self._history, before, reading, True)
        if before.belief is not None and 0 < (elapsed := reading.t - before.t) < 1e300:
            self.pace += 0.1 * (elapsed - self.pace) if self.pace else elapsed
        self.now = outcome.filtered
        return outcome

    def _take_late(self, reading: Reading) -> Outcome:
        newest = self.now.t
        lateness = f"t={reading.t} is {newest - reading.t:.6g} s before the newest row"
        if reading.t < newest - self._late:
            limit = f", and `late` is {self._late:g}" if self._late else "; set `late` to accept it"
            raise RowError(lateness + limit, "late")
        parts = self._history.cut(self.stepper, reading.t)
        if parts is None:
            raise RowError(f"{lateness}; only the last {MOST_ROWS} rows can be replayed", "late")
        history, filtered, later = parts
        self.stepper.check_inputs(filtered, (reading, *later))
        reading.split = later[0].split if later else 0
        outcome = self._filter_row(history, filtered, reading, False)
        filtered = outcome.filtered
        for old in later:
            if history.append(filtered, old):
                history.trim(newest - self._late, self.least_segments)
            filtered = self.stepper.replay(filtered, old)
        self._history, self.now = history, filtered
        if self.ordering:
            self.ordering.abandon()
        return outcome

    def _filter_row(
        self, history: History, before: FilterState, reading: Reading, newest: bool
    ) -> Outcome:
        stepper, ordering = self.stepper, self.ordering if newest else None
        if before.belief is None and void(stepper.advance(before, unobserved(reading))):
            raise RowError("`initial` gives NaN or infinity for every particle at this row")
        if self.least_segments and history.append(before, reading):
            history.trim(max(reading.t, self.now.t) - self._late, self.least_segments)
        reading.guided = self.guidance is not None and self.guidance.state.on
        self._monitor.prepare(reading)
        step = stepper.step_for(before, reading)
        if ordering:
            if step.motion == MOVE:
                ordering.choose(reading.index)
            reading.split = ordering.form(ordering.state.chosen)
            step.split = stepper.splits[reading.split]

        after = stepper.complete(before, reading, step)
        outcome = Outcome(after, "ok")
        if void(after) and void(stepper.advance(before, unobserved(reading))):
            # No particle survived the move. Staying put lets a later row mend the cause.
            outcome = Outcome(
                FilterState(before.belief, after.t, after.held), "lost", step.observed
            )
            reading.observed = 0
        elif step.observed and (self._monitored or void(after)):
            outcome = self._monitor.review(history, before, reading, step, after)
        elif self._monitor.state.searching:
            outcome.status = "lost"

        if newest:
            # A row that needed a rescue still tells how the split and the proposal did.
            telling = outcome.status in ("ok", "recovered") and step.effort == 1 and not void(after)
            self._learn(before, reading, step, after.belief if telling else None)
        return outcome

    def _learn(
        self, before: FilterState, reading: Reading, step: Step, after: Belief | None
    ) -> None:
        """Let the controllers learn from the first try at a row, unless `after` is None."""
        if self.ordering and step.motion != START:
            if after and before.belief:
                self.ordering.follow(before.belief, step, after)
            else:
                self.ordering.abandon()
        informative, changed = after and step.observed and step.motion != STAY, False
        if self.guidance and after and informative:
            changed = self.guidance.learn(before.belief, step, after, reading.index)
        if learning := self.learning:
            segments = self._history.segments
            if learning.by_row and informative:
                learning.learn([Segment(before, [reading])], reading.index)
                changed = True
            elif not learning.by_row and learning.due(segments):
                learning.learn(segments[-3:-1], reading.index)
                changed = True
        if changed:
            self._apply_tuning()

    def export(self) -> SupervisorState:
        ordering, guidance, learning = self.ordering, self.guidance, self.learning
        return SupervisorState(
            self.now,
            self.pace,
            self._history,
            self._monitor.state,
            ordering.state if ordering else None,
            (guidance.state, guidance.spsa.state) if guidance else None,
            (learning.state, learning.spsa.state) if learning else None,
        )

    def restore(self, state: SupervisorState) -> None:
        """Take on an exported state; raise ValueError if these settings couldn't have made it."""
        self.now, self.pace, self._history = state.now, state.pace, state.history
        self._monitor.state = state.monitor
        stored = (state.ordering, state.guidance, state.learning)
        own = (self.ordering, self.guidance, self.learning)
        if [*map(bool, stored)] != [*map(bool, own)]:
            raise ValueError("its controllers don't match its settings")
        if self.ordering and state.ordering:
            self.ordering.state = state.ordering
            self.ordering.check()
        if self.guidance and state.guidance:
            self.guidance.state, self.guidance.spsa.state = state.guidance
            self.guidance.spsa.check()
        if self.learning and state.learning:
            self.learning.state, self.learning.spsa.state = state.learning
            self.learning.spsa.check()
        self._check_past()
        self._apply_tuning()

    def _check_past(self) -> None:
        stepper, segments = self.stepper, self._history.segments
        readings = [reading for segment in segments for reading in segment.readings]
        times = [*(reading.t for reading in readings), self.now.t]
        sound = (
            len(segments) <= 2 * MOST_SEGMENTS
            and len(readings) <= 2 * MOST_ROWS
            and all(segment.readings for segment in segments)
            and all(segment.start.belief for segment in segments[1:])
            and (self.now.belief is not None or not segments)
            and times == sorted(times)
            and all(
                filtered.held.keys() <= stepper.model.inputs.keys()
                for filtered in (self.now, *(segment.start for segment in segments))
            )
            and all(
                reading.values.keys() <= stepper.targets.keys()
                and reading.split < len(stepper.splits)
                and reading.observed >> len(stepper.model.observations) == 0
                for reading in readings
            )
        )
        if not sound:
            raise ValueError("its recent rows don't fit its model")
