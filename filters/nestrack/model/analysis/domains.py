"""Finds the conditions under which expressions are defined."""

from collections.abc import Collection, Sequence

from nestrack.model.language.graph import Node, walk

_NEVER_NEGATIVE = ("abs", "exp", "sqrt", "hypot", "logistic", "pow", "lt", "le", "eq", "ne")
# More than these are seldom near, and each costs a Gaussian filter an output.
_MOST_EDGES = 16


def domain_edges(roots: Sequence[Node], uncertain: Collection[Node]) -> list[Node]:
    """Return `uncertain` values that must not be negative, or else one of the roots is NaN.

    What only one branch of a `where` needs is left out, and so is what can't be negative.
    """
    none: dict[Node, None] = {}
    needs: dict[Node, dict[Node, None]] = {}
    safe: set[Node] = set()
    for node in walk(roots):
        if node not in uncertain:
            if not (node.op == "const" and node.value < 0):
                safe.add(node)
            continue
        if _cannot_be_negative(node, safe):
            safe.add(node)
        inherited = [needs.get(arg, none) for arg in node.args]
        if node.op == "where":
            inherited[1:] = [{x: None for x in inherited[1] if x in inherited[2]}]
        own = [x for x in _edges_of(node) if node.args[0] in uncertain and x not in safe]
        if own or any(inherited):
            found = [*(edge for edges in inherited for edge in edges), *own]
            needs[node] = dict.fromkeys(list(dict.fromkeys(found))[:_MOST_EDGES])
    return list(dict.fromkeys(x for root in roots for x in needs.get(root, none)))[:_MOST_EDGES]


def _edges_of(node: Node) -> list[Node]:
    if node.op in ("sqrt", "log", "log10") or (node.op == "pow" and _may_be_fraction(node.args[1])):
        return [node.args[0]]
    if node.op == "log1p":
        return [1 + node.args[0]]
    return [1 + node.args[0], 1 - node.args[0]] if node.op in ("asin", "acos") else []


def _may_be_fraction(power: Node) -> bool:
    """A parameter may be whole, and then a negative base is no fault."""
    return power.varying or (power.op == "const" and not power.value.is_integer())


def _cannot_be_negative(node: Node, safe: Collection[Node]) -> bool:
    """Values that are the same for every particle count as safe: they only scale or shift."""
    op, args = node.op, node.args
    if op in _NEVER_NEGATIVE or (op == "mul" and args[0] is args[1]):
        return True
    if op == "max":
        return any(arg in safe for arg in args)
    values = args[1:] if op == "where" else args
    return op in ("add", "mul", "div", "min", "where") and all(arg in safe for arg in values)
