"""Row in, estimate out."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any

import numpy as np
from pydantic import ValidationError

from nestrack import snapshots
from nestrack.algorithms.base import Belief
from nestrack.algorithms.registry import KINDS, kinds_of
from nestrack.control.clock import PER_SECOND, unit_note
from nestrack.control.history import MOST_ROWS, MOST_SEGMENTS
from nestrack.control.recovery.budget import rescue_effort
from nestrack.control.stepping import FilterState, Outcome, Purpose, Reading, Stepper, void
from nestrack.control.supervisor import Supervisor
from nestrack.errors import NestrackError, RowError, SettingsError, SnapshotError, describe
from nestrack.forecast import forecast
from nestrack.model import Model, ModelLimits, ModelSpec, load_model
from nestrack.model.tapes.evaluation import uniforms
from nestrack.resolution import resolve
from nestrack.rows import CheckedRow, as_number, read_row
from nestrack.settings import Kind, OrderingSettings, Settings

# Only so many sources have their newest reply kept; the rest keep just their seq.
_KEPT_REPLIES = 64
_MOST_SOURCES = 100_000
_BYTES_PER_NODE = 400
_RESTARTED = "; a device that has restarted its count needs a new source"


class Tracker:
    """Tracks one model through a stream of rows. Use each tracker from one thread at a time.

    `model` is a built-in name or a model object; the settings are those of a session.
    """

    def __init__(self, model: str | Mapping[str, Any] | ModelSpec, **settings: Any) -> None:
        spec = model.model_dump() if isinstance(model, ModelSpec) else model
        asked = _read_settings({"model": spec, **settings})
        self._set_up(asked, load_model(asked.model))

    @classmethod
    def from_settings(
        cls, settings: Settings | Mapping[str, Any], limits: ModelLimits | None = None
    ) -> Tracker:
        """Make a tracker from the body of a session. It allocates no cloud before its first row."""
        asked, tracker = _read_settings(settings), cls.__new__(cls)
        tracker._set_up(asked, load_model(asked.model, limits))
        return tracker

    def _set_up(self, asked: Settings, model: Model, kinds: Sequence[Kind] = ()) -> None:
        self.model = model
        self.states = model.states
        self._model_size = len(model.graph)
        self.settings, self._filter = resolve(asked, model, kinds)
        self._per_second = PER_SECOND[self.settings.time_unit or "s"]
        self.index = 0
        """How many rows have been accepted."""
        self.latest: dict[str, Any] | None = None
        """The last reply, unless there has been none since the start or a reset."""
        self._sources: dict[str, int] = {}
        self._newest: dict[str, snapshots.Newest] = {}
        self._increments = frozenset(model.increments)
        self._wants_truth = self.settings.tuning.cost == "mse"
        self._has_extras = bool(
            self.settings.covariance
            or self.settings.ordering
            or self.settings.tuning.params
            or self.settings.tuning.proposal != "prior"
        )
        self.reset()

    def reset(self) -> None:
        """Go back to the prior, the clock and all that was learned included.

        `index` and each source's `seq` go on, so that a resent row is still recognised.
        """
        stepper = Stepper(self._filter, self.settings.params, self.settings.seed or 0)
        self._supervisor = Supervisor(stepper, self.settings)
        self.latest = None

    @property
    def sources(self) -> dict[str, int]:
        """The newest `seq` of each source. Rows that name none have the source ""."""
        return self._sources.copy()

    @property
    def particle_count(self) -> int:
        """How many particles an ordinary row evaluates."""
        return self._filter.particle_count

    @property
    def memory_bytes(self) -> int:
        """An estimate of the most that the tracker holds, known before its first row."""
        settings, supervisor = self.settings, self._supervisor
        # A jump in time keeps a second history.
        beliefs = 4 + 2 * (MOST_SEGMENTS if settings.late else supervisor.least_segments)
        if settings.recovery:
            beliefs += 2 * rescue_effort(self._filter)
        if settings.ordering and settings.ordering.policy == "hedge":
            beliefs += len(self._filter.splits)
        rows = MOST_ROWS if settings.late else 32 * supervisor.least_segments
        row_bytes = 400 + 100 * len(supervisor.stepper.targets)
        model_bytes = 50_000 + 4 * _BYTES_PER_NODE * self._model_size
        model_bytes += sum(table.bytes for table in self.model.tables.values())
        return beliefs * self._filter.belief_bytes + rows * row_bytes + model_bytes

    def read_row(self, row: object) -> CheckedRow:
        """Check a row's form. A time that is given as text is put in the session's `time_unit`."""
        if (
            self._per_second != 1
            and isinstance(row, Mapping)
            and isinstance(row.get("t"), str | datetime)
        ):
            row = {**row, "t": (read_row(row).t or 0.0) * self._per_second}
        return read_row(row)

    def update(self, row: Mapping[str, Any] | CheckedRow) -> dict[str, Any]:
        """Take one row and return its estimate; or raise RowError, having changed nothing."""
        # A row with no seq needs no canonical form, and `_take` checks its values.
        if type(row) is dict and type(values := row.get("values")) is dict:
            t = row.get("t")
            if len(row) == 1 or (len(row) == 2 and type(t) is float and t - t == 0):
                return self._take(t, values, None, None)
        row = self.read_row(row)
        if row.seq is None:
            return self._take(row.t, row.values, row.truth, None)

        source, content = row.source, row.canonical
        last, newest = self._sources.get(source, -1), self._newest.get(source)
        if row.seq == last and newest:
            if content == newest.row:
                return copy.deepcopy(newest.reply)
            raise RowError(
                f"seq {row.seq} was already taken with other content{_RESTARTED}", "conflict"
            )
        if row.seq <= last:
            raise RowError(
                f"seq {row.seq} must be above {last}, its source's newest{_RESTARTED}", "conflict"
            )
        if last < 0 and len(self._sources) >= _MOST_SOURCES:
            raise RowError(f"a session takes {_MOST_SOURCES:,} sources; reuse their names", "limit")
        reply = self._take(row.t, row.values, row.truth, row)
        self._sources[source] = row.seq
        self._newest.pop(source, None)
        self._newest[source] = snapshots.Newest(content, reply)
        if len(self._newest) > _KEPT_REPLIES:
            del self._newest[next(iter(self._newest))]
        return reply

    def _take(
        self,
        t: float | None,
        given: Mapping[str, Any],
        truth: Mapping[str, float | None] | None,
        numbered: CheckedRow | None,
    ) -> dict[str, Any]:
        supervisor = self._supervisor
        targets, values, observed = supervisor.stepper.targets, {}, 0
        ignored = []
        for name, value in given.items():
            if type(value) is not float or value - value != 0:
                value = _number(name, value, name in targets)
                if value is None:
                    continue
            if name in targets:
                values[name] = value
                observed |= targets[name][1]
            else:
                ignored.append(str(name))
        if self.model.fallbacks:
            supervisor.stepper.fall_back(values)
        first = supervisor.now.belief is None
        t = (0.0 if first else supervisor.now.t + 1) if t is None else t / self._per_second
        reading = Reading(
            self.index + 1, t, values, observed, not self._increments.isdisjoint(values)
        )
        if truth and self._wants_truth:
            reading.truth = {k: x for k, x in truth.items() if k in self.states and x is not None}

        outcome = supervisor.take(reading)
        belief, own = supervisor.now.belief, outcome.filtered.belief
        assert belief is not None and own is not None
        self.index = reading.index
        self.latest = reply = {
            "type": "estimate",
            "index": reading.index,
            "t": supervisor.now.t,
            "mean": dict(zip(self.states, belief.mean)),  # noqa: B905
            "std": dict(zip(self.states, belief.std)),  # noqa: B905
            "ess": belief.ess,
            "loglik": own.loglik if reading.observed else 0.0,
            "status": outcome.status,
            "filter": KINDS[type(self._filter.running(belief))],
        }
        if numbered:
            reply["seq"] = numbered.seq
            if numbered.source:
                reply["source"] = numbered.source
        if note := unit_note(t) if first and not self.settings.time_unit else own.note:
            reply["note"] = note
        if outcome.withdrawn:
            reply["withdrawn"] = list(outcome.withdrawn)
        if ignored:
            reply["ignored"] = sorted(ignored)
        if self._has_extras or outcome.set_aside:
            self._add_extras(reply, belief, outcome)
        return reply

    def _add_extras(self, reply: dict[str, Any], belief: Belief, outcome: Outcome) -> None:
        supervisor = self._supervisor
        if outcome.set_aside:
            names = enumerate(self.model.observations)
            reply["set_aside"] = [name for bit, name in names if outcome.set_aside >> bit & 1]
        if self.settings.covariance:
            reply["cov"] = self._filter.covariance(belief).tolist()
        if ordering := self.settings.ordering:
            splits, bandit = self._filter.running(belief).splits, supervisor.ordering
            outer = list(splits[bandit.state.chosen if bandit else 0]) if splits else []
            chances = bandit.probabilities() if bandit else _untried_chances(ordering)
            reply["ordering"] = {"outer": outer, "probabilities": chances}
        if self.settings.tuning.params or self.settings.tuning.proposal != "prior":
            reply["tuning"] = supervisor.tuned()

    def forecast(self, horizon: float) -> dict[str, Any]:
        """Return `t`, `mean` and `std`, `horizon` seconds ahead. Nothing is changed."""
        return forecast(
            self._supervisor.stepper, self._present(), self._supervisor.pace, horizon, self.index
        )

    def particles(self, n: int = 1000) -> dict[str, list[float]]:
        """Return `n` equally weighted draws of each state. Nothing is changed."""
        if not 1 <= n <= 2**30:
            raise NestrackError("the number of particles must be from 1 to 2^30")
        belief, key = (
            self._present().belief,
            self._supervisor.stepper.key(self.index, Purpose.SAMPLE),
        )
        assert belief is not None
        # Resampling leaves relatives side by side; shuffled, any part is a fair sample too.
        order = np.argsort(uniforms(1, n, key + 8)[0], kind="stable")
        sample = self._filter.sample(belief, n, key)[: len(self.states), order]
        return dict(zip(self.states, sample.tolist(), strict=True))

    def _present(self) -> FilterState:
        """Return the present state: before the first row, the prior at time 0."""
        stepper, now = self._supervisor.stepper, self._supervisor.now
        if now.belief is None:
            reading = Reading(self.index, 0.0, {}, 0, False)
            stepper.check_inputs(now, (reading,))
            now = stepper.advance(now, reading)
            if void(now):
                raise NestrackError("`initial` gives NaN or infinity for every particle")
        return now

    def snapshot(self) -> bytes:
        """Return the whole state, from which `restore` goes on bit for bit."""
        header = snapshots.Header(
            settings=self.settings,
            model=self.model.spec.model_dump(),
            kinds=kinds_of(self._filter),
            index=self.index,
            latest=self.latest,
            sources=self._sources,
            newest=self._newest,
        )
        return snapshots.write(header, self._supervisor)

    @classmethod
    def restore(cls, snapshot: bytes, limits: ModelLimits | None = None) -> Tracker:
        """Return the tracker in a snapshot, or raise SnapshotError."""
        tracker = cls.__new__(cls)
        try:
            header, stored = snapshots.read(snapshot)
            tracker._set_up(header.settings, load_model(header.model, limits), header.kinds)
            snapshots.restore(tracker._supervisor, header, stored)
        except SnapshotError:
            raise
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
            cause = describe(error) if isinstance(error, ValidationError) else str(error)
            code = error.code if isinstance(error, NestrackError) else "invalid"
            raise SnapshotError(f"the snapshot can't be used: {cause}", code) from None
        tracker.index, tracker.latest = header.index, header.latest
        tracker._sources, tracker._newest = header.sources, header.newest
        return tracker


def _untried_chances(ordering: OrderingSettings) -> list[float]:
    count = len(ordering.splits or ())
    return [1.0] + [0.0] * (count - 1) if ordering.policy == "fixed" else [1 / count] * count


def _read_settings(settings: Settings | Mapping[str, Any]) -> Settings:
    try:
        return settings if isinstance(settings, Settings) else Settings.model_validate(settings)
    except ValidationError as error:
        raise SettingsError(describe(error)) from None


def _number(name: str, value: object, known: bool) -> float | None:
    """Return a value as a float, or None if it is missing. Unknown names may carry anything."""
    try:
        return as_number(value)
    except ValueError as error:
        if known:
            raise RowError(f"values.{name}: {error}") from None
        return 0.0
