"""The Kalman filter (Kalman, 1960): the Rao-Blackwellized filter with nothing left to sample.

It is exact for a model that is linear in its states, with Gaussian noise. The coefficients and
noise levels may be any functions of time, inputs, parameters and states that are known for sure.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, cast

import numpy as np

from nestrack.algorithms.base import START, STAY, Belief, Step
from nestrack.algorithms.linear.rbpf import (
    RBPF,
    KalmanBank,
    general_kind,
    has_inner_state,
    linear_structure,
    obstacles,
)
from nestrack.errors import SettingsError
from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.instructions import MEMORY, OUTPUTS
from nestrack.kernels.core.plans import bundle
from nestrack.kernels.rows.kalman_steps import GAIN, kalman_step
from nestrack.kernels.tape.single_runs import MEMORY_HEADER
from nestrack.model.analysis.linear import LinearStructure
from nestrack.model.tapes.cache import cache_of
from nestrack.model.tapes.single import for_one_state

# The one filter's log weight and weight.
_CERTAIN, _ONE = np.zeros(1), np.ones(1)


@dataclass(slots=True, eq=False)
class _KalmanBelief(KalmanBank):
    numbers: Reals
    """What `kalman_step` gave. The arrays are views of it."""


class Kalman(RBPF):
    defaults: ClassVar[dict[str, Any]] = {}

    def _divide(self) -> LinearStructure:
        model = self.model
        structure = linear_structure(model)
        if structure.sampled is None:
            return structure
        reason = obstacles(model, structure)
        reason = reason or f"{structure.sampled} has noise that is not Gaussian, or not added"
        fitting = "rbpf" if has_inner_state(model, structure) else general_kind(model)
        raise SettingsError(f"kalman needs a linear, Gaussian model, but {reason}; use {fitting}")

    @cached_property
    def flat_size(self) -> int:
        return len(self._angles) + self._size**2

    @property
    def move_sources(self) -> int:
        """How many inner states and noises a move reads."""
        return self._tapes.move.sources

    @cached_property
    def plan(self) -> Ints:
        """Laid out as in `kernels.rows.kalman_steps`."""
        return cache_of(self.model).get("kalman", self._plan)

    def _plan(self) -> Ints:
        start, move, sensing = parts = self._tapes.start, self._tapes.move, self._tapes.sensing
        names, places = [*self.model.observations], self.layout.places
        size, columns = self._size, len(self._angles)
        lengths = [
            self.flat_size + 1 + 2 * columns + len(names),
            *(MEMORY_HEADER + part.tape[MEMORY] for part in parts),
            max(len(part.tape) - part.tape[OUTPUTS] for part in (start, move)),
            len(sensing.tape) - sensing.tape[OUTPUTS],
            columns + size * (3 + max(start.sources, move.sources, size)),
            1 + size**2 + sum(len(part.entries) // 3 for part in parts) + 2 * len(names),
            size * (size + 1) + (GAIN + size) * len(names),
        ]
        return bundle(
            *(for_one_state(part.tape) for part in parts),
            *(part.entries for part in parts),
            sensing.sensors.ravel(),
            [x for bit in sensing.bits for x in (bit, places[f"has:{names[bit]}"])],
            self._inner,
            self._angles,
            [*np.cumsum(lengths), start.sources, move.sources],
        )

    def step(self, belief: Belief | None, step: Step) -> Belief:
        if belief is None:
            return self._run(np.zeros(self.flat_size), step.scalars, START, bool(step.observed))
        return self._run(self.flattened(belief), step.scalars, step.motion, bool(step.observed))

    def flattened(self, belief: Belief) -> Reals:
        """Return the value of each column, and then the root of the inner ones."""
        return cast(_KalmanBelief, belief).numbers[: self.flat_size]

    def scores(self, belief: Belief) -> Reals:
        """Return the standardised innovations of a belief's step; NaN where there is none."""
        return cast(_KalmanBelief, belief).numbers[self.flat_size + 1 + 2 * len(self._angles) :]

    def from_flat(self, gaussian: Reals) -> Belief:
        return self._run(gaussian, self.layout.vector({}), STAY, False)

    def _belief(self, values: Reals, roots: Reals, log_weights: Reals) -> Belief:
        belief = self.from_flat(np.concatenate([values[:, 0], roots[0]]))
        if not math.isfinite(log_weights[0]):
            belief.loglik = -math.inf
        return belief

    def _run(self, before: Reals, scalars: Reals, motion: int, weighs: int) -> Belief:
        size, columns = self.flat_size, len(self._angles)
        after = np.empty(size + 1 + 2 * columns + len(self.model.observations))
        kalman_step(self.plan, before, scalars, motion, int(weighs), after)
        loglik, *moments = after[size : size + 1 + 2 * columns].tolist()
        values, roots = after[:columns].reshape(-1, 1), after[columns:size].reshape(1, -1)
        mean, std = moments[:columns], moments[columns:]
        return _KalmanBelief(loglik, 1.0, mean, std, values, roots, _CERTAIN, _ONE, 0.0, after)
