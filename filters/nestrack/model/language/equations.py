"""Turns a model's equations into graph nodes, with `let` and `next()` written out.

What comes out is still *raw*: each random thing is a `draw` node whose value is (kind, label).
A distribution's label is its site, (equation, position). A noise name has the kind `noise`, and one
argument of the kind `group`, whose own arguments are the covariance's lower triangle.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Generator, Sequence
from typing import Literal

from nestrack.errors import ModelError
from nestrack.model.language.checks import Checks
from nestrack.model.language.graph import Graph, Node
from nestrack.model.language.names import suggestion
from nestrack.model.language.noise import NoiseGroup, split_groups
from nestrack.model.language.parser import Equation, Step
from nestrack.model.language.scope import Scope
from nestrack.model.language.spec import ModelLimits, ModelSpec

# Where a value is used, which decides what a state's name means. `unused` allows everything.
Context = Literal["initial", "transition", "observe", "proposal", "unused"]
# The place of an equation, or the number of a noise group.
_Key = str | int
# Yields each thing that it needs, with the equation and position that need it.
_Evaluation = Generator[tuple[_Key, Equation, int], Node, Node]

_UNARY = "sin cos tan asin acos atan tanh exp log sqrt abs sign floor wrap"
SIGNATURES = {
    **dict.fromkeys(_UNARY.split(), "x"),
    **dict.fromkeys(("hypot", "min", "max"), "a, b, ..."),
    "atan2": "y, x",
    "clip": "x, lo, hi",
    "where": "condition, a, b",
}
DISTRIBUTIONS = {
    "normal": "mean, sd",
    "student_t": "df, loc, scale",
    "laplace": "loc, scale",
    "uniform": "lo, hi",
    "lognormal": "mu, sigma",
    "poisson": "rate",
    "bernoulli": "p",
    "categorical": "p0, ...",
    "mixture": "w1, d1, ...",
}
_OPERATORS = {"+": "add", "-": "sub", "*": "mul", "/": "div", "^": "pow", "neg": "neg"}
_COMPARISONS = {"<": "lt", "<=": "le", ">": "lt", ">=": "le", "==": "eq", "!=": "ne"}


class Equations:
    """Evaluates each equation once per context, on an explicit stack: chains may be any length."""

    def __init__(self, spec: ModelSpec, graph: Graph, limits: ModelLimits) -> None:
        self.graph = graph
        self._spec = spec
        self._scope = Scope(spec)
        self.groups = split_groups(spec.noise, limits)
        self._group_of = {name: i for i, group in enumerate(self.groups) for name in group.names}
        self.parsed = {
            f"{section}.{name}": Equation(f"{section}.{name}", source, limits)
            for section in ("initial", "let", "transition", "observe", "proposal")
            for name, source in getattr(spec, section).items()
        }
        for group in self.groups:
            self.parsed.update(group.equations())
        self.checks = Checks(self.parsed)
        self._values: dict[tuple[Context, _Key], Node] = {}

    def section(self, context: Context) -> dict[str, Node]:
        """Return the raw node of each equation in the section of that name."""
        names = getattr(self._spec, context)
        return {name: self._value(context, f"{context}.{name}") for name in names}

    def check_unused(self) -> None:
        """Find the mistakes in what no equation reads."""
        used = {key for _, key in self._values}
        keys: list[_Key] = [*(f"let.{name}" for name in self._spec.let), *range(len(self.groups))]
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
        stack: list[Node] = []
        for step in equation.steps:
            if step.kind == "number":
                stack.append(self.graph.const(float(step.text)))
            elif step.kind == "name":
                stack.append((yield from self._name(context, equation, step)))
            elif step.kind == "next":
                stack.append((yield from self._next(context, equation, step)))
            else:
                first = len(stack) - step.arity
                stack[first:] = [self._apply(equation, step, stack[first:])]
        if not equation.place.startswith("let."):
            self.checks.add(stack[0], "finite", "the value", (equation.place, 0))
        return stack[0]

    def _name(self, context: Context, equation: Equation, step: Step) -> _Evaluation:
        name = self._scope.spelling(step.text)
        if name is None:
            raise self._unknown_name(equation, step)
        section = self._scope.sections.get(name)
        if section is None:
            if context not in ("proposal", "unused"):
                problem = f"{name!r} is an observation, which `{context}` can't read"
                raise equation.error(f"{problem}; only `proposal` can", step.position)
            return self.graph.scalar(f"y:{name}")
        if context == "proposal" and name in self._scope.observations:
            problem = f"{name!r} is both an observation and declared in `{section}`"
            raise equation.error(f"{problem}; a proposal needs them named apart", step.position)
        if section == "let" or (section == "initial" and context == "initial"):
            return (yield f"{section}.{name}", equation, step.position)
        if section == "noise":
            group = yield self._group_of[name], equation, step.position
            return self.graph.node("draw", (group,), ("noise", name))
        if section == "pi":
            return self.graph.const(math.pi)
        return self.graph.state(name) if section == "initial" else self.graph.scalar(name)

    def _next(self, context: Context, equation: Equation, step: Step) -> _Evaluation:
        name = self._scope.spelling(step.text) or step.text[:128]
        if name not in self._spec.initial:
            hint = suggestion(name, self._spec.initial)
            raise equation.error(f"next() needs a state, and {name!r} is none{hint}", step.position)
        if context in ("initial", "observe"):
            problem = f"`{context}` can't read next(); there, {name!r} is already the current value"
            raise equation.error(problem, step.position)
        if context == "proposal" and name in self._spec.proposal:
            yield f"proposal.{name}", equation, step.position  # Only to order them and find cycles.
            return self.graph.state(f"next:{name}")
        if context == "unused" or name not in self._spec.transition:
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
        elif name[-1] in "²³" and self._scope.spelling(name[:-1]):
            hint = f"; for a power, write {name[:-1]}^{'²³'.index(name[-1]) + 2}"
        else:
            hint = suggestion(name, self._scope.known())
        return equation.error(f"unknown name {name!r}{hint}", step.position)

    def _apply(self, equation: Equation, step: Step, args: list[Node]) -> Node:
        apply, name = self.graph.apply, step.text
        if step.kind == "operator":
            return apply(_OPERATORS[name], *args)
        if step.kind == "compare":
            result = self.graph.const(1)
            for sign, a, b in zip(name.split(), args, args[1:], strict=False):
                result = result * apply(_COMPARISONS[sign], *((b, a) if ">" in sign else (a, b)))
            return result
        self._check_call(equation, step)
        if name in DISTRIBUTIONS:
            site = (equation.place, step.position)
            self.checks.add_distribution(name, args, site)
            return self.graph.node("draw", tuple(args), (name, site))
        if name == "clip":
            return apply("min", apply("max", args[0], args[1]), args[2])
        if name in ("hypot", "min", "max"):
            return functools.reduce(functools.partial(apply, name), args)
        return apply(name, *args)

    def _check_call(self, equation: Equation, step: Step) -> None:
        name = step.text[:128]
        signature = SIGNATURES.get(name) or DISTRIBUTIONS.get(name)
        if signature is None:
            if self._scope.spelling(name) and name != "t":
                problem = f"{name!r} is not a function; to multiply, write {name}*(...)"
            else:
                hint = suggestion(name, [*SIGNATURES, *DISTRIBUTIONS, "next"])
                problem = f"unknown function {name!r}{hint}"
            raise equation.error(problem, step.position)
        fixed = signature.count(",")
        fits = step.arity >= fixed if signature.endswith("...") else step.arity == fixed + 1
        if not fits or (name == "mixture" and step.arity % 2):
            given = f"{step.arity} argument{'s' * (step.arity != 1)}"
            raise equation.error(f"{name} got {given}; write {name}({signature})", step.position)


def _describe_cycle(waiting: Sequence[_Key], needed: _Key) -> str:
    cycle = [key for key in waiting[waiting.index(needed) :] if isinstance(key, str)]
    shown = cycle if len(cycle) <= 8 else [*cycle[:4], "...", *cycle[-3:]]
    return f"circular definition: {' → '.join([*shown, cycle[0]])}"
