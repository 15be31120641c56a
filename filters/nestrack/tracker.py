"""Row in, estimate out."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from itertools import chain, islice
from typing import Any, NamedTuple

from pydantic import ValidationError

from nestrack import snapshots
from nestrack.control.clock import PER_SECOND
from nestrack.engines.base import Engine, Reply
from nestrack.engines.calm_run import CalmRun
from nestrack.engines.columns import read_columns
from nestrack.engines.fleet.engine import Fleet
from nestrack.engines.single import SingleTarget
from nestrack.errors import NestrackError, RowError, SettingsError, SnapshotError, describe
from nestrack.kernels.core.arrays import Reals
from nestrack.model import Model, ModelLimits, ModelSpec, load_model
from nestrack.posterior.smoother import Smoother
from nestrack.rows import CheckedRow, read_key, read_row
from nestrack.settings import Changes, Kind, Settings

# Only so many sources have their newest reply kept; the rest keep just their seq.
_KEPT_REPLIES = 64
_MOST_SOURCES = 100_000
_BYTES_PER_NODE = 400
_LONGEST_RUN = 1024
_RESTARTED = "; a device that has restarted its count needs a new source"
NO_FLEET = 'key: only the members of a fleet have one; create the session with "fleet": {}'
_NO_TARGETS = 'detections: this session tracks one target; use "values", or set "targets"'


class Mark(NamedTuple):
    """A moment in a fleet's life, since which a snapshot can hold just the changes."""

    revision: int
    sources: dict[str, int]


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
        tracker._set_up(asked, load_model(asked.model, limits), limits=limits)
        return tracker

    def _set_up(
        self,
        asked: Settings,
        model: Model,
        kinds: Sequence[Kind] = (),
        limits: ModelLimits | None = None,
    ) -> None:
        self.model = model
        self.states = model.states
        self._model_size = len(model.graph)
        several = asked.targets is not None or model.spec.targets is not None
        self.fleet = Fleet(asked, model, kinds) if asked.fleet and not several else None
        if several:
            from nestrack.engines.targets import SeveralTargets  # Most never need its kernels.

            self._engine: Engine = SeveralTargets(asked, model, limits)
        else:
            self._engine = self.fleet or SingleTarget(asked, model, kinds)
        self.settings = self._engine.settings
        self._per_second = PER_SECOND[self.settings.time_unit or "s"]
        self.index = 0
        """How many rows have been accepted."""
        self.latest: dict[str, Any] | None = None
        """The last reply, unless there has been none since the start or a reset."""
        self._sources: dict[str, int] = {}
        self._newest: dict[str, snapshots.Newest] = {}
        self._run_length = _LONGEST_RUN

    def reset(self, key: str | int | None = None) -> None:
        """Go back to the prior, the clock and all that was learned included.

        `index` and each source's `seq` go on, so that a resent row is still recognised. A fleet
        forgets all its members, unless a `key` picks the one to reset.
        """
        if key is None:
            self._engine.reset()
        else:
            self._fleet().restart(key, self.index)
        self._drop_latest(key)

    def forget(self, key: str | int) -> None:
        """Remove a member from a fleet."""
        self._fleet().forget(key, self.index)
        self._drop_latest(key)

    def _drop_latest(self, key: str | int | None) -> None:
        if key is None or (self.latest and self.latest["key"] == read_key(key)):
            self.latest = None

    def members(self, after: str = "", limit: int | None = None) -> list[dict[str, Any]]:
        """Return the `key` and `latest` estimate of a fleet's members, in order of key."""
        return list(islice(self._fleet().listed(after, self.index), limit))

    def alone(self, key: str) -> Tracker:
        """Return a tracker of one member as it stands, or of a new one if there is none."""
        fleet, alone = self._fleet(), Tracker.__new__(Tracker)
        alone._set_up(self.settings.model_copy(update={"fleet": None}), self.model, fleet.kinds)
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
        return self._sources.copy()

    @property
    def particle_count(self) -> int:
        """How many particles an ordinary row evaluates."""
        return self._engine.particle_count

    @property
    def memory_bytes(self) -> int:
        """An estimate of the most that the tracker holds, known before its first row."""
        model_bytes = 50_000 + 4 * _BYTES_PER_NODE * self._model_size
        model_bytes += sum(table.bytes for table in self.model.tables.values())
        return self._engine.memory_bytes + model_bytes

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
                return self._take(t, values, None)
        row = self.read_row(row)
        if row.seq is None:
            return self._take(row.t, row.values, row)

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
        reply = self._take(row.t, row.values, row)
        reply["seq"] = row.seq
        if source:
            reply["source"] = source
        self._sources[source] = row.seq
        self._keep(source, content, reply)
        return reply

    def _keep(self, source: str, row: dict[str, Any], reply: Reply) -> None:
        self._newest.pop(source, None)
        self._newest[source] = snapshots.Newest(row, reply)
        if len(self._newest) > _KEPT_REPLIES:
            del self._newest[next(iter(self._newest))]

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
    ) -> CalmRun | None:
        """Take rows from `start` in one kernel call, up to any that is amiss or needs a controller.

        Get the run's replies before the next row.
        """
        names, count = self.table_columns, min(self._run_length, most, len(rows) - start)
        if count < 2 or names is None or len(self._sources) + count > _MOST_SOURCES:
            return None
        columns = read_columns(rows[start : start + count], names, self._per_second, self.read_row)
        run = self._engine.take_calm(self.index, columns.first(columns.count_new(self._sources)))
        # What is read beyond a run's end is read in vain, so go by the last run's length.
        self._run_length = min(max(4 * len(run or ()), self._run_length // 4, 2), _LONGEST_RUN)
        if run:
            self.index, (self.latest,) = self.index + len(run), run.replies(len(run) - 1)
            last = run.last_of_sources()
            self._sources |= {source: columns.seqs[at] for source, at in last.items()}
            for source, at in list(last.items())[-_KEPT_REPLIES:]:
                row = read_row(columns.rows[at]).canonical
                self._keep(source, row, run.replies(at, at + 1)[0])
        return run

    @property
    def table_columns(self) -> list[str] | None:
        """The values in a row of `update_table`, after its time; None if that takes no rows."""
        return self._engine.table_columns

    def update_table(self, table: Reals, out: Reals) -> int:
        """Take the leading rows of a table that need no controller, and return how many.

        Times are in seconds, and NaN is missing. Each row of `out` gets the time, the `loglik`, the
        means and the stds. Both are C-ordered float64 matrices of as many rows.
        """
        widths = 1 + len(self.table_columns or ()), 2 + 2 * len(self.states)
        for array, width in zip((table, out), widths, strict=True):
            if array.shape != (len(table), width) or array.dtype != float or not array.flags.carray:
                raise NestrackError(f"the table and its estimates need widths of {widths}")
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
        return reply

    def forecast(self, horizon: float, key: str | int | None = None) -> dict[str, Any]:
        """Return `t`, `mean` and `std`, `horizon` seconds ahead. Nothing is changed."""
        engine, index = self._picked(key)
        return engine.forecast(horizon, index)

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

    def configure(self, **changes: Any) -> None:
        """Change `params`, `gate`, `late` or `tuning={"params": ...}` from the next row on.

        Parameters that aren't named keep their values; `tuning.params` is replaced whole. If this
        raises SettingsError or ModelError, nothing has changed.
        """
        try:
            asked = Changes.model_validate(changes)
        except ValidationError as error:
            raise SettingsError(describe(error)) from None
        self._engine.configure(asked.applied_to(self.settings), asked.params or ())
        self.settings = self._engine.settings

    def add_innovations(self) -> None:
        """Turn the setting `innovations` on. It changes nothing else in the replies."""
        self._engine.configure(self.settings.model_copy(update={"innovations": True}), ())
        self.settings = self._engine.settings

    def smoother(self) -> Smoother:
        """Start keeping the rows from here on, to give each one's estimate given them all.

        A tracker has one smoother at a time. Its replies stay as they would have been.
        """
        return self._engine.smoother(self.index)

    def mark(self) -> Mark:
        return Mark(self._fleet().revision, self.sources)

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
            sources={name: seq for name, seq in self._sources.items() if known.get(name) != seq},
            newest=self._newest,
        )
        stored = self._fleet().export(since.revision) if since else self._engine.export()
        return snapshots.write(header, stored, large, tables)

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
            for base, part in chain(map(snapshots.read, earlier), [(header, stored)]):
                tracker._engine.restore(part)
                tracker._sources |= base.sources
        except SnapshotError:
            raise
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
            cause = describe(error) if isinstance(error, ValidationError) else str(error)
            code = error.code if isinstance(error, NestrackError) else "invalid"
            raise SnapshotError(f"the snapshot can't be used: {cause}", code) from None
        tracker.index, tracker.latest = header.index, header.latest
        tracker._newest = header.newest
        return tracker


def _read_settings(settings: Settings | Mapping[str, Any]) -> Settings:
    try:
        return settings if isinstance(settings, Settings) else Settings.model_validate(settings)
    except ValidationError as error:
        raise SettingsError(describe(error)) from None
