"""Read numbers as people and spreadsheets write them."""

import math
import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal

from nestrack.files.base import Remarks, Undecided

_MISSING = {
    *("", "-", "--", "---", ".", "?", "na", "n/a", "n.a.", "<na>", "#n/a", "#na", "\\n"),
    *("nan", "-nan", "+nan", "nan(ind)", "-nan(ind)", "nat"),
    *("null", "(null)", "none", "nil", "missing", "undefined"),
}
_NUMBERS = int | float | Decimal
_SPREADSHEET_ERROR = re.compile(r"#[\w/ ]+[!?]|#nv|err:\d+")
BOOLEANS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}
_LOOKALIKES = str.maketrans(
    dict.fromkeys("\u2010\u2012\u2013\u2014\u2212", "-")
    | {"\udca0": " ", "\u2019": "'", "\0": "", "\x1a": "", "\u200b": ""}
)
_TWO_READINGS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_FORMS = {
    mark: re.compile(
        rf"[+-]?(?=[{mark}]?\d)(?:\d*|[1-9]\d{{0,2}}(?:[ '{other}]\d{{3}})+)"
        rf"(?:[{mark}]\d*)?(?:e[+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
_MARK_NAMES = {".": "point", ",": "comma"}


def tidy(cell: str) -> str:
    """Return a cell without padding, and with plain signs, spaces and digits."""
    return unicodedata.normalize("NFKC", cell).translate(_LOOKALIKES).strip()


def is_missing(text: str) -> bool:
    """Return whether a tidy cell says that there is no value."""
    return text.lower() in _MISSING


def is_number(cell: str) -> bool:
    """Return whether a cell is a number under either decimal mark."""
    text = _signed(tidy(cell).lower())
    return any(form.fullmatch(text) for form in _FORMS.values())


def _signed(text: str) -> str:
    """Move an accountant's minus sign, as in (1.5) and 1.5-, to the front."""
    if text.startswith("(") and text.endswith(")"):
        return "-" + text[1:-1]
    return "-" + text[:-1] if text.endswith("-") else text


class Numbers:
    """Reads the numbers of one file, and learns its decimal mark from them.

    Only a cell like 1,234 or 1.234 has two readings. The file's other cells settle it. Where they
    don't, the mark that is usual with the file's separator is assumed, and a later cell that
    contradicts that is an error.
    """

    def __init__(self, decimal: str | None, separator: str, remarks: Remarks) -> None:
        if decimal not in (None, ".", ","):
            raise remarks.error("the decimal mark must be '.' or ','")
        self._remarks = remarks
        self._separator = separator
        self._given = decimal
        self._seen = {decimal} if decimal else set()
        self._relied_on: str | None = None
        self._points = decimal == "."

    def read(self, cell: object, line: int, settle: bool) -> float | None:
        """Return a finite number, or None for a missing one; raise ValueError for the rest.

        Raises Undecided for a cell with two readings, unless told to `settle` it.
        """
        if cell is None or cell == "":
            return None
        if isinstance(cell, str):
            number = self._read_text(cell, line, settle)
        elif isinstance(cell, _NUMBERS):
            number = math.inf if type(cell) is int and abs(cell) > 1.797e308 else float(cell)
        else:
            raise ValueError("is not a number")
        if math.isinf(number):
            raise ValueError("is infinite; leave a missing value empty")
        return None if math.isnan(number) else number

    def learn(self, cells: Iterable[object]) -> bool:
        """Note what cells further on show. Return whether the decimal mark is now known."""
        for cell in cells:
            if isinstance(cell, str) and (mark := self._evidence(_signed(tidy(cell).lower()))):
                self._seen.add(mark)
        return bool(self._seen)

    def _read_text(self, cell: str, line: int, settle: bool) -> float:
        if self._points and "_" not in cell:
            try:
                return float(cell)
            except ValueError:
                pass
        text = tidy(cell).lower()
        if text in _MISSING:
            return math.nan
        if text in BOOLEANS:
            return BOOLEANS[text]
        if text.lstrip("+-") in ("inf", "infinity", "∞"):
            return math.inf
        if _SPREADSHEET_ERROR.fullmatch(text):
            self._remarks.count(line, "spreadsheet error", "took {} as missing")
            return math.nan
        text = _signed(text)
        mark = self._mark(text, settle)
        if not _FORMS[mark].fullmatch(text):
            raise ValueError(
                "is not a number" + f" with decimal {_MARK_NAMES[mark]}s" * bool(self._given)
            )
        return float(re.sub(rf"[^\de+\-{mark}]", "", text).replace(",", "."))

    def _mark(self, text: str, settle: bool) -> str:
        """Return the decimal mark by which to read one cell."""
        if self._given:
            return self._given
        if match := _TWO_READINGS.fullmatch(text):
            self._relied_on = self._choose(match[1], settle)
            return self._relied_on
        mark = self._evidence(text)
        if mark:
            if self._relied_on not in (None, mark):
                raise ValueError(
                    f"has a decimal {_MARK_NAMES[mark]}, but earlier numbers were read with the "
                    "other mark; set the `decimal` option"
                )
            self._seen.add(mark)
            self._points = self._seen == {"."}
            if self._points:  # From here on, 1.234 is read without a second look.
                self._relied_on = "."
        return mark or "."

    def _choose(self, written: str, settle: bool) -> str:
        if len(self._seen) == 1:
            (mark,) = self._seen
            if mark != written:
                self._remarks.say(
                    f"reading the {_MARK_NAMES[written]} in 1{written}234 as thousands"
                )
            return mark
        if not self._seen:
            if written == self._relied_on or (written == "." and self._separator not in ";\t"):
                return written
            if not settle:
                raise Undecided
            if not self._relied_on and (written == "." or self._separator == ";"):
                if self._separator == ";":
                    self._remarks.say(
                        f"reading the {_MARK_NAMES[written]} in 1{written}234 as the decimal mark; "
                        "if it marks thousands, set the `decimal` option"
                    )
                return written
        raise ValueError("could have decimals or thousands; set the `decimal` option to '.' or ','")

    @staticmethod
    def _evidence(text: str) -> str | None:
        marks = [mark for mark, form in _FORMS.items() if form.fullmatch(text)]
        return marks[0] if len(marks) == 1 else None
