"""Spread a kernel over threads. Work is cut at fixed places, so results never depend on them."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

# Waking a thread costs about as much as this many particles.
PARTICLES_PER_THREAD = 16_384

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
    grains = -(-units // grain)
    shares = min(_threads, grains, particles // PARTICLES_PER_THREAD)
    cuts = [min(units, grains * share // shares * grain) for share in range(shares + 1)]
    others = [(cuts[share], cuts[share + 1]) for share in range(1, shares)]
    futures = [_pool.submit(kernel, *args, *span) for span in others]
    kernel(*args, 0, cuts[1])
    for future, span in zip(futures, others, strict=True):
        if future.cancel():  # Other trackers hold the pool: don't wait for them.
            kernel(*args, *span)
        else:
            future.result()
    return shares
