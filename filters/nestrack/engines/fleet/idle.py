"""Stream time, and which members it has left behind.

The newest time in any row won't do as stream time: one wrong clock would empty the fleet. So
members are dropped only now and then, by the median clock of those heard from lately. In between,
reads pass over those that the last few rows show to be idle, which destroys nothing.
"""

from __future__ import annotations

from collections import deque
from itertools import islice
from statistics import median_low

import numpy as np

from nestrack.engines.fleet.members import CLOCK, HEARD, INDEX, REVISION, Members
from nestrack.kernels.core.arrays import Ints
from nestrack.kernels.rows.opening import LEAP

SWEEP_ROWS = 128
_FEWEST_VOTERS = 3
_MEMBERS_PER_ROW = 8  # The larger the fleet, the more rows it takes to make the time leap.


class Idleness:
    def __init__(self, seconds: float, members: Members) -> None:
        self.seconds = seconds
        self.recent: deque[float] = deque(maxlen=SWEEP_ROWS)
        """The times of the session's last rows."""
        self.settled = -np.inf
        """The stream time at the last sweep."""
        self._members = members

    def now(self) -> float:
        """Return the stream time as the last rows show it."""
        if not self.recent:
            return -np.inf
        usual = median_low(self.recent)
        newest = median_low(islice(reversed(self.recent), self._deciding_rows()))
        if newest < self.recent[-1] <= newest + self.seconds:
            newest = self.recent[-1]
        return newest if usual < newest <= usual + LEAP * self.seconds else usual

    def _deciding_rows(self) -> int:
        return max(1, len(self._members) // _MEMBERS_PER_ROW)

    def idle_among(self, slots: Ints, index: int) -> Ints:
        """Return those of some members that are idle after the row with this index."""
        members, oldest = self._members, self.now() - self.seconds
        slots = slots[members.times[slots, HEARD] < oldest]
        since = index - members.counters[slots, INDEX]
        idle, recent = since >= len(self.recent), list(self.recent)
        # A member whose clock lags isn't idle for that: the stream must have moved on since.
        for at in np.flatnonzero(~idle):
            idle[at] = max(recent[: len(recent) - since[at]][-_FEWEST_VOTERS:]) < oldest
        return np.asarray(slots[idle], np.int64)

    def stalest(self, t: float | None) -> int | None:
        """Return the member that has been silent longest, if it is idle at time `t`."""
        members = self._members
        slots = members.started()
        heard = members.times[slots, HEARD]
        if not (self.now() if t is None else t) - heard.min() > self.seconds:
            return None
        tied = slots[heard == heard.min()]
        return int(tied[members.counters[tied, INDEX].argmin()])

    def sweep(self, index: int, revision: int) -> None:
        """Settle the stream time after the row with this index, and drop the idle members."""
        members = self._members
        indices, times = members.counters[: len(members.keys), INDEX], members.times
        voters = active = np.flatnonzero(indices > index - SWEEP_ROWS)
        if len(voters) < _FEWEST_VOTERS:
            slots = members.started()
            voters = slots[np.argsort(indices[slots])[-_FEWEST_VOTERS:]]
        self.settled = median_low(times[voters, CLOCK].tolist())
        times[active, HEARD] = np.maximum(times[active, HEARD], self.settled)
        members.counters[active, REVISION] = revision
        silent = np.flatnonzero(times[: len(indices), HEARD] < self.settled - self.seconds)
        for slot in silent[indices[silent] > 0].tolist():
            members.remove(slot, revision)
