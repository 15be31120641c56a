"""Turn what users have (dicts, DataFrames, NumPy numbers, datetimes) into the API's rows."""

import json
import math
import numbers
from collections.abc import Container, Iterable, Iterator, Mapping
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from typing import Any, Protocol, cast

from nestrack_client._frames import frame_rows, is_frame, is_missing

_FIELDS = ("t", "seq", "source", "truth")
_PER_SECOND = {"ms": 1e3, "us": 1e6, "ns": 1e9}
_dumps = json.JSONEncoder(allow_nan=False, ensure_ascii=False, separators=(",", ":")).encode


class Frame(Protocol):
    """A DataFrame, of pandas or of Polars, or a pyarrow Table."""

    @property
    def columns(self) -> Any: ...


Row = Mapping[str, Any]
Rows = Iterable[Row] | Frame
Key = str | int
Moment = float | str | datetime


def each_row(rows: Any) -> Iterator[Row]:
    """Iterate over rows, or over the lines of a DataFrame."""
    if isinstance(rows, Mapping | str | bytes):
        raise TypeError("expected many rows, such as a list or a DataFrame; `update` takes one")
    return frame_rows(rows) if is_frame(rows) else iter(cast(Iterable[Row], rows))


def shape(
    row: Row, states: Container[str], time_unit: str | None = None, fleet: bool = False
) -> dict[str, Any]:
    """Return a row as the API takes it. A flat row's other keys become its values and truth."""
    if not hasattr(row, "items"):
        raise TypeError(f"a row is a dict such as {{'t': 1, 'y': 2}}, not {type(row).__name__}")
    if "values" in row and (row["values"] is None or hasattr(row["values"], "items")):
        shaped = dict(row)
    else:
        shaped = {"values": {}}
        for name, value in row.items():
            is_scan = name == "detections" and not _is_cell(value)
            is_members = fleet and (name == "key" or (name == "label" and isinstance(value, str)))
            if name in _FIELDS or is_scan or is_members:
                shaped[name] = value
            elif str(name).startswith("truth_") and name[6:] in states:
                shaped["truth"] = {**(shaped.get("truth") or {}), name[6:]: value}
            else:
                shaped["values"][name] = value
    if "detections" in shaped and is_frame(shaped["detections"]):
        shaped["detections"] = list(each_row(shaped["detections"]))
    elif isinstance(columns := shaped.get("detections"), Mapping):
        lists = {name: x.to_list() for name, x in columns.items() if hasattr(x, "to_list")}
        shaped["detections"] = {**columns, **lists}
    t = shaped.get("t")
    if t is not None and not (type(t) is float and t == t) and plain(t) is None:
        shaped["t"] = str(t)  # For the server to refuse: without a time it would invent one.
    elif time_unit in _PER_SECOND and _has_own_unit(t):
        shaped["t"] = plain(t) * _PER_SECOND[time_unit]
    return shaped


def _is_cell(value: Any) -> bool:
    """One target's model may have an observation that is called `detections`."""
    return isinstance(value, str) or not hasattr(value, "__len__")


def key_text(key: Key | None) -> str | None:
    """Return a member's key for a query. A DataFrame may have made a float of a whole number."""
    value = plain(key)
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return None if key is None else str(value)


def _has_own_unit(t: Any) -> bool:
    return isinstance(t, datetime | timedelta) or (hasattr(t, "dtype") and t.dtype.kind in "mM")


def encode(data: object) -> bytes:
    """Return JSON. Only data that the quick way refuses is looked through."""
    try:
        text = _dumps(data)
    except (TypeError, ValueError):
        text = _dumps(plain(data))
    return text.encode(errors="replace")


def encode_row(row: dict[str, Any]) -> bytes:
    """NaN and its like are left out of the values, since null can mean that a report was lost."""
    try:
        return _dumps(row).encode(errors="replace")
    except (TypeError, ValueError):
        given = (row.get("values") or {}).items()
        values = {name: x for name, x in given if x is None or plain(x) is not None}
        return encode({**row, "values": values})


def plain(value: Any) -> Any:
    """Return JSON-safe data. What has no such form becomes text, which the server names."""
    if value is None or isinstance(value, str | bool | int):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else None if math.isnan(value) else str(value)
    if hasattr(value, "items"):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if is_missing(value):
        return None
    if isinstance(value, datetime):
        return (value if value.tzinfo else value.replace(tzinfo=UTC)).timestamp()
    if isinstance(value, timedelta):
        return value.total_seconds()
    if hasattr(value, "dtype"):
        if value.dtype.kind in "mM":  # In nanoseconds, NumPy would give a bare count.
            value = value.astype(f"{value.dtype.kind}8[us]")
        listed = value.tolist()
        return plain(float(value) if type(listed) is type(value) else listed)
    return plain(float(value)) if isinstance(value, numbers.Real | Decimal) else str(value)


def merge(row: Row | None, fields: Row) -> Row:
    """Return the one row that `update` was given as a dict, as keywords, or as both."""
    if row is None or not fields:
        return fields if row is None else row
    return {**row, **fields}
