"""Looking back in a fleet. A member's rows are filtered again, by a tracker of its own."""

from array import array
from bisect import bisect_right
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing
from operator import itemgetter
from typing import Any

from nestrack.control.clock import PER_SECOND
from nestrack.errors import SettingsError
from nestrack.recordings.answers import with_smoothing
from nestrack.recordings.outcome import Answered
from nestrack.settings import OF_THE_TRACKER
from nestrack.tracker import Tracker

_THE_SESSIONS = ("key", "seq", "source")


class Follower:
    """Follows one member from where it stands in a fleet. Indices are the session's."""

    def __init__(self, fleet: Tracker, key: str) -> None:
        self.key, self.tracker = key, fleet.alone(key)

    def close(self) -> None:
        pass

    def configure(self, changes: Mapping[str, Any]) -> None:
        """Take a change of the fleet's settings."""
        if own := {name: x for name, x in changes.items() if name not in OF_THE_TRACKER}:
            self.tracker.configure(**own)

    def add(self, index: int, row: Mapping[str, Any]) -> None:
        """Take a row that the fleet accepted."""
        self.tracker.update({name: x for name, x in row.items() if name not in _THE_SESSIONS})


class MemberInnovations(Follower):
    def __init__(self, fleet: Tracker, key: str) -> None:
        super().__init__(fleet, key)
        self.tracker.add_innovations()
        self.items: deque[dict[str, Any]] = deque()
        self.complete_after = 0

    def add(self, index: int, row: Mapping[str, Any]) -> None:
        super().add(index, row)
        if item := innovations_of(self.tracker, row):
            self.items.append(item | {"index": index})

    def trim(self, kept: int, until: float) -> None:
        """Drop the oldest items, down to so many, but none past an index."""
        while len(self.items) > kept and self.items[0]["index"] <= until:
            self.complete_after = self.items.popleft()["index"]


def innovations_of(tracker: Tracker, row: Mapping[str, Any]) -> dict[str, Any] | None:
    """Return the readings and predictions of the row just taken, at its own time, if it has any."""
    reply = tracker.latest
    if not (reply and reply.get("innovations")):
        return None
    t = row["t"] / PER_SECOND[tracker.settings.time_unit or "s"] if "t" in row else reply["t"]
    shown: dict[str, Any] = {
        key: reply[key] for key in ("innovations", "set_aside") if key in reply
    }
    return {"index": reply["index"], "t": t, **shown}


class MemberSmoother(Follower):
    def __init__(self, fleet: Tracker, key: str) -> None:
        super().__init__(fleet, key)
        self._smoother, self._indices = self.tracker.smoother(), array("q")
        self.complete_after = 0
        """The rows up to this index had an earlier model, and are no longer smoothed."""

    def configure(self, changes: Mapping[str, Any]) -> None:
        if changes.get("model") is None:
            super().configure(changes)
            return
        self._smoother.close()
        super().configure(changes)
        self.complete_after = self._indices[-1] if self._indices else self.complete_after
        self._smoother, self._indices = self.tracker.smoother(), array("q")

    def close(self) -> None:
        self._smoother.close()

    def add(self, index: int, row: Mapping[str, Any]) -> None:
        super().add(index, row)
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
