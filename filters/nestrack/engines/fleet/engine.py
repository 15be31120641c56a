"""The engine of a fleet: one single-target engine, which takes on each member's state in turn.

A member numbers its own rows and has the session's seed, so its random numbers and its estimates
are exactly those of a session of its own. One that is a single Gaussian is a row of an array.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import orjson
from numpy.typing import ArrayLike

from nestrack.control.advice import diagnose
from nestrack.control.clock import PER_SECOND, PROVISIONAL_ROWS
from nestrack.engines.base import Engine, Reply, Stored
from nestrack.engines.columns import RowColumns, read_columns
from nestrack.engines.fleet import storing
from nestrack.engines.fleet.batches import take_batch, take_rows
from nestrack.engines.fleet.idle import SWEEP_ROWS, Idleness
from nestrack.engines.fleet.members import (
    CLOCK,
    HEARD,
    INDEX,
    REVISION,
    ROWS,
    SEQ,
    Members,
)
from nestrack.engines.fleet.states import MemberStates, numbered
from nestrack.engines.runs import Run
from nestrack.engines.single import SingleTarget
from nestrack.errors import NestrackError, RowError
from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.rows import target_record as record
from nestrack.kernels.rows.opening import LEAP
from nestrack.model import Model
from nestrack.posterior.beliefs import Beliefs
from nestrack.posterior.smoother import Smoother
from nestrack.resolution import resolve
from nestrack.rows import KEY_LENGTH, CheckedRow, read_key, read_row
from nestrack.settings import Kind, Settings

# The shares of its room past which a fleet takes no new member, lets none leave its record, and
# lets none grow.
_ROOM_FOR_NEW, _ROOM_TO_UNPACK, _ROOM_FOR_GROWTH = 0.75, 0.85, 0.95
_MEMBERS_ADVISED = 200
NEEDS_KEY = "this session is a fleet; name a member with `key`"


class Fleet(Engine):
    def __init__(self, asked: Settings, model: Model, kinds: Sequence[Kind] = ()) -> None:
        assert asked.fleet is not None
        self.single = single = SingleTarget(asked, model, kinds)
        self.model, self.settings, self.kinds = model, single.settings, single.kinds
        self._limits = asked.fleet
        self._working_bytes = single.memory_bytes
        self._per_second = PER_SECOND[asked.time_unit or "s"]
        self.revision = 0
        """Rises with every change."""
        self.room: float = np.inf
        """The bytes that it may hold. A server sets this."""
        self.on_start: Callable[[int], object] = lambda index: None
        """Told the index of each row that starts a member from the prior."""
        self.reset()

    def reset(self) -> None:
        self._members = Members()
        self._states = MemberStates(self.single, self._members)
        idle = self._limits.idle
        self._idleness = None if idle is None else Idleness(idle, self._members)
        self.oldest_base = self.revision = self.revision + 1
        """The earliest revision since which `export` can give just the changes."""

    def configure(self, asked: Settings, given: Collection[str]) -> None:
        resolve(asked, self.model, self.kinds)  # It raises before anything has changed.
        if growth := self._states.growth_under(asked):
            self._check_room(_ROOM_FOR_NEW, growth)
        self._states.configure(asked, given)
        self.settings, self._working_bytes = self.single.settings, self.single.memory_bytes
        self.oldest_base = self.revision = self.revision + 1

    def take_over(self, old: Fleet, carry: Callable[[Reply], Reply]) -> None:
        """Take the members of a fleet with another model.

        `carry` gives `single` the state of `old.single`, and restates its latest estimate.
        """
        members, theirs = self._members, old._members
        self.room, self.on_start = old.room, old.on_start
        self.oldest_base = self.revision = old.revision + 1
        members.extend(len(theirs))
        for key, before in theirs.slots.items():
            self._check_room(_ROOM_FOR_GROWTH)
            slot = members.add(key)
            members.counters[slot], members.times[slot] = (
                theirs.counters[before],
                theirs.times[before],
            )
            members.counters[slot, REVISION] = self.revision
            self._states.close_record(slot)
            if latest := old._states.latest(before):
                old._states.take_on(before)
                members.set_reply(slot, orjson.dumps(carry(latest)))
                self._states.put_away(slot, [])
        if self._idleness and old._idleness:
            self._idleness.recent += old._idleness.recent
            self._idleness.settled = old._idleness.settled

    def diagnostics(self) -> dict[str, Any]:
        means = self._states.some_means(_MEMBERS_ADVISED if self.model.spec.advice else 0)
        params = self.model.params | self.settings.params
        return diagnose(self.model, params, self._states.pooled_blocks(), means)

    def smoother(self, index: int) -> Smoother:
        raise NestrackError(NEEDS_KEY)

    @property
    def particle_count(self) -> int:
        return self.single.particle_count

    @property
    def memory_bytes(self) -> int:
        """What it holds now, and what one member's row may need."""
        return self._working_bytes + self._members.memory_bytes

    def take(
        self, index: int, t: float | None, given: Mapping[str, Any], row: CheckedRow | None
    ) -> Reply:
        if row is None or row.key is None:
            raise RowError("key: this session is a fleet, so each row needs one")
        if (names := self.table_columns) is not None:
            columns = read_columns([row], names, self._per_second, read_row)
            if run := self.take_run(index - 1, columns):
                return run.replies()[0]
        members, key = self._members, row.key
        slot, displaced = members.slots.get(key), None
        if slot is None:
            displaced = self._make_place(t)
        else:
            self._check_room(_ROOM_FOR_GROWTH if slot in members.unpacked else _ROOM_TO_UNPACK)
        rows = self._states.take_on(slot)
        if slot is not None and rows and self._has_lapsed(slot, t, index - 1):
            rows = self._states.take_on(None)
        reply = self.single.take(rows + 1, t, given, row)

        self.revision += 1
        if displaced is not None:
            members.remove(displaced, self.revision)
        slot = members.add(key) if slot is None else slot
        recent = old.recent if rows and (old := members.unpacked.get(slot)) else []
        reply["index"], reply["key"] = index, key
        if "withdrawn" in reply:
            reply["withdrawn"] = recent[-len(reply["withdrawn"]) :]
        numbered(reply, row.seq, row.source)
        self._states.put_away(slot, [*recent, index][-PROVISIONAL_ROWS:])
        members.set_reply(slot, orjson.dumps(reply, option=orjson.OPT_SERIALIZE_NUMPY))
        members.counters[slot] = self.revision, index, -1, rows + 1
        self._note_times([slot], [reply["t"]], index)
        if not rows:
            self.on_start(index)
        return reply

    @property
    def table_columns(self) -> list[str] | None:
        return self.single.table_columns if self._states.takes_tables else None

    @property
    def estimate_width(self) -> int:
        return self.single.estimate_width

    @property
    def keeps_beliefs(self) -> bool:
        return self.single.keeps_beliefs

    @keeps_beliefs.setter
    def keeps_beliefs(self, wanted: bool) -> None:
        self.single.keeps_beliefs = wanted

    def beliefs(self) -> Beliefs:
        return self.single.beliefs()

    def faults(self) -> Ints:
        return self.single.faults()

    def take_run(self, index: int, columns: RowColumns) -> Run | None:
        single, members = self.single, self._members
        if self._idleness:
            columns = columns.first(SWEEP_ROWS - index % SWEEP_ROWS)
        keys, table = columns.keys, columns.table
        spare = (_ROOM_FOR_NEW * self.room - self.memory_bytes) / (members.slot_bytes + KEY_LENGTH)
        vacancies = int(min(self._limits.max - len(members), spare))
        self.revision += 1
        slots, estimates, first_rows = take_batch(
            members, single, keys, table, vacancies, self._limits.idle, self.revision
        )
        if not (count := len(slots)):
            return None

        single.latest_estimates, columns = estimates, columns.first(count)
        run = Run(index + 1, columns, estimates, single.estimates, self._states)
        counters = np.empty((count, 4), np.int64)
        counters[:, REVISION], counters[:, INDEX] = self.revision, np.arange(count) + (index + 1)
        counters[:, SEQ] = columns.seqs
        np.add.at(members.counters[:, ROWS], slots, 1)
        counters[:, ROWS] = members.counters[slots, ROWS]
        members.counters[slots], members.estimates[slots] = (
            counters,
            estimates[:, : members.estimates.shape[1]],
        )
        numbers = slots.tolist()
        for slot, source in zip(numbers, map(sys.intern, columns.sources), strict=True):
            members.sources[slot] = source
        for slot in members.replies.keys() & numbers if members.replies else ():
            members.set_reply(slot, None)
        if any(columns.ignored):  # An array has no place for these.
            for slot, reply in zip(numbers, run.encoded(), strict=True):
                members.set_reply(slot, reply)
        self._note_times(slots, estimates[:, record.TIME], index + count)
        for at in first_rows:
            self.on_start(index + 1 + at)
        return run

    def enrol(self, keys: Sequence[str]) -> Ints | None:
        """Give an empty fleet a recording's members, for `run`; return their slots if it may."""
        members = self._members
        if not self._states.takes_tables or self._idleness or len(keys) > self._limits.max:
            return None
        members.extend(len(keys))
        slots = np.array([*map(members.add, keys)], np.int64)
        members.records[slots] = self.single.layout.blank
        # Its first row's reply may have a note on the unit of time.
        self._states.close_record(slots[0])
        return slots

    def run(self, slots: Ints, table: Reals, out: Reals) -> int:
        """Take the leading rows that a kernel can. `listed` and `export` learn nothing of them."""
        return take_rows(self._members, self.single, slots, table, out)

    def _make_place(self, t: float | None) -> int | None:
        """Return the idle member that a new one must displace, if any; or refuse the new one."""
        most = self._limits.max
        if len(self._members) < most:
            self._check_room(_ROOM_FOR_NEW)
            return None
        if not self._idleness or (slot := self._idleness.stalest(t)) is None:
            raise RowError(
                f"the fleet has its {most:,} members (fleet.max); delete some, or set fleet.idle",
                "limit",
            )
        return slot

    def _check_room(self, share: float, more: int = 0) -> None:
        if self.memory_bytes + more > share * self.room:
            raise RowError(
                f"the fleet's {len(self._members):,} members would need more memory than it "
                "may take (--max-memory); delete some",
                "limit",
            )

    def _has_lapsed(self, slot: int, t: float | None, index: int) -> bool:
        """Tell whether the member that is taken on was idle by the time of its next row."""
        idleness = self._idleness
        if idleness is None or t is None:
            return False
        gap = t - self._members.times[slot, CLOCK]
        if gap <= idleness.seconds:
            return False
        # A leap may be a wrong time, which the member can withdraw if it isn't forgotten.
        is_leap = gap > LEAP * (self.single.target.pace or 1.0)
        return not is_leap or idleness.idle_among(np.array([slot]), index).size > 0

    def _note_times(self, slots: ArrayLike, times: ArrayLike, index: int) -> None:
        """Set members' clocks after their rows, of which the last has this index."""
        idleness, clocks, slots = self._idleness, self._members.times, np.asarray(slots)
        clocks[slots, CLOCK] = times
        clocks[slots, HEARD] = np.maximum(times, idleness.settled) if idleness else times
        if idleness:
            idleness.recent.extend(np.asarray(times).tolist())
            if index % SWEEP_ROWS == 0:
                idleness.sweep(index, self.revision)

    def find(self, key: object, index: int) -> int:
        """Return a member's slot, as of the row with this index; or raise NestrackError."""
        try:
            text = read_key(key)
        except ValueError as error:
            raise NestrackError(f"key: {error}") from None
        slot, idleness = self._members.slots.get(text), self._idleness
        if slot is None or (idleness and idleness.idle_among(np.array([slot]), index).size):
            raise NestrackError(f"the fleet has no member {text!r}", "not_found")
        return slot

    def member(self, key: object, index: int) -> tuple[Engine, int]:
        """Return an engine that is a member for now, and how many rows that has had."""
        return self.single, self._states.take_on(self.find(key, index))

    def export_member(self, key: str) -> tuple[Stored, int] | None:
        """Return a member's state and its count of rows, even if it is idle."""
        rows = self._states.take_on(self._members.slots.get(key))
        return (self.single.export(), rows) if rows else None

    def forget(self, key: object, index: int) -> None:
        slot = self.find(key, index)
        self.revision += 1
        self._members.remove(slot, self.revision)

    def erase(self, key: str) -> None:
        """Remove a member, even if it is idle; or do nothing if there is none."""
        if (slot := self._members.slots.get(key)) is not None:
            self.revision += 1
            self._members.remove(slot, self.revision)

    def restart(self, key: object, index: int) -> None:
        """Take one member back to the prior."""
        members, slot = self._members, self.find(key, index)
        self.revision += 1
        members.counters[slot, [REVISION, ROWS]] = self.revision, 0
        members.set_unpacked(slot, None)
        members.set_reply(slot, None)
        self._states.close_record(slot)

    def _idle(self, index: int) -> set[int]:
        if self._idleness is None:
            return set()
        return set(self._idleness.idle_among(self._members.started(), index).tolist())

    def count(self, index: int) -> int:
        """Return how many members there are."""
        return len(self._members) - len(self._idle(index))

    def listed(self, after: str, index: int) -> Iterator[dict[str, Any]]:
        """Yield the `key` and `latest` of each member whose key is above `after`, in order."""
        idle = self._idle(index)
        for key, slot in self._members.in_order(after):
            if slot not in idle:
                yield {"key": key, "latest": self._states.latest(slot)}

    def forecast(self, horizon: float, index: int) -> dict[str, Any]:
        raise NestrackError(NEEDS_KEY)

    def forecast_along(self, rows: Sequence[Any], index: int) -> list[dict[str, Any]]:
        raise NestrackError(NEEDS_KEY)

    def particles(self, count: int, index: int) -> dict[str, list[float]]:
        raise NestrackError(NEEDS_KEY)

    def modes(self, index: int) -> list[dict[str, Any]]:
        raise NestrackError(NEEDS_KEY)

    def changes(self, since: int) -> int:
        """Return how many slots `export` would hold."""
        return len(self._members.changed(since))

    def export(self, since: int = 0) -> Stored:
        """Return what has changed since a revision; by default, everything."""
        since = since if since >= self.oldest_base else 0
        return storing.export(self._members, self._idleness, self.single, since, self.revision)

    def restore(self, stored: Stored) -> None:
        """Changes since a revision are restored after the state at that revision."""
        fields = storing.Fields.model_validate(stored.fields)
        if not fields.since:
            self.reset()
            self.oldest_base = fields.revision
        elif fields.since != self.revision:
            raise ValueError("it holds only a fleet's changes since another checkpoint")
        storing.merge(self._members, self._idleness, self.single, fields, stored)
        self.revision = fields.revision
        members = self._members
        slots = members.changed(fields.since)
        running = slots[members.counters[slots, ROWS] > 0]
        closed = (
            members.records[running, record.ELSEWHERE] != 0
            if members.records.shape[1]
            else slice(None)
        )
        whole = members.unpacked.keys() & (members.replies.keys())
        if len(members) > self._limits.max or not whole.issuperset(running[closed].tolist()):
            raise ValueError("its members don't match its settings")
