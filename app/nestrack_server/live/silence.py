"""Lets a session's time run on by the server's clock when its whole feed stops.

That is what turns `silent` alerts on with no row. Each such tick is logged with its events, so a
replay repeats it and never reads the clock.
"""

import asyncio
import math
import time
from collections.abc import Callable

from nestrack import Tracker

# A feed has stopped when no row has come for this long, or for its shortest `silent` if less.
_LONGEST_PAUSE = 10.0
_RECONNECT_SECONDS = 30.0  # As much again for producers, after the server itself was away.
_BETWEEN_TICKS = 0.25


def shortest_silence(tracker: Tracker) -> float | None:
    """Return the least `silent` among a tracker's alerts, if it has one."""
    rules = (tracker.settings.alerts or {}).values()
    return min((rule.silent for rule in rules if rule.silent), default=None)


class FeedClock:
    """It calls `ring` at or before the time that a tick is due, with or without a tracker."""

    def __init__(self, ring: Callable[[], object]) -> None:
        self.due = math.inf
        """By the wall clock."""
        self._ring = ring
        self._timer: asyncio.TimerHandle | None = None
        self._rings_at = math.inf
        self._pause: float | None = None
        self._index, self._heard = -1, 0.0
        self._not_before = 0.0

    @property
    def is_set(self) -> bool:
        return self._index >= 0

    def start(self, tracker: Tracker, heard: float, was_away: bool) -> None:
        """Begin with the time at which the last row arrived, or 0 if that is unknown."""
        self._index, self._heard = tracker.index, heard or time.time()
        if was_away:
            self._not_before = time.time() + min(shortest_silence(tracker) or 0, _RECONNECT_SECONDS)

    def configure(self, tracker: Tracker) -> None:
        shortest = shortest_silence(tracker)
        self._pause = shortest and min(shortest, _LONGEST_PAUSE)
        self.due = math.inf
        self.follow(tracker)

    def follow(self, tracker: Tracker) -> None:
        """Take note of a tracker that has had rows or a change."""
        if tracker.index != self._index:
            self._index, self._heard = tracker.index, time.time()
        if self._pause:
            seconds = tracker.silence_due
            due = math.inf if seconds is None else self._heard + max(seconds, self._pause)
            self.set(max(due, self._not_before))

    def set(self, due: float) -> None:
        self.due = due
        if due < self._rings_at:  # A busy feed keeps putting it off, which needs no new timer.
            self.stop()
            self._rings_at = due
            self._timer = asyncio.get_running_loop().call_later(due - time.time(), self._wake)

    def _wake(self) -> None:
        self._rings_at = math.inf
        if self.due > time.time():
            self.set(self.due)
        else:
            self._ring()

    def tick(self) -> float | None:
        """Return the seconds since the last row, if a tick is due."""
        now = time.time()
        if now < self.due:
            return None
        self._not_before = now + _BETWEEN_TICKS
        return now - self._heard

    def stop(self) -> None:
        self._rings_at = math.inf
        if self._timer:
            self._timer.cancel()
