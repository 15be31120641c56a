"""Run a tape for one state, row after row, keeping its prelude while the scalars it reads stay."""

import math

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.instructions import (
    BODY,
    INSTRUCTION_SIZE,
    LOADS,
    OUTPUTS,
    OWN,
    PRELUDE,
    SCALAR,
    SCALAR_SIZE,
)
from nestrack.kernels.core.jit import INT, routine
from nestrack.kernels.core.pointers import INT_POINTER, POINTER, ahead, as_vector
from nestrack.kernels.tape.runner import fill, run_cheap, run_instructions, run_part

# The memory of a tape begins with this many floats. The first must be 0 before its first run.
MEMORY_HEADER = SCALAR_SIZE


@routine(INT_POINTER, INT, POINTER, POINTER, POINTER, POINTER)
def run_single(
    tape: Ints, length: int, memory: Reals, scalars: Reals, own: Reals, out: Reals
) -> None:
    """Write the outputs of a tape that draws nothing, given the value of each column.

    The tape comes from `model.tapes.single`.
    """
    registers = as_vector(ahead(memory, MEMORY_HEADER), 0)
    kept, at, end = memory[0] != 0, tape[PRELUDE], tape[LOADS]
    while kept and at < end and tape[at] == SCALAR:
        old, new = memory[MEMORY_HEADER + tape[at + 1]], scalars[tape[at + 2]]
        kept = old == new and math.copysign(1.0, old) == math.copysign(1.0, new)
        at += INSTRUCTION_SIZE
    if not kept:
        run_part(as_vector(tape, 0), PRELUDE, registers, as_vector(scalars, 0), 0, 0, SCALAR_SIZE)
        memory[0] = 1.0
    while end < tape[BODY]:
        value = own[tape[end + 2]] if tape[end] == OWN else scalars[tape[end + 2]]
        fill(registers, tape[end + 1] & -2, SCALAR_SIZE, value)
        end += INSTRUCTION_SIZE
    first = tape[OUTPUTS]
    end = run_cheap(as_vector(tape, 0), end, first, registers)
    if end < first:
        run_instructions(as_vector(tape, 0), end, first, registers, as_vector(scalars, 0), 0, 0, 1)
    for number in range(length - first):
        out[number] = memory[MEMORY_HEADER - 1 + tape[first + number]]
