"""JSON in and out, quickly for what is usual and correctly for what is not."""

import json
from contextlib import suppress
from typing import Any

import numpy as np
import orjson

from nestrack_server.common.errors import Malformed

LARGE_BODY = 2**20  # Parsing more than this would hold the event loop up.
_NUMBERS_AT_ONCE = 100_000


def loads(data: str | bytes) -> Any:
    """Parse JSON. NaN and Infinity pass, as Python writes them, for the reader to judge."""
    try:
        return orjson.loads(data)
    except orjson.JSONDecodeError:
        return _standard(data)


def _standard(data: str | bytes, **hooks: Any) -> Any:
    try:
        return json.loads(data, **hooks)
    except RecursionError:
        raise Malformed("the JSON is nested too deeply") from None
    except ValueError as error:
        raise Malformed(f"not valid JSON: {str(error)[:200]}") from None


def loads_large(data: bytes) -> Any:
    """As `loads`, for a thread: others run meanwhile. A model's large tables become arrays.

    Code in C keeps the interpreter's lock for as long as it calls no Python, hence the hooks.
    """
    numbers = {"parse_float": lambda text: float(text), "parse_int": lambda text: int(text)}
    return _standard(data, object_hook=_with_array, **numbers)


def _with_array(fields: dict[str, Any]) -> dict[str, Any]:
    """Leave a table that is small, or amiss, for the model to judge."""
    values = fields.get("values")
    if "axes" in fields and type(values) is list and values:
        with suppress(ValueError):
            step = max(_NUMBERS_AT_ONCE // max(np.size(values[0]), 1), 1)
            parts = [np.array(values[at : at + step]) for at in range(0, len(values), step)]
            if len(parts) > 1 and all(part.dtype.kind in "iuf" for part in parts):
                fields["values"] = np.concatenate(parts)
                while values:  # Freeing them all at once would hold the lock too.
                    del values[-step:]
    return fields


def dumps(value: Any) -> bytes:
    """Return JSON on one line."""
    try:
        return orjson.dumps(value, option=orjson.OPT_SERIALIZE_NUMPY)
    except orjson.JSONEncodeError:  # A lone surrogate or a huge integer, quoted from a request.
        return json.dumps(value, separators=(",", ":"), default=np.ndarray.tolist).encode()


def array(items: list[bytes]) -> bytes:
    """Join JSON values into a JSON array."""
    return b"[%s]" % b",".join(items)
