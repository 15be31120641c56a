"""Turns the text of an equation into steps for a stack machine.

Python's own parser is not used: it would refuse `lambda`, and fold `ϕ` and `φ` into one name.
"""

from __future__ import annotations

import math
import re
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
    "^": _POWER,
}
_HINTS = {
    "=": "write only the right-hand side, give arguments by position, and compare with ==",
    "%": "for a remainder write a - b*floor(a/b), and for an angle wrap(a)",
    "[": "there are no vectors: give each component a name",
    **dict.fromkeys(("and", "&"), "multiply conditions: (a < b)*(c < d)"),
    **dict.fromkeys(("or", "|"), "write max(a < b, c < d)"),
    **dict.fromkeys(("if", "?"), "write where(condition, a, b)"),
}


class Step(NamedTuple):
    """Push a number or a name, or replace the top `arity` values with a result.

    A `compare` step holds the operators of a whole chain, such as `0 < x <= 1`.
    """

    kind: Literal["number", "name", "next", "call", "operator", "compare"]
    text: str
    position: int
    arity: int = 0


class Equation:
    """One parsed expression. Its `place`, such as `transition.x`, names it in errors."""

    def __init__(self, place: str, source: str | float, limits: ModelLimits) -> None:
        self.place = place
        self.text = source if isinstance(source, str) else repr(source)
        limits.require("expression_length", len(self.text), "characters", place)
        self.steps = _Parser(self, limits.depth).parse()

    def error(self, problem: str, position: int = 0, code: str = "invalid") -> ModelError:
        detail = f"{self.place}, position {position}: {problem}"
        return ModelError(detail, code, equation=self.place, position=position, text=self.text)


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
            self._steps.append(Step("name", text, position))
        elif text == "next":
            opening, name = self._ahead.pop(), self._ahead.pop()
            if name.kind != "name" or self._ahead[-1].text not in (")", ""):
                raise self._error("next() takes the name of one state", name.position)
            self._close(opening)
            self._steps.append(Step("next", name.text, name.position))
        elif kind == "name":
            opening, arity = self._ahead.pop(), 0
            while self._ahead[-1].text != ")":
                self._expression(_COMPARISON, depth)
                arity += 1
                if self._ahead[-1].text != ",":
                    break
                self._ahead.pop()
            self._close(opening)
            self._steps.append(Step("call", text, position, arity))
        elif text == "(":
            self._expression(_COMPARISON, depth)
            self._close(token)
        elif text in ("+", "-"):
            self._expression(_POWER, depth)
            if text == "-":
                self._steps.append(Step("operator", "neg", position, 1))
        else:
            raise self._unexpected(token, "a value")

    def _close(self, opening: _Token) -> None:
        token = self._ahead.pop()
        if token.kind == "end":
            raise self._error("this '(' is never closed", opening.position)
        if token.text != ")":
            raise self._unexpected(token, "an operator or ')'")

    def _unexpected(self, token: _Token, wanted: str) -> ModelError:
        if token.kind == "end":
            return self._error(f"the expression ends where {wanted} should follow", token.position)
        hint = _HINTS.get(token.text)
        if hint is None and (token.kind != "symbol" or token.text == "("):
            hint = "to multiply, write *"
        problem = f"expected {wanted}, not {token.text[:40]!r}"
        return self._error(f"{problem}; {hint}" if hint else problem, token.position)
