"""Read columns that are in memory by the rules for files, so that a frame and its file agree.

Most frames hold only numbers and times, in order. The file reader then sees just enough of their
rows to make its remarks and to choose the unit of time, and the arrays are converted whole.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from nestrack.control.clock import PER_SECOND
from nestrack.errors import NestrackError
from nestrack.files.base import ReadOptions, Record, Remarks, listing, quote, value_names
from nestrack.files.columns import DATE, KEY, TIME, Layout, Matcher
from nestrack.files.keys import Spellings
from nestrack.files.order import oldest_first
from nestrack.files.reader import anchored, matcher_for
from nestrack.files.rows import NumberedRow, RowMaker
from nestrack.files.times import UNITS, is_spelled_time
from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.model import Model
from nestrack.recordings.columns import Columns, Keys
from nestrack.recordings.frames import Column, as_column
from nestrack.rows import read_key

_CHUNK = 4096
# Bare arrays are made by a program, which means these.
_OF_FRAMES_ALONE = (
    "no column holds the time",
    "reading times that name no zone",
    "empty in every row",
)


def read_columns(
    named: Sequence[tuple[str, Any]],
    model: Model,
    unit: str | None,
    notify: Callable[[str], None],
    by: str | None,
    is_frame: bool,
) -> Columns:
    """Return the rows for a tracker whose `time_unit` is `unit`. `by` names the keys' column."""
    if by is not None and by not in dict(named):
        names = listing([*dict(named)])
        raise NestrackError(f"by: there is no column {quote(by)}; the data has {names}")

    def say(remark: str) -> None:
        if is_frame or not any(words in remark for words in _OF_FRAMES_ALONE):
            notify(remark)

    remarks = Remarks(None, say)
    remarks.unit = "row"
    columns = [x for name, column in named for x in _split(as_column(name, column), model)]
    matcher = _matcher(columns, model, remarks, by)
    header = tuple(column.name for column in columns)
    layout = matcher.layout(header)
    if layout.problems:
        raise NestrackError(layout.problems[0].partition("; ")[0] + "; rename one")
    if not any(kind == "values" for kind, _ in layout.columns):
        raise NestrackError(matcher.mismatch(list(header)))
    count = _length([columns[at] for at in layout.columns.values()])
    keys = None if by is None else _keys(columns[layout.columns[KEY]], remarks)
    maker = RowMaker(matcher, model.observations, ",", ReadOptions(), remarks, unit or "s")

    def rows(places: Ints) -> Iterator[NumberedRow]:
        records = _records(columns, header, count, places, layout, keys)
        return maker.rows(records, is_table=True)

    found = None
    if _is_plain(columns, layout, keys, model):
        list(rows(_telling_rows(columns, layout)))
        found = _whole(columns, layout, keys, maker.times.guessed_unit)
    if found is None:
        numbered = oldest_first(rows(np.arange(count)), remarks)
        found = _gathered(numbered if model.fallbacks else anchored(numbered, model), keys, count)
        remarks.finish()
    if found.t is not None and unit not in (None, "s"):
        found.t = found.t * PER_SECOND[unit or "s"]
    return found


def _split(column: Column, model: Model) -> list[Column]:
    """Return a column of vectors as one for each component."""
    if column.array.ndim < 2 or f"{column.name}[0]" not in value_names(model):
        return [column]
    parts = enumerate(np.moveaxis(column.array, 1, 0))
    return [as_column(f"{column.name}[{at}]", part) for at, part in parts]


def _matcher(columns: Sequence[Column], model: Model, remarks: Remarks, by: str | None) -> Matcher:
    """Where no name says which column is the time, its type may."""
    matcher = matcher_for(model, remarks, None, by=by, numbered=False)
    found = matcher.layout(tuple(column.name for column in columns)).columns
    dated = [x.name for x in columns if x.array.dtype.kind in "Mm" and x.name != by]
    if TIME not in found and dated:
        matcher.take_as_time(dated[0])
        remarks.say(f"reading column {quote(dated[0])} as the time")
    return matcher


def _length(columns: Sequence[Column]) -> int:
    for column in columns:
        if column.array.ndim != 1:
            raise NestrackError(f"column {quote(column.name)} must have one value for each row")
    lengths = {len(column.array) for column in columns}
    if len(lengths) > 1 or lengths == {0}:
        cause = f"has columns of {min(lengths):,} and {max(lengths):,} rows"
        raise NestrackError(f"the data {cause if max(lengths) else 'has no rows'}")
    return lengths.pop()


def _keys(column: Column, remarks: Remarks) -> Keys:
    """A row without a key gets the name ""."""
    cells = column.array
    if cells.dtype.kind in "iu":
        distinct, numbers = np.unique(cells, return_inverse=True)
        return Keys([*map(str, distinct.tolist())], numbers.astype(np.int64), cells)
    listed, spellings = [x if x == x else None for x in cells.tolist()], Spellings()
    texts = {}
    try:
        for cell in dict.fromkeys(listed):
            key = cell.strip() if isinstance(cell, str) else cell
            texts[cell] = "" if key in (None, "") else spellings.unify(read_key(key), remarks)
    except (ValueError, TypeError) as error:
        raise NestrackError(f"column {quote(column.name)}: each key {error}") from None
    places = {text: at for at, text in enumerate(dict.fromkeys(texts.values()))}
    number_of = {cell: places[text] for cell, text in texts.items()}
    numbers = np.fromiter(map(number_of.__getitem__, listed), np.int64)
    if any(isinstance(cell, str) and cell != text for cell, text in texts.items()):
        cells = np.array([*places], object)[numbers]
    return Keys([*places], numbers, cells)


def _records(
    columns: Sequence[Column],
    header: tuple[str, ...],
    count: int,
    places: Ints,
    layout: Layout,
    keys: Keys | None,
) -> Iterator[Record]:
    for first in range(0, len(places), _CHUNK):
        rows = places[first : first + _CHUNK]
        # A column that is not read may have any shape.
        cells = [
            x.cells(rows) if x.array.shape == (count,) else [None] * len(rows) for x in columns
        ]
        if keys:
            cells[layout.columns[KEY]] = [keys.names[number] for number in keys.numbers[rows]]
        for place, line in zip(rows.tolist(), zip(*cells, strict=True), strict=True):
            yield Record(place + 1, header, line)


def _is_plain(columns: Sequence[Column], layout: Layout, keys: Keys | None, model: Model) -> bool:
    """Tell whether the reader would take every row as it stands."""
    arrays = [columns[at].array for _, at in layout.data]
    if any(array.dtype.kind not in "biuf" or np.isinf(array).any() for array in arrays):
        return False
    if (keys and "" in keys.names) or ("lat0" in model.inputs and not model.fallbacks):
        return False
    if TIME not in layout.columns:
        return not any(
            is_spelled_time(x.array[0]) for x in columns if x.array.ndim == 1 and len(x.array)
        )
    t = columns[layout.columns[TIME]].array
    if t.dtype.kind not in "iufMm" or not np.isfinite(t).all():
        return False
    if DATE in layout.columns and t.dtype.kind == "m":
        return False
    # The reader turns a file round only if its first times mostly fall.
    start = t[:2000]
    own = start[np.argsort(keys.numbers[:2000], kind="stable")] if keys else start
    return not any((x[1:] < x[:-1]).sum() > (x[1:] > x[:-1]).sum() for x in (start, own))


def _telling_rows(columns: Sequence[Column], layout: Layout) -> Ints:
    """Return the first row, and each column's first that has a value."""
    firsts = (int(np.argmax(~np.isnan(columns[at].array))) for _, at in layout.data)
    return np.array(sorted({0, *firsts}))


def _whole(
    columns: Sequence[Column], layout: Layout, keys: Keys | None, guessed_unit: str | None
) -> Columns | None:
    """Return plain columns with their times in seconds, unless those are a spreadsheet's."""
    found: dict[str, dict[str, Reals]] = {"values": {}, "truth": {}}
    for target, at in layout.data:
        numbers = np.asarray(columns[at].array, np.float64)
        numbers = numbers * layout.factors[target] if target in layout.factors else numbers
        found[target[0]][target[1]] = np.radians(numbers) if target in layout.degrees else numbers
    t = columns[layout.columns[TIME]].array if TIME in layout.columns else None
    if t is not None and t.dtype.kind in "Mm":
        since = t - np.datetime64(0, "s") if t.dtype.kind == "M" else t
        whole = since.astype("timedelta64[s]")  # Apart, so that the sum rounds only once.
        t = whole / np.timedelta64(1, "s") + (since - whole) / np.timedelta64(1, "s")
    elif t is not None:
        if (unit := guessed_unit or layout.time_unit) not in UNITS:
            return None
        seconds, divisor = UNITS[unit]
        is_exact = t.dtype.kind in "iu" and abs(float(t[0])) > 2**53
        t = (
            t // divisor + t % divisor / divisor
            if is_exact
            else t.astype(float) * seconds / divisor
        )
    return Columns(t, found["values"], found["truth"], keys)


def _gathered(numbered: Iterator[NumberedRow], keys: Keys | None, count: int) -> Columns:
    found: dict[str, dict[str, Reals]] = {"values": {}, "truth": {}}
    lines, times = list[int](), list[float]()
    for at, (line, row) in enumerate(numbered):
        lines.append(line)
        times += [row["t"]] if "t" in row else []
        for kind, arrays in found.items():
            for name, value in row.get(kind, {}).items():
                if value is None:
                    raise NestrackError(f"row {line}: for a lost report, give rows or a file")
                if name not in arrays:
                    arrays[name] = np.full(count, math.nan)
                arrays[name][at] = value
    places = np.array(lines) - 1
    values, truth = ({k: x[: len(lines)] for k, x in each.items()} for each in found.values())
    if keys:
        used, numbers = np.unique(keys.numbers[places], return_inverse=True)
        keys = Keys([keys.names[x] for x in used], numbers.astype(np.int64), keys.given[places])
    if not values:
        raise NestrackError("the data has no readings")
    return Columns(np.array(times) if times else None, values, truth, keys, places)
