"""A recording as a program holds it: rows, a dict of arrays, a frame, or a path."""

import gzip
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from nestrack.errors import NestrackError
from nestrack.files import read_document, read_rows
from nestrack.model import Model, builtin_names
from nestrack.recordings.columns import Columns, Keys
from nestrack.recordings.frames import is_frame, named_columns
from nestrack.recordings.tables import read_columns
from nestrack.rows import Row

__all__ = ["Columns", "Keys", "read_data", "read_model"]

_MODEL_SUFFIXES = (".json", ".yaml", ".yml")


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
    if isinstance(data, Mapping) or is_frame(data):
        # A Series may have times in its index, which is not read.
        has_index = isinstance(data, Mapping) and any(
            hasattr(x, "iloc") and x.index.dtype.kind not in "iu" for x in data.values()
        )
        return read_columns(
            named_columns(data), model, unit, notify, by, is_frame(data) or has_index
        )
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
    return read_columns(flat, model, unit, notify, by, False)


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
