"""Derivatives, linearity and small linear algebra, all on the expression graph."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from nestrack.model.language.graph import OPERATIONS, Node, Operand, call, walk

Matrix = list[list[Node]]

# A pivot this much smaller than its diagonal entry is rounding error in a singular matrix.
_SINGULAR = 1e-12
# Rounding error grows in an ill-conditioned matrix, so a negative pivot gets more room.
_NEGATIVE = -1e-6


def _rise(f: Node, place: int) -> Node:
    """Return how much an interpolation changes over the cell that one of its indices is in."""
    start, args = call("floor", f.args[place]), list(f.args)
    ends = [f.graph.apply(f.op, *args[:place], x, *args[place + 1 :]) for x in (start + 1, start)]
    return ends[0] - ends[1]


def _by_difference(f: Node, place: int) -> Node:
    """Return a partial that has no closed form, by an argument that is above 0."""
    x, args = f.args[place], list(f.args)
    ends = [
        f.graph.apply(f.op, *args[:place], x * factor, *args[place + 1 :])
        for factor in (1 + 1e-5, 1 - 1e-5)
    ]
    return (ends[0] - ends[1]) / (2e-5 * x)


def _hazard(z: Node, log_below: Node) -> Node:
    return call("exp", -0.5 * z * z - log_below) / math.sqrt(math.tau)


def _gamma_quantile(f: Node, shape: Node, probability: Node) -> tuple[Operand, ...]:
    log_density = (shape - 1) * call("log", f) - f - call("lgamma", shape)
    return _by_difference(f, 0), call("exp", -log_density)


def _beta_quantile(f: Node, a: Node, b: Node, probability: Node) -> tuple[Operand, ...]:
    log_density = (a - 1) * call("log", f) + (b - 1) * call("log1p", -f) - call("betaln", a, b)
    return _by_difference(f, 0), _by_difference(f, 1), call("exp", -log_density)


# The partial derivatives of each operation, given its result and its arguments.
# Operations that are left out are constant between their jumps.
_PARTIALS: dict[str, Callable[..., tuple[Operand, ...]]] = {
    "add": lambda f, a, b: (1, 1),
    "sub": lambda f, a, b: (1, -1),
    "mul": lambda f, a, b: (b, a),
    "div": lambda f, a, b: (1 / b, -f / b),
    "pow": lambda f, a, b: (b * a ** (b - 1), f * call("log", a)),
    "neg": lambda f, a: (-1,),
    "sin": lambda f, a: (call("cos", a),),
    "cos": lambda f, a: (-call("sin", a),),
    "tan": lambda f, a: (1 + f * f,),
    "asin": lambda f, a: (1 / call("sqrt", 1 - a * a),),
    "acos": lambda f, a: (-1 / call("sqrt", 1 - a * a),),
    "atan": lambda f, a: (1 / (1 + a * a),),
    "atan2": lambda f, a, b: (b / (a * a + b * b), -a / (a * a + b * b)),
    "tanh": lambda f, a: (1 - f * f,),
    "exp": lambda f, a: (f,),
    "expm1": lambda f, a: (f + 1,),
    "log": lambda f, a: (1 / a,),
    "log1p": lambda f, a: (1 / (1 + a),),
    "sqrt": lambda f, a: (0.5 / f,),
    "abs": lambda f, a: (call("sign", a),),
    "hypot": lambda f, a, b: (a / f, b / f),
    "min": lambda f, a, b: (call("le", a, b), call("lt", b, a)),
    "max": lambda f, a, b: (call("le", b, a), call("lt", a, b)),
    "wrap": lambda f, a: (1,),
    "log10": lambda f, a: (1 / (math.log(10) * a),),
    "logistic": lambda f, a: (f * call("logistic", -a),),
    "erf": lambda f, a: (2 / math.sqrt(math.pi) * call("exp", -a * a),),
    "linear": lambda f, array, index: (0, _rise(f, 1)),
    "bilinear": lambda f, array, row, column: (0, _rise(f, 1), _rise(f, 2)),
    "lgamma": lambda f, a: (call("psi", a),),
    "psi": lambda f, a: (_by_difference(f, 0),),
    "betaln": lambda f, a, b: tuple(call("psi", x) - call("psi", a + b) for x in (a, b)),
    "i0e": lambda f, a: (call("i1e", a) - f,),
    "i1e": lambda f, a: (call("where", a, call("i0e", a) - f - f / a, 0.5),),
    "log_ndtr": lambda f, a: (_hazard(a, f),),
    "ndtri_exp": lambda f, a: (1 / _hazard(f, a),),
    "gammaincinv": _gamma_quantile,
    "betaincinv": _beta_quantile,
}


def derivative(roots: Sequence[Node], variable: Node) -> list[Node]:
    """Return the derivative of each root with respect to one node."""
    graph = variable.graph
    zero = graph.const(0)
    slope = {variable: graph.const(1)}
    for node in walk(roots):
        if node is variable or not any(arg in slope for arg in node.args):
            continue
        inner = [slope.get(arg, zero) for arg in node.args]
        if node.op == "where":
            slope[node] = call("where", node.args[0], inner[1], inner[2])
        elif node.op in _PARTIALS:
            partials = _PARTIALS[node.op](node, *node.args)
            slope[node] = graph.total(d * p for d, p in zip(inner, partials, strict=True))
    return [slope.get(root, zero) for root in roots]


def sparse_slopes(
    roots: Sequence[Node], seeds: Mapping[Node, dict[int, Node]], densest: float
) -> list[dict[int, Node]] | None:
    """Return each root's slopes in some numbered directions, given those of some leaves.

    Return None if the nodes have over `densest` of them on average.
    """
    order, slopes = walk(roots), dict(seeds)
    left = densest * len(order)
    for node in order:
        inner = [slopes.get(arg, {}) for arg in node.args]
        if node in seeds or not any(inner):
            continue
        own = slopes[node] = {}
        if node.op == "where":
            for key in inner[1] | inner[2]:
                own[key] = call("where", node.args[0], inner[1].get(key, 0), inner[2].get(key, 0))
        elif node.op in _PARTIALS:
            for given, partial in zip(inner, _PARTIALS[node.op](node, *node.args), strict=True):
                for key, slope in given.items():
                    if partial == -1:
                        own[key] = own[key] - slope if key in own else -slope
                    else:
                        own[key] = own.get(key, 0) + slope * partial
        if (left := left - len(own)) < 0:
            return None
    return [slopes.get(root, {}) for root in roots]


def tangent(node: Node, forms: Sequence["Affine"]) -> "Affine":
    """Return an operation's first-order expansion about the offsets of its arguments' forms."""
    graph, offsets = node.graph, tuple(form.offset for form in forms)
    known = node.op in OPERATIONS
    value = graph.apply(node.op, *offsets) if known else graph.node(node.op, offsets, node.value)
    slopes: dict[Node, Node] = {}
    if node.op in _PARTIALS:
        for form, partial in zip(forms, _PARTIALS[node.op](value, *offsets), strict=True):
            for variable, slope in form.slopes.items():
                slopes[variable] = slopes.get(variable, 0) + slope * partial
    elif node.op == "where":
        return Affine(value, _chosen(offsets[0], forms[1].slopes, forms[2].slopes))
    return Affine(value, slopes)


def _chosen(test: Node, yes: dict[Node, Node], no: dict[Node, Node]) -> dict[Node, Node]:
    return {v: call("where", test, yes.get(v, 0), no.get(v, 0)) for v in yes | no}


def is_affine(roots: Sequence[Node], variables: Collection[Node]) -> bool:
    """Tell whether every root is a constant plus multiples of the variables, jointly."""
    reads = set(variables)
    for node in walk(roots):
        used = [arg in reads for arg in node.args]
        if node in reads or not any(used):
            continue
        linear = (
            node.op in ("add", "sub", "neg")
            or (node.op == "mul" and not all(used))
            or (node.op == "div" and not used[1])
            or (node.op == "where" and not used[0])
        )
        if not linear:
            return False
        reads.add(node)
    return True


class Affine(NamedTuple):
    """An offset plus a multiple of each of some variables."""

    offset: Node
    slopes: dict[Node, Node]


class AffineForms:
    """Writes nodes as affine in some variables, sharing the work between calls."""

    _linear: tuple[str, ...] = ("neg",)

    def __init__(self, is_variable: Callable[[Node], bool]) -> None:
        self._is_variable = is_variable
        self._known: dict[Node, Affine | None] = {}

    def __call__(self, root: Node) -> Affine | None:
        """Return the form of a node, or None if it is not affine."""
        for node in walk([root], skip=self._known):
            self._known[node] = self._form(node)
        return self._known[root]

    def _form(self, node: Node) -> Affine | None:
        graph, op = node.graph, node.op
        if self._is_variable(node):
            return Affine(graph.const(0), {node: graph.const(1)})
        forms = [form for arg in node.args if (form := self._known[arg])]
        if len(forms) < len(node.args):
            return None
        if not any(form.slopes for form in forms):
            return Affine(node, {})
        a, b = forms[0], forms[-1]
        zero = graph.const(0)
        graph.charge(len(a.slopes) / 8)
        if op in ("add", "sub"):
            changed = {v: call(op, a.slopes.get(v, zero), s) for v, s in b.slopes.items()}
            slopes = a.slopes | changed
        elif op in self._linear:
            slopes = {v: -slope if op == "neg" else slope for v, slope in a.slopes.items()}
        elif op in ("mul", "div") and not b.slopes:
            slopes = {v: call(op, slope, b.offset) for v, slope in a.slopes.items()}
        elif op == "mul" and not a.slopes:
            slopes = {v: a.offset * slope for v, slope in b.slopes.items()}
        elif op == "where" and not a.slopes:
            slopes = _chosen(a.offset, forms[1].slopes, b.slopes)
        else:
            return None
        return Affine(graph.apply(op, *(form.offset for form in forms)), slopes)


def cholesky(matrix: Matrix, *, definite: bool = False) -> Matrix:
    """Return the lower factor of a symmetric matrix, as rows of lengths 1, 2, ...

    Only the lower triangle is read. A singular matrix gets zero columns and an indefinite one
    gets NaN, unless the caller knows it to be `definite`, which spares those tests.
    """
    if len(matrix) > 8 and all(x.op == "const" for row in matrix for x in row):
        return _constant_cholesky(matrix)
    factor: Matrix = []
    sparse: list[dict[int, Node]] = []
    for i, entries in enumerate(matrix):
        graph = entries[0].graph
        row: dict[int, Node] = {}
        for j in range(i):
            if entries[j].equals(0) and row.keys().isdisjoint(sparse[j]):
                continue
            rest = entries[j] - graph.dot(row, sparse[j])
            if not rest.equals(0):
                pivot = factor[j][j]
                row[j] = rest / pivot if definite else call("where", pivot, rest / pivot, 0)
        rest = entries[i] - graph.dot(row, row)
        if not definite and rest is not entries[i]:
            small = call("le", rest, _SINGULAR * entries[i])
            rest = call("where", small * call("le", _NEGATIVE * entries[i], rest), 0, rest)
        zero = graph.const(0)
        factor.append([*(row.get(j, zero) for j in range(i)), call("sqrt", rest)])
        sparse.append(row)
    return factor


def _constant_cholesky(matrix: Matrix) -> Matrix:
    """Do the same in NumPy, which spares the graph a node for every partial sum."""
    size, graph = len(matrix), matrix[0][0].graph
    factor = np.zeros((size, size))
    with np.errstate(all="ignore"):
        for j in range(size):
            column = np.array([row[j].value for row in matrix[j:]])
            rest = column - (factor[j:, :j] * factor[j, :j]).sum(axis=1)
            if not _NEGATIVE * column[0] <= rest[0] <= _SINGULAR * column[0]:
                factor[j:, j] = rest / np.sqrt(rest[0])
    return [[graph.const(x) for x in factor[i, : i + 1]] for i in range(size)]


def solve_lower(factor: Matrix, vector: Sequence[Node]) -> list[Node]:
    """Return x such that `factor` x = `vector`."""
    solution: list[Node] = []
    for row, value in zip(factor, vector, strict=True):
        known = value.graph.total(a * x for a, x in zip(row, solution, strict=False))
        solution.append((value - known) / row[-1])
    return solution


def solve_upper(factor: Matrix, vector: Sequence[Node]) -> list[Node]:
    """Return x such that the transpose of `factor`, times x, is `vector`."""
    solution = list(vector)
    for i in reversed(range(len(factor))):
        later = range(i + 1, len(factor))
        known = vector[i].graph.total(factor[j][i] * solution[j] for j in later)
        solution[i] = (vector[i] - known) / factor[i][i]
    return solution
