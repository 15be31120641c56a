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
from nestrack.kernels.core.arrays import Reals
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
        probe = self._probe_length()
        directions = self._perturbations(key)
        ahead, behind = self._costs(cost, directions, probe)
        slopes = _gradient(directions, ahead, behind, probe)
        if slopes.any():
            self._adapt_reach(np.minimum(ahead, behind).max(), usual)
            lengths = self._step_lengths(slopes)
            self.state.count += 1
            self._move(-np.sign(slopes) * lengths * self.state.reach)

    def leap(self, cost: Cost, key: int) -> None:
        """Take the longest step downhill, from a point too bad to judge the slopes' size by."""
        probe, directions = self._gains.probe, self._perturbations(key)
        slopes = _gradient(directions, *self._costs(cost, directions, probe), probe)
        self._move(-np.sign(slopes) * _LEAP)

    def _probe_length(self) -> float:
        """Return the paper's c."""
        state = self.state
        return float(state.reach * self._gains.probe / (1 + min(state.count, 1000)) ** _PROBE_DECAY)

    def _perturbations(self, key: int) -> Reals:
        """Return the paper's Δ for each pair of probes: orthogonal rows of ±1, (pairs, values)."""
        size = len(self._names)
        signs, order = uniforms(2, size, key)
        pairs = size if size < 3 else 4
        directions: Reals = _HADAMARD[:pairs, np.argsort(order) % 4] * np.sign(signs - 0.5)
        return directions

    def _costs(self, cost: Cost, directions: Reals, probe: float) -> tuple[Reals, Reals]:
        """Return the costs ahead of the current point and behind it, along each direction."""
        position = np.array(self.state.position)
        ahead, behind = (
            np.array([cost(self._values_at(position + length * way)) for way in directions])
            for length in (probe, -probe)
        )
        return ahead, behind

    def _adapt_reach(self, worst_pair: float, usual: float | None) -> None:
        state = self.state
        if usual is not None:
            sharp = worst_pair > usual + 0.5
            state.reach = max(state.reach * 0.7, 1e-3) if sharp else min(state.reach * 1.25, 1.0)

    def _step_lengths(self, slopes: Reals) -> Reals:
        """Return the paper's gain times each slope over its usual size, and update those sizes."""
        state, gains, known = self.state, self._gains, slopes != 0
        sizes = np.log(np.abs(np.where(known, slopes, 1)))
        typical = np.array(state.log_slopes) if state.count else sizes
        excess = np.where(known, sizes - typical, 0)
        state.log_slopes = (typical + np.clip(excess, -5, 5) / gains.memory).tolist()
        gain = max(gains.first / (1 + state.count / gains.patience) ** _DECAY, gains.floor)
        ratios = np.exp(np.minimum(excess, math.log(gains.longest)))
        lengths: Reals = np.minimum(gain * ratios, _LEAP)
        return lengths

    def _move(self, change: Reals) -> None:
        state = self.state
        position = np.clip(state.position + change, self._low, self._high)
        share = 4 / min(4 + state.count, _MEMORY)
        state.position = position.tolist()
        state.average = (share * position + (1 - share) * np.array(state.average)).tolist()


def _gradient(directions: Reals, ahead: Reals, behind: Reals, probe: float) -> Reals:
    """Return each slope, averaged over the pairs; or 0 if it is unknown."""
    with np.errstate(all="ignore"):
        slopes = (directions * ((ahead - behind) / probe)[:, None]).mean(axis=0)
    return np.where(np.isfinite(slopes), slopes, 0)
