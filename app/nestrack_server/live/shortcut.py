"""Filtering on the event loop itself, where that costs less than going to a thread and back.

Nothing else is served meanwhile, and a row's cost is known only afterwards. So a session earns the
shortcut by a run of cheap rows, and one row that holds the loop up loses it for a long time.
A model with `rates` never takes it: a row after a long gap needs many steps, with no warning.
"""

import asyncio
import sys
import time
from collections.abc import Callable

from nestrack.kernels.warming import is_warm
from nestrack_server.live.intake import Frame
from nestrack_server.live.pools import SLICE, Done, Pool, Task

_CHEAP = 0.0005  # Seconds of waiting rows that may be filtered here; some five thread hops.
_MEMORY = 0.9  # How much of a row's cost is still expected of the row after it.
_PENALTY = 100  # A stall bars the session for this many times its length.

# CPU time, so that waiting for a core or for the interpreter isn't held against a session.
# Windows counts that too coarsely.
_clock = time.perf_counter if sys.platform == "win32" else time.thread_time

Work = Callable[[], list[Frame]]


class Shortcut:
    """One session's choice between the event loop and a pool."""

    def __init__(self, waiting_rows: Callable[[], int]) -> None:
        self._waiting_rows = waiting_rows
        self._loop = asyncio.get_running_loop()
        self._row_cost = SLICE  # The recent peak. The first rows build the model's tapes.
        self._spent = 0.0  # On frames that aren't finished yet.
        self._barred_until = 0.0
        self._task: Task | None = None

    def submit(self, work: Work, pool: Pool, done: Done, is_steady: bool = True) -> None:
        """As `Pool.submit`. Only work that `is_steady` costs about what it did before."""
        if is_steady and self._is_cheap():
            # Once the frames that arrived together have all been queued.
            self._loop.call_soon(self._run_here, work, pool, done)
        else:
            self._task = pool.submit(lambda: self._timed(work), done)

    def stop(self) -> None:
        """Interrupt the work that is in a pool, if any."""
        if self._task:
            self._task.stop()

    def _is_cheap(self) -> bool:
        # Until every kernel is loaded, any row may be the first to need one.
        return self._waiting_rows() * self._row_cost < _CHEAP and is_warm()

    def _run_here(self, work: Work, pool: Pool, done: Done) -> None:
        if not self._is_cheap() or time.monotonic() < self._barred_until:
            self._task = pool.submit(lambda: self._timed(work), done)
            return
        try:
            frames = self._timed(work, here=True)
        except Exception as error:
            done(None, error)
        else:
            done(frames, None)

    def _timed(self, work: Work, here: bool = False) -> list[Frame]:
        start = _clock()
        frames = work()
        cost = _clock() - start
        if here and cost > SLICE:
            self._barred_until = time.monotonic() + _PENALTY * cost
        self._spent += cost
        if frames:
            # Repeats and refusals are cheap in any session, and say nothing of its next row.
            rows = sum(len(frame.accepted) for frame in frames)
            remembered = self._row_cost * _MEMORY ** min(rows, 100)
            self._row_cost, self._spent = max(self._spent / max(rows, 1), remembered), 0
        return frames
