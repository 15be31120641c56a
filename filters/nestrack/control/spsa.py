"""Simultaneous perturbation stochastic approximation (Spall, 1998; Chan, Doucet and Tadić, 2003).

Two probes, on either side of the current point along a random diagonal, estimate the gradient in
any number of dimensions. Steps are measured against the usual difference between the probes, so
one gain suits every cost, whatever its units.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from nestrack.control.course import Bounded, Count
from nestrack.kernels.arrays import Reals
from nestrack.model.evaluation import uniforms

_DECAY, _PROBE_DECAY = 0.602, 0.101
_LONGEST = 3.0
# The average follows the last half of the iterates, but no more than this many.
_MEMORY = 200


@dataclass(frozen=True)
class Gains:
    first: float
    """The usual length of the first steps."""
    patience: float
    """The steps over which that length holds."""
    floor: float
    """The shortest that it gets, so that a drifting stream is followed."""
    probe: float


@dataclass(slots=True)
class SpsaState:
    position: list[Bounded]
    average: list[Bounded]
    count: Count = 0
    log_difference: Annotated[float, Field(ge=-700, le=700)] = 0.0
    reach: Annotated[float, Field(gt=0, le=1)] = 1.0
    """The share of the usual probe length, cut where the cost is sharply curved."""


class Spsa:
    """Tunes named values within bounds: in logarithms if the bounds are positive."""

    def __init__(
        self, start: Mapping[str, float], bounds: Mapping[str, tuple[float, float]], gains: Gains
    ) -> None:
        self._names = list(bounds)
        self._gains = gains
        self._bounds = np.array(list(bounds.values()), float).T
        self._logged = self._bounds[0] > 0
        low, high = map(self._stretched, self._bounds)
        # One unit is a factor of e, or less where the bounds are close.
        self._unit = np.where(self._logged, np.minimum(1, (high - low) / 4), high / 8 - low / 8)
        self._low, self._high = low / self._unit, high / self._unit
        first = np.clip([start[name] for name in bounds], *self._bounds)
        position = (self._stretched(first) / self._unit).tolist()
        self.state = SpsaState(position, position.copy())

    def _stretched(self, values: Reals) -> Reals:
        return np.where(self._logged, np.log(np.where(self._logged, values, 1)), values)

    def _values_at(self, position: Reals) -> dict[str, float]:
        stretched = np.clip(position, self._low, self._high) * self._unit
        values = np.where(self._logged, np.exp(np.where(self._logged, stretched, 0)), stretched)
        return dict(zip(self._names, np.clip(values, *self._bounds).tolist(), strict=True))

    def values(self) -> dict[str, float]:
        """Return the tuned values: the average of the recent iterates."""
        return self._values_at(np.array(self.state.average))

    def iterate(self) -> dict[str, float]:
        """Return the values that the probes lie around."""
        return self._values_at(np.array(self.state.position))

    def check(self) -> None:
        if not len(self.state.position) == len(self.state.average) == len(self._names):
            raise ValueError("the tuner has the wrong number of values")

    def improve(
        self, cost: Callable[[dict[str, float]], float], key: int, usual: float | None = None
    ) -> None:
        """Take one step. `cost` must use the same random numbers for both probes.

        `usual` is the cost at `iterate`, if it is a log-likelihood per row. Probes
        that are both far worse are too far apart to tell the gradient, so they are drawn in.
        """
        state, gains = self.state, self._gains
        position = np.array(state.position)
        direction = np.where(uniforms(1, len(position), key)[0] < 0.5, -1.0, 1.0)
        probe = state.reach * gains.probe / (1 + min(state.count, 1000)) ** _PROBE_DECAY
        ahead = cost(self._values_at(position + probe * direction))
        behind = cost(self._values_at(position - probe * direction))
        slope = (ahead - behind) / probe
        if math.isnan(slope) or slope == 0:
            return
        if usual is not None:
            sharp = min(ahead, behind) > usual + 0.5
            state.reach = max(state.reach * 0.7, 1e-3) if sharp else min(state.reach * 1.02, 1.0)

        size = min(max(math.log(abs(slope)), -700), 700)
        if not state.count:
            state.log_difference = size
        excess = size - state.log_difference
        length = math.exp(min(excess, math.log(_LONGEST)))
        state.log_difference += 0.15 * min(max(excess, -3), 3)
        gain = max(gains.first / (1 + state.count / gains.patience) ** _DECAY, gains.floor)
        position -= (
            math.copysign(min(gain * length, 2 * gains.first), slope) * state.reach * direction
        )
        position = np.clip(position, self._low, self._high)

        state.count += 1
        share = 1 / min(1 + state.count / 4, _MEMORY / 4)
        state.position = position.tolist()
        state.average = (share * position + (1 - share) * np.array(state.average)).tolist()
