"""Track a whole recording of several targets in one call."""

import csv
import gzip
import io
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from nestrack.errors import NestrackError
from nestrack.files import ReadOptions, read_rows
from nestrack.files.writing import EstimateColumns, as_text
from nestrack.recordings.frames import as_column, is_frame, named_columns
from nestrack.recordings.outcome import Answered
from nestrack.recordings.result import Track
from nestrack.tracker import Tracker

_FIELDS_OF_ROWS = {"detections", "values"}


@dataclass(repr=False, eq=False)
class Tracks(Track):
    """Every array has one entry for each track of each row. `row_loglik` is that row's."""

    id: Any = None
    existence: Any = None
    detection: Any = None
    """Its position among the row's detections, or -1."""
    classes: Any = None
    """Each one's class, or None."""
    row: Any = None
    """The number of its row, from 0."""
    _loglik: float = 0.0

    @property
    def loglik(self) -> float:
        """The log-likelihood of all the scans."""
        return self._loglik

    def __repr__(self) -> str:
        return f"<Tracks: {len(set(self.id)):,} of them, in {len(self):,} entries>"

    def _columns(self) -> Iterator[tuple[str, Any]]:
        _, time, *rest = super()._columns()
        yield from (time, ("id", self.id), ("existence", self.existence), *rest)
        yield "detection", self.detection
        if any(label is not None for label in self.classes):
            yield "class", self.classes.tolist()


def read_scans(
    data: Any, tracker: Tracker, fps: float | None, notify: Callable[[str], None]
) -> Iterator[Any]:
    """Yield the rows of a file, of a table with a line for each detection, or rows as they are."""
    how: dict[str, Any] = {"notify": notify, "options": ReadOptions(fps=fps), "scans": True}
    how["session_unit"] = tracker.settings.time_unit
    if isinstance(data, str | os.PathLike):
        path = os.fspath(data)
        opener: Any = gzip.open if path.lower().endswith(".gz") else open
        with opener(path, "rb") as stream:
            yield from read_rows(stream, tracker.model, name=path, **how)
        return
    if isinstance(data, np.ndarray) and data.dtype.names:
        data = {name: data[name] for name in data.dtype.names}
    if hasattr(data, "collect") and hasattr(data, "lazy"):
        data = data.collect()
    if not (isinstance(data, Mapping) or is_frame(data)):
        rows = iter(data if isinstance(data, Iterable) else [data])
        if not isinstance(first := next(rows, None), Mapping):
            forms = "rows, a dict of arrays, a DataFrame or a file's path"
            raise NestrackError(f"the data must be {forms}, and not be empty")
        if _FIELDS_OF_ROWS & first.keys() or not first.keys() & {*tracker.model.observations}:
            if fps is not None:
                raise NestrackError("fps: goes with a table's column `frame`; give rows their `t`")
            yield from chain([first], rows)
            return
        lines = [first, *rows]
        names = dict.fromkeys(name for line in lines for name in line)
        data = {name: [line.get(name) for line in lines] for name in names}
    yield from read_rows(_as_file(data), tracker.model, **how)


def _as_file(table: Any) -> io.BytesIO:
    """Return a table as CSV, so that its lines are made into scans as a file's are."""
    columns = [as_column(name, column) for name, column in named_columns(table)]
    cells = [column.cells(slice(None)) for column in columns]
    if len(set(map(len, cells))) != 1:
        raise NestrackError("the data's columns must be equally long")
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(as_text(column.name) for column in columns)
    writer.writerows(zip(*cells, strict=True))
    return io.BytesIO(text.getvalue().encode(errors="replace"))


def collect_tracks(answers: Iterable[Answered], tracker: Tracker, data: Any) -> Tracks:
    """`data` is what the rows came from."""
    model, library = tracker.model, type(data).__module__.partition(".")[0]
    columns = EstimateColumns(model.states, model.outputs, tracker.settings.quantiles or (), False)
    parts, classes, loglik = [np.empty((0, 5 + len(columns.names)))], [], 0.0
    for number, answer in enumerate(answers):
        reply = answer.reply
        if answer.stands:
            loglik += reply["loglik"]
            lines = [
                [
                    *(number, x["id"], -1 if x["detection"] is None else x["detection"]),
                    *(x["existence"], reply["loglik"], *columns.cells({**x, "t": reply["t"]})),
                ]
                for x in reply["tracks"]
            ]
            parts.append(np.array(lines, float).reshape(-1, parts[0].shape[1]))
            classes += [x.get("class") for x in reply["tracks"]]
    numbers, size = np.concatenate(parts).T, len(model.states)
    (rows, ids, detections), (existence, logliks, t, *rest) = numbers[:3].astype(int), numbers[3:]
    return Tracks(
        t,
        dict(zip(model.states, rest, strict=False)),
        dict(zip(model.states, rest[size:], strict=False)),
        logliks,
        np.ones(len(t)),
        np.full(len(t), "ok"),
        extras=dict(zip(columns.names[1 + 2 * size :], rest[2 * size :], strict=True)),
        angles=frozenset(model.angles),
        _library=library if library in ("pandas", "polars") else None,
        key=ids,
        id=ids,
        existence=existence,
        detection=detections,
        classes=np.array(classes, object),
        row=rows,
        _loglik=loglik,
    )
