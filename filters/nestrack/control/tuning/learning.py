"""Learn a model's parameters online, by SPSA on replays of the recent past.

A noise level shows only over several rows, so each probe replays about ten observed times from
an old state. Parameters that only the model's own proposal reads show at once, so their probes
redo one row, as in Chan, Doucet and Tadić (2003).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from nestrack.control.history import SEGMENT_TIMES, Segment
from nestrack.control.stepping import FilterState, Purpose, Reading, Stepper
from nestrack.control.tuning.spsa import Gains, Spsa
from nestrack.model import Model
from nestrack.model.language.graph import leaves

_MODEL_GAINS = Gains(first=0.15, patience=10, floor=0.02, probe=0.3)
# The slopes of single rows range over orders of magnitude, and the rare steep ones count.
_PROPOSAL_GAINS = Gains(first=0.01, patience=50, floor=0.0005, probe=0.2, memory=100, longest=100)
# What a row costs when it leaves no particle alive.
_IMPOSSIBLE = 1e6


def params_in_use(model: Model) -> tuple[set[str], set[str]]:
    """Return the parameters that the dynamics and sensors read, and those the proposal reads."""
    proposal = [node for law in model.proposal.values() for node in law.parameters()]
    dynamics = [*model.transition.values(), *model.log_likelihood.values()]
    first, second = ({x.value for x in leaves(roots, "scalar")} for roots in (dynamics, proposal))
    return first & model.params.keys(), second & model.params.keys()


@dataclass(slots=True)
class LearningState:
    judged: int = 0
    """The index of the row at which the last step was taken."""


class Learning:
    def __init__(
        self,
        stepper: Stepper,
        start: Mapping[str, float],
        bounds: Mapping[str, tuple[float, float]],
        cost: str,
    ) -> None:
        self.state = LearningState()
        self.by_row = not params_in_use(stepper.model)[0] & bounds.keys()
        self.spsa = Spsa(start, bounds, _PROPOSAL_GAINS if self.by_row else _MODEL_GAINS)
        self._stepper = stepper
        self._cost = cost

    def due(self, segments: Sequence[Segment]) -> bool:
        """Tell whether enough finished segments have gone by that no step has used."""
        if len(segments) < 2:
            return False
        # Two segments make a window, unless a rescue has already joined them.
        last = segments[-2]
        return last.readings[-1 if last.times >= 2 * SEGMENT_TIMES else 0].index > self.state.judged

    def learn(self, segments: Sequence[Segment], index: int) -> None:
        """Take one step, judged on these consecutive segments."""
        self.state.judged = index
        readings, lost = self._as_given(
            [reading for segment in segments for reading in segment.readings]
        )
        counted = sum(bool(x.truth if self._cost == "mse" else x.observed) for x in readings)
        if not counted:
            return

        def cost(values: dict[str, float]) -> float:
            scalars, filtered, total = self._stepper.varied(values), segments[0].start, 0.0
            for reading in readings:
                after = self._stepper.advance(filtered, reading, scalars)
                total += self._row_cost(after, reading)
                filtered = (
                    self._stepper.replay(filtered, reading, scalars)
                    if after.is_impossible
                    else after
                )
            return total / counted

        key = self._stepper.key(index, Purpose.LEARN)
        if lost:
            self.spsa.leap(cost, key)
            return
        # Measuring the curvature takes one more replay, so it is done only now and then.
        count = self.spsa.state.count
        measure = self._cost == "likelihood" and (count < 20 or count % 4 == 0)
        usual = cost(self.spsa.iterate()) if measure else None
        self.spsa.improve(cost, key, usual)

    def _as_given(self, readings: list[Reading]) -> tuple[list[Reading], bool]:
        """Strip rescues from readings: they would hide that the parameters are wrong.

        Stray outliers stay set aside. Where the target was lost, they are the evidence;
        the second result tells whether it was.
        """
        given = [self._stepper.given(reading) for reading in readings]
        set_aside = sum(x.observed != bits for x, bits in zip(readings, given, strict=True))
        searched = sum(bool(x.rounds) for x in readings)
        lost = 2 * (set_aside + searched) > sum(map(bool, given))
        plain = [
            replace(x, effort=1, rounds=0, widening=(), observed=bits if lost else x.observed)
            for x, bits in zip(readings, given, strict=True)
        ]
        return plain, lost

    def _row_cost(self, after: FilterState, reading: Reading) -> float:
        belief, model = after.belief, self._stepper.model
        if belief is None or after.is_impossible:
            return _IMPOSSIBLE
        if self._cost != "mse":
            cost = -belief.ess if self._cost == "ess" else -belief.loglik
            return cost if reading.observed else 0.0
        truth, means = reading.truth or {}, zip(model.columns, belief.mean, strict=True)
        known = [truth.get(column, mean) for column, mean in means]
        errors = self._stepper.filter.space.minus(known, belief.mean)
        return float(errors @ errors)
