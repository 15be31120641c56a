"""Look closer at a row that the kernels have left open: rescue, gate, and then the rivals."""

import math
from dataclasses import dataclass, field

import numpy as np

from nestrack.algorithms.base import Step
from nestrack.control.adaptation.budget import RowBudget
from nestrack.control.adaptation.gate import Gate
from nestrack.control.adaptation.replays import Replays
from nestrack.control.adaptation.rescue import Rescue
from nestrack.control.adaptation.surprise import Surprise
from nestrack.control.history import SEGMENT_TIMES, History
from nestrack.control.layout import DEFAULT_GATE, Layout
from nestrack.control.stepping import MOST_ROUNDS, FilterState, Reading, as_bits, bits_of
from nestrack.kernels.controllers import controller_state as own
from nestrack.kernels.core.arrays import Reals
from nestrack.kernels.rows import target_record as at
from nestrack.kernels.rows.closing import ROWS_TO_LOSE
from nestrack.kernels.rows.stepped import MOST_SAVED
from nestrack.settings import Settings

# What weighing a row gradually costs, in ordinary rows.
_TEMPERING = 100
# After a far jump, the belief is wide and may be wrong. So many rows are weighed gradually.
_SETTLING_ROWS = 8
# The rows after which levels other than 1 are weighed again: at first, and at most.
_FIRST_WAIT, _LONGEST_WAIT = SEGMENT_TIMES, 80
# The nats in a sensor's cumulative sums from which an alarm may be about it.
_INVOLVED = 2.0


@dataclass(slots=True)
class Attempt:
    """A row as it stands so far."""

    before: FilterState
    reading: Reading
    step: Step
    after: FilterState
    status: int = at.OK
    misses: dict[int, float] = field(default_factory=dict)
    """By bit, those of the readings that are beyond the gate."""


class Review:
    def __init__(
        self, layout: Layout, settings: Settings, record: Reals, options: Reals, state: Reals
    ) -> None:
        """It fills in its own part of the `options`, which it does last, and of a fresh `state`."""
        self._layout, self._stepper, self._record = layout, layout.stepper, record
        self._gates, self._recovers = bool(settings.gate), bool(settings.recovery)
        self._adapts, self._blocks = bool(settings.adapt), layout.blocks(record)
        self._state = state
        self._usual_fits = state[len(state) - own.FIT_SIZE * len(self._blocks) :]
        self.surprise, self.budget = Surprise(self._stepper.filter), RowBudget(self._stepper.filter)
        self._gate = Gate(self._stepper, self.surprise, settings.gate or DEFAULT_GATE)
        self._rescue = Rescue(self._stepper, self.budget, bool(options[own.PROPOSAL]))
        gate = self._gate if self._gates else None
        self._replays = Replays(layout, self.surprise, gate, self.budget)

        sampler = self._stepper.filter.parts[-1]
        options[own.REVIEWS] = reviews = layout.monitored and not sampler.self_adapting
        can_mend = self._adapts or self._recovers
        options[own.WATCHES] = reviews and not can_mend and bool(sampler.renewable_columns)
        options[own.MARGIN] = self._rescue.margin
        options[own.LOG_GATE] = math.log(settings.gate or DEFAULT_GATE)
        self.restart()

    def restart(self) -> None:
        """Forget all earlier rows."""
        self._state[: own.LOSS], self._usual_fits[:] = (MOST_SAVED, 0, _FIRST_WAIT, 0), 0

    def _effort(self, filtered: FilterState) -> int:
        has_cloud = self._stepper.filter.running(filtered.belief).has_cloud
        return min(4, self._rescue.most_effort) if has_cloud else 1

    def take_gradually(self, before: FilterState, reading: Reading) -> None:
        """Mark a row that follows a far jump."""
        reading.effort, reading.rounds = self._effort(before), MOST_ROUNDS // 2

    def _redo(self, row: Attempt, before: FilterState) -> None:
        row.before, row.step = before, self._stepper.step_for(before, row.reading)
        row.after = self._stepper.complete(before, row.reading, row.step)

    def rescue(self, history: History, row: Attempt, shortfall: float) -> bool:
        """Redo a row whose fit is so far below the threshold, if that is possible and may help."""
        state, belief = self._state, row.after.belief
        if not (self._recovers and belief and not state[own.SETTLING] and state[own.SAVED] > 0):
            return False
        # What a rescue couldn't explain on the last row is left to the rivals, with its budget.
        if self._blocks[bits_of(row.reading.observed), at.WILD_RUN].any():
            return False
        has_cloud = self._stepper.filter.running(belief).has_cloud
        if not (has_cloud and (before := self._rescue.attempt(history, belief, shortfall))):
            return False
        state[own.SAVED] -= row.reading.effort * len(history.segments[-1].readings)
        self._redo(row, before)
        row.status = at.RECOVERED
        return True

    def gate(self, row: Attempt) -> None:
        """Find a row's readings that are beyond the gate."""
        row.misses = self._gate.outliers(row.before, row.reading, row.step, row.after.is_impossible)

    def decide(self, history: History, row: Attempt, age: int) -> bool:
        """Settle a screened row, given its alarm's age or -1. Tell if the rivals were weighed."""
        state, reading = self._state, row.reading
        if row.misses:
            wild = sum(1 << bit for bit in row.misses)
            if self._recovers and (before := self._replays.take_back(history, wild)):
                self._redo(row, before)
                row.status, state[own.SETTLING] = at.RECOVERED, 0
                return True
            self._set_aside(row, wild)
        elif row.status == at.RECOVERED and self._rescue.is_starved(
            row.after.belief, reading.effort
        ):
            reading.rounds, state[own.SAVED] = MOST_ROUNDS, state[own.SAVED] - _TEMPERING
            row.after = self._stepper.replay(row.before, reading)

        # One wild reading is explained already.
        due = age >= bool(row.misses) or state[own.LEVELS_WAITED] >= state[own.LEVELS_WAIT]
        weighs = due and (self._adapts or self._recovers) and state[own.SAVED] > -MOST_SAVED
        if weighs:
            self._weigh_rivals(history, row, age)
        if state[own.SETTLING] and not reading.wild:
            state[own.SETTLING] -= 1
            row.status = at.RECOVERED
        row.status = at.LOST if state[own.SETTLING] else row.status
        return bool(weighs)

    def _set_aside(self, row: Attempt, wild: int) -> None:
        reading, runs = row.reading, self._blocks[:, at.WILD_RUN]
        # Without jumps, the gate would lock a moved target out. So it opens after a few wild rows.
        opens = not self._recovers and runs[bits_of(wild)].max() >= ROWS_TO_LOSE - 1
        if not row.after.is_impossible and (opens or not self._gates):
            row.status = at.LOST
            return
        for fix in self._layout.linearised.fixes:
            bits = sum(1 << bit for bit in fix)
            wild |= bits & reading.observed if bits & wild and not runs[fix].any() else 0
        reading.wild, reading.observed = wild, reading.observed & ~wild
        row.after, row.status = self._stepper.replay(row.before, reading), at.OK

    def _weigh_rivals(self, history: History, row: Attempt, age: int) -> None:
        state, reading = self._state, row.reading
        sums = self._blocks[:, at.CUSUMS : at.ONSETS]
        rises = age >= 0 and (bool(row.misses) or sums[:, :3].max() >= sums[:, 3].max())
        involved = (sums[:, :3].max(axis=1) if rises else sums[:, 3]) > _INVOLVED
        suspects = as_bits(involved) | sum(1 << bit for bit in row.misses)
        if age < 0:
            suspects = as_bits(np.array(reading.levels[1:]) != 1)
            age = int(state[own.LEVELS_WAITED]) - 1
        steps = ((1, 2) if rises else (-1,)) if self._adapts else ()
        may_jump = rises and self._recovers and self._stepper.filter.can_widen
        effort, levels = self._effort(row.after) * may_jump, reading.levels
        suspects = suspects or reading.observed | reading.wild
        before, work = self._replays.weigh(history, age, suspects, steps, effort)
        state[own.SAVED], state[own.LEVELS_WAITED] = state[own.SAVED] - work, 0
        longer = min(2 * state[own.LEVELS_WAIT], _LONGEST_WAIT)
        state[own.LEVELS_WAIT] = _FIRST_WAIT if before else longer
        if before is None:
            return
        self._redo(row, before)
        self._record[at.ALARMS] += 1
        self._record[self._layout.levels] = reading.levels or 1.0
        if reading.levels != levels:
            self._usual_fits[:] = 0
        if reading.rounds:
            far = any(x.rounds == MOST_ROUNDS and x.widening for x in history.segments[-1].readings)
            state[own.SETTLING], row.status = _SETTLING_ROWS * far, at.RECOVERED
        elif row.status == at.LOST and self._gates:
            row.status = at.OK
