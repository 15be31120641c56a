"""The producers of a tracker's rows, and how far each has counted."""

from __future__ import annotations

import copy
from collections import OrderedDict
from collections.abc import Callable, Mapping
from typing import Any

from nestrack.errors import RowError
from nestrack.rows import CheckedRow
from nestrack.snapshots import Newest

KEPT_REPLIES = 64
"""Only so many sources have their newest reply kept; the rest keep just their seq."""
MOST_SOURCES = 100_000
_RESTARTED = "; a device that has restarted its count needs a new source"
LookUp = Callable[[str, int], Newest | None]
"""Finds the row that was taken with a source and a seq, and its reply."""


class Sources:
    """Past its limit, it forgets the source that was heard longest ago."""

    def __init__(self, members: int = 0) -> None:
        self.limit = max(MOST_SOURCES, 2 * members)
        self.seqs: OrderedDict[str, int] = OrderedDict()
        """The newest of each, in the order in which they came."""
        self.newest: dict[str, Newest] = {}

    def repeated(self, row: CheckedRow, look_up: LookUp | None = None) -> dict[str, Any] | None:
        """Return the reply to a resent row, or None for a new one; or raise RowError."""
        assert row.seq is not None
        last, newest = self.seqs.get(row.source, -1), self.newest.get(row.source)
        if row.seq > last:
            return None
        found = look_up(row.source, row.seq) if look_up else None
        earlier = found or (newest if row.seq == last else None)
        if earlier is None:
            problem = f"must be above {last}, its source's newest"
        elif row.canonical != earlier.row:
            problem = "was already taken with other content"
        else:
            return found.reply if found else copy.deepcopy(earlier.reply)
        raise RowError(f"seq {row.seq} {problem}{_RESTARTED}", "conflict")

    def note(self, seqs: Mapping[str, int]) -> None:
        known = self.seqs
        for source, seq in seqs.items():
            known[source] = seq
            known.move_to_end(source)
        while len(known) > self.limit:
            known.popitem(last=False)

    def keep(self, source: str, row: dict[str, Any], reply: dict[str, Any]) -> None:
        self.newest.pop(source, None)
        self.newest[source] = Newest(row, reply)
        if len(self.newest) > KEPT_REPLIES:
            del self.newest[next(iter(self.newest))]

    def drop_replies(self, test: Callable[[dict[str, Any]], bool]) -> None:
        self.newest = {source: x for source, x in self.newest.items() if not test(x.reply)}
