"""Choose the readings that a fit rests on, by tracking the recording at one set of values."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from nestrack.control.clock import PER_SECOND
from nestrack.engines.estimates import STATUSES
from nestrack.errors import RowError
from nestrack.files.base import value_names
from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.rows.target_record import OK, RECOVERED
from nestrack.model import Model
from nestrack.recordings.data import Columns, Keys
from nestrack.recordings.stretches import Stretches
from nestrack.recordings.tracking import answered, checked
from nestrack.rows import as_number
from nestrack.tracker import Tracker

Rows = Columns | list[Any]
# The number of a row, and the name of one of its readings.
Place = tuple[int, str]

_EXACT_KINDS = ("kalman", "ukf", "gaussian-sum")
# With a larger share set aside, it is the values that are wrong, not the readings.
_MOST_OUTLIERS = 0.2
# With no more of its rows left to particles than this, the Gaussian sum can take them all.
_FEW_SAMPLED = 0.1


@dataclass
class Review:
    """What the tracker made of a recording at some values."""

    kept: Rows
    """In order of time."""
    count: int
    """Of the readings in those."""
    outliers: frozenset[Place]
    """The readings that were left out."""
    jumps: int
    kind: str | None
    """The filter, if it samples nothing."""
    notes: list[str]
    advice: list[str]


class _Verdicts(NamedTuple):
    t: Reals
    """In seconds; NaN for a row that was refused or withdrawn."""
    statuses: Ints
    set_aside: Any
    """(rows, observations) flags."""
    kind: str | None


def review(tracker: Tracker, rows: Rows, values: Mapping[str, float]) -> Review:
    tracker.configure(params=values)
    tracker.reset()
    model, notes = tracker.model, list[str]()
    sensors = [name for name in model.observations if name not in model.constraints]
    verdicts = _track(tracker, rows, notes)
    given, nulls = _columns(tracker, rows, verdicts.t)
    assert given.t is not None
    order = np.argsort(given.t, kind="stable")[: np.isfinite(given.t).sum()]
    readings = np.array([given.values[name] for name in sensors]).reshape(-1, len(given.t)).T
    present = np.isfinite(readings) & np.isfinite(given.t)[:, None]
    if not present.any():
        raise RowError("the data has no readings of the model's observations")

    wild = _wild(verdicts, order, given.keys)[:, : len(sensors)] & present
    wild &= wild.sum() <= _MOST_OUTLIERS * present.sum()
    low, high = model.bounds.readings(tracker.settings.params)[: len(sensors)].T
    wild |= present & ((readings < low) | (readings > high))
    outliers = [(at, sensors[number]) for at, number in np.argwhere(wild).tolist()]
    columns = given.values | dict(zip(sensors, np.where(wild, math.nan, readings).T, strict=True))
    keys = given.keys and given.keys._replace(numbers=given.keys.numbers[order])
    kept: Rows = Columns(given.t[order], {k: x[order] for k, x in columns.items()}, {}, keys)
    # A report that was lost or left out still ends its accumulators' period.
    if nulls := nulls + [x for x in outliers if x[1] in closing_reports(model).values()]:
        kept, places = list(kept), dict(zip(order.tolist(), range(len(order)), strict=True))
        for at, name in nulls:
            kept[places[at]]["values"][name] = None
    count, jumps = int((present & ~wild).sum()), int((verdicts.statuses == RECOVERED).sum())
    advice = tracker.diagnostics()["advice"]
    return Review(kept, count, frozenset(outliers), jumps, verdicts.kind, notes, advice)


def closing_reports(model: Model) -> dict[str, str]:
    """Return the model's accumulators as a map, if they can be written as one."""
    written = model.spec.accumulators
    if isinstance(written, dict):
        return written
    return dict.fromkeys(written, model.observations[0]) if len(model.observations) == 1 else {}


def _track(tracker: Tracker, rows: Rows, notes: list[str]) -> _Verdicts:
    names, count = tracker.model.observations, len(rows)
    stretches = Stretches(tracker, rows if isinstance(rows, Columns) else map(_unnumbered, rows))
    sparse = bool(tracker.fleet) and stretches.in_arrays
    answers = list(checked(answered(tracker, stretches, sparse), tracker, notes, stretches))
    t, statuses = np.full(count, math.nan), np.zeros(count, np.int64)
    set_aside = np.zeros((count, len(names)), bool)
    if stretches.statuses:
        t = stretches.estimates[:, 0]
        statuses, set_aside = (
            np.concatenate(stretches.statuses),
            np.concatenate(stretches.set_aside),
        )
    kinds = Counter(tracker.fleet.kinds[:1] if tracker.fleet and stretches.count else ())
    for line, reply in ((x.line, x.reply) for x in answers if x.stands):
        t[line - 1], statuses[line - 1] = reply["t"], STATUSES.index(reply["status"])
        set_aside[line - 1, [names.index(name) for name in reply.get("set_aside", ())]] = True
        kinds[reply["filter"]] += 1
    sampled = sum(rows for kind, rows in kinds.items() if kind not in _EXACT_KINDS)
    exact = next((kind for kind in kinds if kind in _EXACT_KINDS), None)
    return _Verdicts(t, statuses, set_aside, exact if sampled <= _FEW_SAMPLED * count else None)


def _unnumbered(row: Any) -> Any:
    """The tracker would know a `seq` from the last review."""
    return {**row, "seq": None} if isinstance(row, Mapping) and "seq" in row else row


def _columns(tracker: Tracker, rows: Rows, replied: Reals) -> tuple[Columns, list[Place]]:
    """Return a column of each of the model's values, and the nulls that restart accumulators.

    Times are in seconds, and NaN where they are in `replied`. A late row has its own.
    """
    model, nulls = tracker.model, list[Place]()
    values = {name: np.full(len(rows), math.nan) for name in value_names(model)}
    if isinstance(rows, Columns):
        t, keys = replied * math.nan if rows.t is None else rows.t, rows.keys
        values |= rows.values
    else:
        t, numbers, members = replied * math.nan, np.zeros(len(rows), np.int64), dict[str, int]()
        for at in np.flatnonzero(np.isfinite(replied)).tolist():
            row = tracker.read_row(rows[at])
            t[at], numbers[at] = row.t, members.setdefault(row.key or "", len(members))
            for name in row.values.keys() & values.keys():
                values[name][at] = as_number(row.values[name])
            nulls += [(at, x) for x in model.restarted_by_null if row.values.get(x, 0) is None]
        keys = Keys([*members], numbers, None) if tracker.fleet else None
    seconds = t / PER_SECOND[tracker.settings.time_unit or "s"]
    return Columns(np.where(np.isnan(t + replied), replied, seconds), values, {}, keys), nulls


def _wild(verdicts: _Verdicts, order: Ints, keys: Keys | None) -> Any:
    """Flag the readings that were set aside as wild, unless they turned out to begin a jump."""
    wild = verdicts.set_aside & (verdicts.statuses != OK)[:, None]
    members = keys.numbers if keys else np.zeros(len(wild), np.int64)
    order = order[np.argsort(members[order], kind="stable")]
    for jump in np.flatnonzero(verdicts.statuses[order] == RECOVERED):
        for at in order[jump::-1]:
            if verdicts.statuses[at] == OK or members[at] != members[order[jump]]:
                break
            wild[at] = False
    return wild
