"""Test a row's observations against what the filter predicted for them."""

from dataclasses import replace

from nestrack.algorithms.base import Belief, Step
from nestrack.control.stepping import (
    FilterState,
    Purpose,
    Reading,
    Stepper,
    unobserved,
    void,
)
from nestrack.control.surprise import Surprise
from nestrack.kernels.core.arrays import Reals


class Gate:
    def __init__(self, stepper: Stepper, surprise: Surprise, threshold: float) -> None:
        self._stepper = stepper
        self._surprise = surprise
        self._threshold = threshold

    def prediction(self, before: FilterState, reading: Reading) -> Belief | None:
        moved = self._stepper.advance(before, unobserved(reading))
        return None if void(moved) else moved.belief

    def predicted_sample(self, before: FilterState, reading: Reading, count: int) -> Reals | None:
        predicted = self.prediction(before, reading)
        key = self._stepper.key(reading.index, Purpose.GATE)
        return self._stepper.filter.sample(predicted, count, key) if predicted else None

    def improbable(self, before: FilterState, reading: Reading, step: Step, below: float) -> int:
        count = 4096 if step.observed.bit_count() <= 8 else 512
        sample = self.predicted_sample(before, reading, count)
        return step.observed if sample is None else self._surprise.improbable(sample, step, below)

    def outliers(self, before: FilterState, reading: Reading, step: Step, impossible: bool) -> int:
        """Return the bits of the observations that the prediction can't explain."""
        outliers = self.improbable(before, reading, step, self._threshold)
        if not impossible:
            return outliers
        others = replace(reading, observed=step.observed & ~outliers)
        possible = outliers and not void(self._stepper.advance(before, others))
        return outliers if possible else step.observed
