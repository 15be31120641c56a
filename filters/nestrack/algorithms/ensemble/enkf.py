"""The local ensemble Kalman filter, in its serial square-root form (Whitaker and Hamill, 2002).

A few dozen members stand for the covariance of thousands of states. Each is moved by the model
itself. A reading then shifts and contracts the members' predictions of it, and each state follows
by regression. So few members show chance correlations between distant states, so the regression is
tapered by distance in the model's dependency graph (`locality`).

Sampling error also narrows the ensemble. Inflation gives back a share of the variance that the
readings took, and that share is learned from the innovations (`kernels.ensemble.inflation`).
"""

import math
import sys
from collections.abc import Sequence
from dataclasses import replace
from statistics import NormalDist
from typing import Any, ClassVar, cast

import numpy as np

from nestrack.algorithms.base import (
    ASTRAY,
    MOVE,
    START,
    Belief,
    Filter,
    Lagged,
    Split,
    Step,
    Verdict,
    impossible,
)
from nestrack.algorithms.ensemble.beliefs import Ensemble, EnsembleBelief, Learned, rebuilt
from nestrack.algorithms.ensemble.locality import locality_of, taper
from nestrack.algorithms.ensemble.suitable import obstacle, stated
from nestrack.algorithms.ensemble.tapes import EnsembleTapes
from nestrack.algorithms.mixtures import GaussianMixture
from nestrack.errors import SettingsError
from nestrack.kernels.core.arrays import NO_MATRIX, NO_VECTOR, Ints, Reals
from nestrack.kernels.core.instructions import MEMORY
from nestrack.kernels.core.simd import WIDTH
from nestrack.kernels.core.threads import spread
from nestrack.kernels.ensemble import inflation as kept
from nestrack.kernels.ensemble import serial_update as serial
from nestrack.model import Model
from nestrack.model.analysis.structure import DRAWS
from nestrack.model.language.graph import leaves
from nestrack.model.tapes.evaluation import evaluate, standard_normals
from nestrack.model.tapes.scalars import TIME
from nestrack.settings import FilterSettings

_USUAL_MEMBERS = 60
# In a model with process noise, inflation stays below this.
_MOST_INFLATION = 0.5
# A need for widening within this is the ensemble's own. The rest is put down to the process noise.
_SAMPLING_ERROR, _MOST_WIDENING = 0.8, math.log(1e12)
# In rows. With fewer pairs of a state and a sensor than the second, the radius alone tapers.
_TAPER_MEMORY, _FEW_PAIRS = 50.0, 20.0
_RUNAWAY = 1000.0
# Each row within the lag costs about as much as the newest.
_MOST_PAST, _MOST_PAST_BYTES = 100, 12 * 2**20


class EnsembleFilter(Filter):
    defaults: ClassVar[dict[str, Any]] = {"members": _USUAL_MEMBERS, "radius": None}
    self_adapting: ClassVar[bool] = True

    def __init__(self, model: Model, settings: FilterSettings, splits: Sequence[Split]) -> None:
        super().__init__(model, settings, ())
        model = stated(model)  # This filter learns its own noise levels.
        if reason := obstacle(model):
            raise SettingsError(f"enkf can't take this model, since {reason}; use auto")
        self._members = members = settings.members or _USUAL_MEMBERS
        self._lanes = members + serial.PROBES + -(members + serial.PROBES) % WIDTH
        locality = locality_of(model)
        settings.radius = settings.radius or locality.default_radius(members)
        self._order, self._later, self._heard = locality.reach(settings.radius, members)
        self._envelope = taper(np.arange(self._heard.distances.max() + 1) / settings.radius)
        self._tapes = EnsembleTapes(model, self.layout, self._order, self._lanes)
        self._kinds = self._tapes.kinds[np.argsort(self._order)]
        self._has_noise = bool(leaves(model.transition.values(), *DRAWS))
        self._values = np.array([self.layout.places[f"y:{x}"] for x in model.observations], int)
        self._circular = np.array([x in model.angles for x in model.observations], float)
        infinite = np.full(len(model.columns), math.inf)
        self._columns = np.array([-infinite, infinite, self.space.angles, locality.hubs, infinite])
        self._stops = np.array([model.bounds.stops(name) for name in model.columns])
        self._lag = 0.0
        self._ensemble_bytes = 8 * len(model.columns) * (self._lanes + 3)
        self._most_past = min(max(_MOST_PAST_BYTES // self._ensemble_bytes, 1), _MOST_PAST)
        self._is_member = (np.arange(self._lanes) < members)[None].astype(float)

    @property
    def particle_count(self) -> int:
        return self._members

    @property
    def belief_bytes(self) -> int:
        """Includes a third of what a step works in."""
        sensors = len(self._order)
        work = self._tapes.move[MEMORY] + 3 * sensors * self._lanes + 5 * len(self._heard.targets)
        ensembles = 1 + (self._most_past if self._lag else 0)
        return ensembles * self._ensemble_bytes + 8 * int(16 * sensors + work // 3)

    def keep_past(self, seconds: float) -> bool:
        self._lag = seconds
        return True

    def step(self, belief: Belief | None, step: Step) -> Belief:
        after = self._step(belief, step)
        if belief and step.motion == MOVE and _has_diverged(belief, after):
            after = self._step(None, replace(step, motion=START))
            after.note, after.lost = "the ensemble diverged, and restarted from `initial`", True
        return after

    def _step(self, belief: Belief | None, step: Step) -> Belief:
        t, before = step.scalars.item(TIME), cast(EnsembleBelief, belief)
        if belief is None or step.motion == START:
            learned, past = self._unlearned(), []
            members = self._move(self._tapes.start, NO_MATRIX, learned, step)
        else:
            learned, past, members = before.learned, self._past_at(t, before), before.now.members
            moves = step.motion == MOVE
            members = (
                self._move(self._tapes.move, members, learned, step) if moves else members.copy()
            )
        if step.observed:
            return self._analyse(members, past, Learned(*map(np.copy, learned)), step)
        moments, _ = self._update_states(members, step, NO_VECTOR, NO_MATRIX, NO_MATRIX)
        return _belief(0.0, Ensemble(t, members, moments[:2]), past, learned)

    def _past_at(self, t: float, before: EnsembleBelief) -> list[Ensemble]:
        """Keep the newest ensemble that is as old as the lag, and those since."""
        if not self._lag:
            return []
        past = [*before.past, before.now] if t > before.now.t else before.past
        old_enough = sum(ensemble.t <= self._oldest(t) for ensemble in past)
        return past[max(old_enough - 1, len(past) - self._most_past, 0) :]

    def _oldest(self, t: float) -> float:
        """Rounding in the rows' times must not make one too young."""
        return t - self._lag + 4 * math.ulp(max(abs(t), self._lag))

    def lagged(self, belief: Belief) -> Lagged | None:
        own = cast(EnsembleBelief, belief)
        t, _, moments = [*own.past, own.now][0]
        if t <= self._oldest(own.now.t):
            return Lagged(t, *moments.tolist())
        if len(own.past) < self._most_past:
            return None
        note = f"`lagged` is younger than `lag`: only {1 + len(own.past):,} rows can be kept"
        mean, std = moments.tolist()
        return Lagged(t, mean, std, note)

    def _unlearned(self) -> Learned:
        sensors, whole = np.zeros((len(self._order), kept.SENSOR_FIELDS)), np.zeros(kept.FIELDS)
        sensors[:, kept.IN_FORCE] = whole[kept.MEAN_MISFIT] = 1.0
        whole[kept.WIDENING] = kept.FIRST_WIDENING * min(_USUAL_MEMBERS / self._members, 1)
        correlations = np.zeros((2, len(self._envelope)))
        return Learned(sensors, whole, correlations, np.zeros(len(self.model.columns)), np.ones(1))

    def _move(self, tape: Ints, old: Reals, learned: Learned, step: Step) -> Reals:
        noise = learned.process * self._is_member
        return evaluate(tape, step.scalars, self._lanes, old, step.key, shared=noise)

    def _analyse(
        self, ensemble: Reals, past: list[Ensemble], learned: Learned, step: Step
    ) -> Belief:
        """Weigh a row's readings, changing the ensemble and what is learned in place."""
        if not step.adapt:
            learned.sensors[:, kept.IN_FORCE] = 1.0
        tapers = self._tapers(learned.correlations)
        updates, findings = self._weigh_readings(ensemble, learned.sensors, tapers, step)
        readings = np.empty((len(findings), serial.READING_FIELDS))
        kept.learn_widening(
            findings, self._order, self._members, learned.sensors, learned.whole, readings
        )
        if step.adapt:
            kept.settle_levels(self._kinds, learned.sensors, learned.whole)
        inflation = _share_out(learned, step.adapt and self._has_noise)
        biases = readings[:, serial.LASTING_MISFIT]
        may_jump = step.recovery and bool((biases > serial.JUMPED).any())
        usual = learned.usual_sds
        moments, squares = self._update_states(
            ensemble, step, tapers, updates, readings, inflation, usual if may_jump else None
        )
        usual[:] = np.where(
            usual > 0,
            usual * (moments[1] / np.maximum(usual, 1e-300)).clip(0.5, 1.5) ** 0.1,
            moments[1],
        )
        if step.motion != START:  # The prior has none of the correlations that moves bring.
            learned.correlations[:] *= 1 - 1 / _TAPER_MEMORY
            kept.add_correlations(squares, self._heard.distances, learned.correlations)
        loglik = float(findings[:, serial.LOG_DENSITY].sum())
        now = Ensemble(step.scalars.item(TIME), ensemble, moments[:2])
        past = [self._smoothed(old, step, tapers, updates, readings) for old in past]
        return _belief(loglik, now, past, learned, findings, bool((moments[2] > 1).any()))

    def _smoothed(
        self, old: Ensemble, step: Step, tapers: Reals, updates: Reals, readings: Reals
    ) -> Ensemble:
        """An earlier state follows the readings in the same way (Evensen and van Leeuwen, 2000)."""
        members = old.members.copy()
        moments, _ = self._update_states(members, step, tapers, updates, readings)
        return Ensemble(old.t, members, moments[:2]) if np.isfinite(moments).all() else old

    def _tapers(self, correlations: Reals) -> Reals:
        """Return the taper at each distance, in which the radius and the ensemble have equal say.

        The ensemble's is the share of its squared correlations that is not chance (Ménétrier et
        al., 2015). It may skip one distance, as between a wave's height and its speed.
        """
        total, count = correlations
        real = np.maximum(1 - count / ((self._members - 1) * total + _FEW_PAIRS), 0)
        real[:-1], real[0] = np.maximum(real[:-1], real[1:]), 1.0
        return np.asarray(np.sqrt(np.minimum.accumulate(real) * self._envelope))

    def _weigh_readings(
        self, ensemble: Reals, sensors: Reals, tapers: Reals, step: Step
    ) -> tuple[Reals, Reals]:
        """Return each reading's update of its own prediction, and what was found of it."""
        tapes, count = self._tapes, len(self._order)
        bits = np.frombuffer(step.observed.to_bytes(count // 8 + 1, "little"), np.uint8)
        gate = -NormalDist().inv_cdf(step.gate / 2) if step.gate > 1e-300 else math.inf
        # A sensor that has been off for some rows must come well back before it is believed.
        suspect = (sensors[:, kept.BIAS] ** 2 > serial.JUMPED) & (gate < math.inf)
        told = [
            step.scalars[self._values],
            np.unpackbits(bits, count=count, bitorder="little"),
            sensors[:, kept.IN_FORCE],
            np.where(suspect, gate / 2, gate),
            self._circular,
        ]
        predicted = evaluate(tapes.predict, step.scalars, self._lanes, ensemble)
        noises = evaluate(tapes.noises, step.scalars, self._lanes, ensemble)
        even = evaluate(tapes.even_noises, step.scalars, 1)[tapes.kinds, 0]
        updates, findings = np.empty((count, 2 * self._lanes)), np.empty((count, serial.FINDINGS))
        serial.weigh_readings(
            predicted, self._members, self._order, noises, even, np.array(told), *self._later,
            tapers, updates, findings,
        )  # fmt: skip
        return updates, findings

    def _update_states(
        self,
        ensemble: Reals,
        step: Step,
        tapers: Reals,
        updates: Reals,
        readings: Reals,
        inflation: float = 0.0,
        usual_sds: Reals | None = None,
    ) -> tuple[Reals, Reals]:
        """Return the columns' moments, and the squared correlation of each pair in reach.

        Given their usual sds, columns may be widened for a jump.
        """
        columns = self._columns.copy()
        if usual_sds is not None:
            columns[serial.USUAL_SD] = np.where(usual_sds > 0, usual_sds, math.inf)
        if self.model.bounds.limits_states:
            bounds = self.model.bounds.states(self.layout.params(step.scalars))
            columns[: serial.HIGH + 1, self._stops] = bounds[self._stops].T
        pairs = len(self._heard.targets) if len(readings) else 0
        moments, squares = np.empty((3, len(ensemble))), np.full(pairs, math.nan)
        spread(
            serial.update_states, len(ensemble), pairs * self._lanes // 128, ensemble,
            self._members, columns, *self._heard, tapers, updates, readings, inflation,
            int(usual_sds is not None), moments, squares,
        )  # fmt: skip
        return moments, squares

    def verdict(self, belief: Belief) -> Verdict:
        own, set_aside = cast(EnsembleBelief, belief), 0
        if own.findings is not None:
            wild = np.packbits(own.findings[:, serial.OUTCOME] == serial.WILD, bitorder="little")
            set_aside = int.from_bytes(wild.tobytes(), "little")
        status = "recovered" if own.jumped else "outlier" if set_aside else "ok"
        status = "lost" if own.learned.whole[kept.IS_LOST] else status
        sensors = np.sqrt(own.learned.sensors[:, kept.IN_FORCE])
        return Verdict(status, set_aside, own.learned.process.item(), sensors)

    def densities(self, belief: Belief) -> Reals | None:
        findings = cast(EnsembleBelief, belief).findings
        return None if findings is None else findings[:, serial.LOG_DENSITY]

    def scores(self, belief: Belief) -> Reals:
        """Return each miss, in units of the sd that the sensor's stated noise would give it."""
        if (findings := cast(EnsembleBelief, belief).findings) is None:
            return np.full(len(self._order), math.nan)
        with np.errstate(all="ignore"):
            variances = findings[:, serial.VARIANCE] + findings[:, serial.NOISE]
            return findings[:, serial.MISS] / np.sqrt(variances)

    def mixture(self, belief: Belief) -> GaussianMixture:
        """Return the Gaussian whose root is the members' deviations."""
        mean, members = np.array([belief.mean]), cast(EnsembleBelief, belief).now.members
        root = (members[:, : self._members].T - mean) / math.sqrt(self._members - 1)
        return GaussianMixture(np.ones(1), mean, root[None], self.space.kinds)

    def from_mixture(self, mixture: GaussianMixture, key: int = 0) -> Belief:
        """Draw members that have exactly each column's mean and sd."""
        _, (mean,), (root,), _ = mixture.merged()
        gaps = np.einsum("rc,rk->ck", root, standard_normals(len(root), self._members, key))
        gaps -= gaps.mean(axis=1, keepdims=True)
        drawn, wanted = gaps.std(axis=1, ddof=1), np.hypot.reduce(root, axis=0, initial=0.0)
        members = np.repeat(mean[:, None], self._lanes, axis=1)
        members[:, : self._members] += gaps * (wanted / np.where(drawn > 0, drawn, 1))[:, None]
        # Its time is unknown, so it never joins the past.
        now = Ensemble(sys.float_info.max, members, np.array([mean, wanted]))
        return _belief(0.0, now, [], self._unlearned())

    def covariance(self, belief: Belief) -> Reals:
        states = len(self.model.states)
        return self.mixture(belief).covariance(belief.mean, belief.std)[:states, :states]

    def sample(self, belief: Belief, count: int, key: int) -> Reals:
        return self.mixture(belief).sample(count, key)

    def export(self, belief: Belief) -> list[Reals]:
        return cast(EnsembleBelief, belief).exported()

    def rebuild(self, arrays: list[Reals]) -> Belief:
        return rebuilt(arrays, (len(self.model.columns), self._lanes), self._unlearned())


def _belief(
    loglik: float,
    now: Ensemble,
    past: list[Ensemble],
    learned: Learned,
    findings: Reals | None = None,
    jumped: bool = False,
) -> Belief:
    if not np.isfinite(now.moments).all():
        return impossible()
    mean, std = now.moments.tolist()
    return EnsembleBelief(loglik, 1.0, mean, std, now, past, learned, findings, jumped)


def _has_diverged(before: Belief, after: Belief) -> bool:
    """Tell whether a move ran away; or gave no numbers by the ensemble's fault, not the row's."""
    own = cast(EnsembleBelief, before)
    usual = own.learned.usual_sds
    if after.is_impossible:
        return bool(((own.now.moments[1] > _RUNAWAY * usual) & (usual > 0)).any())
    extent = abs(own.now.moments).max()
    return bool(cast(EnsembleBelief, after).now.moments[1].max() > ASTRAY * extent > 0)


def _share_out(learned: Learned, scales_noise: bool) -> float:
    """Meet the need for widening by inflation, which is returned, and then by process noise."""
    low, high = (-_MOST_WIDENING, _MOST_WIDENING) if scales_noise else (0.0, 1.0)
    wanted = learned.whole[kept.WIDENING] = min(max(learned.whole.item(kept.WIDENING), low), high)
    excess = math.copysign(max(abs(wanted) - _SAMPLING_ERROR, 0.0), wanted)
    learned.process[0] = math.exp(excess / 2) if scales_noise else 1.0
    return min(max(wanted, 0.0), _MOST_INFLATION if scales_noise else 1.0)
