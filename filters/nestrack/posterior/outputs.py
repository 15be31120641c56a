"""The distributions of a model's outputs."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nestrack.algorithms.base import Points
from nestrack.algorithms.mixtures import GaussianMixture, wrap
from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.model import Model
from nestrack.model.language.graph import substitute
from nestrack.model.tapes.cache import cache_of
from nestrack.model.tapes.compiler import compile_tape
from nestrack.model.tapes.evaluation import evaluate
from nestrack.model.tapes.scalars import ScalarLayout
from nestrack.posterior.beliefs import Beliefs
from nestrack.posterior.expectations import Expectations, point_count
from nestrack.posterior.marginals import Marginals
from nestrack.posterior.points import spread_points

_TRUTHS, _NO_ANGLE = np.array([[0.0, 1.0]]), np.zeros(1, np.int64)


class Group(NamedTuple):
    places: Sequence[int]
    """Among the model's outputs."""
    marginals: Marginals


class Outputs:
    """A linear output reads an angle on the turn nearest its mean; any other, within ±π.

    So a heading in degrees is 179 ± 5, where the wrapped values would have a mean near 0.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        self._angles = np.array([name in model.angles for name in model.outputs], np.int64)

    @cached_property
    def expectations(self) -> Expectations:
        return Expectations(self._model, [*self._model.outputs.values()], self._angles.tolist())

    def of_points(self, points: Points, mean: Sequence[float], scalars: Reals) -> Group:
        values = points.values
        if at := self.expectations.unwrapped:
            centre = np.array(mean)[at, None]
            with np.errstate(invalid="ignore"):
                values = np.concatenate([values, centre + wrap(values[at] - centre)])
        found = evaluate(self._tape, scalars, len(points.weights), values)
        return Group(range(len(found)), Marginals(found, points.weights, self._angles))

    def of_mixture(self, mixture: GaussianMixture, scalars: Reals, means: Reals) -> Iterator[Group]:
        """Yield the distributions from which quantiles are read, given the outputs' `means`."""
        found, weights = self.expectations, mixture.weights
        if at := found.linear:
            beliefs = Beliefs.of_mixture(mixture, scalars, found.columns)
            centres, spreads = found.linear_parts(beliefs)
            yield Group(at, Marginals(centres, weights, self._angles[at], spreads))
        for place in found.conditions:
            chances = np.array([1 - means[place], means[place]])
            yield Group([place], Marginals(_TRUTHS, chances, _NO_ANGLE))
        if at := [place for place in found.averaged if place not in found.conditions]:
            columns = found.columns_of(at)
            points = spread_points(mixture, columns, point_count(len(columns)))[0]
            values = np.zeros((len(self._model.columns), len(points.weights)))
            values[columns] = points.values
            values = found.at_means(Beliefs.of_points(Points(values, points.weights), scalars))
            yield Group(at, Marginals(values[at], points.weights, self._angles[at]))

    @cached_property
    def _tape(self) -> Ints:
        model, state, found = self._model, self._model.graph.state, self.expectations
        near = {model.columns[at]: f"near:{model.columns[at]}" for at in found.unwrapped}
        nodes = list(model.outputs.values())
        for at in found.linear:
            (nodes[at],) = substitute([nodes[at]], {state(a): state(b) for a, b in near.items()})
        places, rows = ScalarLayout(model).places, [*model.columns, *near.values()]
        return cache_of(model).get(("outputs", "all"), lambda: compile_tape(nodes, places, rows))
