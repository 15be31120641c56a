"""Take the columns of pandas, Polars and pyarrow as arrays, importing none of them."""

from datetime import UTC, time, tzinfo
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from dateutil.tz import gettz

from nestrack.files.times import is_spelled_time

_MISSING = ("NAType", "NaTType", "MaskedConstant")
_NUMBERS = {bool, int, float, Decimal, type(None)}


class Column(NamedTuple):
    name: str
    array: Any
    zone: tzinfo | None = None
    """That of its times, if they have one. The array has them in UTC."""

    def cells(self, rows: Any) -> list[Any]:
        """Return some of it as Python's own objects, with None or NaN for what is missing."""
        part = self.array[rows]
        if part.dtype.kind not in "Mm":
            return list(part.tolist())
        cells = part.astype(f"{part.dtype.kind}8[us]").tolist()
        if self.zone:
            return [x and x.replace(tzinfo=UTC).astimezone(self.zone) for x in cells]
        return list(cells)


def is_frame(data: Any) -> bool:
    return hasattr(data, "columns")


def named_columns(data: Any) -> list[tuple[str, Any]]:
    """Return the columns of a mapping or a frame, and the levels of pandas' index that matter."""
    if not hasattr(data, "items"):
        return [(name, data[name]) for name in getattr(data, "column_names", data.columns)]
    columns = [(str(name), column) for name, column in data.items()]
    index = getattr(data, "index", None)
    for level in [] if index is None else map(index.get_level_values, range(index.nlevels)):
        name = level.name
        if name is None and level.dtype.kind not in "biuf":
            first = as_column("", level[:1])
            if first.array.dtype.kind in "Mm":
                name = "date" if _is_clock(dict(columns).get("time", ())) else "timestamp"
            elif any(map(is_spelled_time, first.cells(slice(1)))):
                columns.insert(0, ("", level))  # As in its file.
        if name is not None and str(name) not in dict(columns):
            columns.append((str(name), level))
    return columns


def _is_clock(column: Any) -> bool:
    first = next(iter(column), None)
    return isinstance(first, time) or (isinstance(first, str) and ":" in first[1:3])


def as_column(name: str, column: Any) -> Column:
    """Return an array of numbers or of NumPy's times where that is possible, else of objects."""
    dtype: Any = getattr(column, "dtype", None)
    if hasattr(dtype, "pyarrow_dtype"):
        column = column.array.__arrow_array__()
    elif hasattr(dtype, "freq"):  # Periods count from their start.
        column = column.array.to_timestamp()
    elif getattr(dtype, "tz", None):  # pandas would give objects.
        return Column(name, column.to_numpy(f"datetime64[{dtype.unit}]"), dtype.tz)
    zone = getattr(dtype, "time_zone", None)
    if hasattr(column, "to_pylist"):
        zone = getattr(column.type, "tz", None)
        is_coded = hasattr(column.type, "index_type")
        array = _objects(column.to_pylist()) if is_coded else column.to_numpy(zero_copy_only=False)
    elif np.ma.isMaskedArray(column):
        array = _objects(column.tolist())
    elif isinstance(column, list | tuple):
        array = _objects(column)
    else:
        array = np.asarray(column.to_numpy() if hasattr(column, "to_numpy") else column)
    array = _narrowed(array) if array.dtype == object and array.ndim == 1 else array
    return Column(name, array, (gettz(zone) or UTC) if zone else None)


def _objects(cells: Any) -> Any:
    return np.fromiter(cells, object, len(cells))


def _narrowed(array: Any) -> Any:
    kinds = set(map(type, array))
    if not kinds <= _NUMBERS | {str}:
        array = _objects([_plain(cell) for cell in array])
        kinds = set(map(type, array))
    try:
        if kinds <= _NUMBERS:
            return array.astype(np.int64 if kinds == {int} else np.float64)
    except OverflowError:
        return array
    widths = {len(cell) for cell in array if type(cell) is list}
    if kinds <= {list, type(None)} and len(widths) == 1:  # Vectors.
        blank = [None] * widths.pop()
        return np.stack([_objects(blank if cell is None else cell) for cell in array])
    return array


def _plain(cell: Any) -> Any:
    if type(cell).__name__ in _MISSING:
        return None
    if hasattr(cell, "to_timestamp"):
        return cell.to_timestamp()
    if isinstance(cell, np.datetime64 | np.timedelta64):
        return cell.astype(f"{cell.dtype.kind}8[us]").item()
    if isinstance(cell, np.generic | np.ndarray):
        return float(cell) if isinstance(cell, np.floating) else cell.tolist()
    if isinstance(cell, Real) and not isinstance(cell, int):
        return float(cell)
    return list(cell) if isinstance(cell, tuple) else cell
