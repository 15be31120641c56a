"""Tell a file's format from its content, and read it."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import IO, TYPE_CHECKING, Any

from nestrack.files.base import ReadOptions, Remarks, value_names
from nestrack.files.columns import Matcher
from nestrack.files.identities import IdFinder
from nestrack.files.jsonl import read_json
from nestrack.files.mot import by_frames, has_boxes, is_mot, read_mot
from nestrack.files.nmea import SENTENCE, read_nmea
from nestrack.files.order import oldest_first
from nestrack.files.parquet import MAGIC, read_parquet
from nestrack.files.rows import NumberedRow, RowMaker
from nestrack.files.scans import as_scans
from nestrack.files.tables import find_table, read_table
from nestrack.files.text import LONGEST_LINE, Text, read_start
from nestrack.files.times import UNITS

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
    session_unit: str | None = None,
    by: str | None = None,
    scans: bool = False,
) -> Iterator[dict[str, Any]]:
    """Yield the rows of a CSV, TSV, JSON Lines, GPX, NMEA or Parquet stream, in bounded memory.

    `columns` maps a name of the model's, or "t", to a header or a column number in the file.
    `notify` hears of everything assumed or skipped, and `name` starts each such message. Raises
    FileError, possibly after some rows, if the file is damaged, ambiguous or for another model.

    Times are in seconds. `session_unit` is the `time_unit` setting of the tracker that the rows are
    for: they then come in that unit, which is also that of the file's bare numbers.
    A stream that can seek is read from its end if its newest row comes first.
    For a fleet, `by` is the column that holds each row's `key`. For a session with `targets`,
    `scans` makes the lines of one time a row's `detections`.
    """
    remarks = Remarks(name, notify)
    how: dict[str, Any] = {"unit": session_unit, "by": by, "scans": scans}
    for _, row in read_numbered(stream, model, remarks, columns, options, **how):
        yield in_unit(row, session_unit)


def in_unit(row: dict[str, Any], unit: str | None) -> dict[str, Any]:
    """Return a row whose time is in seconds as one for a tracker with this `time_unit`."""
    if unit is None or unit == "s" or "t" not in row:
        return row
    return {**row, "t": row["t"] * UNITS[unit][1]}


def read_numbered(
    stream: IO[bytes],
    model: "Model",
    remarks: Remarks,
    columns: Mapping[str, str] | None = None,
    options: ReadOptions | None = None,
    *,
    truth: bool = False,
    unit: str | None = None,
    ids: IdFinder | None = None,
    by: str | None = None,
    scans: bool = False,
) -> Iterator[NumberedRow]:
    """Yield rows, timed in seconds, with their line numbers.

    In a file of `truth`, columns are named for states. `unit` is that of times that are bare
    numbers, and `ids` is shown each row as it is read. The truth of `scans` comes a line at a time.
    """
    options = options or ReadOptions()
    fps, mapped = options.fps, bool(columns)
    if fps is not None:
        if not 1e-9 <= fps <= 1e9 or options.time_unit or options.time_format:
            raise remarks.error("`fps` is a number above 0, and goes with no time unit or format")
        columns, options = {"t": "frame", **(columns or {})}, replace(options, time_unit="s")
    can_seek = hasattr(stream, "seekable") and stream.seekable()
    observations = [] if truth else list(model.observations)
    matcher = matcher_for(model, remarks, columns, truth=truth, by=by, scans=scans)
    start = read_start(stream)
    separator, is_table = ",", True
    if start.startswith(MAGIC):
        records, remarks.unit = read_parquet(stream, start, remarks), "row"
    elif (opening := _opening(text := Text(stream, options.encoding, remarks, start))) == "<":
        from nestrack.files.gpx import read_gpx  # gpxpy is slow to import.

        records, options = read_gpx(text.chunks(), remarks), ReadOptions()
        unit, is_table = None, False
    elif opening == "{":
        lists = ["truth"] if truth else ["detections", "truth"]
        records = read_json(text.chunks(), remarks, matcher.wanted, lists if scans else ())
        is_table = False
    elif scans and not mapped and has_boxes(model) and is_mot(_first_line(text)):
        yield from read_mot(text.lines(), remarks, fps, truth, live=not can_seek)
        remarks.finish()
        return
    else:
        table, lines = find_table(text.lines(), matcher, remarks)
        if table:
            records, separator = read_table(table, lines, matcher, remarks), table.separator
        else:
            records, options = read_nmea(lines, remarks), ReadOptions()
            unit, is_table = None, False
    maker = RowMaker(matcher, observations, separator, options, remarks, unit or "s", ids)
    rows = maker.rows(records, is_table)
    if scans and not truth:
        rows = as_scans(rows, set(observations), remarks, model.attributes)
    # A pipe may be live, and each of its rows is wanted at once.
    if can_seek:
        rows = oldest_first(rows, remarks)
    if fps is not None:
        rows = by_frames(rows, remarks, fps, scans and not truth)
    yield from rows if truth else anchored(rows, model)
    remarks.finish()


def matcher_for(
    model: "Model",
    remarks: Remarks,
    columns: Mapping[str, str] | None,
    *,
    truth: bool = False,
    by: str | None = None,
    scans: bool = False,
    numbered: bool = True,
) -> Matcher:
    names = [] if truth else value_names(model)
    gps = {"lat", "lon", "accuracy", "speed", "course"} <= set(names) and "v_north" in model.states
    nullable = model.restarted_by_null
    how: dict[str, Any] = {"gps": gps, "nullable": nullable, "numbered": numbered}
    try:
        return Matcher(names, [*model.states], model.angles, columns or {}, by, scans, **how)
    except ValueError as error:
        raise remarks.error(str(error)) from None


def anchored(rows: Iterator[NumberedRow], model: "Model") -> Iterator[NumberedRow]:
    """Repeat each fix as `lat0` and `lon0`, for a model that asks, unless the file has them."""
    is_gps = all(
        name in model.observations
        and (f"{name}0", None) in model.inputs.items()
        and model.fallbacks.get(f"{name}0", name) == name
        for name in ("lat", "lon")
    )
    if not is_gps:
        yield from rows
        return
    has_own = False
    for line, row in rows:
        values = row["values"]
        has_own = has_own or "lat0" in values or "lon0" in values
        if not has_own and "lat" in values and "lon" in values:
            values.update(lat0=values["lat"], lon0=values["lon"])
        yield line, row


def _first_line(text: Text) -> str:
    while "\n" not in text.head and len(text.head) < 1000 and text.extend_head():
        pass
    return text.head[:1000]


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
