"""Members' states, as records or as objects, and the one engine that takes on each in turn."""

from __future__ import annotations

import pickle
from collections.abc import Collection

import numpy as np
import orjson

from nestrack.engines.base import Reply
from nestrack.engines.fleet.members import ROWS, Members, Unpacked
from nestrack.engines.single import SingleTarget
from nestrack.kernels.core.arrays import Reals
from nestrack.kernels.frames import calm as record
from nestrack.kernels.posterior.scores import SUMS
from nestrack.settings import Settings


class MemberStates:
    def __init__(self, single: SingleTarget, members: Members) -> None:
        self.single, self._members = single, members
        self._follow_settings()

    def _follow_settings(self) -> None:
        single, members = self.single, self._members
        single.reset()
        self._blank = pickle.dumps(single.detach())  # A deep copy takes ten times as long.
        self.calm = calm = single.calm if single.settings.lag is None else None
        widths = (calm.width, calm.out_width) if calm else (0, 0)
        if widths[0] != members.records.shape[1] or not len(members):
            members.drop_records(*widths)
            self.close_record(slice(None))

    def take_on(self, slot: int | None) -> int:
        """Make `single` a member, or with None a new one. Return how many rows that has had."""
        members = self._members
        rows = 0 if slot is None else members.counters[slot, ROWS]
        if slot is not None and self.calm and slot not in members.unpacked:
            rows = members.records[slot, record.INDEX]
        if slot is None or not rows:
            self.single.attach(pickle.loads(self._blank))
            return 0
        if unpacked := members.unpacked.get(slot):
            self.single.attach(unpacked.state)
        else:
            self.single.load(members.records[slot])
        return int(rows)

    def put_away(self, slot: int, recent: list[int]) -> None:
        """Keep the state of `single`, after a row, as a member's."""
        members, single = self._members, self.single
        if self.calm and single.save(members.records[slot]):
            members.set_unpacked(slot, None)
        else:
            self.close_record(slot)
            members.set_unpacked(slot, Unpacked(single.detach(), recent, single.held_bytes()))

    def close_record(self, slot: int | slice) -> None:
        """Have the kernel leave a member's rows to `take`."""
        if self.calm:
            self._members.records[slot] = self.calm.blank
            self._members.records[slot, record.AWAY] = 1

    def latest(self, slot: int) -> Reply | None:
        members = self._members
        if text := members.replies.get(slot):
            return dict(orjson.loads(text))
        _, index, seq, rows = members.counters[slot].tolist()
        if not rows:
            return None
        (reply,) = self.single.replies(index, members.estimates[slot : slot + 1])
        reply["key"] = members.keys[slot]
        return numbered(reply, None if seq < 0 else seq, members.sources[slot])

    def _to_unpack(self, settings: Settings) -> list[int]:
        """Return the members that are records, if other settings would allow none."""
        members = self._members
        if not (self.calm and (settings.late or settings.tuning.params)):
            return []
        running = np.flatnonzero(members.counters[: len(members.keys), ROWS]).tolist()
        return [slot for slot in running if slot not in members.unpacked]

    def growth_under(self, settings: Settings) -> int:
        """Return about how many more bytes the members would take with other settings."""
        slots = self._to_unpack(settings)
        return 2 * len(slots) * self.single.held_bytes() if slots and self.take_on(slots[0]) else 0

    def configure(self, asked: Settings, given: Collection[str]) -> None:
        """Carry every member over to changed settings, which must be sound."""
        members, single = self._members, self.single
        for slot in self._to_unpack(asked):
            members.set_reply(slot, orjson.dumps(self.latest(slot)))
            self.take_on(slot)
            members.set_unpacked(slot, Unpacked(single.detach(), [], single.held_bytes()))
        self.take_on(None)
        adjustment = single.adjust(asked, given)
        if self.calm:
            adjustment.apply_to_records(self.calm, members.records[: len(members.keys)])
        for member in members.unpacked.values():
            adjustment.apply(member.state.state)
            if provisional := member.state.provisional:
                adjustment.apply(provisional.before)
        self._follow_settings()

    def pooled_scores(self) -> Reals:
        """Return the diagnostics' sums over all members."""
        members, sums = self._members, np.zeros((len(self.single.model.observations), SUMS))
        if self.calm and len(members):
            sums += self.calm.sums(members.records)[[*members.slots.values()]].sum(axis=0)
        for member in members.unpacked.values():
            sums += 0 if (own := member.state.state.scores) is None else own
        return sums


def numbered(reply: Reply, seq: int | None, source: str) -> Reply:
    if seq is not None:
        reply["seq"] = seq
        if source:
            reply["source"] = source
    return reply
