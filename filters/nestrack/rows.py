"""A row of a stream, and the checks that need no model."""

import functools
import math
import numbers
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import chain, repeat
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from nestrack.errors import NestrackError, RowError, describe

_RFC_3339 = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:(\d\d)(\.\d+)?(Z|[+-]\d\d:\d\d)")
SOURCE_LENGTH = 256
_USUAL_FIELDS = frozenset(("key", "label", "seq", "source", "t", "values"))
KEY_LENGTH = 256
MOST_DETECTIONS = 10_000
# Control characters, line breaks, overrides of the writing direction, and lone surrogates.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def as_number(value: object) -> float | None:
    """Return a finite float, or None for a missing value; raise ValueError for anything else."""
    if value is None:
        return None
    if not isinstance(value, numbers.Real | np.bool_):
        raise ValueError(f"{ascii(value)[:40]} is not a number")
    try:
        number = float(value)
    except OverflowError:
        number = math.inf
    if math.isinf(number):
        raise ValueError("infinity is not allowed; send null for a missing value")
    return None if math.isnan(number) else number


def _as_seconds(value: object) -> float | None:
    if isinstance(value, datetime):
        return (value if value.tzinfo else value.replace(tzinfo=UTC)).timestamp()
    if isinstance(value, bool):
        raise ValueError("true and false are not times")
    if not isinstance(value, str):
        return as_number(value)
    text = value.upper()
    match = _RFC_3339.fullmatch(text)
    if not match:
        raise ValueError(
            f"{ascii(value)[:40]} is neither seconds nor an RFC 3339 time like 2030-01-31T12:00:00Z"
        )
    if match[1] == "60":  # A leap second, which datetime lacks.
        return datetime.fromisoformat(f"{text[:17]}59{text[19:]}").timestamp() + 1
    return datetime.fromisoformat(text).timestamp()


def read_time(name: str, value: object) -> float:
    """Return seconds, also of text that is a number or an RFC 3339 time; or raise NestrackError."""
    try:
        with suppress(ValueError):
            value = float(value) if isinstance(value, str) else value
        if isinstance(value, str):  # In a URL's query, the + of an offset reads as a space.
            value = re.sub(r"(?<=\d) (?=\d\d:\d\d$)", "+", value)
        if (seconds := _as_seconds(value)) is None or math.isnan(seconds):
            raise ValueError("must be seconds, or an RFC 3339 time")
    except ValueError as error:
        raise NestrackError(f"{name}: {error}") from None
    return seconds


def _as_whole(value: object) -> object:
    whole = isinstance(value, np.integer) or (isinstance(value, float) and value.is_integer())
    return int(value) if whole else value  # type: ignore[call-overload]


def read_key(value: object) -> str:
    """Return the key of a fleet's member as text, or raise ValueError."""
    if type(value) is str and 0 < len(value) <= KEY_LENGTH and value.isprintable():
        return value
    if isinstance(value, float) and abs(value) >= 2**53:
        raise ValueError("a number this large loses digits; send it as text")
    if type(whole := _as_whole(value)) is int and abs(whole) < 10**KEY_LENGTH:
        value = str(whole)
    if not isinstance(value, str):
        raise ValueError("must be text or a whole number")
    if not 0 < len(value) <= KEY_LENGTH:
        raise ValueError(f"must have 1 to {KEY_LENGTH} characters")
    if found := _UNPRINTABLE.search(value):
        raise ValueError(f"must be printable, but has {found[0]!a}")
    return str(value)


def _as_key(value: object) -> str | None:
    return None if value is None else read_key(value)


def _as_label(value: object) -> str | None:
    return value if value is None or value == "" else read_key(value)


def _or_empty(value: object) -> object:
    return {} if value is None else value


_Name = Annotated[str, Field(max_length=1024)]
_Seq = Annotated[int, Field(ge=0, lt=2**63, strict=True), BeforeValidator(_as_whole)]


class Row(BaseModel):
    """Observations and inputs at one time. Every field is optional."""

    model_config = ConfigDict(
        extra="forbid",
        json_schema_extra={"examples": [{"seq": 7, "t": 12.5, "values": {"y": 3.2}}]},
    )

    key: Annotated[
        str | None, BeforeValidator(_as_key, json_schema_input_type=str | int | None)
    ] = Field(default=None, description="In a fleet, the member that the row is about.")
    label: Annotated[
        str | None, BeforeValidator(_as_label, json_schema_input_type=str | int | None)
    ] = Field(default=None, description="The member's name for people. It holds until the next.")
    seq: _Seq | None = Field(
        default=None, description="Rises within each source; makes resending safe."
    )
    source: str | None = Field(
        default=None, max_length=SOURCE_LENGTH, description="Names the producer."
    )
    t: Annotated[
        float | None, BeforeValidator(_as_seconds, json_schema_input_type=float | str | None)
    ] = Field(
        default=None, description="Seconds or an RFC 3339 time; by default 1 after the last row."
    )
    values: Annotated[dict[_Name, Any], BeforeValidator(_or_empty)] = Field(
        default_factory=dict, description="Observations and inputs by name; null is missing."
    )
    detections: list[dict[_Name, Any]] | dict[_Name, list[Any]] | None = Field(
        default=None, description="With `targets`, a scan: an object each, or equally long lists."
    )
    truth: Annotated[
        dict[_Name, Annotated[float | None, BeforeValidator(as_number)]],
        BeforeValidator(
            _or_empty, json_schema_input_type=dict[str, float | None] | list[dict[str, Any]] | None
        ),
    ] = Field(
        default_factory=dict,
        description="True states, for error plots and the mse cost. With `targets`, a list.",
    )


@dataclass(slots=True)
class CheckedRow:
    """A row that `Row` accepts."""

    seq: int | None
    source: str
    t: float | None
    values: dict[str, Any]
    truth: dict[str, float | None]
    canonical: dict[str, Any]
    """JSON-safe data that is equal for equal content, and replays alike."""
    key: str | None = None
    detections: list[dict[str, float | str]] | None = None
    label: str | None = None


def _checked(
    seq: int | None,
    source: str,
    t: float | None,
    values: dict[str, Any],
    truth: dict[str, float | None],
    key: str | None,
    label: str | None,
) -> CheckedRow:
    row: dict[str, Any] = {} if seq is None else {"seq": seq}
    if source:
        row["source"] = source
    if key is not None:
        row["key"] = key
    if label is not None:
        row["label"] = label
    if t is not None:
        row["t"] = t
    kept = row["values"] = {}
    for name in sorted(values):
        value = values[name]
        if (type(value) is float and value - value == 0) or (value := _plain(value)) is not None:
            kept[name] = value
    if truth and (known := {name: x for name, x in sorted(truth.items()) if x is not None}):
        row["truth"] = known
    return CheckedRow(seq, source, t, values, truth, row, key, label=label)


def _plain(value: object) -> float | str | None:
    """Keep what isn't a number as short text: only names that the model ignores may carry it."""
    try:
        return as_number(value)
    except ValueError:
        return (value if isinstance(value, str) and value.isascii() else ascii(value))[:200]


def _read_usual(data: dict[Any, Any]) -> CheckedRow | None:
    """Return a row that is plainly valid. Pydantic would cost as much as 500 particles."""
    seq, source, t = data.get("seq"), data.get("source", ""), data.get("t")
    key, label, values = data.get("key"), data.get("label"), data.get("values")
    if type(key) is int and -(2**64) < key < 2**64:
        key = str(key)
    if type(t) is int and -(2**63) < t < 2**63:
        t = float(t)
    if not (
        data.keys() <= _USUAL_FIELDS
        and (seq is None or (type(seq) is int and 0 <= seq < 2**63))
        and (t is None or (type(t) is float and t - t == 0))
        and type(values) is dict
        and (key is None or (type(key) is str and 0 < len(key) <= KEY_LENGTH and key.isprintable()))
        and (label is None or (type(label) is str and len(label) < 99 and label.isprintable()))
    ):
        return None
    for text in (source, *values):
        if type(text) is not str or len(text) > SOURCE_LENGTH or not text.isascii():
            return None
    return _checked(seq, source, t, values, {}, key, label)


def _read_list(field: str, items: object) -> list[dict[str, float | str]]:
    """Return a canonical copy of a list of detections, or of true targets."""
    if not isinstance(items, list | tuple):
        raise RowError(f'{field}: must be a list of objects, such as [{{"x": 1, "y": 2}}]')
    if len(items) > MOST_DETECTIONS:
        raise RowError(
            f"{field}: {len(items):,} in a row; the limit is {MOST_DETECTIONS:,}", "limit"
        )
    plain = set(map(type, items)) <= {dict}
    for at, item in enumerate(() if plain else items):
        if not isinstance(item, Mapping):
            raise RowError(f'{field}.{at}: must be an object, such as {{"x": 1, "y": 2}}')
    for name in set().union(*items):
        if type(name) is not str or len(name) > 1024 or _UNPRINTABLE.search(name):
            raise RowError(f"{field}: a name must be printable text of at most 1,024 characters")
    numbers = list(chain.from_iterable(map(dict.values, items))) if plain else [None]
    if set(map(type, numbers)) <= {float} and math.isfinite(sum(numbers)):  # type: ignore[arg-type]
        return list(map(dict.copy, items))
    return [{k: x for k, v in item.items() if (x := _cell(k, v)) is not None} for item in items]


def _cell(name: str, value: object) -> float | str | None:
    """A detection's class is given back to the user, so its text stays as it is."""
    if name == "class" and isinstance(value, str) and value.isprintable():
        return str(value[: KEY_LENGTH + 1])
    return _plain(value)


class DetectionTable(list[dict[str, float | str]]):
    """Detections that came as arrays of finite numbers, which the filter can use as they are."""

    names: tuple[str, ...]
    table: Any
    """(names, detections)"""


def _as_table(columns: dict[Any, Any]) -> DetectionTable | None:
    for column in columns.values():
        if type(column) is not np.ndarray or column.dtype.kind not in "fiu":
            return None
    try:
        table = np.array([*columns.values()], float)
    except ValueError:
        return None
    if table.ndim != 2 or table.shape[1] > MOST_DETECTIONS or not np.isfinite(table).all():
        return None
    names = _checked_names(tuple(columns))
    found = DetectionTable(map(dict, map(zip, repeat(names), table.T.tolist())))
    found.names, found.table = names, table
    return found


@functools.lru_cache(64)
def _checked_names(names: tuple[Any, ...]) -> tuple[str, ...]:
    _read_list("detections", [dict.fromkeys(names, 0.0)])
    return names


def _read_detections(given: Any) -> list[dict[str, float | str]]:
    """Return a canonical list of a list, or of columns: lists, arrays or those of a data frame."""
    if isinstance(given, list | tuple):
        return _read_list("detections", given)
    if type(given) is dict and (table := _as_table(given)) is not None:
        return table
    fields = getattr(getattr(given, "dtype", None), "names", None)
    names = given if isinstance(given, Mapping) else getattr(given, "columns", fields)
    form = 'must be a list of objects, or an object of lists such as {"x": [1, 2], "y": [3, 4]}'
    if names is None:
        raise RowError(f"detections: {form}")
    names, gaps = list(names), False
    columns: list[Any] = []
    _checked_names(tuple(names))
    for name in names:
        column = given[name]
        column = column.tolist() if hasattr(column, "tolist") else column
        column = column.to_list() if hasattr(column, "to_list") else column
        if not isinstance(column, list | tuple):
            raise RowError(f"detections: {form}; {name[:60]!r} is not a list")
        if columns and len(column) != len(columns[0]):
            lengths = f"{len(column):,} values, and {names[0][:60]!r} has {len(columns[0]):,}"
            raise RowError(f"detections: {name[:60]!r} has {lengths}")
        if len(column) > MOST_DETECTIONS:
            _read_list("detections", column)  # Which refuses so many.
        if (kinds := set(map(type, column))) == {int} and max(map(abs, column)) < 2**63:
            column = list(map(float, column))
        elif kinds != {float} or not math.isfinite(sum(column)):
            column = [_cell(name, value) for value in column]
            gaps = gaps or None in column
        columns.append(column)
    found = [dict(zip(names, line)) for line in zip(*columns)]  # noqa: B905
    if gaps:
        return [{name: x for name, x in item.items() if x is not None} for item in found]
    return found


def _read_scan(data: Mapping[Any, Any]) -> CheckedRow:
    """Read the lists apart from the rest, since pydantic would take longer than the filter."""
    rest = {"values": {}, **data}
    detections = rest.pop("detections", None)
    truth = rest.pop("truth") if isinstance(rest.get("truth"), list) else None
    row = read_row(rest)
    if detections is not None:
        row.detections = row.canonical["detections"] = _read_detections(detections)
    if truth is not None:
        row.canonical["truth"] = _read_list("truth", truth)
    return row


def read_row(data: object) -> CheckedRow:
    """Return any JSON value as a row, or raise RowError."""
    if type(data) is CheckedRow:
        return data
    if type(data) is dict and "detections" not in data and (usual := _read_usual(data)):
        return usual
    if isinstance(data, dict) and ("detections" in data or isinstance(data.get("truth"), list)):
        return _read_scan(data)
    try:
        row = Row.model_validate(data)
    except ValidationError as error:
        if not isinstance(data, dict):
            raise RowError('a row is an object, such as {"t": 1, "values": {"y": 2}}') from None
        stray = any(item["type"] == "extra_forbidden" for item in error.errors())
        hint = ' (observations and inputs go inside "values")' if stray else ""
        raise RowError(describe(error) + hint) from None
    return _checked(row.seq, row.source or "", row.t, row.values, row.truth, row.key, row.label)
