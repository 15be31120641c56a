"""Read the track points of a GPX file.

gpxpy reads each point. Its own parser would hold the whole file in memory, so expat hands the
points over one at a time.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from xml.etree.ElementTree import Element, SubElement
from xml.parsers import expat

from gpxpy.gpx import GPXException, GPXTrackPoint
from gpxpy.gpxfield import gpx_fields_from_xml

from nestrack.files.base import FIX_HEADER, Record, Remarks, quote
from nestrack.files.text import LONGEST_LINE
from nestrack.files.times import ordinary_clock

_FIELDS = {"time", "ele", "hdop", "speed", "course"}
# GPX 1.1 has no speed or course, and neither version an accuracy, so apps put them in extensions.
_EXTENSIONS = {"speed": "speed", "course": "course", "bearing": "course"}
_EXTENSIONS |= dict.fromkeys(("accuracy", "hacc", "horizontalaccuracy"), "accuracy")
_CUT_SHORT = {
    expat.errors.codes[message]
    for message in (expat.errors.XML_ERROR_NO_ELEMENTS, expat.errors.XML_ERROR_UNCLOSED_TOKEN)
}


def read_gpx(chunks: Iterator[str], remarks: Remarks) -> Iterator[Record]:
    """Yield each track point that has a time and a place."""
    for line, element in _Points(remarks).read(chunks):
        written, leap = element.findtext("time"), 0
        for time in element.iterfind("time"):
            time.text, leap = ordinary_clock(time.text or "")
        try:
            point = gpx_fields_from_xml(GPXTrackPoint, element, "1.0")  # type: ignore[arg-type]
        except GPXException as error:
            cause = str(error).replace("mandatory in None (got None)", "missing")
            raise remarks.error(f"a track point is damaged: {cause[:200]}", line) from None
        if not (abs(point.latitude) <= 90 and abs(point.longitude) <= 180):
            raise remarks.error("a track point lies beyond 90° latitude or 180° longitude", line)
        t = _seconds(point.time)
        if t is None:
            if written:
                raise remarks.error(f"{quote(written)} is not a time", line)
            remarks.count(line, "track point", "skipped {} without a time")
        elif point.type_of_gpx_fix == "none":
            remarks.count(line, "track point", "skipped {} without a fix")
        else:
            place = (point.latitude, point.longitude, point.elevation)
            speed = _extension(element, "speed") if point.speed is None else point.speed
            course = _extension(element, "course") if point.course is None else point.course
            accuracy = _extension(element, "accuracy") or None
            motion = (point.horizontal_dilution or None, speed, course, accuracy)
            yield Record(line, FIX_HEADER, (t + leap, *place, *motion))


def _extension(point: Element, name: str) -> float | None:
    """Phones write -1 for what they don't know."""
    with suppress(ValueError):
        value = float(point.findtext(f"extended-{name}") or "")
        return value if 0 <= value < math.inf else None
    return None


def _seconds(moment: datetime | None) -> float | None:
    if moment:
        with suppress(ValueError, OverflowError):  # gpxpy lets any offset through.
            return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
    return None


class _Points:
    """Collects <trkpt> elements, without namespaces and with only the children that matter."""

    def __init__(self, remarks: Remarks) -> None:
        self._remarks = remarks
        self._parser = expat.ParserCreate("utf-8")
        self._parser.StartElementHandler = self._start
        self._parser.EndElementHandler = self._end
        self._parser.CharacterDataHandler = self._characters
        self._parser.EntityDeclHandler = self._refuse_entities
        self._path: list[str] = []
        self._point = Element("trkpt")
        self._text = ""
        self._line = 0
        self._lines_skipped = 0
        self._done: list[tuple[int, Element]] = []

    def read(self, chunks: Iterator[str]) -> Iterator[tuple[int, Element]]:
        started, fed = False, 0
        try:
            for chunk in chunks:
                if not started:  # XML allows nothing before its declaration; people do.
                    before, bracket, rest = chunk.partition("<")
                    self._lines_skipped += before.count("\n")
                    chunk, started = bracket + rest, bool(bracket)
                data = chunk.encode(errors="replace")
                self._parser.Parse(data)
                fed += len(data)
                if fed - self._parser.CurrentByteIndex > LONGEST_LINE:
                    raise self._remarks.error("a tag is over 4 MB", self._parser.CurrentLineNumber)
                yield from self._done
                self._done.clear()
            self._parser.Parse(b"", True)
        except expat.ExpatError as error:
            line = error.lineno + self._lines_skipped
            if error.code not in _CUT_SHORT:
                cause = f"this is not valid XML: {expat.ErrorString(error.code)}"
                raise self._remarks.error(cause, line) from None
            self._remarks.say(f"the file is cut short on line {line}")
        yield from self._done

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        tag = name.rpartition(":")[2]
        line = self._parser.CurrentLineNumber + self._lines_skipped
        if not self._path and tag != "gpx":
            raise self._remarks.error(f"this XML is {quote(tag)}, not GPX", line)
        self._path.append(tag)
        self._text = ""
        if tag == "trkpt":
            self._point, self._line = Element(tag, attributes), line
        elif tag in ("wpt", "rtept"):
            noun = "waypoint" if tag == "wpt" else "route point"
            self._remarks.count(line, noun, "skipped {} outside any track")

    def _characters(self, text: str) -> None:
        self._text = (self._text + text).lstrip()[:200]

    def _end(self, name: str) -> None:
        tag = self._path.pop()
        if tag == "trkpt":
            self._done.append((self._line, self._point))
        elif self._path[-1:] == ["trkpt"] and (text := self._text.strip()):
            # gpxpy refuses the kinds of fix that it doesn't know, so it sees only "none".
            is_wanted = text == "none" if tag == "fix" else tag in _FIELDS
            if is_wanted:
                SubElement(self._point, tag).text = text
        elif tag.lower() in _EXTENSIONS and "trkpt" in self._path[:5]:
            SubElement(self._point, f"extended-{_EXTENSIONS[tag.lower()]}").text = self._text

    def _refuse_entities(self, *declaration: object) -> None:
        raise self._remarks.error("GPX has no use for XML entities", self._parser.CurrentLineNumber)
