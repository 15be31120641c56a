"""What each sensor was predicted to read, before its row was weighed."""

import math
from collections.abc import Container
from dataclasses import replace

import numpy as np

from nestrack.algorithms.base import MOVE, Belief, Step
from nestrack.algorithms.mixtures import GaussianMixture, wrap
from nestrack.algorithms.particle.cloud import CloudBelief
from nestrack.algorithms.simulator import Simulator
from nestrack.control.stepping import FilterState, Purpose, Reading, Stepper
from nestrack.kernels.core.arrays import NO_MATRIX, Ints, Reals
from nestrack.kernels.posterior.drawn_scores import DRAWS, draw_scores

_MANY_DRAWS = 4096
_NO_TAPE = np.empty(0, np.int64)
_STEP = math.sqrt(3)
# These draws take their random keys from far away from the filter's.
APART = 1 << 56


class Innovations:
    def __init__(self, stepper: Stepper) -> None:
        self._stepper = stepper
        self._simulator = Simulator(stepper.filter)
        model = stepper.model
        self._names = model.observations
        self._circular = [name in model.angles for name in self._names]
        normal = self._simulator.normal
        places = [stepper.filter.layout.places[f"y:{name}"] for name in self._names]
        self._sensors = np.array([places, self._circular, normal], np.int64).T.ravel()

    def describe(self, before: FilterState, reading: Reading) -> dict[str, dict[str, float]]:
        """Return `value`, `predicted` and `std` of each of a row's readings, set aside or not."""
        stepper, key = self._stepper, self._key(reading)
        blind = replace(reading, observed=0, effort=1, rounds=0)
        step = stepper.step_for(before, blind)
        moved = stepper.complete(before, blind, step)
        if moved.belief is None or moved.is_impossible:
            return {}
        return {
            name: {"value": reading.values[name], "predicted": mean, "std": std}
            for name, (mean, std) in self.predict(moved.belief, step, reading.values, key).items()
        }

    def predict(
        self, belief: Belief, step: Step, names: Container[str], key: int
    ) -> dict[str, tuple[float, float]]:
        """Return the mean and sd of those of some readings that have them, under a belief."""
        running, found = self._stepper.filter.running(belief), {}
        mixture = running.mixture(belief)
        points = _points(mixture) if mixture else running.sample(belief, _MANY_DRAWS, key)
        table = self._simulator.sense(np.ascontiguousarray(points), step, key + 8)
        with np.errstate(all="ignore"):
            for name, circular, rows in zip(self._names, self._circular, table, strict=True):
                if name in names:
                    mean, std = (
                        _from_points(mixture.weights, rows, circular)
                        if mixture
                        else _from_draws(rows, circular)
                    )
                    if math.isfinite(mean) and math.isfinite(std):
                        found[name] = mean, std
        return found

    def draw_scores(
        self, before: FilterState, reading: Reading, step: Step, out: Reals,
        after: Belief | None = None,
    ) -> None:  # fmt: skip
        """Fill in what is NaN of each reading's rank and then of each one's score, by drawing.

        The belief `after` the step may have the draws already.
        """
        simulator, key, belief = self._simulator, self._key(reading), before.belief
        move, summary = simulator.move_tape if step.motion == MOVE else _NO_TAPE, NO_MATRIX
        algorithm = self._stepper.filter
        if type(after) is CloudBelief and after.predicts and after.groups >= DRAWS:
            draws, move = after.cloud, _NO_TAPE
        elif belief is None:
            draws = simulator.start(step, DRAWS, key)
        elif type(belief) is CloudBelief and not algorithm.substeps:
            draws, summary = belief.cloud, belief.summary
        else:
            draws = np.ascontiguousarray(algorithm.sample(belief, DRAWS, key))
            if algorithm.substeps:
                substeps = simulator.substeps(step, belief.mean, belief.std)
                draws, move = simulator.move(draws, substeps, key + 8), _NO_TAPE
        draw_scores(
            move, simulator.sensor_tape, self._sensors, step.scalars, key, draws, summary, out,
        )  # fmt: skip

    @property
    def describing_arguments(self) -> tuple[Ints, Ints, Ints]:
        """Those of the kernel `draw_scores` that describe the model, for a row that moves."""
        return self._simulator.move_tape, self._simulator.sensor_tape, self._sensors

    def _key(self, reading: Reading) -> int:
        return self._stepper.key(reading.index, Purpose.GATE) ^ APART


def _points(mixture: GaussianMixture) -> Reals:
    """Return each component's mean, and a point on either side along each row of its root."""
    axes = _STEP * mixture.roots
    steps = np.concatenate([np.zeros_like(mixture.means[:, None]), axes, -axes], axis=1)
    origins = np.repeat(mixture.means.T, steps.shape[1], axis=1)
    return mixture.space.plus(origins, steps.reshape(-1, steps.shape[2]).T)


def _from_points(weights: Reals, rows: Reals, circular: bool) -> tuple[float, float]:
    """Return a reading's mean and sd by central differences, exact if the sensor is linear."""
    values = np.stack([rows[0], rows[1] ** 2]).reshape(2, len(weights), -1)
    centres, gaps = values[..., 0], values[..., 1:] - values[..., :1]
    gaps[~np.isfinite(gaps)] = 0.0
    gaps[0] = wrap(gaps[0]) if circular else gaps[0]
    up, down = gaps[..., : gaps.shape[2] // 2], gaps[..., gaps.shape[2] // 2 :]
    means, noises = centres + (up + down).sum(axis=2) / 6
    spreads = ((up[0] - down[0]) ** 2 / 12 + (up[0] + down[0]) ** 2 / 18).sum(axis=1)
    return _pooled(means, spreads + noises.clip(0), weights, circular)


def _from_draws(rows: Reals, circular: bool) -> tuple[float, float]:
    return _pooled(rows[0], rows[1] ** 2, np.full(rows.shape[1], 1 / rows.shape[1]), circular)


def _pooled(means: Reals, variances: Reals, weights: Reals, circular: bool) -> tuple[float, float]:
    """Return the mean and sd of a mixture, of those parts that are finite."""
    if not (alive := np.isfinite(means + variances)).all():
        if not alive.any():
            return math.nan, math.nan
        means, variances, weights = means[alive], variances[alive], weights[alive]
        weights = weights / weights.sum()
    if circular:
        mean = math.atan2((weights * np.sin(means)).sum(), (weights * np.cos(means)).sum())
    else:
        mean = float((weights * means).sum())
    gaps = wrap(means - mean) if circular else means - mean
    return mean, math.sqrt((weights * (gaps * gaps + variances)).sum())
