"""Review a row after the filter's first try at it: rescue, gate, alarm, and then the rivals."""

import math
from dataclasses import dataclass, field

import numpy as np

from nestrack.algorithms.base import Step
from nestrack.control.adaptation.budget import RowBudget
from nestrack.control.adaptation.gate import Gate
from nestrack.control.adaptation.replays import Replays
from nestrack.control.adaptation.rescue import Rescue, UsualFit
from nestrack.control.adaptation.surprise import Surprise
from nestrack.control.history import SEGMENT_TIMES, History
from nestrack.control.layout import DEFAULT_GATE, Layout
from nestrack.control.stepping import MOST_ROUNDS, FilterState, Reading, as_bits, bits_of, void
from nestrack.kernels.core.arrays import Reals
from nestrack.kernels.posterior.scores import ADAPTED_SQUARES, WEIGHT
from nestrack.kernels.rows import target_record as at
from nestrack.kernels.rows.closing import ROWS_TO_LOSE
from nestrack.settings import Settings

# Further work is counted in ordinary rows. Each row earns so much, and so much can be saved up.
_EARNED, MOST_SAVED, _TEMPERING = 2, 2000, 100
# After a far jump, the belief is wide and may be wrong. So many rows are weighed gradually.
_SETTLING_ROWS = 8
# The rows after which levels other than 1 are weighed again: at first, and at most.
_FIRST_WAIT, _LONGEST_WAIT = SEGMENT_TIMES, 80
# The nats in a sensor's cumulative sums from which an alarm may be about it.
_INVOLVED = 2.0
# The mean squared score, over at least so many recent ones, of a filter that has gone astray.
_ASTRAY, _FEWEST_SCORES = 4.0, 50


@dataclass(slots=True)
class ReviewState:
    usual: dict[int, UsualFit] = field(default_factory=dict)
    """By the number of observations in a row."""
    saved: int = MOST_SAVED
    settling: int = 0
    """How many more rows it takes to count a target that jumped as found."""
    wait: int = _FIRST_WAIT
    waited: int = 0


@dataclass(slots=True)
class Attempt:
    """A row as it stands so far."""

    before: FilterState
    reading: Reading
    step: Step
    after: FilterState
    status: int = at.OK
    is_poor: bool = False
    """Whether it fits badly enough to need scores."""
    misses: dict[int, float] = field(default_factory=dict)
    """By bit, those of the readings that are beyond the gate."""


class Review:
    def __init__(self, layout: Layout, settings: Settings, record: Reals, may_guide: bool) -> None:
        self.state, self.surprise = ReviewState(), Surprise(layout.stepper.filter)
        self._layout, self._stepper, self._record = layout, layout.stepper, record
        self._gates, self._recovers = bool(settings.gate), bool(settings.recovery)
        self._adapts, self._blocks = bool(settings.adapt), layout.blocks(record)
        self._log_gate = math.log(settings.gate or DEFAULT_GATE)
        self._gate = Gate(self._stepper, self.surprise, settings.gate or DEFAULT_GATE)
        self._budget = RowBudget(self._stepper.filter)
        self._rescue = Rescue(self._stepper, self._budget, may_guide)
        gate = self._gate if self._gates else None
        self._replays = Replays(layout, self.surprise, gate, self._budget)

    def _effort(self, filtered: FilterState) -> int:
        has_cloud = self._stepper.filter.running(filtered.belief).has_cloud
        return min(4, self._rescue.most_effort) if has_cloud else 1

    def prepare(self, before: FilterState, reading: Reading) -> None:
        if self.state.settling:
            reading.effort, reading.rounds = self._effort(before), MOST_ROUNDS // 2

    def _redo(self, row: Attempt, before: FilterState) -> None:
        row.before, row.step = before, self._stepper.step_for(before, row.reading)
        row.after = self._stepper.complete(before, row.reading, row.step)

    def _fit(self, row: Attempt) -> float:
        belief = row.after.belief
        return self.surprise.fit(belief, row.step, row.reading.levels) if belief else -math.inf

    def screen(self, history: History, row: Attempt) -> None:
        """Rescue a row that fits badly, and find its readings that are still beyond the gate."""
        state, count, belief = self.state, row.step.observed.bit_count(), row.after.belief
        assert belief is not None
        self._budget.renew(row.after)
        state.saved = min(state.saved + _EARNED, MOST_SAVED)
        present = 1 if self.surprise.singly(belief) else count
        if (usual := state.usual.get(present)) is None:
            usual = state.usual[present] = UsualFit.expected(present, count / present)
        fit, threshold = self._fit(row), self._rescue.threshold(usual)
        row.is_poor = fit < usual.mean - 3 * usual.deviation
        rescues = fit < threshold and self._recovers and not state.settling and state.saved > 0
        # What a rescue couldn't explain on the last row is left to the rivals, with its budget.
        rescues = rescues and not self._blocks[bits_of(row.reading.observed), at.WILD_RUN].any()
        rescues = rescues and self._stepper.filter.running(belief).has_cloud
        if rescues and (before := self._rescue.attempt(history, belief, threshold - fit)):
            state.saved -= row.reading.effort * len(history.segments[-1].readings)
            self._redo(row, before)
            fit, row.status = self._fit(row), at.RECOVERED
        # Where sharp sensors, or many of them, make all fits low, this spares a test on every row.
        spared = usual.mean + min(self._log_gate / 2 + 1, 4 - 3 * usual.deviation)
        if fit < self._log_gate + 3 and (fit < spared or self._record[at.UNUSED_ROWS]):
            row.misses = self._gate.outliers(row.before, row.reading, row.step, void(row.after))
        if not row.misses:
            usual.learn(max(fit, threshold))

    def decide(self, history: History, row: Attempt, age: int) -> bool:
        """Settle a screened row, given its alarm's age or -1. Tell if the rivals were weighed."""
        state, reading = self.state, row.reading
        if row.misses:
            wild = sum(1 << bit for bit in row.misses)
            if self._recovers and (before := self._replays.take_back(history, wild)):
                self._redo(row, before)
                row.status, state.settling = at.RECOVERED, 0
                return True
            self._set_aside(row, wild)
        elif row.status == at.RECOVERED and self._rescue.is_starved(
            row.after.belief, reading.effort
        ):
            reading.rounds, state.saved = MOST_ROUNDS, state.saved - _TEMPERING
            row.after = self._stepper.replay(row.before, reading)

        state.waited += bool(reading.levels)
        # One wild reading is explained already.
        due = age >= bool(row.misses) or state.waited >= state.wait
        weighs = due and (self._adapts or self._recovers) and state.saved > -MOST_SAVED
        if weighs:
            self._weigh_rivals(history, row, age)
        if state.settling and not reading.wild:
            state.settling -= 1
            row.status = at.RECOVERED
        row.status = at.LOST if state.settling or self._is_astray(row) else row.status
        return bool(weighs)

    def _is_astray(self, row: Attempt) -> bool:
        """Tell whether particles have long been missing their readings, with nothing to mend it."""
        if self._adapts or self._recovers or not self._stepper.filter.parts[-1].renewable_columns:
            return False
        squares, weight = (
            self._blocks[:, at.RECENT + ADAPTED_SQUARES],
            self._blocks[:, at.RECENT + WEIGHT],
        )
        return bool(weight.sum() >= _FEWEST_SCORES and squares.sum() > _ASTRAY * weight.sum())

    def _set_aside(self, row: Attempt, wild: int) -> None:
        reading, runs = row.reading, self._blocks[:, at.WILD_RUN]
        # Without jumps, the gate would lock a moved target out. So it opens after a few wild rows.
        opens = not self._recovers and runs[bits_of(wild)].max() >= ROWS_TO_LOSE - 1
        if not void(row.after) and (opens or not self._gates):
            row.status = at.LOST
            return
        for fix in self._layout.linearised.fixes:
            bits = sum(1 << bit for bit in fix)
            wild |= bits & reading.observed if bits & wild and not runs[fix].any() else 0
        reading.wild, reading.observed = wild, reading.observed & ~wild
        row.after, row.status = self._stepper.replay(row.before, reading), at.OK

    def _weigh_rivals(self, history: History, row: Attempt, age: int) -> None:
        state, reading = self.state, row.reading
        sums = self._blocks[:, at.CUSUMS : at.ONSETS]
        rises = age >= 0 and (bool(row.misses) or sums[:, :3].max() >= sums[:, 3].max())
        involved = (sums[:, :3].max(axis=1) if rises else sums[:, 3]) > _INVOLVED
        suspects = as_bits(involved) | sum(1 << bit for bit in row.misses)
        if age < 0:
            suspects, age = as_bits(np.array(reading.levels[1:]) != 1), state.waited - 1
        steps = ((1, 2) if rises else (-1,)) if self._adapts else ()
        may_jump = rises and self._recovers and self._stepper.filter.can_widen
        effort, levels = self._effort(row.after) * may_jump, reading.levels
        suspects = suspects or reading.observed | reading.wild
        before, work = self._replays.weigh(history, age, suspects, steps, effort)
        state.saved, state.waited = state.saved - work, 0
        state.wait = _FIRST_WAIT if before else min(2 * state.wait, _LONGEST_WAIT)
        if before is None:
            return
        self._redo(row, before)
        self._record[at.ALARMS] += 1
        self._record[self._layout.levels] = reading.levels or 1.0
        if reading.levels != levels:
            state.usual.clear()
        if reading.rounds:
            far = any(x.rounds == MOST_ROUNDS and x.widening for x in history.segments[-1].readings)
            state.settling, row.status = _SETTLING_ROWS * far, at.RECOVERED
        elif row.status == at.LOST and self._gates:
            row.status = at.OK
