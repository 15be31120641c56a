"""A fleet in a snapshot: all of it, or only the slots that have changed since a revision."""

from __future__ import annotations

import sys
from itertools import islice
from typing import Annotated, Any

import numpy as np
import orjson
from pydantic import Field

from nestrack.control.clock import PROVISIONAL_ROWS
from nestrack.engines.base import Stored, StoredReply
from nestrack.engines.fleet.idle import SWEEP_ROWS, Idleness
from nestrack.engines.fleet.members import INDEX, REVISION, ROWS, SEQ, Members, Unpacked
from nestrack.engines.single import SingleTarget
from nestrack.engines.stored.format_2 import records_from_format_2
from nestrack.engines.stored.records import export_records, restore_records
from nestrack.engines.stored.schema import Count, Sections, Strict
from nestrack.engines.stored.target import export_tracked
from nestrack.kernels.core.arrays import Reals
from nestrack.kernels.rows.target_record import ALARMS
from nestrack.rows import KEY_LENGTH, read_key


class _Unpacked(Strict):
    state: dict[str, Any]
    beliefs: Count
    """How many of the snapshot's groups of arrays are its own."""
    recent: Annotated[list[Count], Field(max_length=PROVISIONAL_ROWS)]


class Fields(Strict):
    """Beside these are the slots' numbers, their rows of the members' arrays, and the banks of
    those whose records have had an alarm.
    """

    since: Count
    revision: Count
    slots: Count
    sections: Sections | None = None
    """Those of the records. Format 2 has none."""
    keys: list[str | None]
    sources: list[str]
    replies: dict[int, str]
    unpacked: dict[int, _Unpacked]
    recent: list[float] = Field(default=[], max_length=SWEEP_ROWS)
    settled: float | None = None


def export(
    members: Members, idleness: Idleness | None, single: SingleTarget, since: int, revision: int
) -> Stored:
    changed = members.changed(since)
    slots = changed.tolist()
    sections, records, banks = Sections(), members.records[changed], members.banks[:0]
    if records.shape[1]:
        banks = members.banks[changed[records[:, ALARMS] > 0]]
        sections, records = export_records(single.layout, records)
    tables = members.counters.view(np.float64)[changed], members.times[changed], records
    arrays, unpacked = (
        [[changed.astype(np.float64), *tables, members.estimates[changed], banks]],
        {},
    )
    for slot in slots if members.unpacked else ():
        if member := members.unpacked.get(slot):
            state, beliefs = export_tracked(member.state, single.layout)
            unpacked[slot] = {"state": state, "beliefs": len(beliefs), "recent": member.recent}
            arrays += beliefs
    fields = {
        "since": since,
        "revision": revision,
        "slots": len(members.keys),
        "sections": sections,
        "keys": [members.keys[slot] for slot in slots],
        "sources": [members.sources[slot] for slot in slots],
        "replies": {s: members.replies[s].decode() for s in slots if s in members.replies},
        "unpacked": unpacked,
    }
    if idleness:
        settled = idleness.settled if np.isfinite(idleness.settled) else None
        fields |= {"recent": list(idleness.recent), "settled": settled}
    return Stored(fields, arrays)


def _restored_arrays(
    members: Members, single: SingleTarget, sections: Sections | None, stored: list[Reals]
) -> tuple[Reals, Reals, Reals]:
    """Return the records, the estimates and the banks."""
    layout, width = single.layout, members.estimates.shape[1]
    if sections is None:
        old, moments = stored
        estimates = np.zeros((len(old), width))
        estimates[:, : moments.shape[1]], estimates[:, layout.found_levels] = moments, 1.0
        sections, records = records_from_format_2(layout, old) if width else ([], old)
        stored = [records, estimates, members.banks[:0]]
    records, estimates, banks = stored
    if banks.shape[1:] != members.banks.shape[1:] or not np.isfinite(banks).all():
        raise ValueError("its rival explanations don't fit its model")
    return restore_records(layout, sections, records) if width else records, estimates, banks


def merge(
    members: Members,
    idleness: Idleness | None,
    single: SingleTarget,
    fields: Fields,
    stored: Stored,
) -> None:
    """Overwrite the slots that were exported; raise ValueError if anything is amiss."""
    (numbers, counters, times, *rest), *beliefs = stored.arrays
    records, estimates, banks = _restored_arrays(members, single, fields.sections, rest)
    count, counters = len(fields.keys), counters.view(np.int64)
    tables = (members.counters, members.times, members.records, members.estimates)
    given = (counters, times, records, estimates)
    if numbers.shape != (count,) or [x.shape for x in given] != [
        (count, table.shape[1]) for table in tables
    ]:
        raise ValueError("its members' arrays have the wrong shape")
    sound = (
        len(members.keys) <= fields.slots <= len(members.keys) + count
        and ((numbers >= 0) & (numbers < fields.slots)).all()
        and (np.diff(numbers) >= 1).all()
        and np.isfinite(times).all()
        and np.isfinite(estimates[:, : single.layout.estimate_width]).all()
        and (abs(estimates[:, single.layout.findings_at :][:, :1] - 1.5) <= 1.5).all()
        and (counters[:, SEQ] >= -1).all()
        and ((counters[:, REVISION] > 0) & (counters[:, REVISION] <= fields.revision)).all()
        and ((counters[:, ROWS] >= 0) & (counters[:, ROWS] <= counters[:, INDEX])).all()
        and (counters[:, INDEX] < 2**48).all()
        and [key is not None for key in fields.keys] == (counters[:, INDEX] > 0).tolist()
    )
    if not sound:
        raise ValueError("its members' counts or times are impossible")
    keys = [key for key in fields.keys if key is not None]
    if not ("".join(keys).isprintable() and set(map(len, keys)) <= {*range(1, KEY_LENGTH + 1)}):
        for key in keys:
            read_key(key)

    changed = numbers.astype(np.int64)
    slots = changed.tolist()
    members.extend(fields.slots)
    members.replace(slots, fields.keys)
    members.counters[changed], members.times[changed] = counters, times
    members.records[changed], members.estimates[changed] = records, estimates
    woken = changed[records[:, ALARMS] > 0].tolist() if records.shape[1] else []
    for slot, bank in zip(woken, banks, strict=True):
        members.set_bank(slot, bank)
    for slot, source in zip(slots, fields.sources, strict=True):
        members.sources[slot] = sys.intern(source)
    named = [*fields.replies, *fields.unpacked]
    if named and not np.isin(named, changed[counters[:, INDEX] > 0]).all():
        raise ValueError("it has a state or a reply for no member")
    for slot, text in fields.replies.items():
        StoredReply.model_validate(orjson.loads(text), strict=True)
        members.set_reply(slot, text.encode())
    left = iter(beliefs)
    for slot, member in fields.unpacked.items():
        single.restore(Stored(member.state, list(islice(left, member.beliefs))))
        tracked = single.detach()
        members.set_unpacked(slot, Unpacked(tracked, member.recent, tracked.size(single.row_bytes)))
    if idleness:
        idleness.recent.clear()
        idleness.recent.extend(fields.recent)
        idleness.settled = -np.inf if fields.settled is None else fields.settled
