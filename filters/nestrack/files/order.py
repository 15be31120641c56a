"""Read a file whose newest row comes first from its end, in bounded memory."""

import pickle
from collections.abc import Callable, Iterator
from itertools import chain, islice
from tempfile import SpooledTemporaryFile

from nestrack.files.base import FileError, Remarks
from nestrack.files.rows import NumberedRow

_ROWS_AHEAD = 2000
_CHANGES_AHEAD = 40  # Of the time: enough to tell a falling clock from a few late rows.
_BLOCK_VALUES = 20_000


def read_ahead(
    rows: Iterator[NumberedRow], is_enough: Callable[[list[NumberedRow]], bool]
) -> tuple[list[NumberedRow], Iterator[NumberedRow]]:
    """Return the first rows, and all rows from the start. A fault is still raised in its turn."""
    held: list[NumberedRow] = []

    def failing(error: FileError) -> Iterator[NumberedRow]:
        yield from held
        raise error

    try:
        for numbered in rows:
            held.append(numbered)
            if is_enough(held):
                break
    except FileError as error:
        return held, failing(error)
    return held, chain(held, rows)


def oldest_first(rows: Iterator[NumberedRow], remarks: Remarks) -> Iterator[NumberedRow]:
    """Yield the rows as they come, or last to first if their times fall."""
    changes = 0

    def is_enough(held: list[NumberedRow]) -> bool:
        nonlocal changes
        changes += held[-1][1].get("t") != held[-2:][0][1].get("t")
        return "t" not in held[-1][1] or changes >= _CHANGES_AHEAD or len(held) >= _ROWS_AHEAD

    held, rows = read_ahead(rows, is_enough)
    trend = _trend(held, {}, 4)
    if held and "key" in held[0][1] and abs(trend) < 2:  # Few keys have come twice yet.
        trend = _trend([(line, row | {"key": None}) for line, row in held], {}, 4)
    yield from _from_the_end(rows, held[0], remarks) if trend < -1 else rows


def _trend(rows: list[NumberedRow], last: dict[str | None, float], rise_weight: int = 1) -> int:
    """Return how often a key's time rises, less how often it falls. `last` keeps each one's."""
    trend = 0
    for _, row in rows:
        if (t := row.get("t")) is not None:
            before, last[row.get("key")] = last.get(row.get("key"), t), t
            trend += rise_weight * (t > before) - (t < before)
    return trend


def _from_the_end(
    rows: Iterator[NumberedRow], first: NumberedRow, remarks: Remarks
) -> Iterator[NumberedRow]:
    width = len(first[1]["values"]) + len(first[1].get("truth", ()))
    starts, trend = [], 0
    last: dict[str | None, float] = {}
    with SpooledTemporaryFile(4 << 20) as spool:
        while block := list(islice(rows, 1 + _BLOCK_VALUES // (10 + width))):
            starts.append(spool.tell())
            trend += _trend(block, last)
            pickle.dump(block, spool)
        step = -1 if trend < 0 else 1  # Only the file's start may have been falling.
        if trend < 0:
            remarks.say("the newest row comes first, so the file is read from its end")
        for start in starts[::step]:
            spool.seek(start)
            yield from pickle.load(spool)[::step]
