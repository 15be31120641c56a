"""Take the stretches of a recording that a kernel can as arrays, with no Python for each row."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from itertools import islice, repeat
from typing import Any

import numpy as np

from nestrack.control.clock import PER_SECOND
from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.rows.target_record import LEVELS, MOMENTS, STATUS
from nestrack.recordings.data import Columns
from nestrack.recordings.outcome import Outcome
from nestrack.tracker import Tracker

_CHUNK = 8192
_TIME, LOGLIK, _ESS, _MOMENTS = range(4)
_FIELDS = frozenset(("t", "values", "truth"))
_NUMBERS = frozenset((float, int, np.float64))
_MISSING = repeat(math.nan)
# As a time, this is too late for the kernel, which so leaves the row to `Tracker.update`.
_NOT_PLAIN = -math.inf


class Stretches:
    """Iterating gives the rows that need Python. Answer each before asking for the next."""

    def __init__(self, tracker: Tracker, rows: Iterable[Any], in_arrays: bool = True) -> None:
        self._tracker, self._rows = tracker, rows
        self._names = (
            tracker.table_columns
            if in_arrays and not (tracker.model.outputs or tracker.settings.covariance)
            else None
        )
        keys = rows.keys if isinstance(rows, Columns) else None
        self._slots = None
        if tracker.fleet:
            slots = tracker.fleet.enrol(keys.names) if keys and self._names is not None else None
            self._slots = slots[keys.numbers] if keys and slots is not None else None
            self._names = None if self._slots is None else self._names
        self._per_second = PER_SECOND[tracker.settings.time_unit or "s"]
        self.others: list[int] = []
        """The position of each row that was given out."""
        known = len(rows) if self.in_arrays and isinstance(rows, Sized) else 0
        self.estimates: Reals = np.empty((known, _MOMENTS + 2 * len(tracker.states)))
        """Each row's time, log-likelihood, ESS, means and sds; NaN for the others."""
        self.statuses: list[Ints] = []
        """For every row, in parts, the number of its status."""
        self.set_aside: list[Any] = []
        """Likewise, (rows, observations) flags of the readings that were not used."""
        self.count = 0
        self.outcome = Outcome(tracker.model.observations)
        """Both of the rows that were taken as arrays."""

    @property
    def in_arrays(self) -> bool:
        return self._names is not None

    def _take(self, first: int, table: Reals, out: Reals) -> int:
        """Take the rows from position `first` on, and return how many there were."""
        if (fleet := self._tracker.fleet) and self._slots is not None:
            return fleet.run(self._slots[first:], table, out)
        return self._tracker.update_table(table, out)

    def __iter__(self) -> Iterator[tuple[int, Any]]:
        """Yield rows with their numbers from 1."""
        if self._names is None:
            yield from enumerate(self._rows, 1)
            return
        first, room = 0, np.empty((_CHUNK, self._tracker.estimate_width))
        for table, row_at in self._tables(self._names):
            table[:, 0] /= self._per_second
            out, at, others = room[: len(table)], 0, len(self.others)
            while (at := at + self._take(first + at, table[at:], out[at:])) < len(table):
                table[at] = out[at] = math.nan
                self.others.append(first + at)
                yield first + at + 1, row_at(at)
                at += 1
            self._keep(first, table, out, np.array(self.others[others:], int) - first)
            first += len(table)
        self.estimates, self.count = self.estimates[:first], first - len(self.others)

    def _keep(self, first: int, table: Reals, out: Reals, others: Ints) -> None:
        findings, sensors = (
            MOMENTS + 2 * len(self._tracker.states),
            len(self._tracker.model.observations),
        )
        out[others, findings:] = 0
        statuses, faults = out[:, findings + STATUS].astype(int), findings + LEVELS + 1 + sensors
        if (end := first + len(table)) > len(self.estimates):
            self.estimates = np.resize(self.estimates, (2 * end, self.estimates.shape[1]))
        own = self.estimates[first:end]
        own[:, _TIME], own[:, LOGLIK], own[:, _ESS] = out[:, _TIME], out[:, LOGLIK], 1.0
        own[:, _MOMENTS:] = out[:, MOMENTS:findings]
        self.statuses.append(statuses)
        given = ~np.isnan(table[:, table.shape[1] - sensors :].T, order="C")
        self.set_aside.append(out[:, faults : faults + sensors] != 0)
        self.outcome.add_table(statuses, given, self.set_aside[-1].T)
        self.outcome.statuses -= Counter(ok=len(others))

    def _tables(self, names: Sequence[str]) -> Iterator[tuple[Reals, Callable[[int], Any]]]:
        """Yield the rows in parts: as a table, and as what gives one of them."""
        if isinstance(columns := self._rows, Columns):
            for first in range(0, len(columns), _CHUNK):
                part = columns.part(slice(first, first + _CHUNK))
                yield part.table(names), part.row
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
