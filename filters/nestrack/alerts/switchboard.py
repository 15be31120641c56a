"""Which alerts are on for which member, track or single target, and how rows change that."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from nestrack.kernels.alerts import fault_shares, silences, thresholds
from nestrack.kernels.alerts.silences import (
    AHEAD,
    BEHIND,
    CHANGED,
    HEARD,
    HEARD_INDEX,
    NOW,
    OUT,
    SEEN,
    SEEN_INDEX,
)
from nestrack.kernels.alerts.thresholds import CHANGE_SIZE, ON
from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.settings import AlertRule

Subject = str | int | None
"""A member's key, a track's id, or None for the session itself."""
Event = dict[str, Any]
_BYTES_PER_EVENT = 600
_FAULTS = (None, "frozen", "set aside", "noisy")


class Change(NamedTuple):
    row: int
    """The place in its batch of the row that caused it."""
    subject: Subject
    alert: str | None
    """None if the subject has become idle, which ends all its alerts."""
    is_on: bool
    t: float
    details: Mapping[str, Any] = {}
    """The event's further fields."""


class _Stored(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, defer_build=True)

    is_whole: bool
    clock: list[float | None] = Field(min_length=4, max_length=4)
    subjects: list[Subject]
    marks: list[tuple[float, float, float, float, float, float]]
    waiting: list[tuple[Subject, str, float]]
    faults: list[
        tuple[Subject, str, float, Annotated[int, Field(ge=0, le=3)], float, float, float, float]
    ] = []
    on: list[tuple[Subject, dict[str, str | int | float]]]


class Switchboard:
    """Each subject has a slot, which is a row of every array. Slot 0 anchors the queues."""

    def __init__(
        self,
        rules: Mapping[str, AlertRule],
        idle: float | None = None,
        sensors: Mapping[str, bool] = {},
        watched: Mapping[str, Sequence[bool]] = {},
    ) -> None:
        """`sensors` says whether each can freeze, and `watched` which each rule is about."""
        self.rules, self._sensor_names = rules, list(sensors) if watched else []
        self._may_freeze = np.array([*sensors.values()], float)
        self._watched = np.array([*watched.values()], float)
        self.leveled = [name for name, rule in rules.items() if rule.when]
        self.leveled += [name for name, rule in rules.items() if rule.status]
        """The rules whose levels `take` is given."""
        self._switched = [*self.leveled, *watched]
        needed = [rules[name].chance or 1.0 for name in self.leveled]
        self._needed = np.array(needed + [fault_shares.NEEDED] * len(watched))
        self._delays = np.array([rules[name].delay or 0.0 for name in self._switched])
        silent = sorted((x.silent, name) for name, x in rules.items() if x.silent is not None)
        self._queues: list[str | None] = [None, *(name for _, name in silent)]
        self._seconds = np.array([idle or math.inf, *(seconds for seconds, _ in silent)])
        self._changes = np.empty((0, CHANGE_SIZE))
        self.clear()

    def clear(self) -> None:
        self.on: dict[Subject, dict[str, Event]] = {}
        """The events by which alerts came on. The caller keeps this up to date."""
        self.slots: dict[Subject, int] = {}
        self._subjects: list[Subject] = [None]
        self._free: list[int] = []
        self._clock = np.array([math.nan, 0.0, 0.0, 0.0])
        self._marks = np.zeros((1, silences.MARKS_SIZE))
        self._links = np.zeros((1, len(self._queues), 2), np.int64)
        self._sizes = np.zeros(len(self._queues), np.int64)
        self._since = np.zeros((1, len(self._switched)))
        self._sensors = np.zeros((1, len(self._sensor_names), fault_shares.SENSOR_SIZE))
        self._last_removal = 0

    @property
    def memory_bytes(self) -> int:
        arrays = self._marks.nbytes + self._links.nbytes + self._since.nbytes + self._sensors.nbytes
        return arrays + 100 * len(self.slots) + _BYTES_PER_EVENT * len(self.on)

    def _slot(self, subject: Subject) -> int:
        if slot := self.slots.get(subject):
            return slot
        if not self._free:
            size = len(self._subjects)
            self._free += range(2 * size - 1, size - 1, -1)
            self._subjects += [None] * size
            self._marks = np.concatenate([self._marks, np.zeros_like(self._marks)])
            self._links = np.concatenate([self._links, np.full_like(self._links, OUT)])
            self._since = np.concatenate([self._since, np.full_like(self._since, math.nan)])
            self._sensors = np.concatenate([self._sensors, np.zeros_like(self._sensors)])
        slot = self.slots[subject] = self._free.pop()
        self._subjects[slot] = subject
        return slot

    def _slots_of(self, subjects: Sequence[Subject]) -> Ints:
        try:
            return np.fromiter(map(self.slots.__getitem__, subjects), np.int64, len(subjects))
        except KeyError:
            return np.fromiter(map(self._slot, subjects), np.int64, len(subjects))

    def _room_for(self, rows: int) -> Reals:
        queues = len(self._queues)
        most = rows * (len(self._switched) + 3 * queues) + len(self._subjects) * queues
        if len(self._changes) < most:
            self._changes = np.empty((most, CHANGE_SIZE))
        return self._changes

    def _read(self, changes: Reals, names: Sequence[str | None]) -> list[Change]:
        return [
            Change(int(row), self._subjects[int(slot)], names[int(rule)], bool(is_on), t)
            for row, slot, rule, is_on, t in changes.tolist()
        ]

    def take(
        self, first_index: int, subjects: Sequence[Subject], times: Reals, has_reading: Ints,
        levels: Reals, faults: tuple[Reals, Reals] | None = None,
    ) -> list[Change]:  # fmt: skip
        """Return what some rows change, in order. `levels` is (leveled, rows).

        `faults` are as in `Evidence`.
        """
        slots, is_new = self._slots_of(subjects), np.empty(len(times), np.int64)
        room = self._room_for(len(times))
        count = silences.hear(
            slots, times, has_reading, first_index, self._clock, self._marks, self._links,
            self._sizes, self._seconds, is_new, room,
        )  # fmt: skip
        changes = self._read(room[:count], self._queues) if count else []
        idle = [change.subject for change in changes if change.alert is None]
        worst = np.empty((3, len(self._watched), len(times)))
        if faults is not None:
            fault_shares.weigh_faults(
                slots, is_new, *faults, self._may_freeze, self._watched, self._sensors, worst
            )
            levels = np.concatenate([levels, worst[fault_shares.SHARE]])
        if count := thresholds.switch(
            slots, times, is_new, levels, self._needed, self._delays, self._since, room
        ):
            changes += (
                self._detailed(x, levels, worst) for x in self._read(room[:count], self._switched)
            )
            changes.sort(key=lambda change: change.row)
        for subject in idle:
            if self._links[self.slots.get(subject, 0), 0, AHEAD] == OUT:
                self.remove(subject, first_index + len(times))
        return changes

    def _detailed(self, change: Change, levels: Reals, worst: Reals) -> Change:
        name = str(change.alert)
        rule, at = self.rules[name], self._switched.index(name)
        if rule.when:
            return change._replace(details={"chance": levels.item(at, change.row)})
        if rule.sensor and change.is_on:
            _, fault, sensor = map(int, worst[:, at - len(self.leveled), change.row])
            found = {"sensor": self._sensor_names[sensor], "fault": _FAULTS[fault]}
            return change._replace(details=found)
        return change

    def wait(self, seconds: float, index: int) -> list[Change]:
        """Return what changes if no row comes for so long after the one with this index."""
        room = self._room_for(0)
        count = silences.wait(
            seconds, index, self._clock, self._marks, self._links, self._sizes, self._seconds, room
        )
        return sorted(self._read(room[:count], self._queues), key=lambda change: change.t)

    @property
    def silence_due(self) -> float | None:
        fronts = self._links[0, 1:, BEHIND]
        left = (self._marks[fronts, HEARD] + self._seconds[1:] - self._clock[NOW])[fronts > 0]
        return float(left.min()) if len(left) else None

    @property
    def now(self) -> float:
        return float(self._clock[NOW])

    def remove(self, subject: Subject, index: int) -> None:
        if slot := self.slots.pop(subject, 0):
            silences.remove(slot, self._links, self._sizes)
            self._subjects[slot], self._marks[slot], self._since[slot] = None, 0.0, math.nan
            self._sensors[slot] = 0.0
            self._free.append(slot)
            self._last_removal = index

    def enrol(self, newest: Iterable[tuple[int, Subject, float]], index: int) -> None:
        """Begin with subjects that have had rows: index, subject and time of each one's last."""
        if rows := sorted(newest, key=lambda row: row[0]):
            latest = sorted(t for _, _, t in rows[-5:])
            now = self._clock[NOW] = latest[len(latest) // 2]
            for at, subject, t in rows:
                slot = self._slot(subject)
                self._marks[slot] = min(t, now), at, min(t, now), at, t, index
        self._last_removal = index
        self._line_up()

    def _line_up(self) -> None:
        """Make the queues from the marks."""
        for queue, name in enumerate(self._queues):
            on = self.on
            slots = np.array([at for x, at in self.slots.items() if name not in on.get(x, ())], int)
            order = self._marks[slots][:, [HEARD_INDEX, HEARD] if queue else [SEEN_INDEX, SEEN]]
            ring, links = np.append(0, slots[np.lexsort(order.T)]), self._links[:, queue]
            links[:], self._sizes[queue] = OUT, len(slots)
            links[ring, AHEAD], links[ring, BEHIND] = np.roll(ring, 1), np.roll(ring, -1)

    def _waiting(self, slots: Ints) -> Iterator[tuple[Subject, str, float]]:
        since = self._since[slots]
        for at, rule in np.argwhere(np.isfinite(since)).tolist():
            yield self._subjects[slots[at]], self._switched[rule], float(since[at, rule])

    def _faults(self, slots: Ints) -> Iterator[tuple[Any, ...]]:
        sensors = self._sensors[slots]
        for at, sensor in np.argwhere(sensors[:, :, fault_shares.RUN]).tolist():
            yield (
                self._subjects[slots[at]],
                self._sensor_names[sensor],
                *sensors[at, sensor].tolist(),
            )

    def state(self, since: int = 0) -> dict[str, Any]:
        """Return JSON-safe data: all of it, or the changes since the row with an index."""
        is_whole = since <= self._last_removal
        slots = np.fromiter(self.slots.values(), np.int64, len(self.slots))
        slots = slots if is_whole else slots[self._marks[slots, CHANGED] >= since]
        slots = slots[np.argsort(self._marks[slots, SEEN_INDEX], kind="stable")]
        subjects = [self._subjects[slot] for slot in slots.tolist()]
        return {
            "is_whole": is_whole,
            "clock": [None if math.isnan(x) else x for x in self._clock.tolist()],
            "subjects": subjects,
            "marks": self._marks[slots].tolist(),
            "waiting": list(self._waiting(slots)),
            "faults": list(self._faults(slots)),
            "on": [(x, event) for x in subjects for event in self.on.get(x, {}).values()],
        }

    def restore(self, state: Mapping[str, Any], index: int) -> None:
        """Undo `state`, leaving out the rules that are gone. Raise ValueError if it is unsound."""
        stored = _Stored.model_validate(state)
        if stored.is_whole:
            self.clear()
        self._clock[:] = np.array(stored.clock, float)
        slots = self._slots_of(stored.subjects)
        self._marks[slots] = np.array(stored.marks).reshape(len(slots), silences.MARKS_SIZE)
        self._since[slots], self._sensors[slots] = math.nan, 0.0
        sensors = {name: at for at, name in enumerate(self._sensor_names)}
        for subject, name, *numbers in stored.faults:
            if name in sensors:
                self._sensors[self.slots[subject], sensors[name]] = numbers
        for subject in stored.subjects:
            self.on.pop(subject, None)
        places = {name: at for at, name in enumerate(self._switched)}
        for subject, name, t in stored.waiting:
            if name in places:
                self._since[self.slots[subject], places[name]] = t
        for subject, event in stored.on:
            name, slot = str(event["alert"]), self.slots[subject]
            if type(event["event"]) is not int or isinstance(event["t"], str):
                raise ValueError("an event has no number, or no time")
            if name in self.rules:
                self.on.setdefault(subject, {})[name] = event
            if name in places:
                self._since[slot, places[name]] = ON
        self._last_removal = index
        self._line_up()
