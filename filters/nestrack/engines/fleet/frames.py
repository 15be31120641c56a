"""A fleet's calm rows, a frame at a time: one kernel call on the members' records."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import repeat
from typing import NamedTuple

import numpy as np

from nestrack.control.calm import CalmRows
from nestrack.control.clock import unit_note
from nestrack.engines.fleet.members import CLOCK, Members
from nestrack.kernels.arrays import Ints, Reals
from nestrack.rows import CheckedRow

_MISSING = repeat(math.nan)


class Taken(NamedTuple):
    slots: Ints
    """Of each row that was taken."""
    estimates: Reals
    """As `CalmRows.run` gives them."""
    first_rows: list[int]
    """Which of them began a member."""


def table_of(rows: Sequence[CheckedRow], names: list[str], per_second: float) -> Reals:
    """Return the leading rows that hold only numbers for the model, as the kernel's table."""
    known, table = frozenset(names), []
    for row in rows:
        values = row.canonical["values"]
        if not known.issuperset(values) or str in map(type, values.values()):
            break
        t = math.nan if row.t is None else row.t / per_second
        table.append((t, *map(values.get, names, _MISSING)))
    return np.array(table).reshape(len(table), 1 + len(names))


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
    slots, first_rows, times = [], [], table[:, 0].tolist()
    for key, t in zip(keys, times, strict=False):
        if (slot := members.slots.get(key)) is None:  # type: ignore[arg-type]
            if key is None or len(first_rows) >= vacancies or (notes_units and unit_note(t)):
                break
            slot = members.add(key)
            members.records[slot], members.times[slot, CLOCK] = calm.blank, math.nan
            first_rows.append(len(slots))
        slots.append(slot)
    chosen = np.array(slots, np.int64)
    count = len(slots) if idle is None else _before_a_lapse(members, chosen, times, idle)
    estimates = np.empty((count, calm.out_width))
    count = calm.run(members.records, chosen, table[:count], estimates) if count else 0
    while first_rows and first_rows[-1] >= count:
        members.remove(slots[first_rows.pop()], revision)
    return Taken(chosen[:count], estimates[:count], first_rows)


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
