"""Simultaneous perturbation stochastic approximation (Spall, 1998; Chan, Doucet and Tadić, 2003).

Two probes, on either side of the current point along a random diagonal, estimate the gradient in
any number of dimensions. With one pair, though, the value that matters most drowns the others,
and a noise level set far too low matters very little. So a step takes up to four pairs, along
orthogonal diagonals, and measures each value's slope against its own usual size. One gain then
suits every cost and every value, whatever their units.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from nestrack.control.stepping import Bounded, Count
from nestrack.kernels.arrays import Reals
from nestrack.model.tapes.evaluation import uniforms

Cost = Callable[[dict[str, float]], float]

_DECAY, _PROBE_DECAY = 0.602, 0.101
_LEAP = 0.3
_HADAMARD = np.array([[1, 1, 1, 1], [1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]], float)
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
    memory: float = 7
    """The steps over which a slope's usual size is averaged."""
    longest: float = 4
    """The most that a step can be, in usual lengths. Cutting often would favour the median."""


@dataclass(slots=True)
class SpsaState:
    position: list[Bounded]
    average: list[Bounded]
    log_slopes: list[Bounded]
    """The running mean of the log of each slope's size."""
    count: Count = 0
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
        self.state = SpsaState(position, position.copy(), [0.0] * len(position))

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
        state = self.state
        if {*map(len, (state.position, state.average, state.log_slopes))} != {len(self._names)}:
            raise ValueError("the tuner has the wrong number of values")

    def improve(self, cost: Cost, key: int, usual: float | None = None) -> None:
        """Take one step. `cost` must use the same random numbers for every probe.

        `usual` is the cost at `iterate`, if it is a log-likelihood per row. Probes that are far
        worse on both sides are too far apart to tell the gradient, so they are drawn in.
        """
        state, gains = self.state, self._gains
        probe = state.reach * gains.probe / (1 + min(state.count, 1000)) ** _PROBE_DECAY
        slopes, worst_pair = self._measure(cost, key, probe)
        known = slopes != 0
        if not known.any():
            return
        if usual is not None:
            sharp = worst_pair > usual + 0.5
            state.reach = max(state.reach * 0.7, 1e-3) if sharp else min(state.reach * 1.25, 1.0)

        sizes = np.log(np.abs(np.where(known, slopes, 1)))
        typical = np.array(state.log_slopes) if state.count else sizes
        excess = np.where(known, sizes - typical, 0)
        state.log_slopes = (typical + np.clip(excess, -5, 5) / gains.memory).tolist()
        gain = max(gains.first / (1 + state.count / gains.patience) ** _DECAY, gains.floor)
        lengths = np.minimum(gain * np.exp(np.minimum(excess, math.log(gains.longest))), _LEAP)
        state.count += 1
        self._move(-np.sign(slopes) * lengths * state.reach)

    def leap(self, cost: Cost, key: int) -> None:
        """Take the longest step downhill, from a point too bad to judge the slopes' size by."""
        slopes, _ = self._measure(cost, key, self._gains.probe)
        self._move(-np.sign(slopes) * _LEAP)

    def _measure(self, cost: Cost, key: int, probe: float) -> tuple[Reals, float]:
        """Return each slope, or 0 if it is unknown; and the highest of each pair's lower cost."""
        position = np.array(self.state.position)
        signs, order = uniforms(2, len(position), key)
        pairs = len(position) if len(position) < 3 else 4
        directions = _HADAMARD[:pairs, np.argsort(order) % 4] * np.sign(signs - 0.5)
        ahead, behind = (
            np.array([cost(self._values_at(position + length * way)) for way in directions])
            for length in (probe, -probe)
        )
        with np.errstate(all="ignore"):
            slopes = (directions * ((ahead - behind) / probe)[:, None]).mean(axis=0)
        return np.where(np.isfinite(slopes), slopes, 0), np.minimum(ahead, behind).max()

    def _move(self, change: Reals) -> None:
        state = self.state
        position = np.clip(state.position + change, self._low, self._high)
        share = 4 / min(4 + state.count, _MEMORY)
        state.position = position.tolist()
        state.average = (share * position + (1 - share) * np.array(state.average)).tolist()
