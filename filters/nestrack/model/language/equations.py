"""Turns a model's equations into graph nodes, with `let` and `next()` written out.

What comes out is still *raw*: each random thing is a `draw` node whose value is (kind, label).
A distribution's label is its site, (equation, position), then the indices of any sums around it.
A noise name has the kind `noise`, and one argument of the kind `group`, whose own arguments are the
covariance's lower triangle.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Generator, Mapping, Sequence
from typing import Literal

from nestrack.errors import ModelError
from nestrack.model.language.checks import Checks
from nestrack.model.language.functions import DISTRIBUTIONS, SIGNATURES, applied
from nestrack.model.language.graph import Graph, Node, leaves
from nestrack.model.language.indices import Declarations
from nestrack.model.language.names import spelled, suggestion
from nestrack.model.language.noise import NoiseGroup
from nestrack.model.language.parser import Equation, Step
from nestrack.model.language.scope import Scope
from nestrack.model.language.tables import Table

# Where a value is used, which decides what a state's name means. `unused` allows everything.
Context = Literal[
    "initial", "transition", "rates", "diffusion", "observe", "proposal", "outputs", "unused",
    "jumps", "bounds", "advice",
]  # fmt: skip
_CONTINUOUS = ("rates", "diffusion")
# The place of an equation, or the number of a noise group.
_Key = str | int
# Yields each thing that it needs, with the equation and position that need it.
_Evaluation = Generator[tuple[_Key, Equation, int], Node, Node]

_OPERATORS = {"+": "add", "-": "sub", "*": "mul", "/": "div", "^": "pow", "neg": "neg"}
_COMPARISONS = {"<": "lt", "<=": "le", ">": "lt", ">=": "le", "==": "eq", "!=": "ne"}


class Equations:
    """Evaluates each equation once per context, on an explicit stack: chains may be any length."""

    def __init__(self, declared: Declarations, tables: Mapping[str, Table], graph: Graph) -> None:
        self.graph = graph
        self._indices = declared.indices
        self._sections = declared.equations
        self._tables = tables
        self._copies = declared.copies
        self._scope = Scope(declared)
        self.groups = declared.noise
        self._group_of = {name: i for i, group in enumerate(self.groups) for name in group.names}
        self.parsed = {e.place: e for section in self._sections.values() for e in section.values()}
        for group in self.groups:
            self.parsed.update(group.equations())
        self.checks = Checks(self.parsed)
        self._values: dict[tuple[Context, _Key], Node] = {}

    def section(self, context: Context) -> dict[str, Node]:
        """Return the raw node of each equation in the section of that name."""
        names = self._sections[context]
        return {name: self._value(context, f"{context}.{name}") for name in names}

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

    def _value(self, context: Context, key: _Key) -> Node:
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
        return self._run(context, self.parsed[key])

    def _covariance(self, number: int, group: NoiseGroup) -> _Evaluation:
        matrix: list[list[Node]] = []
        for entries in group.entries:
            matrix.append([])
            for entry in entries:
                if isinstance(entry, Equation):
                    matrix[-1].append((yield entry.place, entry, 0))
                else:
                    matrix[-1].append(self.graph.const(entry))
        self.checks.add_covariance(group, matrix)
        triangle = tuple(entry for i, row in enumerate(matrix) for entry in row[: i + 1])
        return self.graph.node("draw", triangle, ("group", number))

    def _run(self, context: Context, equation: Equation) -> _Evaluation:
        strays: list[Node] = []
        value = yield from self._steps(context, equation, equation.steps, (), strays)
        # An index may be out of range in a branch that the indices themselves rule out.
        for stray in leaves([value], "stray") if strays else ():
            raise self._unknown_name(*stray.value)
        if equation.place.startswith("diffusion."):
            self.checks.add(value, "size", "the diffusion", (equation.place, 0))
        elif not equation.place.startswith("let."):
            self.checks.add(value, "finite", "the value", (equation.place, 0))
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
        stack: list[Node] = []
        ahead = iter(steps)
        for step in ahead:
            if step.kind == "number":
                stack.append(self.graph.const(float(step.text)))
            elif step.kind == "sum":
                body, total = list(itertools.islice(ahead, step.arity)), self.graph.const(0)
                for value in range(self._count(equation, step)):
                    inner = equation.instance(
                        equation.place, {**equation.bindings, step.text: value}
                    )
                    total += yield from self._steps(context, inner, body, (*term, value), strays)
                stack.append(total)
            else:
                first = len(stack) - step.arity
                if step.kind not in ("name", "next"):
                    stack[first:] = [self._apply(context, equation, step, stack[first:], term)]
                    continue
                step = _with_indices(equation, step, stack[first:])
                if step.arity and self._scope.spelling(step.text) is None:
                    strays.append(self.graph.node("stray", value=(equation, step)))
                    stack[first:] = strays[-1:]
                else:
                    read = self._name if step.kind == "name" else self._next
                    stack[first:] = [(yield from read(context, equation, step))]
        return stack[0]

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
            return (yield f"{section}.{name}", equation, step.position)
        if section == "noise":
            group = yield self._group_of[name], equation, step.position
            return self.graph.node("draw", (group,), ("noise", name))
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
        return (yield f"transition.{name}", equation, step.position)

    def proposal_order(self) -> list[str]:
        """Return the proposed states, each after those whose next() it reads."""
        places = [str(key) for context, key in self._values if context == "proposal"]
        return [p.removeprefix("proposal.") for p in places if p.startswith("proposal.")]

    def _unknown_name(self, equation: Equation, step: Step) -> ModelError:
        name = step.text[:128]
        if signature := SIGNATURES.get(name) or DISTRIBUTIONS.get(name):
            hint = f"; to call the function, write {name}({signature})"
        elif step.arity and self._scope.spelling(base := name.partition("[")[0]):
            hint = f"; {base!r} has no indices"
        elif name[-1] in "²³" and self._scope.spelling(name[:-1]):
            hint = f"; for a power, write {name[:-1]}^{'²³'.index(name[-1]) + 2}"
        else:
            hint = self._scope.hint(name, self._scope.known())
        return equation.error(f"unknown name {name!r}{hint}", step.position)

    def _apply(
        self,
        context: Context,
        equation: Equation,
        step: Step,
        args: list[Node],
        term: tuple[int, ...],
    ) -> Node:
        apply, name = self.graph.apply, step.text
        if step.kind == "operator":
            return apply(_OPERATORS[name], *args)
        if step.kind == "compare":
            result = self.graph.const(1)
            for sign, a, b in zip(name.split(), args, args[1:], strict=False):
                result = result * apply(_COMPARISONS[sign], *((b, a) if ">" in sign else (a, b)))
            return result
        table = self._tables.get(self._scope.spelling(name) or name)
        self._check_call(equation, step, table)
        if table:
            return table(*args)
        if name not in DISTRIBUTIONS:
            return applied(name, args)
        if problem := _misplaced(context, "noise", name):
            raise equation.error(problem, step.position)
        site = (equation.place, step.position)
        self.checks.add_distribution(name, args, site)
        return self.graph.node("draw", tuple(args), (name, (*site, *term)))

    def _check_call(self, equation: Equation, step: Step, table: Table | None) -> None:
        name = step.text[:128]
        signature = SIGNATURES.get(name) or DISTRIBUTIONS.get(name)
        if table:
            signature = ", ".join("xyz"[: len(table.axes)])
        if signature is None:
            if self._scope.spelling(name) and name != "t":
                problem = f"{name!r} is not a function; to multiply, write {name}*(...)"
            else:
                hint = suggestion(name, [*self._tables, *SIGNATURES, *DISTRIBUTIONS, "next"])
                problem = f"unknown function {name!r}{hint}"
            raise equation.error(problem, step.position)
        fixed = signature.count(",")
        fits = step.arity >= fixed if signature.endswith("...") else step.arity == fixed + 1
        if not fits or (name == "mixture" and step.arity % 2):
            given = f"{step.arity} argument{'s' * (step.arity != 1)}"
            raise equation.error(f"{name} got {given}; write {name}({signature})", step.position)


def _with_indices(equation: Equation, step: Step, indices: Sequence[Node]) -> Step:
    """Return the step with the values of its indices in its text."""
    for index in indices:
        if index.op != "const":
            problem = "an index may read only indices and numbers; to look a value up, use a table"
            raise equation.error(problem, step.position)
        if not index.value.is_integer():
            raise equation.error(f"the index {index.value:g} is not whole", step.position)
    return step._replace(text=spelled(step.text, [int(index.value) for index in indices]))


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
