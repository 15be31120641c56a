"""Takes each reading through the filter, with whichever controllers the settings ask for."""

import copy
from dataclasses import replace

from nestrack.algorithms.base import MOVE, START, STAY, Belief, Step
from nestrack.algorithms.nested.base import NestedFilter
from nestrack.algorithms.one_gaussian import one_gaussian
from nestrack.algorithms.particle.cloud import CloudFilter
from nestrack.algorithms.rejuvenation import renewable_columns
from nestrack.algorithms.switching import Switching
from nestrack.control.clock import PROVISIONAL_ROWS, carries_on
from nestrack.control.diagnostics import Diagnostics
from nestrack.control.following import Follower, Followers
from nestrack.control.history import MOST_ROWS, History, Segment
from nestrack.control.lag import Lag
from nestrack.control.ordering import Ordering
from nestrack.control.recovery.monitor import FitMonitor
from nestrack.control.rejuvenation import Rejuvenation
from nestrack.control.selection import Selection
from nestrack.control.state import ControlState, Provisional
from nestrack.control.stepping import (
    FilterState,
    Outcome,
    Reading,
    Stepper,
    unobserved,
    void,
)
from nestrack.control.tuning.guidance import Guidance
from nestrack.control.tuning.learning import Learning
from nestrack.errors import RowError
from nestrack.kernels.frames.row_rules import is_jump, next_pace
from nestrack.model.analysis.guide import GUIDE_SCALE, GUIDE_SHARE
from nestrack.settings import Settings

_SHOWN = {GUIDE_SCALE: "proposal.scale", GUIDE_SHARE: "proposal.prior_share"}


__all__ = ["ControlState", "Provisional", "Supervisor"]


class Supervisor:
    def __init__(self, stepper: Stepper, settings: Settings, trail: Follower | None = None) -> None:
        self.stepper = stepper
        self.now = FilterState(None, 0.0)
        self.pace = 0.0
        """The usual time between moves, or 0 before the first."""
        self.provisional: Provisional | None = None
        self._late = settings.late
        self.history = History()

        tuning, ordering, sampler = settings.tuning, settings.ordering, stepper.filter
        self.ordering = self.guidance = self.learning = self.selection = None
        if isinstance(sampler, Switching):
            self.selection, sampler = Selection(stepper, sampler), sampler.sampler
        if ordering and ordering.policy != "fixed" and isinstance(sampler, NestedFilter):
            self.ordering = Ordering(stepper, sampler, ordering)
        if tuning.proposal != "prior" and isinstance(sampler, CloudFilter):
            self.guidance = Guidance(stepper, tuning.proposal == "auto")
        if tuning.params:
            start = stepper.model.params | settings.params
            self.learning = Learning(stepper, start, tuning.params, str(tuning.cost))
        self.rejuvenation = Rejuvenation(stepper)
        self._has_particles = bool(renewable_columns(sampler))
        recovery = bool(settings.recovery)
        self.monitor = FitMonitor(stepper, settings.gate or 0.0, recovery, bool(self.guidance))
        self.monitored = recovery or bool(settings.gate)
        self.least_segments = 3 if self.learning else 2 if recovery or self._late else 0
        controllers = (self.ordering, self.guidance, self.selection)
        self._plain = not (self.least_segments or self.monitored or any(controllers))
        self.diagnostics = Diagnostics(stepper, settings.innovations)
        self.lag = None if settings.lag is None else Lag(stepper, settings.lag)
        self._trail, self._followers = trail, Followers(stepper, self.lag, trail)
        self.gaussian = None if self._late or self.learning else one_gaussian(stepper.filter)
        """The filter's form for frames of calm rows, if these settings allow them."""
        self._tuned: dict[str, float] = {}
        self._apply_tuning()

    def tuned(self) -> dict[str, float]:
        """Return the values that SPSA has in force, by the names that replies give them."""
        guided = self.guidance is not None and self.guidance.state.on and self._is_sampling()
        return {_SHOWN.get(x, x): v for x, v in self._tuned.items() if guided or x not in _SHOWN}

    def _apply_tuning(self) -> None:
        for tuner in (self.learning, self.guidance):
            self._tuned |= tuner.spsa.values() if tuner else {}
        self.stepper.scalars = self.stepper.varied(self._tuned)
        self.monitor.surprise.forget()

    def _is_sampling(self) -> bool:
        return self.selection.state.sampled if self.selection else self._has_particles

    def take(self, reading: Reading) -> Outcome:
        """Filter one reading and move `now` on; or raise RowError, having changed nothing.

        The outcome is about the reading's own time, which for a late one is not `now`.
        """
        before, provisional = self.now, self.provisional
        elapsed = 0.0 if before.belief is None else reading.t - before.t
        if elapsed < 0:
            return self._take_earlier(reading)
        self.stepper.check_inputs(before, (reading,))
        if before.belief is None:
            self._check_start(before, reading)
        if provisional and len(provisional.indices) == PROVISIONAL_ROWS:
            provisional = None
        if provisional is None and is_jump(elapsed, self.pace):
            provisional = Provisional(copy.deepcopy(self.export()), [])
        rested = not self.history.segments
        outcome = self._filter_row(self.history, before, reading, True)
        self.pace = next_pace(self.pace, elapsed)
        if provisional:
            provisional.indices.append(reading.index)
        self.now, self.provisional = outcome.filtered, provisional
        if self.gaussian and (rested or reading.observed) and self._needs_no_past(reading):
            self.history.segments.clear()
        return outcome

    def _needs_no_past(self, reading: Reading) -> bool:
        """One Gaussian has no rescue, and a challenge replays the rows since doubt arose."""
        belief = self.now.belief
        if not (self.gaussian and belief and self.monitor.is_calm(reading.observed)):
            return False
        if self.history.has_search():
            return False
        return not self._is_sampling() and self.gaussian.flattened(belief) is not None

    @property
    def has_no_controllers(self) -> bool:
        return self._plain and not self._followers

    def is_calm(self) -> bool:
        """Tell whether the controllers hold nothing but their running statistics."""
        busy = self.history.segments or self.provisional or self._followers or self._is_sampling()
        return bool(self.gaussian) and not busy and self.monitor.is_calm()

    def _take_earlier(self, reading: Reading) -> Outcome:
        provisional = self.provisional
        if provisional and reading.t < self.now.t - self._late:
            old = provisional.before
            if carries_on(old.now.t, old.pace, self.now.t, reading.t):
                self.stepper.check_inputs(old.now, (reading,))
                self._adopt(old)
                if self._trail is not None:
                    self._trail.undo(len(provisional.indices))
                self.provisional = None
                return replace(self.take(reading), withdrawn=provisional.indices)
        outcome = self._take_late(reading)
        self.provisional = None  # It belongs to the new clock, and so confirms it.
        return outcome

    def _take_late(self, reading: Reading) -> Outcome:
        newest = self.now.t
        lateness = f"t={reading.t} is {newest - reading.t:.6g} s before the newest row"
        if reading.t < newest - self._late:
            limit = f", and `late` is {self._late:g}" if self._late else "; set `late` to accept it"
            raise RowError(lateness + limit, "late")
        parts = self.history.cut(self.stepper, reading.t)
        if parts is None:
            kept = f"only the last {MOST_ROWS} rows since `late` was set can be replayed"
            raise RowError(f"{lateness}; {kept}", "late")
        history, filtered, later = parts
        self.stepper.check_inputs(filtered, (reading, *later))
        if later:
            reading.split, reading.sampled = later[0].split, later[0].sampled
        if filtered.belief is None:
            self._check_start(filtered, reading)
        self._followers.undo(len(later))
        outcome = self._filter_row(history, filtered, reading, False)
        filtered = outcome.filtered
        for old in later:
            if history.append(filtered, old):
                history.trim(newest - self._late, self.least_segments)
            before, filtered = filtered, self.stepper.replay(filtered, old)
            self._followers.add(before, old, filtered)
        self.history, self.now = history, filtered
        if self.ordering:
            self.ordering.abandon()
        return outcome

    def _check_start(self, before: FilterState, reading: Reading) -> None:
        if void(self.stepper.advance(before, unobserved(reading))):
            raise RowError("`initial` gives NaN or infinity for every particle at this row")

    def _filter_row(
        self, history: History, before: FilterState, reading: Reading, newest: bool
    ) -> Outcome:
        stepper, monitor = self.stepper, self.monitor
        if self.least_segments and history.append(before, reading):
            history.trim(max(reading.t, self.now.t) - self._late, self.least_segments)
        previous = history.previous() if self._followers else None
        frozen = 0 if self._plain else monitor.prepare(before, reading)
        step = stepper.step_for(before, reading)
        sampling = self._is_sampling() if newest or not self.selection else reading.sampled
        if sampling:
            self._prepare_particles(before, reading, step, newest)

        after = stepper.complete(before, reading, step)
        if self.selection and newest:
            after = self.selection.review(before, reading, step, after)
        failed = void(after)
        if failed and void(stepper.advance(before, unobserved(reading))):
            # Nothing survived the move. Staying put lets a later row mend the cause.
            outcome = Outcome(replace(after, belief=before.belief), "lost", step.observed)
            reading.observed = 0
        elif step.observed and (self.monitored or failed):
            outcome = monitor.review(history, before, reading, step, after)
        else:
            outcome = Outcome(after, "lost" if monitor.state.searching else "ok")

        # A row that needed a rescue still tells how the split and the proposal did.
        telling = outcome.status in ("ok", "recovered") and not (step.rounds or failed)
        if frozen:
            outcome.set_aside |= frozen
            outcome.status = "outlier" if outcome.status == "ok" else outcome.status
        if step.observed or frozen:
            self.diagnostics.note(before, reading, step, outcome)
        if self._followers:
            self._followers.add_reviewed(history, previous, before, reading, outcome.filtered)
        if newest and (sampling or self.learning):
            self._learn(before, reading, step, after.belief if telling else None, sampling)
        return outcome

    def _prepare_particles(
        self, before: FilterState, reading: Reading, step: Step, newest: bool
    ) -> None:
        step.sampled = reading.sampled = self.selection is not None
        step.guided = reading.guided = self.guidance is not None and self.guidance.state.on
        if newest:
            self.rejuvenation.prepare(before, reading, step)
        if self.ordering and newest:
            if step.motion == MOVE:
                self.ordering.choose(reading.index)
            reading.split = self.ordering.form(self.ordering.state.chosen)
            step.split = self.stepper.splits[reading.split]

    def _learn(
        self,
        before: FilterState,
        reading: Reading,
        step: Step,
        after: Belief | None,
        sampling: bool,
    ) -> None:
        """Let the controllers learn from the first try at a row, unless `after` is None."""
        algorithm = self.stepper.filter
        if self.ordering and sampling and step.motion != START:
            if after and before.belief and algorithm.running(before.belief).nested:
                self.ordering.follow(before.belief, step, after)
            else:
                self.ordering.abandon()
        informative, changed = after and step.observed and step.motion != STAY, False
        if self.guidance and sampling and after and informative:
            changed = self.guidance.learn(before.belief, step, after, reading.index)
        if learning := self.learning:
            segments = self.history.segments
            if learning.by_row and informative:
                learning.learn([Segment(before, [reading])], reading.index)
                changed = True
            elif not learning.by_row and learning.due(segments):
                learning.learn(segments[-3:-1], reading.index)
                changed = True
        if changed:
            self._apply_tuning()

    def export(self) -> ControlState:
        ordering, guidance, learning = self.ordering, self.guidance, self.learning
        return ControlState(
            self.now,
            self.pace,
            self.history,
            self.monitor.state,
            ordering.state if ordering else None,
            (guidance.state, guidance.spsa.state) if guidance else None,
            (learning.state, learning.spsa.state) if learning else None,
            self.selection.state if self.selection else None,
            self.rejuvenation.state,
            self.diagnostics.sums,
            self.lag.state if self.lag else None,
        )

    def restore(self, state: ControlState, provisional: Provisional | None) -> None:
        """Take on an exported state; raise ValueError if these settings couldn't have made it."""
        own = (self.ordering, self.guidance, self.learning, self.selection, self.lag)
        for each in (provisional.before, state) if provisional else (state,):
            stored = (each.ordering, each.guidance, each.learning, each.selection, each.lag)
            if [*map(bool, stored)] != [*map(bool, own)]:
                raise ValueError("its controllers don't match its settings")
            self._adopt(each, check=True)
        if provisional and not 0 < len(provisional.indices) <= PROVISIONAL_ROWS:
            raise ValueError("it has the wrong number of provisional rows")
        self.provisional = provisional

    def resume(self, state: ControlState, provisional: Provisional | None) -> None:
        """Take on a state that a supervisor with these settings exported, unchecked."""
        self._adopt(state)
        self.provisional = provisional

    def _adopt(self, state: ControlState, check: bool = False) -> None:
        self.now, self.pace, self.history = state.now, state.pace, state.history
        self.monitor.adopt(state.monitor)
        self.rejuvenation.state = state.rejuvenation
        self.diagnostics.adopt(state.scores)
        if self.lag and state.lag:
            self.lag.state = state.lag
        if self.selection and state.selection:
            self.selection.state = state.selection
        if self.ordering and state.ordering:
            self.ordering.state = state.ordering
        if self.guidance and state.guidance:
            self.guidance.state, self.guidance.spsa.state = state.guidance
        if self.learning and state.learning:
            self.learning.state, self.learning.spsa.state = state.learning
        if check:
            self._check()
        self._apply_tuning()

    def _check(self) -> None:
        self.history.check(self.stepper, self.now)
        if not self.monitor.state.repeats.runs.keys() <= set(self.stepper.model.observations):
            raise ValueError("it names an unknown sensor")
        for part in (self.ordering, self.selection, self.lag):
            if part:
                part.check()
        for tuner in (self.guidance, self.learning):
            if tuner:
                tuner.spsa.check()
