"""Cuts the move of a model with rates into equal sub-steps."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from nestrack.kernels.arrays import Ints, Reals
from nestrack.model.language.model import Model
from nestrack.model.language.rates import DONE, LEFT, Rates
from nestrack.model.tapes.compiler import compile_tape
from nestrack.model.tapes.evaluation import evaluate
from nestrack.model.tapes.scalars import ELAPSED, ScalarLayout

MOST_SUBSTEPS = 10_000
# The error allowed in one sub-step, as shares of a state's spread, its change and its size.
_OF_SPREAD, _OF_CHANGE, _OF_SIZE = 1e-4, 1e-7, 1e-13
# The same at a jump in a rate, where shorter steps gain little.
_JUMP_OF_SPREAD, _JUMP_OF_TRAVEL = 0.03, 1e-3
_MANY = 64
# Halves would miss a forcing whose period divides the move, as a daily one does with daily rows.
_CUT = (3 - math.sqrt(5)) / 2


class Substeps:
    """Counts and places the sub-steps of one model's moves."""

    def __init__(self, model: Model, rates: Rates, layout: ScalarLayout) -> None:
        self._model = model
        self._rates = rates
        self._layout = layout
        self._done, self._left = layout.places[DONE], layout.places[LEFT]

    def placed(self, scalars: Reals, number: int, count: int) -> Reals:
        """Return the scalars of a move's sub-step `number`, from 0, out of `count`."""
        return self._between(scalars, number / count, (number + 1) / count)

    def share(self, scalars: Reals) -> float:
        """Return the share of its move that a sub-step is."""
        return float(1 - scalars[self._done] - scalars[self._left])

    def _between(self, scalars: Reals, start: float, end: float) -> Reals:
        scalars = scalars.copy()
        scalars[self._done], scalars[self._left] = start, 1 - end
        return scalars

    def wanted(self, scalars: Reals, mean: Sequence[float], std: Sequence[float]) -> int:
        """Return how many sub-steps a move from this belief needs, up to MOST_SUBSTEPS + 1."""
        elapsed, max_step = float(scalars[ELAPSED]), self._rates.max_step
        if max_step is not None:
            # Rounding in the rows' times must not add a step.
            return max(math.ceil(min(elapsed / max_step * (1 - 1e-6), MOST_SUBSTEPS + 1)), 1)
        count, fewer, larger = 1, 1, math.inf
        while elapsed > 0 and count <= MOST_SUBSTEPS:
            with np.errstate(all="ignore"):
                error, bearable = self._excess(scalars, np.array(mean), np.array(std), count)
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

    def _excess(self, scalars: Reals, mean: Reals, std: Reals, count: int) -> tuple[float, bool]:
        """Return the worst error over its allowance, and whether that would do at a jump.

        Points about the mean take each sub-step whole and in two parts, whose gap is the error.
        """
        size = len(mean)

        def moved(points: Reals, start: float, end: float) -> Reals:
            placed = self._between(scalars, start / count, end / count)
            return evaluate(self._tape, placed, points.shape[1], points)

        spread = np.hypot(std[:, None], np.nan_to_num(moved(mean[:, None], 0, 1)[size:]))
        points = mean[:, None] + spread * self._directions
        errors, travel = np.zeros_like(points), np.zeros_like(points)
        for number in range(count):
            whole = moved(points, number, number + 1)[:size]
            part = moved(points, number, number + _CUT)[:size]
            finer = moved(part, number + _CUT, number + 1)[:size]
            np.maximum(errors, np.abs(whole - finer), out=errors)
            travel += np.abs(finer - points)
            points = finer
            if number % 16 == 15 and not np.isfinite(errors).all(axis=0).any():
                break
        finite = np.isfinite(errors).all(axis=0)
        if not finite.all():
            # Either the steps are too long, or a point has left the equations' domain. It says
            # nothing if it began outside, or if it leaves by short steps that the others can take.
            began = np.isfinite(moved(mean[:, None] + spread * self._directions, 0, 1e-12)[:size])
            if not began.all(axis=0).any():
                return 0.0, True
            if not finite.any() or (count < _MANY and began[:, ~finite].all(axis=0).any()):
                return math.inf, False
        floor = _OF_SIZE * (np.abs(points) + travel) + 1e-300
        smooth = errors / (_OF_SPREAD * spread + _OF_CHANGE * travel / count + floor)
        rough = errors / (_JUMP_OF_SPREAD * spread + _JUMP_OF_TRAVEL * travel + floor)
        return float(smooth[:, finite].max()), bool(rough[:, finite].max() <= 1)
