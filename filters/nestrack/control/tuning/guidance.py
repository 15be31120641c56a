"""Tune the guided proposal, and on `auto` use it only while it pays.

It pays when the prior leaves few effective particles, and it multiplies their number by about as
much as it multiplies the work. The proposal that is not in use gets a trial now and then, on the
same row with the same random numbers; the clearer the result, the longer until the next.
"""

import math
from dataclasses import dataclass, replace

from nestrack.algorithms.base import Belief, Step
from nestrack.algorithms.nested.blocks.beliefs import BlockBelief
from nestrack.control.stepping import Bounded, Count, Purpose, Stepper
from nestrack.control.tuning.spsa import Gains, Spsa
from nestrack.model.analysis.guide import GUIDE_SCALE, GUIDE_SHARE

_BOUNDS = {GUIDE_SCALE: (0.7, 3.0), GUIDE_SHARE: (0.05, 0.5)}
_GAINS = Gains(first=0.1, patience=50, floor=0.02, probe=0.4)
_TURN_ON, _TURN_OFF = math.log(4), math.log(2.5)
# With more effective particles than this, more again would hardly improve the estimate.
_ENOUGH, _SLACK = 100, math.log(2)
_FIRST_TRIALS, _LONGEST_WAIT = 4, 256


@dataclass(slots=True)
class GuidanceState:
    on: bool = False
    rows: Count = 0
    """Rows that both moved and observed: the only ones that a proposal affects."""
    log_ess: Bounded = 0.0
    """Running mean, under the proposal in use."""
    gain: Bounded = 0.0
    """Running mean of the log of the guided ESS over the prior's."""
    trials: Count = 0
    wait: Count = 1
    next_trial: Count = 0


class Guidance:
    def __init__(self, stepper: Stepper, automatic: bool) -> None:
        self.state = GuidanceState(on=not automatic)
        self.spsa = Spsa({GUIDE_SCALE: 1.0, GUIDE_SHARE: 0.1}, _BOUNDS, _GAINS)
        self._stepper = stepper
        self._automatic = automatic
        # The log ESS of the prior below which guiding could pay. No proposal raises the ESS past 1.
        self._scarce = min(-_TURN_ON, math.log(_ENOUGH / stepper.filter.particle_count))

    def learn(self, before: Belief | None, step: Step, after: Belief, index: int) -> bool:
        """Learn from a step that moved and observed; tell whether the tuned values changed."""
        state = self.state
        state.rows += 1
        log_ess = _log_ess(after)
        state.log_ess += (log_ess - state.log_ess) / min(state.rows, 20)
        due = self._automatic and state.rows >= state.next_trial
        if due and (state.on or state.log_ess < self._scarce):
            other = self._stepper.filter.apply(before, replace(step, guided=not step.guided))
            gain = (log_ess - _log_ess(other)) * (1 if step.guided else -1)
            # With blocks the ESS is a product of two, and more particles would raise both as well.
            self._judge(gain / 2 if isinstance(after, BlockBelief) else gain)
        if not step.guided or state.rows % (8 if state.rows < 800 else 32):
            return False

        def cost(values: dict[str, float]) -> float:
            scalars = self._stepper.filter.layout.vector(values, step.scalars)
            return -_log_ess(self._stepper.filter.apply(before, replace(step, scalars=scalars)))

        self.spsa.improve(cost, self._stepper.key(index, Purpose.GUIDE))
        return True

    def _judge(self, gain: float) -> None:
        state = self.state
        state.trials += 1
        state.gain += (gain - state.gain) / min(state.trials, 8)
        if state.on:
            wanted = state.gain > _TURN_OFF and state.log_ess - state.gain < self._scarce + _SLACK
        else:
            wanted = state.gain > _TURN_ON
        surprising = (gain > _TURN_ON) != state.on
        decided = (
            state.trials >= _FIRST_TRIALS or state.gain * state.trials > _FIRST_TRIALS * _TURN_ON
        )
        if decided and wanted != state.on:
            state.on, state.wait = wanted, 1
            state.log_ess += state.gain if wanted else -state.gain
        elif decided:
            state.wait = (
                max(state.wait // 4, 1) if surprising else min(2 * state.wait, _LONGEST_WAIT)
            )
        state.next_trial = state.rows + state.wait


def _log_ess(belief: Belief) -> float:
    return math.log(belief.ess) if belief.loglik > -math.inf else -20.0
