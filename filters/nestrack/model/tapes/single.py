"""Trim a tape for `kernels.tape.single_runs`, which runs it for one state at a time."""

import numpy as np

from nestrack.kernels.core.arrays import Ints
from nestrack.kernels.core.instructions import (
    BODY,
    COPY,
    HEADER_SIZE,
    INSTRUCTION_SIZE,
    LOADS,
    MEMORY,
    OUTPUTS,
    PRELUDE,
    SCALAR,
)


def for_one_state(tape: Ints) -> Ints:
    """Return a tape whose prelude begins with all that it reads of the scalars, and whose outputs
    stay where the prelude left them. Scalars that only the body reads, as a reading mostly is, are
    among the loads. The original keeps any tables alive."""
    prelude, loads, body = (
        tape[tape[run] : tape[run + 1]].reshape(-1, INSTRUCTION_SIZE).tolist()
        for run in (PRELUDE, LOADS, BODY)
    )
    reads = [[*instruction[:-1], 0] for instruction in prelude if instruction[0] == SCALAR]
    rest = [instruction for instruction in prelude if instruction[0] != SCALAR]
    used = {field & -2 for instruction in rest for field in instruction[2:]}
    prelude = [x for x in reads if x[1] in used] + rest
    loads += [x for x in reads if x[1] not in used]
    outputs = tape[tape[OUTPUTS] :].tolist()
    # Such a copy exists only to give an output a value per particle.
    copied = {to: source | 1 for code, to, source, *_ in body if code == COPY and not source & 1}
    body = [x for x in body if not (x[0] == COPY and not x[2] & 1)]
    runs = [
        [field for instruction in run for field in instruction] for run in (prelude, loads, body)
    ]
    starts = np.cumsum([HEADER_SIZE, *map(len, runs)])
    fields = [
        *starts,
        tape[MEMORY],
        *runs[0],
        *runs[1],
        *runs[2],
        *(copied.get(x, x) for x in outputs),
    ]
    return np.array(fields, np.int64)
