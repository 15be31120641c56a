"""Keep a tape's prelude from one row to the next, as long as the scalars that it reads stay."""

import math

import numpy as np

from nestrack.kernels.arrays import Ints, Reals
from nestrack.kernels.instructions import INSTRUCTION_SIZE, LOADS, PRELUDE, SCALAR
from nestrack.kernels.jit import piece
from nestrack.kernels.runner import run_prelude


@piece
def refresh_prelude(tape: Ints, memory: Reals, scalars: Reals) -> bool:
    """Run a prelude again in the same memory if it would give anything else; tell if so."""
    at, end = np.uint64(tape[PRELUDE]), np.uint64(tape[LOADS])
    while at < end:
        if tape[at] == SCALAR:
            old = memory[np.uint64(tape[at + np.uint64(1)])]
            new = scalars[np.uint64(tape[at + np.uint64(2)])]
            if old != new or math.copysign(1.0, old) != math.copysign(1.0, new):
                run_prelude(tape, memory, scalars)
                return True
        at += np.uint64(INSTRUCTION_SIZE)
    return False
