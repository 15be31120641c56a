"""A fleet's calm rows, a frame at a time: one kernel call on the members' records."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from nestrack.control.calm import CalmRows
from nestrack.control.clock import unit_note
from nestrack.engines.fleet.members import CLOCK, Members
from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.rows import read_key


class Taken(NamedTuple):
    slots: Ints
    """Of each row that was taken."""
    estimates: Reals
    """As `CalmRows.run` gives them."""
    first_rows: list[int]
    """Which of them began a member."""


def take_frame(
    members: Members,
    calm: CalmRows,
    keys: Sequence[str | None],
    table: Reals,
    vacancies: int,
    notes_units: bool,
    idle: float | None,
    revision: int,
) -> Taken:
    """Take rows until one needs more than the kernel does. At most `vacancies` begin a member."""
    slots: list[Any] = list(map(members.slots.get, keys))  # type: ignore[arg-type]
    first_rows: list[int] = []
    times = table[:, 0].tolist()
    for at in range(slots.index(None), len(slots)) if None in slots else ():
        if slots[at] is None and (key := keys[at]) not in members.slots:
            needs_note = notes_units and times[at] > 1e11 and unit_note(times[at])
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
        members.records[new], members.times[new, CLOCK] = calm.blank, math.nan
    count = len(slots) if idle is None else _before_a_lapse(members, chosen, times, idle)
    estimates = np.empty((count, calm.out_width))
    count = calm.run(members.records, chosen, table[:count], estimates) if count else 0
    while first_rows and first_rows[-1] >= count:
        members.remove(slots[first_rows.pop()], revision)
    return Taken(chosen[:count], estimates[:count], first_rows)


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
