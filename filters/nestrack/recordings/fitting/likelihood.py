"""The log-likelihood of a recording, as a function of some of the model's parameters.

The gate and recovery can't be left on while the parameters vary: a reading that is set aside costs
nothing, so the best fit would be the one that rejects them all. Instead the tracker reviews the
recording at one set of values, and the readings that it kept are all weighed, in order of time.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from nestrack.control.clock import PER_SECOND
from nestrack.errors import ModelError, RowError
from nestrack.files.base import value_names
from nestrack.model import Model
from nestrack.recordings.data import Columns, Keys
from nestrack.recordings.stretches import Stretches
from nestrack.recordings.tracking import answered, checked
from nestrack.rows import as_number
from nestrack.tracker import Tracker

_EXACT_KINDS = ("kalman", "ukf", "gaussian-sum")
# With a larger share set aside, it is the values that are wrong, not the readings.
_MOST_OUTLIERS = 0.2
# With no more of its rows left to particles than this, the Gaussian sum can take them all.
_FEW_SAMPLED = 0.1
# What a row costs if the values make it impossible.
_IMPOSSIBLE = 1e3
# The column of `Tracker.update_table`'s estimates.
_LOGLIK = 1


@dataclass
class Review:
    """What the tracker made of a recording at some values."""

    kept: Columns | list[dict[str, Any]]
    count: int
    """Of the readings in those."""
    outliers: frozenset[tuple[int, str]]
    """The row and the name of each reading that was left out."""
    kind: str | None
    """The filter, if it samples nothing."""
    notes: list[str]
    advice: list[str]


def review(tracker: Tracker, rows: Iterable[Any], values: Mapping[str, float]) -> Review:
    tracker.configure(params=values)
    tracker.reset()
    model, notes = tracker.model, list[str]()
    names = value_names(model)
    per_second = PER_SECOND[tracker.settings.time_unit or "s"]
    table: list[list[float | None]] = []
    keys: dict[str, int] = {}
    members: list[int] = []
    nulls: list[tuple[int, str]] = []
    outliers, sampled, kind = [], 0, None
    for answer in checked(answered(tracker, enumerate(map(_unnumbered, rows), 1)), tracker, notes):
        if answer.stands:
            reply, row = answer.reply, tracker.read_row(answer.row)
            outliers += [(len(table), name) for name in reply.get("set_aside", ()) if name in names]
            nulls += [
                (len(table), x) for x in model.restarted_by_null if row.values.get(x, 0) is None
            ]
            members.append(keys.setdefault(row.key or "", len(keys)))
            t = reply["t"] if row.t is None else row.t / per_second
            table.append([t, *(as_number(row.values.get(name)) for name in names)])
            sampled += reply["filter"] not in _EXACT_KINDS
            kind = reply["filter"] if reply["filter"] in _EXACT_KINDS else kind
    numbers = np.array(table, float)
    readings = numbers[:, 1 : 1 + len(model.observations) - len(model.constraints)]
    if not (given := np.isfinite(readings).sum()):
        raise RowError("the data has no readings of the model's observations")
    if len(outliers) > _MOST_OUTLIERS * given:
        low, high = model.bounds.readings(tracker.settings.params)[: readings.shape[1]].T
        beyond = np.argwhere((readings < low) | (readings > high)).tolist()
        outliers = [(at, names[column]) for at, column in beyond]
    for at, name in outliers:
        numbers[at, 1 + names.index(name)] = math.nan
    order = np.argsort(numbers[:, 0], kind="stable")
    t, *columns = numbers[order].T
    series = Keys([*keys], np.array(members)[order], None) if tracker.fleet else None
    kept: Columns | list[dict[str, Any]] = Columns(
        t, dict(zip(names, columns, strict=True)), {}, series
    )
    # A report that was lost or left out still ends its accumulators' period.
    if nulls := nulls + [x for x in outliers if x[1] in _closing(model).values()]:
        kept, places = list(kept), np.argsort(order)
        for at, name in nulls:
            kept[places[at]]["values"][name] = None
    kind = kind if sampled <= _FEW_SAMPLED * len(table) else None
    count, advice = int(np.isfinite(readings).sum()), tracker.diagnostics()["advice"]
    return Review(kept, count, frozenset(outliers), kind, notes, advice)


def _closing(model: Model) -> dict[str, str]:
    """Return the model's accumulators as a map, if they can be written as one."""
    written = model.spec.accumulators
    if isinstance(written, dict):
        return written
    return dict.fromkeys(written, model.observations[0]) if len(model.observations) == 1 else {}


def _unnumbered(row: Any) -> Any:
    """The tracker would know a `seq` from the last review."""
    return {**row, "seq": None} if isinstance(row, Mapping) and "seq" in row else row


class Likelihood:
    def __init__(self, tracker: Tracker, reviewed: Review) -> None:
        self._rows = reviewed.kept
        self.kind, self.count = reviewed.kind, reviewed.count
        settings = tracker.settings
        self._seed = settings.seed or 0
        spec = tracker.model.spec
        accumulators = _closing(tracker.model) or spec.accumulators
        model = spec.model_copy(update={"outputs": {}, "accumulators": accumulators})
        self._settings: dict[str, Any] = {
            "model": model.model_dump(),
            "params": settings.params,
            "gate": 0,
            "recovery": False,
            "adapt": False,
            "fleet": {"max": 2**30} if tracker.fleet else None,
        }
        if self.kind is None:
            self._settings |= settings.model_dump(include={"filter", "ordering", "tuning"})
        else:
            sizes = (
                {"components": settings.filter.components} if self.kind == "gaussian-sum" else {}
            )
            self._settings["filter"] = {"kind": self.kind, **sizes}
        self._tracker: Tracker | None = None

    def __call__(self, values: Mapping[str, float], draw: int = 0) -> float:
        """Return the log-likelihood, or -inf. Each `draw` has its own random numbers."""
        seed = (self._seed + draw) % 2**63
        if self._tracker is None or self._tracker.settings.seed != seed:
            self._tracker = Tracker.from_settings(self._settings | {"seed": seed})
        tracker = self._tracker
        try:
            tracker.configure(params=values)
            tracker.reset()
            stretches = Stretches(tracker, self._rows)
            replies = (tracker.update(row) for _, row in stretches)
            total = sum(-_IMPOSSIBLE if "set_aside" in x else x["loglik"] for x in replies)
            total += sum(np.nansum(part[:, _LOGLIK]) for part in stretches.estimates)
        except (ModelError, RowError):
            return -math.inf
        return float(total)
