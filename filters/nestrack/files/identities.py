"""Notice that a recording holds many things, told apart by a column that the model doesn't read.

A name is weak evidence: `id` may number the rows or the landmarks, and a fleet's column may be
called anything. So the rows are grouped by each unread column. The groups are separate things if
each has its own clock, or if they take turns and the readings leap between them.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import pairwise
from statistics import median
from typing import Any, NamedTuple

from nestrack.files.base import Record
from nestrack.files.columns import Layout
from nestrack.files.numbers import is_missing

_MOST_ROWS = 20_000
_MOST_CELLS = 200_000
_LEAP = 5  # How many times larger a step between things is than a step of one thing.

_THING = re.compile(
    r"(mmsi|imo|icao(24)?|callsign|vin|imei|(vehicle|vessel|ship|aircraft|flight|car|van|truck|bus"
    r"|taxi|drone|robot|animal|individual|person|pedestrian|player|target|object|track|asset|agent)"
    r"(id|name|no|number|key|localidentifier)?)"
)
_IDENTIFIER = {"id", "uid", "uuid", "identifier", "key", "name", "serial", "device", "tag", "unit"}
_NOT_A_THING = re.compile(
    r"(landmark|lm|beacon|anchor|marker|sat(ellite)?|sv|prn|seq(uence)?|count(er)?|frame|packet"
    r"|msg|message|row|status|flag|fix|valid|quality|mode|state|error|ok|type)s?(id)?"
)
_FLAG_VALUES = {"true", "false", "yes", "no", "ok", "good", "bad", "valid", "invalid", "void"}
_MEASURED = re.compile(r"[+-]?\d*[.,]\d*[1-9]\d*(e[+-]?\d+)?", re.I)


class IdColumn(NamedTuple):
    """A column that tells things apart, and its values in the order that they appear."""

    name: str
    values: list[str]


class _Labelled(NamedTuple):
    label: str
    t: float | None
    values: dict[str, float]


class IdFinder:
    """Keeps the unread cells of a file's first rows, and looks among them for an id."""

    def __init__(self, observations: Iterable[str]) -> None:
        self._observations = set(observations)
        self._columns: dict[str, list[_Labelled]] = defaultdict(list)
        self._rows = self._cells = 0

    @property
    def is_full(self) -> bool:
        """Whether further rows are ignored."""
        return self._rows >= _MOST_ROWS or self._cells >= _MOST_CELLS

    def add(self, record: Record, layout: Layout, row: dict[str, Any]) -> None:
        """Take a row, with the record that it was read from."""
        if self.is_full:
            return
        self._rows += 1
        self._cells += len(record.header)
        if self._observations.isdisjoint(row["values"]):
            return
        used = set(layout.columns.values())
        for index, (name, cell) in enumerate(zip(record.header, record.cells, strict=False)):
            if index not in used and not is_missing(label := str(cell).strip()):
                labelled = _Labelled(label, row.get("t"), row["values"])
                self._columns[name or str(index + 1)].append(labelled)

    def find(self) -> IdColumn | None:
        """Return the column that most looks like an id, if any does."""
        found = [
            IdColumn(name, list(dict.fromkeys(row.label for row in rows)))
            for name, rows in self._columns.items()
            if self._is_id(name, rows)
        ]
        return max(found, key=lambda c: (_naming(c.name), len(c.values)), default=None)

    def _is_id(self, name: str, rows: Sequence[_Labelled]) -> bool:
        groups: dict[str, list[_Labelled]] = defaultdict(list)
        for row in rows:
            groups[row.label].append(row)
        naming = _naming(name)
        if naming < 0 or len(groups) < 2:
            return False
        if any(label.lower() in _FLAG_VALUES or _MEASURED.fullmatch(label) for label in groups):
            return False
        between = [(a, b) for a, b in pairwise(rows) if a.label != b.label]
        within = [pair for group in groups.values() for pair in pairwise(group)]
        shares_times = _share(a.t is not None and a.t == b.t for a, b in between) > 0.3
        if naming == 2 and (shares_times or _own_clocks(between, within)):
            return True
        if len(within) < len(rows) / 3 or self._model_tells_apart(list(groups.values())):
            return False
        if _own_clocks(between, within):
            return True
        takes_turns = len(between) >= max(3, 0.3 * len(rows))
        if naming == 1 and takes_turns and shares_times:
            return _share(a.t != b.t for a, b in within) > 0.9
        if naming == 2 and takes_turns:
            return True
        return (takes_turns or naming == 2) and self._leaps(between, within, naming > 0)

    def _model_tells_apart(self, groups: Sequence[Sequence[_Labelled]]) -> bool:
        """Return whether each group has its own sensors, or its own inputs as a landmark does."""
        names = [{name for row in group for name in row.values} for group in groups]
        if not self._observations.intersection(*names):
            return True
        for name in set.intersection(*names) - self._observations:
            held = [{row.values[name] for row in group if name in row.values} for group in groups]
            if len(set.union(*held)) > 1 and all(len(values) == 1 for values in held):
                return True
        return False

    def _leaps(self, between: "_Pairs", within: "_Pairs", may_stand_still: bool) -> bool:
        for name in self._observations:
            far, near = (
                [
                    abs(a.values[name] - b.values[name])
                    for a, b in pairs
                    if name in a.values and name in b.values
                ]
                for pairs in (between, within)
            )
            # A column that merely restates a reading also has groups that stand still.
            is_telling = far and len(near) >= 3 and (may_stand_still or median(near) > 0)
            if is_telling and median(far) > _LEAP * median(near):
                return True
        return False


_Pairs = Sequence[tuple[_Labelled, _Labelled]]


def _naming(name: str) -> int:
    """Return 2 for a thing's name, 1 for any identifier, -1 for what is neither, or else 0."""
    words = re.findall(r"[a-z]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    if _THING.fullmatch("".join(words)):
        return 2
    if any(map(_NOT_A_THING.fullmatch, words)):
        return -1
    return int(not _IDENTIFIER.isdisjoint(words))


def _own_clocks(between: _Pairs, within: _Pairs) -> bool:
    """Return whether time runs one way in each group, and starts again from one to the next."""

    def steps(pairs: _Pairs) -> list[float]:
        return [b.t - a.t for a, b in pairs if a.t is not None and b.t is not None]

    inside, across = steps(within), steps(between)
    return any(
        _share(way * step > 0 for step in inside) > 0.5
        and _share(way * step < 0 for step in inside) < 0.05
        and _share(way * step < 0 for step in across) > 0.3
        for way in (1, -1)
    )


def _share(flags: Iterable[bool]) -> float:
    counted = list(flags)
    return sum(counted) / max(1, len(counted))
