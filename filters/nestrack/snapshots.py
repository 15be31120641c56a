"""A tracker as bytes. Nothing in them is executed, and all of it is checked on the way in.

The layout, little-endian: the 8 bytes `NESTRACK`, the version (uint32), the CRC-32 of all that
follows (uint32), the header's length (uint64), the header in JSON, then the float64 arrays of each
belief, whose shapes the header lists. Format 1 differs from 2 in the names of the header's keys.
"""

import json
import math
import struct
import zlib
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from nestrack.control.stepping import MOST_ROUNDS, Count
from nestrack.engines.base import Stored, StoredReply
from nestrack.errors import SnapshotError
from nestrack.kernels.arrays import Reals
from nestrack.settings import Kind, Settings

VERSION = 2
_MAGIC = b"NESTRACK"
_PREFIX = struct.Struct("<8sII")
_LENGTH = struct.Struct("<Q")


class _Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, defer_build=True)


@dataclass(slots=True)
class Newest:
    """A source's newest row, and the reply that it got."""

    row: dict[str, Any]
    reply: dict[str, Any]


class Header(_Strict):
    settings: Settings
    model: dict[str, Any]
    """Written out even if it is built in, so that a snapshot never depends on the version."""
    kinds: list[Kind] = Field(default=[], max_length=2)
    """What `auto` chose."""
    index: Count
    latest: dict[str, Any] | None
    sources: dict[str, Annotated[int, Field(ge=0, lt=2**63)]]
    newest: dict[str, Newest]
    engine: dict[str, Any] = {}
    shapes: list[list[list[Count]]] = []


def write(header: Header, stored: Stored) -> bytes:
    header.engine, exported = stored
    header.shapes = [[list(array.shape) for array in arrays] for arrays in exported]
    text = json.dumps(
        header.model_dump(), separators=(",", ":"), default=np.ndarray.tolist
    ).encode()
    arrays = (array.astype("<f8", copy=False).tobytes() for part in exported for array in part)
    body = b"".join([_LENGTH.pack(len(text)), text, *arrays])
    return _PREFIX.pack(_MAGIC, VERSION, zlib.crc32(body)) + body


def read(data: bytes) -> tuple[Header, Stored]:
    """Return the header and the engine's state; raise ValueError if anything is amiss."""
    if len(data) < _PREFIX.size + _LENGTH.size or data[:8] != _MAGIC:
        raise SnapshotError("these bytes are not a Nestrack snapshot")
    _, version, checksum = _PREFIX.unpack_from(data)
    if not 1 <= version <= VERSION:
        raise SnapshotError(f"the snapshot has format {version}; this version reads 1 to {VERSION}")
    body = memoryview(data)[_PREFIX.size :]
    if zlib.crc32(body) != checksum:
        raise SnapshotError("the snapshot is damaged or cut short: its checksum doesn't match")
    at = _LENGTH.size + _LENGTH.unpack_from(body)[0]
    fields = json.loads(bytes(body[_LENGTH.size : at]))
    json.dumps(fields, allow_nan=False, ensure_ascii=False).encode()  # Replies are sent on as JSON.
    header = Header.model_validate(_from_format_1(fields) if version == 1 else fields)
    for reply in (header.latest, *(newest.reply for newest in header.newest.values())):
        if reply is not None:
            StoredReply.model_validate(reply, strict=True)
    if at + 8 * sum(math.prod(shape) for part in header.shapes for shape in part) != len(body):
        raise ValueError("its arrays don't match their shapes")

    beliefs: list[list[Reals]] = []
    for part in header.shapes:
        beliefs.append([])
        for shape in part:
            flat = np.frombuffer(body[at : (at := at + 8 * math.prod(shape))], "<f8")
            beliefs[-1].append(flat.astype(np.float64).reshape(shape))
    return header, Stored(header.engine, beliefs)


def _from_format_1(fields: Any) -> Any:
    state = fields.pop("pilot")
    fields["engine"] = {"state": state}
    segments = state.pop("timeline")["legs"]
    for reading in (reading for segment in segments for reading in segment["readings"]):
        reading["rounds"] = MOST_ROUNDS if reading.pop("widen") else 0
    state["history"] = {"segments": segments}
    monitor = state["monitor"] = state.pop("watch")
    monitor["baselines"] = monitor.pop("habits")
    return fields
