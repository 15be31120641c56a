"""Tell a file's format from its content, and read it."""

import re
from collections.abc import Callable, Iterator, Mapping
from typing import IO, TYPE_CHECKING, Any

from nestrack.files.base import ReadOptions, Remarks
from nestrack.files.columns import Matcher
from nestrack.files.jsonl import read_json
from nestrack.files.nmea import SENTENCE, read_nmea
from nestrack.files.rows import NumberedRow, RowMaker
from nestrack.files.tables import find_table, read_table
from nestrack.files.text import LONGEST_LINE, Text

if TYPE_CHECKING:
    from nestrack.model import Model

_OPENING = re.compile(r"(?:\s+|(?:#|//|```)[^\n]*+\n?)*+(\[?+)\s*+(.{0,3})", re.S)


def read_rows(
    stream: IO[bytes],
    model: "Model",
    *,
    name: str | None = None,
    columns: Mapping[str, str] | None = None,
    notify: Callable[[str], None] | None = None,
    options: ReadOptions | None = None,
) -> Iterator[dict[str, Any]]:
    """Yield the rows of a CSV, TSV, JSON Lines, GPX or NMEA stream, in bounded memory.

    `columns` maps a name of the model's, or "t", to a header or a column number in the file.
    `notify` hears of everything assumed or skipped, and `name` starts each such message. Raises
    FileError, possibly after some rows, if the file is damaged, ambiguous or for another model.
    """
    for _, row in read_numbered(stream, model, Remarks(name, notify), columns, options):
        yield row


def read_numbered(
    stream: IO[bytes],
    model: "Model",
    remarks: Remarks,
    columns: Mapping[str, str] | None = None,
    options: ReadOptions | None = None,
    *,
    truth: bool = False,
) -> Iterator[NumberedRow]:
    """Yield rows with their line numbers. In a file of `truth`, columns are named for states."""
    options = options or ReadOptions()
    observations = [] if truth else list(model.observations)
    values = [] if truth else list(dict.fromkeys([*observations, *model.inputs, *model.increments]))
    try:
        matcher = Matcher(values, list(model.states), model.angles, columns or {})
    except ValueError as error:
        raise remarks.error(str(error)) from None

    text = Text(stream, options.encoding, remarks)
    opening = _opening(text)
    table = None
    if opening == "<":
        from nestrack.files.gpx import read_gpx  # gpxpy is slow to import.

        records, options = read_gpx(text.chunks(), remarks), ReadOptions()
    elif opening == "{":
        records = read_json(text.chunks(), remarks)
    else:
        table, lines = find_table(text.lines(), matcher, remarks)
        if table:
            records = read_table(table, lines, remarks)
        else:
            records, options = read_nmea(lines, remarks), ReadOptions()
    maker = RowMaker(matcher, observations, table.separator if table else ",", options, remarks)
    rows = maker.rows(records, is_table=table is not None)
    is_gps = {"lat", "lon"} <= set(observations) and {
        ("lat0", None),
        ("lon0", None),
    } <= model.inputs.items()
    yield from _anchored(rows) if is_gps else rows
    remarks.finish()


def _anchored(rows: Iterator[NumberedRow]) -> Iterator[NumberedRow]:
    """Repeat each fix as `lat0` and `lon0`, as the `gps` model asks, unless the file has them."""
    has_own = False
    for line, row in rows:
        values = row["values"]
        has_own = has_own or "lat0" in values or "lon0" in values
        if not has_own and "lat" in values and "lon" in values:
            values.update(lat0=values["lat"], lon0=values["lon"])
        yield line, row


def _opening(text: Text) -> str:
    """Return "<" for XML, "{" for JSON, and "" for anything else."""
    while True:
        match = _OPENING.match(text.head)
        bracket, start = match.groups() if match else ("", "")
        is_enough = len(start) == 3 or "\n" in start or len(text.head) > LONGEST_LINE
        if is_enough or not text.extend_head():
            break
    if start.startswith("{") and not re.search(f"^{SENTENCE.pattern}", text.head, re.M):
        return "{"
    return "<" if not bracket and re.match("<[A-Za-z?!]", start) else ""
