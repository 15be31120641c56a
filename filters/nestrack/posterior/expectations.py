"""The mean and sd of functions of the state, under many beliefs at once.

Under a Gaussian, each function gets the first of these methods that applies:

1. One that is linear in the states is exact. So is a *test*: a comparison of linear terms, or a
   region that is called with linear coordinates.
2. A condition is bounded over the states within a few sds of the mean. If this decides it, or
   leaves it hanging on one test, that is its probability.
3. Anything else is averaged over quasi-random points, which are the same for every belief.

A belief's result never depends on the other beliefs in the call.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np

from nestrack.algorithms.mixtures import even_normals, wrap
from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.posterior import expectations as kernels
from nestrack.kernels.posterior.polygons import REACH
from nestrack.model import Model
from nestrack.model.language.calculus import Affine, AffineForms
from nestrack.model.language.graph import Node, call, leaves, substitute
from nestrack.model.language.rotations import Quaternion
from nestrack.model.tapes.compiler import compile_tape
from nestrack.model.tapes.evaluation import evaluate
from nestrack.model.tapes.scalars import ScalarLayout
from nestrack.posterior.beliefs import Beliefs
from nestrack.posterior.intervals import Interval, interval_of, is_condition
from nestrack.posterior.regions import REGION, forest

_MOST_TESTS = 12  # In one condition, since its bounds are written out twice for each.
_SURE = 1e-6


def point_count(columns: int, only_conditions: bool = False) -> int:
    """Return how many points to take. A chance needs no far tails, and many columns cost much."""
    return 1024 if columns > 6 or (only_conditions and columns <= 2) else 4096


class _RowTape:
    """Expressions in which the scalars, too, differ from one evaluation to the next."""

    def __init__(self, nodes: Sequence[Node], places: Mapping[str, int], rows: Sequence[str]):
        read = leaves(nodes, "scalar")
        nodes = substitute(nodes, {x: x.graph.state(f"scalar:{x.value}") for x in read})
        self.places = [places[x.value] for x in read]
        self._tape = compile_tape(nodes, {}, [*rows, *(f"scalar:{x.value}" for x in read)])

    def __call__(self, *blocks: Reals) -> Reals:
        """The blocks hold the rows, and last the scalars that are at `places`."""
        own = np.ascontiguousarray(np.concatenate(blocks))
        return evaluate(self._tape, own[:0, 0], own.shape[1], own)


class _Averaged(NamedTuple):
    """Consecutive quantities that read the same columns and regions."""

    first: int
    points: int
    columns: Ints
    tape: Ints
    places_tape: Ints
    tests: Reals


class Expectations:
    """`functions` are nodes that read a model's states and scalars; `circular` marks the angles.

    A linear function reads an angle on the turn nearest its mean; any other, within ±π.
    """

    def __init__(self, model: Model, functions: Sequence[Node], circular: Sequence[bool] = ()):
        self._model, self._functions = model, list(functions)
        self._places = ScalarLayout(model).places
        self._column = {name: at for at, name in enumerate(model.columns)}
        self._circular = list(circular) or [False] * len(functions)
        rotations = model.rotations.values()
        self._rotation_of = {column: columns for columns in rotations for column in columns}
        self._affine_forms = AffineForms(lambda node: node.op == "state")
        self._calls = leaves(functions, REGION)
        self._tree, self._roots = forest(self._calls)
        self.linear = [at for at, node in enumerate(functions) if self._affine(node)]
        """Which of the functions are linear."""

        self.columns = self.columns_of(range(len(functions)))
        """Those that the functions read."""

        self._forms: dict[Node, int] = {}
        self._linear_forms = np.array([self._form(functions[at]) for at in self.linear], np.int64)
        read = {state.value for form in self._forms for state in leaves([form], "state")}
        self.unwrapped = [at for x, at in self._column.items() if x in read and x in model.angles]
        """The columns of the angles that linear functions read."""
        self._tests: dict[Node, int] = {}
        rows: list[list[float]] = []
        self.conditions = [
            at for at, node in enumerate(functions) if at not in self.linear and is_condition(node)
        ]
        for node in leaves([functions[at] for at in self.conditions], "lt", "le", REGION):
            if row := self._test(node):
                self._tests[node] = len(rows)
                rows.append(row)
        self._test_rows = np.array(rows, float).reshape(-1, kernels.TEST_SIZE)
        self._compile_forms()
        self._arrange()

    def _affine(self, node: Node) -> Affine | None:
        read = leaves([node], "state", REGION)
        is_curved = any(x.op == REGION or x.value in self._rotation_of for x in read)
        return None if is_curved else self._affine_forms(node)

    def _names_read(self, nodes: Sequence[Node]) -> list[str]:
        """Return the columns that some nodes read, with each rotation whole."""
        names = (state.value for state in leaves(nodes, "state"))
        return list(dict.fromkeys(x for name in names for x in self._rotation_of.get(name, [name])))

    def columns_of(self, places: Sequence[int]) -> Ints:
        """Return the columns that some of the functions read."""
        names = self._names_read([self._functions[at] for at in places])
        return np.array([self._column[name] for name in names], np.int64)

    def _form(self, node: Node) -> int:
        return self._forms.setdefault(node, len(self._forms))

    def _test(self, node: Node) -> list[float] | None:
        """Return the kernel's row for a comparison or a region, if its chance is exact."""
        sides = node.args if node.op == REGION else (node.args[0] - node.args[1],)
        if not all(map(self._affine, sides)) or not node.varying:
            return None
        if any(state.value in self._model.angles for state in leaves(sides, "state")):
            return None
        if node.op == REGION:
            region, period = node.value
            return [kernels.INSIDE, *map(self._form, sides), self._roots[region], period]
        return [kernels.BELOW if node.op == "lt" else kernels.AT_MOST, self._form(*sides), 0, 0, 0]

    def _compile_forms(self) -> None:
        terms: list[Node] = []
        columns, bounds = list[int](), [0]
        for form in filter(None, map(self._affine, self._forms)):
            terms += [form.offset, *form.slopes.values()]
            columns += [0, *(self._column[state.value] for state in form.slopes)]
            bounds.append(len(terms))
        self._bounds, self._columns = np.array(bounds), np.array(columns, np.int64)
        self._terms: _RowTape | Reals
        if all(term.op == "const" for term in terms):
            self._terms = np.array([term.value for term in terms], float).reshape(-1, 1)
        else:
            self._terms = _RowTape(terms, self._places, ())

    def _arrange(self) -> None:
        """Give each function its row among the quantities. An averaged angle takes two."""
        functions, conditions = self._functions, self.conditions
        tested = [at for at in conditions if functions[at] in self._tests]
        rows_of_tests = [2 * len(self._forms) + self._tests[functions[at]] for at in tested]
        self._tested = np.array(rows_of_tests, np.int64)
        exact = [*self.linear, *tested]
        self.averaged = [at for at in range(len(functions)) if at not in exact]
        """Which of the functions have no exact form."""
        groups: dict[frozenset[Node], list[int]] = {}
        for at in self.averaged:
            groups.setdefault(frozenset(leaves([functions[at]], "state", REGION)), []).append(at)
        rows, count = {at: row for row, at in enumerate(exact)}, len(exact)
        self._groups = []
        for group in groups.values():
            nodes: list[Node] = []
            for at in group:
                node, rows[at] = functions[at], count + len(nodes)
                nodes += [call("sin", node), call("cos", node)] if self._circular[at] else [node]
            self._groups.append(self._averaged(count, nodes))
            count += len(nodes)
        self._count, self._rows = count, np.array([rows[at] for at in range(len(functions))])

        bounded = [at for at in conditions if at not in exact and not self._circular[at]]
        self._bounded, nodes = self._rows[bounded], [functions[at] for at in bounded]
        read = [state.value for state in leaves(nodes, "state")]
        self._read = np.array([self._column[name] for name in read], np.int64)
        if bounded:
            names = [f"chance:{at}" for at in self._tests.values()]
            names += [f"{moment}:{name}" for moment in ("mean", "variance") for name in read]
            self._decide = _RowTape([*map(self._decision, nodes)], self._places, names)

    def _decision(self, node: Node) -> Node:
        """Return a node for a condition's probability where bounds decide it, and else NaN."""
        graph, given = node.graph, dict[Node, Interval]()
        for state in leaves([node], "state"):
            mean = graph.state(f"mean:{state.value}")
            reach = REACH * call("sqrt", call("abs", graph.state(f"variance:{state.value}")))
            if state.value in self._model.angles:
                wraps = call("le", graph.const(math.pi), call("abs", mean) + reach)
                mean, reach = call("where", wraps, 0, mean), call("where", wraps, math.pi, reach)
            elif state.value in self._rotation_of:
                reach = graph.const(math.nan)
            given[state] = mean - reach, mean + reach
        tests = [x for x in leaves([node], "lt", "le", REGION) if x in self._tests]
        chances = {test: graph.state(f"chance:{self._tests[test]}") for test in tests}
        for test, chance in chances.items():
            given[test] = call("lt", 1 - chance, _SURE), call("lt", -chance, -_SURE)

        def decided(assumed: Mapping[Node, Interval], otherwise: Node) -> Node:
            low, high = interval_of(node, given | dict(assumed))
            return call("where", call("eq", low, high), low, otherwise)

        result = unknown = graph.const(math.nan)
        for test in tests[:_MOST_TESTS]:
            no, yes = (decided({test: (x, x)}, unknown) for x in map(graph.const, (0, 1)))
            mixed = no + (yes - no) * chances[test]
            result = call("where", call("finite", mixed), mixed, result)
        return decided({}, result)

    def _region_rows(self, calls: Sequence[Node]) -> Reals:
        rows = [
            [kernels.INSIDE, self._tests.get(x, -1), 0, self._roots[x.value[0]], x.value[1]]
            for x in calls
        ]
        return np.array(rows, float).reshape(-1, kernels.TEST_SIZE)

    def _averaged(self, first: int, nodes: list[Node]) -> _Averaged:
        calls, graph = leaves(nodes, REGION), nodes[0].graph
        read = self._names_read(nodes)
        inside = {node: graph.state(f"inside:{at}") for at, node in enumerate(calls)}
        points = {}
        for name in read:
            point = graph.scalar(f"mean:{name}") + graph.state(name)
            points[graph.state(name)] = call("wrap", point) if name in self._model.angles else point
        for names in {self._rotation_of[name] for name in read if name in self._rotation_of}:
            steps = [graph.state(name) for name in names]
            mean = Quaternion.from_vector([graph.scalar(f"mean:{name}") for name in names])
            points |= zip(steps, (Quaternion.from_vector(steps) @ mean).vector(), strict=True)
        places = self._places | {f"mean:{x}": len(self._places) + at for at, x in enumerate(read)}
        rows = [*read, *(node.value for node in inside.values())]
        tape, places_tape = (
            compile_tape(substitute(roots, points | inside), places, rows)
            for roots in (nodes, [side for node in calls for side in node.args])
        )
        columns = np.array([self._column[name] for name in read], np.int64)
        count = point_count(len(read), all(map(is_condition, nodes)))
        return _Averaged(first, count, columns, tape, places_tape, self._region_rows(calls))

    def _projected(self, beliefs: Beliefs) -> Reals:
        """Return the forms' means, their sds and the tests' chances, for each part."""
        means, terms = beliefs.means, self._terms
        if (at := self.unwrapped) and not beliefs.is_plain:
            angles, means = means[:, at].T, means.copy()
            lengths = beliefs.weights * np.exp(-0.5 * _gaussian(beliefs)[:, at, at].T)
            sums = (beliefs.totals(lengths * f(angles)) for f in (np.sin, np.cos))
            centre = beliefs.for_each_part(np.arctan2(*sums))
            means[:, at] = (centre + wrap(angles - centre)).T
        if isinstance(terms, _RowTape):
            terms = terms(beliefs.scalars.T[terms.places])
        out = np.empty((2 * len(self._forms) + len(self._tests), len(means)))
        kernels.project(
            beliefs.starts, means, _gaussian(beliefs), self._bounds, self._columns, terms,
            self._test_rows, self._tree, out,
        )  # fmt: skip
        return out

    def linear_parts(self, beliefs: Beliefs) -> tuple[Reals, Reals]:
        """Return the means and sds of the `linear` functions under each Gaussian."""
        projected, forms = self._projected(beliefs), self._linear_forms
        return projected[forms], projected[len(self._forms) :][forms]

    def _of_parts(self, beliefs: Beliefs) -> Reals:
        """Return (3, quantities, parts): means, sds, and the shares of finite values."""
        covariances, projected = _gaussian(beliefs), self._projected(beliefs)
        out = np.empty((3, self._count, len(beliefs.weights)))
        linear, exact = len(self.linear), len(self.linear) + len(self._tested)
        out[2], chances = 1.0, projected[2 * len(self._forms) :]
        if linear:
            out[0, :linear] = projected[self._linear_forms]
            out[1, :linear] = projected[len(self._forms) :][self._linear_forms]
        out[0, linear:exact], out[0, exact:] = projected[self._tested], math.nan
        if len(self._bounded):
            read, decide = self._read, self._decide
            moments = beliefs.means.T[read], covariances[:, read, read].T
            scalars = beliefs.for_each_part(beliefs.scalars.T[decide.places])
            out[0, self._bounded] = decide(chances, *moments, scalars)
        out[1, linear:] = np.sqrt(out[0, linear:] * (1 - out[0, linear:]))
        for first, points, columns, tape, places_tape, tests in self._groups:
            kernels.integrate(
                beliefs.starts, beliefs.weights, beliefs.means, covariances, beliefs.scalars,
                columns, even_normals(len(columns), points), tape, places_tape,
                tests, self._tree, chances, first, out,
            )  # fmt: skip
        return out

    @cached_property
    def _direct(self) -> tuple[list[int], _RowTape, _RowTape]:
        functions, calls = self._functions, self._calls
        read = [state.value for state in leaves(functions, "state")]
        inside = {node: node.graph.state(f"inside:{at}") for at, node in enumerate(calls)}
        rows = [*read, *(node.value for node in inside.values())]
        return (
            [self._column[name] for name in read],
            _RowTape([side for node in calls for side in node.args], self._places, read),
            _RowTape(substitute(functions, inside), self._places, rows),
        )

    def at_means(self, beliefs: Beliefs) -> Reals:
        """Return (functions, parts): the value of each function at each part's mean."""
        columns, coordinates, functions = self._direct
        values, scalars = beliefs.means.T[columns], beliefs.scalars.T
        inside = np.empty((len(self._calls), values.shape[1]))
        if self._calls:
            places = coordinates(values, beliefs.for_each_part(scalars[coordinates.places]))
            kernels.locate(places, self._region_rows(self._calls), self._tree, inside)
        return functions(values, inside, beliefs.for_each_part(scalars[functions.places]))

    def chances(self, beliefs: Beliefs) -> Reals:
        """Return (functions, beliefs) probabilities, if all the functions are conditions."""
        if beliefs.covariances is None:
            values = self.at_means(beliefs)
            return _pooled(beliefs, values, np.zeros_like(values), np.ones_like(values))[0]
        if beliefs.is_plain and len(self._tested) == len(self._functions):
            return self._projected(beliefs)[self._tested]
        return self.moments(beliefs)[0]

    def moments(self, beliefs: Beliefs) -> tuple[Reals, Reals]:
        """Return the means and the sds under sums of Gaussians, each as (functions, beliefs).

        Values that aren't finite are left out. Where they have half of the weight, both are NaN.
        """
        parts = self._of_parts(beliefs)
        with np.errstate(all="ignore"):
            if beliefs.is_plain:
                is_sound = (parts[2] > 0.5) & (abs(parts[0]) + parts[1] < 1e150)
                means, sds = np.where(is_sound, parts[:2], math.nan)
            else:
                means, sds = _pooled(beliefs, *parts)
            for at in compress(range(len(self._functions)), self._circular):
                row = self._rows[at]
                if at in self.averaged:
                    pair = means[row : row + 2], sds[row : row + 2]
                else:
                    pair = _on_the_circle(beliefs, parts[0, row], parts[1, row])
                # For a unit vector, the variances sum to 1 - R², with no cancellation.
                lost = np.minimum((pair[1] ** 2).sum(axis=0), 1 - math.exp(-(math.pi**2)))
                means[row], sds[row] = np.arctan2(*pair[0]), np.sqrt(-np.log1p(-lost))
        return means[self._rows], sds[self._rows]


def _gaussian(beliefs: Beliefs) -> Reals:
    assert beliefs.covariances is not None
    return beliefs.covariances


def _pooled(beliefs: Beliefs, means: Reals, sds: Reals, shares: Reals) -> tuple[Reals, Reals]:
    """Return the moments of whole beliefs, from those of their parts."""
    with np.errstate(all="ignore"):
        is_sound = abs(means) + sds < 1e150
        weights = np.where(is_sound, shares * beliefs.weights, 0.0)
        means, sds = np.where(is_sound, means, 0.0), np.where(is_sound, sds, 0.0)
        total = beliefs.totals(weights)
        total[total <= 0.5] = math.nan
        mean = beliefs.totals(weights * means) / total
        squares = (means - beliefs.for_each_part(mean)) ** 2 + sds**2
        return mean, np.sqrt(beliefs.totals(weights * squares) / total)


def _on_the_circle(beliefs: Beliefs, angles: Reals, sds: Reals) -> tuple[Reals, Reals]:
    """Return the moments of the sine and cosine of wrapped normals, with the variance shared."""
    means = np.exp(-0.5 * np.minimum(sds, 10) ** 2) * np.array([np.sin(angles), np.cos(angles)])
    spread = np.sqrt(-0.5 * np.expm1(-(sds**2)))
    return _pooled(beliefs, means, np.array([spread, spread]), np.ones_like(means))
