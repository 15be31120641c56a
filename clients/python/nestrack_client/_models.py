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
    """Return `values`, and `axes` unless they are given. In `grid`, text is None."""
    is_table = bool(grid) and isinstance(grid[0], list)
    if axes is not None:
        is_line = is_table and (len(grid) == 1 or len(grid[0]) == 1)
        is_flat = is_line and isinstance(axes, list) and len(axes) == 1
        return {"values": [x for row in grid for x in row] if is_flat else grid}
    if not is_table or len(grid[0]) < 2 or isinstance(grid[0][0], list):
        raise ValueError("the file holds no axes; give `axes` beside `file`")
    if len(grid[0]) == 2:
        return {"axes": [[row[0] for row in grid]], "values": [row[1] for row in grid]}
    top, *rows = grid
    return {"axes": [[row[0] for row in rows], top[1:]], "values": [row[1:] for row in rows]}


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
        (number, line.rstrip("\n"))
        for number, line in enumerate(io.StringIO(text, newline=None), 1)
        if line.strip(" \t\n,;") and not line.startswith("#")
    ]
    separator = next((mark for mark in ";\t," if lines and mark in lines[-1][1]), None)
    grid: list[list[float | None]] = []
    for place, (number, line) in enumerate(lines):
        cells = next(csv.reader([line], delimiter=separator)) if separator else line.split()
        row = [_number(cell.replace(",", ".") if separator == ";" else cell) for cell in cells]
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
