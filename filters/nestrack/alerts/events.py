"""Turn rows into numbered events."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from nestrack.alerts.rules import Evidence, Rules
from nestrack.alerts.switchboard import Change, Event, Subject, Switchboard
from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.posterior.beliefs import Beliefs
from nestrack.settings import Settings


class Alerts:
    """With `targets`, each track has the `when` rules, and the session has the others."""

    def __init__(self, rules: Rules, settings: Settings) -> None:
        self.rules = rules
        self.count = 0
        """How many events there have been."""
        of_tracks = {name: x for name, x in rules.by_name.items() if x.when and settings.targets}
        rest = {name: rule for name, rule in rules.by_name.items() if name not in of_tracks}
        idle = settings.fleet.idle if settings.fleet else None
        self.board = Switchboard(rest, idle, rules.observations, rules.watched)
        self._tracks = Switchboard(of_tracks)

    @property
    def memory_bytes(self) -> int:
        return self.rules.memory_bytes + self.board.memory_bytes + self._tracks.memory_bytes

    def take(
        self, first_index: int, keys: Sequence[Subject], times: Reals, has_reading: Ints,
        evidence: Evidence,
    ) -> dict[int, list[Event]]:  # fmt: skip
        """Return the events of some rows, by the place of each row that has any."""
        board, found = self.board, dict[int, list[Event]]()
        levels = self.rules.levels(board.leveled, evidence)
        for change in board.take(first_index, keys, times, has_reading, levels, evidence.faults):
            index = first_index + change.row
            if change.alert is None:
                events = self._end(board, change.subject, change.t, index)
            else:
                events = [self._event(board, change, index)]
            if events:
                found.setdefault(change.row, []).extend(events)
        return found

    def take_tracks(
        self, index: int, t: float, ids: Sequence[int], beliefs: Beliefs | None
    ) -> list[Event]:
        """Return the events of the tracks that a scan reports, and of those that are gone."""
        board, events = self._tracks, list[Event]()
        if not board.rules:
            return events
        for gone in sorted(board.slots.keys() - set(ids), key=str):
            events += self._end(board, gone, t, index)
            board.remove(gone, index)
        evidence = Evidence(["ok"] * len(ids), beliefs, None)
        levels = self.rules.levels(board.leveled, evidence)
        for change in board.take(index, ids, np.full(len(ids), t), np.ones(len(ids), int), levels):
            events.append(self._event(board, change, index))
        return events

    def _event(self, board: Switchboard, change: Change, index: int) -> Event:
        self.count += 1
        _, subject, name, is_on, t, details = change
        event: Event = {"type": "event", "event": self.count, "alert": name}
        event |= {"state": "on" if is_on else "off", "t": t, "index": index}
        if isinstance(subject, str):
            event["key"] = subject
        elif subject is not None:
            event["id"] = subject
        event |= details
        if is_on:
            board.on.setdefault(subject, {})[str(name)] = event.copy()
        else:
            began = board.on[subject].pop(str(name))
            event |= {field: began[field] for field in ("sensor", "fault") if field in began}
            if not board.on[subject]:
                del board.on[subject]
        return event

    def _end(
        self, board: Switchboard, subject: Subject, t: float, index: int, kept: Iterable[str] = ()
    ) -> list[Event]:
        """Turn a subject's alerts off, because it or their rules are going."""
        ending = [x for name, x in board.on.get(subject, {}).items() if name not in kept]
        return [
            self._event(
                board, Change(0, subject, x["alert"], False, max(x["t"], t), {"ended": True}), index
            )
            for x in ending
        ]

    def _end_all(self, index: int, kept: Iterable[str] = ()) -> list[Event]:
        events = []
        for board in (self.board, self._tracks):
            for subject in sorted(board.on, key=str):
                events += self._end(board, subject, self.board.now, index, kept)
        return events

    def wait(self, seconds: float, index: int) -> list[Event]:
        return [self._event(self.board, x, index) for x in self.board.wait(seconds, index)]

    def forget(self, key: str, index: int, *, quietly: bool = False) -> list[Event]:
        events = [] if quietly else self._end(self.board, key, self.board.now, index)
        self.board.on.pop(key, None)
        self.board.remove(key, index)
        return events

    def reset(self, index: int) -> list[Event]:
        events = self._end_all(index)
        self.board.clear()
        self._tracks.clear()
        self.board.enrol((), index)
        return events

    def take_over(self, old: Alerts, index: int) -> list[Event]:
        """Go on from other rules. The alerts of one that is gone or has changed end."""
        kept = {name for name, x in old.rules.by_name.items() if self.rules.by_name.get(name) == x}
        events, state = old._end_all(index, kept), old.state()
        for part in (state["subjects"], state["tracks"]):
            part["waiting"] = [each for each in part["waiting"] if each[1] in kept]
        self.count = old.count
        if self.rules.by_name:
            self.restore(state, index)
        return events

    def active(self, key: str | None = None) -> list[Event]:
        """Return the events of the alerts that are on, oldest first."""
        on = self.board.on
        groups = [*on.values(), *self._tracks.on.values()] if key is None else [on.get(key, {})]
        return sorted(
            (x.copy() for each in groups for x in each.values()), key=lambda x: x["event"]
        )

    def state(self, since: int = 0) -> dict[str, Any]:
        subjects, tracks = self.board.state(since), self._tracks.state()
        return {"count": self.count, "subjects": subjects, "tracks": tracks}

    def restore(self, state: Mapping[str, Any], index: int) -> None:
        self.count = state["count"]
        if type(self.count) is not int or not 0 <= self.count < 2**53:
            raise ValueError("its count of events is not a whole number")
        self.board.restore(state["subjects"], index)
        self._tracks.restore(state["tracks"], index)
