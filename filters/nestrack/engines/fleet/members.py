"""A fleet's members, as rows of arrays. Each member has a slot, which is its row in all of them."""

from __future__ import annotations

import mmap
import sys
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from nestrack.engines.stored.target import Tracked
from nestrack.kernels.core.arrays import Ints, Reals

# The columns of `Members.counters`: the fleet's revision when the slot last changed, the session's
# index and the seq (or -1) of the member's newest row, and how many rows it has had.
REVISION, INDEX, SEQ, ROWS = range(4)
# The columns of `Members.times`: the member's own clock, and the stream time that it was heard at.
CLOCK, HEARD = range(2)

_GROWTH = 1.25
_BYTES_IN_TABLES = 150  # A member's entries in the lists and dictionaries.


@dataclass(slots=True)
class Unpacked:
    """The state of a member that doesn't fit a record."""

    state: Tracked
    recent: list[int]
    """The session's indices of its last few rows, which a later one may withdraw."""
    size: int
    """In bytes."""


def _untouched(rows: int, width: int) -> Reals:
    """Return zeros that take memory a small page at a time, as they are written."""
    pages = mmap.mmap(-1, max(8 * rows * width, 1), access=mmap.ACCESS_COPY)
    return np.frombuffer(pages, count=rows * width).reshape(rows, width)


class Members:
    def __init__(self) -> None:
        self.slots: dict[str, int] = {}
        self.keys: list[str | None] = []
        """By slot; None where it is free."""
        self.sources: list[str] = []
        """The source of each one's newest row."""
        self.counters = np.zeros((0, 4), np.int64)
        self.times = np.zeros((0, 2))
        self.records = np.zeros((0, 0))
        """The state of each member that is one Gaussian."""
        self.banks = np.zeros((0, 0))
        """Their rival explanations. Only the rows of those that are `woken` take any memory."""
        self.woken: set[int] = set()
        self.estimates = np.zeros((0, 0))
        """Each one's newest estimate, unless it is in `replies`."""
        self.replies: dict[int, bytes] = {}
        """As JSON, the newest estimates that say more than an array holds."""
        self.unpacked: dict[int, Unpacked] = {}
        self.slot_bytes = self._object_bytes = 0
        self._free: list[int] = []
        self._sorted: list[str] | None = None

    def __len__(self) -> int:
        return len(self.slots)

    @property
    def memory_bytes(self) -> int:
        banks = len(self.woken) * 8 * self.banks.shape[1]
        return len(self.keys) * self.slot_bytes + banks + self._object_bytes

    def add(self, key: str) -> int:
        """Return the slot of a new member. Its rows of the arrays are the caller's to fill."""
        if not self._free:
            self.extend(len(self.keys) + 1)
        slot = self._free.pop()
        self.slots[key], self.keys[slot], self._sorted = slot, key, None
        self._object_bytes += sys.getsizeof(key)
        return slot

    def extend(self, count: int) -> None:
        """Have at least so many slots."""
        old = len(self.keys)
        if count > len(self.counters):
            capacity = max(count, int(_GROWTH * old) + 16)
            for name in ("counters", "times", "records", "estimates"):
                array = getattr(self, name)
                larger = np.zeros((capacity, array.shape[1]), array.dtype)
                larger[:old] = array[:old]
                setattr(self, name, larger)
            banks, woken = _untouched(capacity, self.banks.shape[1]), list(self.woken)
            banks[woken] = self.banks[woken]
            self.banks = banks
        self.keys += [None] * (count - old)
        self.sources += [""] * (count - old)
        self._free += range(old, count)

    def set_widths(self, record_width: int, bank_width: int, estimate_width: int) -> None:
        self.banks = _untouched(len(self.counters), bank_width)
        self.records = np.zeros((len(self.counters), record_width))
        self.estimates = np.zeros((len(self.counters), estimate_width))
        self.slot_bytes = int(_GROWTH * 8 * (6 + record_width + estimate_width)) + _BYTES_IN_TABLES

    def remove(self, slot: int, revision: int) -> None:
        key = self.keys[slot]
        assert key is not None
        del self.slots[key]
        self.keys[slot], self.sources[slot], self._sorted = None, "", None
        self._object_bytes -= sys.getsizeof(key)
        self.set_reply(slot, None)
        self.set_unpacked(slot, None)
        self.set_bank(slot, None)
        self.counters[slot] = revision, 0, -1, 0
        self._free.append(slot)

    def replace(self, slots: list[int], keys: list[str | None]) -> None:
        """Give slots to other members, or to none; raise ValueError if a key then has two."""
        held, known = self.keys, len(self.slots)
        for slot in slots if self.replies or self.unpacked or self.woken else ():
            self.set_bank(slot, None)
            self.set_reply(slot, None)
            self.set_unpacked(slot, None)
        moved = [(slot, key) for slot, key in zip(slots, keys, strict=True) if held[slot] != key]
        for slot, _ in moved:
            if held[slot] is not None:
                self.remove(slot, 0)
                known -= 1
        added = {key: slot for slot, key in moved if key is not None}
        self.slots |= added
        for slot, key in moved:
            held[slot] = key
        if len(self.slots) != known + sum(key is not None for _, key in moved):
            raise ValueError("it has a member twice")
        self._object_bytes, self._sorted = self._object_bytes + sum(map(sys.getsizeof, added)), None
        self._free = [slot for slot, key in enumerate(self.keys) if key is None]

    def set_reply(self, slot: int, reply: bytes | None) -> None:
        if old := self.replies.pop(slot, None):
            self._object_bytes -= len(old) + _BYTES_IN_TABLES
        if reply:
            self.replies[slot] = bytes(memoryview(reply))  # orjson's own hold a kilobyte or more.
            self._object_bytes += len(reply) + _BYTES_IN_TABLES

    def set_bank(self, slot: int, bank: Reals | None) -> None:
        if bank is not None:
            self.banks[slot] = bank
            self.woken.add(slot)
        elif slot in self.woken:
            self.banks[slot] = 0.0
            self.woken.remove(slot)

    def set_unpacked(self, slot: int, unpacked: Unpacked | None) -> None:
        if old := self.unpacked.pop(slot, None):
            self._object_bytes -= old.size
        if unpacked:
            self.unpacked[slot] = unpacked
            self._object_bytes += unpacked.size

    def changed(self, since: int) -> Ints:
        """Return the slots that were written or freed after a revision."""
        return np.flatnonzero(self.counters[: len(self.keys), REVISION] > since)

    def started(self) -> Ints:
        """Return the slots of the members that have had a row, even if they were reset since."""
        return np.flatnonzero(self.counters[: len(self.keys), INDEX])

    def in_order(self, after: str) -> Iterator[tuple[str, int]]:
        """Yield the keys above `after`, each with its slot."""
        if self._sorted is None:
            self._sorted = sorted(self.slots)
        keys = self._sorted
        for at in range(bisect_right(keys, after), len(keys)):
            yield keys[at], self.slots[keys[at]]
