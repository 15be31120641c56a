"""Read times: counts of some unit, dates in their common spellings, and clock readings."""

import math
import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from zoneinfo import ZoneInfo

from dateutil import parser, tz

from nestrack.files.base import ReadOptions, Remarks, Undecided, quote
from nestrack.files.numbers import Numbers, is_missing, is_number, tidy

DAY = 86400
# Each unit as seconds / divisor, so that whole counts convert without rounding twice.
UNITS = {
    name: scale
    for names, scale in {
        "s sec secs second seconds": (1, 1),
        "ms msec millis millisecond milliseconds": (1, 10**3),
        "us μs usec micros microsecond microseconds": (1, 10**6),
        "ns nsec nanos nanosecond nanoseconds": (1, 10**9),
        "min mins minute minutes": (60, 1),
        "h hr hrs hour hours": (3600, 1),
        "d day days": (DAY, 1),
    }.items()
    for name in names.split()
}
_CLOCK = re.compile(
    r"(?:(\d+) days?,? )?(?:(\d+):)?(\d+):([0-6]\d)([.,]\d+)?(?: ?([ap])m)?z?", re.I
)
_ISO_START = re.compile(r"\d{4}-?(?:\d\d-?\d\d|W\d\d)")
_LEAP_SECOND = re.compile(r"(?<=\d\d:(?:59|29|44|14):)60")  # Not every zone is whole hours off.
_END_OF_DAY = re.compile(r"(?<=\d[T ])24:00:00(?:\.0+)?(?![\d.])")
_DATED = re.compile(
    r"\d{4}([-/.])\d\d?\1\d\d?(?:[T ]\d.*)?|(?:\d+ days?,? )?\d\d?:\d\d:\d\d(?:[.,]\d+)?"
    r"|(?:\d\d?([-/.])\d\d?\2|.*\b[A-Z][a-z]{2}\b.*)\d{4},? \d\d?:\d\d.*"
)
_YEAR_LAST = re.compile(r"(?<![\d:./-])(\d\d?)([./-])(\d\d?)\2(?:\d{4}|\d\d)(?![\d:])")
_YEAR_FIRST = re.compile(r"^(\d{4})[./:](\d\d?)[./:](\d\d?)")
_UNIX_YEARS = (946_684_800, 4_102_444_800)  # 2000 to 2100
_SERIAL_YEARS = (36_526, 54_789)  # 2000 to 2050
_TYPED = date | time | timedelta
_MOST_KEYS = 1_000_000
_SERIAL_EPOCH = datetime(1899, 12, 30)


class Times:
    """Reads the times of one file as seconds."""

    def __init__(
        self, options: ReadOptions, numbers: Numbers, remarks: Remarks, usual_unit: str = "s"
    ) -> None:
        """`usual_unit` is that of numbers of which neither the options nor the header say more."""
        if options.time_unit is not None and options.time_unit not in UNITS:
            raise remarks.error("the time unit must be one of s, ms, us, ns, min, h and d")
        self._options = options
        self._numbers = numbers
        self._remarks = remarks
        self._zone = _find_zone(options.timezone, remarks)
        self.guessed_unit: str | None = None
        """That of bare numbers, once one has been read."""
        self._day_first: bool | None = None
        self._last: float | None = None
        self._last_of: dict[str | None, float] = {}  # By key: each thing has its own clock.
        self._key: str | None = None
        self._midnight = 0
        self._usual_unit = usual_unit
        self._trend = 0  # How often the time has risen, less how often it has fallen.

    def read(
        self, cell: object, unit: str | None, line: int, settle: bool, key: str | None = None
    ) -> float | None:
        """Return seconds, or None for a missing time; raise ValueError or Undecided otherwise.

        `unit` is what the header says of the column: a key of UNITS, "date", or "moment" for a
        name such as created_at.
        """
        self._key = key
        if unit == "date" and type(cell) is int and 10**7 <= cell < 10**8:  # Such as 20300131.
            cell = str(cell)
        if isinstance(cell, _TYPED):
            seconds = self._typed(cell)
        elif self._options.time_format and cell is not None:
            seconds = self._formatted(tidy(str(cell)), self._options.time_format)
        elif isinstance(cell, str) and not _is_count(cell, unit):
            seconds = self._spelled(tidy(cell), settle)
        elif isinstance(cell, bool):
            raise ValueError("is not a time")
        else:
            seconds = self._counted(cell, unit, line, settle)
        if seconds is not None:
            if self._last is not None:
                self._trend += (seconds > self._last) - (seconds < self._last)
            self._last = self._last_of[key] = seconds
            if len(self._last_of) > _MOST_KEYS:
                self._last_of.clear()
        return seconds

    def learn(self, cells: Iterable[object]) -> bool:
        """Note what cells further on show. Return whether the order of dates is now known."""
        for cell in cells:
            match = isinstance(cell, str) and self._day_first is None and _YEAR_LAST.search(cell)
            if match and (match[2] == "." or max(int(match[1]), int(match[3])) > 12):
                self._day_first = int(match[3]) <= 12
        return self._day_first is not None

    def _typed(self, cell: date | time | timedelta) -> float | None:
        if isinstance(cell, timedelta):
            return cell.total_seconds()
        return self._instant(cell) if isinstance(cell, datetime) else self._spelled(str(cell), True)

    def _counted(self, cell: object, unit: str | None, line: int, settle: bool) -> float | None:
        count = self._numbers.read(cell, line, settle)
        if count is None:
            return None
        unit = self._options.time_unit or unit
        if unit is None or unit in ("date", "moment"):
            unit = self.guessed_unit = self.guessed_unit or self._guess_unit(count, unit)
        if unit == "serial":
            moment = _SERIAL_EPOCH + timedelta(seconds=round(count * DAY, 3))
            return self._instant(moment)
        seconds, divisor = UNITS[unit]
        if divisor > 1 and str(cell).isdecimal():
            return int(str(cell)) / divisor
        return count * seconds / divisor

    def _guess_unit(self, count: float, hint: str | None) -> str:
        """Return the unit of a column that doesn't name one, from its first number."""
        if re.fullmatch(r"20\d\d[01]\d[0-3]\d[0-2]\d[0-5]\d[0-5]\d", str(int(count))):
            raise ValueError("looks like a date; set the `time_format` option to %Y%m%d%H%M%S")
        if self._usual_unit != "s" and hint != "date":
            self._remarks.say(f"reading times in {self._usual_unit}, as the settings say")
            return self._usual_unit
        if _SERIAL_YEARS[0] <= count < _SERIAL_YEARS[1]:
            # A whole second is an endless fraction of a day, which seconds hardly ever look like.
            is_whole_second = (
                abs(math.remainder(count * DAY, 1)) < 1e-4 and round(count, 6) != count
            )
            if hint or is_whole_second:
                self._remarks.say("reading times as a spreadsheet's day numbers")
                return "serial"
            self._remarks.say(
                "reading times as seconds; if they are a spreadsheet's day numbers, "
                "set the `time_unit` option to d"
            )
        for unit in ("ms", "us", "ns"):
            if _UNIX_YEARS[0] <= count / UNITS[unit][1] < _UNIX_YEARS[1]:
                self._remarks.say(f"reading times as Unix times in {unit}")
                return unit
        if hint == "date" and count < _UNIX_YEARS[0]:
            raise ValueError(
                "is a bare number in a column of dates; set the `time_unit` or `time_format` option"
            )
        return "s"

    def _formatted(self, text: str, pattern: str) -> float | None:
        if is_missing(text):
            return None
        try:
            moment = datetime.strptime(text, pattern)
        except (ValueError, re.error):
            raise ValueError(f"does not fit the time format {quote(pattern)}") from None
        if re.search("%[YyGcx]", pattern):
            return self._instant(moment)
        return self._past_midnight(
            (moment.replace(tzinfo=None) - datetime(1900, 1, 1)).total_seconds()
        )

    def _spelled(self, text: str, settle: bool) -> float | None:
        if is_missing(text):
            return None
        if len(text) > 100:
            raise ValueError("is not a time")
        if clock := _CLOCK.fullmatch(text):
            return self._clock(*clock.groups())
        text, leap = ordinary_clock(text)
        if _ISO_START.match(text):
            with suppress(ValueError):
                return self._instant(datetime.fromisoformat(text.upper())) + leap
        return self._instant(self._date(text, settle)) + leap

    def _clock(self, *parts: str | None) -> float:
        days, hours, minutes, seconds, fraction, half = parts
        if hours is None and half:
            hours, minutes, seconds = minutes, seconds, None
        elif hours is None and not fraction:
            raise ValueError(
                "could be hours or minutes; set the `time_format` option to %H:%M or %M:%S"
            )
        hour = int(hours or 0)
        if half:
            hour = hour % 12 + 12 * (half in "pP")
        whole = int(days or 0) * DAY + hour * 3600 + int(minutes or 0) * 60 + int(seconds or 0)
        reading = float(f"{whole}.{(fraction or '.0')[1:]}")
        return self._past_midnight(reading) if hours else reading

    def _past_midnight(self, reading: float) -> float:
        """Go on counting when a clock without a date starts again."""
        step = 0 if self._last is None else self._midnight + reading - self._last
        if step < -DAY / 2:
            self._midnight += DAY
        elif step > DAY / 2 and self._trend < 0:  # The newest row came first.
            self._midnight -= DAY
        return self._midnight + reading

    def _date(self, text: str, settle: bool) -> datetime:
        text = _YEAR_FIRST.sub(r"\1-\2-\3", text)
        # To people GMT+1 is east of Greenwich; to dateutil, which follows POSIX, it is west.
        text = re.sub(r"(?:GMT|UTC) ?(?=[+-]\d)| \([\w ]+\)$", " ", text)
        numeric = _YEAR_LAST.search(text)
        if numeric and not self.learn([text]):
            if not settle:
                raise Undecided
            raise ValueError(
                "could have the day or the month first; set the `time_format` option, "
                "as in '%d/%m/%Y %H:%M:%S'"
            )
        day_first = bool(numeric and self._day_first)
        if numeric and int(numeric[3 if day_first else 1]) > 12:
            raise ValueError("has its day and month in another order than the earlier dates")
        try:
            # Two defaults give two answers if any part of the date was left to the default.
            moment, check = (
                parser.parse(text, default=default, dayfirst=day_first, tzinfos=self._abbreviated)
                for default in (datetime(2000, 1, 1), datetime(2004, 3, 3))
            )
            moment.utcoffset()  # Refuses an offset of a day or more.
        except LookupError:
            raise ValueError("has an unclear time zone; set the `timezone` option") from None
        except (ValueError, ArithmeticError):
            raise ValueError("is not a time") from None
        if moment != check:
            raise ValueError("is not a whole date; set the `time_format` option")
        return moment

    def _abbreviated(self, name: str | None, offset: int | None) -> tzinfo | None:
        """Resolve a zone without asking this machine's own, whose abbreviations may differ."""
        if offset is not None:
            return tz.tzoffset(None, offset)
        if name and not self._zone:
            raise LookupError(name)
        return None

    def _instant(self, moment: datetime) -> float:
        if moment.tzinfo:
            return moment.timestamp()
        if not self._zone:
            self._remarks.say("reading times that name no zone as UTC")
        moment = moment.replace(tzinfo=self._zone or UTC)
        first, second = moment.replace(fold=0).timestamp(), moment.replace(fold=1).timestamp()
        return self._in_repeated_hour(first, second) if second > first else first

    def _in_repeated_hour(self, first: float, second: float) -> float:
        """Choose between the two instants that a clock shows alike in autumn."""
        last = self._last_of.get(self._key)
        if last is None or first >= last:
            return first
        return first if self._trend < 0 and second > last else second


def ordinary_clock(text: str) -> tuple[str, int]:
    """Put back a leap second or 24:00:00, which datetime lacks. Also return the seconds taken."""
    text, leaps = _LEAP_SECOND.subn("59", text)
    text, ends = _END_OF_DAY.subn("23:59:59", text)
    return text, leaps + ends


def is_spelled_time(cell: object) -> bool:
    """Return whether a cell is plainly a date or a clock's reading."""
    if isinstance(cell, _TYPED):
        return True
    return isinstance(cell, str) and len(cell) <= 100 and bool(_DATED.fullmatch(tidy(cell)))


def _is_count(cell: str, unit: str | None) -> bool:
    if unit == "date" and len(cell.strip()) == 8 and cell.strip().isdecimal():
        return False
    return cell.replace(".", "", 1).isdecimal() or cell.startswith("#") or is_number(cell)


def _find_zone(name: str | None, remarks: Remarks) -> tzinfo | None:
    if name is None:
        return None
    try:
        if re.fullmatch(r"[+-]\d\d:?\d\d", name):
            return datetime.strptime(name, "%z").tzinfo
        return ZoneInfo(name)
    except (ValueError, LookupError, OSError):
        raise remarks.error(
            f"{quote(name)} is not a time zone such as Europe/Paris or +01:00"
        ) from None
