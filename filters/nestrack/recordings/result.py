"""What `track` returns."""

import importlib
import importlib.util
import math
from array import array
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nestrack.control.clock import PER_SECOND
from nestrack.engines.estimates import STATUSES
from nestrack.errors import NestrackError
from nestrack.kernels.core.arrays import Reals
from nestrack.model import Model
from nestrack.recordings.columns import Columns
from nestrack.recordings.outcome import Answered
from nestrack.recordings.stretches import Stretches
from nestrack.settings import Settings


@dataclass(repr=False, eq=False)
class Track:
    """A recording's estimates. Every array has one entry for each of its rows."""

    t: Reals
    """In seconds."""
    mean: dict[str, Reals]
    std: dict[str, Reals]
    row_loglik: Reals
    ess: Reals
    status: Any
    """Text: a reply's status, `withdrawn`, or the code with which the row was refused."""
    diagnostics: dict[str, Any] = field(default_factory=dict)
    extras: dict[str, Reals] = field(default_factory=dict)
    """Further columns, named as in `to_frame`: outputs, quantiles, lagged states, innovations."""
    angles: frozenset[str] = frozenset()
    _library: str | None = None
    _index: Any = None
    key: Any = None
    """With `by`, each row's member."""
    events: list[dict[str, Any]] = field(default_factory=list)
    """Those of the setting `alerts`, in order."""

    @property
    def loglik(self) -> float:
        """The log-likelihood of all the readings that were used."""
        return float(np.nansum(self.row_loglik))

    def __len__(self) -> int:
        return len(self.t)

    def __repr__(self) -> str:
        states = ", ".join(list(self.mean)[:12])
        return f"<Track of {states} over {len(self):,} rows, loglik {self.loglik:.6g}>"

    def to_frame(self, library: str | None = None) -> Any:
        """Return a frame with the columns that `nestrack replay` writes.

        `library` is "pandas" or "polars". By default it is that of the data, or else whichever is
        installed. A pandas frame keeps the data's index.
        """
        installed = (name for name in ("pandas", "polars") if importlib.util.find_spec(name))
        library = library or self._library or next(installed, None)
        if library not in ("pandas", "polars"):
            raise NestrackError("to_frame needs pandas or polars; `t`, `mean` and `std` are arrays")
        columns: dict[str, Any] = {}
        for name, values in self._columns():
            while name in columns:  # A state may have the name of another column.
                name += "_"
            columns[name] = values
        frame = importlib.import_module(library).DataFrame(columns)
        return frame if library == "polars" or self._index is None else frame.set_axis(self._index)

    def _match(self, rows: Columns) -> None:
        """Take the keys as the data has them, and the part of its index that was tracked."""
        if rows.keys:
            self.key = rows.keys.given
        if rows.places is not None and self._index is not None:
            self._index = self._index[rows.places]

    def _columns(self) -> Iterator[tuple[str, Any]]:
        if self.key is not None:
            yield "key", self.key
        yield "t", self.t
        yield from self.mean.items()
        yield from ((f"{state}_std", std) for state, std in self.std.items())
        yield from (("ess", self.ess), ("loglik", self.row_loglik), ("status", self.status))
        yield from self.extras.items()

    def plot(self, *states: str, key: str | int | None = None) -> Any:
        """Return a plotly figure of some states over time, with their 95% bands.

        A notebook shows it; elsewhere call its `show()` or `write_html(path)`. Of a fleet it
        draws a line for each of the first members, unless a `key` picks one.
        """
        from nestrack.recordings.figure import draw_fleet, draw_track  # plotly is slow to import.

        for state in states:
            if state not in self.mean:
                raise NestrackError(f"{state!r} is not one of the states, {', '.join(self.mean)}")
        if key is None and self.key is not None:
            return draw_fleet(self.key, self.t, self.mean, states)
        rows = np.full(len(self), key is None) | (np.asarray(self.key).astype(str) == str(key))
        if not np.any(rows):
            raise NestrackError(f"key: no row has the key {key!r}")
        mean, std = ({name: x[rows] for name, x in each.items()} for each in (self.mean, self.std))
        return draw_track(self.t[rows], mean, std, states, self.angles)


class TrackBuilder:
    """Collects answers as columns, which take far less memory."""

    def __init__(self, model: Model, settings: Settings) -> None:
        self._model, self._states = model, model.states
        self._numbers, self._statuses = array("d"), list[str]()
        self._keys: list[Any] | None = [] if settings.fleet else None
        self._per_second = PER_SECOND[settings.time_unit or "s"]
        self._extras: dict[str, tuple[str, str, str | int | None]] = {}
        """By column, the path to its number in a reply."""
        for kind, suffix in (("mean", ""), ("std", "_std")):
            self._extras |= {x + suffix: ("outputs", x, kind) for x in model.outputs}
        for name in (*model.states, *model.outputs):
            for at, level in enumerate(settings.quantiles or ()):
                self._extras[f"{name}_q{level:g}"] = "quantiles", name, at
        if getattr(settings, "lag", None) is not None:
            self._extras["lagged_t"] = "lagged", "t", None
            for kind, suffix in (("mean", ""), ("std", "_std")):
                self._extras |= {f"lagged_{x}{suffix}": ("lagged", kind, x) for x in model.states}
        for name in model.observations if getattr(settings, "innovations", None) else ():
            self._extras[f"{name}_predicted"] = "innovations", name, "predicted"
            self._extras[f"{name}_predicted_std"] = "innovations", name, "std"
        self._width = 3 + 2 * len(self._states) + len(self._extras)
        self._events: dict[int, dict[str, Any]] = {}  # By number, as a resent row repeats its own.

    def add(self, answer: Answered) -> None:
        reply, numbers = answer.reply, self._numbers
        for event in reply.get("events", ()):
            self._events[event["event"]] = event
        if self._keys is not None:
            self._keys.append(reply.get("key", answer.row.get("key")))
        if not answer.stands:
            t = answer.row.get("t")
            numbers.append(t / self._per_second if isinstance(t, int | float) else math.nan)
            numbers.extend([math.nan] * (self._width - 1))
            self._statuses.append(reply.get("code", "withdrawn"))
            return
        numbers.extend((reply["t"], reply["loglik"], reply["ess"]))
        numbers.extend(reply["mean"].values())
        numbers.extend(reply["std"].values())
        for key, name, part in self._extras.values():
            found = reply.get(key, {}).get(name)
            found = found if found is None or part is None else found[part]
            numbers.append(math.nan if found is None else found)
        self._statuses.append(reply["status"])

    def _merged(self, stretches: Stretches) -> tuple[Reals, Any]:
        """Return every row's numbers and status: those that were added, amid the others."""
        added = np.frombuffer(self._numbers).reshape(-1, self._width)
        statuses = np.array(self._statuses)
        if not stretches.count:
            return added, statuses
        names = np.array(STATUSES, np.result_type(statuses, "U9"))
        numbers, merged = stretches.estimates, names.take(np.concatenate(stretches.statuses))
        numbers[stretches.others], merged[stretches.others] = added, statuses
        return numbers, merged

    def finish(
        self,
        diagnostics: dict[str, Any],
        data: Any,
        stretches: Stretches,
        smoothed: Reals | None = None,
    ) -> Track:
        """`data` is what the rows came from. `smoothed` is as `Smoother.table` gives it."""
        numbers, statuses = self._merged(stretches)
        if smoothed is not None:
            accepted = np.ones(len(numbers), bool)
            accepted[stretches.others] = np.isin(
                statuses[stretches.others], [*STATUSES, "withdrawn"]
            )
            stands = smoothed[:, 0] > 0
            rows = (
                slice(None) if accepted.all() and stands.all() else np.flatnonzero(accepted)[stands]
            )
            numbers[rows, 0], numbers[rows, 3:] = smoothed[stands, 1], smoothed[stands, 2:]
        t, loglik, ess, *rest = numbers.T
        count, library = len(self._states), type(data).__module__.partition(".")[0]
        return Track(
            t,
            dict(zip(self._states, rest[:count], strict=True)),
            dict(zip(self._states, rest[count : 2 * count], strict=True)),
            loglik,
            ess,
            statuses,
            diagnostics,
            dict(zip(self._extras, rest[2 * count :], strict=True)),
            frozenset(self._model.angles),
            library if library in ("pandas", "polars") else None,
            data.index if library == "pandas" else None,
            None if self._keys is None else np.array(self._keys, object),
            list(self._events.values()),
        )
