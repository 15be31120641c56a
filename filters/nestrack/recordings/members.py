"""Smoothing in a fleet. A member's rows are filtered again, by a tracker of its own."""

from array import array
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing
from operator import itemgetter
from typing import Any

from nestrack.errors import SettingsError
from nestrack.recordings.answers import with_smoothing
from nestrack.recordings.outcome import Answered
from nestrack.tracker import Tracker

_THE_SESSIONS = ("key", "seq", "source")


class MemberSmoother:
    """Follows one member from where it stands in a fleet. Indices are the session's."""

    def __init__(self, fleet: Tracker, key: str) -> None:
        self.key, self.tracker = key, fleet.alone(key)
        self._smoother, self._indices = self.tracker.smoother(), array("q")

    def close(self) -> None:
        self._smoother.close()

    def add(self, index: int, row: Mapping[str, Any]) -> None:
        """Take a row that the fleet accepted."""
        self.tracker.update({name: x for name, x in row.items() if name not in _THE_SESSIONS})
        self._indices.append(index)

    def smooth(self, after: int) -> Iterator[None]:
        return self._smoother.smooth(self._own(after))

    def estimates(self, after: int = 0) -> Iterator[dict[str, Any]]:
        for estimate in self._smoother.estimates(self._own(after)):
            index = self._indices[estimate["index"] - self._smoother.first - 1]
            yield estimate | {"index": index, "key": self.key}

    def _own(self, index: int) -> int:
        return self._smoother.first + bisect_right(self._indices, index)


def with_members_smoothed(answers: Iterable[Answered], fleet: Tracker) -> Iterator[Answered]:
    """Do as `with_smoothing` does, in memory. `fleet` has the settings, and has had no row."""
    if fleet.settings.fleet and fleet.settings.fleet.idle:
        raise SettingsError("fleet.idle: a recording's members are smoothed whole; leave it out")
    rows: dict[str, dict[int, Mapping[str, Any]]] = defaultdict(dict)

    def noted() -> Iterator[Answered]:
        for answer in answers:
            if "index" in answer.reply:  # A resent row has its first index again.
                rows[answer.reply["key"]][answer.reply["index"]] = answer.row
            yield answer

    def smoothed() -> list[dict[str, Any]]:
        estimates: list[dict[str, Any]] = []
        while rows:
            key, own = rows.popitem()
            with closing(MemberSmoother(fleet, key)) as member:
                for index, row in own.items():
                    member.add(index, row)
                estimates += member.estimates()
        return sorted(estimates, key=itemgetter("index"))

    return with_smoothing(noted(), smoothed)
