"""The bytes of a fleet's checkpoint, which may hold only what changed since an earlier one.

    "NTFC", format version (u16), CRC-32 of all before the snapshot (u32), length of the JSON (u32),
    length of the heads (u32), a JSON object, the heads of the log's links, then a snapshot.

Any other checkpoint is a snapshot alone, unless it must say where its model's tables are.
"""

import struct
import zlib
from collections.abc import Sequence
from typing import NamedTuple

import orjson

from nestrack_server.common.errors import Damaged
from nestrack_server.store.interface import Position
from nestrack_server.store.links import Configured

VERSION = 1
_MAGIC = b"NTFC"
_ENVELOPE = struct.Struct("<4sHIII")


class Increment(NamedTuple):
    snapshot: bytes
    base: Position | None = None
    """The checkpoint that it builds on."""
    revision: int = 0
    members: int = 0
    """How many it holds."""
    heads: bytes = b""
    configured: Sequence[Configured] = ()
    tables: Position | None = None
    """The checkpoint with the tables that the snapshot lacks; by default, the session's first."""


def encode(increment: Increment) -> bytes:
    snapshot, base, revision, members, heads, configured, tables = increment
    fields = {"base": base, "revision": revision, "members": members, "configured": configured}
    text = orjson.dumps(
        fields | {"tables": tables}, default=list, option=orjson.OPT_SERIALIZE_NUMPY
    )
    envelope = _ENVELOPE.pack(_MAGIC, VERSION, zlib.crc32(text + heads), len(text), len(heads))
    return b"".join([envelope, text, heads, snapshot])


def decode(data: bytes) -> Increment:
    """Return any checkpoint's contents, or raise Damaged. The snapshot has its own checksum."""
    if data[:4] != _MAGIC or len(data) < _ENVELOPE.size:
        return Increment(data)
    _, version, checksum, text_size, heads_size = _ENVELOPE.unpack_from(data)
    if version != VERSION:
        raise Damaged(f"it has format {version}; this version of Nestrack reads {VERSION}")
    end = _ENVELOPE.size + text_size + heads_size
    body = data[_ENVELOPE.size : end]
    if zlib.crc32(body) != checksum:
        raise Damaged("it fails its checksum")
    fields = orjson.loads(body[:text_size])
    base = fields["base"] and Position(*fields["base"])
    configured = [Configured(Position(*at), settings) for at, settings in fields["configured"]]
    heads, counts = body[text_size:], (fields["revision"], fields["members"])
    tables = Position(*fields["tables"]) if fields.get("tables") else None
    return Increment(data[end:], base, *counts, heads, configured, tables)
