"""A tracker as bytes. Nothing in them is executed, and all of it is checked on the way in.

The layout, little-endian: the 8 bytes `NESTRACK`, the version (uint32), the CRC-32 of all that
follows (uint32), the header's length (uint64), the header in JSON, then the float64 arrays of each
belief, whose shapes the header lists. `engines.stored` has the schema of an engine's state, and
reads format 2. Format 1 differs from that in the names of the header's keys.

A model's large tables follow: the float64 axes and values of each, their length (uint64), their own
CRC-32 (uint32) and the 8 bytes `NTTABLES`. A length of 0 means that another snapshot has them.
"""

import io
import json
import math
import struct
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, TypeAdapter

from nestrack.control.stepping import MOST_ROUNDS
from nestrack.engines.base import Count, Stored, StoredReply
from nestrack.errors import SnapshotError
from nestrack.kernels.core.arrays import Reals
from nestrack.model.language.spec import TableSpec
from nestrack.model.language.tables import with_tables
from nestrack.settings import Kind, Settings

VERSION = 3
_MAGIC = b"NESTRACK"
_PREFIX = struct.Struct("<8sII")
_LENGTH = struct.Struct("<Q")
_TABLES, _TABLES_END = b"NTTABLES", struct.Struct("<QI8s")
_NO_TABLES = _TABLES_END.pack(0, 0, _TABLES)
_PLAIN: TypeAdapter[Any] = TypeAdapter(Any)
_AT_ONCE = 128
_DAMAGED = "the snapshot is damaged or cut short: its checksum doesn't match"


class _Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, defer_build=True)


@dataclass(slots=True)
class Newest:
    """A source's newest row, and the reply that it got."""

    row: dict[str, Any]
    reply: dict[str, Any]


class _Table(_Strict):
    method: str
    shape: list[Count] = Field(min_length=1, max_length=3)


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
    tracker: dict[str, Any] = {}
    """The state of its alerts, and its labels."""
    engine: dict[str, Any] = {}
    shapes: list[list[list[Count]]] = []
    tables: dict[str, _Table] = {}
    """The large ones, which neither `model` nor `settings` holds."""


def write(header: Header, stored: Stored, tables: Mapping[str, TableSpec], whole: bool) -> bytes:
    """`tables` are the model's large ones. Unless the snapshot is `whole`, they are only named."""
    header.tables = {x: _Table(method=t.method, shape=t.values.shape) for x, t in tables.items()}
    outline = with_tables(header.settings.model, dict.fromkeys(tables))
    header.settings = header.settings.model_copy(update={"model": outline})
    header.engine, exported = stored
    header.shapes = [[list(array.shape) for array in arrays] for arrays in exported]
    large_parts = {"sources", "tracker", "engine", "shapes"}
    fields = header.model_dump(exclude=large_parts)
    pieces = (
        f'"{name}":{_as_json(value) if name in large_parts else _dumps(fields[name])}'
        for name, value in header
    )
    text = f"{{{','.join(pieces)}}}".encode()
    arrays = (np.ascontiguousarray(x, "<f8").reshape(-1).data for part in exported for x in part)
    body: list[Any] = [_LENGTH.pack(len(text)), text, *arrays]
    checksum = reduce(lambda so_far, piece: zlib.crc32(piece, so_far), body, 0)
    parts = [_PREFIX.pack(_MAGIC, VERSION, checksum), *body]
    if tables:
        kept = (x for table in tables.values() if whole for x in (*table.axes, table.values))
        numbers = b"".join(array.astype("<f8", copy=False).data for array in kept)
        parts += [numbers, _TABLES_END.pack(len(numbers), zlib.crc32(numbers), _TABLES)]
    return _joined(parts)


def _as_json(value: Any, depth: int = 0) -> str:
    """Encode a few members at a time: in one call, a fleet would keep other threads waiting."""
    if type(value) not in (dict, list) or (len(value) <= _AT_ONCE and depth > 3):
        return _dumps(value)
    kind, items = type(value), list(value.items() if type(value) is dict else value)
    if len(items) > _AT_ONCE // 8:
        starts = range(0, len(items), _AT_ONCE)
        pieces = [_dumps(kind(items[at : at + _AT_ONCE]))[1:-1] for at in starts]
    elif kind is dict:
        pieces = [f"{json.dumps(str(name))}:{_as_json(x, depth + 1)}" for name, x in items]
    else:
        pieces = [_as_json(x, depth + 1) for x in items]
    return ("{%s}" if kind is dict else "[%s]") % ",".join(pieces)


def _dumps(value: Any) -> str:
    return json.dumps(_PLAIN.dump_python(value), separators=(",", ":"), default=np.ndarray.tolist)


def _joined(parts: list[Any]) -> bytes:
    """Copy a megabyte at a time, for the same reason."""
    joined = io.BytesIO()
    for part in parts:
        data = memoryview(part).cast("B") if len(part) else b""
        for at in range(0, len(data), 2**20):
            joined.write(data[at : at + 2**20])
    return joined.getvalue()


def lacks_tables(data: bytes) -> bool:
    return data[-len(_NO_TABLES) :] == _NO_TABLES


def with_tables_of(other: bytes, data: bytes) -> bytes:
    """Return a snapshot that `lacks_tables`, made whole with those of another of its model."""
    return b"".join([memoryview(data)[: -len(_NO_TABLES)], memoryview(other)[_state_end(other) :]])


def _state_end(data: bytes) -> int:
    """Return where the tables begin."""
    if len(data) < _TABLES_END.size or data[-len(_TABLES) :] != _TABLES:
        return len(data)
    end = len(data) - _TABLES_END.size
    return max(end - int(_TABLES_END.unpack_from(data, end)[0]), 0)


def read(data: bytes) -> tuple[Header, Stored]:
    """Return the header and the engine's state; raise ValueError if anything is amiss."""
    if len(data) < _PREFIX.size + _LENGTH.size or data[:8] != _MAGIC:
        raise SnapshotError("these bytes are not a Nestrack snapshot")
    _, version, checksum = _PREFIX.unpack_from(data)
    if not 1 <= version <= VERSION:
        raise SnapshotError(f"the snapshot has format {version}; this version reads 1 to {VERSION}")
    end = _state_end(data)
    body = memoryview(data)[_PREFIX.size : end]
    if zlib.crc32(body) != checksum or len(body) < _LENGTH.size:
        raise SnapshotError(_DAMAGED)
    at = _LENGTH.size + _LENGTH.unpack_from(body)[0]
    fields = json.loads(bytes(body[_LENGTH.size : at]))
    json.dumps(fields, allow_nan=False, ensure_ascii=False).encode()  # Replies are sent on as JSON.
    header = Header.model_validate(_from_format_1(fields) if version == 1 else fields)
    for reply in (header.latest, *(newest.reply for newest in header.newest.values())):
        if reply is not None:
            StoredReply.model_validate(reply, strict=True)
    if at + 8 * sum(math.prod(shape) for part in header.shapes for shape in part) != len(body):
        raise ValueError("its arrays don't match their shapes")

    if not lacks_tables(data) and (header.tables or end < len(data)):
        header.model = with_tables(header.model, _read_tables(header, memoryview(data)[end:]))
    arrays = _arrays(body[at:], [shape for part in header.shapes for shape in part])
    return header, Stored(header.engine, [[next(arrays) for _ in part] for part in header.shapes])


def _arrays(data: memoryview, shapes: list[list[int]]) -> Iterator[Reals]:
    at = 0
    for shape in shapes:
        flat = np.frombuffer(data[at : (at := at + 8 * math.prod(shape))], "<f8")
        yield flat.astype(np.float64).reshape(shape)


def _read_tables(header: Header, data: memoryview) -> dict[str, dict[str, Any]]:
    numbers, tables = data[: -_TABLES_END.size], header.tables
    if data[len(numbers) :] != _TABLES_END.pack(len(numbers), zlib.crc32(numbers), _TABLES):
        raise SnapshotError(_DAMAGED)
    shapes = [x for table in tables.values() for x in (*([n] for n in table.shape), table.shape)]
    if 8 * sum(map(math.prod, shapes)) != len(numbers):
        raise ValueError("its tables don't match their shapes")
    arrays = _arrays(numbers, shapes)
    return {
        name: {"axes": [next(arrays) for _ in x.shape], "values": next(arrays), "method": x.method}
        for name, x in tables.items()
    }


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
