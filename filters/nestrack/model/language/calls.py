"""Applies the operators, functions and distributions of an equation to its values."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

from nestrack.model.language.checks import Checks
from nestrack.model.language.elapsed import Elapsed
from nestrack.model.language.functions import DISTRIBUTIONS, SIGNATURES, applied
from nestrack.model.language.graph import Graph, Node
from nestrack.model.language.indices import Declarations
from nestrack.model.language.names import suggestion
from nestrack.model.language.parser import Equation, Step
from nestrack.model.language.rotations import UNIFORM, Quaternion
from nestrack.model.language.scope import Scope
from nestrack.model.language.tables import Table
from nestrack.model.language.values import (
    FUNCTIONS,
    Array,
    Rotation,
    ShapeError,
    Value,
    choose,
    describe,
    elementwise,
    nodes_of,
    part_of,
    product,
    stacked,
)

_OPERATORS = {"+": "add", "-": "sub", "*": "mul", "/": "div", "^": "pow", "neg": "neg"}
_COMPARISONS = {"<": "lt", "<=": "le", ">": "lt", ">=": "le", "==": "eq", "!=": "ne"}
_SIGNATURES = {
    **SIGNATURES,
    **DISTRIBUTIONS,
    **{name: signature for name, (signature, _) in FUNCTIONS.items()},
    UNIFORM: "",
    "elapsed": "increment",
}


def signature_of(name: str) -> str | None:
    """Return the names of a function's arguments."""
    return _SIGNATURES.get(name)


def whole_indices(indices: Sequence[Value]) -> list[int]:
    numbers = []
    for index in indices:
        if not isinstance(index, Node):
            raise ShapeError(f"an index is a number, not {describe(index)}")
        if index.op != "const":
            cure = "to look a value up, use a table"
            raise ShapeError(f"an index may read only indices and numbers; {cure}")
        if not index.value.is_integer():
            raise ShapeError(f"the index {index.value:g} is not whole")
        numbers.append(int(index.value))
    return numbers


class Calls:
    """Raises ShapeError where the values don't suit a step."""

    def __init__(
        self,
        declared: Declarations,
        scope: Scope,
        tables: Mapping[str, Table],
        checks: Checks,
        graph: Graph,
    ) -> None:
        self._declared, self._scope, self._tables = declared, scope, tables
        self._checks, self._graph = checks, graph
        self.elapsed = Elapsed(graph, frozenset(declared.increments))

    def draws(self, step: Step) -> bool:
        """Tell whether a step calls a distribution."""
        drawn = step.kind == "call" and (step.text in DISTRIBUTIONS or step.text == UNIFORM)
        return drawn and step.text not in self._tables

    def apply(
        self, equation: Equation, step: Step, args: list[Value], term: tuple[int, ...]
    ) -> Value:
        """`term` has the indices of the sums around the step."""
        if step.kind == "list":
            return stacked(args)
        if step.kind == "index":
            return part_of(args[0], whole_indices(args[1:]))
        if step.kind == "operator":
            return self.operate(step.text, args)
        if step.kind == "compare":
            return elementwise(step.text, args, lambda x, _: self._compare(step.text, x))
        name = step.text
        table = self._tables.get(self._scope.spelling(name) or name)
        self._check(equation, step, table)
        if table:
            return elementwise(name, args, lambda x, _: table(*x))
        if self.draws(step):
            return self._draw(name, args, (equation.place, step.position), term)
        if name in FUNCTIONS:
            return FUNCTIONS[name][1](*args)
        if name == "elapsed":
            if increment := self.elapsed.increment_in(nodes_of(args[0])):
                return self.elapsed.of(increment)
            raise equation.error("elapsed() takes one of the `increments`", step.position)
        match args:
            case [Node() as test, Rotation() as yes, Rotation() as no] if name == "where":
                return choose(test, yes, no)
        return elementwise(name, args, lambda x, _: applied(name, x))

    def operate(self, operator: str, args: Sequence[Value]) -> Value:
        if operator == "@":
            return product(*args)
        if operator == "*" and self._declared.increments:
            args = [self._timed(args[0], args[1]), self._timed(args[1], args[0])]
        apply, op = self._graph.apply, _OPERATORS[operator]
        return elementwise("-" if op == "neg" else operator, args, lambda x, _: apply(op, *x))

    def _timed(self, factor: Value, other: Value) -> Value:
        """Beside an increment, `dt` is that increment's own time. Models of numbers keep `dt`."""
        if isinstance(factor, Rotation) or isinstance(other, Rotation):
            return factor
        if not (self._declared.has_shaped_states or isinstance(other, Array)):
            return factor
        nodes = self.elapsed.beside(nodes_of(factor), nodes_of(other))
        return replace(factor, nodes=tuple(nodes)) if isinstance(factor, Array) else nodes[0]

    def _compare(self, signs: str, args: Sequence[Node]) -> Node:
        result = self._graph.const(1)
        for sign, a, b in zip(signs.split(), args, args[1:], strict=False):
            result *= self._graph.apply(_COMPARISONS[sign], *((b, a) if ">" in sign else (a, b)))
        return result

    def _draw(
        self, name: str, args: Sequence[Value], site: tuple[str, int], term: tuple[int, ...]
    ) -> Value:
        graph = self._graph
        if name == UNIFORM:
            standard = graph.const(0), graph.const(1)
            labels = [("normal", (*site, *term, UNIFORM, part)) for part in range(4)]
            return Rotation(
                Quaternion.normalised([graph.node("draw", standard, x) for x in labels])
            )

        def draw(numbers: list[Node], element: tuple[int, ...]) -> Node:
            self._checks.add_distribution(name, numbers, site)
            return graph.node("draw", tuple(numbers), (name, (*site, *term, *element)))

        drawn = elementwise(name, args, draw)
        euler = any(isinstance(arg, Array) and arg.euler for arg in args)
        return replace(drawn, euler=euler) if isinstance(drawn, Array) else drawn

    def _check(self, equation: Equation, step: Step, table: Table | None) -> None:
        name = step.text[:128]
        signature = ", ".join("xyz"[: len(table.axes)]) if table else signature_of(name)
        if signature is None:
            if self._scope.spelling(name) and name != "t":
                problem = f"{name!r} is not a function; to multiply, write {name}*(...)"
            else:
                hint = suggestion(name, [*self._tables, *_SIGNATURES, "next"])
                problem = f"unknown function {name!r}{hint}"
            raise equation.error(problem, step.position)
        fixed = signature.count(",")
        count = fixed + bool(signature)
        fits = step.arity >= fixed if signature.endswith("...") else step.arity == count
        if not fits or (name == "mixture" and step.arity % 2):
            given = f"{step.arity} argument{'s' * (step.arity != 1)}"
            listed = name in FUNCTIONS and count == 1 and step.arity > 1
            hint = ", with a vector in brackets: [a, b, c]" if listed else ""
            problem = f"{name} got {given}; write {name}({signature}){hint}"
            raise equation.error(problem, step.position)
