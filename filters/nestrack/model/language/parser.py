"""Turns the text of an equation into steps for a stack machine.

Python's own parser is not used: it would refuse `lambda`, and fold `ϕ` and `φ` into one name.
"""

from __future__ import annotations

import copy
import math
import re
from collections.abc import Mapping
from typing import Literal, NamedTuple

from nestrack.errors import ModelError
from nestrack.model.language.names import NAME
from nestrack.model.language.spec import ModelLimits

_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<name>{NAME.pattern})"
    r"|(?P<symbol>\*\*|[<>=!]=|\S)"
)
_SPELLINGS = {
    "**": "^",
    "−": "-",
    "–": "-",
    "×": "*",
    "·": "*",
    "⋅": "*",
    "≤": "<=",
    "≥": ">=",
    "≠": "!=",
}
_COMPARISON, _SUM, _PRODUCT, _POWER = range(1, 5)
_BINARY = {
    **dict.fromkeys(("<", "<=", ">", ">=", "==", "!="), _COMPARISON),
    "+": _SUM,
    "-": _SUM,
    "*": _PRODUCT,
    "/": _PRODUCT,
    "@": _PRODUCT,
    "^": _POWER,
}
_HINTS = {
    "=": "write only the right-hand side, give arguments by position, and compare with ==",
    "%": "for a remainder write mod(a, b), and for an angle wrap(a)",
    "[": "a number takes no indices; write x[k], p[1,2] or euler(r)[2]",
    **dict.fromkeys(("and", "&"), "multiply conditions: (a < b)*(c < d)"),
    **dict.fromkeys(("or", "|"), "write max(a < b, c < d)"),
    **dict.fromkeys(("if", "?"), "write where(condition, a, b)"),
}


class Step(NamedTuple):
    """Push a number or a name, or replace the top `arity` values with a result.

    A `compare` step holds the operators of a whole chain, such as `0 < x <= 1`. A `name` or `next`
    step with an arity takes that many indices. A `sum` step comes before its body, whose length is
    its arity; its text is the index. An `index` step takes a value and then its indices.
    """

    kind: Literal["number", "name", "next", "call", "operator", "compare", "sum", "list", "index"]
    text: str
    position: int
    arity: int = 0


class Equation:
    """One parsed expression. Its `place`, such as `transition.x`, names it in errors.

    An `instance` of an indexed equation has a place of its own, and a value for each index in its
    key. Its errors still name the equation as it was `written`. A `part` of a vector's equation has
    its `element`: the place of the whole, and its number in that.
    """

    def __init__(self, place: str, source: str | float, limits: ModelLimits) -> None:
        self.place = self.written = place
        self.bindings: Mapping[str, int] = {}
        self.element: tuple[str, int] | None = None
        self.text = source if isinstance(source, str) else repr(source)
        limits.require("expression_length", len(self.text), "characters", place)
        self.steps = _Parser(self, limits.depth).parse()

    def instance(self, place: str, bindings: Mapping[str, int]) -> Equation:
        instance = copy.copy(self)
        instance.place, instance.bindings = place, bindings
        return instance

    def part(self, place: str, number: int) -> Equation:
        part = self.instance(place, self.bindings)
        part.element = self.place, number
        return part

    def size(self, indices: Mapping[str, int]) -> int:
        """Return how many steps it takes, with its sums written out."""
        total, sums = 0, [(len(self.steps), 1)]
        for at, step in enumerate(self.steps):
            while sums[-1][0] <= at:
                sums.pop()
            total += sums[-1][1]
            if step.kind == "sum":
                sums.append((at + 1 + step.arity, sums[-1][1] * indices.get(step.text, 1)))
        return total

    def error(self, problem: str, position: int = 0, code: str = "invalid") -> ModelError:
        values = ", ".join(f"{index} = {value}" for index, value in self.bindings.items())
        detail = f"{self.written}, position {position}: {problem}{f' (at {values})' * bool(values)}"
        return ModelError(detail, code, equation=self.written, position=position, text=self.text)


class _Token(NamedTuple):
    kind: str | None
    text: str
    position: int


class _Parser:
    """Precedence climbing. Only nesting recurses, so a long sum needs no depth."""

    def __init__(self, equation: Equation, depth: int) -> None:
        self._error = equation.error
        self._depth = depth
        self._steps: list[Step] = []
        found = _TOKEN.finditer(equation.text)
        tokens = [_Token(m.lastgroup, _SPELLINGS.get(m[0], m[0]), m.start()) for m in found]
        self._ahead = [_Token("end", "", len(equation.text)), *reversed(tokens)]

    def parse(self) -> list[Step]:
        if len(self._ahead) == 1:
            raise self._error("the expression is empty")
        self._expression(_COMPARISON, 0)
        if self._ahead[-1].kind != "end":
            raise self._unexpected(self._ahead[-1], "an operator")
        return self._steps

    def _expression(self, weakest: int, depth: int) -> None:
        """Read operands joined by operators that bind at least as tightly as `weakest`."""
        start = self._ahead[-1].position
        if depth > self._depth:
            raise self._error(f"nested more than {self._depth} deep; use `let`", start, "limit")
        self._operand(depth + 1)
        chain = []
        while (strength := _BINARY.get(self._ahead[-1].text, 0)) >= weakest:
            operator = self._ahead.pop()
            self._expression(min(strength + 1, _POWER), depth + 1)
            if strength == _COMPARISON:
                chain.append(operator.text)
            else:
                self._steps.append(Step("operator", operator.text, operator.position, 2))
        if chain:
            self._steps.append(Step("compare", " ".join(chain), start, len(chain) + 1))

    def _operand(self, depth: int) -> None:
        token = kind, text, position = self._ahead.pop()
        if kind == "number":
            if math.isinf(float(text)):
                raise self._error("this number is too large", position)
            self._steps.append(Step("number", text, position))
        elif kind == "name" and self._ahead[-1].text != "(":
            self._steps.append(Step("name", text, position, self._indices(depth)))
        elif text == "next":
            opening, name = self._ahead.pop(), self._ahead.pop()
            arity = self._indices(depth) if name.kind == "name" else 0
            if name.kind != "name" or self._ahead[-1].text not in (")", ""):
                raise self._error("next() takes the name of one state", name.position)
            self._close(opening)
            self._steps.append(Step("next", name.text, name.position, arity))
        elif text == "sum":
            self._sum(depth)
        elif kind == "name":
            arity = self._items(self._ahead.pop(), depth)
            self._steps.append(Step("call", text, position, arity))
        elif text == "[":
            if not (arity := self._items(token, depth)):
                raise self._error("a list needs at least one value", position)
            self._steps.append(Step("list", text, position, arity))
        elif text == "(":
            self._expression(_COMPARISON, depth)
            self._close(token)
        elif text in ("+", "-"):
            self._expression(_POWER, depth)
            if text == "-":
                self._steps.append(Step("operator", "neg", position, 1))
        else:
            raise self._unexpected(token, "a value")
        start = self._ahead[-1].position
        if kind != "number" and text not in ("+", "-") and (arity := self._indices(depth)):
            self._steps.append(Step("index", "[", start, 1 + arity))

    def _items(self, opening: _Token, depth: int) -> int:
        """Read the arguments of a call or the values of a list, and return their number."""
        count = 0
        while self._ahead[-1].text not in (")", "]"):
            self._expression(_COMPARISON, depth)
            count += 1
            if self._ahead[-1].text != ",":
                break
            self._ahead.pop()
        self._close(opening)
        return count

    def _indices(self, depth: int) -> int:
        """Read the indices after a value, if it has any, and return their number."""
        opening, arity = self._ahead[-1], 0
        while self._ahead[-1].text == ("," if arity else "["):
            self._ahead.pop()
            self._expression(_COMPARISON, depth)
            arity += 1
        if arity:
            self._close(opening)
            if self._ahead[-1].text == "[":
                raise self._error("write two indices as p[i, j]", self._ahead[-1].position)
        return arity

    def _sum(self, depth: int) -> None:
        opening, index = self._ahead.pop(), self._ahead.pop()
        if index.kind != "name" or self._ahead.pop().text != ",":
            raise self._error("write sum(index, expression), as in sum(k, x[k])", index.position)
        start = len(self._steps)
        self._expression(_COMPARISON, depth)
        self._close(opening)
        self._steps.insert(start, Step("sum", index.text, index.position, len(self._steps) - start))

    def _close(self, opening: _Token) -> None:
        token, closing = self._ahead.pop(), "]" if opening.text == "[" else ")"
        if token.kind == "end":
            raise self._error(f"this {opening.text!r} is never closed", opening.position)
        if token.text != closing:
            raise self._unexpected(token, f"an operator or {closing!r}")

    def _unexpected(self, token: _Token, wanted: str) -> ModelError:
        if token.kind == "end":
            return self._error(f"the expression ends where {wanted} should follow", token.position)
        hint = _HINTS.get(token.text)
        if hint is None and (token.kind != "symbol" or token.text == "("):
            hint = "to multiply, write *"
        problem = f"expected {wanted}, not {token.text[:40]!r}"
        return self._error(f"{problem}; {hint}" if hint else problem, token.position)
