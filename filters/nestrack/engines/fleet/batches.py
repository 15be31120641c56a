"""A batch of a fleet's rows: one kernel call on the members' records."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from nestrack.engines.fleet.members import CLOCK, Members
from nestrack.engines.single import SingleTarget
from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.rows.target_record import ALARMS
from nestrack.rows import read_key


class Taken(NamedTuple):
    slots: Ints
    """Of each row that was taken."""
    estimates: Reals
    first_rows: list[int]
    """Which of them began a member."""


def take_batch(
    members: Members,
    single: SingleTarget,
    keys: Sequence[str | None],
    table: Reals,
    vacancies: int,
    idle: float | None,
    revision: int,
) -> Taken:
    """Take rows until one needs more than the kernel does. At most `vacancies` begin a member."""
    slots: list[Any] = list(map(members.slots.get, keys))  # type: ignore[arg-type]
    first_rows: list[int] = []
    times = table[:, 0].tolist()
    for at in range(slots.index(None), len(slots)) if None in slots else ():
        if slots[at] is None and (key := keys[at]) not in members.slots:
            moves = np.nan_to_num(table[at, 1:]).tolist() if single.model.unused_at_start else ()
            given = dict(zip(single.model.increments, moves, strict=False))
            needs_note = (given or times[at] > 1e11) and single.first_note(times[at], given)
            if len(first_rows) >= vacancies or needs_note or not _is_key(key):
                del slots[at:]
                break
            slots[at] = members.add(str(key))
            first_rows.append(at)
        elif slots[at] is None:
            slots[at] = members.slots[str(key)]
    chosen = np.array(slots, np.int64)
    if first_rows:
        new = chosen[first_rows]
        members.records[new], members.times[new, CLOCK] = single.layout.blank, math.nan
    count = len(slots) if idle is None else _before_a_lapse(members, chosen, times, idle)
    estimates = np.empty((count, single.estimate_width))
    count = take_rows(members, single, chosen, table[:count], estimates)
    while first_rows and first_rows[-1] >= count:
        members.remove(slots[first_rows.pop()], revision)
    return Taken(chosen[:count], estimates[:count], first_rows)


def take_rows(members: Members, single: SingleTarget, slots: Ints, table: Reals, out: Reals) -> int:
    """Take the leading rows that a kernel can, each for the member in its slot."""
    assert single.rows is not None
    if not len(table):
        return 0
    count = single.rows.take(members.records, members.banks, slots, table, out)
    members.woken.update(slots[:count][members.records[slots[:count], ALARMS] > 0].tolist())
    return count


def _is_key(key: str | None) -> bool:
    try:
        return bool(read_key(key))
    except ValueError:
        return False


def _before_a_lapse(members: Members, slots: Ints, times: list[float], idle: float) -> int:
    """Return how many rows come before one whose member may have been idle."""
    clocks = dict(zip(slots.tolist(), members.times[slots, CLOCK].tolist(), strict=True))
    for at, (slot, t) in enumerate(zip(slots.tolist(), times, strict=False)):
        if t - clocks[slot] > idle:
            return at
        if math.isnan(t):
            t = 0.0 if math.isnan(clocks[slot]) else clocks[slot] + 1
        clocks[slot] = t
    return len(slots)
