"""Simultaneous perturbation stochastic approximation (Spall, 1998; Chan, Doucet and Tadić, 2003).

Two probes, on either side of the current point along a random diagonal, estimate the gradient in
any number of dimensions. With one pair, though, the value that matters most drowns the others,
and a noise level set far too low matters very little. So a step takes up to four pairs, along
orthogonal diagonals, and measures each value's slope against its own usual size. One gain then
suits every cost and every value, whatever their units.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nestrack.kernels.controllers import spsa_steps as steps
from nestrack.kernels.core.arrays import Reals
from nestrack.model.tapes.evaluation import uniforms

Cost = Callable[[dict[str, float]], float]

_DECAY, _PROBE_DECAY = 0.602, 0.101


class Gains(NamedTuple):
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


@dataclass(frozen=True, slots=True, eq=False)
class SpsaState:
    """A step replaces it, and writes to none."""

    iterates: Reals
    """(values, 3): as in `kernels.controllers.spsa_steps`."""
    count: int = 0
    reach: float = 1.0
    """The share of the usual probe length, cut where the cost is sharply curved."""


class Spsa:
    """Tunes named values within bounds: in logarithms if the bounds are positive."""

    def __init__(
        self, start: Mapping[str, float], bounds: Mapping[str, tuple[float, float]], gains: Gains
    ) -> None:
        self._names, self._gains = list(bounds), gains
        limits = np.array(list(bounds.values()), float).T
        logged, first = limits[0] > 0, np.clip([start[name] for name in bounds], *limits)
        low, high, first = (
            np.where(logged, np.log(np.where(logged, x, 1)), x) for x in (*limits, first)
        )
        # One unit is a factor of e, or less where the bounds are close.
        unit = np.where(logged, np.minimum(1, (high - low) / 4), high / 8 - low / 8)
        self._box = np.stack([*limits, logged, unit, low / unit, high / unit], axis=1)
        self.state = SpsaState(np.stack([first / unit, first / unit, 0 * unit], axis=1))

    def _values_at(self, column: int) -> dict[str, float]:
        values = np.empty(len(self._names))
        steps.find_values(self._box, self.state.iterates, column, values)
        return dict(zip(self._names, values.tolist(), strict=True))

    def values(self) -> dict[str, float]:
        """Return the tuned values: the average of the recent iterates."""
        return self._values_at(steps.AVERAGE)

    def iterate(self) -> dict[str, float]:
        """Return the values that the probes lie around."""
        return self._values_at(steps.POSITION)

    def check(self, state: SpsaState) -> None:
        if state.iterates.shape != self.state.iterates.shape:
            raise ValueError("the tuner has the wrong number of values")

    def improve(self, cost: Cost, key: int, usual: float | None = None) -> None:
        """Take one step. `cost` must use the same random numbers for every probe.

        `usual` is the cost at `iterate`, if it is a log-likelihood per row. Probes that are far
        worse on both sides are too far apart to tell the gradient, so they are drawn in.
        """
        state, gains, count, reach = self.state, self._gains, self.state.count, self.state.reach
        length = reach * gains.probe / (1 + min(count, 1000)) ** _PROBE_DECAY
        slopes, costs = self._probe(cost, key, length)
        if slopes is None:
            return
        if usual is not None:
            sharp = costs.reshape(2, -1).min(axis=0).max() > usual + 0.5
            reach = max(reach * 0.7, 1e-3) if sharp else min(reach * 1.25, 1.0)
        gain = max(gains.first / (1 + count / gains.patience) ** _DECAY, gains.floor)
        iterates, limits = state.iterates.copy(), (float(gains.memory), float(gains.longest))
        steps.descend(self._box, iterates, slopes, count, gain, reach, *limits)
        self.state = SpsaState(iterates, count + 1, reach)

    def leap(self, cost: Cost, key: int) -> None:
        """Take the longest step downhill, from a point too bad to judge the slopes' size by."""
        state, slopes = self.state, self._probe(cost, key, self._gains.probe)[0]
        if slopes is not None:
            steps.leap(self._box, iterates := state.iterates.copy(), slopes, state.count)
            self.state = SpsaState(iterates, state.count, state.reach)

    def _probe(self, cost: Cost, key: int, length: float) -> tuple[Reals | None, Reals]:
        """Return the slopes, unless none is known; and the costs ahead, then those behind."""
        size = len(self._names)
        pairs, draws = size if size < 3 else 4, uniforms(2, size, key)
        directions, probes = np.empty((pairs, size)), np.empty((2 * pairs, size))
        steps.place_probes(self._box, self.state.iterates, draws, length, directions, probes)
        named = (dict(zip(self._names, values, strict=True)) for values in probes.tolist())
        costs, slopes = np.array([*map(cost, named)], float), np.empty(size)
        return slopes if steps.find_slopes(directions, costs, length, slopes) else None, costs
