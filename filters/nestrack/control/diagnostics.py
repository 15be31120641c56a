"""Keep count of how each sensor's readings compare with their predictions."""

import math
from functools import cached_property

import numpy as np

from nestrack.algorithms.base import Step
from nestrack.control.innovations import Innovations
from nestrack.control.stepping import FilterState, Outcome, Reading, Stepper
from nestrack.kernels.core.arrays import Reals
from nestrack.kernels.frames.row_rules import score_weight
from nestrack.kernels.posterior.scores import COUNT, LAST, LOST, SET_ASIDE, SUMS, add_scores


class Diagnostics:
    def __init__(self, stepper: Stepper, describes: bool) -> None:
        """If it `describes`, it gives each outcome its `innovations`."""
        self.sums: Reals = np.zeros((len(stepper.model.observations), SUMS))
        """As in `kernels.posterior.scores`."""
        self._stepper = stepper
        self._describes = describes

    @cached_property
    def innovations(self) -> Innovations:
        return Innovations(self._stepper)

    def adopt(self, sums: Reals | None) -> None:
        """Take on stored sums, or start again."""
        if sums is not None and sums.shape != self.sums.shape:
            raise ValueError("its diagnostics don't fit its model")
        self.sums = np.zeros_like(self.sums) if sums is None else sums

    def note(self, before: FilterState, reading: Reading, step: Step, outcome: Outcome) -> None:
        """Count a row's readings, once it is decided what becomes of them."""
        sums, used = self.sums, reading.observed
        if self._describes:
            outcome.innovations = self.innovations.describe(before, reading)
        if outcome.status != "ok":
            for sensor in _bits(self._stepper.given(reading) & ~used):
                sums[sensor, [COUNT, SET_ASIDE]] += 1
            if outcome.status == "lost":  # The prediction was given up.
                sums[_bits(used), COUNT] += 1
                sums[_bits(used), LOST] += 1
                return
        belief = outcome.filtered.belief
        scores = self._stepper.filter.scores(belief) if belief and used else None
        if scores is not None and add_scores(sums, scores, 1.0) == used.bit_count():
            return

        due: dict[int, float] = {}
        for sensor in _bits(used):
            if scores is not None and not math.isnan(scores[sensor]):
                continue
            if outcome.innovations and self._add_described(sensor, outcome.innovations):
                continue
            count = sums.item(sensor, COUNT)
            if (weight := score_weight(count)) >= 0:
                due[sensor] = weight
            else:
                sums[sensor, COUNT], sums[sensor, LAST] = count + 1, 0.0
        if due:
            weights = np.array([due.get(sensor, -1.0) for sensor in range(len(sums))])
            self.innovations.add_sampled_scores(before, reading, step, weights, sums)

    def _add(self, sensor: int, score: float, weight: float) -> None:
        if not add_scores(self.sums[sensor : sensor + 1], np.array([score]), weight):
            self.sums[sensor, COUNT] += 1

    def _add_described(self, sensor: int, innovations: dict[str, dict[str, float]]) -> bool:
        known = innovations.get(self._stepper.model.observations[sensor])
        if known and self.innovations.normal[sensor]:
            self._add(sensor, self.innovations.score(sensor, **known), 1.0)
            return True
        return False


def _bits(bits: int) -> list[int]:
    found = []
    while bits:
        found.append((bits & -bits).bit_length() - 1)
        bits &= bits - 1
    return found
