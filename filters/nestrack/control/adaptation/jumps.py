"""Find how much wider a belief must be to explain a row, in the states that could be at fault."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from nestrack.algorithms.base import START, Belief, Step
from nestrack.algorithms.particle.tempering import widened
from nestrack.algorithms.support import continuous, discrete_columns, whole_columns
from nestrack.control.adaptation.surprise import Surprise
from nestrack.control.stepping import Purpose, Reading, Stepper
from nestrack.model.analysis.levels import LevelledModel

_DRAWS = 1024


class Jumps:
    def __init__(self, stepper: Stepper, model: LevelledModel, surprise: Surprise) -> None:
        self._model = model
        self._stepper = stepper
        self._surprise = surprise

    @cached_property
    def _categories(self) -> set[str]:
        """The columns that are discrete, but not whole numbers. No noise may be added to them."""
        model = self._stepper.model
        return discrete_columns(model) - whole_columns(model, model.params)

    def widenings(
        self,
        predicted: Belief,
        step: Step,
        sensors: int,
        factors: Iterator[float],
        bold: bool | None,
    ) -> Iterator[list[float]]:
        """Yield the sd to add to each column, for each multiple of the belief's own spread.

        Only states that the sensors can see are widened. Unless `bold`, constants and states that
        they see only through others get no wider than their prior. With None, only what they read
        is widened, without limit.
        """
        algorithm, model = self._stepper.filter, self._stepper.model
        start = replace(step, motion=START, observed=0, effort=1, sampled=False)
        prior, spread = np.nan_to_num(algorithm.step(None, start).std), np.array(predicted.std)
        # What has collapsed has no spread to scale, so it borrows from the prior's.
        spread = np.where(spread <= 1e-13 * np.abs(predicted.mean), 1e-3 * prior, spread)
        seen = self._model.seen_by(sensors).intersection(model.states)
        read = self._model.read_by(sensors)
        seen = seen & read if bold is None else seen
        free = [
            bold is not False
            or (column in read and model.transition[column] is not model.graph.state(column))
            for column in model.columns
        ]
        most = np.where(free, 1e300, np.maximum(prior, 4 * spread))
        low, high = self._stepper.bounds(predicted, step).T
        most = np.minimum(most, (high - low) / 2)
        most = np.where([c in model.angles for c in model.columns], np.minimum(most, np.pi), most)
        most *= [column in seen and column not in self._categories for column in model.columns]
        most *= continuous(algorithm.sample(predicted, 64, step.key))
        last = None
        for factor in factors:
            with np.errstate(over="ignore"):
                widening = np.minimum(factor * spread, most).tolist()
            if widening == last:
                return
            yield (last := widening)

    def least_widening(
        self, predicted: Belief, reading: Reading, step: Step, sensors: int, bold: bool | None
    ) -> list[float] | None:
        """Return the least widening under which the step's observations are likely."""
        stepper, key = self._stepper, self._stepper.key(reading.index, Purpose.GATE)
        factors = (2.0**doublings for doublings in range(2, 48, 2))
        for spread in self.widenings(predicted, step, sensors, factors, bold):
            widening = stepper.widening(predicted, step, spread)
            particles = widened(stepper.filter, predicted, _DRAWS, widening, key)
            near = self._surprise.chances(particles, step, 0.0)
            if all(chance >= 0.1 for bit, chance in near.items() if sensors >> bit & 1):
                return spread
        return None
