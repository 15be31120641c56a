"""The track-oriented Poisson multi-Bernoulli filter (Williams, 2015), on Gaussian sums.

Targets that have never been detected are a Poisson process. Every other is a track, which exists
with some probability. A scan weighs each track by the detections near it, finds the marginal
probability of each pairing, and begins a track at each detection that may be new.

A belief's arrays are laid out as in `kernels.targets.tracks`.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from nestrack.algorithms.base import MOVE, Belief, Filter, Step
from nestrack.algorithms.gaussian.gaussian_sum import GaussianSum, default_components
from nestrack.algorithms.mixtures import GaussianMixture, even_normals
from nestrack.algorithms.targets.scans import Group, Scan
from nestrack.algorithms.targets.surroundings import Surroundings, read_by
from nestrack.errors import NestrackError
from nestrack.kernels.core.arrays import NO_MATRIX, NO_VECTOR, Ints, Reals
from nestrack.kernels.gaussian.gaussian_sum import SUMMARY_SIZE, refine
from nestrack.kernels.gaussian.programs import CURVED
from nestrack.kernels.gaussian.reduction import ANGLE
from nestrack.kernels.targets.absorbing import absorb
from nestrack.kernels.targets.advancing import advance
from nestrack.kernels.targets.detectability import chances_of, miss_tracks
from nestrack.kernels.targets.pairing import Hypotheses, Sensors, pair
from nestrack.kernels.targets.tracks import (
    EXISTENCE,
    FAINTEST,
    FIELDS,
    Tracks,
    summarise_tracks,
)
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
        self._programs, self._kinds, self._most = single.programs, single.kinds, single.most
        self._targets, self._most_tracks = targets, targets.max_tracks or 0
        self.surroundings = Surroundings(model, targets, self.layout, limits)
        self._size = len(model.columns)
        self._most_undetected = max(
            default_components(model), len(self._programs.prior), self._most
        )
        self._fineness = _FINENESS if len(self.surroundings.columns) else 1.0
        self._sensors: dict[Sequence[str], Sensors] = {}
        read = leaves(model.initial.values(), "scalar")
        self._read_by_prior = [self.layout.places[leaf.value] for leaf in read]
        self._prior: tuple[list[float], tuple[Reals, Reals]] | None = None
        self._nothing: Tracks = (
            np.array([[0.0, 0.0, -1.0]]),
            np.zeros(2, np.int64),
            np.empty(0),
            np.empty((0, self._size + 1, self._size)),
        )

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
        assert isinstance(step, ScanStep)
        tracks, note = self._predict(belief, step)
        loglik = 0.0 if belief or len(self._born(step.scalars)[0]) else -math.inf
        for scan in step.scans:
            tracks, evidence = self._update(tracks, scan, step)
            loglik += evidence
        if len(tracks[0]) > 1 + self._most_tracks:
            tracks = _strongest(tracks, self._most_tracks)
            note = f"there were over {self._most_tracks:,} tracks (`targets.max_tracks`)"
            note += ", so the faintest were dropped"
        return Belief(tracks, loglik, 1.0, [], [], note)

    def _predict(self, belief: Belief | None, step: Step) -> tuple[Tracks, str]:
        targets = self._targets
        tracks, moves, note = self._nothing, NO_MATRIX, ""
        survival, births = 0.0, targets.at_start
        if belief is not None:
            survival, births = targets.over(float(step.scalars[ELAPSED]))
            if survival > FAINTEST:
                tracks = belief.arrays
                if step.motion == MOVE:
                    moves, note = self._moves(belief, step.scalars)
        tracks = advance(
            tracks, self._programs.move, moves, survival, births, *self._born(step.scalars),
            self._kinds, self._most, self._most_undetected, self._fineness,
        )  # fmt: skip
        return tracks, note

    def _born(self, scalars: Reals) -> tuple[Reals, Reals]:
        """Return the weights and Gaussians of a new target."""
        read = [scalars[place] for place in self._read_by_prior]
        if self._prior is None or self._prior[0] != read:
            self._prior = read, refine(
                self._programs.start, scalars, self._kinds, self._most_undetected, 1.0,
                np.ones(1), np.empty((1, 1, 0)), np.zeros(SUMMARY_SIZE),
            )  # fmt: skip
        return self._prior[1]

    def _moves(self, belief: Belief, scalars: Reals) -> tuple[Reals, str]:
        """Return the scalars of each sub-step, and a note if there are too few."""
        if not self.substeps:
            return scalars[None], ""
        wanted, note = self.substeps_wanted(belief, scalars), ""
        count = min(wanted, MOST_SUBSTEPS, 1 + _MOST_MOVES // (1 + len(belief.arrays[2])))
        if wanted > count:
            note = f"a move of {scalars[ELAPSED]:g} s needs over {count:,} steps, the limit"
            note += "; it took longer ones, which are less accurate"
        return np.array([self.substeps.placed(scalars, k, count) for k in range(count)]), note

    def substeps_wanted(self, belief: Belief, scalars: Reals) -> int:
        """Judge by the likely tracks that lie furthest out in each column, or by the undetected."""
        assert self.substeps
        tracks = belief.arrays
        rows = summarise_tracks(tracks, self._kinds, 0.1)[1][:, FIELDS + 1 :]
        if len(rows):
            means = rows[:, : self._size]
            rows = rows[np.unique(abs(means).argmax(axis=0))[:4]]
        elif tracks[1][1]:
            heaviest = tracks[3][tracks[2][: tracks[1][1]].argmax()]
            rows = np.concatenate([heaviest[0], np.hypot.reduce(heaviest[1:])])[None]
        counts = (self.substeps.wanted(scalars, x[: self._size], x[self._size :]) for x in rows)
        return max(counts, default=1)

    def _update(self, tracks: Tracks, scan: Scan, step: ScanStep) -> tuple[Tracks, float]:
        scalars, world = step.scalars, self.surroundings
        chance, rate = world.levels(scalars)
        hypotheses, clutter, positions = self._pair_all(tracks, scan, scalars)
        missed = NO_VECTOR
        if len(world.columns):
            field = world.tape, world.columns, even_normals(len(world.columns), _POINTS)
            with np.errstate(divide="ignore"):
                hypotheses[2][:] += np.log(chances_of(field, scalars, hypotheses[3]))
            chance, sizes = 1.0, (self._most, self._most_undetected)
            tracks, missed = miss_tracks(tracks, field, scalars, self._kinds, *sizes, _FINENESS)
        label = float(step.index * MOST_DETECTIONS)
        tracks, loglik = absorb(
            tracks, missed, hypotheses, chance, clutter, positions, label, self._kinds, self._most
        )
        return tracks, loglik - rate

    def _pair_all(
        self, tracks: Tracks, scan: Scan, scalars: Reals
    ) -> tuple[Hypotheses, Reals, Ints]:
        """Return a scan's hypotheses, and its detections' log clutter and places in the row."""
        if len(scan) == 1:
            return *self._pair(tracks, scan[0], scalars), scan[0].positions
        none, empty = np.empty(0, np.int64), self._nothing
        parts, first = [(none, none, empty[2], empty[3], empty[2], none)], 0
        for group in scan:
            (owners, detections, *rest), clutter = self._pair(tracks, group, scalars)
            parts.append((owners, detections + first, rest[0], rest[1], clutter, group.positions))
            first += len(clutter)
        owners, detections, logs, gaussians, clutter, places = map(np.concatenate, zip(*parts))  # noqa: B905
        return (owners, detections, logs, gaussians), clutter, places

    def _pair(self, tracks: Tracks, group: Group, scalars: Reals) -> tuple[Hypotheses, Reals]:
        names, readings, _ = group
        if (sensors := self._sensors.get(names)) is None:
            if len(self._sensors) >= _PATTERNS_KEPT:
                self._sensors.clear()
            sensors = self._sensors[names] = self._describe(names)
        normals, clutter = even_normals(len(sensors[1]) or 1, _POINTS), np.empty(len(readings))
        kinds, most = self._kinds, self._most
        return pair(tracks, sensors, scalars, kinds, most, readings, normals, clutter), clutter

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
        return (
            program,
            np.array(columns, np.int64),
            np.concatenate(weighing),
            np.cumsum([0, *map(len, weighing)]),
            np.array([self.layout.places[f"y:{name}"] for name in names]),
            np.array([name in model.angles for name in names], np.int64),
            self.surroundings.clutter_tape(names),
            normal,
        )

    def summarise(self, belief: Belief, least: float) -> tuple[float, Reals]:
        """Return what `summarise_tracks` does."""
        return summarise_tracks(belief.arrays, self._kinds, least)

    def track(self, belief: Belief, number: int) -> GaussianMixture:
        _, starts, weights, gaussians = belief.arrays
        own = slice(starts[number], starts[number + 1])
        return GaussianMixture(
            weights[own], gaussians[own, 0], gaussians[own, 1:], self._kinds == ANGLE
        )

    def covariance(self, belief: Belief) -> Reals:
        raise NestrackError("several targets have no one covariance")

    def sample(self, belief: Belief, count: int, key: int) -> Reals:
        raise NestrackError("several targets have no one state to draw")

    def export(self, belief: Belief) -> list[Reals]:
        table, starts, weights, gaussians = belief.arrays
        return [table, starts.astype(float), weights, gaussians]

    def rebuild(self, arrays: list[Reals]) -> Belief:
        table, starts, weights, gaussians = arrays
        shaped = (
            table.shape[1:] == (FIELDS,)
            and 1 <= len(table) <= 1 + self._most_tracks
            and starts.shape == (len(table) + 1,)
            and weights.ndim == 1
            and gaussians.shape == (len(weights), self._size + 1, self._size)
        )
        if not (shaped and all((abs(array) < 1e150).all() for array in arrays)):
            raise ValueError("the tracks have the wrong shape, or are not finite")
        counts, existence = np.diff(starts), table[:, EXISTENCE]
        sound = (
            (starts[0], starts[-1]) == (0, len(weights))
            and (starts == np.rint(starts)).all()
            and 0 <= counts[0] <= self._most_undetected
            and ((counts[1:] >= 1) & (counts[1:] <= max(self._most, 1))).all()
            and ((weights > 0) & (weights <= 1)).all()
            and (existence >= 0).all()
            and (existence[1:] <= 1).all()
        )
        if not sound:
            raise ValueError("the tracks' components or existences are impossible")
        return Belief((table, starts.astype(np.int64), weights, gaussians), 0.0, 1.0, [], [])


def _strongest(tracks: Tracks, count: int) -> Tracks:
    table, starts, weights, gaussians = tracks
    kept, sizes = np.zeros(len(table), bool), np.diff(starts)
    kept[0] = kept[1 + np.argsort(-table[1:, EXISTENCE], kind="stable")[:count]] = True
    parts = np.repeat(kept, sizes)
    return table[kept], np.append(0, sizes[kept].cumsum()), weights[parts], gaussians[parts]
