"""Members' states, as records or as objects, and the one engine that takes on each in turn."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
import orjson

from nestrack.control.target import TargetState
from nestrack.engines.base import Reply
from nestrack.engines.fleet.members import ROWS, Members, Unpacked
from nestrack.engines.single import SingleTarget
from nestrack.engines.stored.target import Tracked
from nestrack.kernels.core.arrays import Reals
from nestrack.kernels.rows import target_record as at
from nestrack.settings import Settings


class MemberStates:
    def __init__(self, single: SingleTarget, members: Members) -> None:
        self.single, self._members = single, members
        single.reset()
        layout = single.layout
        width = layout.wide_width if single.estimates.is_wide else layout.estimate_width
        # A filter that is never one Gaussian has no use for the arrays.
        members.set_widths(
            *((layout.width, layout.bank_width, width) if layout.gaussian else (0, 0, 0))
        )

    @property
    def takes_tables(self) -> bool:
        """Whether a kernel may take the rows of members that are records."""
        return self.single.rows is not None and not self.single.settings.late

    def tracked(self, slot: int | None) -> tuple[Tracked, int]:
        """Return a member's state, or with None a new one's; and how many rows that has had."""
        members = self._members
        if slot is not None and (unpacked := members.unpacked.get(slot)):
            return unpacked.state, int(members.counters[slot, ROWS])
        if slot is None or not members.records.shape[1] or members.records[slot, at.ELSEWHERE]:
            return self.single.blank(), 0
        record = members.records[slot]
        rows = int(max(record[at.INDEX], members.counters[slot, ROWS]))
        bank = members.banks[slot] if slot in members.woken or record[at.ALARMS] else None
        return Tracked(TargetState(record, bank), [], None), rows

    def take_on(self, slot: int | None) -> int:
        """Make `single` a member, or with None a new one. Return how many rows that has had."""
        tracked, rows = self.tracked(slot)
        self.single.attach(tracked)
        return rows

    def put_away(self, slot: int, recent: list[int]) -> None:
        """Keep the state of `single`, after a row, as a member's."""
        members, tracked = self._members, self.single.detach()
        if tracked.fits_a_record:
            members.set_unpacked(slot, None)
            members.records[slot] = tracked.now.record
            members.set_bank(slot, tracked.now.bank)
        else:
            self.close_record(slot)
            members.set_unpacked(
                slot, Unpacked(tracked, recent, tracked.size(self.single.row_bytes))
            )

    def close_record(self, slot: int) -> None:
        """Have the kernel leave a member's rows to `take`."""
        members = self._members
        if members.records.shape[1]:
            members.records[slot] = self.single.layout.blank
            members.records[slot, at.ELSEWHERE] = 1
            members.set_bank(slot, None)

    def latest(self, slot: int) -> Reply | None:
        members = self._members
        if text := members.replies.get(slot):
            return dict(orjson.loads(text))
        _, index, seq, rows = members.counters[slot].tolist()
        if not rows:
            return None
        (reply,) = self.replies(index, members.estimates[slot : slot + 1])
        reply["key"] = members.keys[slot]
        return numbered(reply, None if seq < 0 else seq, members.sources[slot])

    def replies(self, first_index: int, estimates: Reals) -> list[Reply]:
        """Return the replies to the rows of members that are records, whoever `single` is now."""
        own = self.single.estimates
        chances, own.chances = own.chances, own.first_chances
        replies = own.replies(first_index, estimates)
        own.chances = chances
        return replies

    def _to_unpack(self, settings: Settings) -> list[int]:
        """Return the members that are records, if under other settings none would stay one."""
        members = self._members
        if not (self.takes_tables and (settings.late or settings.tuning.params)):
            return []
        running = np.flatnonzero(members.counters[: len(members.keys), ROWS]).tolist()
        return [slot for slot in running if slot not in members.unpacked]

    def growth_under(self, settings: Settings) -> int:
        """Return about how many more bytes the members would take with other settings."""
        return len(self._to_unpack(settings)) * 3 * self._members.slot_bytes

    def configure(self, asked: Settings, given: Collection[str]) -> None:
        """Carry every member over to changed settings, which must be sound."""
        members, single = self._members, self.single
        for slot in self._to_unpack(asked):
            members.set_reply(slot, orjson.dumps(self.latest(slot)))
            self.take_on(slot)
            tracked = single.detach()
            self.close_record(slot)
            members.set_unpacked(slot, Unpacked(tracked, [], tracked.size(single.row_bytes)))
        self.take_on(None)
        adjustment = single.adjust(asked, given)
        if members.records.shape[1]:
            adjustment.apply_to_records(members.records[: len(members.keys)])
        for member in members.unpacked.values():
            member.state.adjust(adjustment, bool(single.settings.late))
        single.reset()

    def pooled_blocks(self) -> Reals:
        """Return the sum of all members' sensors' blocks, of which the diagnostics add up."""
        members, layout = self._members, self.single.layout
        total = np.zeros((len(self.single.model.observations), at.SENSOR_BLOCK))
        if members.records.shape[1] and len(members):
            total += layout.blocks(members.records)[[*members.slots.values()]].sum(axis=0)
        return total + sum(layout.blocks(x.state.now.record) for x in members.unpacked.values())

    def some_means(self, count: int) -> list[list[float]]:
        """Return the means of the columns of up to so many members."""
        found = []
        for slot in list(self._members.slots.values())[:count]:
            belief = self.single.target.now.belief if self.take_on(slot) else None
            found += [belief.mean] if belief else []
        return found


def numbered(reply: Reply, seq: int | None, source: str) -> Reply:
    if seq is not None:
        reply["seq"] = seq
        if source:
            reply["source"] = source
    return reply
