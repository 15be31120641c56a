"""The engine of a session that tracks several targets in clutter."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from operator import itemgetter
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from nestrack.algorithms.base import Belief, Step
from nestrack.algorithms.targets.pmb import PoissonMultiBernoulli, ScanStep
from nestrack.algorithms.targets.resolution import resolve_targets
from nestrack.algorithms.targets.scans import Detection, ScanReader, Sorted
from nestrack.control.adjustment import Adjustment
from nestrack.control.clock import unit_note
from nestrack.control.history import MOST_SEGMENTS
from nestrack.control.stepping import Count, FilterState, Reading, Stepper, void
from nestrack.control.supervisor import Supervisor
from nestrack.engines.base import Engine, Reply, Stored
from nestrack.engines.single import Supervision, read_number
from nestrack.errors import NestrackError, RowError
from nestrack.forecast import look_ahead
from nestrack.kernels.core.arrays import Reals
from nestrack.kernels.targets.tracks import DETECTION, FIELDS, LABEL
from nestrack.model import Model, ModelLimits
from nestrack.posterior import Readout
from nestrack.rows import CheckedRow
from nestrack.settings import Settings

# What a late scan may shift a track by, squared and in sds per column, for it to keep its id.
_SAME_TRACK = 9.0
_DETECTION_BYTES, _ROWS_KEPT = 300, 256


class _Stored(Supervision):
    ids: list[tuple[float, Count]]
    next_id: Annotated[Count, Field(ge=1)]


class _ScanStepper(Stepper):
    """Hands a reading's detections to the filter."""

    def __init__(self, algorithm: PoissonMultiBernoulli, params: Mapping[str, float]) -> None:
        super().__init__(algorithm, params, 0)
        self._reader, world = ScanReader(self.model), algorithm.surroundings
        self._newest: tuple[Sequence[Detection], Sorted] | None = None
        self._needed_to_scan = self._awaited_in([world.chance, world.rate])
        for bit, name in enumerate(self.model.observations if world.laws else ()):
            self._needed_to_weigh[bit] |= self._awaited_in(world.laws[name].parameters())

    def sort(self, detections: Sequence[Detection]) -> Sorted:
        if self._newest is None or self._newest[0] is not detections:
            self._newest = detections, self._reader.sort(detections)
        return self._newest[1]

    def check_inputs(self, before: FilterState, readings: Iterable[Reading]) -> None:
        readings = list(readings)
        super().check_inputs(before, readings)
        missing = self._needed_to_scan - before.held.keys()
        for reading in readings if missing else ():
            missing = missing - reading.values.keys()
            if missing and reading.detections is not None:
                names = ", ".join(sorted(missing))
                raise RowError(f"`targets` needs a value for {names}, here or in an earlier row")

    def step_for(self, before: FilterState, reading: Reading, scalars: Reals | None = None) -> Step:
        step, detections = super().step_for(before, reading, scalars), reading.detections
        # A reading that has detections but observes nothing is being tried without them.
        seen = detections is not None and (reading.observed or not detections)
        scans = self.sort(detections).scans if seen and detections is not None else ()
        return ScanStep(step.motion, step.scalars, 0, 0, scans=scans, index=reading.index)


class SeveralTargets(Engine):
    """The filter labels a track by its first detection. It gets an id when it is first reported."""

    def __init__(self, asked: Settings, model: Model, limits: ModelLimits | None = None) -> None:
        self.model, self._limits = model, limits
        self.settings, self._filter, kind = resolve_targets(asked, model, limits)
        assert self.settings.targets
        self.kinds, self._targets = [kind], self.settings.targets
        self._increments = frozenset(model.increments)
        self._next_id = 1
        self.reset()

    def reset(self) -> None:
        """Ids go on from the last."""
        self._supervise()
        self._ids: dict[float, int] = {}

    def _supervise(self) -> None:
        self._stepper = _ScanStepper(self._filter, self.settings.params)
        self._supervisor = Supervisor(self._stepper, self.settings)
        self._readout = Readout(self._stepper, self.settings.quantiles)

    def configure(self, asked: Settings, given: Collection[str]) -> None:
        settings = resolve_targets(asked, self.model, self._limits)[0]
        state, provisional = self._supervisor.export(), self._supervisor.provisional
        adjustment = Adjustment(self._stepper, self.settings, settings, given)
        for each in (state, provisional.before) if provisional else (state,):
            adjustment.apply(each)
        self.settings = settings
        self._supervise()
        self._supervisor.restore(state, provisional)

    @property
    def particle_count(self) -> int:
        return self._filter.particle_count

    @property
    def memory_bytes(self) -> int:
        beliefs = 6 + bool(self.settings.late) * MOST_SEGMENTS // 2
        scans = _ROWS_KEPT if self.settings.late else 2
        detections = (self._targets.max_tracks or 0) // 20
        return beliefs * self._filter.belief_bytes + scans * detections * _DETECTION_BYTES

    def take(
        self, index: int, t: float | None, given: Mapping[str, Any], row: CheckedRow | None
    ) -> Reply:
        supervisor, before = self._supervisor, self._supervisor.now
        first = before.belief is None
        t = (0.0 if first else before.t + 1) if t is None else t
        reading, ignored = self._read(index, t, given, row.detections if row else None)
        outcome = supervisor.take(reading)
        now, own = supervisor.now, outcome.filtered.belief
        assert own is not None and now.belief is not None
        reply: Reply = {"type": "estimate", "index": index, "t": now.t}
        count, rows = self._filter.summarise(now.belief, self._targets.confirm)
        if own is not now.belief:
            self._after_late_scan(before, own, rows)
        reply["count"], reply["tracks"] = count, self._tracks(now, rows)
        reply |= {"ess": 1.0, "loglik": own.loglik, "status": "ok", "filter": self.kinds[0]}
        if note := own.note or (first and not self.settings.time_unit and unit_note(t)):
            reply["note"] = note
        if outcome.withdrawn:
            reply["withdrawn"] = list(outcome.withdrawn)
        if ignored:
            reply["ignored"] = sorted(ignored)
        # Tracks that a jump in time has ended may yet come back.
        if len(self._ids) > 2 * len(now.belief.arrays[0]) + 64 and not supervisor.provisional:
            labels = now.belief.arrays[0][:, LABEL].tolist()
            self._ids = {label: self._ids[label] for label in labels if label in self._ids}
        return reply

    def _read(
        self,
        index: int,
        t: float,
        given: Mapping[str, Any],
        detections: list[dict[str, float | str]] | None,
    ) -> tuple[Reading, set[str]]:
        places, values, ignored = self._stepper.targets, {}, set()
        for name, value in given.items():
            if (number := read_number(name, value, name in places)) is None:
                continue
            if name not in places:
                ignored.add(str(name))
            elif places[name][1]:
                cure = f'send "detections": [{{"{name}": ...}}], an object for each detection'
                raise RowError(f"values.{name}: this session tracks several targets; {cure}")
            else:
                values[name] = number
        reading = Reading(index, t, values, 0, not self._increments.isdisjoint(values))
        if detections is not None:
            _, reading.observed, unknown = self._stepper.sort(detections)
            reading.detections = detections
            ignored.update(unknown)
            for name, source in self.model.fallbacks.items():
                for found in [x[source] for x in detections if source in x][:1]:
                    values.setdefault(name, float(found))
        return reading, ignored

    def _tracks(self, filtered: FilterState, rows: Reals) -> list[dict[str, Any]]:
        """Describe the tracks of a summary, in order of id."""
        ids, states, size = self._ids, self.model.states, len(self.model.columns)
        moments = rows[:, FIELDS + 1 :].reshape(-1, size)  # Each track's mean, and then its std.
        # Filling copies takes half the time of `dict(zip(...))`, which shows with many tracks.
        blank: dict[str, Any] = dict.fromkeys(states)
        named = [blank.copy() for _ in range(len(moments))]
        for state, column in zip(states, moments.T.tolist()):  # noqa: B905
            for numbers, number in zip(named, column):  # noqa: B905
                numbers[state] = number
        existences, labels, places = rows[:, :FIELDS].T.tolist()
        for label in labels:
            if label not in ids:
                ids[label], self._next_id = self._next_id, self._next_id + 1
        pairs = iter(named)
        tracks = [
            {
                "id": ids[label],
                "existence": existence,
                "mean": mean,
                "std": std,
                "detection": int(place) if place >= 0 else None,
            }
            for existence, label, place, mean, std in zip(existences, labels, places, pairs, pairs)  # noqa: B905
        ]
        if self.settings.covariance or self._readout:
            for at, track in enumerate(tracks):
                mean, std = moments[2 * at : 2 * at + 2].tolist()
                track |= self._extras(filtered, int(rows[at, FIELDS]), mean, std)
        return sorted(tracks, key=itemgetter("id"))

    def _extras(
        self, filtered: FilterState, number: int, mean: list[float], std: list[float]
    ) -> dict[str, Any]:
        assert filtered.belief is not None
        mixture, states = self._filter.track(filtered.belief, number), len(self.model.states)
        alone = FilterState(Belief((), 0.0, 1.0, mean, std), filtered.t, filtered.held)
        extras = self._readout.describe(alone, 0, mixture=mixture) if self._readout else {}
        if self.settings.covariance:
            extras["cov"] = mixture.covariance(mean, std)[:states, :states].tolist()
        return extras

    def _after_late_scan(self, before: FilterState, own: Belief, rows: Reals) -> None:
        """Point a summary at the late row's detections, and keep the ids of its tracks.

        A track may now begin at a late detection, and so under another label.
        """
        assert before.belief is not None
        places = dict(own.arrays[0][:, [LABEL, DETECTION]].tolist())
        rows[:, DETECTION] = [places.get(label, -1) for label in rows[:, LABEL].tolist()]
        earlier = self._filter.summarise(before.belief, self._targets.confirm)[1]
        gone = earlier[~np.isin(earlier[:, LABEL], rows[:, LABEL])]
        means = slice(FIELDS + 1, FIELDS + 1 + len(self.model.columns))
        for row in rows if len(gone) else ():
            if row[LABEL] not in self._ids and len(gone):
                gaps = gone[:, means] - row[means]
                angles = [column in self.model.angles for column in self.model.columns]
                gaps = np.where(angles, (gaps + math.pi) % math.tau - math.pi, gaps)
                spreads = np.hypot(gone[:, means.stop :], row[means.stop :]) + 1e-300
                squares = (np.minimum(abs(gaps), 1e3 * spreads) / spreads) ** 2
                nearest = squares.sum(axis=1).argmin()
                if squares[nearest].max() < _SAME_TRACK and gone[nearest, LABEL] in self._ids:
                    self._ids[float(row[LABEL])] = self._ids.pop(gone[nearest, LABEL])
                    gone = np.delete(gone, nearest, axis=0)

    def forecast(self, horizon: float, index: int) -> dict[str, Any]:
        stepper, now = self._stepper, self._supervisor.now
        if now.belief is None:
            reading = Reading(index, 0.0, {}, 0, False)
            stepper.check_inputs(now, (reading,))
            if void(now := stepper.advance(now, reading)):
                raise NestrackError("`initial` gives NaN or infinity")
        ahead = look_ahead(stepper, now, self._supervisor.pace, horizon, index)
        assert ahead.belief is not None
        count, rows = self._filter.summarise(ahead.belief, self._targets.confirm)
        # With no scan, existence only falls; so these tracks have their ids, and none is given out.
        rows = rows[np.isin(rows[:, LABEL], list(self._ids))]
        rows[:, DETECTION] = -1
        return {"t": now.t + horizon, "count": count, "tracks": self._tracks(ahead, rows)}

    def particles(self, count: int, index: int) -> dict[str, list[float]]:
        raise NestrackError("several targets have no one cloud of particles; read `tracks`")

    def export(self) -> Stored:
        beliefs: dict[Belief, int] = {}
        fields = _Stored.model_construct(
            state=self._supervisor.export(),
            provisional=self._supervisor.provisional,
            ids=list(self._ids.items()),
            next_id=self._next_id,
        )
        return Stored(fields.model_dump(context=beliefs), [*map(self._filter.export, beliefs)])

    def restore(self, stored: Stored) -> None:
        beliefs = dict(enumerate(map(self._filter.rebuild, stored.arrays)))
        fields = _Stored.model_validate(stored.fields, context=beliefs)
        if any(number >= fields.next_id for _, number in fields.ids):
            raise ValueError("its tracks have ids that it never gave out")
        states = [fields.state, *([fields.provisional.before] if fields.provisional else [])]
        for segment in (segment for state in states for segment in state.history.segments):
            for reading in segment.readings:
                self._stepper.sort(reading.detections or ())
                if reading.rounds or reading.renewed:
                    raise ValueError("its recent rows don't fit its filter")
        self._supervisor.restore(fields.state, fields.provisional)
        self._ids, self._next_id = dict(fields.ids), fields.next_id
