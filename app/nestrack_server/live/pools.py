"""Threads that keep work off the event loop, and share themselves out fairly.

A session has at most one job in a pool, and a job lasts about `SLICE`, so busy sessions take turns.
One row or forecast can't be divided, though, and its cost isn't always known before it runs. So a
job that overruns keeps its thread, and the pool starts another for those that wait. Work that
nobody wants any more stops at its next step.
"""

import asyncio
import math
import threading
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from time import perf_counter
from typing import Any, TypeVar

from nestrack.kernels.core import interrupts

T = TypeVar("T")
SLICE = 0.005
_TURN = 0.1  # Of a long job.
_MOST_OVERRUNS = 256
Done = Callable[[Any, Exception | None], None]


class LongJobs:
    """While small jobs are about, long ones take turns, so as to leave them a core.

    That also leaves them few rivals for the interpreter's lock, which each row needs many times.
    """

    def __init__(self, cores: int) -> None:
        self.small_job_at = -math.inf
        self._at_once = max(cores - 1, 1)
        self._queue: deque[Task] = deque()  # The first few may run.
        self._moved = threading.Condition()

    def take_turn(self, task: "Task") -> None:
        """Go to the back, and wait. One that is ahead may never come by again, so not for long."""
        self.leave(task)
        if perf_counter() < self.small_job_at + 1:
            with self._moved:
                self._queue.append(task)
                wait = 2 * _TURN * len(self._queue)
                self._moved.wait_for(lambda: self._queue.index(task) < self._at_once, wait)

    def leave(self, task: "Task") -> None:
        with self._moved:
            if task in self._queue:
                self._queue.remove(task)
                self._moved.notify_all()


class Task:
    """A job in a pool."""

    __slots__ = ("done", "is_overrun", "is_unwanted", "job", "started", "turn_ends")

    def __init__(self, job: Callable[[], Any], done: Done) -> None:
        self.job, self.done = job, done
        self.started = self.turn_ends = 0.0
        self.is_overrun = self.is_unwanted = False

    def stop(self) -> None:
        """Have it end with `Interrupted`, unless it finishes first."""
        self.is_unwanted = True


class Pool:
    """A bounded pool with a first-come queue; leaner than an executor, as so many rows cross it.

    A job that has run for `patience` seconds no longer counts against its threads.
    """

    def __init__(
        self,
        name: str,
        threads: int,
        patience: float | None = None,
        long_jobs: LongJobs | None = None,
    ) -> None:
        self._long_jobs = long_jobs or LongJobs(threads)
        self._name = name
        self._unstarted = threads
        self._patience = patience
        self._waiting: deque[Task] = deque()
        self._running: set[Task] = set()
        self._sleepers: list[threading.Lock] = []
        self._guard = threading.Lock()
        self._loop = asyncio.get_running_loop()
        self._is_watched = False

    def submit(self, job: Callable[[], Any], done: Done) -> Task:
        """Run `job` in a thread, and then `done(result, error)` on the event loop."""
        with self._guard:
            self._waiting.append(task := Task(job, done))
            if self._sleepers:
                self._sleepers.pop().release()  # The last to sleep has the warmest cache.
            elif self._unstarted:
                self._start_thread()
            elif self._patience and not self._is_watched:
                self._is_watched = True
                self._loop.call_later(self._patience / 4, self._relieve)
        return task

    def _start_thread(self) -> None:
        threading.Thread(target=self._work, name=self._name, daemon=True).start()
        self._unstarted -= 1

    def _relieve(self) -> None:
        """Replace the threads whose jobs overrun, for as long as other jobs wait."""
        assert self._patience
        with self._guard:
            self._is_watched = bool(self._waiting)
            if self._is_watched:
                self._loop.call_later(self._patience / 4, self._relieve)
                latest = perf_counter() - self._patience
                for task in self._running if len(self._running) < _MOST_OVERRUNS else ():
                    if task.started < latest and not task.is_overrun:
                        task.is_overrun, self._unstarted = True, self._unstarted + 1
                        self._start_thread()

    async def run(self, job: Callable[[], T], unless: "asyncio.Future[Any] | None" = None) -> T:
        """Return a job's result. It is stopped if this is cancelled, or `unless` is done first."""
        future: asyncio.Future[T] = self._loop.create_future()

        def done(result: T, error: Exception | None) -> None:
            if future.cancelled():
                return
            if error is None:
                future.set_result(result)
            else:
                future.set_exception(error)

        task = self.submit(job, done)
        if unless:
            unless.add_done_callback(lambda _: task.stop())
        try:
            return await future
        finally:
            task.stop()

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
                if task := self._waiting.popleft() if self._waiting else None:
                    task.started = perf_counter()
                    task.turn_ends = task.started + _TURN
                    self._running.add(task)
                else:
                    self._sleepers.append(alarm)
            if task is None:
                alarm.acquire()
            elif not self._perform(task):
                return

    def _between_steps(self, task: Task) -> None:
        if perf_counter() > task.turn_ends:
            self._long_jobs.take_turn(task)
            task.turn_ends = perf_counter() + _TURN
        if task.is_unwanted:
            raise interrupts.Interrupted

    def _perform(self, task: Task) -> bool:
        """Return whether this thread still belongs to the pool."""
        interrupts.set_hook(partial(self._between_steps, task))
        try:
            outcome = task.job(), None
        except Exception as error:
            outcome = None, error  # type: ignore[assignment]
        interrupts.set_hook(None)
        if task.turn_ends > task.started + _TURN:
            self._long_jobs.leave(task)
        with self._guard:
            self._running.remove(task)
        done, task.job, task.done = task.done, _nothing, _nothing  # They may hold a tracker.
        try:  # noqa: SIM105
            self._loop.call_soon_threadsafe(done, *outcome)
        except RuntimeError:  # The server has stopped.
            pass
        return not task.is_overrun


def _nothing(*_: object) -> None:
    pass


class Pools:
    """The server's pools. Sessions whose rows are known to be long have one of their own."""

    def __init__(self, threads: int) -> None:
        self.long_jobs = long_jobs = LongJobs(threads)
        self.quick = Pool("quick", threads, 4 * SLICE, long_jobs)
        self.heavy = Pool("heavy", max(threads, 2), 1.0, long_jobs)
        self.chores = Pool("chores", 4, 0.1, long_jobs)
        # However many smooth at once, they take one core; and jobs here run in their order.
        self.reruns = Pool("reruns", 1, None, long_jobs)
