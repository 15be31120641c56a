"""Cuts the move of a model with rates into equal sub-steps."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.tape.step_errors import excess_error
from nestrack.model.language.model import Model
from nestrack.model.language.rates import DONE, LEFT, Rates
from nestrack.model.tapes.compiler import compile_tape
from nestrack.model.tapes.scalars import ELAPSED, ScalarLayout

MOST_SUBSTEPS = 10_000


class Substeps:
    """Counts and places the sub-steps of one model's moves."""

    def __init__(self, model: Model, rates: Rates, layout: ScalarLayout) -> None:
        self._model = model
        self._rates = rates
        self._layout = layout
        self._done, self._left = layout.places[DONE], layout.places[LEFT]

    def placed(self, scalars: Reals, number: int, count: int) -> Reals:
        """Return the scalars of a move's sub-step `number`, from 0, out of `count`."""
        scalars = scalars.copy()
        scalars[self._done], scalars[self._left] = number / count, 1 - (number + 1) / count
        return scalars

    def share(self, scalars: Reals) -> float:
        """Return the share of its move that a sub-step is."""
        return float(1 - scalars[self._done] - scalars[self._left])

    def wanted(self, scalars: Reals, mean: Sequence[float], std: Sequence[float]) -> int:
        """Return how many sub-steps a move from this belief needs, up to MOST_SUBSTEPS + 1."""
        elapsed, max_step = float(scalars[ELAPSED]), self._rates.max_step
        if max_step is not None:
            # Rounding in the rows' times must not add a step.
            return max(math.ceil(min(elapsed / max_step * (1 - 1e-6), MOST_SUBSTEPS + 1)), 1)
        count, fewer, larger = 1, 1, math.inf
        scalars, moments = scalars.copy(), np.array([mean, std], float)
        tape, directions = self._tape, self._directions
        while elapsed > 0 and count <= MOST_SUBSTEPS:
            error, bearable = excess_error(tape, scalars, self._done, moments, directions, count)
            # With smooth rates, the error falls as the fourth or fifth power of the step.
            if error <= 1 or (bearable and error > larger * (fewer / count) ** 2.5):
                break
            fewer, larger = count, error
            more = math.ceil(count * min(max(1.2 * error**0.2, 1.5), 8))
            count = max(min(more, MOST_SUBSTEPS), count + 1)
        return count

    @cached_property
    def _tape(self) -> Ints:
        """From the columns to their values after a sub-step, then the sd of their noises."""
        model, rates, graph = self._model, self._rates, self._model.graph
        places = self._layout.places
        places = places | {name: places[f"held:{name}"] for name in model.inputs}
        values = [rates.flow.get(column) or graph.state(column) for column in model.columns]
        kicks = [rates.kicks.get(column) or graph.const(0) for column in model.columns]
        return compile_tape([*values, *kicks], places, model.columns)

    @cached_property
    def _directions(self) -> Reals:
        """(columns, 5): none, and two opposite pairs, which between them stir most modes."""
        turns = np.arange(1, len(self._model.columns) + 1) ** 2 * 2.4
        first, second = math.sqrt(2) * np.cos(turns), math.sqrt(2) * np.sin(turns)
        return np.stack([0 * first, first, -first, second, -second], axis=1)
