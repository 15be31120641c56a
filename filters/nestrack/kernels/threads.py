"""Spread a kernel over threads. No result depends on where the work is cut, or who does it."""

import os
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

# Waking a thread costs about as much as this many particles.
PARTICLES_PER_THREAD = 16_384
# More than one, so that a thread that wakes late or runs slowly leaves its work to the others.
_RANGES_PER_THREAD = 4

_threads = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
_pool: ThreadPoolExecutor


def _start_pool() -> None:
    global _pool
    _pool = ThreadPoolExecutor(max(1, _threads - 1), thread_name_prefix="nestrack-kernel")


_start_pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_pool)


def set_threads(count: int) -> None:
    """Let one large tracker use this many threads. The default is one per core."""
    global _threads
    if count < 1:
        raise ValueError("at least one thread is needed")
    _threads = count
    _start_pool()


def thread_count() -> int:
    return _threads


def is_threaded(particles: int) -> bool:
    """Tell whether a job of this size is worth spreading."""
    return particles >= 2 * PARTICLES_PER_THREAD and _threads > 1


def spread(
    kernel: Callable[..., object], units: int, particles: int, *args: object, grain: int = 1
) -> int:
    """Call `kernel(*args, first, last)` on ranges that cover `units` independent pieces of work.

    `particles` measures the whole job, to judge how many threads it can keep busy. Each range
    begins at a multiple of `grain`. Return the number of ranges.
    """
    if particles < 2 * PARTICLES_PER_THREAD or _threads == 1 or units <= grain:
        kernel(*args, 0, units)
        return 1
    grains, worth = -(-units // grain), particles // PARTICLES_PER_THREAD
    workers = min(_threads, grains, worth)
    count = min(_RANGES_PER_THREAD * workers, grains, worth)
    cuts = [min(units, grains * number // count * grain) for number in range(count + 1)]
    ranges = deque(pairwise(cuts))

    def work(take: Callable[[], tuple[int, int]]) -> None:
        while True:
            try:
                span = take()
            except IndexError:
                return
            kernel(*args, *span)

    # From opposite ends, so that a thread mostly meets the particles that are in its own cache.
    helpers = [_pool.submit(work, ranges.pop) for _ in range(1, workers)]
    work(ranges.popleft)
    for helper in helpers:
        if not helper.cancel():  # If other trackers hold the pool, don't wait for them.
            helper.result()
    return count
