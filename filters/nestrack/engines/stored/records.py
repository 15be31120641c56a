"""Records in a snapshot. Their columns are stored by name, so that their layout may change."""

from collections.abc import Mapping

import numpy as np

from nestrack.control.layout import Layout
from nestrack.engines.stored.schema import Sections
from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.posterior import scores
from nestrack.kernels.rows import target_record as at

_OWN = {
    "rows": at.INDEX, "pace": at.PACE, "elsewhere": at.ELSEWHERE, "rivals": at.RIVALS,
    "alarms": at.ALARMS, "adapted": at.ADAPTED, "unused_rows": at.UNUSED_ROWS,
    "past_rows": at.PAST_ROWS, "weighed": at.WEIGHED, "nonlinearity": at.NONLINEARITY,
    "next_trial": at.NEXT_TRIAL, "wait": at.WAIT, "clock": at.CLOCK,
}  # fmt: skip
# Each of these has a column for each sensor.
_SUMS = {
    "count": scores.COUNT, "set_aside": scores.SET_ASIDE, "lost": scores.WHILE_LOST,
    "repeats": scores.REPEATS, "weight": scores.WEIGHT, "weight_squares": scores.WEIGHT_SQUARES,
    "sum": scores.SUM, "squares": scores.SQUARES, "fourths": scores.FOURTHS,
    "products": scores.PRODUCTS, "adapted_squares": scores.ADAPTED_SQUARES,
    "log_levels": scores.LOG_LEVELS, "process_excess": scores.PROCESS_EXCESS,
    "last": scores.LAST,
}  # fmt: skip
_SENSORS = {
    **{f"scores.{name}": place for name, place in _SUMS.items()},
    **{f"recent.{name}": at.RECENT + place for name, place in _SUMS.items()},
    **{f"cusum.{x}": at.CUSUMS + x for x in range(4)},
    **{f"onset.{x}": at.ONSETS + x for x in range(4)},
    "persistence": at.PERSISTENCE, "sign": at.SIGN, "value": at.VALUE, "run": at.RUN,
    "usual_run": at.USUAL_RUN, "quantum": at.QUANTUM, "change": at.CHANGE,
    "repeating": at.REPEATING, "changed_at": at.CHANGED_AT, "wild_run": at.WILD_RUN,
}  # fmt: skip


def _columns(layout: Layout) -> dict[str, Ints]:
    every = np.arange(layout.width)
    blocks = every[layout.sensors].reshape(-1, at.SENSOR_BLOCK)
    parts = {"carried": layout.carried, "gaussian": layout.flat, "levels": layout.levels}
    return (
        {name: every[place : place + 1] for name, place in _OWN.items()}
        | {name: every[part] for name, part in parts.items()}
        | {name: blocks[:, place] for name, place in _SENSORS.items()}
        | {"past": every[layout.sensors.stop :]}
    )


def export_records(layout: Layout, records: Reals) -> tuple[Sections, Reals]:
    columns = _columns(layout)
    order = np.concatenate(list(columns.values()))
    return [(name, len(x)) for name, x in columns.items()], records.take(order, axis=1)


def restore_records(layout: Layout, sections: Sections, stored: Reals) -> Reals:
    """Undo `export_records`; or raise ValueError. What isn't stored is as in a new record."""
    columns, first = _columns(layout), 0
    if stored.ndim != 2 or stored.shape[1] != sum(width for _, width in sections):
        raise ValueError("its records don't match their sections")
    records = np.tile(layout.blank, (len(stored), 1))
    for name, width in sections:
        if len(columns.get(name, ())) != width or name not in columns:
            raise ValueError("its records don't fit its model")
        records[:, columns[name]] = stored[:, first : (first := first + width)]
    layout.check(records)
    return records


def in_sections(named: Mapping[str, Reals]) -> tuple[Sections, Reals]:
    """Return (records, width) arrays in their stored form."""
    return [(name, x.shape[1]) for name, x in named.items()], np.hstack(list(named.values()))
