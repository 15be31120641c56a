"""What a tracker adds to its engine's estimates: events, and the labels of a fleet's members."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from itertools import repeat
from operator import contains
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from nestrack.alerts import interim
from nestrack.alerts.events import Alerts
from nestrack.alerts.rules import Evidence, Rules
from nestrack.alerts.runs import WatchedRun
from nestrack.alerts.switchboard import Event
from nestrack.engines.base import Engine, Reply
from nestrack.engines.fleet.engine import Fleet
from nestrack.engines.runs import Run
from nestrack.model import ModelLimits
from nestrack.rows import CheckedRow
from nestrack.settings import Settings


class Watch:
    def __init__(self, settings: Settings, engine: Engine, limits: ModelLimits | None) -> None:
        self._engine = engine
        self.labels: dict[str, str] = {}
        self._labelled_at = 0  # The index at which a label last changed.
        self.alerts = Alerts(Rules(settings, engine.model, limits), settings)
        self._observations = frozenset(engine.model.observations)

    @property
    def has_rules(self) -> bool:
        return bool(self.alerts.rules.by_name)

    def change(self, rules: Rules, settings: Settings, engine: Engine, index: int) -> list[Event]:
        """Go on under other rules, or with another engine."""
        old, self.alerts = self.alerts, Alerts(rules, settings)
        self._engine, self._observations = engine, frozenset(engine.model.observations)
        return self.with_labels(self.alerts.take_over(old, index))

    def enrol(self, latest: Iterable[Reply | None], index: int) -> None:
        """Let the first rules know of the newest estimate of each member, or of the session."""
        self.alerts.board.enrol(((x["index"], x.get("key"), x["t"]) for x in latest if x), index)

    def after_row(self, reply: Reply, values: Mapping[str, Any], row: CheckedRow | None) -> None:
        alerts, index, key = self.alerts, reply["index"], row.key if row else None
        if key is not None:
            if row and row.label is not None:
                self._label(key, row.label, index)
            if label := self.labels.get(key):
                reply["label"] = label
        if not alerts.rules.by_name:
            return
        beliefs = interim.of_reply(self._engine, reply) if alerts.rules.conditions else None
        faults = None
        if "tracks" in reply:
            has_reading = bool(row and row.detections is not None)
        else:
            given = (x for name, x in values.items() if name in self._observations)
            has_reading = any(x is not None and x == x for x in given) or not self._observations
        evidence = Evidence([reply["status"]], beliefs, faults)
        times, readings = np.array([reply["t"]], float), np.array([has_reading], np.int64)
        events = alerts.take(index, [key], times, readings, evidence).get(0, [])
        if "tracks" in reply:
            ids = [track["id"] for track in reply["tracks"]]
            events += alerts.take_tracks(index, reply["t"], ids, beliefs)
        if events:
            reply["events"] = self.with_labels(events)

    def after_run(self, run: Run, names: Sequence[str]) -> WatchedRun:
        """`names` are those of the values in the run's table."""
        alerts, columns, first = self.alerts, run.columns, run.first_index
        keys: Sequence[Any] = columns.keys
        events = {}
        if alerts.rules.by_name:
            read = [at for at, name in enumerate(names, 1) if name in self._observations]
            has_reading = ~np.isnan(columns.table[:, read]).all(axis=1) | (not read)
            beliefs = interim.of_run(self._engine, run) if alerts.rules.conditions else None
            evidence = Evidence(run.statuses(), beliefs, None)
            times = run.estimates[:, 0].copy()
            events = alerts.take(first, keys, times, has_reading.astype(np.int64), evidence)
        labels: list[str | None] = []
        if keys[0] is not None and any(map(contains, columns.rows, repeat("label"))):
            for at, (key, row) in enumerate(zip(keys, columns.rows, strict=True)):
                if "label" in row:
                    self._label(key, row["label"], first + at)
                labels.append(self.labels.get(key))
                self.with_labels(events.get(at, []))
        elif self.labels:
            labels += map(self.labels.get, keys)
            for some in events.values():
                self.with_labels(some)
        return WatchedRun(run, events, labels)

    def with_labels(self, events: list[Event]) -> list[Event]:
        for event in events:
            if label := self.labels.get(event.get("key", "")):
                event["label"] = label
        return events

    def labelled(self, member: dict[str, Any]) -> dict[str, Any]:
        if label := self.labels.get(member["key"]):
            member["label"] = label
            if member["latest"]:
                member["latest"]["label"] = label
        return member

    def _label(self, key: str, label: str, index: int) -> None:
        labels, fleet = self.labels, self._engine
        if labels.get(key, "") == label:
            return
        labels.pop(key, None)
        self._labelled_at = index
        assert isinstance(fleet, Fleet) and fleet.settings.fleet
        if len(labels) >= 2 * fleet.settings.fleet.max:  # Most are of members that fell idle.
            members = {member["key"] for member in fleet.listed("", index)}
            for gone in labels.keys() - members:
                del labels[gone]
        if label:
            labels[key] = label

    def forget(self, key: str, index: int, *, quietly: bool = False) -> list[Event]:
        events = self.with_labels(self.alerts.forget(key, index, quietly=quietly))
        self._label(key, "", index)
        return events

    def reset(self, index: int) -> list[Event]:
        events, self._labelled_at = self.with_labels(self.alerts.reset(index)), index
        self.labels.clear()
        return events

    def state(self, since: int = 0) -> dict[str, Any]:
        """Return JSON-safe data: all of it, or what has changed since the row with an index."""
        state: dict[str, Any] = {}
        if self.alerts.count or self.alerts.rules.by_name:
            state["alerts"] = self.alerts.state(since)
        if self._labelled_at >= since if since else self.labels:
            state["labels"] = self.labels
        return state

    def restore(self, state: Mapping[str, Any], index: int) -> None:
        """Changes are restored after the state that they build on."""
        if "alerts" in state:
            self.alerts.restore(state["alerts"], index)
        if "labels" in state:
            self.labels.clear()
            self.labels |= TypeAdapter(dict[str, str]).validate_python(state["labels"])
            self._labelled_at = index
