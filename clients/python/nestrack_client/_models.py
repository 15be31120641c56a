"""Models that are files, and the files of their tables."""

import csv
import io
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from nestrack_client.errors import InvalidError

Model = str | os.PathLike[str] | Mapping[str, Any]


def path_of(model: Model) -> Path | None:
    """Return the file that a model names, unless it is a dict or a built-in's name."""
    if isinstance(model, str):
        return Path(model) if re.search(r"[/\\]|\.(ya?ml|json)$", model, re.I) else None
    return Path(model) if isinstance(model, os.PathLike) else None


def with_tables(model: Any, folder: Path) -> Any:
    """Return a model with the numbers of each table in place of its `file`."""
    tables = model.get("tables") if isinstance(model, Mapping) else None
    if not isinstance(tables, Mapping):
        return model
    return {**model, "tables": {name: _filled(table, folder) for name, table in tables.items()}}


def _filled(table: Any, folder: Path) -> Any:
    if not (isinstance(table, Mapping) and isinstance(table.get("file"), str | os.PathLike)):
        return table
    path = folder / table["file"]
    rest = {key: value for key, value in table.items() if key != "file"}
    try:
        if "values" in rest:
            raise ValueError("a table has `file` or `values`, not both")
        grid = _read_npy(path) if path.suffix.lower() == ".npy" else _read_csv(path)
        return rest | _arranged(grid, rest.get("axes"))
    except (ValueError, EOFError, csv.Error) as error:
        raise InvalidError(f"{path}: {error}", "invalid") from None


def _arranged(grid: list[Any], axes: Any) -> dict[str, Any]:
    """Return `values`, and `axes` unless they are given."""
    is_table = bool(grid) and isinstance(grid[0], list)
    if axes is not None:
        nested = isinstance(axes, list) and all(isinstance(axis, list) for axis in axes)
        return {
            "values": _shaped(grid, list(map(len, axes)) if nested else [0]) if is_table else grid
        }
    if not is_table or min(len(grid), len(grid[0])) < 2 or isinstance(grid[0][0], list):
        raise ValueError("give the table's `axes`, or put them in the first column and row")
    is_pairs = len(grid[0]) == 2
    rows = grid if is_pairs else grid[1:]
    if None in (row[0] for row in rows):
        raise ValueError("the first cell is not a number")
    rows = rows[:: _direction([row[0] for row in rows])]
    first = [row[0] for row in rows]
    if is_pairs:
        return {"axes": [first], "values": [row[1] for row in rows]}
    step = _direction(grid[0][1:])
    return {"axes": [first, grid[0][1:][::step]], "values": [row[1:][::step] for row in rows]}


def _direction(axis: list[float]) -> int:
    """An axis that falls, as a map's northings do, is turned round."""
    return -1 if axis[0] > axis[-1] else 1


def _shaped(grid: list[Any], sizes: list[int]) -> list[Any]:
    """One axis may be a row or a column; three have a line for each pair of the first two."""
    if len(sizes) == 1 and 1 in (len(grid), len(grid[0])):
        return [value for row in grid for value in row]
    is_flat = not any(isinstance(value, list) for value in grid[0])
    if len(sizes) == 3 and is_flat and len(grid) == sizes[0] * sizes[1]:
        return [grid[start : start + sizes[1]] for start in range(0, len(grid), sizes[1])]
    return grid


def _read_npy(path: Path) -> list[Any]:
    try:
        import numpy
    except ImportError:
        raise ValueError("reading .npy needs NumPy; install it, or use CSV") from None
    return list(numpy.atleast_1d(numpy.load(path, allow_pickle=False)).astype(float).tolist())


def _read_csv(path: Path) -> list[Any]:
    """Return the rows of numbers, without a header of words. The corner cell may be None."""
    data = path.read_bytes()
    is_wide = data.startswith((b"\xff\xfe", b"\xfe\xff"))
    text = data.decode("utf-16" if is_wide else "utf-8-sig", errors="replace")
    lines = [
        (number, line.rstrip(" \t\n,;"))
        for number, line in enumerate(io.StringIO(text, newline=None), 1)
        if line.strip(" \t\n,;") and not line.lstrip().startswith("#")
    ]
    separator = next((mark for mark in ";\t," if lines and mark in lines[-1][1]), None)
    grid: list[list[float | None]] = []
    for place, (number, line) in enumerate(lines):
        cells = next(csv.reader([line], delimiter=separator)) if separator else line.split()
        row = [_number(cell.replace(",", ".") if separator != "," else cell) for cell in cells]
        if not place and all(value is None for value in row):
            continue
        if None in row[not grid :]:
            cell = cells[row.index(None, not grid)]
            raise ValueError(f"line {number}: {cell[:50]!r} is not a number")
        if grid and len(row) != len(grid[0]):
            raise ValueError(f"line {number}: there are {len(row)} cells, not {len(grid[0])}")
        grid.append(row)
    return grid


def _number(cell: str) -> float | None:
    try:
        return float(cell)
    except ValueError:
        return None
