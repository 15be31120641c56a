"""Compile expressions to a tape, which one precompiled kernel runs for every model."""

import struct
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from nestrack.kernels.arrays import Ints
from nestrack.kernels.instructions import CODES, HEADER_SIZE, SCALAR_SIZE, VECTOR_SIZE
from nestrack.model.graph import Node, walk

_JUMPS = frozenset({"floor", "sign", "lt", "le", "eq", "ne"})


def compile_tape(
    outputs: Sequence[Node],
    scalars: Mapping[str, int],
    own: Sequence[str] = (),
    shared: Sequence[str] = (),
) -> Ints:
    """Return a tape that computes `outputs`, which must hold no `draw` nodes.

    `scalars` gives each scalar's place in the vector passed at run time. `own` and `shared` name
    the `state` leaves that are rows of the per-particle and of the per-group matrix.
    """
    roots = _fuse([x if x.varying else _per_particle(x) for x in outputs])
    order = walk(roots)
    rows = {name: (CODES["own"], row) for row, name in enumerate(own)}
    rows |= {name: (CODES["shared"], row) for row, name in enumerate(shared)}
    uses = Counter(arg for node in order for arg in node.args)
    uses.update(roots)

    registers: dict[Node, int] = {}
    free: list[int] = []
    prelude: list[int] = []
    loads: list[int] = []
    body: list[int] = []
    memory = draws = 0
    # Loads all run before the body, so they take their registers first.
    for node in sorted(order, key=lambda node: node.op != "state"):
        if not node.varying:
            registers[node], memory = memory, memory + SCALAR_SIZE
        elif free:
            registers[node] = free.pop()
        else:
            registers[node], memory = memory + 1, memory + VECTOR_SIZE

        operands = [registers[arg] for arg in node.args]
        if node.op == "state":
            code, row = rows[node.value]
            loads += [code, registers[node], row, 0, 0]
            continue
        if node.op == "const":
            operands = list(struct.unpack("q", struct.pack("d", node.value)))
        elif node.op == "scalar":
            operands = [scalars[node.value]]
        elif node.op in ("gauss", "uniform"):
            operands, draws = [draws], draws + 1
        run = body if node.varying else prelude
        run += [CODES[node.op], registers[node], *operands, 0, 0][:5]
        for arg in node.args:
            uses[arg] -= 1
            if arg.varying and not uses[arg]:
                free.append(registers[arg])

    starts = np.cumsum([HEADER_SIZE, len(prelude), len(loads), len(body)])
    results = [registers[root] for root in roots]
    return np.array([*starts, memory, *prelude, *loads, *body, *results], np.int64)


def _per_particle(node: Node) -> Node:
    copy = Node(node.graph, "copy", (node,), None)
    copy.varying = True
    return copy


def _fuse(roots: list[Node]) -> list[Node]:
    """Rewrite for speed: multiply by a scalar's reciprocal, and fold products into sums.

    Both change the last bit, so neither is applied to what feeds a rounding or a comparison.
    The new nodes are not entered in the graph.
    """
    order = walk(roots)
    exact = set(walk(arg for node in order if node.op in _JUMPS for arg in node.args))
    uses = Counter(arg for node in order for arg in node.args)
    uses.update(roots)
    new: dict[Node, Node] = {}

    def product(node: Node) -> tuple[Node, ...]:
        return new[node].args if new[node].op == "mul" and node.varying and uses[node] == 1 else ()

    for node in order:
        op, args = node.op, tuple(new[arg] for arg in node.args)
        if node.varying and node not in exact:
            if op == "div" and not args[1].varying:
                op, args = "mul", (args[0], 1 / args[1])
            elif op in ("add", "sub") and (factors := product(node.args[1])):
                op, args = "muladd" if op == "add" else "submul", (*factors, args[0])
            elif op in ("add", "sub") and (factors := product(node.args[0])):
                op, args = "muladd" if op == "add" else "mulsub", (*factors, args[1])
        unchanged = op == node.op and args == node.args
        new[node] = node if unchanged else Node(node.graph, op, args, node.value)
    return [new[root] for root in roots]
