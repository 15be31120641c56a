"""The bytes of a batch, the same in every engine.

    "NTLG", format version (u16), CRC-32 of the rest (u32),
    batch number (u64), rows accepted so far (u64), rows in this batch (u32), is a reset (u8),
    then lines of JSON: a row, its reply, a row, its reply...

Pairs beyond the count of rows are refused rows, kept so that a resend gets the same refusal.
"""

import struct
import zlib
from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import orjson

from nestrack_server.common.errors import Damaged
from nestrack_server.store.interface import Batch, Position

VERSION = 1
_MAGIC = b"NTLG"
_ENVELOPE = struct.Struct("<4sHI")
_FIELDS = struct.Struct("<QQI?")

Entry = tuple[bytes, bytes]  # A row in canonical form, and its reply.


class Record(NamedTuple):
    """A decoded batch."""

    accepted: Sequence[Entry]
    refused: Sequence[Entry] = ()
    reset: bool = False


def encode(end: Position, last_seqs: dict[str, int], record: Record) -> Batch:
    """Return the batch that takes a log to `end`."""
    body = _FIELDS.pack(*end, len(record.accepted), record.reset)
    body += b"\n".join(chain(*record.accepted, *record.refused))
    return Batch(end, last_seqs, _ENVELOPE.pack(_MAGIC, VERSION, zlib.crc32(body)) + body)


def decode(batch: Batch) -> Record:
    """Return a batch's contents, or raise Damaged."""
    data, start = batch.data, _ENVELOPE.size + _FIELDS.size
    where = f"the stored batch that ends at index {batch.end.rows}"
    if not isinstance(data, bytes) or len(data) < start:
        raise Damaged(f"{where} is cut short")
    magic, version, checksum = _ENVELOPE.unpack_from(data)
    if magic == _MAGIC and version != VERSION:
        raise Damaged(f"{where} has format {version}; this version of Nestrack reads {VERSION}")
    number, rows, count, reset = _FIELDS.unpack_from(data, _ENVELOPE.size)
    whole = magic == _MAGIC and checksum == zlib.crc32(memoryview(data)[_ENVELOPE.size :])
    if not whole or (number, rows) != batch.end:
        raise Damaged(f"{where} fails its checksum")
    lines = data[start:].split(b"\n")
    entries = list(zip(lines[::2], lines[1::2], strict=False))
    return Record(entries[:count], entries[count:], reset)


def reindexed(batch: Batch) -> Batch:
    """Return a batch that was read back with its `last_seqs`, ready for another log."""
    rows = (orjson.loads(row) for row, _ in decode(batch).accepted)
    return batch._replace(
        last_seqs={row.get("source", ""): row["seq"] for row in rows if "seq" in row}
    )
