"""Threads that keep work off the event loop, and share themselves out fairly.

A session has at most one job in a pool, and a job lasts about `SLICE`, so busy sessions take turns.
One row can't be cut short, though. Sessions whose rows are long therefore have a pool of their own,
as do chores such as compiling a model, and the operating system shares the cores between pools.
"""

import asyncio
import threading
from collections import deque
from collections.abc import Callable, Iterator
from time import perf_counter
from typing import Any, TypeVar

T = TypeVar("T")
SLICE = 0.005
Done = Callable[[Any, Exception | None], None]


class Pool:
    """A bounded pool with a first-come queue; leaner than an executor, as so many rows cross it."""

    def __init__(self, name: str, threads: int) -> None:
        self._name = name
        self._unstarted = threads
        self._jobs: deque[tuple[Callable[[], Any], Done]] = deque()
        self._sleepers: list[threading.Lock] = []
        self._guard = threading.Lock()
        self._loop = asyncio.get_running_loop()

    def submit(self, job: Callable[[], Any], done: Done) -> None:
        """Run `job` in a thread, and then `done(result, error)` on the event loop."""
        with self._guard:
            self._jobs.append((job, done))
            if self._sleepers:
                self._sleepers.pop().release()  # The last to sleep has the warmest cache.
            elif self._unstarted:
                threading.Thread(target=self._work, name=self._name, daemon=True).start()
                self._unstarted -= 1

    async def run(self, job: Callable[[], T]) -> T:
        future: asyncio.Future[T] = self._loop.create_future()

        def done(result: T, error: Exception | None) -> None:
            if future.cancelled():
                return
            if error is None:
                future.set_result(result)
            else:
                future.set_exception(error)

        self.submit(job, done)
        return await future

    async def exhaust(self, steps: Iterator[Any]) -> None:
        """Run an iterator to its end, a slice at a time."""

        def unfinished() -> bool:
            deadline = perf_counter() + SLICE
            return any(perf_counter() > deadline for _ in steps)

        while await self.run(unfinished):
            pass

    def _work(self) -> None:
        alarm = threading.Lock()
        alarm.acquire()
        while not self._loop.is_closed():
            with self._guard:
                task = self._jobs.popleft() if self._jobs else None
                if task is None:
                    self._sleepers.append(alarm)
            if task is None:
                alarm.acquire()
            else:
                self._perform(*task)

    def _perform(self, job: Callable[[], Any], done: Done) -> None:
        try:
            outcome = job(), None
        except Exception as error:
            outcome = None, error  # type: ignore[assignment]
        try:  # noqa: SIM105
            self._loop.call_soon_threadsafe(done, *outcome)
        except RuntimeError:  # The server has stopped.
            pass


class Pools:
    """The server's pools."""

    def __init__(self, threads: int) -> None:
        self.quick = Pool("quick", threads)
        self.heavy = Pool("heavy", max(threads, 2))
        self.chores = Pool("chores", 4)
        self.reruns = Pool("reruns", 1)  # However many smooth at once, they take one core.
