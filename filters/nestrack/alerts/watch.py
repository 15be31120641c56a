"""What a tracker adds to its engine's estimates: events, and the labels of a fleet's members."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from itertools import repeat
from operator import contains
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from nestrack.alerts.events import Alerts
from nestrack.alerts.rules import Evidence, Rules
from nestrack.alerts.runs import WatchedRun
from nestrack.alerts.switchboard import Event
from nestrack.engines.base import Engine, Reply
from nestrack.engines.fleet.engine import Fleet
from nestrack.engines.runs import Run
from nestrack.engines.single import SingleTarget
from nestrack.kernels.core.arrays import Reals
from nestrack.kernels.rows.target_record import TIME
from nestrack.model import ModelLimits
from nestrack.rows import CheckedRow
from nestrack.settings import Settings


class Watch:
    def __init__(self, settings: Settings, engine: Engine, limits: ModelLimits | None) -> None:
        self._engine = engine
        self.labels: dict[str, str] = {}
        self._labelled_at = 0  # The index at which a label last changed.
        self.alerts = Alerts(Rules(settings, engine.model, limits), settings)
        engine.keeps_beliefs = self.alerts.rules.conditions is not None

    @property
    def has_rules(self) -> bool:
        return bool(self.alerts.rules.by_name)

    def change(self, rules: Rules, settings: Settings, engine: Engine, index: int) -> list[Event]:
        """Go on under other rules, or with another engine."""
        old, self.alerts = self.alerts, Alerts(rules, settings)
        self._engine, engine.keeps_beliefs = engine, rules.conditions is not None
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
        given = np.array([[values.get(name) for name in alerts.rules.observations]], float)
        has_reading = bool(np.isfinite(given).any()) or not given.size
        if "tracks" in reply:
            has_reading = bool(row and row.detections is not None)
        evidence = self._evidence([reply["status"]], given)
        times, readings = np.array([reply["t"]], float), np.array([has_reading], np.int64)
        events = alerts.take(index, [key], times, readings, evidence).get(0, [])
        if "tracks" in reply:
            ids = [track["id"] for track in reply["tracks"]]
            events += alerts.take_tracks(index, reply["t"], ids, evidence.beliefs)
        if events:
            reply["events"] = self.with_labels(events)

    def after_run(self, run: Run, names: Sequence[str]) -> WatchedRun:
        """`names` are those of the values in the run's table."""
        alerts, columns, first = self.alerts, run.columns, run.first_index
        keys: Sequence[Any] = columns.keys
        events = {}
        if alerts.rules.by_name:
            read = [1 + names.index(name) for name in alerts.rules.observations]
            given = columns.table[:, read]
            has_reading = np.array(np.isfinite(given).any(axis=1) | (not read), np.int64)
            evidence = self._evidence(run.statuses(), given)
            events = alerts.take(first, keys, run.estimates[:, TIME].copy(), has_reading, evidence)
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

    def _evidence(self, statuses: Sequence[str], given: Reals) -> Evidence:
        """`given` is (rows, observations): the readings of the engine's last rows."""
        rules, engine = self.alerts.rules, self._engine
        faults = engine.faults() if rules.watched else None
        beliefs = engine.beliefs() if rules.conditions else None
        single = engine.single if isinstance(engine, Fleet) else engine
        if beliefs and isinstance(single, SingleTarget):
            levels = single.latest_estimates[:, single.layout.found_levels]
            beliefs = rules.widened(beliefs, levels[:, 1:])
        return Evidence(
            statuses,
            beliefs,
            None if faults is None else (given.copy(), np.array(faults, float, order="C")),
        )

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
