"""A whole bootstrap step in one call: resample, move and weigh a window of blocks at a time."""

import math

import numpy as np

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.instructions import BLOCK, MEMORY, VECTOR_SIZE
from nestrack.kernels.core.jit import INT, INTS, MATRIX, VECTOR, kernel, linked
from nestrack.kernels.particles.resampling import allocate
from nestrack.kernels.particles.weights import LOG_SCALE, linked_summarise, store_block
from nestrack.kernels.tape.runner import run_block, run_prelude

KEEP = -1
# Up to this many particles times entries of the tape, a step takes some ten microseconds.
BRIEF_WORK = 250_000
# Few enough particles that their ancestors stay in the cache.
_WINDOW = 32 * BLOCK


@kernel(INTS, VECTOR, INT, INT, MATRIX, MATRIX, MATRIX, MATRIX, INT, INT)
def bootstrap_step(
    tape: Ints, scalars: Reals, key: int, scheme: int, old: Reals, old_summary: Reals,
    cloud: Reals, summary: Reals, first: int, last: int,
) -> None:  # fmt: skip
    """Like `advance_range`, but first resample with a comb, unless `scheme` is KEEP."""
    count, memory = cloud.shape[1], np.empty(tape[MEMORY] + VECTOR_SIZE)
    ancestors = np.empty(0 if scheme == KEEP else min(count, _WINDOW), np.uint32)
    before, offset = old[len(old) - 2], -old_summary[0, LOG_SCALE]
    if scheme != KEEP:
        before, offset = before[:0], -math.log(count)
    run_prelude(tape, memory, scalars)
    for start in range(first, last, BLOCK):
        at, size = (start - first) % _WINDOW, min(BLOCK, last - start)
        if scheme != KEEP and at == 0:
            allocate(old, old_summary, scheme, key + 1, count, ancestors[: last - start], start)
        run_block(tape, memory, scalars, key, old, ancestors[at:], old, 0, start, size)
        store_block(tape, memory, before, offset, cloud, summary, start // BLOCK)
    if last - first == count:
        linked_summarise(summary)


linked_step = linked(bootstrap_step)


@kernel(INTS, VECTOR, INT, INT, MATRIX, MATRIX, MATRIX, MATRIX, brief=True)
def brief_bootstrap_step(
    tape: Ints, scalars: Reals, key: int, scheme: int, old: Reals, old_summary: Reals,
    cloud: Reals, summary: Reals,
) -> None:  # fmt: skip
    """Run `bootstrap_step` on a whole, small cloud."""
    linked_step(tape, scalars, key, scheme, old, old_summary, cloud, summary, 0, cloud.shape[1])
