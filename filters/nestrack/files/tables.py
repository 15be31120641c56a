"""Read delimited text: find the header and the separator, then yield the rows of data."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

from nestrack.files.base import Record, Remarks
from nestrack.files.columns import KEY, TIME, Matcher, is_convertible
from nestrack.files.nmea import SENTENCE
from nestrack.files.numbers import BOOLEANS, is_missing, is_number, tidy

_SEPARATORS = (",", ";", "\t", "|", " ")
_LINES_ABOVE_DATA = 500
_CHARACTERS_ABOVE_DATA = 500_000
_NOT_DATA = re.compile(r"\s*+(?:```|~~~|//|%|#(?![\w/]+[!?]|N/?A\b|NV\b)|(?=.*---)[-|:=+ \t]++$)")
_SUMMARY = re.compile(r"(?:grand |sub)?totals?:?|sum:?|average:?|mean:?", re.I)
_NOTICE = re.compile(r"©|\udca9|\(c\)|copyright|all rights reserved", re.I)
_CUT_INDICES = re.compile(r".*\w\[[\d, ]*\d")
_LONGEST_FOOTER = 50

_Line = tuple[int, list[str], bool]  # Its number, its cells, and whether a line end closed it.


@dataclass
class Table:
    """Where a table's data starts, and how its lines divide."""

    separator: str
    header: tuple[str, ...]
    header_line: int
    used: list[int]


def find_table(
    lines: Iterator[str], matcher: Matcher, remarks: Remarks
) -> tuple[Table | None, Iterator[str]]:
    """Return the table, or None for an NMEA log, and the lines from the start again.

    A title or a note may mention the model's names too, so the header is the line that has most
    of them among those above the first line of data.
    """
    seen: list[str] = []
    best: Table | None = None
    size = 0
    for line in lines:
        seen.append(line)
        size += len(line)
        if SENTENCE.search(line):
            return None, chain(seen, lines)
        is_too_far = len(seen) > _LINES_ABOVE_DATA or size > _CHARACTERS_ABOVE_DATA
        if is_too_far or (best and _is_data(line, best)):
            break
        found = _as_header(line, len(seen), matcher)
        if found and (not best or len(found.used) >= len(best.used)):
            best = found
            if not best.header_line:
                break
        elif best and _was_a_title(best, line):
            best = None
    if not best:
        if not "".join(seen).strip():
            raise remarks.error("the file is empty")
        line_number, names = _likely_header(seen)
        raise remarks.error(matcher.mismatch(names), line_number)
    return best, chain(seen, lines)


def _split(line: str, separator: str) -> list[str]:
    line = line.strip().replace("\t", " ") if separator == " " else line
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [cell.strip() for cell in cells]


def _with_whole_indices(cells: Sequence[str]) -> list[str]:
    """Join a name such as p[1,2] again, which was split for want of quotes."""
    names: list[str] = []
    for cell in cells:
        if names and re.match(r"\d+(\]|$)", cell) and _CUT_INDICES.fullmatch(names[-1][-200:]):
            names[-1] += f",{cell}"
        else:
            names.append(cell)
    return names


def _as_header(line: str, number: int, matcher: Matcher) -> Table | None:
    """Return the best reading of a line as a header, if it names any column."""
    by_number = any(wanted.isdecimal() for wanted in matcher.mapped.values())
    tables = []
    bare = re.sub(r"^\s*(?:#+|%|//) *(?![,;\t])", "", line)
    for separator in _SEPARATORS:
        cells = _with_whole_indices(_split(bare, separator))
        table = Table(separator, tuple(cells), number, [])
        if len(cells) == 1:
            table.separator = ";"  # With one column, a comma can only be a decimal comma.
        numeric = sum(map(is_number, cells[:50]))
        if numeric and by_number and bare == line and 2 * numeric >= len(cells[:50]):
            table.header, table.header_line = ("",) * len(cells), 0
        elif numeric and number > 1:
            continue
        layout = matcher.layout(table.header)
        if any(target[0] == matcher.kind for target in layout.columns):
            table.used = sorted(layout.columns.values())
            tables.append(table)
    if by_number:  # Any split has a first column, so prefer the separator that is least in doubt.
        tables.sort(key=lambda t: (len(t.header) == 1, "\t;|, ".index(t.separator)))
    return max(tables, key=lambda table: len(table.used), default=None)


def _is_data(line: str, table: Table) -> bool:
    if _NOT_DATA.match(line):
        return False
    cells = _split(line, table.separator)
    filled = [cells[index] for index in table.used if index < len(cells) and cells[index]]
    return 2 * sum(bool(re.match(r"\W{0,2}\d", cell)) for cell in filled) > len(filled)


def _was_a_title(table: Table, line: str) -> bool:
    """Return whether bare words that looked like a header have a real header below them."""
    is_bare = table.separator == " " or len(table.header) == 1
    return is_bare and not _NOT_DATA.match(line) and bool(re.search(r"\w\W*[,;|]\W*\w", line[:500]))


def _likely_header(lines: Sequence[str]) -> tuple[int, list[str]]:
    """Return the first of the widest lines, to show the user what the file seems to hold."""
    readings = [
        (number, [cell for cell in cells if cell], len(cells))
        for separator in ";\t,|"
        for number, line in enumerate(lines[:50], 1)
        if any(cells := _split(line[:10_000], separator))
    ]
    first_worded = [r for r in readings if not any(re.match(r"\W?\d", c) for c in r[1])]
    widest = max(first_worded or readings, key=lambda r: (len(r[1]), -r[0]), default=(1, [], 0))
    return widest[0], widest[1]


def read_table(
    table: Table, lines: Iterator[str], matcher: Matcher, remarks: Remarks
) -> Iterator[Record]:
    """Yield the rows of data, leaving out blank lines, comments, units and totals."""
    header, width = table.header, len(table.header)
    started, empty_line = False, 0
    for line, cells, whole in _without_footer(
        _rows(table, lines, remarks), table, matcher, remarks
    ):
        first = next(filter(None, map(str.strip, cells)), "")
        if not first:
            empty_line = empty_line or line
            continue
        if not first[0].isdecimal():
            if not tidy(first) and not tidy("".join(cells)):
                continue
            if _repeats_header(cells, table):
                continue  # Files that were joined together.
            if _SUMMARY.fullmatch(first) and not _is_keyed_row(cells, header, matcher):
                remarks.count(line, "row", "skipped {} of totals")
                continue
            if len(cells) == 1 < width and not is_number(first) and not is_missing(tidy(first)):
                remarks.count(line, "line", "skipped {} of text")
                continue
            if not started and header is table.header and _are_units(cells, table):
                remarks.say(f"reading line {line} as units")
                header = _with_units(header, cells)
                continue
        if len(cells) < width and table.separator != " ":
            if not whole:
                remarks.count(line, "line", "skipped {} that was cut short")
                continue
            if any(table.header[len(cells) :]):
                remarks.count(line, "short row", "took the absent cells of {} as missing")
            cells += [""] * (width - len(cells))
        if len(cells) < width or (len(cells) > width and any(map(tidy, cells[width:]))):
            hint = "; a number with a comma needs quotes" * (table.separator == ",")
            raise remarks.error(f"there are {len(cells)} cells under {width} columns{hint}", line)
        if started and empty_line and TIME not in matcher.layout(header).columns:
            remarks.count(empty_line, "gap", "closed {} of empty rows; write NA for a missed step")
        started, empty_line = True, 0
        yield Record(line, header, cells)


def _is_keyed_row(cells: Sequence[str], header: tuple[str, ...], matcher: Matcher) -> bool:
    """Return whether a row has a key and a time, as a row of totals doesn't."""
    places = [matcher.layout(header).columns.get(target, len(cells)) for target in (KEY, TIME)]
    return all(place < len(cells) and tidy(cells[place]) for place in places)


def _repeats_header(cells: Sequence[str], table: Table) -> bool:
    return tuple(_with_whole_indices([cell.strip() for cell in cells])) == table.header


def _without_footer(
    rows: Iterator[_Line], table: Table, matcher: Matcher, remarks: Remarks
) -> Iterator[_Line]:
    """Leave out prose below the last row. Above a row it could be damaged data, so it stays."""
    values = [index for _, index in matcher.layout(table.header).data]
    held: list[_Line] = []
    started = False
    for row in rows:
        cells = row[1]
        is_blank = not any(map(str.strip, cells))
        if started and len(held) < _LONGEST_FOOTER and _is_prose(cells, table, values):
            held.append(row)
        elif not (held and is_blank):
            started = started or not is_blank
            yield from held
            held.clear()
            yield row
    for line, _, _ in held:
        remarks.count(line, "line", "skipped {} of text")


def _is_prose(cells: Sequence[str], table: Table, values: Sequence[int]) -> bool:
    """Return whether a line is words that can't be read as a row. `values` hold numbers."""
    if not cells or cells[0][:1].isdecimal() or not _is_word(cells[0]):
        return False
    text = " ".join(cells)
    if _SUMMARY.fullmatch(cells[0].strip()) or _repeats_header(cells, table):
        return False
    read = [cells[index] for index in values if index < len(cells)]
    is_misshapen = len(cells) != len(table.header)
    if _NOTICE.match(text.strip()) or (_NOTICE.search(text) and any(map(_is_word, read))):
        return True
    if len(cells) == 1 < len(table.header):
        return True
    if table.separator == " ":
        return (is_misshapen or any(map(_is_word, read))) and sum(map(_is_word, cells)) > 1
    is_sentence = " " in cells[0].strip() and not any(map(is_number, read))
    return is_sentence and (len(cells) > len(table.header) or any(map(_is_word, read)))


def _is_word(cell: str) -> bool:
    text = tidy(cell)
    is_value = is_number(text) or is_missing(text) or text.lower() in BOOLEANS
    return not (is_value or re.match(r"#|[+-]?(\d|inf)", text, re.I))


def _rows(table: Table, lines: Iterator[str], remarks: Remarks) -> Iterator[_Line]:
    """Yield each row's first line, its cells, and whether a line end closed it."""
    start, whole, ended = 0, True, False

    def feed() -> Iterator[str]:
        nonlocal start, whole, ended
        begun = bool(table.header_line)
        for number, line in enumerate(lines, 1):
            if not start:  # Not inside a quoted cell.
                begun = begun or _is_data(line, table)
                if number <= table.header_line or not begun:
                    continue
                if _NOT_DATA.match(line):
                    if (
                        table.separator != " "
                        and line.count(table.separator) + 1 == len(table.header) > 1
                    ):
                        remarks.count(number, "line", "skipped {} marked as a comment")
                    continue
                start = number
            whole = line.endswith("\n")
            yield line.strip().replace("\t", " ") if table.separator == " " else line
        ended = True

    try:
        for cells in csv.reader(feed(), delimiter=table.separator, skipinitialspace=True):
            if ended:
                raise remarks.error("a quote is opened and never closed", start)
            yield start, cells, whole
            start = 0
    except csv.Error:
        raise remarks.error("a cell is too long; is a quote left open?", start) from None


def _are_units(cells: Sequence[str], table: Table) -> bool:
    texts = [tidy(cells[index]) for index in table.used if index < len(cells)]
    worded = [text for text in texts if not is_missing(text)]
    return bool(worded) and not any(
        re.match(r"\W*\d(?!/[a-z])|.*\d[:./-]\d|#|[+-]?inf|(true|false|yes|no)$", text, re.I)
        for text in worded
    )


def _with_units(header: tuple[str, ...], units: Sequence[str]) -> tuple[str, ...]:
    padded = chain((unit.strip(" ()[]") for unit in units), [""] * len(header))
    return tuple(
        f"{name} ({unit})" if name and is_convertible(unit) else name
        for name, unit in zip(header, padded, strict=False)
    )
