"""Where a replay writes: its estimates, in the format that the file's ending names, and events."""

import csv
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TextIO

from nestrack.files.exports import MEDIA_TYPES
from nestrack.files.mot import MotColumns
from nestrack.files.scans import TrackColumns
from nestrack.files.writing import EstimateColumns, as_text, distinct
from nestrack.recordings.outcome import Answered
from nestrack_server.cli.arguments import say

_OTHER_FORMATS = {
    *("arrow", "bz2", "db", "feather", "gpkg", "gz", "h5", "hdf5", "html", "json", "jsonl", "kml"),
    *("kmz", "mat", "nc", "ndjson", "npy", "npz", "ods", "pkl", "shp", "sqlite", "tsv", "xls"),
    *("xlsx", "xml", "xz", "yaml", "zip", "zst"),
}
_EVENT_COLUMNS = (
    *("event", "t", "index", "alert", "state", "key", "label", "id"),
    *("chance", "sensor", "fault", "ended"),
)


def format_of(path: str | None) -> str | None:
    """Return the format that a file's ending names, or None for CSV."""
    ending = Path(path or "").suffix.lower().removeprefix(".")
    if ending in _OTHER_FORMATS:
        endings = ", ".join(f".{name}" for name in MEDIA_TYPES)
        say(f"{path} will hold CSV despite its ending; the other formats are {endings}")
    return ending if ending in MEDIA_TYPES else None


def as_csv(
    answers: Iterator[Answered],
    columns: EstimateColumns | TrackColumns | MotColumns,
    out: TextIO,
    keyed: bool,
    flush: bool,
) -> Iterator[Answered]:
    """Pass the answers on, having written a line for each."""
    write = csv.writer(out, lineterminator="\n").writerow
    if not isinstance(columns, MotColumns):
        write(distinct(["key"] * keyed + columns.header))
    for answer in answers:
        keys = [as_text(answer.row["key"])] if keyed else []
        if answer.stands:
            for line in columns.lines(answer.reply):
                write(keys + line)
        elif not isinstance(columns, MotColumns):
            status = answer.reply.get("code", "withdrawn")
            write(keys + columns.without_estimate(answer.row.get("t"), status))
        if flush:
            out.flush()
        yield answer


def for_export(answer: Answered) -> Mapping[str, Any]:
    """Return an estimate; or, as in CSV, just the time and status of a row that has none."""
    whose = {"key": answer.row["key"]} if "key" in answer.row else {}
    if answer.stands:
        return {**answer.reply, **whose}
    return whose | {"t": answer.row.get("t"), "status": answer.reply.get("code", "withdrawn")}


def with_events_written(answers: Iterator[Answered], out: TextIO, path: str) -> Iterator[Answered]:
    """Pass the answers on. Their events are JSON Lines, or CSV if the file's name says so."""
    write = csv.writer(out, lineterminator="\n").writerow if path.lower().endswith(".csv") else None
    if write:
        write(_EVENT_COLUMNS)
    for answer in answers:
        for event in answer.reply.get("events", ()):
            if write:
                write(
                    as_text(x) if isinstance(x, str) else x for x in map(event.get, _EVENT_COLUMNS)
                )
            else:
                out.write(json.dumps(event, ensure_ascii=False) + "\n")
            out.flush()
        yield answer
