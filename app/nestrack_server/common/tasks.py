"""Small patterns of concurrency."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Coroutine, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

T = TypeVar("T")
R = TypeVar("R")
logger = logging.getLogger("nestrack")


@contextmanager
def cancellable() -> Iterator[None]:
    """Raise, at the end of the block, a cancellation that was swallowed inside it.

    The NATS client swallows one while it flushes, and so does Python 3.11's `wait_for`, which the
    client uses, if the answer comes at the same moment. A loop would then never stop.
    """
    task = asyncio.current_task()
    assert task is not None
    before = task.cancelling()
    try:
        yield
    finally:
        if task.cancelling() > before:
            raise asyncio.CancelledError


async def each(work: Callable[[T], Awaitable[R]], items: Sequence[T], width: int = 8) -> list[R]:
    """Return the result for each item, with `width` under way at a time; stop at an error."""
    results: dict[int, R] = {}
    waiting = enumerate(items)

    async def worker() -> None:
        for number, item in waiting:
            results[number] = await work(item)

    workers = [asyncio.create_task(worker()) for _ in range(min(width, len(items)))]
    try:
        await asyncio.gather(*workers)
    finally:
        for task in workers:
            task.cancel()
    return [results[number] for number in range(len(items))]


class Background:
    """Tasks that nobody awaits."""

    def __init__(self) -> None:
        self._tasks: set[asyncio.Task[None]] = set()

    def start(self, work: Coroutine[Any, Any, None]) -> None:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._finished)

    def _finished(self, task: "asyncio.Task[None]") -> None:
        self._tasks.discard(task)
        if not task.cancelled() and task.exception():
            logger.error("A background task failed", exc_info=task.exception())

    async def stop(self, grace: float = 0) -> None:
        """Give the tasks `grace` seconds to finish, and cancel the rest."""
        if self._tasks and grace:
            await asyncio.wait(self._tasks, timeout=grace)
        for task in self._tasks:
            task.cancel()
