"""Each row's estimate given all the rows, in bounded memory.

As the rows go by, only their readings are kept, with the filter's state at the start of each
stretch of them. The way back filters one stretch again, and carries the smoothed state through its
links. The results wait in a temporary file, each row's at a place that its index gives.
"""

import math
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from typing import IO, Any, Self

import numpy as np

from nestrack.algorithms.base import MOVE, Belief, Points
from nestrack.algorithms.mixtures import GaussianMixture, wrap
from nestrack.algorithms.smoothing.marginals import Marginal
from nestrack.control.layout import Layout
from nestrack.control.linking import RowLinker
from nestrack.control.stepping import FilterState, Reading, Stepper
from nestrack.kernels.core.arrays import Reals
from nestrack.kernels.posterior.rts import smooth_series
from nestrack.kernels.rows.series import MOTION, STATE
from nestrack.posterior.readout import Readout, own_scalars
from nestrack.posterior.refiltering import Refilter, Series, Stepped
from nestrack.posterior.trail import Trail
from nestrack.settings import Settings

_IN_MEMORY = 2**20
_NUMBERS_AT_ONCE = 2**14
Moments = tuple[Reals, Reals]


class Smoother:
    """Follows a tracker from the row after `first`. Close it to free its files."""

    def __init__(self, stepper: Stepper, first: int, settings: Settings) -> None:
        """`levels` are those of the quantiles to give. The stepper must be its own."""
        self.trail = Trail(Layout(stepper, settings))
        self._refilter, levels = Refilter(self.trail, bool(settings.recovery)), settings.quantiles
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

    def table(self) -> Reals:
        """Return each row's index, time, means and sds, in order; all 0 if it was withdrawn."""
        for _ in self.smooth():
            pass
        self._results.seek(0)
        table = np.frombuffer(self._results.read()).reshape(-1, self._width)
        return table[:, : 2 + 2 * len(self._stepper.model.states)]

    def _go_back(self) -> Iterator[bool]:
        smoothed: Marginal | None = None
        for number in reversed(range(len(self.trail))):
            parts: list[tuple[Series | Stepped, Marginal | None, Marginal]] = []
            for part in self._refilter.forward(number):
                # Only its marginals are needed, which take far less room than a belief may.
                key = (
                    part.reading
                    if isinstance(part, Stepped)
                    else Reading(int(part.indices[-1]), 0, {}, 0, False)
                )
                earlier = parts[-1][2] if parts else None
                if part.before.belief and not parts:
                    earlier = self._linker.marginal(key, part.before)
                light = part._replace(before=_light(part.before), after=_light(part.after))
                parts.append((light, earlier, self._linker.marginal(key, part.after)))
                yield True
            tables = []
            for part, earlier, own in reversed(parts):
                if isinstance(part, Series):
                    table, smoothed = self._back_over_series(part, earlier, smoothed or own)
                else:
                    table, smoothed = self._back_over_row(part, earlier, own, smoothed)
                tables.append(table)
                yield True
            self._write(np.concatenate(tables))
            self._done_after = self.trail.newest_before[number]

    def _back_over_row(
        self, row: Stepped, earlier: Marginal | None, own: Marginal, smoothed: Marginal | None
    ) -> tuple[Reals, Marginal | None]:
        """Return a row's result, and the smoothed state before it; None at a stream's first row."""
        belief, states = row.after.belief, len(self._stepper.model.states)
        assert belief is not None
        moments = smoothed.moments(self._linker.space) if smoothed else None
        if not (smoothed and moments and math.isfinite(np.sum(moments))):
            smoothed, moments = own, (np.array(belief.mean), np.array(belief.std))
        line = [row.reading.index, row.reading.t, *moments[0][:states], *moments[1][:states]]
        if self._readout:
            line += self._read_out(
                row.reading, row.scalars, (row.before, row.after), smoothed, moments
            )
        table = self._confined(np.array([line], float), row.scalars)
        if earlier is None:
            return table, None
        return table, self._linker.link(row.before, row.reading, row.scalars, (earlier, own)).back(
            smoothed
        )

    def _back_over_series(
        self, series: Series, earlier: Marginal | None, smoothed: Marginal
    ) -> tuple[Reals, Marginal | None]:
        """Do the same for rows that a kernel has filtered."""
        layout, space, count = self.trail.layout, self._linker.space, len(series.indices)
        angles = space.angles
        assert layout.gaussian is not None
        inner, columns, states = layout.gaussian.inner, len(angles), len(layout.model.states)
        flat = np.empty((count + 1, layout.flat.stop - layout.flat.start))
        flat[1:] = series.kept[:, -flat.shape[1] :]
        flat[0] = layout.flattened(earlier.gaussian(space)) if earlier else flat[1]
        if np.isfinite(last := layout.flattened(smoothed.gaussian(space))).all():
            flat[-1] = last
        gaussians = np.concatenate([flat[:, inner], flat[:, columns:]], axis=1)
        gaussians = gaussians.reshape(count + 1, 1 + len(inner), len(inner))
        moves = (series.kept[:, MOTION] == MOVE).astype(np.int64)
        smooth_series(series.joints, moves, space.kinds[inner], gaussians)

        means, sds = flat[:, :columns], np.zeros((count + 1, columns))
        means[:, inner], sds[:, inner] = gaussians[:, 0], _column_lengths(gaussians[:, 1:])
        means[:, angles], sds[:, angles] = (
            wrap(means[:, angles]),
            np.minimum(sds[:, angles], math.pi),
        )

        def marginal(at: int) -> Marginal:
            values = np.zeros((1 + columns, columns))
            values[0], values[1 : 1 + len(inner), inner] = means[at], gaussians[at, 1:]
            return Marginal(values, True)

        table = np.empty((count, self._width))
        table[:, 0], table[:, 1] = series.indices, series.rows[:, 0]
        table[:, 2 : 2 + states], table[:, 2 + states : 2 + 2 * states] = (
            means[1:, :states],
            sds[1:, :states],
        )
        before = series.before
        for at in range(count if self._readout else 0):
            reading = self._stepper.reading_at(int(series.indices[at]), series.rows[at].tolist())
            carried = series.kept[at, STATE + 1 : -flat.shape[1]]
            after, moments = (
                replace(series.after, t=reading.t, carried=carried),
                (means[at + 1], sds[at + 1]),
            )
            found = self._read_out(
                reading, series.scalars, (before, after), marginal(at + 1), moments
            )
            table[at, 2 + 2 * states :], before = found, after
        return self._confined(table, series.scalars), earlier and marginal(0)

    def _confined(self, table: Reals, scalars: Reals) -> Reals:
        if self._stepper.model.bounds.limits_states:
            self.trail.layout.confine(table, scalars)
        return table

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
        elapsed = reading.t - before.t if before.belief else 0.0
        move = own_scalars(stepper.model, reading.values, elapsed) | (reading.params or {})
        state = replace(after, belief=Belief(0.0, 1.0, moments[0].tolist(), moments[1].tolist()))
        if smoothed.is_gaussian:
            mixture = GaussianMixture(
                np.ones(1), values[:1], values[None, 1:], self._linker.space.kinds
            )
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


def _light(state: FilterState) -> FilterState:
    """Return a state with only its belief's moments."""
    belief = state.belief
    return replace(state, belief=Belief(0.0, 1.0, belief.mean, belief.std)) if belief else state


def _column_lengths(roots: Reals) -> Reals:
    """Return the sds that (count, rows, columns) roots give, in any units."""
    units = np.maximum(abs(roots).max(axis=(0, 1), initial=0.0), 1e-300)
    scaled = roots / units
    lengths: Reals = units * np.sqrt(np.einsum("krc,krc->kc", scaled, scaled))
    return lengths
