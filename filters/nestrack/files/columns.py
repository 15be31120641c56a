"""Match the names in a file's header to the names that a model takes."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

from nestrack.files import devices
from nestrack.files.base import FIX_HEADER, listing, quote
from nestrack.files.text import legacy_readings
from nestrack.files.times import UNITS, is_spelled_time
from nestrack.files.writing import as_text

# A target is what a column is read as: a field of the row, with a name in `values` and `truth`.
Target = tuple[str, str]
TIME: Target = ("t", "")
DATE: Target = ("date", "")
SEQ: Target = ("seq", "")
SOURCE: Target = ("source", "")
KEY: Target = ("key", "")
LABEL: Target = ("label", "")
# With several targets: what tells the scans of one time apart, and the true targets.
SCAN: Target = ("scan", "")
ID: Target = ("id", "")
CLASS: Target = ("class", "")
_ID_NAMES = ("truthid", "trueid", "targetid", "target", "id", "trackid", "track")

_TIME_NAMES = (  # Best first.
    *("t", "time", "timestamp", "datetime", "timeutc", "utc", "utctime", "datetimeutc"),
    *("timestamputc", "unixtime", "epoch", "ts", "stamp", "elapsed", "elapsedtime"),
    *("seconds", "secs", "sec", "millis", "micros"),
    # When it was measured is better than when it was stored.
    *("measuredat", "observedat", "sampledat", "capturedat", "recordedat", "eventtime"),
    *("sampletime", "headerstamp", "fieldheaderstamp", "loggedat", "createdat", "receivedat"),
    *("tst", "lastseen"),
)
_ABOUT_TIME = re.compile(r"time|date|stamp|when|utc|zeit|(?:[_ ]at|(?-i:At))$", re.I)
_MOMENT = re.compile(r"datetime.*|.+edat")
_INDICES = re.compile(r"\[[\d, ]+\]")
_COMPONENT = re.compile(r"(.+)\[([012])\]")
_SYNONYMS = (
    ("lat", "latitude"),
    ("lon", "longitude", "lng", "long"),
    ("alt", "altitude", "ele", "elevation"),
)
_DEGREES = {"°", "º", "deg", "degs", "degree", "degrees"}
_BRACKETED_UNIT = re.compile(r"([^\[]+\[[\d, ]+\]|.+?) ?[(\[]+ ?(.*?) ?[)\]]+")
_TRAILING_UNIT = re.compile(
    rf"(.+?)(?: in |[_ /]+|(?-i:(?<=[a-z])(?=[A-Z].)))({'|'.join([*UNITS, *_DEGREES])}|m|rad)", re.I
)
_EXACT, _RESPELLED, _LOOSE, _NESTED = 0, 1, 2, 100


@dataclass
class Layout:
    """Which column holds what."""

    columns: dict[Target, int] = field(default_factory=dict)
    time_unit: str | None = None
    degrees: set[Target] = field(default_factory=set)
    factors: dict[Target, float] = field(default_factory=dict)
    """To the model's unit, where a column has another."""
    problems: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)

    @property
    def data(self) -> list[tuple[Target, int]]:
        """The columns of values and of truth."""
        return [item for item in self.columns.items() if item[0][1]]


def simplify(name: str) -> str:
    """Return a name without its case, spaces and punctuation."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", name).casefold()))


class Matcher:
    """Finds a model's names in headers.

    An exact name wins over one with another case or spacing, and that over one with a unit or a
    synonym. Two columns with an equal claim are a problem, not a choice.
    """

    def __init__(
        self,
        values: Sequence[str],
        states: Sequence[str],
        angles: Iterable[str],
        columns: Mapping[str, str],
        by: str | None = None,
        scans: bool = False,
        *,
        gps: bool = False,
        nullable: Iterable[str] = (),
        numbered: bool = True,
    ) -> None:
        """With no `values`, this is for a file of truth, where a state's bare name will do.

        `by` is the column of a fleet's keys. With `scans`, a line is a detection or a true target.
        `gps` says that the names have that model's meanings and units, and `nullable` for which
        of them null differs from leaving them out. Only `numbered` rows have a seq and a source.
        """
        self.kind = "values" if values else "truth"
        self.scans, self._gps, self.nullable = scans, gps, frozenset(nullable)
        self.optional = {"speed", "course"} if gps else set()
        """Observations that few files have."""
        self.not_times: set[str] = set()
        self.wanted = list(values or states)
        self._states = set(states)
        self._angles = set(angles)
        fields = [SEQ, SOURCE] * numbered + [LABEL] * (by is not None)
        self._exact: dict[str, Target] = {target[0]: target for target in (TIME, *fields)}
        self._simple: dict[str, list[tuple[int, Target]]] = {}
        for state in states:
            for form in ("truth_{}", "truth.{}"):
                self._exact[form.format(state)] = ("truth", state)
            for form in ("truth{}", "true{}", "{}true", "{}truth"):
                self._offer(form.format(state), _RESPELLED, ("truth", state))
        for name in self.wanted:
            target = self._exact[name] = (self.kind, name)
            self._exact.setdefault(as_text(name), target)
            rank = _RESPELLED if values else _LOOSE
            self._offer(name, rank, target)
            if component := _COMPONENT.fullmatch(name):
                self._offer(component[1] + "xyz"[int(component[2])], rank + 1, target)
            for group in _SYNONYMS:
                for synonym in group if simplify(name) in group else ():
                    self._offer(synonym, rank + 1, target)
        for rank, name in enumerate(_TIME_NAMES):
            self._offer(name, _LOOSE + rank, TIME)
        for target in (DATE, *fields):
            self._offer(target[0], _LOOSE, target)
        if scans:
            self._exact = {"scan": SCAN, "truth.id": ID} | self._exact
            self._offer("scan", _LOOSE, SCAN)
            if values:
                self._exact.setdefault("class", CLASS)
                self._offer("class", _LOOSE, CLASS)
            for rank, name in enumerate(_ID_NAMES[: 2 if values else None]):
                self._offer(name, _LOOSE + rank, ID)
        self._offer("dateutc", _LOOSE, DATE)
        self._offer("utcdate", _LOOSE, DATE)
        self.mapped = {self._target(name): header for name, header in columns.items()}
        if by is not None:
            self.mapped[KEY] = by
        self._dated: str | None = None
        self.layout = lru_cache(maxsize=64)(self._layout)

    def find_time(self, header: tuple[str, ...], cells: Sequence[object]) -> int | None:
        """Where no name says which column is the time, take one that holds dates, and return it.

        It must come first, as pandas' index does, or have a name that speaks of time.
        """
        columns = self.layout(header).columns
        if TIME in columns or TIME in self.mapped:
            return None
        for index, (name, cell) in enumerate(zip(header, cells, strict=False)):
            is_likely = index not in columns.values() and (not index or _ABOUT_TIME.search(name))
            if is_likely and is_spelled_time(cell):
                self.take_as_time(name)
                return index
        return None

    def take_as_time(self, name: str) -> None:
        self._dated = name
        self.layout.cache_clear()

    def _offer(self, name: str, rank: int, target: Target) -> None:
        if key := simplify(name):
            self._simple.setdefault(key, []).append((rank, target))

    def _target(self, name: str) -> Target:
        if name == "date" and name not in self._exact:
            return DATE
        if name == "id" and name not in self._exact and "truth.id" in self._exact:
            return ID
        if name not in self._exact:
            raise ValueError(
                f"no column can be mapped to {quote(name)}: the model takes 't', "
                f"{listing(self.wanted)}"
            )
        return self._exact[name]

    def _layout(self, header: tuple[str, ...]) -> Layout:
        layout = Layout()
        claims = sorted(self._claims(header))
        if not any(target[0] == self.kind and rank >= _EXACT for rank, _, target in claims):
            claims = sorted([*claims, *self._nested_claims(header)])
        taken: dict[int, int] = {}
        for rank, index, target in claims:
            rival = layout.columns.get(target)
            if index in taken and rank >= _EXACT:
                if rank == taken[index] and rival is None and target[0] == self.kind:
                    layout.problems.append(
                        f"column {quote(header[index])} fits more than one of the model's names; "
                        "map it with the `column` option"
                    )
            elif rival is None:
                layout.columns[target], taken[index] = index, rank
            elif taken[rival] == rank:
                layout.problems.append(
                    f"columns {rival + 1} and {index + 1} ({quote(header[rival])} and "
                    f"{quote(header[index])}) could both be {quote(target[1] or target[0])}; "
                    "rename one, or map one by its number with the `column` option"
                )
        if DATE in layout.columns and TIME not in layout.columns:
            layout.columns[TIME], layout.time_unit = layout.columns.pop(DATE), "date"
        for target, index in layout.columns.items():
            name, unit = _split_unit(header[index])
            if target == TIME:
                unit = unit or simplify(name)
                if unit in UNITS:
                    layout.time_unit = unit
                elif not layout.time_unit and _MOMENT.fullmatch(unit):
                    layout.time_unit = "moment"
            elif unit in _DEGREES and target[1] in self._angles and header[index] != target[1]:
                layout.degrees.add(target)
                layout.remarks.append(f"converting {quote(header[index])} to radians")
            elif (factor := self._factor(header, index, target)) != 1:
                layout.factors[target] = factor
                layout.remarks.append(f"converting {quote(header[index])} to m/s")
            elif target[0] == "values" and taken[index] >= _LOOSE and header is not FIX_HEADER:
                layout.remarks.append(f"reading {quote(header[index])} as {quote(target[1])}")
        return layout

    def _factor(self, header: tuple[str, ...], index: int, target: Target) -> float:
        if not self._gps:
            return 1.0
        name, factor = devices.gps_fields(header).get(simplify(header[index]), ("", 1.0))
        return factor if target == ("values", name) else 1.0

    def _nested_claims(self, header: tuple[str, ...]) -> Iterator[tuple[int, int, Target]]:
        """Where no field has a name of the model's, a nested one may end in such a name."""
        for index, path in enumerate(header):
            name = devices.leaf(path) or ""
            for rank, target in self._simple.get(simplify(name), ()):
                is_wanted = target[0] in (self.kind, "t") and target not in self.mapped
                if is_wanted and not path.startswith("truth."):
                    yield _NESTED + rank, index, target

    def _claims(self, header: tuple[str, ...]) -> Iterator[tuple[int, int, Target]]:
        """Yield (rank, column, target) for every way to read each column; low ranks are best."""
        for target, wanted in self.mapped.items():
            for index in _find(wanted, header):
                yield -1, index, target
        if self._dated in header:
            yield _LOOSE, header.index(self._dated), TIME
        not_times = self.not_times | devices.false_times(header)
        of_gps = devices.gps_fields(header) if self._gps else {}
        for index, written in enumerate(header):
            claims: list[tuple[int, Target]] = []
            if meaning := of_gps.get(simplify(written)):
                # Below a bracketed unit, and apart by name, so that no two of them are rivals.
                claims.append(
                    (_LOOSE + 3 + [*of_gps].index(simplify(written)), ("values", meaning[0]))
                )
            # Without its comma, p[1, 12] could not be told from p[11, 2].
            compact = _INDICES.sub(lambda match: match[0].replace(" ", ""), written)
            if exact := self._exact.get(written) or self._exact.get(compact):
                claims.append((_EXACT, exact))
            for spelling in (written, *legacy_readings(written)) if len(written) < 200 else ():
                name, unit = _split_unit(spelling)
                claims += self._simple.get(simplify(spelling), ())
                if unit is not None:
                    claims += [(r + 2, t) for r, t in self._simple.get(simplify(name), ())]
            for rank, target in set(claims):
                # A state `x` beside an observation `X` is not a misspelling of it.
                other = written in self._states and rank == _RESPELLED
                other |= target == TIME and written in not_times
                if target not in self.mapped and not other:
                    yield rank, index, target

    def mismatch(self, names: Sequence[str]) -> str:
        """Return the complaint about a file whose columns are `names`."""
        kind = "takes" if self.kind == "values" else "has the states"
        complaint = (
            f"no column matches the model: the file has {listing(names)}, "
            f"and the model {kind} {listing(self.wanted)}"
        )
        if "lat" in names and "lon" in names:
            return complaint + "; the built-in model `gps` takes latitude and longitude"
        if names and all(re.fullmatch(r"[\d\s.,:+eETZ-]*", name) for name in names):
            return complaint + "; add a header, or map columns by number, as in t=1"
        near = difflib.get_close_matches(self.wanted[0], names[:100], 1, 0.3) or ["HEADER"]
        example = f"{self.wanted[0]}={quote(near[0])}"
        return f"{complaint}; map columns with the `column` option, as in {example}"


def _find(wanted: str, header: tuple[str, ...]) -> list[int]:
    """Return the columns that a user means by a name, or by a number from 1."""
    found = [index for index, name in enumerate(header) if name == wanted]
    if wanted.isdecimal() and len(wanted) < 9:
        return found or [int(wanted) - 1] * (0 < int(wanted) <= len(header))
    key = simplify(wanted)
    for spell in (str, lambda name: _split_unit(name)[0]):
        found = found or [
            index
            for index, name in enumerate(header)
            if key and key in map(simplify, (spell(name), *legacy_readings(name)))
        ]
    return found


def _split_unit(written: str) -> tuple[str, str | None]:
    """Split `range (m)` or `time_ms` into a name and a unit."""
    text = written[:200].replace("\udcb0", "°").replace("\udcb5", "µ")  # As Windows stores them.
    match = _BRACKETED_UNIT.fullmatch(text) or _TRAILING_UNIT.fullmatch(text)
    return (match[1], match[2].casefold()) if match else (written, None)


def is_convertible(unit: str) -> bool:
    """Return whether a unit changes how a column of times or of angles is read."""
    unit = _split_unit(f"x ({unit})")[1] or ""
    return unit in _DEGREES or UNITS.get(unit, (1, 1)) != (1, 1)
