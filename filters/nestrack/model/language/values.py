"""What an expression comes to: a number, a vector, a matrix or a rotation, all made of nodes."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from nestrack.model.language.graph import Node, call, leaves
from nestrack.model.language.names import spelled
from nestrack.model.language.rotations import Quaternion

Shape = tuple[int, ...]
# The inverse is written out by cofactors, whose number grows as a factorial.
_LARGEST_INVERSE = 6


class ShapeError(Exception):
    """Values that don't fit together. Whoever catches it knows the place."""


@dataclass(frozen=True)
class Array:
    shape: Shape
    nodes: tuple[Node, ...]
    """By rows."""
    euler: bool = False
    """Whether they are roll, pitch and yaw, of which the first and last wrap."""


@dataclass(frozen=True)
class Rotation:
    quaternion: Quaternion
    columns: tuple[Node, ...] = ()
    """Its vector, if it was read from a state."""
    factors: tuple[Quaternion, tuple[Node, ...], Quaternion] | None = None
    """If one rotation vector holds all its draws: what is left of that, it, and what is right."""

    @classmethod
    def from_vector(cls, vector: tuple[Node, ...]) -> Rotation:
        graph = vector[0].graph
        one = Quaternion(*map(graph.const, (1, 0, 0, 0)))
        factors = (one, vector, one) if leaves(vector, "draw") else None
        return cls(Quaternion.from_vector(vector), factors=factors)

    def __matmul__(self, other: Rotation) -> Rotation:
        factors = None
        if self.factors and not leaves(other.quaternion, "draw"):
            factors = (*self.factors[:2], self.factors[2] @ other.quaternion)
        elif other.factors and not leaves(self.quaternion, "draw"):
            factors = (self.quaternion @ other.factors[0], *other.factors[1:])
        return Rotation(self.quaternion @ other.quaternion, factors=factors)

    def inverse(self) -> Rotation:
        if self.factors is None:
            return Rotation(self.quaternion.inverse())
        left, vector, right = self.factors
        factors = right.inverse(), tuple(-x for x in vector), left.inverse()
        return Rotation(self.quaternion.inverse(), factors=factors)


Value = Node | Array | Rotation


def shape_of(value: Value) -> Shape:
    """A rotation has the shape of its vector."""
    return () if isinstance(value, Node) else value.shape if isinstance(value, Array) else (3,)


def nodes_of(value: Value) -> tuple[Node, ...]:
    if isinstance(value, Rotation):
        return value.columns or tuple(value.quaternion.vector())
    return (value,) if isinstance(value, Node) else value.nodes


def element_names(base: str, shape: Shape) -> Iterator[str]:
    return (spelled(base, place) for place in itertools.product(*map(range, shape)))


def describe_shape(shape: Shape) -> str:
    if len(shape) < 2:
        return f"a vector of {shape[0]}" if shape else "a number"
    return f"a {' by '.join(map(str, shape))} {'matrix' if len(shape) == 2 else 'array'}"


def describe(value: Value) -> str:
    return "a rotation" if isinstance(value, Rotation) else describe_shape(shape_of(value))


def vector(nodes: Sequence[Node]) -> Array:
    return Array((len(nodes),), tuple(nodes))


def stacked(items: Sequence[Value]) -> Array:
    """Return the value of a list: a vector of numbers, or a matrix of rows."""
    for item in items:
        if isinstance(item, Rotation) or len(shape_of(item)) > 1:
            raise ShapeError(f"a list holds numbers or vectors, not {describe(item)}")
        if shape_of(item) != shape_of(items[0]):
            raise ShapeError(f"this list holds both {describe(items[0])} and {describe(item)}")
    nodes_of(items[0])[0].graph.charge(len(items) * len(nodes_of(items[0])))
    return Array((len(items), *shape_of(items[0])), tuple(x for v in items for x in nodes_of(v)))


def part_of(value: Value, indices: Sequence[int]) -> Value:
    """Return an element, or a row."""
    shape, start = shape_of(value), 0
    fits = len(indices) <= len(shape)
    if not (fits and all(0 <= at < size for at, size in zip(indices, shape, strict=False))):
        raise ShapeError(f"{describe(value)} has no element {spelled('', indices)}")
    for at, size in zip(indices, shape, strict=False):
        start = start * size + at
    rest, nodes = shape[len(indices) :], nodes_of(value)
    size = math.prod(rest)
    return Array(rest, nodes[start * size : (start + 1) * size]) if rest else nodes[start]


def elementwise(
    what: str, args: Sequence[Value], function: Callable[[list[Node], tuple[int, ...]], Node]
) -> Value:
    """Apply a function to each element; a number goes with every one.

    The function also gets the element's number in a tuple, which is empty if there are no arrays.
    """
    numbers = [arg for arg in args if isinstance(arg, Node)]
    if len(numbers) == len(args):
        return function(numbers, ())
    arrays = [arg for arg in args if isinstance(arg, Array)]
    if len(numbers) + len(arrays) < len(args):
        cure = "compose with @, add noise with @ rotation(normal([0, 0, 0], sd)), or read euler()"
        raise ShapeError(f"{what} can't take {' and '.join(map(describe, args))}; {cure}")
    first = arrays[0]
    for other in arrays:
        if other.shape != first.shape:
            raise ShapeError(f"{what} can't combine {describe(first)} and {describe(other)}")
    spread = [nodes_of(arg) * (len(first.nodes) // len(nodes_of(arg))) for arg in args]
    nodes = (function(list(each), (at,)) for at, each in enumerate(zip(*spread, strict=True)))
    return Array(first.shape, tuple(nodes))


def product(a: Value, b: Value) -> Value:
    """Return `a @ b`."""
    if isinstance(a, Rotation) and isinstance(b, Rotation):
        return a @ b
    left, right = (_matrix(x) if isinstance(x, Rotation) else x for x in (a, b))
    rows, columns = shape_of(left), shape_of(right)
    if not (0 < len(rows) < 3 and 0 < len(columns) < 3 and rows[-1] == columns[0]):
        hint = "" if rows and columns else "; for a number, write *"
        raise ShapeError(f"@ can't multiply {describe(a)} by {describe(b)}{hint}")
    first, second, inner = nodes_of(left), nodes_of(right), columns[0]
    width = len(second) // inner
    nodes = [
        _dot(first[start : start + inner], second[column::width])
        for start in range(0, len(first), inner)
        for column in range(width)
    ]
    shape = rows[:-1] + columns[1:]
    return Array(shape, tuple(nodes)) if shape else nodes[0]


def choose(test: Node, yes: Rotation, no: Rotation) -> Rotation:
    pairs = zip(yes.quaternion, no.quaternion, strict=True)
    return Rotation(Quaternion(*(call("where", test, a, b) for a, b in pairs)))


def _dot(a: Sequence[Node], b: Sequence[Node]) -> Node:
    return a[0].graph.total(x * y for x, y in zip(a, b, strict=True))


def cross(a: Sequence[Node], b: Sequence[Node]) -> list[Node]:
    return [a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)]


def _matrix(rotation: Rotation) -> Array:
    return Array((3, 3), tuple(rotation.quaternion.matrix()))


def _vectors(name: str, *args: Value, length: int | None = None) -> list[tuple[Node, ...]]:
    """Return the nodes of some vectors of one length."""
    wanted = (length or len(nodes_of(args[0])),)
    if not all(isinstance(arg, Array) and arg.shape == wanted for arg in args):
        kind = "a vector" if len(args) == 1 else "two vectors"
        size = f" of {length}" if length else " of one length" * (len(args) > 1)
        raise ShapeError(f"{name} takes {kind}{size}, not {' and '.join(map(describe, args))}")
    return [nodes_of(arg) for arg in args]


def _rotation(name: str, value: Value) -> Rotation:
    if not isinstance(value, Rotation):
        raise ShapeError(f"{name} takes a rotation, not {describe(value)}")
    return value


def _norm(value: Value) -> Node:
    """That of a rotation is its angle."""
    return call("sqrt", _dot(nodes_of(value), nodes_of(value)))


def _transpose(value: Value) -> Value:
    if isinstance(value, Rotation):
        return value.inverse()
    if len(shape := shape_of(value)) < 2:
        return value
    if len(shape) > 2:
        raise ShapeError(f"transpose takes a matrix, not {describe(value)}")
    nodes, (rows, columns) = nodes_of(value), shape
    return Array((columns, rows), tuple(x for at in range(columns) for x in nodes[at::columns]))


def _inverse(value: Value) -> Value:
    if isinstance(value, Rotation):
        return value.inverse()
    shape, nodes = shape_of(value), nodes_of(value)
    if len(shape) != 2 or not shape[0] == shape[1] <= _LARGEST_INVERSE:
        kinds = f"a rotation, or a square matrix of up to {_LARGEST_INVERSE} rows"
        raise ShapeError(f"inverse takes {kinds}, not {describe(value)}")
    size, graph = shape[0], nodes[0].graph

    def minor(rows: list[int], columns: list[int]) -> Node:
        terms = (
            (-1) ** k * nodes[rows[0] * size + at] * minor(rows[1:], _without(columns, at))
            for k, at in enumerate(columns)
        )
        return graph.total(terms) if rows else graph.const(1)

    every = list(range(size))
    scale = 1 / minor(every, every)
    entries = (
        (-1) ** (i + j) * scale * minor(_without(every, j), _without(every, i))
        for i, j in itertools.product(every, every)
    )
    return Array(shape, tuple(entries))


def _without(numbers: list[int], number: int) -> list[int]:
    return [other for other in numbers if other != number]


# The functions of whole values, with the names of their arguments.
FUNCTIONS: dict[str, tuple[str, Callable[..., Value]]] = {
    "dot": ("a, b", lambda a, b: _dot(*_vectors("dot", a, b))),
    "cross": ("a, b", lambda a, b: vector(cross(*_vectors("cross", a, b, length=3)))),
    "norm": ("v", _norm),
    "transpose": ("m", _transpose),
    "inverse": ("r", _inverse),
    "rotation": ("v", lambda v: Rotation.from_vector(*_vectors("rotation", v, length=3))),
    "from_euler": (
        "angles",
        lambda v: Rotation(Quaternion.from_euler(*_vectors("from_euler", v, length=3))),
    ),
    "from_quaternion": (
        "q",
        lambda q: Rotation(Quaternion.normalised(*_vectors("from_quaternion", q, length=4))),
    ),
    "euler": ("r", lambda r: Array((3,), tuple(_rotation("euler", r).quaternion.euler()), True)),
    "quaternion": ("r", lambda r: vector(_rotation("quaternion", r).quaternion.canonical())),
    "matrix": ("r", lambda r: _matrix(_rotation("matrix", r))),
}
