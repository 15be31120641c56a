"""Turn the records of any format into rows for a tracker."""

import math
import re
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import datetime, time
from itertools import chain, islice
from typing import Any

from nestrack.files.base import (
    FIX_HEADER,
    BadCell,
    FileError,
    ReadOptions,
    Record,
    Remarks,
    Undecided,
    listing,
    quote,
)
from nestrack.files.columns import (
    CLASS,
    DATE,
    ID,
    KEY,
    LABEL,
    SCAN,
    SEQ,
    SOURCE,
    TIME,
    Layout,
    Matcher,
    Target,
)
from nestrack.files.identities import IdFinder
from nestrack.files.keys import Spellings
from nestrack.files.numbers import Numbers, is_missing, tidy
from nestrack.files.text import legacy_readings
from nestrack.files.times import Times
from nestrack.files.writing import LOST, from_text
from nestrack.rows import KEY_LENGTH, read_key

NumberedRow = tuple[int, dict[str, Any]]

NO_TIMES = "no row has a time, so they are 1 s apart"
# How far to read on for a matching name, or for a cell that settles another's meaning.
_CELLS_AHEAD = 100_000
_ROWS_AHEAD = 10_000
_LABELS = (KEY, LABEL, SEQ, SOURCE, SCAN, ID, CLASS)
_CLOCK_ONLY = re.compile(r"\s*\d\d?:\d\d")


class RowMaker:
    """Reads the records of one file."""

    def __init__(
        self,
        matcher: Matcher,
        observations: Sequence[str],
        separator: str,
        options: ReadOptions,
        remarks: Remarks,
        usual_unit: str = "s",
        ids: IdFinder | None = None,
        times: Times | None = None,
        spellings: Spellings | None = None,
    ) -> None:
        """`times` and `spellings` carry on from earlier messages."""
        self._ids, self._skip_bad = ids, options.skip_bad
        self._filled: set[str] = set()
        self._offered: set[str] = set()  # The names that have had a column.
        self._matcher = matcher
        expected = set(matcher.wanted) - matcher.optional
        self._observations = [name for name in observations if name in expected]
        self._remarks = remarks
        self._numbers = Numbers(options.decimal, separator, remarks)
        self.times = times or Times(options, self._numbers, remarks, usual_unit)
        self._spellings = spellings or Spellings()
        self._ignored: set[str] = set()
        self._header: tuple[str, ...] = ()
        self._layout = Layout()
        self._data = self._layout.data
        self._timed: bool | None = None
        self._is_table = self._is_json = False

    def rows(self, records: Iterator[Record], is_table: bool) -> Iterator[NumberedRow]:
        """Yield each row with the number of its line."""
        ahead, self._is_table = self._until_matched(records, is_table), is_table
        count = 0
        while record := ahead.popleft() if ahead else next(records, None):
            try:
                row = self._row(record, settle=False)
            except Undecided:
                self._look_ahead(record, ahead, records)
                row = self._row(record, settle=True)
            if row is not None:
                count += 1
                self._filled.update(row["values"])
                if self._ids:
                    self._ids.add(record, self._layout, row)
                yield record.line, row
        if not count:
            causes = "".join(f"; {total}" for total in self._remarks.totals())
            raise self._remarks.error(f"the file has no rows to track{causes}")
        if empty := sorted(self._offered - self._filled):
            self._remarks.say(f"{listing(empty)} {'are' if empty[1:] else 'is'} empty in every row")
        if not self._timed and not is_table:
            self._remarks.say(NO_TIMES)

    def _until_matched(self, records: Iterator[Record], is_table: bool) -> deque[Record]:
        """Return the first records, once it is sure that the file is for this model."""
        ahead: deque[Record] = deque()
        names: dict[str, None] = {}
        for record in records:
            ahead.append(record)
            layout = self._matcher.layout(record.header)
            if any(target[0] == self._matcher.kind for target in layout.columns):
                if (index := self._matcher.find_time(record.header, record.cells)) is not None:
                    name = record.header[index]
                    self._remarks.say(f"reading column {quote(name) if name else 1} as the time")
                    layout = self._matcher.layout(record.header)
                if is_table or record.header is FIX_HEADER:
                    self._describe(record, layout, is_table)
                elif KEY in self._matcher.mapped and KEY not in layout.columns:
                    raise self._lacking(KEY, record, record.line)
                return ahead
            names.update(dict.fromkeys(record.header))
            if len(ahead) >= _reach(record):
                break
        if ahead:
            raise self._remarks.error(self._matcher.mismatch(list(names)), ahead[0].line)
        return ahead

    def _describe(self, record: Record, layout: Layout, is_table: bool) -> None:
        """Say how a header that holds for the whole file differs from what the model takes."""
        for target in self._matcher.mapped:
            if target not in layout.columns and not (target == DATE and layout.time_unit == "date"):
                raise self._lacking(target, record)
        if is_table:
            self._name_ignored(record, layout, "column")
        if absent := [
            name for name in self._observations if ("values", name) not in layout.columns
        ]:
            self._remarks.say(f"no column holds {listing(absent)}")
        if TIME not in layout.columns:
            self._remarks.say("no column holds the time, so rows are 1 s apart; map one to 't'")

    def _name_ignored(self, record: Record, layout: Layout, noun: str) -> None:
        if len(layout.columns) == len(record.header):
            return
        used = set(layout.columns.values())
        ignored = [
            name
            for index, (name, cell) in enumerate(zip(record.header, record.cells, strict=False))
            if name and index not in used and name not in self._ignored and type(cell) is not list
        ]
        if ignored and self._matcher.kind == "values" and len(self._ignored) < _CELLS_AHEAD:
            self._ignored.update(ignored)
            self._remarks.say(f"ignoring the {noun}{'s' * (len(ignored) > 1)} {listing(ignored)}")

    def _lacking(self, target: Target, record: Record, line: int | None = None) -> FileError:
        wanted = quote(self._matcher.mapped[target])
        hint = "; name the column of keys with the `by` option" * (target == KEY)
        cause = f"there is no column {wanted}; the file has {listing(record.header)}{hint}"
        return self._remarks.error(cause, line)

    def _look_ahead(self, record: Record, ahead: deque[Record], records: Iterator[Record]) -> None:
        """Read on until the file shows what `record` means, or too much would have to be held."""

        def more() -> Iterator[Record]:
            for later in islice(records, max(0, _reach(record) - len(ahead))):
                ahead.append(later)
                yield later

        known = (False, False)
        for later in chain([record], list(ahead), more()):
            columns = self._matcher.layout(later.header).columns
            cells = [later.cells[i] for target, i in columns.items() if target not in _LABELS]
            learnt = (self._numbers.learn(cells), self.times.learn(cells))
            if learnt != known:
                known = learnt
                try:
                    self._read_cells(record, settle=False)
                except Undecided:
                    continue
                except BadCell:
                    pass  # Reading the row reports it.
                return

    def _row(self, record: Record, settle: bool) -> dict[str, Any] | None:
        if record.header != self._header:
            self._header, self._layout = record.header, self._matcher.layout(record.header)
            self._data = self._layout.data
            names = {name for kind, name in self._layout.columns if kind == "values"}
            # A fix has cells for all that any receiver gives; only observed ones are missed.
            self._offered |= (
                names & set(self._observations) if record.header is FIX_HEADER else names
            )
            if self._layout.problems:
                raise self._remarks.error(self._layout.problems[0], record.line)
            for remark in self._layout.remarks:
                self._remarks.say(remark)
            self._is_json = not self._is_table and record.header is not FIX_HEADER
            if self._is_json:
                self._name_ignored(record, self._layout, "field")
        try:
            row = self._read_cells(record, settle)
        except BadCell:
            if not self._skip_bad:
                raise
            self._remarks.count(record.line, "row", "skipped {} with a cell that can't be read")
            return None
        if "key" not in row and KEY in self._matcher.mapped:
            self._remarks.count(record.line, "row", "skipped {} without a key")
            return None
        if "t" in row:
            if self._timed is False:
                raise self._remarks.error("this row has a time, but those above don't", record.line)
            self._timed = True
        elif TIME in self._layout.columns or not record.time_is_optional:
            if self._timed or TIME in self._layout.columns or not self._data:
                self._remarks.count(record.line, "row", "skipped {} without a time")
                return None
            self._timed = False
        return row

    def _read_cells(self, record: Record, settle: bool) -> dict[str, Any]:
        line, cells, columns = record.line, record.cells, self._layout.columns
        row: dict[str, Any] = {"values": {}}
        index, nullable = 0, self._matcher.nullable
        try:
            for target, index in self._data:
                if target[1] in nullable and self._is_null(cells[index]):
                    row.setdefault(target[0], {})[target[1]] = None
                elif (number := self._numbers.read(cells[index], line, settle)) is not None:
                    if target in self._layout.degrees:
                        number = math.radians(number)
                    elif target in self._layout.factors:
                        number *= self._layout.factors[target]
                    row.setdefault(target[0], {})[target[1]] = number
            if SOURCE in columns and (source := _text(cells[columns[SOURCE]])):
                row["source"] = source
            if self._matcher.scans:
                row |= {x[0]: _text(cells[columns[x]]) for x in (SCAN, ID) if x in columns}
                if CLASS in columns:
                    self._remarks.has_classes = True
                    row["class"] = from_text(_text(cells[columns[CLASS]]))
                if ID in columns or any(target[0] == "truth" for target, _ in self._data):
                    row.setdefault("truth", {})
            if SEQ in columns:
                index = columns[SEQ]
                if (seq := self._whole(cells[index], line, settle)) is not None:
                    row["seq"] = seq
            if KEY in columns:
                index = columns[KEY]
                if key := self._key(cells[index]):
                    row["key"] = key = self._spellings.unify(key, self._remarks)
                    if "seq" in row:  # Each thing may count its own rows.
                        row.setdefault("source", key)
            if LABEL in columns and (label := _text(cells[columns[LABEL]])):
                row["label"] = " ".join(label.split())[:KEY_LENGTH]
            if TIME in columns:
                index = columns[TIME]
                cell = cells[index]
                if DATE in columns and _CLOCK_ONLY.match(str(cell)):
                    cell = _on_day(cells[columns[DATE]], str(cell).strip())
                elif DATE in columns and _text(cell):
                    self._remarks.say("ignoring the dates, as the times aren't like 12:30:00")
                t = self.times.read(cell, self._layout.time_unit, line, settle, row.get("key"))
                if t is not None:
                    row["t"] = t
        except (ValueError, OverflowError) as error:
            name = record.header[index]
            column = f"column {quote(name)}" if name else f"column {index + 1}"
            cause = error if isinstance(error, ValueError) else "is out of range"
            detail = f"{quote(cells[index])} in {column} {cause}"
            raise self._remarks.error(detail, line, BadCell) from None
        return row

    def _is_null(self, cell: object) -> bool:
        """A table's empty cell is a value that is left out, so it needs a word for null."""
        return self._is_json if cell is None else str(cell).strip().lower() == LOST

    def _key(self, cell: object) -> str | None:
        """A key stays as it is written: 007 isn't 7, and NA may be a name."""
        if self._is_table and isinstance(cell, str):
            text = cell.strip()
            cell = from_text(next(legacy_readings(text), text))
        try:
            return None if cell in (None, "") else read_key(cell)
        except ValueError as error:
            raise ValueError(f"is no key: one {error}") from None

    def _whole(self, cell: object, line: int, settle: bool) -> int | None:
        if str(cell).isdecimal() and len(str(cell)) < 20:  # Too long for a float to hold exactly.
            return int(str(cell))
        number = self._numbers.read(cell, line, settle)
        if number is not None and not number.is_integer():
            raise ValueError("is not a whole number")
        return None if number is None else int(number)


def _on_day(day: object, clock: str) -> object:
    """Return the time that a cell with a date and a clock's reading give together."""
    if isinstance(day, datetime):
        with suppress(ValueError):
            at = time.fromisoformat(clock.zfill(8))
            return datetime.combine(day, at, at.tzinfo or day.tzinfo)
        day = day.date()
    return _text(day) and f"{_text(day)} {clock}"


def _reach(record: Record) -> int:
    return min(_ROWS_AHEAD, 10 + _CELLS_AHEAD // (1 + len(record.cells)))


def _text(cell: object) -> str:
    text = "" if cell is None else str(cell).strip()
    text = next(legacy_readings(text), text).encode(errors="backslashreplace").decode()
    return "" if is_missing(tidy(text)) else text
