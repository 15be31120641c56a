"""The distributions of a model's outputs.

Under a sum of Gaussians, a linear output is a sum of Gaussians too, and a comparison of linear
terms has an exact chance. Any other output is evaluated on points.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nestrack.algorithms.base import Belief, Filter, Points
from nestrack.algorithms.mixtures import GaussianMixture, wrap
from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.posterior.marginals import chances
from nestrack.model.language.calculus import Affine, AffineForms
from nestrack.model.language.graph import Node, leaves, substitute
from nestrack.model.tapes.cache import cache_of
from nestrack.model.tapes.compiler import compile_tape
from nestrack.model.tapes.evaluation import evaluate
from nestrack.posterior.marginals import Marginals
from nestrack.posterior.points import spread_points

_POINTS, _POINTS_IF_LARGE, _LARGE = 4096, 1024, 6
_TRUTHS, _NO_ANGLE = np.array([[0.0, 1.0]]), np.zeros(1, np.int64)


class Group(NamedTuple):
    names: Sequence[str]
    marginals: Marginals


class _Exact(NamedTuple):
    """Affine forms: first the linear outputs, then what the comparisons hold against 0."""

    linear: list[str]
    compared: list[str]
    strict: Ints
    tape: Ints
    """Gives the offsets and slopes that aren't 0."""
    places: Ints
    """Where those lie in a (forms, columns + 1) matrix, whose last column is the offset."""


class _Evaluated(NamedTuple):
    names: list[str]
    angles: Ints
    tape: Ints


class Outputs:
    """A linear output reads an angle on the turn nearest its mean; any other, within ±π.

    So a heading in degrees is 179 ± 5, where the wrapped values would have a mean near 0.
    """

    def __init__(self, algorithm: Filter) -> None:
        self._model, self._places = algorithm.model, algorithm.layout.places
        model = self._model
        self._number = {column: at for at, column in enumerate(model.columns)}
        self._forms = AffineForms(lambda node: node.op == "state")
        self._linear = {x: form for x, node in model.outputs.items() if (form := self._forms(node))}
        read = {state.value for form in self._linear.values() for state in form.slopes}
        self._unwrapped = [at for x, at in self._number.items() if x in read and x in model.angles]

    def of_points(self, points: Points, belief: Belief, scalars: Reals) -> Iterator[Group]:
        values = points.values
        if at := self._unwrapped:
            mean = np.array(belief.mean)[at, None]
            with np.errstate(invalid="ignore"):
                values = np.concatenate([values, mean + wrap(values[at] - mean)])
        yield _evaluate(self._all, Points(values, points.weights), scalars)

    def of_mixture(
        self, mixture: GaussianMixture, belief: Belief, scalars: Reals
    ) -> Iterator[Group]:
        if self._exact.linear or self._exact.compared:
            yield from self._exactly(mixture, belief, scalars)
        if self._rest:
            rest, columns = self._rest
            count = _POINTS if len(columns) <= _LARGE else _POINTS_IF_LARGE
            yield _evaluate(rest, spread_points(mixture, columns, count)[0], scalars)

    def _exactly(self, mixture: GaussianMixture, belief: Belief, scalars: Reals) -> Iterator[Group]:
        linear, compared, strict, tape, places = self._exact
        weights, means, first = mixture.weights, mixture.means, len(linear)
        if at := self._unwrapped:
            means, mean = means.copy(), np.array(belief.mean)[at]
            means[:, at] = mean + wrap(means[:, at] - mean)
        forms = np.zeros((first + len(compared), len(self._number) + 1))
        forms.put(places, evaluate(tape, scalars, 1))
        with np.errstate(all="ignore"):
            centres = np.einsum("fc,kc->fk", forms[:, :-1], means, order="C") + forms[:, -1:]
            roots = np.einsum("fc,krc->fkr", forms[:, :-1], mixture.roots)
            spreads = np.sqrt(np.einsum("fkr,fkr->fk", roots, roots), order="C")
        if linear:
            angles = self._linear_angles
            yield Group(linear, Marginals(centres[:first], weights, angles, spreads[:first]))
        if compared:
            found = np.empty(len(compared))
            chances(centres[first:], spreads[first:], weights, strict, found)
            for name, chance in zip(compared, found.tolist(), strict=True):
                yield Group([name], Marginals(_TRUTHS, np.array([1 - chance, chance]), _NO_ANGLE))

    @cached_property
    def _linear_angles(self) -> Ints:
        return self._angles(list(self._linear))

    def _angles(self, names: Sequence[str]) -> Ints:
        return np.array([name in self._model.angles for name in names], np.int64)

    def _comparison(self, node: Node) -> Affine | None:
        form = self._forms(node.args[0] - node.args[1]) if node.op in ("lt", "le") else None
        return None if form and any(x.value in self._model.angles for x in form.slopes) else form

    @cached_property
    def _exact(self) -> _Exact:
        outputs, width = self._model.outputs, len(self._number) + 1
        compared = {
            name: form
            for name, node in outputs.items()
            if name not in self._linear and (form := self._comparison(node))
        }
        terms: dict[int, Node] = {}
        for row, form in enumerate([*self._linear.values(), *compared.values()]):
            terms |= {row * width + self._number[x.value]: s for x, s in form.slopes.items()}
            terms[(row + 1) * width - 1] = form.offset
        strict = np.array([outputs[name].op == "lt" for name in compared], np.int64)
        tape = self._compile("exact", list(terms.values()), ())
        return _Exact(list(self._linear), list(compared), strict, tape, np.array(list(terms), int))

    @cached_property
    def _rest(self) -> tuple[_Evaluated, Ints] | None:
        """The outputs with no exact form, and the columns that they read."""
        exact = {*self._exact.linear, *self._exact.compared}
        rest = {name: node for name, node in self._model.outputs.items() if name not in exact}
        if not rest:
            return None
        read = [leaf.value for leaf in leaves(rest.values(), "state")]
        columns = np.array([self._number[name] for name in read])
        tape = self._compile("rest", list(rest.values()), read)
        return _Evaluated(list(rest), self._angles(list(rest)), tape), columns

    @cached_property
    def _all(self) -> _Evaluated:
        model, state = self._model, self._model.graph.state
        near = {model.columns[at]: f"near:{model.columns[at]}" for at in self._unwrapped}
        linear = [model.outputs[name] for name in self._linear]
        linear = substitute(linear, {state(old): state(new) for old, new in near.items()})
        nodes = model.outputs | dict(zip(self._linear, linear, strict=True))
        tape = self._compile("all", list(nodes.values()), [*model.columns, *near.values()])
        return _Evaluated(list(nodes), self._angles(list(nodes)), tape)

    def _compile(self, name: str, nodes: list[Node], rows: Sequence[str]) -> Ints:
        cache = cache_of(self._model)
        return cache.get(("outputs", name), lambda: compile_tape(nodes, self._places, rows))


def _evaluate(outputs: _Evaluated, points: Points, scalars: Reals) -> Group:
    values = evaluate(outputs.tape, scalars, len(points.weights), points.values)
    return Group(outputs.names, Marginals(values, points.weights, outputs.angles))
