"""Read JSON objects one at a time: one to a line, indented, or the items of an array."""

import itertools
import json
import re
from collections.abc import Iterator, Sequence
from typing import Any

from nestrack.files.base import Record, Remarks
from nestrack.files.devices import is_no_location, without_trigger
from nestrack.files.text import LONGEST_LINE

_CONTAINERS = frozenset((dict, list))
_DEEPEST, _MOST_FIELDS = 12, 10_000
_BETWEEN_ROWS = re.compile(r"(?:[\s,\[\]\x1e]+|(?://|#|```)[^\n]*\n|```\Z)*+")
_UNFINISHED_WORD = re.compile(r'"(?:[^"\\\n]++|\\.)*+\\?|[\w.+\\/`-]*\s*|(?://|#|```)[^\n]*')


def read_json(
    chunks: Iterator[str], remarks: Remarks, wanted: Sequence[str], lists: Sequence[str] = ()
) -> Iterator[Record]:
    """Yield a record for each object, whether it is flat or shaped as a row of the API.

    `wanted` are the model's names. With several targets, each item of a row's `lists` gets a
    record of its own.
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
                elif is_no_location(row, wanted):
                    remarks.count(line, "message", "skipped {} of OwnTracks with no location")
                else:
                    yield flat_record(line, without_trigger(row))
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
    yield flat_record(line, rest | ({"truth": {"id": None}} if row.get("truth") == [] else {}))
    for key in lists:
        items = row.get(key) or []
        if type(items) is dict and {type(x) for x in items.values()} == {list}:  # Columns.
            if len({*map(len, items.values())}) > 1:
                raise remarks.error(f"the lists of {key} are not equally long", line)
            items = [dict(zip(items, x, strict=True)) for x in zip(*items.values(), strict=True)]
        if not (isinstance(inputs, dict) and isinstance(items, list)) or set(map(type, items)) - {
            dict
        }:
            raise remarks.error(f'{key} is a list of objects, such as [{{"x": 1, "y": 2}}]', line)
        for item in items:
            yield flat_record(line, rest | {"truth" if key == "truth" else "values": item})


def flat_record(line: int, row: dict[str, Any]) -> Record:
    """Name what is nested by its path, as in `imu.mag[0]`. `values` is no part of a path."""
    if _CONTAINERS.isdisjoint(map(type, row.values())):
        return Record(line, tuple(row), list(row.values()))
    names: list[str] = []
    cells: list[Any] = []

    def add(name: str, value: Any, depth: int) -> None:
        if type(value) is dict and depth < _DEEPEST:
            for key, item in value.items():
                add(f"{name}.{key}", item, depth + 1)
            return
        names.append(name)  # A list too, so that one in a number's place is an error.
        cells.append(value)
        if type(value) is list and depth < _DEEPEST and len(names) + len(value) <= _MOST_FIELDS:
            for at, item in enumerate(value):
                is_matrix = name.endswith("]") and depth
                add(f"{name[:-1]},{at}]" if is_matrix else f"{name}[{at}]", item, depth + 1)

    shaped = False
    for key, value in row.items():
        if type(value) is dict and key.strip().lower() == "values":
            shaped = True
            for name, item in value.items():
                add(name, item, 0)
        else:
            add(key, value, 0)
    return Record(line, tuple(names), cells, shaped)
