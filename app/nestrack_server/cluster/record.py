"""The bytes of one record in a session's log on JetStream.

    "NTJR", format version (u16), the writer's random name (8 bytes),
    seq of the record before (u64), seq of the last mark before (u64; 0 if this is a mark),
    the log's end here as batch number (i64; -1 before any batch) and rows (u64),
    length of the index (u32), count of parts (u32), each part's seq (u64), then the body.

The body is a JSON index, followed by the batches' bytes. What doesn't fit is in the parts. A record
usually has one batch; a fence has none, and a copied log has many to a record.

A mark's index also has `totals`: every source's last seq so far. Those only rise along the log,
so a row can be found by bisection.
"""

import struct
from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing
from typing import Any, NamedTuple

import orjson

from nestrack_server.cluster.stream import Message
from nestrack_server.common.errors import Damaged
from nestrack_server.store import Batch, Position, records

VERSION = 1
_BUNDLE_SECONDS = 20
_MAGIC = b"NTJR"
_HEAD = struct.Struct("<4sH8sQQqQII")


class Record(NamedTuple):
    """A record as it is in the stream; `seq` is 0 until it is there."""

    seq: int
    writer: bytes
    previous: int
    mark: int
    end: Position | None
    index_size: int
    parts: Sequence[int]
    inline: bytes

    @property
    def last_mark(self) -> int:
        return self.mark or self.seq

    def encode(self) -> bytes:
        end, count = self.end or (-1, 0), len(self.parts)
        fields = self.writer, self.previous, self.mark, *end, self.index_size, count
        head = _HEAD.pack(_MAGIC, VERSION, *fields)
        return head + struct.pack(f"<{count}Q", *self.parts) + self.inline

    @classmethod
    def decode(cls, message: Message) -> "Record":
        data = message.data
        try:
            magic, version, writer, previous, mark, number, rows, size, count = _HEAD.unpack_from(
                data
            )
            parts = struct.unpack_from(f"<{count}Q", data, _HEAD.size)
        except struct.error:
            raise Damaged("a record of the log is cut short") from None
        if magic != _MAGIC:
            raise Damaged("the log holds a message that Nestrack didn't write")
        if version != VERSION:
            raise Damaged(f"the log has format {version}; this version of Nestrack reads {VERSION}")
        end = Position(number, rows) if number >= 0 else None
        inline = data[_HEAD.size + 8 * count :]
        return cls(message.seq, writer, previous, mark, end, size, parts, inline)


class Index(NamedTuple):
    """What is in a record: each batch's number, rows, size and `last_seqs`."""

    batches: list[tuple[int, int, int, dict[str, int]]]
    totals: dict[str, int] | None

    @classmethod
    def of(cls, batches: Sequence[Batch], totals: dict[str, int] | None) -> "Index":
        return cls([(*item.end, len(item.data), item.last_seqs) for item in batches], totals)

    def encode(self) -> bytes:
        return orjson.dumps(self._asdict())

    @classmethod
    def decode(cls, data: bytes) -> "Index":
        try:
            fields: dict[str, Any] = orjson.loads(data)
            return cls(fields["batches"], fields["totals"])
        except (ValueError, KeyError, TypeError):
            raise Damaged("a record of the log has an unreadable index") from None


def unpack(record: Record, body: bytes) -> list[Batch]:
    """Return the batches in a record's whole body."""
    batches, start = [], record.index_size
    for number, rows, size, last_seqs in Index.decode(body[:start]).batches:
        batches.append(Batch(Position(number, rows), last_seqs, body[start : start + size]))
        start += size
    return batches


async def bundles(
    batches: AsyncGenerator[Batch, None], room: int
) -> AsyncGenerator[list[Batch], None]:
    """Yield batches to copy, some `room` bytes at a time: a write for each would take hours.

    A record is trimmed whole, so those of one bundle arrived at about the same time.
    """
    bundle: list[Batch] = []
    size, first = 0, 0.0
    async with aclosing(batches):
        async for batch in batches:
            arrived = records.arrival(batch)
            if bundle and (size + len(batch.data) > room or arrived > first + _BUNDLE_SECONDS):
                yield bundle
                bundle, size = [], 0
            first = first if bundle else arrived
            bundle.append(batch)
            size += len(batch.data)
    if bundle:
        yield bundle
