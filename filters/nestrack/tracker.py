"""Row in, estimate out."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import datetime
from itertools import islice
from typing import Any, NamedTuple, cast, overload

import numpy as np
from pydantic import ValidationError

from nestrack import snapshots
from nestrack.alerts.places import Member, Where, forecast_to
from nestrack.alerts.rules import Rules
from nestrack.alerts.switchboard import Event
from nestrack.alerts.watch import Watch
from nestrack.control.clock import PER_SECOND
from nestrack.engines.base import Engine, Reply
from nestrack.engines.columns import read_columns
from nestrack.engines.creation import (
    for_an_engine,
    new_engine,
    read_changes,
    read_settings,
    with_own,
)
from nestrack.engines.fleet.engine import Fleet
from nestrack.engines.model_change import carry_over, restated, settings_for
from nestrack.engines.runs import Run
from nestrack.errors import NestrackError, RowError, SnapshotError, describe
from nestrack.kernels.core.arrays import Reals
from nestrack.model import Model, ModelLimits, ModelSpec, load_model
from nestrack.posterior.smoother import Smoother
from nestrack.row_reader import RowReader
from nestrack.rows import CheckedRow, read_key, read_row, read_time
from nestrack.settings import OF_THE_TRACKER, Changes, Kind, Settings
from nestrack.sources import KEPT_REPLIES, LookUp, Sources

_BYTES_PER_NODE = 400
_LONGEST_RUN = 1024
NO_FLEET = 'key: only the members of a fleet have one; create the session with "fleet": {}'
_NO_TARGETS = 'detections: this session tracks one target; use "values", or set "targets"'


class Mark(NamedTuple):
    """A moment in a fleet's life, since which a snapshot can hold just the changes."""

    revision: int
    sources: dict[str, int]
    rows: int = 0


class Tracker:
    """Tracks one model through a stream of rows. Use each tracker from one thread at a time.

    `model` is a built-in name or a model object; the settings are those of a session.
    """

    def __init__(self, model: str | Mapping[str, Any] | ModelSpec, **settings: Any) -> None:
        spec = model.model_dump() if isinstance(model, ModelSpec) else model
        asked = read_settings({"model": spec, **settings})
        self._set_up(asked, load_model(asked.model))

    @classmethod
    def from_settings(
        cls, settings: Settings | Mapping[str, Any], limits: ModelLimits | None = None
    ) -> Tracker:
        """Make a tracker from the body of a session. It allocates no cloud before its first row."""
        asked, tracker = read_settings(settings), cls.__new__(cls)
        tracker._set_up(asked, load_model(asked.model, limits), limits=limits)
        return tracker

    def _set_up(
        self,
        asked: Settings,
        model: Model,
        kinds: Sequence[Kind] = (),
        limits: ModelLimits | None = None,
    ) -> None:
        self._limits = limits
        self._take_on(new_engine(asked, model, kinds, limits), asked)
        self._watch = Watch(self.settings, self._engine, limits)
        self.index = 0
        """How many rows have been accepted."""
        self.latest: dict[str, Any] | None = None
        """The last reply, unless there has been none since the start or a reset."""
        self._sources = Sources(asked.fleet.max if asked.fleet else 0)
        self._run_length = _LONGEST_RUN

    def _take_on(self, engine: Engine, asked: Settings) -> None:
        self._engine, self.model, self.states = engine, engine.model, engine.model.states
        self._model_size = len(engine.model.graph)
        self.fleet = engine if isinstance(engine, Fleet) else None
        self.settings = with_own(engine.settings, asked)
        self._per_second = PER_SECOND[self.settings.time_unit or "s"]
        self._reader = RowReader(engine.model, self._per_second)

    def reset(self, key: str | int | None = None) -> list[Event]:
        """Go back to the prior, the clock and all that was learned included.

        `index` and each source's `seq` go on, so that a resent row is still recognised. A fleet
        forgets all its members, unless a `key` picks the one to reset. It returns the events of the
        alerts that this ends.
        """
        if key is None:
            self._engine.reset()
            self.latest = None
            return self._watch.reset(self.index)
        self._fleet().restart(key, self.index)
        return self._watch.with_labels(
            self._watch.alerts.forget(self._drop_latest(key), self.index)
        )

    def forget(self, key: str | int) -> list[Event]:
        """Remove a member from a fleet, and return the events of the alerts that this ends."""
        self._fleet().forget(key, self.index)
        return self._watch.forget(self._drop_latest(key), self.index)

    def erase(self, key: str | int) -> bool:
        """Remove every trace of a member, with no event. Return whether there was such a member."""
        fleet, key, found = self._fleet(), _read_key(key), False
        with suppress(NestrackError):
            fleet.forget(key, self.index)
            found = True
        fleet.erase(key)  # One that is idle may still have its state.
        self._watch.forget(key, self.index, quietly=True)

        def names_it(reply: Reply) -> bool:
            return any(x.get("key") == key for x in (reply, *reply.get("events", ())))

        self._sources.drop_replies(names_it)
        self.latest = None if self.latest and names_it(self.latest) else self.latest
        return found

    def drop_rows(self, index: int) -> None:
        """Stop keeping the rows up to an index, with which a resent one would be compared."""
        self._sources.drop_replies(lambda reply: reply["index"] <= index)

    def _drop_latest(self, key: str | int) -> str:
        key = read_key(key)
        if self.latest and self.latest["key"] == key:
            self.latest = None
        return key

    def members(
        self,
        after: str = "",
        limit: int | None = None,
        *,
        where: str | None = None,
        at: float | str | datetime | None = None,
    ) -> list[dict[str, Any]]:
        """Return the `key`, `latest` estimate and any `label` of a fleet's members, by key.

        With a time `at`, each also has a `forecast` for then. `where` is a condition that the mean
        must meet, which may call regions.
        """
        members = map(self._watch.labelled, self._fleet().listed(after, self.index))
        return list(islice(self.member_query(where, at)(members), limit))

    def member_query(
        self, where: str | None, at: float | str | datetime | None
    ) -> Callable[[Iterable[Member]], Iterator[Member]]:
        """Return what applies `where` and `at` to some members, until a setting changes."""
        regions, params = self._watch.alerts.rules.regions, self.settings.params
        test = None if where is None else Where(where, self.model, regions, params, self._limits)
        t = None if at is None else read_time("at", at)

        def query(members: Iterable[Member]) -> Iterator[Member]:
            found = iter(members) if t is None else forecast_to(t, members, self.forecast)
            return test.among(found) if test else found

        return query

    def alerts(self, key: str | int | None = None) -> list[Event]:
        """Return the event that began each alert that is on, oldest first."""
        if key is not None:
            self._fleet()
        return self._watch.with_labels(
            self._watch.alerts.active(None if key is None else _read_key(key))
        )

    @property
    def event_count(self) -> int:
        """How many events there have been."""
        return self._watch.alerts.count

    @property
    def silence_due(self) -> float | None:
        """The fewest seconds for which `tick` would give an event, if it ever would."""
        return self._watch.alerts.board.silence_due

    def tick(self, seconds: float) -> list[Event]:
        """Say that no row has come for so long, and return the events of `silent` alerts."""
        if not 0 <= seconds < math.inf:
            raise NestrackError("the seconds since the last row must be 0 or more")
        return self._watch.with_labels(self._watch.alerts.wait(float(seconds), self.index))

    def alone(self, key: str) -> Tracker:
        """Return a tracker of one member as it stands, or of a new one if there is none."""
        fleet, alone = self._fleet(), Tracker.__new__(Tracker)
        alone._set_up(fleet.settings.model_copy(update={"fleet": None}), self.model, fleet.kinds)
        if found := fleet.export_member(key):
            alone._engine.restore(found[0])
            alone.index = found[1]
        return alone

    def _fleet(self) -> Fleet:
        if self.fleet is None:
            raise NestrackError(NO_FLEET)
        return self.fleet

    def _picked(self, key: str | int | None) -> tuple[Engine, int]:
        """Return the engine of the session or of one member, and its count of rows."""
        return (self._engine, self.index) if key is None else self._fleet().member(key, self.index)

    @property
    def sources(self) -> dict[str, int]:
        """The newest `seq` of each source. Rows that name none have the source ""."""
        return dict(self._sources.seqs)

    def last_seq(self, source: str) -> int:
        """Return a source's newest `seq`; or -1 if it is unknown, or was heard too long ago."""
        return self._sources.seqs.get(source, -1)

    @property
    def particle_count(self) -> int:
        """How many particles an ordinary row evaluates."""
        return self._engine.particle_count

    @property
    def memory_bytes(self) -> int:
        """An estimate of the most that the tracker holds, known before its first row."""
        model_bytes = 50_000 + 4 * _BYTES_PER_NODE * self._model_size
        model_bytes += sum(table.bytes for table in self.model.tables.values())
        return self._engine.memory_bytes + model_bytes + self._watch.alerts.memory_bytes

    def read_row(self, row: object) -> CheckedRow:
        """Check a row's form. A time that is given as text is put in the session's `time_unit`."""
        return self._reader(row)

    def update(self, row: Mapping[str, Any] | CheckedRow) -> dict[str, Any]:
        """Take one row and return its estimate; or raise RowError, having changed nothing."""
        # A row with no seq needs no canonical form, and `_take` checks its values.
        if type(row) is dict and type(values := row.get("values")) is dict:
            t = row.get("t")
            if len(row) == 1 or (len(row) == 2 and type(t) is float and t - t == 0):
                return self._take(t, self._reader.written_out(values), None)
        row = self.read_row(row)
        if row.seq is None:
            return self._take(row.t, row.values, row)

        if repeated := self._sources.repeated(row):
            return repeated
        reply = self._take(row.t, row.values, row)
        reply["seq"] = row.seq
        if row.source:
            reply["source"] = row.source
        self._sources.note({row.source: row.seq})
        self._sources.keep(row.source, row.canonical, reply)
        return reply

    def repeated(self, row: CheckedRow, look_up: LookUp) -> dict[str, Any] | None:
        """Return the reply to a resent row, or None for a new one; or raise RowError.

        A tracker keeps only each source's newest row. `look_up` finds older ones, as in a log.
        """
        return None if row.seq is None else self._sources.repeated(row, look_up)

    def update_many(self, rows: Sequence[Any]) -> list[dict[str, Any] | RowError]:
        """Return what `update` would return or raise for each row. It is faster for many."""
        answers: list[dict[str, Any] | RowError] = []
        while len(answers) < len(rows):
            if run := self.update_calm(rows, len(answers)):
                answers += run.replies()
                continue
            try:
                answers.append(self.update(rows[len(answers)]))
            except RowError as error:
                answers.append(error)
        return answers

    def update_calm(
        self, rows: Sequence[Any], start: int = 0, most: int = _LONGEST_RUN
    ) -> Run | None:
        """Take rows from `start` in one kernel call, up to any that is amiss or needs Python.

        Get the run's replies before the next row.
        """
        names, count = self._engine.table_columns, min(self._run_length, most, len(rows) - start)
        if count < 2 or names is None:
            return None
        columns = read_columns(rows[start : start + count], names, self._per_second, self.read_row)
        columns = columns.first(columns.count_new(self._sources.seqs))
        run = self._engine.take_run(self.index, columns)
        # What is read beyond a run's end is read in vain, so go by the last run's length.
        self._run_length = min(max(4 * len(run or ()), self._run_length // 4, 2), _LONGEST_RUN)
        if run:
            if self.fleet or self._watch.has_rules:
                run = cast(Run, self._watch.after_run(run, names))
            self.index, (self.latest,) = self.index + len(run), run.replies(len(run) - 1)
            last = run.last_of_sources()
            self._sources.note({source: columns.seqs[at] for source, at in last.items()})
            for source, at in list(last.items())[-KEPT_REPLIES:]:
                row = read_row(columns.rows[at]).canonical
                self._sources.keep(source, row, run.replies(at, at + 1)[0])
        return run

    @property
    def table_columns(self) -> list[str] | None:
        """The values in a row of `update_table`, after its time; None if that takes no rows."""
        return None if self._watch.has_rules else self._engine.table_columns

    @property
    def estimate_width(self) -> int:
        """The width at which `update_table` also gives all else that a reply is made from."""
        return self._engine.estimate_width

    def update_table(self, table: Reals, out: Reals) -> int:
        """Take the leading rows of a table that a kernel can, and return how many.

        Times are in seconds, and NaN is missing. Each row of `out` gets the time, the `loglik`, the
        means and the stds. Both are C-ordered float64 matrices of as many rows.
        """
        is_whole = np.shape(out)[-1:] == (self.estimate_width,)
        widths = (
            1 + len(self.table_columns or ()),
            self.estimate_width if is_whole else 2 + 2 * len(self.states),
        )
        for array, width in zip((table, out), widths, strict=True):
            if array.shape != (len(table), width) or array.dtype != float or not array.flags.carray:
                raise NestrackError(f"the table and its estimates need widths of {widths}")
        if self._watch.has_rules:
            return 0
        count, reply = self._engine.take_table(self.index, table, out)
        self.index, self.latest = self.index + count, reply or self.latest
        return count

    def _take(self, t: float | None, values: Mapping[str, Any], row: CheckedRow | None) -> Reply:
        if row and row.key and not self.fleet:
            raise RowError(NO_FLEET)
        if row and row.detections is not None and not self.settings.targets:
            raise RowError(_NO_TARGETS)
        seconds = t and t / self._per_second
        self.latest = reply = self._engine.take(self.index + 1, seconds, values, row)
        self.index += 1
        if self.fleet or self._watch.has_rules:
            self._watch.after_row(reply, values, row)
        return reply

    @overload
    def forecast(self, horizon: float, key: str | int | None = None) -> dict[str, Any]: ...
    @overload
    def forecast(self, *, rows: Iterable[Any], key: str | int | None = None) -> list[Reply]: ...
    def forecast(self, horizon: Any = None, key: Any = None, *, rows: Any = None) -> Any:
        """Return `t`, `mean` and `std`, `horizon` seconds ahead. Nothing is changed.

        With `rows` of future times and inputs, return those and the `readings` to expect for each.
        """
        if (horizon is None) == (rows is None):
            raise NestrackError("a forecast takes either a horizon or rows")
        engine, index = self._picked(key)
        if rows is None:
            return engine.forecast(horizon, index)
        checked = map(self.read_row, rows)
        return engine.forecast_along(
            [(x.t and x.t / self._per_second, x.values) for x in checked], index
        )

    def particles(self, n: int = 1000, key: str | int | None = None) -> dict[str, list[float]]:
        """Return `n` equally weighted draws of each state. Nothing is changed."""
        if not 1 <= n <= 2**30:
            raise NestrackError("the number of particles must be from 1 to 2^30")
        engine, index = self._picked(key)
        return engine.particles(n, index)

    def modes(self, key: str | int | None = None) -> list[dict[str, Any]]:
        """Return `weight`, `mean` and `std` of each separate place where the target may be."""
        engine, index = self._picked(key)
        return engine.modes(index)

    def diagnostics(self, key: str | int | None = None) -> dict[str, Any]:
        """Return how each of the `sensors` has compared with its predictions, and `advice`."""
        return self._picked(key)[0].diagnostics()

    def configure(self, **changes: Any) -> list[Event]:
        """Change settings from the next row on, and return the events of the alerts that this ends.

        These can change: `model`, `params`, `adapt`, `gate`, `late`, `tuning={"params": ...}`,
        `regions`, `alerts` and `keep`. Parameters, regions and alerts that aren't named stay, and
        None removes a region or an alert. If this raises, nothing has changed.
        """
        asked = read_changes(changes)
        (settings, model), engine = self.settings_after(asked), self._engine
        is_new = asked.model is not None
        rules = (
            Rules(settings, model, self._limits)
            if is_new or asked.regions or asked.alerts
            else None
        )
        if is_new:
            engine = new_engine(settings, model, (), self._limits)
            carry_over(self._engine, engine)
            if self.latest:
                key = self.latest.get("key")
                own = engine.member(key, self.index) if isinstance(engine, Fleet) else None
                self.latest = restated(self.latest, *(own or (engine, self.index)))
        elif not (changes and changes.keys() <= {*OF_THE_TRACKER}):
            engine.configure(for_an_engine(settings), asked.params or ())
        self._take_on(engine, settings)
        if rules is None:
            return []
        had_rules = self._watch.has_rules
        events = self._watch.change(rules, self.settings, engine, self.index)
        if rules.by_name and not had_rules:
            latest = [x["latest"] for x in self.members()] if self.fleet else [self.latest]
            self._watch.enrol(latest, self.index)
        return events

    def settings_after(self, changes: Changes) -> tuple[Settings, Model]:
        """Return the settings that some changes ask for, and their model. Nothing is changed."""
        if changes.model is None:
            return changes.applied_to(self.settings), self.model
        model = load_model(changes.model, self._limits)
        settings = with_own(settings_for(model, changes.model, self._engine), self.settings)
        return changes.applied_to(settings), model

    def add_innovations(self) -> None:
        """Turn the setting `innovations` on. It changes nothing else in the replies."""
        self._engine.configure(self._engine.settings.model_copy(update={"innovations": True}), ())
        self._take_on(self._engine, self.settings)

    def smoother(self) -> Smoother:
        """Start keeping the rows from here on, to give each one's estimate given them all.

        A tracker has one smoother at a time. Its replies stay as they would have been.
        """
        return self._engine.smoother(self.index)

    def mark(self) -> Mark:
        return Mark(self._fleet().revision, self.sources, self.index)

    def snapshot(self, *, since: Mark | None = None, tables: bool = True) -> bytes:
        """Return the whole state, from which `restore` goes on bit for bit.

        A fleet can give only what has changed `since` a `mark` that was made with an earlier one.
        Without `tables`, the large ones must be put back by `snapshots.with_tables_of`.
        """
        known = since.sources if since else {}
        large = self.model.large_tables
        header = snapshots.Header(
            settings=self.settings,
            model=self.model.spec.model_dump(exclude={"tables": set(large)}),
            kinds=self._engine.kinds,
            index=self.index,
            latest=self.latest,
            sources={x: seq for x, seq in self._sources.seqs.items() if known.get(x) != seq},
            newest=self._sources.newest,
            tracker=self._watch.state(since.rows if since else 0),
        )
        stored = self._fleet().export(since.revision) if since else self._engine.export()
        return snapshots.write(header, stored, large, tables)

    def __reduce__(self) -> tuple[Any, ...]:
        """Be copied and pickled as a snapshot, since kernels share arrays with each other."""
        return type(self).restore, (self.snapshot(), self._limits)

    @classmethod
    def restore(
        cls, snapshot: bytes, limits: ModelLimits | None = None, *, earlier: Iterable[bytes] = ()
    ) -> Tracker:
        """Return the tracker in a snapshot, or raise SnapshotError.

        If it holds only changes, `earlier` are the snapshots that it builds on, oldest first.
        """
        tracker = cls.__new__(cls)
        try:
            header, stored = snapshots.read(snapshot)
            if snapshots.lacks_tables(snapshot):
                raise ValueError("it was written without its model's tables")
            tracker._set_up(header.settings, load_model(header.model, limits), header.kinds, limits)
            parts = [*map(snapshots.read, earlier), (header, stored)]
            # What precedes a whole state may be of another model.
            whole = max(
                (at for at, x in enumerate(parts) if not x[1].fields.get("since")), default=0
            )
            for at, (base, part) in enumerate(parts):
                if at >= whole:
                    tracker._engine.restore(part)
                tracker._sources.note(base.sources)
                tracker._watch.restore(base.tracker, base.index)
        except SnapshotError:
            raise
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
            cause = describe(error) if isinstance(error, ValidationError) else str(error)
            code = error.code if isinstance(error, NestrackError) else "invalid"
            raise SnapshotError(f"the snapshot can't be used: {cause}", code) from None
        tracker.index, tracker.latest = header.index, header.latest
        tracker._sources.newest = header.newest
        return tracker


def _read_key(key: object) -> str:
    try:
        return read_key(key)
    except ValueError as error:
        raise NestrackError(f"key: {error}") from None
