"""A recording as a program holds it: rows, a dict of arrays, a pandas or Polars frame, or a path.

Neither frame library is imported: both are read through what they have in common.
"""

import gzip
import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nestrack.control.clock import PER_SECOND
from nestrack.errors import NestrackError
from nestrack.files import read_document, read_rows
from nestrack.files.base import ReadOptions, Remarks, listing, quote
from nestrack.files.columns import TIME, Matcher
from nestrack.files.numbers import Numbers
from nestrack.files.times import UNITS, Times
from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.model import Model, builtin_names
from nestrack.rows import Row, as_number, read_key, read_row

_CHUNK = 4096
_MODEL_SUFFIXES = (".json", ".yaml", ".yml")


class Keys(NamedTuple):
    """The member of each row."""

    names: list[str]
    numbers: Ints
    """Into `names`."""
    given: Any
    """As the data has them."""


@dataclass
class Columns:
    """Rows whose times are in the session's unit. NaN is a missing value."""

    t: Reals | None
    values: dict[str, Reals]
    truth: dict[str, Reals]
    keys: Keys | None = None

    def __len__(self) -> int:
        return len(next(iter(self.values.values())))

    def part(self, rows: slice) -> "Columns":
        values, truth = (
            {k: x[rows] for k, x in each.items()} for each in (self.values, self.truth)
        )
        keys = self.keys and self.keys._replace(numbers=self.keys.numbers[rows])
        return Columns(None if self.t is None else self.t[rows], values, truth, keys)

    def row(self, at: int) -> dict[str, Any]:
        """Return one row, without its truth."""
        row: dict[str, Any] = {} if self.t is None else {"t": self.t.item(at)}
        row["values"] = {k: x for k, column in self.values.items() if (x := column.item(at)) == x}
        if self.keys:
            row["key"] = self.keys.names[self.keys.numbers[at]]
        return row

    def __iter__(self) -> Iterator[dict[str, Any]]:
        for first in range(0, len(self), _CHUNK):
            part = slice(first, first + _CHUNK)
            rows: list[dict[str, Any]] = [{"values": x} for x in _present(self.values, part)]
            for row, truth in zip(rows, _present(self.truth, part), strict=False):
                row["truth"] = truth
            for row, t in zip(rows, [] if self.t is None else self.t[part].tolist(), strict=False):
                row["t"] = t
            if keys := self.keys:
                for row, number in zip(rows, keys.numbers[part].tolist(), strict=True):
                    row["key"] = keys.names[number]
            yield from rows


def _present(columns: Mapping[str, Reals], part: slice) -> list[dict[str, float]]:
    lines = zip(*(column[part].tolist() for column in columns.values()), strict=True)
    return [{k: x for k, x in zip(columns, line, strict=True) if x == x} for line in lines]


def read_model(model: Any) -> Any:
    """Return the model in a file, if this names one; or else what was given."""
    named = isinstance(model, str) and model not in builtin_names()
    if isinstance(model, os.PathLike) or (named and model.lower().endswith(_MODEL_SUFFIXES)):
        with open(model, "rb") as stream:
            return read_document(stream, name=str(model), folder=Path(model).parent)
    return model


def read_data(
    data: Any, model: Model, unit: str | None, notify: Callable[[str], None], by: str | None = None
) -> Iterable[Any]:
    """Return the rows for a tracker whose `time_unit` is `unit`. `notify` hears of assumptions.

    For a fleet, `by` names what holds each row's key.
    """
    if isinstance(data, str | os.PathLike):
        return _read_file(os.fspath(data), model, unit, notify, by)
    if isinstance(data, np.ndarray) and data.dtype.names:
        data = {name: data[name] for name in data.dtype.names}
    if hasattr(data, "collect") and hasattr(data, "lazy"):
        data = data.collect()
    if isinstance(data, Mapping) or hasattr(data, "columns"):
        return _from_columns(_named_columns(data), model, unit, Remarks(None, notify), by)
    rows = iter(data if isinstance(data, Iterable) else [data])
    first = next(rows, None)
    if first is None:
        raise NestrackError("the data has no rows")
    if not isinstance(first, Mapping):
        raise NestrackError(
            "the data must be rows, a dict of arrays, a DataFrame or a file's path; "
            f'name a bare array, as in {{"{model.observations[0]}": array}}'
        )
    if "values" in first or (
        first.keys() <= Row.model_fields.keys() and isinstance(data, Iterator)
    ):
        return _keyed(chain([first], rows), by)
    records = [first, *rows]
    if any("values" in record for record in records if isinstance(record, Mapping)):
        return _keyed(records, by)
    names = dict.fromkeys(name for record in records for name in record)
    flat = [(str(name), [record.get(name) for record in records]) for name in names]
    return _from_columns(flat, model, unit, Remarks(None, notify), by)


def _keyed(rows: Iterable[Any], by: str | None) -> Iterable[Any]:
    """Return rows of the API's shape with their field or value `by` as their `key`."""

    def keyed(row: Any) -> Any:
        if not isinstance(row, Mapping) or not isinstance(row.get("values", {}), Mapping):
            return row
        row = {**row, "values": dict(row.get("values", {}))}
        row["key"] = row.pop(by) if by in row else row["values"].pop(by, None)
        return row

    return rows if by in (None, "key") else map(keyed, rows)


def _read_file(
    path: str, model: Model, unit: str | None, notify: Callable[[str], None], by: str | None
) -> Iterator[dict[str, Any]]:
    opener: Any = gzip.open if path.lower().endswith(".gz") else open
    with opener(path, "rb") as stream:
        yield from read_rows(stream, model, name=path, notify=notify, session_unit=unit, by=by)


def _named_columns(data: Any) -> list[tuple[str, Any]]:
    if not hasattr(data, "items"):
        return [(name, data[name]) for name in data.columns]
    columns = [(str(name), column) for name, column in data.items()]
    index = getattr(data, "index", None)
    if index is not None and (index.name is not None or index.dtype.kind in "Mm"):
        name = "timestamp" if index.name is None else str(index.name)
        columns += [] if name in dict(columns) else [(name, index)]
    return columns


def _from_columns(
    columns: Sequence[tuple[str, Any]],
    model: Model,
    unit: str | None,
    remarks: Remarks,
    by: str | None,
) -> Columns:
    """Columns are matched to the model's names as a file's header is."""
    if by is not None and by not in dict(columns):
        raise NestrackError(
            f"by: there is no column {quote(by)}; the data has {listing([*dict(columns)])}"
        )
    keys = None if by is None else _keys(by, dict(columns)[by])
    columns = [column for column in columns if column[0] != by]
    wanted = list(dict.fromkeys([*model.observations, *model.inputs, *model.increments]))
    matcher, header = Matcher(wanted, model.states, model.angles, {}), tuple(dict(columns))
    if len(header) < len(columns):
        header = tuple(name for name, _ in columns)
    layout = matcher.layout(header)
    if layout.problems:
        raise NestrackError(layout.problems[0].partition("; ")[0] + "; rename one")
    if not any(kind == "values" for kind, _ in layout.columns):
        raise NestrackError(matcher.mismatch(list(header)))
    found: dict[str, dict[str, Reals]] = {"values": {}, "truth": {}}
    for (kind, name), index in layout.data:
        numbers = _numbers(*columns[index])
        found[kind][name] = np.radians(numbers) if (kind, name) in layout.degrees else numbers
    for remark in layout.remarks:
        remarks.say(remark)
    if absent := [name for name in model.observations if name not in found["values"]]:
        remarks.say(f"no column holds {', '.join(map(quote, absent[:12]))}")

    dated = (at for at, (_, column) in enumerate(columns) if _array(column[:1]).dtype.kind in "Mm")
    at = layout.columns[TIME] if TIME in layout.columns else next(dated, None)
    t = None if at is None else _times(*columns[at], layout.time_unit, unit, remarks)
    lengths = {
        len(x) for x in (t, *found["values"].values(), *found["truth"].values()) if x is not None
    }
    lengths |= {len(keys.numbers)} if keys else set()
    if len(lengths) > 1 or lengths == {0}:
        cause = f"has columns of {min(lengths):,} and {max(lengths):,} rows"
        raise NestrackError(f"the data {cause if max(lengths) else 'has no rows'}")
    return Columns(t, found["values"], found["truth"], keys)


def _keys(name: str, column: Any) -> Keys:
    cells = np.array(column, object) if isinstance(column, list) else _array(column)
    try:
        if cells.dtype.kind in "iu":
            distinct, numbers = np.unique(cells, return_inverse=True)
            return Keys([*map(str, distinct.tolist())], numbers.astype(np.int64), cells)
        listed = cells.tolist()
        texts = {cell: read_key(cell) for cell in dict.fromkeys(listed)}
    except (ValueError, TypeError) as error:
        raise NestrackError(f"column {quote(name)}: each key {error}") from None
    places = {text: at for at, text in enumerate(dict.fromkeys(texts.values()))}
    number_of = {cell: places[text] for cell, text in texts.items()}
    return Keys([*places], np.fromiter(map(number_of.__getitem__, listed), np.int64), cells)


def _array(column: Any) -> Any:
    dtype: Any = getattr(column, "dtype", None)
    if getattr(dtype, "tz", None):  # pandas would give objects.
        return column.to_numpy(f"datetime64[{dtype.unit}]")
    if np.ma.isMaskedArray(column):
        return np.array(column.tolist(), object)
    return np.asarray(column.to_numpy() if hasattr(column, "to_numpy") else column)


def _numbers(name: str, column: Any) -> Reals:
    cells = _array(column)
    if cells.ndim != 1:
        raise NestrackError(f"column {quote(name)} must have one value for each row")
    if cells.dtype.kind in "biuf" and not np.isinf(cells).any():
        return np.asarray(cells, np.float64)
    numbers = np.empty(len(cells))
    for at, cell in enumerate(column if isinstance(column, list) else cells.tolist()):
        try:
            number = None if type(cell).__name__ == "NAType" else as_number(cell)
        except ValueError as error:
            raise NestrackError(f"column {quote(name)}, row {at + 1}: {error}") from None
        numbers[at] = math.nan if number is None else number
    return numbers


def _times(name: str, column: Any, stated: str | None, unit: str | None, remarks: Remarks) -> Reals:
    """`stated` is the unit in the column's name, and `unit` the session's."""
    cells, per_second = _array(column), PER_SECOND[unit or "s"]
    if cells.dtype.kind in "Mm":
        since = cells - np.datetime64(0, "s") if cells.dtype.kind == "M" else cells
        whole = since.astype("timedelta64[s]")  # Apart, so that the sum rounds only once.
        t = (whole / np.timedelta64(1, "s") + (since - whole) / np.timedelta64(1, "s")) * per_second
    elif cells.dtype.kind in "iuf":
        t = _numbers(name, cells)
        if stated in UNITS:
            t = t * UNITS[stated][0] / UNITS[stated][1] * per_second
    else:
        times = Times(ReadOptions(), Numbers(".", ",", remarks), remarks, unit or "s")
        times.learn(cells)
        t = np.empty(len(cells))
        for at, cell in enumerate(cells.tolist()):
            try:
                t[at] = _seconds(cell, times, stated, at + 1) * per_second
            except (ValueError, TypeError) as error:
                place = f"column {quote(name)}, row {at + 1}"
                raise NestrackError(f"{place}: {quote(cell)} {error}") from None
    if np.isnan(t).any():
        raise NestrackError(f"column {quote(name)}, row {np.isnan(t).argmax() + 1}: it has no time")
    return np.asarray(t, np.float64)


def _seconds(cell: object, times: Times, stated: str | None, line: int) -> float:
    if isinstance(cell, timedelta):
        return cell.total_seconds()
    if isinstance(cell, datetime):
        seconds = read_row({"t": cell}).t
    else:
        seconds = times.read(str(cell) if isinstance(cell, date) else cell, stated, line, True)
    return math.nan if seconds is None else seconds
