"""Read the files that a model's tables name. Only a user's own process does so, never a server."""

import csv
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nestrack.files.base import FileError, Remarks, quote

Array = NDArray[np.float64]


def with_table_files(document: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Return a model, or settings that hold one, with `axes` and `values` for each `file`."""
    if isinstance(model := document.get("model"), dict):
        return document | {"model": with_table_files(model, folder)}
    if not isinstance(tables := document.get("tables"), dict):
        return document
    return document | {"tables": {name: _filled(table, folder) for name, table in tables.items()}}


def _filled(table: Any, folder: Path) -> Any:
    if not isinstance(table, dict) or not isinstance(table.get("file"), str):
        return table
    path = folder / table["file"]
    remarks = Remarks(str(path), None)
    if "values" in table:
        raise remarks.error("a table has `file` or `values`, not both")
    axes = table.get("axes")
    try:
        if path.suffix.lower() == ".npy":
            numbers = np.load(path, allow_pickle=False).astype(np.float64)
        else:
            numbers = _read_text(path, remarks, has_axes=axes is None)
    except OSError as error:
        raise remarks.error(f"this table can't be read: {error.strerror}") from None
    except FileError:
        raise
    except (ValueError, TypeError, EOFError, AttributeError, csv.Error):
        raise remarks.error("this is not an array of numbers") from None
    if axes is None:
        axes, numbers = _split(numbers, remarks)
    elif isinstance(axes, list) and axes:
        numbers = _shaped(numbers, [len(a) for a in axes] if isinstance(axes[0], list) else [-1])
    rest = {key: value for key, value in table.items() if key != "file"}
    return rest | {"axes": axes, "values": numbers.tolist()}


def _read_text(path: Path, remarks: Remarks, has_axes: bool) -> Array:
    """Return (lines, cells). A first line of words is a header, and a grid's corner is skipped."""
    raw = path.read_bytes()
    text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", "replace")
    numbered = enumerate(text.splitlines(), 1)
    lines = [(n, line) for n, line in numbered if line.strip(" \t,;") and line.lstrip()[0] != "#"]
    if not lines:
        raise remarks.error("the file is empty")
    delimiter = next((mark for mark in ";\t," if mark in lines[-1][1]), " ")
    rows: list[list[float]] = []
    for number, line in lines:
        line = line.strip() if delimiter == " " else line.rstrip().rstrip(delimiter)
        line = line if delimiter == "," else line.replace(",", ".")
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        if number == lines[0][0]:
            if not any(map(_is_number, cells)):
                continue
            if has_axes and len(cells) > 2:
                cells[0] = "0"
        try:
            rows.append([float(cell) for cell in cells])
        except ValueError:
            bad = next(cell for cell in cells if not _is_number(cell))
            raise remarks.error(f"{quote(bad)} is not a number", number) from None
        if len(cells) != len(rows[0]):
            raise remarks.error(f"there are {len(cells)} cells, not {len(rows[0])}", number)
    return np.array(rows)


def _is_number(cell: str) -> bool:
    try:
        float(cell)
    except ValueError:
        return False
    return True


def _split(numbers: Array, remarks: Remarks) -> tuple[list[list[float]], Array]:
    """Return the axes and values of a file that holds both. An axis that falls is turned round."""
    if numbers.ndim != 2 or min(numbers.shape) < 2:
        raise remarks.error("give the table's `axes`, or put them in the first column and row")
    if numbers.shape[1] == 2:
        axes, values = [numbers[:, 0]], numbers[:, 1]
    else:
        axes, values = [numbers[1:, 0], numbers[0, 1:]], numbers[1:, 1:]
    for dimension, axis in enumerate(axes):
        if axis[0] > axis[-1]:
            axes[dimension], values = axis[::-1], np.flip(values, dimension)
    return [axis.tolist() for axis in axes], values


def _shaped(numbers: Array, sizes: list[int]) -> Array:
    """One axis may be a row or a column; three have a line for each pair of the first two."""
    if len(sizes) == 1 and numbers.ndim == 2 and 1 in numbers.shape:
        return numbers.ravel()
    if len(sizes) == 3 and numbers.shape == (sizes[0] * sizes[1], sizes[2]):
        return numbers.reshape(sizes)
    return numbers
