"""The expression graph: equal expressions are one node, and constants are folded.

Leaves are `const`, `scalar` (the same for every particle: a parameter, an input, the time),
`array` (a table's numbers), `state` (one value per particle), and the independent draws `gauss` and
`uniform`. A `draw` node stands for any other distribution. All else is listed in `OPERATIONS`.
"""

from __future__ import annotations

import contextlib
import importlib
import math
from collections.abc import Callable, Container, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from nestrack.errors import ModelError
from nestrack.model.language.arrays import SharedArray

_Key = TypeVar("_Key")


def _wrap(angle: float) -> float:
    wrapped = math.remainder(angle, math.tau) if math.isfinite(angle) else math.nan
    return math.pi if wrapped == -math.pi else wrapped


def _lgamma(x: float) -> float:
    try:
        return math.lgamma(x)
    except (ValueError, OverflowError):
        return math.inf


def _special(name: str) -> Callable[..., Any]:
    # SciPy is slow to import, and seldom needed.
    return lambda *args: getattr(importlib.import_module("scipy.special"), name)(*args)


def _comparison(test: Callable[[float, float], bool]) -> Callable[[float, float], float]:
    return lambda a, b: math.nan if math.isnan(a) or math.isnan(b) else float(test(a, b))


# Functions of scipy.special, which the tape calls too.
SPECIAL = ("psi", "betaln", "i0e", "i1e", "log_ndtr", "ndtri_exp", "gammaincinv", "betaincinv")
# Each operation and how to fold it; None where only the tape can compute it. NaN passes through
# comparisons and through the condition of `where`, so that it can't be hidden by accident.
OPERATIONS: dict[str, Callable[..., Any] | None] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "pow": np.power,
    "neg": np.negative,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "tanh": np.tanh,
    "exp": np.exp,
    "expm1": np.expm1,
    "log": np.log,
    "log1p": np.log1p,
    "log10": np.log10,
    "logistic": lambda x: np.exp(np.minimum(x, 0)) / (1 + np.exp(-np.abs(x))),
    "erf": math.erf,
    "round": np.rint,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "sign": np.sign,
    "floor": np.floor,
    "hypot": np.hypot,
    "min": np.minimum,
    "max": np.maximum,
    "wrap": _wrap,
    "lgamma": _lgamma,
    "lt": _comparison(lambda a, b: a < b),
    "le": _comparison(lambda a, b: a <= b),
    "eq": _comparison(lambda a, b: a == b),
    "ne": _comparison(lambda a, b: a != b),
    "finite": lambda x: float(math.isfinite(x)),
    "where": lambda test, yes, no: math.nan if math.isnan(test) else yes if test else no,
    "poisson_quantile": None,  # (probability, rate)
    "binomial_quantile": None,  # (probability, trials, chance)
    "fetch": None,  # (array, flat index)
    "cell": None,  # (rising array, value): the index of the last entry that is not above it
    "linear": None,  # (array, fractional index)
    "bilinear": None,  # (array, fractional row, fractional column)
    **{name: _special(name) for name in SPECIAL},
}
_VARYING = frozenset({"state", "gauss", "uniform", "draw"})


class Node:
    """One expression. Its arguments have smaller ids; `varying` if particles differ in it."""

    __slots__ = ("args", "graph", "id", "op", "value", "varying")

    def __init__(self, graph: Graph, op: str, args: tuple[Node, ...], value: Any) -> None:
        self.graph = graph
        self.op = op
        self.args = args
        self.value = value
        self.id = len(graph)
        self.varying: bool = op in _VARYING or any(arg.varying for arg in args)

    def __repr__(self) -> str:
        return f"<{self.op} {self.value if not self.args else [arg.id for arg in self.args]}>"

    def equals(self, number: float) -> bool:
        """Tell whether this is that constant."""
        return self.op == "const" and self.value == number

    def __add__(self, other: Operand) -> Node:
        return self.graph.apply("add", self, other)

    def __radd__(self, other: float) -> Node:
        return self.graph.apply("add", other, self)

    def __sub__(self, other: Operand) -> Node:
        return self.graph.apply("sub", self, other)

    def __rsub__(self, other: float) -> Node:
        return self.graph.apply("sub", other, self)

    def __mul__(self, other: Operand) -> Node:
        return self.graph.apply("mul", self, other)

    def __rmul__(self, other: float) -> Node:
        return self.graph.apply("mul", other, self)

    def __truediv__(self, other: Operand) -> Node:
        return self.graph.apply("div", self, other)

    def __rtruediv__(self, other: float) -> Node:
        return self.graph.apply("div", other, self)

    def __pow__(self, other: Operand) -> Node:
        return self.graph.apply("pow", self, other)

    def __neg__(self) -> Node:
        return self.graph.apply("neg", self)


Operand = Node | float


class Graph:
    """Makes and owns the nodes of one model. Not thread-safe.

    Ids depend on what was built before, so nothing that affects a result may depend on them:
    a restored tracker builds its tapes in another order.
    """

    def __init__(self) -> None:
        self._limit = math.inf
        self._work = 0.0
        self._nodes: dict[Hashable, Node] = {}
        self.arrays: set[SharedArray] = set()

    def __len__(self) -> int:
        return len(self._nodes)

    @contextlib.contextmanager
    def budget(self, operations: int) -> Iterator[None]:
        """Raise ModelError as soon as the work done within this block goes over a limit."""
        self._limit, self._work = operations, 0.0
        try:
            yield
        finally:
            self._limit = math.inf

    def charge(self, operations: float) -> None:
        """Count work on the graph against its `budget`, whether or not it leaves new nodes."""
        self._work += operations
        if self._work > self._limit:
            raise ModelError(f"the model takes over {self._limit:,} operations, the limit", "limit")

    def node(self, op: str, args: tuple[Node, ...] = (), value: Hashable = None) -> Node:
        """Return the one node with this operation, arguments and value, unsimplified."""
        key = (op, args, value.hex() if isinstance(value, float) else value)
        found = self._nodes.get(key)
        if found is None:
            found = self._nodes[key] = Node(self, op, args, value)
        return found

    def const(self, value: float) -> Node:
        return self.node("const", value=float(value))

    def scalar(self, name: str) -> Node:
        return self.node("scalar", value=name)

    def array(self, array: SharedArray) -> Node:
        self.arrays.add(array)
        return self.node("array", value=array)

    def state(self, name: str) -> Node:
        return self.node("state", value=name)

    def gauss(self, label: Hashable) -> Node:
        """Return the standard normal draw with this label."""
        return self.node("gauss", value=label)

    def uniform(self, label: Hashable) -> Node:
        """Return the draw from the open interval (0, 1) with this label."""
        return self.node("uniform", value=label)

    def apply(self, op: str, *operands: Operand) -> Node:
        """Return an operation on nodes or numbers, simplified."""
        args = tuple(x if isinstance(x, Node) else self.const(x) for x in operands)
        self.charge(1)
        fold = OPERATIONS[op]
        if fold is not None and all(arg.op == "const" for arg in args):
            with np.errstate(all="ignore"):
                return self.const(fold(*(arg.value for arg in args)))
        return self._simplify(op, args) or self.node(op, args)

    def total(self, terms: Iterable[Operand]) -> Node:
        """Return a sum, 0 if it is empty."""
        result = self.const(0)
        for term in terms:
            result = result + term
        return result

    def dot(self, a: Mapping[_Key, Node], b: Mapping[_Key, Node]) -> Node:
        """Return the inner product of two sparse vectors."""
        self.charge(len(a) / 32)
        constant, terms = 0.0, []
        for key, x in a.items():
            if y := b.get(key):
                if x.op == y.op == "const":
                    constant += x.value * y.value
                else:
                    terms.append(x * y)
        return self.total(terms) + constant

    def _simplify(self, op: str, args: tuple[Node, ...]) -> Node | None:
        a, b = args[0], args[-1]
        if op == "add":
            return b if a.equals(0) else a if b.equals(0) else None
        if op == "sub":
            return a if b.equals(0) else -b if a.equals(0) else None
        if op == "mul":
            if a.equals(0) or b.equals(0):
                return self.const(0)
            return b if a.equals(1) else a if b.equals(1) else None
        if op == "div":
            return a if b.equals(1) or a.equals(0) else None
        if op == "neg" and a.op == "neg":
            return a.args[0]
        if op == "pow" and b.op == "const":
            return self._constant_power(a, b.value)
        if op == "where" and a.op == "const" and not math.isnan(a.value):
            return args[1] if a.value else b
        if op == "where" and args[1].equals(0) and b.equals(0):
            return b
        return None

    def _constant_power(self, base: Node, power: float) -> Node | None:
        if power == 0.5:
            return self.apply("sqrt", base)
        if not (power.is_integer() and abs(power) <= 16):
            return None
        if power < 0:
            return 1 / base**-power
        if power < 2:
            return base if power else self.const(1)
        half = base ** (power // 2)
        return half * half * base if power % 2 else half * half


def call(op: str, first: Node, *rest: Operand) -> Node:
    """Return an operation on a node and further nodes or numbers, simplified."""
    return first.graph.apply(op, first, *rest)


def walk(roots: Iterable[Node], skip: Container[Node] = ()) -> list[Node]:
    """Return every node under the roots, arguments first, in an order set by structure alone.

    Nodes in `skip` are neither returned nor entered.
    """
    order: list[Node] = []
    seen: set[Node] = set()
    entered: list[tuple[Node, Iterator[Node]]] = []
    pending = iter(list(roots))
    while True:
        for node in pending:
            if node not in seen and node not in skip:
                seen.add(node)
                if node.args:
                    entered.append((node, pending))
                    pending = iter(node.args)
                    break
                order.append(node)
        else:
            if not entered:
                return order
            node, pending = entered.pop()
            order.append(node)


def leaves(roots: Iterable[Node], *ops: str) -> list[Node]:
    """Return the nodes under the roots that have one of these operations, in `walk` order."""
    return [node for node in walk(roots) if node.op in ops]


def readers(roots: Iterable[Node], test: Callable[[Node], bool]) -> set[Node]:
    """Return the nodes under the roots that pass a test, or read one that does."""
    found: set[Node] = set()
    for node in walk(roots):
        if test(node) or not found.isdisjoint(node.args):
            found.add(node)
    return found


def rewrite(
    roots: Sequence[Node], rule: Callable[[Node, tuple[Node, ...]], Node | None]
) -> list[Node]:
    """Rebuild the roots from the leaves up.

    `rule` gets each node and its new arguments. It returns a replacement, or None to keep the
    operation.
    """
    new: dict[Node, Node] = {}
    for node in walk(roots):
        args = tuple(new[arg] for arg in node.args)
        if replacement := rule(node, args):
            new[node] = replacement
        elif args == node.args:
            new[node] = node
        elif node.op in OPERATIONS:
            new[node] = node.graph.apply(node.op, *args)
        else:
            new[node] = node.graph.node(node.op, args, node.value)
    return [new[root] for root in roots]


def substitute(roots: Sequence[Node], replacements: Mapping[Node, Node]) -> list[Node]:
    """Return the roots with some nodes replaced, all at once."""
    return rewrite(roots, lambda node, _: replacements.get(node))
