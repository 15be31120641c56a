"""Find the discrete draws that are written as continuous ones, such as `uniform(0, 1) < p`.

Sigma points would miss a rare jump. But a draw that is only compared or rounded matters only by
the interval that it falls in, and that is a choice among a few.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from nestrack.model.language.calculus import derivative, is_affine
from nestrack.model.language.functions import clip
from nestrack.model.language.graph import Node, call, leaves, readers, substitute, walk

_COMPARISONS, _ROUNDINGS = ("lt", "le", "sign"), {"floor": 0.0, "round": 0.5}
_MOST_EDGES = 63
# No normal draw lies beyond this.
_FAR = 40.0


class Intervals(NamedTuple):
    chances: list[Node]
    middles: list[Node]


def normal_cdf(noise: Node) -> Node:
    return clip(0.5 + 0.5 * call("erf", noise / math.sqrt(2)), 1e-15, 1 - 1e-15)


def intervals(roots: Sequence[Node], draw: Node, normal: bool) -> Intervals | None:
    """Return the intervals of a standard normal or uniform draw on which the roots are constant.

    Return None if they read it in any other way, or if its edges are random too.
    """
    graph, edges, jumps = draw.graph, [], []
    reading = readers(roots, lambda node: node is draw)
    for node in walk(roots):
        if node in reading and (node.op in _COMPARISONS or node.op in _ROUNDINGS):
            level = node.args[0] - node.args[1] if len(node.args) > 1 else node.args[0]
            if is_affine([level], [draw]) and (found := _edges(node.op, level, draw, normal)):
                edges += found
                jumps.append(node)
    edges = list(dict.fromkeys(edges))
    if not 0 < len(edges) <= _MOST_EDGES or leaves(edges, "gauss", "uniform", "draw"):
        return None
    if draw in walk(roots, skip=set(jumps)):
        return None
    low, high = map(graph.const, (-_FAR, _FAR) if normal else (0, 1))
    edges = _sorted([clip(edge, low, high) for edge in edges])
    below = [graph.const(0), *(map(normal_cdf, edges) if normal else edges), graph.const(1)]
    return Intervals(
        [b - a for a, b in pairwise(below)], [(a + b) / 2 for a, b in pairwise([low, *edges, high])]
    )


def _edges(op: str, level: Node, draw: Node, normal: bool) -> list[Node]:
    """Return the draw's values at which an operation on a multiple of it, plus an offset, jumps."""
    (slope,) = derivative([level], draw)
    (offset,) = substitute([level], {draw: draw.graph.const(0)})
    if op in _COMPARISONS:
        return [call("where", slope, -offset / slope, 0)]
    if normal or slope.op != "const" or offset.op != "const" or not abs(slope.value) <= _MOST_EDGES:
        return []
    start = offset.value + _ROUNDINGS[op]
    low, high = sorted((start, start + slope.value))
    steps = range(math.floor(low) + 1, math.ceil(high)) if math.isfinite(start) else ()
    return [draw.graph.const((step - start) / slope.value) for step in steps]


def _sorted(nodes: list[Node]) -> list[Node]:
    for end in range(1, len(nodes)):
        for at in range(end, 0, -1):
            pair = nodes[at - 1 : at + 1]
            nodes[at - 1 : at + 1] = call("min", *pair), call("max", *pair)
    return nodes
