"""Read a row as one session means it: its unit of time, and its model's vectors."""

from collections.abc import Mapping
from datetime import datetime
from typing import Any

from nestrack.errors import RowError
from nestrack.model import Model
from nestrack.rows import CheckedRow, read_row
from nestrack.settings import entries


def _vectors(names: tuple[str, ...]) -> dict[str, list[str]]:
    """Return the entries of each indexed name, such as `mag[0]` to `mag[2]`."""
    found: dict[str, list[str]] = {}
    for name in names:
        base, _, indices = name.partition("[")
        if indices[:-1].replace(",", "").isdecimal():
            found.setdefault(base, []).append(name)
    return {base: found[base] for base in found.keys() - names}


class RowReader:
    def __init__(self, model: Model, per_second: float) -> None:
        self._per_second = per_second
        given = (*model.observations, *model.inputs, *model.increments, *model.attributes)
        self._vectors = {"values": _vectors(given), "truth": _vectors(model.states)}
        self._rotations = model.rotation_readings
        self._telling_nulls = model.restarted_by_null

    def __call__(self, row: Any) -> CheckedRow:
        """Check a row's form. A time that is given as text is put in the session's unit."""
        if type(row) is not dict and not isinstance(row, Mapping):
            return read_row(row)
        if self._per_second != 1 and isinstance(row.get("t"), str | datetime):
            row = {**row, "t": (read_row({"t": row["t"]}).t or 0.0) * self._per_second}
        for field, vectors in self._vectors.items():
            if vectors and isinstance(given := row.get(field), Mapping):
                row = {**row, field: self.written_out(given, field)}
        checked = read_row(row)
        for name in self._telling_nulls:
            if checked.values.get(name, 0) is None:
                checked.canonical["values"][name] = None
        return checked

    def written_out(self, given: Mapping[str, Any], field: str = "values") -> Mapping[str, Any]:
        """Return a row's values or truth with each vector's entries under their own names."""
        vectors = self._vectors[field]
        if not vectors:
            return given
        for base in [name for name in given if name in vectors]:
            names, value = vectors[base], given[base]
            if isinstance(value, list | tuple) or getattr(value, "ndim", False):
                if (found := dict(entries(base, value))).keys() != set(names):
                    raise RowError(
                        f"{field}.{base}: needs {len(names)} numbers, for {names[0]} to {names[-1]}"
                    )
                given = {**{name: x for name, x in given.items() if name != base}, **found}
        for base, parts in self._rotations.items() if field == "values" else ():
            if len({(x := given.get(name)) is None or x != x for name in parts}) > 1:
                raise RowError(f"values.{base}: a rotation needs all three of its numbers")
        return given
