"""Decide what to do about a surprising row: rescue the filter, set the row aside, or search.

1. A row that fits much worse than usual may mean that the cloud has missed something. The last
   few rows are replayed with many more particles.
2. An observation that is still less probable than the gate is an outlier, and is set aside.
3. Several in a row from one sensor mean that the target is lost. The cloud is widened until it
   explains the row; without recovery, the row is at least weighed, so the gate never locks.
4. A run of rows that all fit badly may mean a ghost. They are replayed from a wider cloud, which
   takes over if it explains them better.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Annotated

from pydantic import Field

from nestrack.algorithms.base import STAY, Belief, Filter, Step
from nestrack.algorithms.particle.cloud import CloudFilter
from nestrack.algorithms.particle.tempering import widened
from nestrack.control.history import SEGMENT_TIMES, History
from nestrack.control.recovery.rewinding import challenge, enlarge, misfits, rewound
from nestrack.control.stepping import (
    MOST_EFFORT,
    Bounded,
    Count,
    FilterState,
    Purpose,
    Reading,
    Stepper,
    unobserved,
    void,
)
from nestrack.control.surprise import Surprise

DEFAULT_GATE = 1e-9
# How far below its usual value, in nats, a fit must fall to start a rescue. A cloud of N particles
# copes with surprises down to 1/N by itself, so for a large one it is log N.
_MARGIN = 7.0
# Up to this many nats further, the cause is mostly a noisy reading, so the rescue is a smaller one.
_MILD = 3.0
# How much doubt, in nats, starts a challenge. One row adds at most half of it.
_DOUBT = 20.0
_STRIKES_TO_LOSE = 4
_ROWS_TO_CONFIRM = 8
# Work is counted in ordinary rows. Rescues may add this much per row, and save up so much.
_EARNED, _MOST_CREDIT, _TEMPERING = 2, 2000, 100
_RESCUE_BYTES = 2**23
_STARVED = 8
_MEMORY = 50


def rescue_effort(algorithm: Filter) -> int:
    """Return how many times larger a rescue's cloud is."""
    return min(MOST_EFFORT, max(2, _RESCUE_BYTES // algorithm.belief_bytes))


@dataclass(slots=True)
class FitStatistics:
    """How rows with some number of observations usually fit."""

    mean: Bounded
    deviation: Bounded
    bar: Bounded
    """Fits below this add to doubt. It falls only when a challenge fails, so that a filter
    can't grow used to being wrong."""
    rows: Annotated[int, Field(ge=1)] = 3

    def learn(self, fit: float) -> None:
        self.rows += self.rows < _MEMORY
        gap = fit - self.mean
        self.mean += gap / self.rows
        self.deviation += (abs(gap) - self.deviation) / self.rows
        self.bar = max(self.bar, self.mean - 1.5 * self.deviation)


@dataclass(slots=True)
class MonitorState:
    baselines: dict[Count, FitStatistics] = field(default_factory=dict)
    strikes: dict[Count, Annotated[float, Field(ge=0)]] = field(default_factory=dict)
    """By observation: its recent outliers."""
    doubt: Bounded = 0.0
    """The cumulative sum by which recent fits have been below the bar."""
    searching: Count = 0
    """How many more plausible rows it takes to count the target as found."""
    credit: Annotated[int, Field(ge=-(2**20), le=_MOST_CREDIT)] = _MOST_CREDIT


@dataclass(slots=True)
class Outcome:
    filtered: FilterState
    status: str
    set_aside: int = 0
    """The bits of the observations that were not used."""


class FitMonitor:
    """Reviews each row that has observations, after the filter's first try at it."""

    def __init__(self, stepper: Stepper, gate: float, recovery: bool, may_guide: bool) -> None:
        self.state = MonitorState()
        self.surprise = Surprise(stepper.filter)
        self._stepper = stepper
        self._gate = gate
        self._threshold = gate or DEFAULT_GATE
        self._log_threshold = math.log(self._threshold)
        self._recovery = recovery
        self._may_guide = may_guide
        self._effort = rescue_effort(stepper.filter)
        self._margin = max(_MARGIN, math.log(stepper.filter.particle_count))
        self._modest_effort = min(4, self._effort)

    def prepare(self, reading: Reading) -> None:
        """Mark a row that arrives during a search."""
        if self.state.searching and self._recovery:
            reading.effort, reading.widen = self._modest_effort, 1.0

    def review(
        self,
        history: History,
        before: FilterState,
        reading: Reading,
        step: Step,
        after: FilterState,
    ) -> Outcome:
        """Judge a reading, which ends the history, and record in it what was done."""
        state, present = self.state, 1 if self.surprise.singly else step.observed.bit_count()
        state.credit = min(state.credit + _EARNED, _MOST_CREDIT)
        scale = math.sqrt(present)
        baseline = state.baselines.get(present)
        if baseline is None:
            baseline = state.baselines[present] = FitStatistics(
                -1.0 * present, scale, -present - 1.5 * scale
            )
        usual, deviation = baseline.mean, baseline.deviation
        alarm = usual - max(self._margin, 4 * deviation)
        # An outlier's fit is below the first bound. The second spares a test on every row where
        # sharp sensors, or many of them, make all fits low.
        low = self._log_threshold + 3
        suspect = min(low, usual + min(self._log_threshold / 2 + 1, 4 - 3 * deviation))
        fit, status, outliers = self._fit(after, step), "ok", 0

        may_rewind = self._recovery and not state.searching and state.credit > 0
        if fit < alarm and may_rewind:
            segment = rewound(history, 4)
            mild = fit > alarm - _MILD and not self._starved(after)
            effort = self._modest_effort if mild else self._effort
            state.credit -= effort * len(segment.readings)
            reading.guided |= self._may_guide
            before = enlarge(self._stepper, segment, effort)
            after = self._stepper.advance(before, reading)
            fit, status = self._fit(after, step), "recovered"
        state.doubt = min(max(state.doubt + min(baseline.bar - fit, _DOUBT * scale / 2), 0.0), 1e6)
        if fit < suspect or (state.strikes and fit < low):
            outliers = self._outliers(before, reading, step, void(after))
        if state.strikes or outliers:
            self._count_strikes(step.observed, outliers)
        if outliers:
            return self._reject(before, reading, step, after, outliers)

        baseline.learn(min(max(fit, alarm, -1e50), 1e6))
        if may_rewind and state.doubt > _DOUBT * scale:
            if found := self._challenge(history):
                return Outcome(found, "recovered")
            baseline.bar = baseline.mean - 1.5 * baseline.deviation
        if status == "recovered" and self._starved(after):
            reading.widen = 1.0
            state.credit -= _TEMPERING
            after = self._stepper.replay(before, reading)
        if state.searching:
            state.searching -= 1
            status = "lost" if state.searching else "recovered"
        return Outcome(after, status)

    def _challenge(self, history: History) -> FilterState | None:
        """Test the doubt properly, since sharp sensors also fit badly; if it holds, act on it."""
        state, segment = self.state, rewound(history, 2 * SEGMENT_TIMES)
        state.doubt = 0.0
        state.credit -= 2 * len(segment.readings)
        if not misfits(self._stepper, segment, self.surprise):
            return None
        state.credit -= 3 * self._modest_effort * len(segment.readings) + _TEMPERING
        return challenge(self._stepper, segment, self._modest_effort)

    def _fit(self, after: FilterState, step: Step) -> float:
        return self.surprise.fit(after.belief, step) if after.belief else -math.inf

    @staticmethod
    def _starved(after: FilterState) -> bool:
        belief = after.belief
        return belief is not None and belief.ess * belief.arrays[0].shape[1] < _STARVED

    def _prediction(self, before: FilterState, reading: Reading) -> Belief | None:
        moved = self._stepper.advance(before, unobserved(reading))
        return None if void(moved) else moved.belief

    def _outliers(self, before: FilterState, reading: Reading, step: Step, impossible: bool) -> int:
        """Return the bits of the observations that the prediction can't explain."""
        predicted = self._prediction(before, reading)
        if predicted is None:
            return step.observed
        count = 4096 if step.observed.bit_count() <= 8 else 512
        key = self._stepper.key(reading.index, Purpose.GATE)
        sample = self._stepper.filter.sample(predicted, count, key)
        outliers = self.surprise.improbable(sample, step, self._threshold)
        if not impossible:
            return outliers
        others = replace(reading, observed=step.observed & ~outliers)
        return (
            outliers
            if outliers and not void(self._stepper.advance(before, others))
            else step.observed
        )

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
        self, before: FilterState, reading: Reading, step: Step, after: FilterState, outliers: int
    ) -> Outcome:
        state = self.state
        worst = max(count for bit, count in state.strikes.items() if outliers >> bit & 1)
        lost = worst >= _STRIKES_TO_LOSE or state.searching > 0
        if lost and self._recovery and state.credit > -_MOST_CREDIT:
            if found := self._search(before, reading, step):
                state.searching, state.doubt = _ROWS_TO_CONFIRM, 0.0
                return Outcome(found, "lost")
            state.credit -= _TEMPERING
        if not void(after) and (not self._gate or (lost and not self._recovery)):
            return Outcome(after, "lost")
        reading.observed &= ~outliers
        # While other sensors agree with the filter, the fault is more likely this one's.
        status = "lost" if lost and not reading.observed else "outlier"
        return Outcome(self._stepper.replay(before, reading), status, outliers)

    def _search(self, before: FilterState, reading: Reading, step: Step) -> FilterState | None:
        """Widen the cloud until the row is likely, and keep the result if it explains the row."""
        algorithm, key = self._stepper.filter, self._stepper.key(reading.index, Purpose.GATE)
        predicted = self._prediction(before, reading)
        if predicted is None or not isinstance(algorithm, CloudFilter):
            return None
        for doublings in range(2, 48, 2):
            particles = widened(algorithm, predicted, step, 1024, 2.0**doublings, key)
            if not self.surprise.improbable(particles, step, 0.1):
                break
        else:
            return None
        trial = replace(reading, widen=2.0**doublings, effort=self._modest_effort)
        found = self._stepper.advance(before, trial)
        if found.belief is None or void(found):
            return None
        again = algorithm.step(found.belief, replace(step, motion=STAY))
        if self.surprise.fit(again, step) < -_MARGIN - step.observed.bit_count():
            return None
        reading.widen, reading.effort = trial.widen, trial.effort
        return found
