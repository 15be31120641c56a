"""Derivatives, linearity and small linear algebra, all on the expression graph."""

from collections.abc import Callable, Collection, Sequence

from nestrack.model.graph import Node, Operand, walk

Matrix = list[list[Node]]

# A pivot this much smaller than its diagonal entry is rounding error in a singular matrix.
_SINGULAR = 1e-12


def _call(op: str, first: Node, *rest: Operand) -> Node:
    return first.graph.apply(op, first, *rest)


# The partial derivatives of each operation, given its result and its arguments.
# Operations that are left out are constant between their jumps.
_PARTIALS: dict[str, Callable[..., tuple[Operand, ...]]] = {
    "add": lambda f, a, b: (1, 1),
    "sub": lambda f, a, b: (1, -1),
    "mul": lambda f, a, b: (b, a),
    "div": lambda f, a, b: (1 / b, -f / b),
    "pow": lambda f, a, b: (b * a ** (b - 1), f * _call("log", a)),
    "neg": lambda f, a: (-1,),
    "sin": lambda f, a: (_call("cos", a),),
    "cos": lambda f, a: (-_call("sin", a),),
    "tan": lambda f, a: (1 + f * f,),
    "asin": lambda f, a: (1 / _call("sqrt", 1 - a * a),),
    "acos": lambda f, a: (-1 / _call("sqrt", 1 - a * a),),
    "atan": lambda f, a: (1 / (1 + a * a),),
    "atan2": lambda f, a, b: (b / (a * a + b * b), -a / (a * a + b * b)),
    "tanh": lambda f, a: (1 - f * f,),
    "exp": lambda f, a: (f,),
    "expm1": lambda f, a: (f + 1,),
    "log": lambda f, a: (1 / a,),
    "log1p": lambda f, a: (1 / (1 + a),),
    "sqrt": lambda f, a: (0.5 / f,),
    "abs": lambda f, a: (_call("sign", a),),
    "hypot": lambda f, a, b: (a / f, b / f),
    "min": lambda f, a, b: (_call("le", a, b), _call("lt", b, a)),
    "max": lambda f, a, b: (_call("le", b, a), _call("lt", a, b)),
    "wrap": lambda f, a: (1,),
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
            slope[node] = _call("where", node.args[0], inner[1], inner[2])
        elif node.op in _PARTIALS:
            partials = _PARTIALS[node.op](node, *node.args)
            slope[node] = graph.total(d * p for d, p in zip(inner, partials, strict=True))
    return [slope.get(root, zero) for root in roots]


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


def cholesky(matrix: Matrix, *, definite: bool = False) -> Matrix:
    """Return the lower factor of a symmetric matrix, as rows of lengths 1, 2, ...

    Only the lower triangle is read. A singular matrix gets zero columns and an indefinite one
    gets NaN, unless the caller knows it to be `definite`, which spares those tests.
    """
    factor: Matrix = []
    for i, entries in enumerate(matrix):
        graph = entries[0].graph
        row: list[Node] = []
        for j in range(i):
            rest = entries[j] - graph.total(a * b for a, b in zip(row, factor[j], strict=False))
            pivot = factor[j][j]
            row.append(rest / pivot if definite else _call("where", pivot, rest / pivot, 0))
        rest = entries[i] - graph.total(a * a for a in row)
        if not definite and rest is not entries[i]:
            vanishes = _call("le", _call("abs", rest), _SINGULAR * entries[i])
            rest = _call("where", vanishes, 0, rest)
        factor.append([*row, _call("sqrt", rest)])
    return factor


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
