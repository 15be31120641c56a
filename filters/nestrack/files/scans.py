"""Files of several targets: a line for each detection that is read, and each track written."""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from itertools import groupby
from typing import TYPE_CHECKING, Any

from nestrack.files.base import Remarks, quote
from nestrack.files.rows import NumberedRow
from nestrack.files.writing import EstimateColumns, as_text, distinct
from nestrack.rows import MOST_DETECTIONS

if TYPE_CHECKING:
    from nestrack.model import Model

_MOST_LINES = 4 * MOST_DETECTIONS
_WHOLE = re.compile(r"(?:0|-?[1-9]\d{0,14})(?:\.0*)?")


def as_scans(
    lines: Iterator[NumberedRow],
    observations: Collection[str],
    remarks: Remarks,
    attributes: Collection[str] = (),
) -> Iterator[NumberedRow]:
    """Yield a row for the lines of each time, or of each `scan` and `source` within it.

    A line with no observation is a scan that saw nothing, unless its `scan` is left empty.
    """

    def moment(numbered: NumberedRow) -> object:
        number, line = numbered
        return line.get("t", line.get("scan") or (number, id(line)))

    for _, together in groupby(lines, moment):
        rows: dict[tuple[str | None, str | None], NumberedRow] = {}
        for count, (number, line) in enumerate(together):
            if count == _MOST_LINES:
                limit = f"a scan has at most {MOST_DETECTIONS:,} detections"
                raise remarks.error(f"{count:,} lines have the same time, and {limit}", number)
            _, row = rows.setdefault((line.get("scan"), line.get("source")), (number, {}))
            if clash := _add(line, row, observations, attributes):
                cause = f"the lines of one time are one scan, but they differ in {quote(clash)}"
                raise remarks.error(f"{cause}; a column `scan` can tell scans apart", number)
        yield from rows.values()


def _add(
    line: dict[str, Any],
    row: dict[str, Any],
    observations: Collection[str],
    attributes: Collection[str],
) -> str | None:
    """Put a line in its row; return the name of an input that the row has another value for."""
    if not row:
        row |= {key: line[key] for key in ("t", "seq", "source") if key in line}
    inputs, detection = row.setdefault("values", {}), {}
    is_detection = any(name in observations for name in line["values"])
    for name, value in line["values"].items():
        if name in observations or (is_detection and name in attributes):
            detection[name] = value
        elif inputs.setdefault(name, value) != value:
            return str(name)
    if detection and (label := line.get("class")):
        detection["class"] = int(float(label)) if _WHOLE.fullmatch(label) else label
    if detection or line.get("scan") != "":
        row.setdefault("detections", []).extend([detection] * bool(detection))
    if "truth" in line:
        row.setdefault("truth", []).extend([true_target(line)] * bool(line["truth"]))
    return None


def true_target(line: dict[str, Any]) -> dict[str, Any]:
    """Return a line's true state, with its `id` if it has one."""
    return {"id": line["id"], **line["truth"]} if line.get("id") else dict(line["truth"])


def with_classes(model: "Model", latest: Mapping[str, Any] | None) -> bool:
    """Tell whether a session's tables need a column of classes, given its latest estimate."""
    tracks = latest.get("tracks", ()) if latest else ()
    return model.spec.targets is not None or any("class" in track for track in tracks)


class TrackColumns:
    """The columns of a table with a line for each track of each estimate."""

    def __init__(
        self,
        states: Sequence[str],
        outputs: Iterable[str] = (),
        levels: Iterable[float] = (),
        of_filter: bool = True,
        classes: bool = False,
    ) -> None:
        self._columns, self._classes = EstimateColumns(states, outputs, levels, of_filter), classes
        time, *rest = self._columns.header
        names = [time, "id", "existence", *rest, "detection", "count"]
        self.header = distinct(names + ["class"] * classes)

    def lines(self, estimate: Mapping[str, Any]) -> Iterator[list[Any]]:
        for track in estimate["tracks"]:
            t, *rest = self._columns.cells({**estimate, **track})
            line = [
                t,
                track["id"],
                track["existence"],
                *rest,
                track["detection"],
                estimate["count"],
            ]
            yield line + [as_text(str(track.get("class", "")))] * self._classes

    def without_estimate(self, t: float | None, status: str) -> list[Any]:
        """Return the line of a row that was refused or withdrawn."""
        rest = self._columns.without_estimate(t, status)[1:]
        return [t, None, None, *rest, *[None] * (2 + self._classes)]
