"""The track-oriented Poisson multi-Bernoulli filter (Williams, 2015), on Gaussian sums.

Targets that have never been detected are a Poisson process. Every other is a track, which exists
with some probability. A scan weighs each track by the detections near it, finds the marginal
probability of each pairing, and begins a track at each detection that may be new.

A track may also be hidden for a spell, and has a chance of being in sight that each miss lowers.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from nestrack.algorithms.base import MOVE, Belief, Filter, Step
from nestrack.algorithms.gaussian.gaussian_sum import GaussianSum, default_components
from nestrack.algorithms.mixtures import GaussianMixture, even_normals
from nestrack.algorithms.targets.beliefs import TracksBelief, from_arrays
from nestrack.algorithms.targets.linear_noise import move_noise, sensor_noise
from nestrack.algorithms.targets.scans import Group, Scan
from nestrack.algorithms.targets.surroundings import Surroundings, read_by, sight_over
from nestrack.errors import NestrackError
from nestrack.kernels.core.arrays import NO_MATRIX, NO_VECTOR, Reals
from nestrack.kernels.gaussian.gaussian_sum import SUMMARY_SIZE, refine
from nestrack.kernels.gaussian.programs import BRANCHES, CURVED
from nestrack.kernels.gaussian.reduction import MODE
from nestrack.kernels.rows.opening import next_pace
from nestrack.kernels.targets.absorbing import CLUTTER, LOG_ODDS, MARKS, absorb
from nestrack.kernels.targets.advancing import Lives, Motion, advance
from nestrack.kernels.targets.detectability import chances_of, miss_tracks
from nestrack.kernels.targets.linear_maps import NO_NOISE, Noise
from nestrack.kernels.targets.pairing import Hypotheses
from nestrack.kernels.targets.scan_sensors import Sensors
from nestrack.kernels.targets.shifting import shift_tracks
from nestrack.kernels.targets.tracks import (
    EXISTENCE,
    FAINTEST,
    FIELDS,
    Tracks,
    summarise_tracks,
)
from nestrack.kernels.targets.whole_scan import mark_and_pair, take_scan
from nestrack.model import ModelLimits
from nestrack.model.language.distributions import Normal
from nestrack.model.language.graph import leaves
from nestrack.model.tapes.scalars import ELAPSED
from nestrack.model.tapes.substeps import MOST_SUBSTEPS
from nestrack.rows import MOST_DETECTIONS
from nestrack.settings import TargetSettings

_POINTS, _PATTERNS_KEPT = 128, 256
# Under a field of view, the undetected are resolved this much more finely than a track is.
_FINENESS = 30.0
# A row of a model with rates moves no more Gaussians than this, over all its sub-steps.
_MOST_MOVES = 1_000_000
_MOST_LINEARISATIONS = 3


_NO_CLUTTER = (
    "a detection lies where `targets.clutter.observe` gives no clutter, so it was taken for a new "
    "target; if clutter can lie there, widen that"
)


@dataclass(slots=True)
class ScanStep(Step):
    scans: Sequence[Scan] = ()
    index: int = 0
    """The row's, which labels the tracks that it begins."""


class PoissonMultiBernoulli(Filter):
    defaults: ClassVar[dict[str, Any]] = {}

    def __init__(
        self, single: GaussianSum, targets: TargetSettings, limits: ModelLimits | None = None
    ) -> None:
        """`single` is the filter of one target, whose programs and size each track has."""
        super().__init__(single.model, single.settings, ())
        model = self.model
        self._programs, self._most = single.programs, single.most
        self._targets, self._most_tracks = targets, targets.max_tracks or 0
        self.surroundings = Surroundings(model, targets, self.layout, limits)
        self.kinds = single.kinds
        self._size = len(model.columns)
        self._most_undetected = max(
            default_components(model), len(self._programs.prior), self._most
        )
        self._fineness = _FINENESS if len(self.surroundings.columns) else 1.0
        self._sensors: dict[Sequence[str], Sensors] = {}
        read = leaves(model.initial.values(), "scalar")
        self._read_by_prior = [self.layout.places[leaf.value] for leaf in read]
        self._prior: tuple[list[float], tuple[Reals, Reals]] | None = None
        laws = [*model.marginals.values(), *self.surroundings.laws.values()]
        sensed = {x.value for law in laws for x in leaves(law.parameters(), "scalar")}
        self._own_values = [x for x in model.attributes if x in sensed]
        self._own_values += [x for x in model.observations if sensed & {f"y:{x}", f"has:{x}"}]
        """The attributes and readings of a detection that its sensors or the clutter read."""
        self._nothing: Tracks = (
            np.zeros((1, FIELDS)),
            np.zeros(2, np.int64),
            np.empty(0),
            np.empty((0, self._size + 1, self._size)),
        )

    @cached_property
    def _noise(self) -> Noise:
        program = self._programs.move
        if program[BRANCHES] > 1 or MODE in self.kinds or program[CURVED] == program[CURVED + 1]:
            return NO_NOISE
        return move_noise(self.model, [*self._programs.motion.columns.values()], self.layout.places)

    @property
    def particle_count(self) -> int:
        """The sigma points of the usual number of tracks, about."""
        return self._most_tracks * self._size * len(self._programs.motion) // 2 + 1

    @property
    def belief_bytes(self) -> int:
        """At the limit, most tracks are faint and have few components."""
        components = self._most_tracks * min(max(self._most, 1), 2) + 4 * self._most_undetected
        return 8 * components * ((self._size + 1) ** 2 + FIELDS)

    def apply(
        self,
        belief: Belief | None,
        step: Step,
        finish: Callable[[Belief | None, Step], Belief] | None = None,
    ) -> Belief:
        return self.step(belief, step)

    def step(self, belief: Belief | None, step: Step) -> Belief:
        """Take a whole row: its sub-steps too, since targets are born and die once for all."""
        assert isinstance(step, ScanStep) and isinstance(belief, TracksBelief | None)
        scalars, scans = step.scalars, step.scans
        tracks, motion, note = self._motion_after(belief, step)
        loglik = 0.0 if belief or len(self._born(scalars)[0]) else -math.inf
        pace, waited = (belief.pace, belief.waited + scalars.item(ELAPSED)) if belief else (0, 0)
        shift = np.zeros((2, self._size)) if len(self.surroundings.shifted) else None
        if shift is not None and belief and belief.shift is not None and not scans:
            shift[1] = belief.shift[1]
        if len(scans) == 1 and len(scans[0]) == 1 and self._is_plain(scans[0][0]):
            tracks, evidence, remark = self._take_whole(tracks, motion, scans[0][0], step, shift)
            loglik, note = loglik + evidence, note or remark
        else:
            tracks = advance(tracks, motion, self.kinds, self._most)
            for scan in scans:
                if shift is not None and scan:
                    tracks = self._shifted(tracks, scan, scalars, shift)
                tracks, evidence, remark = self._update(tracks, scan, step)
                loglik, note = loglik + evidence, note or remark
        if scans:
            pace, waited = next_pace(pace, waited), 0
        if len(tracks[0]) > 1 + self._most_tracks:
            tracks = _strongest(tracks, self._most_tracks)
            note = f"there were over {self._most_tracks:,} tracks (`targets.max_tracks`)"
            note += ", so the faintest were dropped"
        return TracksBelief(
            loglik, 1.0, [], [], tracks, min(pace, 1e100), min(waited, 1e100), shift, note=note
        )

    def lives(self, belief: TracksBelief, elapsed: float) -> Lives:
        """Return what `advance` needs to know of so much time after a belief."""
        # Until the scans' pace is known, the time since the last is taken for it.
        scans = elapsed / (belief.pace or belief.waited + elapsed or 1.0)
        return *self._targets.over(elapsed, scans), *sight_over(self._targets.hidden, elapsed)

    def _motion_after(self, belief: TracksBelief | None, step: Step) -> tuple[Tracks, Motion, str]:
        """Return the tracks that a row starts from, what happens to them first, and any note."""
        tracks, moves, note = self._nothing, NO_MATRIX, ""
        lives = 0.0, self._targets.at_start, 1.0, 0.0
        if belief is not None:
            lives = self.lives(belief, step.scalars.item(ELAPSED))
            if lives[0] > FAINTEST:
                tracks = belief.tracks
                moves, note = self._moves(belief, step)
        return tracks, self._motion(moves, lives, step.scalars), note

    def _motion(self, moves: Reals, lives: Lives, scalars: Reals) -> Motion:
        limits = self._most_undetected, self._fineness
        return self._programs.move, self._noise, moves, lives, *self._born(scalars), *limits

    def move(self, tracks: Tracks, belief: TracksBelief, step: Step) -> Tracks:
        """Move any tracks as a step does those of a belief, with no births or deaths."""
        motion = self._motion(self._moves(belief, step)[0], (1.0, 0.0, 1.0, 0.0), step.scalars)
        return advance(tracks, motion, self.kinds, self._most)

    def _born(self, scalars: Reals) -> tuple[Reals, Reals]:
        """Return the weights and Gaussians of a new target."""
        read = [scalars[place] for place in self._read_by_prior]
        if self._prior is None or self._prior[0] != read:
            self._prior = read, refine(
                self._programs.start, scalars, self.kinds, self._most_undetected, 1.0,
                np.ones(1), np.empty((1, 1, 0)), np.zeros(SUMMARY_SIZE),
            )  # fmt: skip
        return self._prior[1]

    def _moves(self, belief: TracksBelief, step: Step) -> tuple[Reals, str]:
        """Return the scalars of each sub-step, and a note if there are too few."""
        scalars = step.scalars
        if step.motion != MOVE:
            return NO_MATRIX, ""
        if not self.substeps:
            return scalars[None], ""
        most = min(MOST_SUBSTEPS, 1 + _MOST_MOVES // (1 + len(belief.tracks[2])))
        plan = self.substeps.plan(scalars, *self._judged(belief), most)
        return np.ascontiguousarray(plan.scalars), plan.note

    def _judged(self, belief: TracksBelief) -> tuple[Reals, Reals]:
        """Return the moments of the likely tracks that lie furthest out, or of the undetected."""
        tracks = belief.tracks
        rows = summarise_tracks(tracks, self.kinds, 0.1, NO_VECTOR)[1][:, FIELDS + 1 :]
        if len(rows):
            means = rows[:, : self._size]
            rows = rows[np.unique(abs(means).argmax(axis=0))[:4]]
        elif tracks[1][1]:
            heaviest = tracks[3][tracks[2][: tracks[1][1]].argmax()]
            rows = np.concatenate([heaviest[0], np.hypot.reduce(heaviest[1:])])[None]
        rows = rows if len(rows) else np.zeros((1, 2 * self._size))
        return rows[:, : self._size], rows[:, self._size :]

    def _is_plain(self, group: Group) -> bool:
        """Tell whether `take_scan` does all that these detections need."""
        world = self.surroundings
        if self._own_values or len(world.columns) or self.model.spec.bounds:
            return False
        return not (len(world.shifted) and _is_curved(self._sensors_of(group.names)))

    def _take_whole(
        self, tracks: Tracks, motion: Motion, group: Group, step: ScanStep, shift: Reals | None
    ) -> tuple[Tracks, float, str]:
        world, sensors = self.surroundings, self._sensors_of(group.names)
        chance, rate = world.levels(step.scalars)
        tracks, loglik, strays = take_scan(
            tracks, motion, self.kinds, self._most, sensors, step.scalars, group[1:],
            world.odds_tape, even_normals(len(sensors[1]) or 1, _POINTS), world.shifted,
            NO_MATRIX if shift is None else shift, chance, float(step.index * MOST_DETECTIONS),
        )  # fmt: skip
        return tracks, loglik - rate, _NO_CLUTTER if strays and rate else ""

    def _shifted(self, tracks: Tracks, scan: Scan, scalars: Reals, shift: Reals) -> Tracks:
        group, world = max(scan, key=_count) if scan[1:] else scan[0], self.surroundings
        if self._own_values:
            places, values = self._own_scalars(group)
            scalars = scalars.copy()
            scalars[places] = np.median(values, axis=0)
        chance = 0.9 if len(world.columns) else world.levels(scalars)[0]
        sensors = self._sensors_of(group.names)
        is_curved = _is_curved(sensors)
        for _ in range(_MOST_LINEARISATIONS if is_curved else 1):
            before = shift[0].copy() if is_curved else None
            tracks = shift_tracks(
                tracks, sensors, scalars, self.kinds, world.shifted, group.readings, chance, shift
            )
            # Curved sensors are linearised again after a shift of over ten of its own sds.
            if before is None or ((shift[0] - before) ** 2 <= 100 * shift[1]).all():
                break
        return tracks

    def _update(self, tracks: Tracks, scan: Scan, step: ScanStep) -> tuple[Tracks, float, str]:
        scalars, world = step.scalars, self.surroundings
        chance, rate = world.levels(scalars)
        hypotheses, marks = self._pair_all(tracks, scan, scalars)
        missed = NO_VECTOR
        if len(world.columns):
            field = world.tape, world.columns, even_normals(len(world.columns), _POINTS)
            with np.errstate(divide="ignore"):
                hypotheses[2][:] += np.log(chances_of(field, scalars, hypotheses[3]))
            chance, sizes = 1.0, (self._most, self._most_undetected)
            tracks, missed = miss_tracks(tracks, field, scalars, self.kinds, *sizes, _FINENESS)
        label = float(step.index * MOST_DETECTIONS)
        tracks, loglik, strays = absorb(
            tracks, missed, hypotheses, chance, marks, label, self.kinds, self._most
        )
        return tracks, loglik - rate, _NO_CLUTTER if strays and rate else ""

    def _pair_all(self, tracks: Tracks, scan: Scan, scalars: Reals) -> tuple[Hypotheses, Reals]:
        """Return a scan's hypotheses, and the marks of its detections."""
        if len(scan) == 1 and not self._own_values:
            return self._pair(tracks, scan[0], scalars)
        none, empty = np.empty(0, np.int64), self._nothing
        parts, all_marks, first = [(none, none, empty[2], empty[3])], [np.empty((MARKS, 0))], 0
        for group, own in (part for whole in scan for part in self._alike(whole, scalars)):
            (owners, detections, logs, gaussians), marks = self._pair(tracks, group, own)
            parts.append((owners, detections + first, logs, gaussians))
            all_marks.append(marks)
            first += len(group.readings)
        owners, detections, logs, gaussians = map(np.concatenate, zip(*parts, strict=True))
        return (owners, detections, logs, gaussians), np.hstack(all_marks)

    def _own_scalars(self, group: Group) -> tuple[list[int], Reals]:
        """Return the places of the scalars that each detection sets, and their values in each."""
        columns = dict(zip(self.model.attributes, group.attributes.T, strict=True))
        columns = {name: columns[name] for name in self._own_values if name in columns}
        for name, readings in zip(group.names, group.readings.T, strict=True):
            if name in self._own_values:
                columns |= {f"y:{name}": readings, f"has:{name}": np.ones(len(readings))}
        values = np.array([*columns.values()]).reshape(len(columns), len(group.readings))
        return [self.layout.places[name] for name in columns], values.T

    def _alike(self, group: Group, scalars: Reals) -> Iterator[tuple[Group, Reals]]:
        """Yield the parts of a group whose detections set the same scalars, with those."""
        (places, values), parts = self._own_scalars(group), dict[tuple[float, ...], list[int]]()
        for at, line in enumerate(values.tolist()):
            parts.setdefault(tuple(line), []).append(at)
        names, readings, positions, attributes, codes = group
        for line, own in parts.items():
            given, own_codes = scalars.copy(), codes[own] if len(codes) else codes
            given[places] = line
            yield Group(names, readings[own], positions[own], attributes[own], own_codes), given

    def _pair(self, tracks: Tracks, group: Group, scalars: Reals) -> tuple[Hypotheses, Reals]:
        sensors, odds = self._sensors_of(group.names), self.surroundings.odds_tape
        normals = even_normals(len(sensors[1]) or 1, _POINTS)
        hypotheses, marks = mark_and_pair(
            tracks, sensors, scalars, self.kinds, self._most, group[1:], odds, normals
        )
        if self.model.spec.bounds:  # A detection outside them is set aside.
            places = [self.model.observations.index(name) for name in group.names]
            low, high = self.model.bounds.readings(self.layout.params(scalars))[places].T
            outside = ((group.readings < low) | (group.readings > high)).any(axis=1)
            marks[CLUTTER, outside], marks[LOG_ODDS, outside] = 0.0, -math.inf
        return hypotheses, marks

    def _sensors_of(self, names: tuple[str, ...]) -> Sensors:
        if (sensors := self._sensors.get(names)) is None:
            if len(self._sensors) >= _PATTERNS_KEPT:
                self._sensors.clear()
            sensors = self._sensors[names] = self._describe(names)
        return sensors

    def _describe(self, names: tuple[str, ...]) -> Sensors:
        model, program = self.model, self._programs.expectation(names)
        laws = [model.marginals[name] for name in names]
        read = read_by(node for law in laws for node in (law.location(), law.scale()))
        curved = program[program[CURVED] : program[CURVED + 1]].tolist()
        columns = list(dict.fromkeys([*curved, *map(model.columns.index, read)]))
        weighing = self._programs.sensing(sum(1 << model.observations.index(x) for x in names))
        normal = all(
            isinstance(law, Normal) and law is model.observe[name] and not read_by([law.scale()])
            for name, law in zip(names, laws, strict=True)
        )
        linear = not (normal or curved or MODE in self.kinds)
        noise = sensor_noise(model, names, self.layout.places) if linear else NO_NOISE
        return (
            program,
            np.array(columns, np.int64),
            np.concatenate(weighing),
            np.cumsum([0, *map(len, weighing)]),
            np.array([self.layout.places[f"y:{name}"] for name in names]),
            np.array([name in model.angles for name in names], np.int64),
            self.surroundings.clutter_tape(names),
            normal or noise is not NO_NOISE,
            noise,
        )

    def summarise(self, belief: TracksBelief, least: float) -> tuple[float, Reals]:
        """Return what `summarise_tracks` does, with the error of the shift in the sds."""
        shared = NO_VECTOR if belief.shift is None else belief.shift[1]
        return summarise_tracks(belief.tracks, self.kinds, least, shared)

    def track(self, belief: TracksBelief, number: int) -> GaussianMixture:
        _, starts, weights, gaussians = belief.tracks
        own = slice(starts[number], starts[number + 1])
        mixture = GaussianMixture(weights[own], gaussians[own, 0], gaussians[own, 1:], self.kinds)
        return mixture if belief.shift is None else mixture.widened(np.sqrt(belief.shift[1]))

    def covariance(self, belief: Belief) -> Reals:
        raise NestrackError("several targets have no one covariance")

    def sample(self, belief: Belief, count: int, key: int) -> Reals:
        raise NestrackError("several targets have no one state to draw")

    def export(self, belief: Belief) -> list[Reals]:
        assert isinstance(belief, TracksBelief)
        return belief.as_arrays()

    def rebuild(self, arrays: list[Reals]) -> TracksBelief:
        limits = self._most_tracks, self._most, self._most_undetected
        return from_arrays(arrays, self._size, len(self.surroundings.shifted) > 0, *limits)


def _is_curved(sensors: Sensors) -> bool:
    return sensors[0].item(CURVED) < sensors[0].item(CURVED + 1)


def _count(group: Group) -> int:
    return len(group.readings)


def _strongest(tracks: Tracks, count: int) -> Tracks:
    table, starts, weights, gaussians = tracks
    kept, sizes = np.zeros(len(table), bool), np.diff(starts)
    kept[0] = kept[1 + np.argsort(-table[1:, EXISTENCE], kind="stable")[:count]] = True
    parts = np.repeat(kept, sizes)
    return table[kept], np.append(0, sizes[kept].cumsum()), weights[parts], gaussians[parts]
