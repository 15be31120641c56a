"""Interval arithmetic on the graph: nodes for the least and the most that an expression can be.

A bound that can't be told is NaN, which every operation passes on.
"""

import math
from collections.abc import Mapping

from nestrack.model.language.graph import Node, call, walk

Interval = tuple[Node, Node]
_RISING = {
    *("sqrt", "exp", "expm1", "log", "log1p", "log10", "logistic"),
    *("tanh", "atan", "asin", "erf", "floor", "round", "sign"),
}


def is_condition(node: Node) -> bool:
    """Tell whether an expression is always 0 or 1, as far as its form shows."""
    known: set[Node] = set()
    for each in walk([node]):
        op, args = each.op, each.args
        if (
            op in ("lt", "le", "eq", "ne", "region")
            or each.equals(0)
            or each.equals(1)
            or (op in ("mul", "min", "max") and known.issuperset(args))
            or (op == "sub" and args[0].equals(1) and args[1] in known)
            or (op == "where" and known.issuperset(args[1:]))
        ):
            known.add(each)
    return node in known


def interval_of(root: Node, given: Mapping[Node, Interval]) -> Interval:
    """Return the bounds of an expression, given those of its states and of any other parts."""
    known = dict(given)
    for node in walk([root], skip=given):
        known[node] = _bounds(node, [known[x] for x in node.args]) if node.varying else (node, node)
    return known[root]


def _magnitude(low: Node, high: Node) -> Interval:
    return call("max", call("max", low, -high), 0), call("max", -low, high)


def _spanning(*values: Node) -> Interval:
    low = high = values[0]
    for value in dict.fromkeys(values[1:]):
        low, high = call("min", low, value), call("max", high, value)
    return low, high


def _bounds(node: Node, args: list[Interval]) -> Interval:
    op, unknown = node.op, node.graph.const(math.nan)
    (a, b), (c, d) = args[0], args[-1]
    if op == "region":
        return node.graph.const(0), node.graph.const(1)
    if all(low is high for low, high in args):
        return (exact := call(op, *(low for low, _ in args))), exact
    if op in _RISING:
        return call(op, a), call(op, b)
    if op in ("add", "min", "max"):
        return call(op, a, c), call(op, b, d)
    if op == "sub":
        return a - d, b - c
    if op in ("neg", "acos"):
        return call(op, b), call(op, a)
    if op in ("lt", "le"):
        return call(op, b, c), call(op, a, d)
    if op in ("eq", "ne"):
        must, may = call("le", b, c) * call("le", d, a), call("le", a, d) * call("le", c, b)
        return (must, may) if op == "eq" else (1 - may, 1 - must)
    if op == "abs":
        return _magnitude(a, b)
    if op == "hypot":
        (a, b), (c, d) = _magnitude(a, b), _magnitude(c, d)
        return call(op, a, c), call(op, b, d)
    if op == "mul" and node.args[0] is node.args[1]:
        a, b = _magnitude(a, b)
        return a * a, b * b
    if op == "mul":
        return _spanning(a * c, a * d, b * c, b * d)
    if op in ("div", "pow"):
        is_monotonic = call("lt", node.graph.const(0), c * d if op == "div" else a)
        low, high = _spanning(*(call(op, x, y) for x in (a, b) for y in (c, d)))
        return call("where", is_monotonic, low, unknown), call("where", is_monotonic, high, unknown)
    if op in ("sin", "cos"):  # Their slope is at most 1.
        middle, half = call(op, 0.5 * (a + b)), 0.5 * (b - a)
        return call("max", middle - half, -1), call("min", middle + half, 1)
    if op == "where":
        either, is_sure = _spanning(*args[1], c, d), call("eq", a, b)
        low, high = (
            call("where", is_sure, call("where", a, args[1][end], args[2][end]), either[end])
            for end in (0, 1)
        )
        return low, high
    return unknown, unknown
