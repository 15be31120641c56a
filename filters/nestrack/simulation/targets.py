"""Draw targets that come and go, and scans that miss some of them and add clutter."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from nestrack.algorithms.targets.surroundings import Surroundings, sight_over
from nestrack.errors import NestrackError
from nestrack.kernels.core.arrays import NO_MATRIX, Ints, Reals
from nestrack.model import Model, ModelLimits
from nestrack.model.tapes.evaluation import evaluate
from nestrack.rows import MOST_DETECTIONS
from nestrack.settings import TargetSettings
from nestrack.simulation.single import Simulator


class TargetSimulator(Simulator):
    """A target whose equations give NaN or infinity ends there. No shift is drawn."""

    def __init__(
        self,
        model: Model,
        params: Mapping[str, float],
        seed: int,
        dt: float,
        targets: TargetSettings,
        limits: ModelLimits | None,
    ) -> None:
        super().__init__(model, params, seed, dt)
        self._targets = targets
        self._world = Surroundings(model, targets, self._layout, limits)
        laws = self._world.laws
        drawn = {name: laws[name].sample(("clutter", name)) for name in model.observations if laws}
        self._clutter = self._tape(drawn, wrap=True) if drawn else None
        self._columns = np.empty((len(model.columns), 0))
        self._ids, self._born = np.empty(0, np.int64), 0
        self._in_sight = np.empty(0, bool)

    def _each(self, tape: Ints, scalars: Reals, columns: Reals) -> Reals:
        columns = np.ascontiguousarray(columns)
        return evaluate(tape, scalars, columns.shape[1], columns, next(self._keys))

    def _count(self, expected: float, already: int) -> int:
        count = int(self._generator.poisson(min(expected, 1e9)))
        if already + count > MOST_DETECTIONS:
            problem = f"a row would have over {MOST_DETECTIONS:,} targets or detections, the limit"
            raise NestrackError(problem, "limit")
        return count

    def row(self, step: int) -> dict[str, Any]:
        model, generator = self._model, self._generator
        given, moves = self._begin(step)
        targets = self._targets
        survival, births = targets.over(self._dt, 1) if step else (0.0, targets.at_start)
        alive = generator.random(len(self._ids)) < survival
        columns, ids = self._columns[:, alive], self._ids[alive]
        in_sight = self._in_sight[alive]
        if targets.hidden and targets.hidden.rate:
            stays, returns = sight_over(targets.hidden, self._dt)
            in_sight = generator.random(len(ids)) < np.where(in_sight, stays, returns)
        for scalars in moves if step else ():
            columns = self._each(self._move, scalars, columns)
        count = self._count(births, len(ids))
        born = evaluate(self._start, self._scalars, count, NO_MATRIX, next(self._keys))
        columns = np.concatenate([columns, born], axis=1)
        ids = np.append(ids, self._born + 1 + np.arange(count))
        sound = np.isfinite(columns).all(axis=0)
        self._in_sight = np.append(in_sight, np.ones(count, bool))[sound]
        self._columns, self._ids, self._born = columns[:, sound], ids[sound], self._born + count

        reported = self._each(self._report, self._scalars, self._columns)
        states, readings = reported[: len(model.states)], reported[len(model.states) :]
        chances = self._each(self._world.tape, self._scalars, self._columns)[0]
        readings = readings[:, generator.random(len(chances)) < chances * self._in_sight]
        if self._clutter is not None:
            count = self._count(self._world.levels(self._scalars)[1], readings.shape[1])
            false = evaluate(self._clutter, self._scalars, count, NO_MATRIX, next(self._keys))
            readings = np.concatenate([readings, false], axis=1)
        readings = generator.permutation(readings[:, np.isfinite(readings).all(axis=0)].T)
        truth = zip(self._ids.tolist(), states.T.tolist(), strict=True)
        return {
            "t": step * self._dt,
            "values": given,
            "detections": [
                dict(zip(model.observations, z, strict=True)) for z in readings.tolist()
            ],
            "truth": [{"id": k, **dict(zip(model.states, x, strict=True))} for k, x in truth],
        }
