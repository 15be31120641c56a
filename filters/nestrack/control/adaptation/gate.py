"""Test a row's observations against what the filter predicted for them."""

import math
from dataclasses import replace

from nestrack.algorithms.base import Belief, Step
from nestrack.control.adaptation.surprise import Surprise
from nestrack.control.stepping import (
    FilterState,
    Purpose,
    Reading,
    Stepper,
    as_bits,
    unobserved,
)
from nestrack.kernels.rows.explanations import WILD_SPREAD


class Gate:
    def __init__(self, stepper: Stepper, surprise: Surprise, threshold: float) -> None:
        self._stepper, self._surprise, self._threshold = stepper, surprise, threshold

    def prediction(self, before: FilterState, reading: Reading) -> Belief | None:
        moved = self._stepper.advance(before, unobserved(reading))
        return None if moved.is_impossible else moved.belief

    def outliers(
        self, before: FilterState, reading: Reading, step: Step, impossible: bool
    ) -> dict[int, float]:
        """Return, by bit, the miss of each observation that the prediction can't explain.

        If the row was `impossible` and stays so without those, that is all of them.
        """
        stepper, predicted = self._stepper, self.prediction(before, reading)
        step = replace(step, observed=reading.observed)
        if predicted is None:
            return {}
        count = 4096 if step.observed.bit_count() <= 8 else 512
        sample = stepper.filter.sample(predicted, count, stepper.key(reading.index, Purpose.GATE))
        chances = self._surprise.chances(sample, step, self._threshold)
        found = [bit for bit, chance in chances.items() if chance < self._threshold]
        if impossible:
            wild = as_bits([bit in found for bit in range(step.observed.bit_length())])
            others = replace(reading, observed=step.observed & ~wild)
            found = (
                found
                if wild and not stepper.advance(before, others).is_impossible
                else list(chances)
            )
        misses = self._surprise.misses(sample, step) if found else {}
        return {bit: misses[bit] for bit in found}


def wild_loglik(misses: dict[int, float]) -> float:
    """Return the log density of some readings, if they are wild."""
    return -sum(math.log(min(WILD_SPREAD * abs(x) + 1e-300, 1e300)) for x in misses.values())
