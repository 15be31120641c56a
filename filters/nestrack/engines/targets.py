"""The engine of a session that tracks several targets in clutter."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any
from zlib import crc32

import numpy as np

from nestrack.algorithms.base import Belief
from nestrack.algorithms.mixtures import GaussianMixture
from nestrack.algorithms.targets.beliefs import TracksBelief
from nestrack.algorithms.targets.resolution import resolve_targets
from nestrack.algorithms.targets.scans import class_code
from nestrack.control.clock import unit_note
from nestrack.control.stepping import FilterState, Reading
from nestrack.control.timeline import MOST_SPANS
from nestrack.engines.base import Engine, Reply, Stored
from nestrack.engines.scans.names import TrackNames
from nestrack.engines.scans.smoother import TrackSmoother
from nestrack.engines.scans.stepper import ScanStepper, tracks_of
from nestrack.engines.scans.stored import StoredTargets, read_stored
from nestrack.engines.scans.timeline import ScanTimeline
from nestrack.errors import NestrackError
from nestrack.forecast import look_ahead
from nestrack.kernels.core.arrays import Reals
from nestrack.kernels.targets.tracks import DETECTION, EXISTENCE, FIELDS, LABEL
from nestrack.model import Model, ModelLimits
from nestrack.posterior import Readout
from nestrack.posterior.beliefs import Beliefs
from nestrack.rows import CheckedRow
from nestrack.settings import Settings

_DETECTION_BYTES, _ROWS_KEPT, _DIGESTS_KEPT = 300, 256, 4096
_REPEATED = "this scan repeats one of the same time and source, so its detections were not used"


class SeveralTargets(Engine):
    def __init__(self, asked: Settings, model: Model, limits: ModelLimits | None = None) -> None:
        self.model, self._limits = model, limits
        self.settings, self._filter, kind = resolve_targets(asked, model, limits)
        assert self.settings.targets
        self.kinds, self._targets = [kind], self.settings.targets
        self._names = TrackNames(model, self.settings.params)
        self._smoother: TrackSmoother | None = None
        self.reset()

    def reset(self) -> None:
        """Ids go on from the last."""
        self._stepper = ScanStepper(self._filter, self.settings.params)
        self._timeline = ScanTimeline(self._stepper, self.settings)
        self._readout = Readout(self._stepper, self.settings.quantiles)
        self._names.ids, self._names.classes = {}, {}
        self._reported: list[tuple[int, int]] = []
        """With `keeps_beliefs`, the id and the number of each track in the last reply."""
        self._scans: dict[tuple[float, int], None] = {}
        """The time and digest of each scan that a row could still repeat, oldest first."""
        if self._smoother and not self._smoother.closed:
            self._smoother.begin(self._timeline.now, (), self._stepper.scalars)

    def configure(self, asked: Settings, given: Collection[str]) -> None:
        settings = resolve_targets(asked, self.model, self._limits)[0]
        stepper = ScanStepper(self._filter, settings.params)
        self._timeline = self._timeline.under(stepper, settings, given)
        self.settings, self._stepper, self._names.params = settings, stepper, settings.params
        self._readout = Readout(stepper, settings.quantiles)

    @property
    def particle_count(self) -> int:
        return self._filter.particle_count

    @property
    def memory_bytes(self) -> int:
        beliefs = 6 + bool(self.settings.late) * MOST_SPANS // 2
        scans = _ROWS_KEPT if self.settings.late else 2
        detections = (self._targets.max_tracks or 0) // 20
        return beliefs * self._filter.belief_bytes + scans * detections * _DETECTION_BYTES

    def take(
        self, index: int, t: float | None, given: Mapping[str, Any], row: CheckedRow | None
    ) -> Reply:
        timeline, names, before = self._timeline, self._names, self._timeline.now
        first = before.belief is None
        t = (0.0 if first else before.t + 1) if t is None else t
        reading, ignored = self._stepper.read_scan(index, t, given, row.detections if row else None)
        scan, note = self._identify(reading, row.source if row else ""), ""
        if scan in self._scans:
            reading.detections, reading.observed, note = None, 0, _REPEATED
        classes = self._stepper.sort(reading.detections).classes if reading.detections else {}
        smoother = self._smoother if self._smoother and not self._smoother.closed else None
        before_jump = timeline.recent(True) if smoother and timeline.is_provisional else None
        filtered, withdrawn = timeline.place(reading)

        now, own, belief = timeline.now, tracks_of(filtered), tracks_of(timeline.now)
        count, rows = self._filter.summarise(belief, self._targets.confirm)
        if own is not belief:
            self._after_late_scan(before, own, rows)
        names.classes |= classes
        names.number(rows)
        if self.keeps_beliefs:
            self._reported = sorted((names.ids[x[LABEL]], int(x[FIELDS])) for x in rows.tolist())
        self._remember(scan, now.t, bool(withdrawn))
        reply: Reply = {"type": "estimate", "index": index, "t": now.t}
        reply["count"], reply["tracks"] = count, self._tracks(now, rows)
        reply |= {"ess": 1.0, "loglik": own.loglik, "status": "ok", "filter": self.kinds[0]}
        if first and not self.settings.time_unit:
            note = unit_note(t)
        if own.note or note:
            reply["note"] = own.note or note
        if withdrawn:
            reply["withdrawn"] = list(withdrawn)
        if ignored:
            reply["ignored"] = sorted(ignored)
        if smoother:
            if before_jump and withdrawn and withdrawn[0] <= smoother.first:
                smoother.begin(*before_jump, self._stepper.scalars)
            smoother.add(reading, self._stepper.scalars, withdrawn)
            smoother.learn(names)
        if not timeline.is_provisional:  # Tracks that a jump in time has ended may yet come back.
            names.forget_others(belief.tracks[0])
        return reply

    def beliefs(self) -> Beliefs:
        """Return one for each track in the last reply."""
        now, size = self._timeline.now, len(self.model.columns)
        awaited = {name: np.nan for name, value in self.model.inputs.items() if value is None}
        scalars = self._stepper.varied({"t": now.t, **awaited, **now.held})
        tracks = (self._filter.track(tracks_of(now), number) for _, number in self._reported)
        none = Beliefs.of_gaussians(
            np.empty((0, size)), np.empty((0, size, size)), scalars[None][:0]
        )
        return Beliefs.joined([none, *(Beliefs.of_mixture(track, scalars) for track in tracks)])

    def _identify(self, reading: Reading, source: str) -> tuple[float, int] | None:
        """Return a scan's time and digest. Two sensors may both see nothing, so that has none."""
        if not reading.detections:
            return None
        rest = ascii([source, *sorted(reading.values.items())]) if source or reading.values else ""
        digest = crc32(rest.encode())
        for scan in self._stepper.sort(reading.detections).scans:
            for names, readings, _, attributes, codes in scan:
                numbers = readings.tobytes() + attributes.tobytes() + codes.tobytes()
                digest = crc32(numbers + " ".join(names).encode(), digest)
        return reading.t, digest

    def _remember(self, scan: tuple[float, int] | None, now: float, withdrew: bool) -> None:
        scans, oldest = self._scans, now - self.settings.late
        if withdrew:
            scans = self._scans = dict.fromkeys(x for x in scans if x[0] <= now)
        if scan:
            scans[scan] = None
        while scans and (len(scans) > _DIGESTS_KEPT or next(iter(scans))[0] < oldest):
            del scans[next(iter(scans))]

    def _tracks(self, state: FilterState, rows: Reals) -> list[dict[str, Any]]:
        """Describe the tracks of a summary, in order of id."""
        extras = [
            self._extras(
                state, self._filter.track(tracks_of(state), int(x[FIELDS])), x[FIELDS + 1 :]
            )
            for x in (rows if self.settings.covariance or self._readout else ())
        ]
        return self._names.describe(rows, extras)

    def _extras(self, state: FilterState, track: GaussianMixture, moments: Reals) -> dict[str, Any]:
        (mean, std), states = moments.reshape(2, -1).tolist(), len(self.model.states)
        alone = replace(state, belief=Belief(0.0, 1.0, mean, std))
        extras = self._readout.describe(alone, 0, mixture=track) if self._readout else {}
        if self.settings.covariance:
            extras["cov"] = track.covariance(mean, std)[:states, :states].tolist()
        return extras

    def _after_late_scan(self, before: FilterState, own: TracksBelief, rows: Reals) -> None:
        """Point a summary at the late row's detections, and keep the ids of its tracks."""
        places = dict(own.tracks[0][:, [LABEL, DETECTION]].tolist())
        rows[:, DETECTION] = [places.get(label, -1) for label in rows[:, LABEL].tolist()]
        earlier = self._filter.summarise(tracks_of(before), self._targets.confirm)[1]
        self._names.hand_over(earlier, rows)

    def forecast(self, horizon: float, index: int) -> dict[str, Any]:
        stepper, now, confirm = self._stepper, self._timeline.now, self._targets.confirm
        if now.belief is None:
            reading = Reading(index, 0.0, {}, 0, False)
            stepper.check_inputs(now, (reading,))
            if tracks_of(now := stepper.advance(now, reading)).is_impossible:
                raise NestrackError("`initial` gives NaN or infinity")
        reported = self._filter.summarise(tracks_of(now), confirm)[1][:, LABEL]
        ahead = look_ahead(stepper, now, self._timeline.pace, horizon, index)
        count, rows = self._filter.summarise(tracks_of(ahead), 0.0)
        # Those that are reported now are forecast while they exist, in sight or not.
        known = [label for label in reported.tolist() if label in self._names.ids]
        rows = rows[np.isin(rows[:, LABEL], known) & (rows[:, EXISTENCE] >= confirm)]
        rows[:, DETECTION] = -1
        return {"t": now.t + horizon, "count": count, "tracks": self._tracks(ahead, rows)}

    def particles(self, count: int, index: int) -> dict[str, list[float]]:
        raise NestrackError("several targets have no one cloud of particles; read `tracks`")

    def smoother(self, index: int) -> Any:
        extras = self._extras if self.settings.covariance or self._readout else None
        self._smoother = TrackSmoother(self._filter, index, self._targets.confirm, extras)
        self._smoother.begin(*self._timeline.recent(), self._stepper.scalars)
        self._smoother.learn(self._names)
        return self._smoother

    def export(self) -> Stored:
        beliefs: dict[Belief, int] = {}
        fields = StoredTargets.model_construct(
            timeline=self._timeline.export(beliefs),
            ids=list(self._names.ids.items()),
            next_id=self._names.next_id,
            classes=list(self._names.classes.values()),
            scans=list(self._scans),
        )
        return Stored(fields.model_dump(), [*map(self._filter.export, beliefs)])

    def restore(self, stored: Stored) -> None:
        fields, names = read_stored(stored.fields), self._names
        if any(number >= fields.next_id for _, number in fields.ids):
            raise ValueError("its tracks have ids that it never gave out")
        self._timeline.restore(fields.timeline, [*map(self._filter.rebuild, stored.arrays)])
        names.ids, names.next_id = dict(fields.ids), fields.next_id
        names.classes = {class_code(label): label for label in fields.classes}
        self._scans = dict.fromkeys(fields.scans)
