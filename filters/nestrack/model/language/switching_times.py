"""Finds the moments at which a function of time may jump or turn, so that no step spans one.

A pulse can be narrower than any spacing of samples, but it is built from slower parts: `mod(t, 12)`
starts again, or `t - 5` changes sign. A *marker* is a whole number that changes at such a moment.
While none changes, the argument of each operation keeps to a range on which that is monotonic. So
the first change after any time can be found by bisection.
"""

import math
from collections.abc import Collection

from nestrack.model.language.graph import Node, call, readers, walk

_JUMPS = ("lt", "le", "eq", "ne", "floor", "round", "sign", "cell")
_KINKS = (
    *_JUMPS,
    "abs",
    "min",
    "max",
    "hypot",
    "sqrt",
    "pow",
    "atan2",
    "wrap",
    "linear",
    "bilinear",
)
_TURN_AT_ZERO = ("abs", "hypot", "pow", "tanh", "logistic", "erf", "atan", "atan2")


def time_markers(roots: Collection[Node], moving: Collection[Node]) -> list[Node]:
    """Return the markers of the parts of the roots that read the time, but no `moving` state."""
    timed = readers(roots, lambda node: node.op == "scalar" and node.value == "t")
    timed -= readers(roots, moving.__contains__)
    markers = []
    for node in walk(roots):
        op, args = node.op, [arg for arg in node.args if arg in timed]
        if node not in timed:
            continue
        if op in _JUMPS:
            markers.append(node)
        elif op in ("min", "max"):
            markers.append(call("lt", *node.args))
        elif op in _TURN_AT_ZERO or (op in ("mul", "div") and len(args) == 2):
            markers += [call("lt", arg, 0) for arg in args]
        elif op in ("sin", "cos", "tan", "wrap"):
            markers.append(call("floor", args[0] / (math.pi / 2)))
        elif op in ("linear", "bilinear"):
            markers += [call("floor", arg) for arg in args]
    return list(dict.fromkeys(markers))


def is_kinked(roots: Collection[Node], moving: Collection[Node]) -> bool:
    """Tell whether the roots may have a jump or a corner that a `moving` state decides."""
    return any(node.op in _KINKS for node in readers(roots, moving.__contains__))
