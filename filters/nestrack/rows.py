"""A row of a stream, and the checks that need no model."""

import math
import numbers
import re
from datetime import UTC, datetime
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from nestrack.errors import RowError, describe

_RFC_3339 = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:(\d\d)(\.\d+)?(Z|[+-]\d\d:\d\d)")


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


def _as_whole(value: object) -> object:
    whole = isinstance(value, np.integer) or (isinstance(value, float) and value.is_integer())
    return int(value) if whole else value  # type: ignore[call-overload]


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

    seq: _Seq | None = Field(
        default=None, description="Rises within each source; makes resending safe."
    )
    source: str | None = Field(default=None, max_length=256, description="Names the producer.")
    t: Annotated[
        float | None, BeforeValidator(_as_seconds, json_schema_input_type=float | str | None)
    ] = Field(
        default=None, description="Seconds or an RFC 3339 time; by default 1 after the last row."
    )
    values: Annotated[dict[_Name, Any], BeforeValidator(_or_empty)] = Field(
        default_factory=dict, description="Observations and inputs by name; null is missing."
    )
    truth: Annotated[
        dict[_Name, Annotated[float | None, BeforeValidator(as_number)]], BeforeValidator(_or_empty)
    ] = Field(default_factory=dict, description="True states, for error plots and the mse cost.")

    def canonical(self) -> dict[str, Any]:
        """Return the row as JSON-safe data that is equal for equal content, and replays alike."""
        row: dict[str, Any] = {}
        if self.seq is not None:
            row["seq"] = self.seq
        if self.source:
            row["source"] = self.source
        if self.t is not None:
            row["t"] = self.t
        values = {name: _plain(self.values[name]) for name in sorted(self.values)}
        row["values"] = {name: value for name, value in values.items() if value is not None}
        if truth := {name: x for name, x in sorted(self.truth.items()) if x is not None}:
            row["truth"] = truth
        return row


def _plain(value: object) -> float | str | None:
    """Keep what isn't a number as short text: only names that the model ignores may carry it."""
    if type(value) is float and value - value == 0:
        return value
    try:
        return as_number(value)
    except ValueError:
        return (value if isinstance(value, str) and value.isascii() else ascii(value))[:200]


def read_row(data: object) -> Row:
    """Return any JSON value as a row, or raise RowError."""
    if isinstance(data, Row):
        return data
    try:
        return Row.model_validate(data)
    except ValidationError as error:
        if not isinstance(data, dict):
            raise RowError('a row is an object, such as {"t": 1, "values": {"y": 2}}') from None
        stray = any(item["type"] == "extra_forbidden" for item in error.errors())
        hint = ' (observations and inputs go inside "values")' if stray else ""
        raise RowError(describe(error) + hint) from None
