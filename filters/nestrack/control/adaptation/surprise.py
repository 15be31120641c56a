"""How surprising a row is, in terms that depend neither on units nor on the kind of sensor.

`fit` is cheap and runs on every row: the predictive density over the highest that the sensors
can give. `chances` is the real test, and runs only where the fit is poor.
"""

import math
from functools import cached_property

import numpy as np

from nestrack.algorithms.base import Belief, Filter, Step
from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.posterior.peaks import log_peak
from nestrack.model.analysis.levels import core_of
from nestrack.model.language.graph import Node, leaves
from nestrack.model.tapes.compiler import compile_tape
from nestrack.model.tapes.evaluation import evaluate


class Surprise:
    def __init__(self, algorithm: Filter) -> None:
        self._filter = algorithm
        self._model = model = algorithm.model
        graph = model.graph
        self._each_peak = [
            graph.apply("where", graph.scalar(f"has:{name}"), law.log_peak(), 0)
            for name, law in model.observe.items()
        ]
        self._peaks = graph.total(self._each_peak)
        read = {node.value for node in leaves([self._peaks], "scalar") if "has:" not in node.value}
        self._fixed = not self._peaks.varying and read <= model.params.keys()
        self._known: dict[tuple[int, tuple[float, ...]], float] = {}

    def _compile(self, outputs: list[Node]) -> Ints:
        return compile_tape(outputs, self._filter.layout.places, self._model.columns)

    @cached_property
    def peak_tape(self) -> Ints:
        return self._compile([self._peaks])

    @cached_property
    def _each_peak_tape(self) -> Ints:
        return self._compile(self._each_peak)

    @cached_property
    def _law_tape(self) -> Ints:
        laws = [(y, core_of(y)) for y in self._model.marginals.values()]
        return self._compile(
            [x for y, core in laws for x in (core.location(), core.scale(), *y.parameters())]
        )

    def forget(self) -> None:
        """Drop what was computed from the parameters, which have changed."""
        self._known.clear()

    def fit(self, belief: Belief, step: Step, levels: tuple[float, ...]) -> tuple[float, bool]:
        """Return the log of the row's predictive density over the sensors' peak.

        Tell too whether that is of its worst observation, and not of all together.
        """
        if belief.loglik == -math.inf:
            return -math.inf, False
        if (densities := self._filter.densities(belief)) is not None:
            # An absent observation has 0 for both its density and its peak.
            peaks = evaluate(self._each_peak_tape, step.scalars, 1, np.array(belief.mean)[:, None])
            return float((densities - np.where(np.isfinite(peaks), peaks, 0)[:, 0]).min()), True
        peak = self._known.get((step.observed, levels))
        if peak is None:
            peak = log_peak(self.peak_tape, step.scalars, np.array(belief.mean))
            if self._fixed and len(self._known) < 256:
                self._known[step.observed, levels] = peak
        return belief.loglik - peak, False

    def _channels(self, particles: Reals, step: Step) -> list[tuple[int, float, bool, Reals]]:
        """Return the bit, value, circularity and per-particle law of each observation present."""
        table = evaluate(self._law_tape, step.scalars, particles.shape[1], particles)
        channels, start = [], 0
        for bit, (name, law) in enumerate(self._model.marginals.items()):
            rows = table[start : (start := start + 2 + len(law.parameters()))]
            if step.observed >> bit & 1:
                value = step.scalars[self._filter.layout.places[f"y:{name}"]]
                # A Gaussian's tail may reach a negative sd, under which anything seems likely.
                alive = np.isfinite(rows).all(axis=0) & (rows[1] >= 0)
                channels.append((bit, value, name in self._model.angles, rows[:, alive]))
        return channels

    def chances(self, particles: Reals, step: Step, enough: float) -> dict[int, float]:
        """Return, by bit, the chance of an observation as far out as each one present.

        `particles` is a (columns, count) sample of the prediction. A sample has no tails of its
        own, so the chance is at least that under a Gaussian with the moments of the sensor's core.
        Where that is already `enough`, nothing more is computed.
        """
        laws, chances = list(self._model.marginals.values()), {}
        for bit, value, circular, rows in self._channels(particles, step):
            chances[bit] = _gaussian_tail(value, rows[0], rows[1], circular) if rows.size else 0.0
            if rows.size and chances[bit] < enough:
                sides = laws[bit].tails(value, list(rows[2:]), circular)
                chances[bit] = max(chances[bit], 2 * min(np.nan_to_num(x).mean() for x in sides))
        return chances

    def misses(self, particles: Reals, step: Step) -> dict[int, float]:
        """Return, by bit, how far each observation present is above its prediction."""
        with np.errstate(all="ignore"):
            return {
                bit: float(_gaps(value, rows[0], circular).mean()) if rows.size else math.inf
                for bit, value, circular, rows in self._channels(particles, step)
            }

    def squared_error(self, particles: Reals, step: Step) -> float:
        """Return the squared distance between the observations and their predicted values."""
        total = sum(miss * miss for miss in self.misses(particles, step).values())
        return total if total == total else math.inf


def _gaussian_tail(value: float, locations: Reals, scales: Reals, circular: bool) -> float:
    with np.errstate(all="ignore"):
        offsets = _gaps(locations[0], locations, circular)
        unit = max(np.abs(offsets).max(), scales.max())
        spread = np.sqrt(np.var(offsets / unit) + np.mean((scales / unit) ** 2))
        distance = abs(_gaps(value, locations, circular).mean()) / unit / spread
    return 0.0 if math.isnan(distance) else math.erfc(distance / math.sqrt(2))


def _gaps(value: float, predicted: Reals, circular: bool) -> Reals:
    """Return the value's distance from each prediction; angles are cut opposite their mean."""
    gaps = value - predicted
    if circular:
        centre = np.arctan2(np.sin(gaps).sum(), np.cos(gaps).sum())
        gaps -= math.tau * np.rint((gaps - centre) / math.tau)
    return gaps
