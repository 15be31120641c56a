"""Each row's tracks given all the rows.

As the rows go by, only their readings are kept, in a temporary file. Smoothing filters them again
in order of time, and keeps the state at the start of each stretch. The way back filters one stretch
at a time, and its results wait in a second file.
"""

import pickle
import tempfile
from array import array
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from nestrack.algorithms.mixtures import GaussianMixture
from nestrack.algorithms.targets.beliefs import TracksBelief
from nestrack.algorithms.targets.pmb import PoissonMultiBernoulli
from nestrack.algorithms.targets.smoothing import Lifetimes, Smoothed, TrackSmoothing
from nestrack.control.stepping import FilterState, Reading
from nestrack.engines.scans.names import TrackNames
from nestrack.engines.scans.stepper import ScanStepper, tracks_of
from nestrack.kernels.core.arrays import Reals
from nestrack.kernels.targets.tracks import EXISTENCE, IN_SIGHT, LABEL

_IN_MEMORY = 2**20
# A stretch ends after so many rows, or when its beliefs have so many bytes.
_STRETCH_ROWS, _STRETCH_BYTES = 256, 2**24
Extras = Callable[[FilterState, GaussianMixture, Reals], dict[str, Any]]
"""From the state at a row, a track, and its mean and std end to end, to more keys for it."""


class _Shelf:
    """Objects in a temporary file, by their place in it. Only what was put there is unpickled."""

    def __init__(self) -> None:
        self.file = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115

    def put(self, item: object) -> int:
        place = self.file.seek(0, 2)
        self.file.write(pickle.dumps(item, 5))
        return place

    def get(self, place: int) -> Any:
        self.file.seek(place)
        return pickle.load(self.file)


class _Run(NamedTuple):
    """The rows that follow one state: the first, or that of a reset."""

    start: FilterState
    times: "array[float]"
    indices: "array[int]"
    places: "array[int]"


class TrackSmoother:
    """Follows a tracker from the row after `first`. Close it to free its files."""

    def __init__(
        self, algorithm: PoissonMultiBernoulli, first: int, confirm: float, extras: Extras | None
    ) -> None:
        self.first = self.end = self._newest = self._done_after = first
        """The results are of the rows with an index in (first, end], given those up to `end`."""
        self.closed = False
        self._stepper, self._smoothing = (
            ScanStepper(algorithm, {}),
            TrackSmoothing(algorithm, confirm),
        )
        self._confirm, self._extras, self._kinds = confirm, extras, algorithm.kinds
        self._filter, self._names = algorithm, TrackNames(algorithm.model, {})
        self._false: set[float] = set()
        self._runs: list[_Run] = []
        self._withdrawn: set[int] = set()
        self._rows, self._results = _Shelf(), _Shelf()
        self._result_places = np.empty(0, np.int64)
        self._backwards: Iterator[bool] = iter(())

    def close(self) -> None:
        self.closed = True
        self._rows.file.close()
        self._results.file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def begin(self, start: FilterState, readings: Sequence[Reading], scalars: Reals) -> None:
        """Go on from a state and the readings since, which earlier rows don't lead to."""
        self._runs.append(_Run(start, array("d"), array("q"), array("q")))
        for reading in readings:
            self.add(reading, scalars)

    def add(self, reading: Reading, scalars: Reals, withdrawn: Sequence[int] = ()) -> None:
        run = self._runs[-1]
        run.times.append(reading.t)
        run.indices.append(reading.index)
        run.places.append(self._rows.put((reading, scalars)))
        self._withdrawn.update(withdrawn)
        self._newest = max(self._newest, reading.index)

    def learn(self, names: TrackNames) -> None:
        """Remember the ids and classes in use, since the tracker forgets those that have gone."""
        self._names.params = names.params
        self._names.ids |= names.ids
        self._names.classes |= names.classes

    def smooth(self, after: int = 0) -> Iterator[None]:
        """Work until the rows after this index are done.

        It yields after each row's work, and may be left and called again. Until another row
        arrives, nothing is done twice.
        """
        if self._newest > self.end:
            self.end = self._done_after = self._newest
            self._results.file.truncate(0)
            self._result_places = np.full(self.end - self.first, -1)
            self._backwards = self._go_back()
        while self._done_after > max(after, self.first):
            with np.errstate(all="ignore"):
                if not next(self._backwards, False):
                    self._done_after = self.first
            yield

    def estimates(self, after: int = 0) -> Iterator[dict[str, Any]]:
        """Yield `index`, `t`, `count` and `tracks` of each row after an index, in order of arrival.

        Rows that were withdrawn are left out.
        """
        for _ in self.smooth(after):
            pass
        for place in self._result_places[max(after - self.first, 0) :]:
            if place >= 0:
                index, t, count, rows, extras = self._results.get(int(place))
                tracks = self._names.describe(rows, extras)
                yield {"index": index, "t": t, "count": count, "tracks": tracks}

    def _go_back(self) -> Iterator[bool]:
        for run in reversed(self._runs):
            order = np.lexsort((run.indices, run.times))
            indices = np.array(run.indices)[order]
            kept = ~np.isin(indices, list(self._withdrawn))
            indices, places = indices[kept], np.array(run.places)[order[kept]]
            newest_before = np.maximum.accumulate(
                np.append(min(run.indices, default=1) - 1, indices)
            )
            stretches, state, start = [], run.start, 0
            lifetimes = Lifetimes(self._filter, self._names.ids)
            while start < len(places):
                stretches.append((start, self._results.put(state)))
                size = 0
                for _, _, after in self._filter_again(state, places[start : start + _STRETCH_ROWS]):
                    start, state, size = start + 1, after, size + tracks_of(after).nbytes
                    lifetimes.add(after.t, tracks_of(after))
                    yield True
                    if size > _STRETCH_BYTES:
                        break

            self._false = lifetimes.false(tracks_of(state), self._confirm) if start else set()
            later: tuple[Reading, Reals, TracksBelief, Smoothed] | None = None
            end = len(places)
            for start, place in reversed(stretches):
                rows = []
                for row in self._filter_again(self._results.get(place), places[start:end]):
                    rows.append(row)
                    yield True
                for reading, scalars, state in reversed(rows):
                    belief = tracks_of(state)
                    if later is None:
                        smoothed = self._smoothing.last(belief)
                    else:
                        step = self._stepper.step_for(state, *later[:2])
                        smoothed = self._smoothing.back(belief, step, later[2].shift, later[3])
                    later = reading, scalars, belief, smoothed
                    if reading.index > self.first:
                        self._write(reading.index, state, smoothed)
                    yield True
                end, self._done_after = start, int(newest_before[start])

    def _filter_again(
        self, state: FilterState, places: Any
    ) -> Iterator[tuple[Reading, Reals, FilterState]]:
        for place in places.tolist():
            reading, scalars = self._rows.get(place)
            state = self._stepper.replay(state, reading, scalars)
            yield reading, scalars, state

    def _write(self, index: int, state: FilterState, smoothed: Smoothed) -> None:
        """Keep the tracks that have ids, and are in sight or will be seen again."""
        table, ids, shift = smoothed.table, self._names.ids, tracks_of(state).shift
        likely = np.flatnonzero(table[:, EXISTENCE] * table[:, IN_SIGHT] >= self._confirm).tolist()
        # After a late scan, two labels may have had one id.
        labels = {table.item(at, LABEL): at for at in likely}
        by_id = {ids[x]: at for x, at in labels.items() if x in ids and x not in self._false}
        shown = [*by_id.values()]
        means, covariances = smoothed.means[shown], smoothed.covariances[shown]
        covariances += 0 if shift is None else np.diag(shift[1])
        stds = np.sqrt(np.maximum(np.diagonal(covariances, axis1=1, axis2=2), 0))
        rows, extras = np.column_stack([table[shown], shown, means, stds]), []
        for mean, std, covariance in zip(means, stds, covariances, strict=True):
            if self._extras is None:
                break
            scales = np.where(std > 0, std, 1)
            variances, axes = np.linalg.eigh(covariance / np.outer(scales, scales))
            root = np.sqrt(np.maximum(variances, 0))[:, None] * axes.T * scales
            mixture = GaussianMixture(np.ones(1), mean[None], root[None], self._kinds)
            extras.append(self._extras(state, mixture, np.append(mean, std)))
        result = index, state.t, smoothed.expected, rows, extras
        self._result_places[index - 1 - self.first] = self._results.put(result)
