"""Compile expressions to a tape, which one precompiled kernel runs for every model."""

import struct
import weakref
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from nestrack.kernels.core.arrays import Ints
from nestrack.kernels.core.instructions import BLOCK, CODES, HEADER_SIZE, SCALAR_SIZE, VECTOR_SIZE
from nestrack.kernels.tape.matrix_exponential import address_of_routine, routine_memory
from nestrack.model.language.graph import SPECIAL, Node, walk
from nestrack.model.tapes.foreign import address_of
from nestrack.model.tapes.optimiser import by_depth, fuse, guards, sin_cos_pairs


def compile_tape(
    outputs: Sequence[Node],
    scalars: Mapping[str, int],
    own: Sequence[str] = (),
    shared: Sequence[str] = (),
    most: int = BLOCK,
) -> Ints:
    """Return a tape that computes `outputs`, which must hold no `draw` nodes.

    `scalars` gives each scalar's place in the vector passed at run time. `own` and `shared` name
    the `state` leaves that are rows of the per-particle and of the per-group matrix. A tape that
    never runs on over `most` particles at once needs less memory.
    """
    roots = fuse([x if x.varying else _per_particle(x) for x in outputs])
    order = walk(roots)
    needed_if = guards(order, roots)
    if needed_if:
        order = walk([*needed_if.values(), *roots])
    if most <= SCALAR_SIZE:
        order = by_depth(order)
    partners = sin_cos_pairs(order, needed_if)
    rows = {name: (CODES["own"], row) for row, name in enumerate(own)}
    rows |= {name: (CODES["shared"], row) for row, name in enumerate(shared)}
    uses = Counter(arg for node in order for arg in node.args)
    uses.update(roots)

    registers = _Registers(min(most + -most % 16 + SCALAR_SIZE, VECTOR_SIZE))
    prelude: list[int] = []
    loads: list[int] = []
    body: list[int] = []
    # Loads all run before the body, so they take their registers first.
    for node in sorted(order, key=lambda node: node.op != "state"):
        if node.op == "discretised":
            prelude += _routine_call(node, registers)
        elif node.op == "entry":
            (call,) = node.args
            registers[node] = registers[call] + SCALAR_SIZE * (len(call.args) + node.value)
        elif node not in registers:
            op, to = node.op, registers.assign(node)
            run = loads if op == "state" else body if node.varying else prelude
            code, *operands = (
                rows[node.value]
                if op == "state"
                else (_code(node), *map(registers.__getitem__, node.args))
            )
            if op == "const":
                operands = list(struct.unpack("q", struct.pack("d", node.value)))
            elif op == "array":
                operands = [node.value.address]
            elif op == "scalar":
                operands = [scalars[node.value]]
            elif op in ("gauss", "uniform"):
                operands = [node.value, *operands]
            elif node in partners:
                other = registers.assign(partners[node])
                to, cosine = (to, other) if op == "sin" else (other, to)
                code, operands = CODES["sincos"], [*operands, cosine]
            # A scalar fills its register, so its second place gives a guard that is never 0.
            guard = registers[needed_if[node]] + 1 if node in needed_if else 0
            run += [*[code, to, *operands, 0, 0][:5], guard]
        for arg in node.args:
            uses[arg] -= 1
            if arg.varying and not uses[arg]:
                registers.free.append(registers[arg])

    starts = np.cumsum([HEADER_SIZE, len(prelude), len(loads), len(body)])
    results = [registers[root] for root in roots]
    tape = np.array([*starts, registers.memory, *prelude, *loads, *body, *results], np.int64)
    if arrays := [node.value for node in order if node.op == "array"]:
        weakref.finalize(tape, arrays.clear).atexit = False  # They must outlive the tape.
    return tape


def _code(node: Node) -> int:
    if node.op in SPECIAL:
        return address_of(node.op, len(node.args))
    return CODES["const" if node.op == "array" else node.op]


class _Registers(dict[Node, int]):
    """Where each node's value lies. Registers with a value per particle are used again."""

    def __init__(self, vector_size: int) -> None:
        self._vector_size = vector_size
        self.free: list[int] = []
        self.memory = SCALAR_SIZE  # 0 stands for an operand that an instruction lacks.

    def assign(self, node: Node) -> int:
        if not node.varying:
            self[node], self.memory = self.memory, self.memory + SCALAR_SIZE
        elif self.free:
            self[node] = self.free.pop()
        else:
            self[node], self.memory = self.memory + 1, self.memory + self._vector_size
        return self[node]


def _routine_call(node: Node, registers: _Registers) -> list[int]:
    """Give a routine a block of registers: its arguments, then its results, then its scratch."""
    assert not node.varying
    start = registers[node] = registers.memory
    registers.memory += routine_memory(node.value)
    instructions = []
    for number, arg in enumerate(node.args):
        instructions += [CODES["copy"], start + SCALAR_SIZE * number, registers[arg], 0, 0, 0]
    return [*instructions, -address_of_routine(), start, node.value, 0, 0, 0]


def _per_particle(node: Node) -> Node:
    copy = Node(node.graph, "copy", (node,), None)
    copy.varying = True
    return copy
