"""Tune the guided proposal, and on `auto` use it only while it pays.

It pays when the prior leaves few effective particles, and it multiplies their number by about as
much as it multiplies the work. The proposal that is not in use gets a trial now and then, on the
same row with the same random numbers; the clearer the result, the longer until the next.
`kernels.controllers.schedules` says when a trial or a step of SPSA is due.
"""

import math
from dataclasses import replace

from nestrack.algorithms.base import Belief, Step
from nestrack.algorithms.nested.blocks.beliefs import BlockBelief
from nestrack.control.stepping import Purpose, Stepper
from nestrack.control.tuning.spsa import Gains, Spsa
from nestrack.kernels.controllers import controller_state as at
from nestrack.kernels.controllers.schedules import LEAST_LOG_ESS
from nestrack.kernels.core.arrays import Reals
from nestrack.model.analysis.guide import GUIDE_SCALE, GUIDE_SHARE

_BOUNDS = {GUIDE_SCALE: (0.7, 3.0), GUIDE_SHARE: (0.05, 0.5)}
_GAINS = Gains(first=0.1, patience=50, floor=0.02, probe=0.4)
_TURN_ON, _TURN_OFF = math.log(4), math.log(2.5)
# With more effective particles than this, more again would hardly improve the estimate.
_ENOUGH, _SLACK = 100, math.log(2)
_FIRST_TRIALS, _LONGEST_WAIT = 4, 256


class Guidance:
    def __init__(self, stepper: Stepper, proposal: str, options: Reals, state: Reals) -> None:
        """It fills in its own part of the `options`, and of a fresh `state`."""
        self.spsa = Spsa({GUIDE_SCALE: 1.0, GUIDE_SHARE: 0.1}, _BOUNDS, _GAINS)
        self._stepper, self._state = stepper, state
        # No proposal raises the ESS past 1.
        self._scarce = min(-_TURN_ON, math.log(_ENOUGH / stepper.filter.particle_count))
        options[[at.PROPOSAL, at.SCARCE]] = at.PROPOSALS[proposal], self._scarce
        state[[at.GUIDED, at.TRIAL_WAIT]] = proposal != "auto", 1

    def try_other(self, before: Belief | None, step: Step, after: Belief) -> None:
        """Make a step again with the proposal that is not in use."""
        other = self._stepper.filter.apply(before, replace(step, guided=not step.guided))
        gain = (_log_ess(after) - _log_ess(other)) * (1 if step.guided else -1)
        # With blocks the ESS is a product of two, and more particles would raise both as well.
        self._judge(gain / 2 if isinstance(after, BlockBelief) else gain)

    def tune(self, before: Belief | None, step: Step, index: int) -> None:
        def cost(values: dict[str, float]) -> float:
            scalars = self._stepper.filter.layout.vector(values, step.scalars)
            return -_log_ess(self._stepper.filter.apply(before, replace(step, scalars=scalars)))

        self.spsa.improve(cost, self._stepper.key(index, Purpose.GUIDE))

    def _judge(self, gain: float) -> None:
        state = self._state
        is_on, trials, wait = bool(state[at.GUIDED]), state[at.TRIALS] + 1, state[at.TRIAL_WAIT]
        mean = state[at.ESS_GAIN] + (gain - state[at.ESS_GAIN]) / min(trials, 8)
        if is_on:
            wanted = mean > _TURN_OFF and state[at.LOG_ESS] - mean < self._scarce + _SLACK
        else:
            wanted = mean > _TURN_ON
        decided = trials >= _FIRST_TRIALS or mean * trials > _FIRST_TRIALS * _TURN_ON
        if decided and wanted != is_on:
            state[at.GUIDED], wait = wanted, 1
            state[at.LOG_ESS] += mean if wanted else -mean
        elif decided:
            surprising = (gain > _TURN_ON) != is_on
            wait = max(wait // 4, 1) if surprising else min(2 * wait, _LONGEST_WAIT)
        state[at.TRIALS], state[at.ESS_GAIN], state[at.TRIAL_WAIT] = trials, mean, wait
        state[at.TRIAL_ROW] = state[at.GUIDABLE_ROWS] + wait


def _log_ess(belief: Belief) -> float:
    return LEAST_LOG_ESS if belief.is_impossible else math.log(belief.ess)
