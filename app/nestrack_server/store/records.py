"""The bytes of a batch, the same in every engine.

    "NTLG", format version (u16), CRC-32 of the rest (u32),
    batch number (u64), rows accepted so far (u64), rows in this batch (u32), its kind + 128 (u8),
    the time of its arrival (float64, Unix), then lines of JSON: a row, its reply, a row...

Pairs beyond the count of rows are refused rows, kept so that a resend gets the same refusal. The
lines of a fleet's rows follow a table of `links`. A row that has been erased is two empty lines.
A reset and a change have one line that says what was done, and then one for each event it caused.

Formats 1 and 2 have no time of arrival, and format 1 has only two kinds: rows, and a reset.
A batch has the lowest format that will do.
"""

import struct
import zlib
from collections.abc import Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import orjson

from nestrack_server.common.errors import Damaged
from nestrack_server.store.interface import Batch, Position, Sliceable
from nestrack_server.store.links import LINK_BYTES, Linked, buckets_in, read_linked

VERSION = 3
_MAGIC = b"NTLG"
_ENVELOPE = struct.Struct("<4sHI")
_FIELDS = struct.Struct("<QQIB")
_ARRIVAL = struct.Struct("<d")
_OLD_START = _ENVELOPE.size + _FIELDS.size
_START = _OLD_START + _ARRIVAL.size
_ROWS, _RESET, _CHANGE, _LINKED = range(4)
_DATED = 128

Entry = tuple[bytes, bytes]  # A row in canonical form, and its reply.
ERASED: Entry = b"", b""
EVENTS = b'"events":[{'  # A reply that has events contains this.


class Record(NamedTuple):
    """A decoded batch."""

    accepted: Sequence[Entry]
    refused: Sequence[Entry] = ()
    reset: bool = False
    change: bytes = b""
    """JSON: something else that was done to the session. See `live.changes`."""
    links: bytes = b""
    """In a fleet, a link for each accepted row."""
    events: Sequence[bytes] = ()
    """Those of a reset or a change. A row's are in its reply."""
    arrived: float = 0.0
    """0 if unknown."""


def encode(end: Position, last_seqs: dict[str, int], record: Record) -> Batch:
    """Return the batch that takes a log to `end`."""
    kind = _CHANGE if record.change else _LINKED if record.links else int(record.reset)
    done = [record.change, *record.events] if kind in (_RESET, _CHANGE) else []
    lines = b"\n".join(chain(done, *record.accepted, *record.refused))
    is_dated = bool(record.arrived or record.events)
    fields = _FIELDS.pack(*end, len(record.accepted), kind | _DATED * is_dated)
    body = b"".join([fields, _ARRIVAL.pack(record.arrived) * is_dated, record.links, lines])
    envelope = _ENVELOPE.pack(_MAGIC, _version(kind, is_dated), zlib.crc32(body))
    return Batch(end, last_seqs, envelope + body)


def _version(kind: int, is_dated: bool) -> int:
    return 3 if is_dated else 2 if kind > _RESET else 1


def decode(batch: Batch) -> Record:
    """Return a batch's contents, or raise Damaged."""
    count, kind, start, arrived = _checked(batch)
    links = batch.data[start : start + count * LINK_BYTES * (kind == _LINKED)]
    lines = batch.data[start + len(links) :].split(b"\n")
    if kind in (_RESET, _CHANGE):
        return Record([], [], kind == _RESET, lines[0], b"", lines[1:] or (), arrived)
    entries = list(zip(lines[::2], lines[1::2], strict=False))
    return Record(entries[:count], entries[count:], links=links, arrived=arrived)


def arrival(batch: Batch) -> float:
    """Return when a batch arrived; 0 if it is damaged, or of a format that doesn't say."""
    try:
        return _checked(batch).arrived
    except Damaged:
        return 0.0


def events_in(batch: Batch) -> list[dict[str, Any]]:
    """Return the events in a batch, in order; or raise Damaged."""
    if _checked(batch).kind in (_ROWS, _LINKED) and EVENTS not in batch.data:
        return []
    return events_of(decode(batch))


def events_of(record: Record) -> list[dict[str, Any]]:
    replies = (orjson.loads(reply) for _, reply in record.accepted if EVENTS in reply)
    of_rows = (event for reply in replies for event in reply.get("events", ()))
    return [*of_rows, *map(orjson.loads, record.events)]


class _Head(NamedTuple):
    rows: int
    kind: int
    size: int
    arrived: float


def _checked(batch: Batch) -> _Head:
    head = _head(batch.end, batch.data)
    if _ENVELOPE.unpack_from(batch.data)[2] != zlib.crc32(memoryview(batch.data)[_ENVELOPE.size :]):
        raise Damaged(f"{_named(batch.end)} fails its checksum")
    return head


def _head(end: Position, data: bytes) -> _Head:
    """Read a batch's first bytes."""
    if not isinstance(data, bytes) or len(data) < _OLD_START:
        raise Damaged(f"{_named(end)} is cut short")
    magic, version, _ = _ENVELOPE.unpack_from(data)
    if magic == _MAGIC and not 1 <= version <= VERSION:
        raise Damaged(f"{_named(end)} has format {version}; this version reads 1 to {VERSION}")
    number, rows, count, kind = _FIELDS.unpack_from(data, _ENVELOPE.size)
    # The checksum leaves the version out, so a flag in the kind says it again.
    is_dated, kind = bool(kind & _DATED), kind & ~_DATED
    if magic != _MAGIC or Position(number, rows) != end or version != _version(kind, is_dated):
        raise Damaged(f"{_named(end)} fails its checksum")
    if not is_dated:
        return _Head(count, kind, _OLD_START, 0.0)
    if len(data) < _START:
        raise Damaged(f"{_named(end)} is cut short")
    return _Head(count, kind, _START, _ARRIVAL.unpack_from(data, _OLD_START)[0])


def _named(end: Position) -> str:
    return f"the stored batch that ends at index {end.rows}"


def linked_row(end: Position, data: Sliceable, index: int) -> Linked | None:
    """Return one row of a fleet's batch, reading no other; None if the batch starts after it."""
    count, _, start, _ = _head(end, data[:_START])
    place = index - (end.rows - count) - 1
    return read_linked(data, start, count, place, index) if place >= 0 else None


def in_bucket(batch: Batch, bucket: int) -> list[Linked]:
    """Return the rows of a fleet's batch whose keys are in a bucket."""
    count, _, start, _ = _checked(batch)
    buckets = buckets_in(batch.data[start : start + count * LINK_BYTES])
    first = batch.end.rows - count + 1
    places = np.flatnonzero(buckets == bucket).tolist()
    return [read_linked(batch.data, start, count, place, first + place) for place in places]


def reindexed(batch: Batch) -> Batch:
    """Return a batch that was read back with its `last_seqs`, ready for another log."""
    rows = (orjson.loads(row) for row, _ in decode(batch).accepted if row)
    return batch._replace(
        last_seqs={row.get("source", ""): row["seq"] for row in rows if "seq" in row}
    )
