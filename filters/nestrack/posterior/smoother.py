"""Each row's estimate given all the rows, in bounded memory.

As the rows go by, only their readings are kept, with the filter's state at the start of each
stretch of them. The way back filters one stretch again, and carries the smoothed state through its
links. The results wait in a temporary file, each row's at a place that its index gives.
"""

import math
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import IO, Any, Self

import numpy as np

from nestrack.algorithms.base import Belief
from nestrack.algorithms.mixtures import GaussianMixture
from nestrack.algorithms.smoothing.marginals import Marginal
from nestrack.control.following import RowLinker
from nestrack.control.stepping import FilterState, Reading, Stepper
from nestrack.kernels.core.arrays import Reals
from nestrack.posterior.points import Points
from nestrack.posterior.readout import Readout
from nestrack.posterior.trail import Stretch, Trail

_IN_MEMORY = 2**20
_NUMBERS_AT_ONCE = 2**14
Moments = tuple[Reals, Reals]


class Smoother:
    """Follows a tracker from the row after `first`. Close it to free its files."""

    def __init__(self, stepper: Stepper, first: int, levels: Sequence[float] | None) -> None:
        """`levels` are those of the quantiles to give. The stepper must be its own."""
        self.trail = Trail(stepper)
        self.first = self.end = self._done_after = first
        """The results are of the rows with an index in (first, end], given those up to `end`."""
        self._stepper, model = stepper, stepper.model
        self._linker = RowLinker(stepper, self.trail.draws)
        self._readout = Readout(stepper, levels)
        self._with_quantiles = [*model.states, *model.outputs] if levels else []
        self._levels = len(levels or ())
        self._width = 2 + 2 * (len(model.states) + len(model.outputs))
        self._width += self._levels * len(self._with_quantiles)
        self._results: IO[bytes] = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        self._backwards: Iterator[bool] = iter(())

    def close(self) -> None:
        self.trail.close()
        self._results.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def smooth(self, after: int = 0) -> Iterator[None]:
        """Work back from the newest row until those after this index are done.

        It yields after each row's work, and may be left and called again. Until another row
        arrives, nothing is done twice.
        """
        if self.trail.newest > self.end:
            self.end = self._done_after = self.trail.newest
            self._results.truncate(0)
            self._results.truncate((self.end - self.first) * 8 * self._width)
            self._backwards = self._go_back()
        while self._done_after > max(after, self.first):
            with np.errstate(all="ignore"):
                if not next(self._backwards, False):
                    self._done_after = self.first
            yield

    def estimates(self, after: int = 0) -> Iterator[dict[str, Any]]:
        """Yield `index`, `t`, `mean` and `std` of each row after an index, in order of arrival.

        Any `outputs` and `quantiles` are there too. Rows that were withdrawn are left out.
        """
        for _ in self.smooth(after):
            pass
        size, count = 8 * self._width, max(_NUMBERS_AT_ONCE // self._width, 1)
        for start in range(max(after - self.first, 0), self.end - self.first, count):
            self._results.seek(start * size)
            table = np.frombuffer(self._results.read(count * size)).reshape(-1, self._width)
            yield from map(self._estimate, table[table[:, 0] > 0].tolist())

    def _estimate(self, line: list[float]) -> dict[str, Any]:
        model, numbers = self._stepper.model, (x if x == x else None for x in line[2:])
        estimate: dict[str, Any] = {"index": int(line[0]), "t": line[1]}
        for key in ("mean", "std"):
            estimate[key] = dict(zip(model.states, numbers, strict=False))
        if model.outputs:
            pairs = {x: {"mean": next(numbers), "std": next(numbers)} for x in model.outputs}
            estimate["outputs"] = pairs
        if self._levels:
            levels = range(self._levels)
            estimate["quantiles"] = {
                x: [next(numbers) for _ in levels] for x in self._with_quantiles
            }
        return estimate

    def _go_back(self) -> Iterator[bool]:
        linker, states = self._linker, len(self._stepper.model.states)
        smoothed: Marginal | None = None
        moments: Moments | None = None
        for number in reversed(range(len(self.trail))):
            stretch, filtered, marginals = self.trail[number], [], []
            for state, marginal in self._filter_again(stretch):
                filtered.append(state)
                marginals.append(marginal)
                yield True

            table = np.empty((len(stretch.rows), self._width))
            for at, (reading, scalars) in reversed(list(enumerate(stretch.rows))):
                earlier, own, belief = marginals[at], marginals[at + 1], filtered[at + 1].belief
                assert own and belief
                if not (smoothed and moments and math.isfinite(sum(moments).sum())):  # type: ignore[union-attr]
                    smoothed, moments = own, (np.array(belief.mean), np.array(belief.std))
                line = table[at]
                line[0], line[1], line[2 : 2 + states] = (
                    reading.index,
                    reading.t,
                    moments[0][:states],
                )
                line[2 + states : 2 + 2 * states] = moments[1][:states]
                if self._readout:
                    ends = filtered[at], filtered[at + 1]
                    line[2 + 2 * states :] = self._read_out(
                        reading, scalars, ends, smoothed, moments
                    )
                if earlier is None:  # The stream's first row, or the first after a reset.
                    smoothed = None
                else:
                    link = linker.link(filtered[at], reading, scalars, (earlier, own))
                    later, smoothed = smoothed, link.back(smoothed)
                    moments = moments if smoothed is later else smoothed.moments(linker.angles)
                yield True
            self._write(table)
            self._done_after = self.trail.newest_before[number]

    def _filter_again(self, stretch: Stretch) -> Iterator[tuple[FilterState, Marginal | None]]:
        """Yield the state before a stretch and after each row, with only its belief's moments."""
        filtered = stretch.start
        for number, (reading, scalars) in enumerate([stretch.rows[0], *stretch.rows]):
            filtered = self._stepper.replay(filtered, reading, scalars) if number else filtered
            if belief := filtered.belief:
                light = Belief((), 0.0, 1.0, belief.mean, belief.std)
                yield (
                    FilterState(light, filtered.t, filtered.held, filtered.reported),
                    self._linker.marginal(reading, filtered),
                )
            else:
                yield filtered, None

    def _read_out(
        self,
        reading: Reading,
        scalars: Reals,
        ends: tuple[FilterState, FilterState],
        smoothed: Marginal,
        moments: Moments,
    ) -> list[float | None]:
        """Return a row's outputs and quantiles, in the order that `_estimate` takes them."""
        stepper, values, (before, after) = self._stepper, smoothed.values, ends
        stepper.scalars = scalars
        move = {x: reading.values[x] for x in stepper.model.increments if x in reading.values}
        move |= {"dt": reading.t - before.t if before.belief else 0.0, **(reading.params or {})}
        state = replace(
            after, belief=Belief((), 0.0, 1.0, moments[0].tolist(), moments[1].tolist())
        )
        if smoothed.is_gaussian:
            mixture = GaussianMixture(np.ones(1), values[:1], values[None, 1:], self._linker.angles)
            found = self._readout.describe(state, reading.index, move, mixture)
        else:
            points = Points(values, np.full(values.shape[1], 1 / values.shape[1]))
            found = self._readout.describe(state, reading.index, move, points=points)
        outputs = [x for pair in found.get("outputs", {}).values() for x in pair.values()]
        return outputs + [x for name in self._with_quantiles for x in found["quantiles"][name]]

    def _write(self, table: Reals) -> None:
        table = table[np.argsort(table[:, 0])]
        table = table[table[:, 0] > self.first]
        for run in np.split(table, np.flatnonzero(np.diff(table[:, 0]) > 1) + 1):
            if len(run):
                self._results.seek((int(run[0, 0]) - 1 - self.first) * 8 * self._width)
                self._results.write(run.tobytes())
