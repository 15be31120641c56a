"""A queue of jobs that run one at a time, on the event loop."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable

# Calling a job starts it. Wherever its work then runs, it ends by calling `JobQueue.next`.
# That may not happen before the call returns, so a job never runs inside another.
Job = Callable[[], object]
Step = Callable[[], Awaitable[None]]
# Does a step in its place among a session's rows, once the earlier ones are stored.
InTurn = Callable[[Step], Awaitable[None]]


class JobQueue:
    """`failed` gets the exception of any task that was started here."""

    def __init__(self, failed: Callable[[Exception], None]) -> None:
        self.busy = False
        self._jobs: deque[Job] = deque()
        self._tasks: set[asyncio.Task[None]] = set()
        self._failed = failed
        self._closed = False

    def add(self, job: Job, *, first: bool = False) -> None:
        """Queue a job behind the others, or `first`: right behind the one that is running."""
        if first:
            self._jobs.appendleft(job)
        else:
            self._jobs.append(job)
        if not self.busy:
            self.next()

    def next(self) -> None:
        if not self._closed:
            self.busy = bool(self._jobs)
            if self.busy:
                self._jobs.popleft()()

    def spawn(self, work: Callable[[], Awaitable[None]]) -> "asyncio.Task[None]":
        """Start a task that `close` cancels."""

        async def guarded() -> None:
            try:
                await work()
            except Exception as error:
                self._failed(error)

        task = asyncio.create_task(guarded())
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    def close(self) -> None:
        self._closed = True
        self._jobs.clear()
        for task in self._tasks:
            task.cancel()
