"""Links between the rows in a fleet's log, by which one member's are found without a scan.

Keys are hashed into a fixed number of buckets, so the index has a bounded size and outlives a
member. Each row links to its bucket's previous row, and to the last whose place in the bucket was
a multiple of 64, and of 64². That makes a skip list (Pugh, 1990), which is only ever appended to.
"""

import struct
import zlib
from collections import deque
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nestrack_server.common.errors import Damaged
from nestrack_server.store.interface import Position, Sliceable

Ints = NDArray[np.int64]
LEVELS, STRIDE = 3, 64
_BUCKETS = 2**16
HEADS_BYTES = 8 * _BUCKETS * (1 + LEVELS)

# The bucket; whether the row started its member; where its line begins, counted from the batch's
# first line; the lengths of the row and of its reply; the links. Then a CRC-32 of these and both.
_LINK = struct.Struct(f"<H?III{LEVELS}Q")
_CHECKSUM = struct.Struct("<I")
LINK_BYTES = _LINK.size + _CHECKSUM.size
_TABLE = np.dtype(
    [
        *(("bucket", "<u2"), ("starts", "?"), ("offset", "<u4"), ("sizes", "<u4", 2)),
        *(("earlier", "<u8", LEVELS), ("checksum", "<u4")),
    ]
)
_WITHOUT_CHECKSUM = np.dtype(
    {"names": ["link"], "formats": [f"V{_LINK.size}"], "itemsize": LINK_BYTES}
)


class Configured(NamedTuple):
    """A change of a fleet's settings, which is part of every member's history."""

    position: Position
    settings: dict[str, Any]


class Linked(NamedTuple):
    """One row of a fleet's log."""

    number: int
    """Its index in the session."""
    entry: tuple[bytes, bytes]
    starts: bool
    """Whether its member went from the prior at this row."""
    earlier: Sequence[int]
    """By level, the index that it links to, or 0."""


def bucket_of(key: str) -> int:
    return zlib.crc32(key.encode()) % _BUCKETS


def buckets_in(table: bytes) -> Ints:
    return np.frombuffer(table, _TABLE)["bucket"].astype(np.int64)


def starts_in(table: bytes) -> list[int]:
    """Return the places in a batch of the rows that started their member."""
    return np.flatnonzero(np.frombuffer(table, _TABLE)["starts"]).tolist()


def read_linked(data: Sliceable, table: int, count: int, place: int, index: int) -> Linked:
    """Return one of a batch's `count` rows, given where its table starts; or raise Damaged."""
    link = data[table + place * LINK_BYTES : table + (place + 1) * LINK_BYTES]
    if len(link) == LINK_BYTES:
        _, starts, offset, row_size, reply_size, *earlier = _LINK.unpack_from(link)
        start = table + count * LINK_BYTES + offset
        lines = data[start : start + row_size + 1 + reply_size]
        row, reply = lines[:row_size], lines[row_size + 1 :]
        if link[_LINK.size :] == _checksum(link[: _LINK.size], row, reply) and earlier[0] < index:
            return Linked(index, (row, reply), starts, earlier)
    raise Damaged(f"the stored row with index {index} fails its checksum")


def _checksum(link: bytes, row: bytes, reply: bytes) -> bytes:
    return _CHECKSUM.pack(zlib.crc32(b"".join((link, row, reply))))


def relinked(table: bytes, entries: Sequence[tuple[bytes, bytes]]) -> bytes:
    """Return a batch's table of links, for rows whose text has changed."""
    return _pointing_at(np.frombuffer(table, _TABLE).copy(), entries)


def _pointing_at(table: NDArray[np.void], entries: Sequence[tuple[bytes, bytes]]) -> bytes:
    rows, replies = zip(*entries, strict=True)
    sizes = np.array([[*map(len, rows)], [*map(len, replies)]])
    lengths = sizes.sum(axis=0) + 2
    table["sizes"], table["offset"] = sizes.T, lengths.cumsum() - lengths
    checksums = map(zlib.crc32, table.view(_WITHOUT_CHECKSUM)["link"].tolist())
    table["checksum"] = [*map(zlib.crc32, replies, map(zlib.crc32, rows, checksums))]
    return table.tobytes()


class Heads:
    """Where each bucket's links end: how many rows it has, and its newest at each level."""

    def __init__(self) -> None:
        self._table = np.zeros((_BUCKETS, 1 + LEVELS), "<i8")
        self.starts: deque[int] = deque()
        """The indices of the rows that start a member, until they are linked."""
        self.configured: list[Configured] = []

    def of(self, key: str) -> tuple[int, int, list[Configured]]:
        """Return how many rows a key's bucket has, its newest's index, and changes of settings."""
        count, newest = self._table[bucket_of(key), :2].tolist()
        return count, newest, self.configured.copy()

    def note(self, position: Position, change: dict[str, Any]) -> None:
        if "configure" in change:
            self.configured.append(Configured(position, change["configure"]))

    def link(
        self, after: int, keys: Sequence[str], entries: Sequence[tuple[bytes, bytes]]
    ) -> bytes:
        """Add the rows that follow an index, and return their batch's table of links."""
        table = np.zeros(len(keys), _TABLE)
        buckets = np.fromiter(map(zlib.crc32, map(str.encode, keys)), np.int64) % _BUCKETS
        table["bucket"], table["earlier"] = buckets, self._add(after, buckets)
        while self.starts and self.starts[0] <= after + len(keys):
            table["starts"][self.starts.popleft() - after - 1] = True
        return _pointing_at(table, entries)

    def replay(self, after: int, table: bytes) -> None:
        """Add rows that were linked before."""
        if table:
            self._add(after, buckets_in(table))

    def _add(self, after: int, buckets: Ints) -> Ints:
        """Move the heads on, and return the rows' links as (rows, levels)."""
        order, places = buckets.argsort(kind="stable"), np.arange(len(buckets))
        buckets, indices = buckets[order], order + (after + 1)
        first, heads = buckets.searchsorted(buckets), self._table[buckets]
        counts = heads[:, 0] + (places - first + 1)
        # For each row and level, the last row so far in its bucket that the level links to.
        is_linked = counts[:, None] % STRIDE ** np.arange(LEVELS) == 0
        last = np.maximum.accumulate(np.where(is_linked, places[:, None], -1))
        newest = np.where(last >= first[:, None], indices[last], heads[:, 1:])
        earlier = np.empty_like(newest)
        earlier[order] = np.where((places > first)[:, None], newest[places - 1], heads[:, 1:])
        self._table[buckets, 0], self._table[buckets, 1:] = counts, newest
        return earlier

    def export(self, after: int) -> bytes:
        """Return the buckets that have had a row after an index."""
        changed = np.flatnonzero(self._table[:, 1] > after)
        return np.column_stack([changed, self._table[changed]]).astype("<i8").tobytes()

    def merge(self, exported: bytes) -> None:
        rows = np.frombuffer(exported, "<i8").reshape(-1, 2 + LEVELS)
        self._table[rows[:, 0]] = rows[:, 1:]
