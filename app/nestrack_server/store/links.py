"""Links between the rows in a fleet's log, by which one member's are found without a scan.

Keys are hashed into a fixed number of buckets, so the index has a bounded size and outlives a
member. Each row links to its bucket's previous row, and to the last whose place in the bucket was
a multiple of 64, and of 64². That makes a skip list (Pugh, 1990), which is only ever appended to.
"""

import struct
import zlib
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
import orjson

from nestrack_server.common.errors import Damaged

LEVELS, STRIDE = 3, 64
_BUCKETS = 2**16
HEADS_BYTES = 8 * _BUCKETS * (1 + LEVELS)

# The bucket; whether the row started its member; where its line begins, counted from the batch's
# first line; the lengths of the row and of its reply; the links. Then a CRC-32 of these and both.
_LINK = struct.Struct(f"<H?III{LEVELS}Q")
_CHECKSUM = struct.Struct("<I")
LINK_BYTES = _LINK.size + _CHECKSUM.size
_BUCKET_ONLY = np.dtype({"names": ["bucket"], "formats": ["<u2"], "itemsize": LINK_BYTES})


class Sliceable(Protocol):
    """Bytes, or a stored value that is read only where it is sliced."""

    def __getitem__(self, where: slice, /) -> bytes: ...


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


def buckets_in(table: bytes) -> "np.ndarray[tuple[int, ...], np.dtype[np.uint16]]":
    return np.frombuffer(table, _BUCKET_ONLY)["bucket"]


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


class Heads:
    """Where each bucket's links end: how many rows it has, and its newest at each level."""

    def __init__(self) -> None:
        self._table = np.zeros((_BUCKETS, 1 + LEVELS), "<i8")
        self._cells = self._table.reshape(-1).data  # Far quicker than an array, one cell at a time.
        self.starts: set[int] = set()
        """The indices of the rows that start a member, until they are linked."""

    def of(self, key: str) -> tuple[int, int]:
        """Return how many rows a key's bucket has, and the index of its newest."""
        count, newest = self._table[bucket_of(key), :2].tolist()
        return count, newest

    def link(self, after: int, entries: Sequence[tuple[bytes, bytes]]) -> bytes:
        """Add the rows that follow an index, and return their batch's table of links."""
        parts, offset, starts = [], 0, self.starts
        for index, (row, reply) in enumerate(entries, after + 1):
            bucket, started = bucket_of(orjson.loads(row)["key"]), index in starts
            if started:
                starts.remove(index)
            link = _LINK.pack(
                bucket, started, offset, len(row), len(reply), *self._add(bucket, index)
            )
            parts += link, _checksum(link, row, reply)
            offset += len(row) + len(reply) + 2
        return b"".join(parts)

    def replay(self, after: int, table: bytes) -> None:
        """Add rows that were linked before."""
        for index, bucket in enumerate(buckets_in(table).tolist(), after + 1):
            self._add(bucket, index)

    def _add(self, bucket: int, index: int) -> tuple[int, int, int]:
        cells, at = self._cells, bucket * (1 + LEVELS)
        earlier = cells[at + 1], cells[at + 2], cells[at + 3]
        cells[at] = count = cells[at] + 1
        cells[at + 1] = index
        if count % STRIDE == 0:
            cells[at + 2] = index
            if count % STRIDE**2 == 0:
                cells[at + 3] = index
        return earlier

    def export(self, after: int) -> bytes:
        """Return the buckets that have had a row after an index."""
        changed = np.flatnonzero(self._table[:, 1] > after)
        return np.column_stack([changed, self._table[changed]]).astype("<i8").tobytes()

    def merge(self, exported: bytes) -> None:
        rows = np.frombuffer(exported, "<i8").reshape(-1, 2 + LEVELS)
        self._table[rows[:, 0]] = rows[:, 1:]
