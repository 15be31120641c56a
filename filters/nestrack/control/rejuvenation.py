"""Decide in which states particles are rejuvenated. `kernels.controllers.schedules` says when."""

from functools import cached_property

from nestrack.algorithms.base import Belief, Step
from nestrack.algorithms.regularisation import NARROWEST_KERNEL, gap_width
from nestrack.algorithms.support import discrete_columns
from nestrack.control.mixing import MOVES, Mixing
from nestrack.control.stepping import Purpose, Stepper
from nestrack.kernels.controllers import controller_state as at
from nestrack.kernels.controllers.schedules import MOST_LOSS
from nestrack.kernels.core.arrays import Reals

# A state is slow if, meanwhile, noise has made less than this share of its variance.
_SLOW = NARROWEST_KERNEL**2 / 2
_LONGEST_WAIT = 256


class Rejuvenation:
    def __init__(self, stepper: Stepper, options: Reals, state: Reals) -> None:
        """It fills in its own part of the `options`, and of a fresh `state`."""
        self._stepper, self._state, self._mixing = stepper, state, Mixing(stepper.filter)
        self.slow = 0
        """The bits of the columns that need it."""
        below = stepper.filter.settings.resample_below or 0.0
        # A model that never moves never resamples either, unless it is done here.
        options[at.RESAMPLE_BELOW] = min(below, 1 - MOST_LOSS) if stepper.static else below
        state[at.MIXING_WAIT] = 1

    @cached_property
    def _discrete(self) -> set[str]:
        return discrete_columns(self._stepper.model)

    def measure(self, belief: Belief, step: Step, index: int, moves: float) -> None:
        """Find what is slow, if rejuvenation is due every so many moves."""
        state, key = self._state, self._stepper.key(index, Purpose.SAMPLE) + 12
        spread, noise = self._mixing.measure(belief, step, key)
        renewable = self._stepper.filter.running(belief).renewable_columns
        shares = {
            bit: noise[bit, bit] / spread[bit, bit] * moves / MOVES
            for bit, column in enumerate(self._stepper.model.columns)
            if column in renewable and column not in self._discrete and spread[bit, bit] > 0
        }
        needed = self._needed_share(belief, sum(share < _SLOW for share in shares.values()))
        slow = sum(1 << bit for bit, share in shares.items() if share < needed)
        # Measuring costs many rows' work, so a clear answer stands for longer.
        lively = all(share > 10 * needed for share in shares.values())
        longer = min((16 if lively else 2) * state[at.MIXING_WAIT], _LONGEST_WAIT)
        state[at.MIXING_WAIT] = longer if slow == self.slow else 1
        self.slow, state[at.MIXING_WAITED] = slow, 0

    def _needed_share(self, belief: Belief, dimensions: int) -> float:
        """In one or two slow dimensions particles lie close together, and less noise will do."""
        running = self._stepper.filter.running(belief)
        groups = running.particle_count // running.group_size
        return min(gap_width(groups * belief.ess, dimensions or 1) ** 2 / 2, _SLOW)
