"""Read the fixes in a receiver's NMEA 0183 log. pynmea2 checks and parses each sentence.

A receiver describes one fix in several sentences that share a time of day, and only some of them
carry the date.
"""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date
from itertools import chain
from typing import Any

import pynmea2

from nestrack.files.base import FIX_HEADER, Record, Remarks
from nestrack.files.devices import KNOT
from nestrack.files.times import DAY

SENTENCE = re.compile(r"\$(?:G[A-Z]|BD|I[IN]|EC)(?:GGA|RMC|GLL|GNS|ZDA|GSV|GSA|VTG|TXT),")

_USEFUL = re.compile(r"\$[A-OQ-Z][A-Z](?:GGA|RMC|GLL|GNS|ZDA|GST|VTG),[^$*\n]*(\*[0-9A-Fa-f]{2})?")
_TIME_OF_DAY = re.compile(r"([01]\d|2[0-3])([0-5]\d)([0-5]\d|60)(\.\d+)?")
_FIXES_HELD_FOR_A_DATE = 600


@dataclass
class _Fix:
    line: int
    time_of_day: float
    day: int | None = None  # Since 1970.
    values: dict[str, float] = field(default_factory=dict)
    is_void: bool = False


def read_nmea(lines: Iterator[str], remarks: Remarks) -> Iterator[Record]:
    """Yield one record for each valid fix, with its Unix time."""
    for fix, day in _dated(_valid(_fixes(lines, remarks), remarks), remarks):
        t = round(day * DAY + fix.time_of_day, 6)
        yield Record(fix.line, FIX_HEADER, (t, *(fix.values.get(name) for name in FIX_HEADER[1:])))


def _sentences(lines: Iterator[str], remarks: Remarks) -> Iterator[tuple[int, Any]]:
    checked = False  # Once a log has shown a checksum, a sentence without one was cut short.
    for number, line in enumerate(lines, 1):
        if "$" not in line and line.strip() and not line.startswith(("#", "!")):
            remarks.count(number, "line", "skipped {} of other data")
        elif not line.startswith(("$", "#")) and "\udc80" <= max(line) <= "\udcff":
            remarks.count(number, "line", "skipped the binary data on {}")
        for match in _USEFUL.finditer(line):
            checked = checked or bool(match[1])
            try:
                yield number, pynmea2.parse(match[0], check=checked or not line.endswith("\n"))
            except pynmea2.ParseError:
                remarks.count(number, "sentence", "skipped {} cut short or with a wrong checksum")


def _fixes(lines: Iterator[str], remarks: Remarks) -> Iterator[_Fix]:
    """Merge each run of sentences that have one time of day."""
    fix: _Fix | None = None
    errors = -1.0, 0.0  # The last GST's time and accuracy, which may come before their fix.
    for number, sentence in _sentences(lines, remarks):
        if sentence.sentence_type == "VTG":  # It has no time, and follows its fix.
            if fix:
                _merge_velocity(sentence, fix)
            continue
        # pynmea2's own reading loses a microsecond to rounding, and has no leap second.
        position = sentence.name_to_idx["timestamp"]
        clock = _TIME_OF_DAY.fullmatch("".join(sentence.data[position : position + 1]))
        if not clock:
            if sentence.sentence_type != "GST":
                remarks.count(number, "sentence", "skipped {} with no fix or no time")
            continue
        seconds = int(clock[1]) * 3600 + int(clock[2]) * 60 + float(clock[3] + (clock[4] or ""))
        if sentence.sentence_type == "GST":
            errors = seconds, _accuracy(sentence)
        elif fix is None or fix.time_of_day != seconds:
            if fix:
                yield fix
            fix = _Fix(number, seconds)
        if fix is None:
            continue
        if errors[0] == fix.time_of_day and errors[1]:
            fix.values["accuracy"] = errors[1]
        try:
            if sentence.sentence_type != "GST":
                _merge(sentence, fix)
        except ValueError:
            remarks.count(number, "sentence", "skipped {} with a damaged position")
    if fix:
        yield fix


def _accuracy(sentence: Any) -> float:
    """Return a GST's standard deviation along each axis, in metres, or 0 if it gives none."""
    with suppress(TypeError, ValueError):
        sd = math.hypot(sentence.std_dev_latitude, sentence.std_dev_longitude) / math.sqrt(2)
        return sd if math.isfinite(sd) else 0.0
    return 0.0


def _merge_velocity(sentence: Any, fix: _Fix) -> None:
    if sentence.faa_mode != "N":
        with suppress(TypeError, ValueError):
            fix.values.setdefault("speed", float(sentence.spd_over_grnd_kts) * KNOT)
        with suppress(TypeError, ValueError):
            fix.values.setdefault("course (deg)", float(sentence.true_track))


def _merge(sentence: Any, fix: _Fix) -> None:
    kind = sentence.sentence_type
    if kind == "ZDA":
        with suppress(TypeError, ValueError, OverflowError):
            fix.day = _day_number(date(sentence.year, sentence.month, sentence.day))
        return
    # Not `is_valid`, which refuses the navigation status V that many good receivers always send.
    if kind == "GGA":
        valid = isinstance(sentence.gps_qual, int) and sentence.gps_qual > 0
    else:
        valid = sentence.mode_indicator.strip("N") if kind == "GNS" else sentence.status == "A"
    if not (valid and sentence.lat and sentence.lon):
        fix.is_void = True
        return
    hemispheres = sentence.lat_dir in ("N", "S") and sentence.lon_dir in ("E", "W")
    if not (hemispheres and abs(sentence.latitude) <= 90 and abs(sentence.longitude) <= 180):
        raise ValueError
    fix.values.setdefault("lat", sentence.latitude)
    fix.values.setdefault("lon", sentence.longitude)
    if kind == "RMC" and isinstance(sentence.datestamp, date):
        fix.day = _day_number(sentence.datestamp)
    for name, attribute, scale in (
        ("alt", "altitude", 1),
        ("hdop", "horizontal_dil" if kind == "GGA" else "hdop", 1),
        ("speed", "spd_over_grnd", KNOT),
        ("course (deg)", "true_course", 1),
    ):
        with suppress(AttributeError, TypeError, ValueError):
            fix.values[name] = float(getattr(sentence, attribute)) * scale
    if fix.values.get("hdop") == 0:  # Means unknown, not perfect.
        del fix.values["hdop"]


def _day_number(day: date) -> int:
    return (day - date(1970, 1, 1)).days


def _valid(fixes: Iterator[_Fix], remarks: Remarks) -> Iterator[_Fix]:
    """Drop void fixes, dates and all: until it has a fix, a receiver makes the date up."""
    day = None
    for fix in fixes:
        if "lat" in fix.values:
            if fix.day is None and day and 0 <= fix.time_of_day - day.time_of_day < 60:
                fix.day = day.day
            day = None
            yield fix
        elif fix.is_void:
            remarks.count(fix.line, "void position", "skipped {}")
        else:
            day = fix  # A ZDA on its own clock, which dates the fix that follows.


def _dated(fixes: Iterator[_Fix], remarks: Remarks) -> Iterator[tuple[_Fix, int]]:
    """Give each fix its day, holding the first ones back until the log names a date."""
    held: list[_Fix] = []
    for fix in fixes:
        held.append(fix)
        if fix.day is not None or len(held) >= _FIXES_HELD_FOR_A_DATE:
            break
    if not held:
        return
    has_dates = held[-1].day is not None
    if not has_dates:
        remarks.say("no RMC or ZDA sentence gives the date, so times count from the first midnight")
    day = 0
    if held[-1].day is not None:
        day = held[-1].day - sum(map(_days_between, held, held[1:]))
    previous = held[0]
    for fix in chain(held, fixes):
        crossed = _days_between(previous, fix)
        day += crossed
        if has_dates and fix.day is not None:
            # Receivers change the date a moment before or after the clock passes midnight.
            step = crossed * DAY + fix.time_of_day - previous.time_of_day
            near_midnight = min(fix.time_of_day, DAY - fix.time_of_day) < 5
            if not (near_midnight and abs(step) < 60 and abs(fix.day - day) == 1):
                day = fix.day
        yield fix, day
        previous = fix


def _days_between(earlier: _Fix, later: _Fix) -> int:
    """Return 1 if the clock passed midnight, and -1 for a straggler from just before it."""
    step = later.time_of_day - earlier.time_of_day
    return 1 if step < -DAY / 2 else -1 if step > DAY - 60 else 0
