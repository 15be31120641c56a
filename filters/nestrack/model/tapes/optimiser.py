"""Rewrite expressions so that their tape makes fewer passes over the particles.

The new nodes may have operations that only a tape knows, and are not entered in the graph.
"""

import itertools
from collections import Counter
from collections.abc import Mapping
from typing import Any

from nestrack.model.language.graph import Node, walk

_JUMPS = frozenset({"floor", "round", "cell", "sign", "lt", "le", "eq", "ne"})
_DRAWS = ("gauss", "uniform")
_DEEPEST_GUARD = 4

# The scalar conditions that lead to a node, outermost first, each with the branch taken.
_Path = tuple[tuple[Node, bool], ...]


def fuse(roots: list[Node]) -> list[Node]:
    """Multiply by a scalar's reciprocal, and fold results that are used once into their user.

    Both may change the last bit, so neither is applied to what feeds a rounding or a comparison.
    A draw gains two arguments, a factor and a term, and its value becomes its number.
    """
    order = walk(roots)
    exact = set(walk(arg for node in order if node.op in _JUMPS for arg in node.args))
    uses = Counter(arg for node in order for arg in node.args)
    uses.update(roots)
    new: dict[Node, Node] = {}
    foldable: set[Node] = set()
    numbers = itertools.count()
    for node in order:
        op, args, value = node.op, tuple(new[arg] for arg in node.args), node.value
        if op in _DRAWS:
            args, value = (node.graph.const(1), node.graph.const(0)), next(numbers)
        elif node.varying and node not in exact:
            if op == "div" and not args[1].varying:
                op, args = "mul", (args[0], 1 / args[1])
            if op in ("add", "sub", "mul"):
                op, args, value = _folded(op, args[0], args[1], foldable)
        unchanged = op == node.op and args == node.args
        new[node] = node if unchanged else Node(node.graph, op, args, value)
        if node.varying and uses[node] == 1:
            foldable.add(new[node])
    return [new[root] for root in roots]


def _folded(op: str, a: Node, b: Node, foldable: set[Node]) -> tuple[str, tuple[Node, ...], Any]:
    """Return the operation that does `op` and the work of one of its arguments, if there is one."""
    orders = [(inner, other) for inner, other in ((b, a), (a, b)) if inner in foldable]
    for inner, other in orders:
        if inner.op in _DRAWS and inner.args[1].equals(0):
            if op == "add":
                return inner.op, (inner.args[0], other), inner.value
            if op == "mul" and inner.args[0].equals(1):
                return inner.op, (other, inner.args[1]), inner.value
        if inner.op == "mul" and op != "mul":
            return *_product_and_sum(op, inner, other, inner is a, foldable), None
    for inner, other in orders:
        if (op, inner.op) in (("add", "add"), ("mul", "sub")):
            return "addadd" if op == "add" else "gapmul", (*inner.args, other), None
    return op, (a, b), None


def _product_and_sum(
    op: str, product: Node, term: Node, product_first: bool, foldable: set[Node]
) -> tuple[str, tuple[Node, ...]]:
    if op == "sub" and product_first:
        return "mulsub", (*product.args, term)
    for square, factor in (product.args, product.args[::-1]):
        is_square = square in foldable and square.op == "mul" and square.args[0] is square.args[1]
        if is_square and not factor.varying:
            factor = factor if op == "add" else Node(factor.graph, "neg", (factor,), None)
            return "squareadd", (square.args[0], factor, term)
    return "muladd" if op == "add" else "submul", (*product.args, term)


def guards(order: list[Node], roots: list[Node]) -> dict[Node, Node]:
    """For nodes that serve only a branch of a scalar `where`, return what is 0 if it is idle."""
    if not any(node.op == "where" and not node.args[0].varying for node in order):
        return {}
    paths: dict[Node, _Path] = dict.fromkeys(roots, ())
    for node in reversed(order):
        branches = node.op == "where" and not node.args[0].varying
        for place, arg in enumerate(node.args):
            if arg.varying:
                path = paths[node]
                if branches and len(path) < _DEEPEST_GUARD:
                    path = (*path, (node.args[0], place == 1))
                other = paths.get(arg, path)
                while path != other[: len(path)]:
                    path = path[:-1]
                paths[arg] = path

    tests: dict[_Path, Node] = {}

    def test(path: _Path) -> Node:
        if path not in tests:
            condition, taken = path[-1]
            graph, zero = condition.graph, condition.graph.const(0)
            own = condition if taken else Node(graph, "eq", (condition, zero), None)
            nested = len(path) > 1
            tests[path] = (
                Node(graph, "where", (test(path[:-1]), own, zero), None) if nested else own
            )
        return tests[path]

    return {node: test(path) for node, path in paths.items() if path and node.op != "state"}


def by_depth(order: list[Node]) -> list[Node]:
    """Put side by side the nodes that don't wait for each other, so that a CPU overlaps them."""
    depth: dict[Node, int] = {}
    for node in order:
        depth[node] = 1 + max((depth[arg] for arg in node.args), default=0)
    return sorted(order, key=lambda node: (node.varying, depth[node], node.op))


def sin_cos_pairs(order: list[Node], needed_if: Mapping[Node, Node]) -> dict[Node, Node]:
    """Return, for the first of each sine and cosine of one angle, the second."""
    firsts: dict[tuple[Node, Node | None], Node] = {}
    pairs = {}
    for node in order:
        if node.op in ("sin", "cos") and node.varying:
            first = firsts.setdefault((node.args[0], needed_if.get(node)), node)
            if first.op != node.op and first not in pairs:
                pairs[first] = node
    return pairs
