"""Takes each reading through the filter, with whichever controllers the settings ask for."""

from dataclasses import dataclass
from typing import Annotated

from pydantic import Field

from nestrack.algorithms.base import MOVE, START, STAY, Belief, Step
from nestrack.algorithms.nested import NestedFilter
from nestrack.control.course import Course, Moment, Reading, unobserved, void
from nestrack.control.guidance import Guidance, GuidanceState
from nestrack.control.learning import Learning, LearningState
from nestrack.control.ordering import Ordering, OrderingState
from nestrack.control.recovery import Verdict, Watch, WatchState
from nestrack.control.spsa import SpsaState
from nestrack.control.timeline import MOST_LEGS, MOST_ROWS, Leg, Timeline
from nestrack.errors import RowError
from nestrack.model.scalars import GUIDE_SCALE, GUIDE_SHARE
from nestrack.settings import Settings

_SHOWN = {GUIDE_SCALE: "proposal.scale", GUIDE_SHARE: "proposal.prior_share"}


@dataclass(slots=True)
class PilotState:
    """Everything that a snapshot must hold for the same rows to get the same replies."""

    now: Moment
    pace: Annotated[float, Field(ge=0)]
    timeline: Timeline
    watch: WatchState
    ordering: OrderingState | None
    guidance: tuple[GuidanceState, SpsaState] | None
    learning: tuple[LearningState, SpsaState] | None


class Pilot:
    def __init__(self, course: Course, settings: Settings) -> None:
        self.course = course
        self.now = Moment(None, 0.0)
        self.pace = 0.0
        """The usual time between moves, or 0 before the first."""
        self._late = settings.late
        self._timeline = Timeline()

        tuning, ordering, algorithm = settings.tuning, settings.ordering, course.filter
        self.ordering = self.guidance = self.learning = None
        if ordering and ordering.policy != "fixed" and isinstance(algorithm, NestedFilter):
            self.ordering = Ordering(course, algorithm, ordering)
        if tuning.proposal != "prior":
            self.guidance = Guidance(course, tuning.proposal == "auto")
        if tuning.params:
            start = course.model.params | settings.params
            self.learning = Learning(course, start, tuning.params, str(tuning.cost))
        recovery = bool(settings.recovery)
        self._watch = Watch(course, settings.gate or 0.0, recovery, self.guidance is not None)
        self._watchful = recovery or bool(settings.gate)
        self.least_legs = 3 if self.learning else 2 if recovery or self._late else 0
        self._plain = not (self.least_legs or self._watchful or self.ordering or self.guidance)
        self._tuned: dict[str, float] = {}
        self._apply_tuning()

    def tuned(self) -> dict[str, float]:
        """Return the values that SPSA has in force, by the names that replies give them."""
        guided = self.guidance is not None and self.guidance.state.on
        return {_SHOWN.get(x, x): v for x, v in self._tuned.items() if guided or x not in _SHOWN}

    def _apply_tuning(self) -> None:
        for tuner in (self.learning, self.guidance):
            self._tuned |= tuner.spsa.values() if tuner else {}
        self.course.scalars = self.course.varied(self._tuned)
        self._watch.surprise.forget()

    def take(self, reading: Reading) -> Verdict:
        """Filter one reading and move `now` on; or raise RowError, having changed nothing.

        The verdict is about the reading's own time, which for a late one is not `now`.
        """
        before, course = self.now, self.course
        if before.belief is not None and reading.t < before.t:
            return self._take_late(reading)
        course.check_inputs(before, (reading,))
        verdict = None
        if self._plain:
            after = course.advance(before, reading)
            verdict = None if void(after) else Verdict(after, "ok")
        verdict = verdict or self._steer(self._timeline, before, reading, True)
        if before.belief is not None and 0 < (elapsed := reading.t - before.t) < 1e300:
            self.pace += 0.1 * (elapsed - self.pace) if self.pace else elapsed
        self.now = verdict.moment
        return verdict

    def _take_late(self, reading: Reading) -> Verdict:
        newest = self.now.t
        lateness = f"t={reading.t} is {newest - reading.t:.6g} s before the newest row"
        if reading.t < newest - self._late:
            limit = f", and `late` is {self._late:g}" if self._late else "; set `late` to accept it"
            raise RowError(lateness + limit, "late")
        parts = self._timeline.cut(self.course, reading.t)
        if parts is None:
            raise RowError(f"{lateness}; only the last {MOST_ROWS} rows can be replayed", "late")
        timeline, moment, later = parts
        self.course.check_inputs(moment, (reading, *later))
        reading.split = later[0].split if later else 0
        verdict = self._steer(timeline, moment, reading, False)
        moment = verdict.moment
        for old in later:
            if timeline.append(moment, old):
                timeline.trim(newest - self._late, self.least_legs)
            moment = self.course.replay(moment, old)
        self._timeline, self.now = timeline, moment
        if self.ordering:
            self.ordering.abandon()
        return verdict

    def _steer(self, timeline: Timeline, before: Moment, reading: Reading, newest: bool) -> Verdict:
        course, ordering = self.course, self.ordering if newest else None
        if before.belief is None and void(course.advance(before, unobserved(reading))):
            raise RowError("`initial` gives NaN or infinity for every particle at this row")
        if self.least_legs and timeline.append(before, reading):
            timeline.trim(max(reading.t, self.now.t) - self._late, self.least_legs)
        reading.guided = self.guidance is not None and self.guidance.state.on
        self._watch.prepare(reading)
        step = course.step_for(before, reading)
        if ordering:
            if step.motion == MOVE:
                ordering.choose(reading.index)
            reading.split = ordering.form(ordering.state.chosen)
            step.split = course.splits[reading.split]

        after = course.complete(before, reading, step)
        verdict = Verdict(after, "ok")
        if void(after) and void(course.advance(before, unobserved(reading))):
            # No particle survived the move. Staying put lets a later row mend the cause.
            verdict = Verdict(Moment(before.belief, after.t, after.held), "lost", step.observed)
            reading.observed = 0
        elif step.observed and (self._watchful or void(after)):
            verdict = self._watch.review(timeline, before, reading, step, after)
        elif self._watch.state.searching:
            verdict.status = "lost"

        if newest:
            # A row that needed a rescue still tells how the split and the proposal did.
            telling = verdict.status in ("ok", "recovered") and step.effort == 1 and not void(after)
            self._learn(before, reading, step, after.belief if telling else None)
        return verdict

    def _learn(self, before: Moment, reading: Reading, step: Step, after: Belief | None) -> None:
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
            legs = self._timeline.legs
            if learning.by_row and informative:
                learning.learn([Leg(before, [reading])], reading.index)
                changed = True
            elif not learning.by_row and learning.due(legs):
                learning.learn(legs[-3:-1], reading.index)
                changed = True
        if changed:
            self._apply_tuning()

    def export(self) -> PilotState:
        ordering, guidance, learning = self.ordering, self.guidance, self.learning
        return PilotState(
            self.now,
            self.pace,
            self._timeline,
            self._watch.state,
            ordering.state if ordering else None,
            (guidance.state, guidance.spsa.state) if guidance else None,
            (learning.state, learning.spsa.state) if learning else None,
        )

    def restore(self, state: PilotState) -> None:
        """Take on an exported state; raise ValueError if these settings couldn't have made it."""
        self.now, self.pace, self._timeline = state.now, state.pace, state.timeline
        self._watch.state = state.watch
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
        course, legs = self.course, self._timeline.legs
        readings = [reading for leg in legs for reading in leg.readings]
        times = [*(reading.t for reading in readings), self.now.t]
        sound = (
            len(legs) <= 2 * MOST_LEGS
            and len(readings) <= 2 * MOST_ROWS
            and all(leg.readings for leg in legs)
            and all(leg.start.belief for leg in legs[1:])
            and (self.now.belief is not None or not legs)
            and times == sorted(times)
            and all(
                moment.held.keys() <= course.model.inputs.keys()
                for moment in (self.now, *(leg.start for leg in legs))
            )
            and all(
                reading.values.keys() <= course.targets.keys()
                and reading.split < len(course.splits)
                and reading.observed >> len(course.model.observations) == 0
                for reading in readings
            )
        )
        if not sound:
            raise ValueError("its recent rows don't fit its model")
