"""Read JSON objects one at a time: one to a line, indented, or the items of an array."""

import itertools
import json
import re
from collections.abc import Iterator, Sequence
from typing import Any

from nestrack.files.base import Record, Remarks
from nestrack.files.text import LONGEST_LINE

_BETWEEN_ROWS = re.compile(r"(?:[\s,\[\]\x1e]+|(?://|#|```)[^\n]*\n|```\Z)*+")
_UNFINISHED_WORD = re.compile(r'"(?:[^"\\\n]++|\\.)*+\\?|[\w.+\\/`-]*\s*|(?://|#|```)[^\n]*')


def read_json(
    chunks: Iterator[str], remarks: Remarks, lists: Sequence[str] = ()
) -> Iterator[Record]:
    """Yield a record for each object, whether it is flat or shaped as a row of the API.

    With several targets, each item of a row's `lists` gets a record of its own.
    """
    numbers = itertools.count(1)
    decode = json.JSONDecoder().raw_decode
    text, line = "", 1
    for chunk in chunks:
        text += chunk
        position = 0
        while True:
            gap = _BETWEEN_ROWS.match(text, position)
            start = gap.end() if gap else position
            line += text.count("\n", position, start)
            position = start
            if start == len(text):
                break
            try:
                value, position = decode(text, start)
            except json.JSONDecodeError as error:
                if len(text) - start < LONGEST_LINE and _UNFINISHED_WORD.fullmatch(text, error.pos):
                    break
                cause = f"this is not valid JSON: {error.msg.removesuffix(' at').lower()}"
                raise remarks.error(cause, line) from None
            except (ValueError, RecursionError):
                raise remarks.error("the JSON is too deep, or a number too long", line) from None
            if not isinstance(value, dict):
                raise remarks.error('a row is an object, such as {"t": 1, "y": 2}', line)
            # What the server's lists and a pasted array of rows are wrapped in.
            items = value.get("items") or value.get("rows")
            wrapped = isinstance(items, list) and all(isinstance(item, dict) for item in items)
            for row in items if wrapped and items else [value]:
                if lists and (
                    row.keys() & {"detections", "values"} or type(row.get("truth")) is list
                ):
                    yield from _of_scan(line, row, next(numbers), lists, remarks)
                else:
                    yield _record(line, row)
            line += text.count("\n", start, position)
        text = text[position:]
    if text.startswith("{"):
        remarks.count(line, "row", "skipped {} that was cut short")
    elif text and not text.startswith(("//", "#")):
        raise remarks.error("this is not valid JSON", line)


def _of_scan(
    line: int, row: dict[str, Any], number: int, lists: Sequence[str], remarks: Remarks
) -> Iterator[Record]:
    rest = {key: value for key, value in row.items() if key not in ("detections", "truth")}
    rest |= {"scan": None if row.get("detections") is None else number}
    rest["values"] = inputs = rest.get("values") or {}
    # An empty id says that the truth is known, even if there is no target.
    yield _record(line, rest | ({"truth": {"id": None}} if row.get("truth") == [] else {}))
    for key in lists:
        items = row.get(key) or []
        if not (isinstance(inputs, dict) and isinstance(items, list)) or set(map(type, items)) - {
            dict
        }:
            raise remarks.error(f'{key} is a list of objects, such as [{{"x": 1, "y": 2}}]', line)
        for item in items:
            yield _record(line, rest | {"truth" if key == "truth" else "values": item})


def _record(line: int, row: dict[str, Any]) -> Record:
    names, cells = [], []
    shaped = False
    for key, value in row.items():
        if not isinstance(value, dict):
            names.append(key)
            cells.append(value)
            continue
        is_values = key.strip().lower() == "values"
        shaped |= is_values
        names += value if is_values else [f"{key}.{name}" for name in value]
        cells += value.values()
    return Record(line, tuple(names), cells, shaped)
