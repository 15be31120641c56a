"""Take the calm stretches of a recording as arrays, with no Python for each of their rows."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice, repeat
from typing import Any

import numpy as np

from nestrack.control.clock import PER_SECOND
from nestrack.kernels.core.arrays import Reals
from nestrack.recordings.data import Columns
from nestrack.tracker import Tracker

_CHUNK = 8192
_FIELDS = frozenset(("t", "values", "truth"))
_NUMBERS = frozenset((float, int, np.float64))
_MISSING = repeat(math.nan)
# As a time, this is too late for the kernel, which so leaves the row to `Tracker.update`.
_NOT_PLAIN = -math.inf


class Stretches:
    """Iterating gives the rows that are not calm. Answer each before asking for the next."""

    def __init__(self, tracker: Tracker, rows: Iterable[Any], in_arrays: bool = True) -> None:
        self._tracker, self._rows = tracker, rows
        self._names = tracker.table_columns if in_arrays else None
        keys = rows.keys if isinstance(rows, Columns) else None
        self._slots = None
        if tracker.fleet:
            slots = tracker.fleet.enrol(keys.names) if keys and self._names is not None else None
            self._slots = slots[keys.numbers] if keys and slots is not None else None
            self._names = None if self._slots is None else self._names
        self._per_second = PER_SECOND[tracker.settings.time_unit or "s"]
        self.others: list[int] = []
        """The position of each row that was given out."""
        self.estimates: list[Reals] = []
        """For every row, in parts, as `Tracker.update_table` gives them; NaN for the others."""
        self.count = self.with_readings = 0
        """Of the calm rows: all, and those with an observation."""
        self.readings = dict.fromkeys(tracker.model.observations, 0)
        """How many of those had each observation."""

    @property
    def in_arrays(self) -> bool:
        return self._names is not None

    def _take(self, first: int, table: Reals, out: Reals) -> int:
        """Take the calm rows from position `first` on, and return how many there were."""
        if (fleet := self._tracker.fleet) and self._slots is not None:
            return fleet.run(self._slots[first:], table, out)
        return self._tracker.update_table(table, out)

    def __iter__(self) -> Iterator[tuple[int, Any]]:
        """Yield rows with their numbers from 1."""
        if self._names is None:
            yield from enumerate(self._rows, 1)
            return
        first, width = 0, 2 + 2 * len(self._tracker.states)
        for table, row_at in self._tables(self._names):
            table[:, 0] /= self._per_second
            out, at = np.empty((len(table), width)), 0
            while (at := at + self._take(first + at, table[at:], out[at:])) < len(table):
                table[at] = out[at] = math.nan
                self.others.append(first + at)
                yield first + at + 1, row_at(at)
                at += 1
            first += len(table)
            self.estimates.append(out)
            self._count_readings(table)
        self.count = first - len(self.others)

    def _count_readings(self, table: Reals) -> None:
        given = ~np.isnan(table[:, table.shape[1] - len(self.readings) :].T, order="C")
        self.with_readings += int(np.count_nonzero(given.any(axis=0)))
        for name, flags in zip(self.readings, given, strict=True):
            self.readings[name] += int(np.count_nonzero(flags))

    def _tables(self, names: Sequence[str]) -> Iterator[tuple[Reals, Callable[[int], Any]]]:
        """Yield the rows in parts: as a table, and as what gives one of them."""
        if isinstance(columns := self._rows, Columns):
            for first in range(0, len(columns), _CHUNK):
                part = columns.part(slice(first, first + _CHUNK))
                table = np.full((len(part), 1 + len(names)), math.nan)
                for at, column in enumerate((part.t, *map(part.values.get, names))):
                    table[:, at] = math.nan if column is None else column
                yield table, part.row
        else:
            rows = iter(self._rows)
            while chunk := list(islice(rows, _CHUNK)):
                yield _table_of(chunk, names), chunk.__getitem__


def _table_of(rows: Sequence[Any], names: Sequence[str]) -> Reals:
    known, numbers = frozenset(names), list[float]()
    unusual = _NOT_PLAIN, *[math.nan] * len(names)
    for row in rows:
        if _is_plain(row, known):
            numbers.append(row.get("t", math.nan))
            numbers += map(row["values"].get, names, _MISSING)
        else:
            numbers += unusual
    try:
        table = np.array(numbers, float).reshape(len(rows), -1)
    except OverflowError:
        return np.tile(unusual, (len(rows), 1))
    table[np.isinf(table).any(axis=1), 0] = _NOT_PLAIN
    return table


def _is_plain(row: Any, known: frozenset[str]) -> bool:
    """Tell whether a row has nothing but numbers, and its values are all the model's."""
    if type(row) is not dict or type(values := row.get("values")) is not dict:
        return False
    if (truth := row.get("truth")) is not None and not (
        type(truth) is dict
        and all(type(k) is str and type(x) is float and x - x == 0 for k, x in truth.items())
    ):
        return False
    return (
        _FIELDS.issuperset(row)
        and type(row.get("t", 0)) in _NUMBERS
        and known.issuperset(values)
        and _NUMBERS.issuperset(map(type, values.values()))
    )
