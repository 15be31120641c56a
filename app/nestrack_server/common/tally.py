"""A count that a limit applies to, which several processes may add to."""

from array import array
from collections.abc import MutableSequence

# What is counted for a whole server: open requests and sockets; the bytes of loaded trackers; the
# part of those that cannot be unloaded, as their sessions are not durable; and how many those are.
COUNTS = "connections", "memory", "pinned_memory", "pinned_sessions"


class Tally:
    """Each process changes only its own one of the `shares`, so none needs a lock."""

    def __init__(self, shares: MutableSequence[int] | memoryview | None = None, own: int = 0):
        self._shares = array("q", [0]) if shares is None else shares
        self._own = own

    def add(self, amount: int) -> None:
        self._shares[self._own] += amount

    @property
    def own(self) -> int:
        return self._shares[self._own]

    @property
    def total(self) -> int:
        return sum(self._shares)
