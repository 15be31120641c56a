"""Decide what to do about a surprising row: rescue the filter, set the row aside, or search.

1. A row that fits much worse than usual may mean that a cloud has missed something. The last few
   rows are replayed with many more particles.
2. An observation that is still less probable than the gate is an outlier, and is set aside.
3. Several in a row from one sensor mean that the target is lost. The belief is widened until it
   explains the row; without recovery, the row is at least weighed, so the gate never locks.
   If the readings soon return to where the target was, the search is taken back.
4. A run of rows that all fit badly may mean a ghost. They are replayed from a wider belief, which
   takes over if it explains them better.

Where two sensors disagree and one of them repeats a single value, that one is set aside instead.
"""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Annotated

from pydantic import Field

from nestrack.algorithms.base import Step
from nestrack.control.history import SEGMENT_TIMES, History, Segment
from nestrack.control.recovery.frozen import FrozenSensors, FrozenState
from nestrack.control.recovery.gate import Gate
from nestrack.control.recovery.remedies import Remedies
from nestrack.control.recovery.rewinding import (
    misfits,
    plainly,
    redo,
    rewound,
)
from nestrack.control.recovery.search import Search
from nestrack.control.recovery.tails import TailRun, extend_runs, robust_sensors
from nestrack.control.stepping import (
    MOST_ROUNDS,
    Bounded,
    Count,
    FilterState,
    Outcome,
    Reading,
    Stepper,
    void,
)
from nestrack.control.surprise import Surprise
from nestrack.kernels.frames.row_rules import (
    EARNED,
    MOST_CREDIT,
    doubt_limit,
    expected_fit,
    fit_bounds,
    is_wary,
    learned_fit,
    next_doubt,
)

DEFAULT_GATE = 1e-9
# How far below its usual value, in nats, a fit must fall to start a rescue. A cloud of N particles
# copes with surprises down to 1/N by itself, so for a large one it is log N.
_MARGIN = 7.0
# Up to this many nats further, the cause is mostly a noisy reading, so the rescue is a smaller one.
_MILD = 3.0
_STRIKES_TO_LOSE, _STRIKES_BESIDE_FROZEN = 4, 3
_ROWS_TO_CONFIRM = 8
# What a gradual weighing costs of the credit, which is counted in ordinary rows.
_TEMPERING = 100
_STARVED = 8


@dataclass(slots=True)
class FitStatistics:
    """How rows with some number of observations usually fit."""

    mean: Bounded
    deviation: Bounded
    bar: Bounded
    """Fits below this add to doubt. It falls only when a challenge fails, so that a filter
    can't grow used to being wrong."""
    rows: Annotated[int, Field(ge=1)] = 3

    def learn(self, fit: float, alarm: float) -> None:
        learned = learned_fit(self.mean, self.deviation, self.bar, self.rows, fit, alarm)
        self.mean, self.deviation, self.bar, self.rows = learned


@dataclass(slots=True)
class MonitorState:
    baselines: dict[Count, FitStatistics] = field(default_factory=dict)
    strikes: dict[Count, Annotated[float, Field(ge=0)]] = field(default_factory=dict)
    """By observation: its recent outliers."""
    doubt: Bounded = 0.0
    """The cumulative sum by which recent fits have been below the bar."""
    searching: Count = 0
    """How many more plausible rows it takes to count the target as found."""
    credit: Annotated[int, Field(ge=-(2**20), le=MOST_CREDIT)] = MOST_CREDIT
    repeats: FrozenState = field(default_factory=FrozenState)
    tails: dict[Count, TailRun] = field(default_factory=dict)
    """By observation: its run of readings that only its tails explain."""


class FitMonitor:
    """Reviews each row that has observations, after the filter's first try at it."""

    def __init__(self, stepper: Stepper, gate: float, recovery: bool, may_guide: bool) -> None:
        self.surprise = Surprise(stepper.filter)
        self._stepper = stepper
        self._gate = gate
        self._threshold = gate or DEFAULT_GATE
        self.log_gate = math.log(self._threshold)
        self.recovers = recovery
        self._test = Gate(stepper, self.surprise, self._threshold)
        self._remedies = Remedies(stepper, self._test, Search(stepper, self.surprise), may_guide)
        self._frozen = FrozenSensors(stepper.model, self._remedies.search.visibility)
        self.has_rivals = bool(gate and recovery) and len(stepper.model.observations) > 1
        self._robust = robust_sensors(stepper.model) if recovery else 0
        self.margin = max(_MARGIN, math.log(stepper.filter.particle_count))
        self.adopt(MonitorState())

    def adopt(self, state: MonitorState) -> None:
        self.state, self._frozen.state = state, state.repeats

    def is_calm(self, observed: int = 0) -> bool:
        """Tell whether no sensor is in question, and a row with these left little doubt."""
        state = self.state
        wary = (
            observed and self.recovers and is_wary(state.doubt, doubt_limit(observed.bit_count()))
        )
        return not (wary or state.strikes or state.tails or state.searching or state.repeats.frozen)

    def prepare(self, before: FilterState, reading: Reading) -> int:
        """Mark a row during a search. Set frozen sensors aside, and return their bits."""
        if self.state.searching and self.recovers:
            reading.effort, reading.rounds = self._remedies.modest_effort(before), MOST_ROUNDS // 2
        frozen = self._frozen.note(reading) if self.has_rivals else 0
        if frozen and (tried := self._frozen.due_for_retrial(frozen)):
            step = self._stepper.step_for(before, replace(reading, observed=tried))
            agreeing = tried & ~self._test.improbable(before, reading, step, 0.1)
            self.state.repeats.frozen &= ~agreeing
            frozen &= ~agreeing
        reading.observed &= ~frozen
        return frozen

    def review(
        self,
        history: History,
        before: FilterState,
        reading: Reading,
        step: Step,
        after: FilterState,
    ) -> Outcome:
        """Judge a reading, which ends the history, and record in it what was done."""
        state = self.state
        self._remedies.budget.renew(after)
        present = 1 if self.surprise.singly(after.belief) else step.observed.bit_count()
        state.credit = min(state.credit + EARNED, MOST_CREDIT)
        baseline, limit = state.baselines.get(present), doubt_limit(present)
        if baseline is None:
            baseline = FitStatistics(*expected_fit(present, step.observed.bit_count() / present))
            state.baselines[present] = baseline
        alarm, low, suspect = fit_bounds(
            baseline.mean, baseline.deviation, self.margin, self.log_gate
        )
        fit, status, outliers = self._fit(after, step), "ok", 0

        if history.has_search() and (found := self._remedies.retract(history, after)):
            state.searching, state.doubt, state.strikes, state.tails = 0, 0.0, {}, {}
            return Outcome(found, "recovered")
        may_rewind = self.recovers and not state.searching and state.credit > 0
        if fit < alarm and may_rewind and self._remedies.has_cloud(after):
            mild = fit > alarm - _MILD and not self._starved(after)
            segment = rewound(history, 4)
            if rescued := self._remedies.rescue(segment, 4 if mild else 16):
                state.credit -= reading.effort * len(segment.readings)
                before, after = rescued, self._stepper.advance(rescued, reading)
                fit, status = self._fit(after, step), "recovered"
        state.doubt = next_doubt(state.doubt, baseline.bar, fit, limit)
        if fit < suspect or (state.strikes and fit < low):
            outliers = self._test.outliers(before, reading, step, void(after))
        if state.strikes or outliers:
            self._count_strikes(step.observed, outliers)
        if outliers:
            return self._reject(before, reading, after, outliers)

        wary = state.tails or state.searching or is_wary(state.doubt, limit)
        if wary and step.observed & self._robust:
            if outcome := self._follow_tails(before, reading, step):
                return outcome
            if any(step.observed >> bit & 1 for bit in state.tails):
                return Outcome(after, "lost" if state.searching else status)

        baseline.learn(fit, alarm)
        if may_rewind and state.doubt > limit:
            if outcome := self._challenge(rewound(history, 2 * SEGMENT_TIMES), after):
                return outcome
            baseline.bar = baseline.mean - 1.5 * baseline.deviation
        if status == "recovered" and self._starved(after):
            reading.rounds = MOST_ROUNDS
            state.credit -= _TEMPERING
            after = self._stepper.replay(before, reading)
        if state.searching:
            state.searching -= 1
            status = "lost" if state.searching else "recovered"
        return Outcome(after, status)

    def _follow_tails(self, before: FilterState, reading: Reading, step: Step) -> Outcome | None:
        state, robust = self.state, replace(step, observed=step.observed & self._robust)
        sample = self._test.predicted_sample(before, reading, 512)
        if sample is None:
            return None
        if astray := extend_runs(state.tails, self.surprise, sample, robust, self.log_gate):
            state.tails = {bit: run for bit, run in state.tails.items() if not astray >> bit & 1}
            if found := self._find(before, reading, astray, 0):
                return Outcome(found, "lost")
        return None

    def _fit(self, after: FilterState, step: Step) -> float:
        return self.surprise.fit(after.belief, step) if after.belief else -math.inf

    def _starved(self, after: FilterState) -> bool:
        belief = after.belief
        return belief is not None and belief.ess * belief.arrays[0].shape[1] < _STARVED

    def _challenge(self, segment: Segment, after: FilterState) -> Outcome | None:
        """Test the doubt properly, since sharp sensors also fit badly; if it holds, act on it."""
        state, stepper, start = self.state, self._stepper, segment.start
        plain, skip = plainly(segment.readings), state.repeats.frozen
        misfit = partial(misfits, stepper, self._remedies.budget, self.surprise, start)
        state.doubt = 0.0
        state.credit -= 2 * len(plain)
        if not (self._remedies.budget.pay(plain, 2) and misfit(plain, skip)):
            return None
        if (suspects := self._frozen.suspects()) and self._remedies.budget.pay(plain, 3):
            skip |= suspects
            without = [replace(old, observed=stepper.given(old) & ~skip) for old in plain]
            if not misfit(without, skip) and self._remedies.budget.left >= 0:
                state.repeats.frozen, set_aside = skip, plain[-1].observed & suspects
                after = stepper.replay(redo(stepper, segment, without), without[-1])
                return Outcome(after, "outlier" if set_aside else "recovered", set_aside)

        found, work = self._remedies.widen_recent(segment, after)
        state.credit -= work + _TEMPERING * bool(work and self._remedies.has_cloud(after))
        return Outcome(found, "recovered") if found else None

    def _count_strikes(self, observed: int, outliers: int) -> None:
        strikes = self.state.strikes
        for bit in range(observed.bit_length()):
            if outliers >> bit & 1:
                strikes[bit] = min(strikes.get(bit, 0) + 1, 2 * _STRIKES_TO_LOSE)
            elif observed >> bit & 1 and bit in strikes:
                # One row may fit by chance, so it doesn't clear the count.
                strikes[bit] /= 2
                if strikes[bit] < 0.5:
                    del strikes[bit]

    def _reject(
        self, before: FilterState, reading: Reading, after: FilterState, outliers: int
    ) -> Outcome:
        state = self.state
        worst = max(count for bit, count in state.strikes.items() if outliers >> bit & 1)
        suspects = (
            self._frozen.suspects() if worst >= _STRIKES_BESIDE_FROZEN or state.searching else 0
        )
        lost = worst >= _STRIKES_TO_LOSE or state.searching > 0 or bool(suspects)
        if suspects & outliers:
            self._freeze(suspects & outliers)
            lost = bool(outliers & ~suspects)
        if lost and self.recovers and state.credit > -MOST_CREDIT:
            frozen = state.repeats.frozen & reading.observed
            for dropped in dict.fromkeys([frozen, frozen | suspects & reading.observed]):
                if found := self._find(before, reading, outliers & ~dropped, dropped):
                    self._freeze(dropped | self._contradicted(found, reading, suspects & ~dropped))
                    return Outcome(found, "lost", dropped)
            state.credit -= _TEMPERING
        if not void(after) and (not self._gate or (lost and not self.recovers)):
            return Outcome(after, "lost")
        reading.observed &= ~outliers
        # While other sensors agree with the filter, the fault is more likely this one's.
        status = "lost" if state.searching or (lost and not reading.observed) else "outlier"
        return Outcome(self._stepper.replay(before, reading), status, outliers)

    def _find(
        self, before: FilterState, reading: Reading, outliers: int, dropped: int
    ) -> FilterState | None:
        """Search for the target. If that explains the row, the next rows must confirm it."""
        again = self.state.searching > _ROWS_TO_CONFIRM - 2
        if found := self._remedies.find(before, reading, outliers, dropped, again):
            self.state.searching, self.state.doubt = _ROWS_TO_CONFIRM, 0.0
        return found

    def _contradicted(self, found: FilterState, reading: Reading, sensors: int) -> int:
        """Return those of some sensors whose latest values don't fit a state."""
        if not sensors:
            return 0
        latest = Reading(reading.index, found.t, self._frozen.latest(), sensors, False)
        latest.sampled = reading.sampled
        return self._test.improbable(found, latest, self._stepper.step_for(found, latest), 1e-3)

    def _freeze(self, sensors: int) -> None:
        self.state.repeats.frozen |= sensors
        self.state.strikes = {b: n for b, n in self.state.strikes.items() if not sensors >> b & 1}
