"""Learn a model's parameters online, by SPSA on replays of the recent past.

A noise level shows only over several rows, so each probe replays about ten observed times from
an old moment. Parameters that only the model's own proposal reads show at once, so their probes
redo one row, as in Chan, Doucet and Tadić (2003).
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from nestrack.control.course import Count, Course, Moment, Purpose, Reading, void
from nestrack.control.spsa import Gains, Spsa
from nestrack.control.timeline import Leg
from nestrack.model import Model
from nestrack.model.graph import leaves

_MODEL_GAINS = Gains(first=0.15, patience=10, floor=0.02, probe=0.3)
_PROPOSAL_GAINS = Gains(first=0.03, patience=50, floor=0.002, probe=0.3)
# What a row costs when it leaves no particle alive.
_IMPOSSIBLE = 1e6


def params_in_use(model: Model) -> tuple[set[str], set[str]]:
    """Return the parameters that the dynamics and sensors read, and those that the proposal does."""
    proposal = [node for law in model.proposal.values() for node in law.parameters()]
    dynamics = [*model.transition.values(), *model.log_likelihood.values()]
    first, second = ({x.value for x in leaves(roots, "scalar")} for roots in (dynamics, proposal))
    return first & model.params.keys(), second & model.params.keys()


@dataclass(slots=True)
class LearningState:
    legs: Count = 0
    """How many legs of the timeline have begun."""


class Learning:
    def __init__(
        self,
        course: Course,
        start: Mapping[str, float],
        bounds: Mapping[str, tuple[float, float]],
        cost: str,
    ) -> None:
        self.state = LearningState()
        self.by_row = not params_in_use(course.model)[0] & bounds.keys()
        self.spsa = Spsa(start, bounds, _PROPOSAL_GAINS if self.by_row else _MODEL_GAINS)
        self._course = course
        self._cost = cost

    def learn(self, legs: Sequence[Leg], index: int) -> None:
        """Take one step, judged on these consecutive legs."""
        readings = [replace(reading, effort=1) for leg in legs for reading in leg.readings]
        counted = sum(bool(x.truth if self._cost == "mse" else x.observed) for x in readings)
        if not counted:
            return

        def cost(values: dict[str, float]) -> float:
            scalars, moment, total = self._course.varied(values), legs[0].start, 0.0
            for reading in readings:
                after = self._course.advance(moment, reading, scalars)
                total += self._row_cost(after, reading)
                moment = self._course.replay(moment, reading, scalars) if void(after) else after
            return total / counted

        # Measuring the curvature takes a third replay, so it is done only now and then.
        count = self.spsa.state.count
        measure = self._cost == "likelihood" and (count < 20 or count % 4 == 0)
        usual = cost(self.spsa.iterate()) if measure else None
        self.spsa.improve(cost, self._course.key(index, Purpose.LEARN), usual)

    def _row_cost(self, after: Moment, reading: Reading) -> float:
        belief, model = after.belief, self._course.model
        if belief is None or void(after):
            return _IMPOSSIBLE
        if self._cost != "mse":
            cost = -belief.ess if self._cost == "ess" else -belief.loglik
            return cost if reading.observed else 0.0
        total, truth = 0.0, reading.truth or {}
        for state, mean in zip(model.states, belief.mean, strict=False):
            error = truth.get(state, mean) - mean
            if state in model.angles:
                error = math.remainder(error, math.tau)
            total += error * error
        return total
