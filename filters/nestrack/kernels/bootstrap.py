"""A bootstrap step in one call, for clouds so small that each call from Python counts."""

import math

import numpy as np

from nestrack.kernels.arrays import Ints, Reals
from nestrack.kernels.instructions import MEMORY, VECTOR_SIZE
from nestrack.kernels.jit import INT, INTS, MATRIX, VECTOR, kernel
from nestrack.kernels.resampling import allocate_range
from nestrack.kernels.weights import LOG_SCALE, advance_range, combine_blocks

KEEP = -1


@kernel(INTS, VECTOR, INT, INT, MATRIX, MATRIX, MATRIX, MATRIX)
def bootstrap_step(
    tape: Ints,
    scalars: Reals,
    key: int,
    scheme: int,
    old: Reals,
    old_summary: Reals,
    cloud: Reals,
    summary: Reals,
) -> None:
    """Resample with a comb (unless `scheme` is KEEP), run the tape, and summarise."""
    ancestors = np.empty(0 if scheme == KEEP else cloud.shape[1], np.uint32)
    memory = np.empty(max(tape[MEMORY] + 2 * VECTOR_SIZE, len(summary)))
    before, offset = old[len(old) - 2], -old_summary[0, LOG_SCALE]
    if scheme != KEEP:
        allocate_range(old, old_summary, scheme, key + 1, ancestors, 0, len(old_summary) - 1)
        before, offset = before[:0], -math.log(cloud.shape[1])
    advance_range(
        tape, memory, scalars, key, old, ancestors, old, 0, before, offset, cloud, summary,
        0, len(summary) - 1,
    )  # fmt: skip
    combine_blocks(summary, memory)
