"""Spread a kernel over threads. No result depends on where the work is cut, or who does it."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

# Waking a thread costs about as much as this many particles.
PARTICLES_PER_THREAD = 16_384
# A call from Python for fewer particles than this would cost more than it evens out.
_LEAST_RANGE = 4096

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
    workers = min(_threads, -(-units // grain), particles // PARTICLES_PER_THREAD)
    ranges = _Ranges(units, grain, workers, least=units * _LEAST_RANGE // particles)

    def work(from_front: bool) -> None:
        while span := ranges.take(from_front):
            kernel(*args, *span)

    # From opposite ends, so that a thread mostly meets the particles that are in its own cache.
    helpers = [_pool.submit(work, False) for _ in range(1, workers)]
    work(True)
    for helper in helpers:
        if not helper.cancel():  # If other trackers hold the pool, don't wait for them.
            helper.result()
    return ranges.count


class _Ranges:
    """Hands out ever shorter ranges, so that threads finish together even if one is slow."""

    def __init__(self, units: int, grain: int, workers: int, least: int) -> None:
        self.count = 0
        self._units, self._grain, self._parts = units, grain, 2 * workers
        self._least = max(1, least // grain)
        self._first, self._last = 0, -(-units // grain)
        self._lock = threading.Lock()

    def take(self, from_front: bool) -> tuple[int, int] | None:
        with self._lock:
            left = self._last - self._first
            if not left:
                return None
            size = min(left, max(self._least, left // self._parts))
            if from_front:
                start, self._first = self._first, self._first + size
            else:
                start = self._last = self._last - size
            self.count += 1
        return start * self._grain, min(self._units, (start + size) * self._grain)
