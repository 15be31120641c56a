"""JSON in and out, quickly for what is usual and correctly for what is not."""

import json
from typing import Any

import orjson

from nestrack_server.common.errors import Malformed


def loads(data: str | bytes) -> Any:
    """Parse JSON. NaN and Infinity pass, as Python writes them, for the reader to judge."""
    try:
        return orjson.loads(data)
    except orjson.JSONDecodeError:
        pass
    try:
        return json.loads(data)
    except RecursionError:
        raise Malformed("the JSON is nested too deeply") from None
    except ValueError as error:
        raise Malformed(f"not valid JSON: {str(error)[:200]}") from None


def dumps(value: Any) -> bytes:
    """Return JSON on one line."""
    try:
        return orjson.dumps(value)
    except orjson.JSONEncodeError:  # A lone surrogate or a huge integer, quoted from a request.
        return json.dumps(value, separators=(",", ":")).encode()


def array(items: list[bytes]) -> bytes:
    """Join JSON values into a JSON array."""
    return b"[%s]" % b",".join(items)
