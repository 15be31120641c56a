"""Choose, as the stream goes, between a Gaussian sum and particles.

A sum that stays full costs more than particles do, and gives less. But particles only work where
the model's noise renews them: where a few moves spread one particle over much of the belief.
So they take over when both hold. Now and then a sum is fitted to them and run alongside, and it
takes over again if it needs no splits and predicts as well, or if the noise no longer renews them.

A count that depends on the state is Gaussian only while it is large. Small ones need particles.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from nestrack.algorithms.base import MOVE, Belief, Step
from nestrack.algorithms.switching import Switching
from nestrack.control.mixing import Mixing
from nestrack.control.stepping import FilterState, Purpose, Reading, Stepper
from nestrack.kernels.core.arrays import Reals
from nestrack.kernels.rows.row_loop import TOO_NONLINEAR, mean_nonlinearity
from nestrack.kernels.rows.target_record import NEXT_TRIAL, NONLINEARITY, WAIT, WEIGHED

# Particles that work are given up only for a sum that doesn't split at all.
_NEARLY_LINEAR = 0.02
# How many times the noise's volume the belief may fill for particles to start, and to go on.
_CELLS_TO_START, _CELLS_TO_STOP = 8.0, 64.0
_FEWEST_EFFECTIVE = 20
# The variance of a count below which particles must start, and below which they must go on.
_SMALL_COUNT, _LARGE_COUNT = 1.5, 4.0
_TRIAL_ROWS, _TRIAL_SLACK = 10, 3.0
_FIRST_WAIT, _LONGEST_WAIT = 16, 128
# A sum's cost grows with the cube of the blocks, and separate clouds' in proportion. So with each
# so many blocks, the sum's trials wait as long again.
_BLOCKS_PER_WAIT = 8


@dataclass(slots=True)
class SelectionState:
    """Its counts are in the target's record, since the row kernels keep them too."""

    sampled: bool = False
    on_trial: Belief | None = None
    """The sum that runs beside the particles."""
    lead: float = 0.0
    """Its log-likelihood, less theirs."""


class Selection:
    def __init__(self, stepper: Stepper, algorithm: Switching, record: Reals) -> None:
        self.state, self._record = SelectionState(), record
        self._stepper = stepper
        self._filter = algorithm
        self._mixing = Mixing(algorithm)
        columns, blocks = algorithm.model.columns, algorithm.settings.blocks or []
        parts = [[columns.index(state) for state in block] for block in blocks]
        rest = sorted(set(range(len(columns))).difference(*parts))
        self._parts = [part for part in (*parts, rest) if part]
        self._patience = max(1, len(blocks) // _BLOCKS_PER_WAIT)

    def check(self) -> None:
        on_trial = self.state.on_trial
        if on_trial and self._filter.running(on_trial) is not self._filter.gaussian:
            raise ValueError("the sum that is on trial is no sum")

    def review(
        self, before: FilterState, reading: Reading, step: Step, after: FilterState
    ) -> FilterState:
        """Look at a row's first try, and return it, or the particles' if they take over."""
        if (
            not step.sampled
            and before.belief
            and self._has_count_below(_SMALL_COUNT, before.belief, step)
        ):
            return self._hand_over(
                self._stepper.advance(before, replace(reading, sampled=True)), reading, step
            )
        if after.belief is None or after.belief.is_impossible:
            self.state.on_trial = None
            # A sum's few points can all miss a bounded sensor's window, where particles don't.
            if step.observed and not step.sampled:
                return self._hand_over_if_enough(before, reading, step) or after
        elif step.sampled:
            self._try_the_sum(reading, step, after.belief)
        elif step.observed and before.belief and self._is_too_nonlinear(after.belief):
            return self._try_particles(before, reading, step, after) or after
        return after

    def _is_too_nonlinear(self, belief: Belief) -> bool:
        record, latest = self._record, self._filter.gaussian.nonlinearity(belief)
        record[WEIGHED] += 1
        mean = mean_nonlinearity(record[NONLINEARITY], latest, record[WEIGHED])
        record[NONLINEARITY] = mean
        return bool(min(latest, mean) > TOO_NONLINEAR and record[WEIGHED] >= record[NEXT_TRIAL])

    def _try_particles(
        self, before: FilterState, reading: Reading, step: Step, after: FilterState
    ) -> FilterState | None:
        assert after.belief is not None
        if step.motion != MOVE:
            return None
        renewed = self._cells(after.belief, reading, step) <= _CELLS_TO_START
        if renewed and (tried := self._hand_over_if_enough(before, reading, step)):
            return tried
        self._postpone()
        return None

    def _hand_over_if_enough(
        self, before: FilterState, reading: Reading, step: Step
    ) -> FilterState | None:
        """Let particles try a row, and take over if enough of them fit it."""
        tried = self._stepper.advance(before, replace(reading, sampled=True))
        effective = tried.belief.ess * self._filter.particle_count if tried.belief else 0
        if not tried.is_impossible and (effective >= _FEWEST_EFFECTIVE or len(self._parts) > 1):
            return self._hand_over(tried, reading, step)
        return None

    def _hand_over(self, tried: FilterState, reading: Reading, step: Step) -> FilterState:
        reading.sampled = step.sampled = True
        self._change(True, _FIRST_WAIT, _FIRST_WAIT * self._patience)
        return tried

    def _change(self, sampled: bool, wait: int, next_trial: int) -> None:
        self.state = SelectionState(sampled)
        self._record[[WEIGHED, NONLINEARITY, WAIT, NEXT_TRIAL]] = 0, 0, wait, next_trial

    def _has_count_below(self, variance: float, belief: Belief, step: Step) -> bool:
        gaussian = self._filter.gaussian
        return step.motion == MOVE and gaussian.least_count_variance(belief, step) < variance

    def _try_the_sum(self, reading: Reading, step: Step, after: Belief) -> None:
        state, record, gaussian = self.state, self._record, self._filter.gaussian
        weighed = record[WEIGHED] = record.item(WEIGHED) + bool(step.observed)
        if not state.on_trial and weighed < record.item(NEXT_TRIAL):
            return
        if self._has_count_below(_LARGE_COUNT, after, step):
            state.on_trial = None
        elif state.on_trial:
            state.on_trial = gaussian.apply(state.on_trial, step)
            state.lead += max(state.on_trial.loglik - after.loglik, -1e50) if step.observed else 0.0
            failed = state.on_trial.loglik == -math.inf or state.lead < -_TRIAL_SLACK
            # A sum that was fitted to draws takes a row or two to settle.
            settled = record[WEIGHED] > record[NEXT_TRIAL] + 2
            if failed or gaussian.nonlinearity(state.on_trial) > (
                _NEARLY_LINEAR if settled else TOO_NONLINEAR
            ):
                self._postpone()
            elif record[WEIGHED] >= record[NEXT_TRIAL] + _TRIAL_ROWS:
                self._change(False, 1, 0)
        elif record[WEIGHED] >= record[NEXT_TRIAL] and step.motion == MOVE:
            if self._cells(after, reading, step) > _CELLS_TO_STOP:
                self._change(False, _FIRST_WAIT, _FIRST_WAIT)
            elif self._is_split_by_noise(after, step):
                self._postpone()
            else:
                state.on_trial = self._filter.hand_over(after, replace(step, sampled=False))[1]
                state.lead, record[NEXT_TRIAL] = 0.0, record[WEIGHED]

    def _is_split_by_noise(self, belief: Belief, step: Step) -> bool:
        """This spares fitting a sum to the particles, which costs as much as many rows."""
        if not step.observed or self._filter.substeps:
            return False
        probe = self._filter.sum_after_a_point(belief, step)
        return self._filter.gaussian.nonlinearity(probe) > 4 * _NEARLY_LINEAR

    def _postpone(self) -> None:
        state, record = self.state, self._record
        wait = record[WAIT] * (self._patience if state.sampled else 1)
        state.on_trial, record[NEXT_TRIAL] = None, record[WEIGHED] + wait
        record[WAIT] = min(2 * record[WAIT], _LONGEST_WAIT)

    def _cells(self, belief: Belief, reading: Reading, step: Step) -> float:
        """Return the belief's volume over that of the noise, in the block where that is largest."""
        key = self._stepper.key(reading.index, Purpose.SAMPLE) + 12
        spread, noise = self._mixing.measure(belief, step, key)

        def log_volume(covariance: Reals, part: list[int]) -> float:
            block = covariance[np.ix_(part, part)] + 1e-4 * np.eye(len(part))
            return float(np.linalg.slogdet(block)[1]) / 2

        logs = [log_volume(spread, part) - log_volume(noise, part) for part in self._parts]
        return math.exp(min(max(logs), 100))
