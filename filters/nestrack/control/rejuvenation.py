"""Decide when particles are rejuvenated, and in which states."""

from dataclasses import dataclass
from functools import cached_property

from nestrack.algorithms.base import MOVE, Belief, Step
from nestrack.algorithms.rejuvenation import NARROWEST_KERNEL, gap_width
from nestrack.algorithms.support import discrete_columns
from nestrack.control.renewal import MOVES, Renewal
from nestrack.control.stepping import Bits, Bounded, Count, FilterState, Purpose, Reading, Stepper

# The share of the particles that resampling may take before they are renewed.
MOST_LOSS = 0.5
# A state is slow if, meanwhile, noise has made less than this share of its variance.
_SLOW = NARROWEST_KERNEL**2 / 2
_LONGEST_WAIT = 256


@dataclass(slots=True)
class RejuvenationState:
    loss: Bounded = 0.0
    moves: Count = 0
    """Both since the last time that it was due."""
    slow: Bits = 0
    wait: Count = 1
    """How many times it is due between measurements of what is slow."""
    waited: Count = 0


class Rejuvenation:
    def __init__(self, stepper: Stepper) -> None:
        self.state = RejuvenationState()
        self._stepper = stepper
        self._renewal = Renewal(stepper.filter)
        below = stepper.filter.settings.resample_below or 0.0
        # A model that never moves never resamples either, unless it is done here.
        self._resample_below = min(below, 1 - MOST_LOSS) if stepper.static else below

    @cached_property
    def _discrete(self) -> set[str]:
        return discrete_columns(self._stepper.model)

    def prepare(self, before: FilterState, reading: Reading, step: Step) -> None:
        """Mark a reading before which the particles must be renewed."""
        state, belief = self.state, before.belief
        if belief is None or not (step.motion == MOVE or self._stepper.static):
            return
        state.moves += 1
        if belief.ess <= self._resample_below:
            state.loss += 1 - belief.ess
        if state.loss < MOST_LOSS:
            return
        state.waited += 1
        if state.waited >= state.wait:
            key = self._stepper.key(reading.index, Purpose.SAMPLE) + 12
            spread, noise = self._renewal.measure(belief, step, key)
            renewable = self._stepper.filter.running(belief).renewable_columns
            shares = {
                at: noise[at, at] / spread[at, at] * state.moves / MOVES
                for at, column in enumerate(self._stepper.model.columns)
                if column in renewable and column not in self._discrete and spread[at, at] > 0
            }
            needed = self._needed_share(belief, sum(share < _SLOW for share in shares.values()))
            slow = sum(1 << at for at, share in shares.items() if share < needed)
            # Measuring costs many rows' work, so a clear answer stands for longer.
            lively = all(share > 10 * needed for share in shares.values())
            longer = min((16 if lively else 2) * state.wait, _LONGEST_WAIT)
            state.wait = longer if slow == state.slow else 1
            state.slow, state.waited = slow, 0
        reading.renewed, state.loss, state.moves = state.slow, 0.0, 0

    def _needed_share(self, belief: Belief, dimensions: int) -> float:
        """In one or two slow dimensions particles lie close together, and less noise will do."""
        running = self._stepper.filter.running(belief)
        groups = running.particle_count // running.group_size
        return min(gap_width(groups * belief.ess, dimensions or 1) ** 2 / 2, _SLOW)
