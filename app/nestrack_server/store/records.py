"""The bytes of a batch, the same in every engine.

    "NTLG", format version (u16), CRC-32 of the rest (u32),
    batch number (u64), rows accepted so far (u64), rows in this batch (u32), its kind (u8),
    then lines of JSON: a row, its reply, a row, its reply...

Pairs beyond the count of rows are refused rows, kept so that a resend gets the same refusal.

Format 1 has two kinds: rows, and a reset. Format 2 adds a change, whose one line says what it is,
and a fleet's rows, whose lines follow a table of `links`. A batch has the lowest that will do.
"""

import struct
import zlib
from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
import orjson

from nestrack_server.common.errors import Damaged
from nestrack_server.store.interface import Batch, Position, Sliceable
from nestrack_server.store.links import LINK_BYTES, Linked, buckets_in, read_linked

VERSION = 2
_MAGIC = b"NTLG"
_ENVELOPE = struct.Struct("<4sHI")
_FIELDS = struct.Struct("<QQIB")
_START = _ENVELOPE.size + _FIELDS.size
_ROWS, _RESET, _CHANGE, _LINKED = range(4)

Entry = tuple[bytes, bytes]  # A row in canonical form, and its reply.


class Record(NamedTuple):
    """A decoded batch."""

    accepted: Sequence[Entry]
    refused: Sequence[Entry] = ()
    reset: bool = False
    change: bytes = b""
    """JSON: something else that was done to the session. See `live.changes`."""
    links: bytes = b""
    """In a fleet, a link for each accepted row."""


def encode(end: Position, last_seqs: dict[str, int], record: Record) -> Batch:
    """Return the batch that takes a log to `end`."""
    kind = _CHANGE if record.change else _LINKED if record.links else int(record.reset)
    lines = record.change or b"\n".join(chain(*record.accepted, *record.refused))
    body = b"".join([_FIELDS.pack(*end, len(record.accepted), kind), record.links, lines])
    version = 1 if kind in (_ROWS, _RESET) else 2
    return Batch(end, last_seqs, _ENVELOPE.pack(_MAGIC, version, zlib.crc32(body)) + body)


def decode(batch: Batch) -> Record:
    """Return a batch's contents, or raise Damaged."""
    count, kind = _checked(batch)
    if kind == _CHANGE:
        return Record([], [], change=batch.data[_START:])
    start = _START + count * LINK_BYTES * (kind == _LINKED)
    lines = batch.data[start:].split(b"\n")
    entries = list(zip(lines[::2], lines[1::2], strict=False))
    return Record(entries[:count], entries[count:], kind == _RESET, links=batch.data[_START:start])


def _checked(batch: Batch) -> tuple[int, int]:
    count, kind = _fields(batch.end, batch.data)
    if _ENVELOPE.unpack_from(batch.data)[2] != zlib.crc32(memoryview(batch.data)[_ENVELOPE.size :]):
        raise Damaged(f"{_named(batch.end)} fails its checksum")
    return count, kind


def _fields(end: Position, data: bytes) -> tuple[int, int]:
    """Return a batch's count of rows and its kind, given at least its first bytes."""
    if not isinstance(data, bytes) or len(data) < _START:
        raise Damaged(f"{_named(end)} is cut short")
    magic, version, _ = _ENVELOPE.unpack_from(data)
    if magic == _MAGIC and not 1 <= version <= VERSION:
        raise Damaged(f"{_named(end)} has format {version}; this version reads 1 to {VERSION}")
    number, rows, count, kind = _FIELDS.unpack_from(data, _ENVELOPE.size)
    if magic != _MAGIC or (number, rows) != end or (kind > _RESET) != (version == 2):
        raise Damaged(f"{_named(end)} fails its checksum")
    return count, kind


def _named(end: Position) -> str:
    return f"the stored batch that ends at index {end.rows}"


def linked_row(end: Position, data: Sliceable, index: int) -> Linked | None:
    """Return one row of a fleet's batch, reading no other; None if the batch starts after it."""
    count, _ = _fields(end, data[:_START])
    place = index - (end.rows - count) - 1
    return read_linked(data, _START, count, place, index) if place >= 0 else None


def in_bucket(batch: Batch, bucket: int) -> list[Linked]:
    """Return the rows of a fleet's batch whose keys are in a bucket."""
    count, _ = _checked(batch)
    buckets = buckets_in(batch.data[_START : _START + count * LINK_BYTES])
    first = batch.end.rows - count + 1
    places = np.flatnonzero(buckets == bucket).tolist()
    return [read_linked(batch.data, _START, count, place, first + place) for place in places]


def reindexed(batch: Batch) -> Batch:
    """Return a batch that was read back with its `last_seqs`, ready for another log."""
    rows = (orjson.loads(row) for row, _ in decode(batch).accepted)
    return batch._replace(
        last_seqs={row.get("source", ""): row["seq"] for row in rows if "seq" in row}
    )
