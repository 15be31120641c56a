"""Turns a model's equations into graph nodes, with `let` and `next()` written out.

What comes out is still *raw*: each random thing is a `draw` node whose value is (kind, label).
A distribution's label is its site, (equation, position), then the indices of any sums around it.
A noise name has the kind `noise`, and one argument of the kind `group`, whose own arguments are the
covariance's lower triangle.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Generator, Mapping, Sequence
from typing import Literal, NamedTuple, cast

from nestrack.errors import ModelError
from nestrack.model.language.calls import Calls, signature_of, whole_indices
from nestrack.model.language.checks import Checks
from nestrack.model.language.graph import Graph, Node, leaves
from nestrack.model.language.indices import Declarations
from nestrack.model.language.names import spelled, suggestion
from nestrack.model.language.noise import NoiseGroup
from nestrack.model.language.parser import Equation, Step
from nestrack.model.language.rotations import Quaternion
from nestrack.model.language.scope import Scope
from nestrack.model.language.shapes import has_shapes, write_out
from nestrack.model.language.tables import Table
from nestrack.model.language.values import (
    Array,
    Rotation,
    ShapeError,
    Value,
    describe,
    element_names,
    nodes_of,
    part_of,
)

# Where a value is used, which decides what a state's name means. `unused` allows everything.
Context = Literal[
    "initial", "transition", "rates", "diffusion", "observe", "proposal", "outputs", "unused",
    "jumps", "bounds", "advice",
]  # fmt: skip
_CONTINUOUS = ("rates", "diffusion")
# The place of an equation, or the number of a noise group.
_Key = str | int
# Yields each thing that it needs, with the equation and position that need it.
_Evaluation = Generator[tuple[_Key, Equation, int], Value, Value]


class RotationReading(NamedTuple):
    """A sensor that reads `left @ rotation(noise) @ right`.

    Each of its observations is written as its `offset` plus its part of the noise. The offset is
    the reading, less the noise that would explain it, so the usual densities serve.
    """

    left: Quaternion
    right: Quaternion
    offsets: dict[str, Node]


class Equations:
    """Evaluates each equation once per context, on an explicit stack: chains may be any length.

    Making one writes out the vectors of the declarations.
    """

    def __init__(self, declared: Declarations, tables: Mapping[str, Table], graph: Graph) -> None:
        self._declared, self._tables, self._scope = declared, tables, Scope(declared)
        self._indices = declared.indices
        self._sections = declared.equations
        self._copies = declared.copies
        self.groups = declared.noise
        self._group_of = {name: i for i, group in enumerate(self.groups) for name in group.names}
        self._shaped = has_shapes(declared, self._scope)
        if self._shaped and not declared.wholes:
            write_out(declared, self._try_section)
            self._scope = Scope(declared)
        self._scope.check_references()
        self._begin(graph)

    def _begin(self, graph: Graph) -> None:
        self.graph = graph
        self.parsed = {e.place: e for section in self._sections.values() for e in section.values()}
        self.parsed |= self._declared.wholes
        for group in self.groups:
            self.parsed.update(group.equations())
        self.checks = Checks(self.parsed)
        self._calls = Calls(self._declared, self._scope, self._tables, self.checks, graph)
        self._values: dict[tuple[Context, _Key], Value] = {}
        self.rotation_readings: dict[str, RotationReading] = {}

    def _try_section(self, section: str) -> dict[str, Value]:
        self._scope = Scope(self._declared)
        self._begin(Graph())
        with self.graph.budget(self._declared.limits.nodes):
            context = cast(Context, section)
            return {x: self._value(context, f"{section}.{x}") for x in self._sections[section]}

    @property
    def timed(self) -> tuple[str, ...]:
        """The increments whose own elapsed time has been read."""
        return tuple(self._calls.elapsed.timed)

    def section(self, context: Context) -> dict[str, Node]:
        """Return the raw node of each equation in the section of that name."""
        return {
            name: _number(self._value(context, equation.place), equation)
            for name, equation in self._sections[context].items()
        }

    def check_unused(self) -> None:
        """Find the mistakes in what no equation reads."""
        used = {key for _, key in self._values}
        keys: list[_Key] = [
            *(f"let.{name}" for name in self._sections["let"]),
            *range(len(self.groups)),
        ]
        for key in keys:
            if key not in used:
                self._value("unused", key)

    def _value(self, context: Context, key: _Key) -> Value:
        value = self._values.get((context, key))
        waiting = {} if value else {key: self._evaluate(context, key)}
        while waiting:
            current = next(reversed(waiting))
            try:
                evaluation = waiting[current]
                needed, equation, position = evaluation.send(value) if value else next(evaluation)
            except StopIteration as finished:
                value = self._values[context, current] = finished.value
                waiting.popitem()
                continue
            if needed in waiting:
                raise equation.error(_describe_cycle(list(waiting), needed), position)
            value = self._values.get((context, needed))
            if value is None:
                waiting[needed] = self._evaluate(context, needed)
        return self._values[context, key]

    def _evaluate(self, context: Context, key: _Key) -> _Evaluation:
        if isinstance(key, int):
            return self._covariance(key, self.groups[key])
        equation = self.parsed[key]
        return (self._element if equation.element else self._run)(context, equation)

    def _element(self, context: Context, equation: Equation) -> _Evaluation:
        assert equation.element
        place, number = equation.element
        whole = yield place, equation, 0
        if isinstance(whole, Rotation) and whole.factors and place.startswith("observe."):
            left, noise, right = whole.factors
            name = place.removeprefix("observe.")
            names = self._declared.rotation_readings[name]
            given = [self.graph.scalar(f"y:{each}") for each in names]
            miss = (left.inverse() @ Quaternion.from_vector(given) @ right.inverse()).vector()
            offsets = {x: y - part for x, y, part in zip(names, given, miss, strict=True)}
            self.rotation_readings[name] = RotationReading(left, right, offsets)
            return offsets[names[number]] + noise[number]
        return whole if isinstance(whole, Node) else nodes_of(whole)[number]

    def _covariance(self, number: int, group: NoiseGroup) -> _Evaluation:
        matrix: list[list[Node]] = []
        for entries in group.entries:
            matrix.append([])
            for entry in entries:
                if isinstance(entry, Equation):
                    matrix[-1].append(_number((yield entry.place, entry, 0), entry))
                else:
                    matrix[-1].append(self.graph.const(entry))
        self.checks.add_covariance(group, matrix)
        triangle = tuple(entry for i, row in enumerate(matrix) for entry in row[: i + 1])
        return self.graph.node("draw", triangle, ("group", number))

    def _run(self, context: Context, equation: Equation) -> _Evaluation:
        strays: list[Node] = []
        value = yield from self._steps(context, equation, equation.steps, (), strays)
        # An index may be out of range in a branch that the indices themselves rule out.
        for stray in leaves(nodes_of(value), "stray") if strays else ():
            raise self._unknown_name(*stray.value)
        for node in () if equation.place.startswith("let.") else nodes_of(value):
            if equation.place.startswith("diffusion."):
                self.checks.add(node, "size", "the diffusion", (equation.place, 0))
            else:
                self.checks.add(node, "finite", "the value", (equation.place, 0))
        return value

    def _steps(
        self,
        context: Context,
        equation: Equation,
        steps: Sequence[Step],
        term: tuple[int, ...],
        strays: list[Node],
    ) -> _Evaluation:
        """Evaluate an equation, or the `term` of the sums in it that has these indices."""
        stack: list[Value] = []
        ahead = iter(steps)
        for step in ahead:
            first = len(stack) - step.arity
            try:
                if step.kind == "number":
                    stack.append(self.graph.const(float(step.text)))
                elif step.kind == "sum":
                    body = list(itertools.islice(ahead, step.arity))
                    stack.append(self.graph.const(0))
                    for value in range(self._count(equation, step)):
                        bindings = {**equation.bindings, step.text: value}
                        inner = equation.instance(equation.place, bindings)
                        found = yield from self._steps(context, inner, body, (*term, value), strays)
                        stack[-1] = self._calls.operate("+", [stack[-1], found])
                elif step.kind in ("name", "next"):
                    indices = whole_indices(stack[first:])
                    stack[first:] = [(yield from self._read(context, equation, step, indices))]
                    if isinstance(found := stack[-1], Node) and found.op == "stray":
                        strays.append(found)
                else:
                    drawn = self._calls.draws(step) and _misplaced(context, "noise", step.text)
                    stack[first:] = [self._calls.apply(equation, step, stack[first:], term)]
                    if drawn:
                        raise equation.error(drawn, step.position)
            except ShapeError as error:
                raise equation.error(str(error), step.position) from None
        return stack[0]

    def _read(
        self, context: Context, equation: Equation, step: Step, indices: Sequence[int]
    ) -> _Evaluation:
        """Evaluate a name, with its indices; or all the elements that it has, if it lacks some."""
        read: Callable[..., _Evaluation] = self._name if step.kind == "name" else self._next
        base, scope = step.text, self._scope
        step = step._replace(text=spelled(base, indices))
        if scope.spelling(step.text):
            return (yield from read(context, equation, step))
        if scope.spelling(base):
            if self._shaped and scope.sections.get(base) in ("let", "initial", "outputs"):
                whole = yield from read(context, equation, step._replace(text=base))
                if not isinstance(whole, Node):
                    return self._part(whole, indices, equation, step)
        elif len(indices) < len(shape := scope.shape(base)):
            nodes: list[Node] = []
            for name in element_names(base, shape):
                value = yield from read(context, equation, step._replace(text=name))
                nodes.append(_number(value, self.parsed.get(f"let.{name}", equation)))
            self.graph.charge(len(nodes))
            if base in self._declared.rotations:
                return Rotation(Quaternion.from_vector(nodes), tuple(nodes))
            return part_of(Array(shape, tuple(nodes)), indices)
        if indices:
            return self.graph.node("stray", value=(equation, step))
        return (yield from read(context, equation, step))

    def _part(self, whole: Value, indices: Sequence[int], equation: Equation, step: Step) -> Value:
        try:
            return part_of(whole, indices)
        except ShapeError:
            if not equation.bindings:
                raise
            return self.graph.node("stray", value=(equation, step))

    def _count(self, equation: Equation, step: Step) -> int:
        if step.text not in self._indices:
            hint = suggestion(step.text, self._indices)
            problem = f"{step.text[:128]!r} is not declared in `indices`{hint}"
            raise equation.error(problem, step.position)
        self.graph.charge(step.arity * self._indices[step.text] / 4)
        return self._indices[step.text]

    def _name(self, context: Context, equation: Equation, step: Step) -> _Evaluation:
        name = self._scope.spelling(step.text)
        if name is None:
            raise self._unknown_name(equation, step)
        if name in equation.bindings:
            return self.graph.const(equation.bindings[name])
        section = self._scope.sections.get(name)
        if section is None:
            if context not in ("proposal", "unused"):
                problem = f"{name!r} is an observation, which `{context}` can't read"
                raise equation.error(f"{problem}; only `proposal` can", step.position)
            return self.graph.scalar(f"y:{name}")
        if context == "proposal" and name in self._scope.observations:
            problem = f"{name!r} is both an observation and declared in `{section}`"
            raise equation.error(f"{problem}; a proposal needs them named apart", step.position)
        if misplaced := _misplaced(context, section, name):
            raise equation.error(misplaced, step.position)
        if section in ("let", "outputs") or (section == "initial" and context == "initial"):
            value = yield f"{section}.{name}", equation, step.position
            if section != "initial":
                return value
            return (yield from self._stopped(name, value, equation, step))
        if section == "noise":
            group = yield self._group_of[name], equation, step.position
            return self.graph.node("draw", nodes_of(group), ("noise", name))
        if source := self._copies.get(name):
            reading = (self.graph.scalar(f"{part}:{source}") for part in ("has", "y"))
            return self.graph.apply("where", *reading, math.nan)
        if section == "pi":
            return self.graph.const(math.pi)
        return self.graph.state(name) if section == "initial" else self.graph.scalar(name)

    def _next(self, context: Context, equation: Equation, step: Step) -> _Evaluation:
        name = self._scope.spelling(step.text) or step.text[:128]
        if name not in self._sections["initial"]:
            hint = suggestion(name, self._sections["initial"])
            raise equation.error(f"next() needs a state, and {name!r} is none{hint}", step.position)
        if context not in ("transition", "proposal", "unused"):
            problem = f"`{context}` can't read next(); there, {name!r} is already the current value"
            raise equation.error(problem, step.position)
        if context == "proposal" and name in self._sections["proposal"]:
            yield f"proposal.{name}", equation, step.position  # Only to order them and find cycles.
            return self.graph.state(f"next:{name}")
        if any(name in self._sections[section] for section in _CONTINUOUS):
            return self.graph.state(f"next:{name}")
        if context == "unused" or name not in self._sections["transition"]:
            return self.graph.state(name)
        if context == "proposal":
            problem = f"a proposal can read next({name}) only if {name!r} has a proposal too"
            raise equation.error(problem, step.position)
        moved = yield f"transition.{name}", equation, step.position
        self._calls.elapsed.close(nodes_of(moved))
        return (yield from self._stopped(name, moved, equation, step))

    def _stopped(self, name: str, value: Value, equation: Equation, step: Step) -> _Evaluation:
        """Return a state's new value as other equations see it: within its `bounds`."""
        for end, op in enumerate(("max", "min")):
            place = f"bounds.{name}.{end}"
            stops = place in self.parsed and len(self._declared.bounds[name]) == 2
            if stops and isinstance(value, Node):
                value = self.graph.apply(
                    op, value, *nodes_of((yield place, equation, step.position))
                )
        return value

    def proposal_order(self) -> list[str]:
        """Return the proposed states, each after those whose next() it reads."""
        places = [str(key) for context, key in self._values if context == "proposal"]
        names = (p.removeprefix("proposal.") for p in places if p.startswith("proposal."))
        return [name for name in names if name in self._sections["proposal"]]

    def _unknown_name(self, equation: Equation, step: Step) -> ModelError:
        name = step.text[:128]
        if (signature := signature_of(name)) is not None:
            hint = f"; to call the function, write {name}({signature})"
        elif step.arity and self._scope.spelling(base := name.partition("[")[0]):
            hint = f"; {base!r} has no indices"
        elif name[-1] in "²³" and self._scope.spelling(name[:-1]):
            hint = f"; for a power, write {name[:-1]}^{'²³'.index(name[-1]) + 2}"
        else:
            hint = self._scope.hint(name, self._scope.known())
        return equation.error(f"unknown name {name!r}{hint}", step.position)


def _number(value: Value, equation: Equation) -> Node:
    if not isinstance(value, Node):
        raise equation.error(f"this is {describe(value)}, but a number is needed here")
    return value


def _misplaced(context: Context, section: str, name: str) -> str | None:
    """Return why something that a section declares can't be read here, if it can't."""
    if section == "indices":
        return f"the index {name!r} has no value here; put it in the key, or in sum({name}, ...)"
    if section == "tables":
        return f"{name!r} is a table; to look a value up, write {name}(...)"
    if section == "outputs" and context not in ("outputs", "unused"):
        return f"{name!r} is an output, which `{context}` can't read; name it in `let`"
    if section == "noise" and context == "outputs":
        return f"an output is a function of the state, and can't draw {name!r}"
    if context in _CONTINUOUS and section == "attributes":
        return f"{name!r} belongs to one row, so `{context}` can't read it; an input can be held"
    if context in _CONTINUOUS and section == "noise":
        return f"`{context}` can't draw {name!r}; a state's `diffusion` is the size of its noise"
    if context in _CONTINUOUS and (section == "increments" or name == "dt"):
        return f"{name!r} belongs to a whole move, so `{context}` can't read it; `transition` can"
    return None


def _describe_cycle(waiting: Sequence[_Key], needed: _Key) -> str:
    cycle = [key for key in waiting[waiting.index(needed) :] if isinstance(key, str)]
    shown = cycle if len(cycle) <= 8 else [*cycle[:4], "...", *cycle[-3:]]
    return f"circular definition: {' → '.join([*shown, cycle[0]])}"
