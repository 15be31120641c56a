"""A recording as arrays."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from nestrack.kernels.core.arrays import Ints, Reals

_CHUNK = 4096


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
    places: Ints | None = None
    """Where each row is in the data, if some were skipped or their order was turned."""

    def __len__(self) -> int:
        return len(next(iter(self.values.values())))

    def part(self, rows: slice) -> "Columns":
        values, truth = (
            {k: x[rows] for k, x in each.items()} for each in (self.values, self.truth)
        )
        keys = self.keys and self.keys._replace(numbers=self.keys.numbers[rows])
        return Columns(None if self.t is None else self.t[rows], values, truth, keys)

    def table(self, names: Sequence[str]) -> Reals:
        """Return the time and then these values, with a line for each row."""
        table = np.empty((len(self), 1 + len(names)))
        for at, column in enumerate((self.t, *map(self.values.get, names))):
            table[:, at] = np.nan if column is None else column
        return table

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
