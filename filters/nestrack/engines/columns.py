"""A batch of rows as columns, for the row kernels.

Most batches are of rows with one shape. Those are taken apart a column at a time, with no Python
loop; any other is read row by row. Either way a row that is amiss only ends the batch, and is left
for `Tracker.update` to judge.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from itertools import chain, repeat
from operator import itemgetter, lt
from typing import Any, NamedTuple

import numpy as np

from nestrack.errors import RowError
from nestrack.kernels.core.arrays import Reals
from nestrack.rows import SOURCE_LENGTH, CheckedRow

_FIELDS = frozenset(("key", "seq", "source", "t", "values"))
_MISSING = repeat(math.nan)
_FEWEST_ALIKE = 6  # Fewer rows are read sooner one by one.


class RowColumns(NamedTuple):
    """Each field has an entry for each row."""

    rows: Sequence[Mapping[str, Any]]
    """Equal to their canonical forms."""
    table: Reals
    """Each row's time and values, with NaN for what is missing."""
    keys: Sequence[str | None]
    """Text, but not known to be printable."""
    seqs: Sequence[int]
    """-1 for none."""
    sources: Sequence[str]
    ignored: Sequence[Sequence[str]]

    def first(self, count: int) -> RowColumns:
        return self if count == len(self.rows) else RowColumns._make(x[:count] for x in self)

    def count_new(self, last_seqs: Mapping[str, int]) -> int:
        """Return how many of the first rows have no seq, or one above their source's last."""
        seqs, sources = self.seqs, self.sources
        is_first_new = seqs and seqs[0] > last_seqs.get(sources[0], -1)
        if is_first_new and len(set(sources)) == 1 and all(map(lt, seqs, seqs[1:])):
            return len(seqs)
        seen: dict[str, int] = {}
        for at, (source, seq) in enumerate(zip(sources, seqs, strict=True)):
            if seq >= 0:
                if seq <= (seen[source] if source in seen else last_seqs.get(source, -1)):
                    return at
                seen[source] = seq
        return len(seqs)


def read_columns(
    rows: Sequence[Any], names: list[str], per_second: float, read: Callable[[Any], CheckedRow]
) -> RowColumns:
    """Return the first rows, for as long as they are sound. `names` are the table's values."""
    columns = None
    if len(rows) >= _FEWEST_ALIKE:
        with suppress(KeyError, OverflowError):
            columns = _read_alike(rows, names)
    columns = columns or _read_each(rows, names, read)
    if per_second != 1:
        columns.table[:, 0] /= per_second
    return columns


def _types(items: Any) -> set[type]:
    return set(map(type, items))


def _split(objects: Sequence[Any], allowed: frozenset[str]) -> dict[str, list[Any]] | None:
    """Return the columns of objects that all have the same names. It may raise KeyError."""
    if _types(objects) != {dict} or len(set(map(len, objects))) > 1 or objects[0].keys() - allowed:
        return None
    return {name: list(map(itemgetter(name), objects)) for name in objects[0]}


def _read_alike(rows: Sequence[Any], names: list[str]) -> RowColumns | None:
    fields, count = _split(rows, _FIELDS), len(rows)
    values = fields and _split(fields["values"], frozenset(names))
    if not (fields and values):
        return None
    numbers = {1 + names.index(name): column for name, column in values.items()}
    numbers |= {0: fields["t"]} if "t" in fields else {}
    kinds = _types(chain(*numbers.values()))
    if not kinds <= {float, int}:
        return None
    table, given = np.full((count, 1 + len(names)), math.nan), np.array([*numbers.values()], float)
    table[:, [*numbers]] = given.T
    if not abs(given).max() < (2**53 if int in kinds else math.inf):
        return None

    keys, seqs, sources = fields.get("key"), fields.get("seq"), fields.get("source")
    if seqs and not (_types(seqs) == {int} and min(seqs) >= 0 and max(seqs) < 2**63):
        return None
    if sources and not (_types(sources) == {str} and all(map(_is_usual_source, set(sources)))):
        return None
    if keys and (kinds := _types(keys)) != {str}:
        if kinds != {int} or max(map(abs, keys)) >= 2**64:
            return None
        keys = list(map(str, keys))
        rows = [row | {"key": key} for row, key in zip(rows, keys, strict=True)]
    keys, seqs, sources = keys or [None] * count, seqs or [-1] * count, sources or [""] * count
    return RowColumns(rows, table, keys, seqs, sources, [()] * count)


def _is_usual_source(source: str) -> bool:
    return 0 < len(source) <= SOURCE_LENGTH and source.isprintable()


def _read_each(
    rows: Sequence[Any], names: list[str], read: Callable[[Any], CheckedRow]
) -> RowColumns:
    checked, lines, ignored, known = [], [], [], frozenset(names)
    with suppress(RowError):
        for row in map(read, rows):
            values = row.canonical["values"]
            line = math.nan if row.t is None else row.t, *map(values.get, names, _MISSING)
            if str in map(type, line) or None in line or row.detections is not None:
                break
            checked.append(row)
            lines.append(line)
            ignored.append(() if known.issuperset(values) else sorted(values.keys() - known))
    return RowColumns(
        [row.canonical for row in checked],
        np.array(lines).reshape(len(lines), 1 + len(names)),
        [row.key for row in checked],
        [-1 if row.seq is None else row.seq for row in checked],
        [row.source for row in checked],
        ignored,
    )
