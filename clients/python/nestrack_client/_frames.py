"""Read the lines of a pandas, Polars or pyarrow table as flat rows, importing none of them."""

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from datetime import date, datetime, time, timedelta
from typing import Any

from nestrack_client.errors import warn

_TIME_NAMES = ("t", "time", "timestamp")
_OTHER_TIME_NAMES = ("time", "timestamp", "datetime", "date")  # In any case, if they hold times.
_DAY = timedelta(days=1)


def is_frame(data: Any) -> bool:
    return _is_lazy(data) or hasattr(data, "columns")


def _is_lazy(data: Any) -> bool:
    return hasattr(type(data), "collect") and hasattr(type(data), "lazy")


def is_missing(cell: Any) -> bool:
    if isinstance(cell, float):
        return math.isnan(cell)
    return cell is None or type(cell).__name__ in ("NAType", "NaTType", "MaskedConstant")


def frame_rows(frame: Any) -> Iterator[dict[str, Any]]:
    """Yield each line without its empty cells, and with its time as `t`."""
    columns = _columns(frame.collect() if _is_lazy(frame) else frame)
    if (name := _time_column(columns)) is not None:
        times = columns.pop(name)
        dated = (x for x in columns if x.lower() == "date")
        if _is_clock(_first(times)) and (day := next(dated, None)):
            times = map(_combined, columns.pop(day), times)
        columns["t"] = _instants(times)
    return (
        {name: x for name, x in zip(columns, line, strict=True) if name == "t" or not is_missing(x)}
        for line in zip(*columns.values(), strict=True)
    )


def _columns(frame: Any) -> dict[str, Any]:
    names = [str(name) for name in getattr(frame, "column_names", frame.columns)]
    if len(set(names)) < len(names):
        raise ValueError("two columns of the DataFrame have the same name")
    if hasattr(frame, "column_names"):
        return frame.to_pydict()  # type: ignore[no-any-return]
    if not hasattr(frame, "itertuples"):
        return {name: frame[name].to_list() for name in names}
    columns = {str(name): column for name, column in frame.items()}
    levels = [*map(frame.index.get_level_values, range(frame.index.nlevels))]
    for level in levels:
        name = "" if level.name is None else str(level.name)
        if not name and _is_time(_first(level)):
            name = "date" if _is_clock(_first(columns.get("time", ()))) else "timestamp"
        is_wanted = name in (*_TIME_NAMES, "key") or name.lower() == "date"
        if is_wanted and not (name in _TIME_NAMES and any(x in columns for x in _TIME_NAMES)):
            columns.setdefault(name, level)
        elif _is_time(_first(level)) and not any(x in columns for x in _TIME_NAMES):
            columns["t"] = level
    if _time_column(columns) is None and any(x.name or x.dtype.kind not in "iu" for x in levels):
        warn("neither a column nor the index is named t, so the rows are 1 s apart")
    return columns


def _time_column(columns: dict[str, Any]) -> str | None:
    if exact := [name for name in _TIME_NAMES if name in columns]:
        return exact[0]
    timed = [name for name, column in columns.items() if _is_time(_first(column))]
    named = (name for wanted in _OTHER_TIME_NAMES for name in timed if name.lower() == wanted)
    return next(named, timed[0] if timed else None)


def _first(column: Iterable[Any]) -> Any:
    return next((cell for cell in column if not is_missing(cell)), None)


def _typed(cell: Any) -> Any:
    """Return a period, or a time in ISO 8601, as one of Python's times."""
    if hasattr(cell, "to_timestamp"):
        return cell.to_timestamp()
    if isinstance(cell, str) and ("-" in cell[4:5] or ":" in cell[2:3]):
        with suppress(ValueError):
            return (time if cell[2] == ":" else datetime).fromisoformat(cell)
    return cell


def _is_time(cell: Any) -> bool:
    return isinstance(_typed(cell), date | time | timedelta)


def _is_clock(cell: Any) -> bool:
    return isinstance(_typed(cell), time | timedelta) or (
        isinstance(cell, str) and ":" in cell[1:3]
    )


def _combined(day: Any, clock: Any) -> Any:
    """What can't be read stays as text, which the server refuses by name."""
    if is_missing(day) or is_missing(clock):
        return None
    on, at = _typed(day), _typed(clock)
    if isinstance(on, date) and isinstance(at, time):
        return datetime.combine(on, at, at.tzinfo or getattr(on, "tzinfo", None))
    if isinstance(on, date) and isinstance(at, timedelta):
        return datetime.combine(on, time(), getattr(on, "tzinfo", None)) + at
    return f"{day} {clock}"


def _instants(cells: Iterable[Any]) -> Iterator[Any]:
    """A clock without a date counts from its first midnight. A missing time is NaN."""
    midnight = last = timedelta()
    for cell in map(_typed, cells):
        if is_missing(cell):
            yield math.nan
        elif isinstance(cell, time):
            reading = datetime.combine(date.min, cell, None) - datetime.min
            midnight += _DAY * (midnight + reading - last < -_DAY / 2)
            yield (last := midnight + reading)
        elif isinstance(cell, date) and not isinstance(cell, datetime):
            yield datetime.combine(cell, time())
        else:
            yield cell
