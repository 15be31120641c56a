"""Compare estimates with the truth, in bounded memory."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from nestrack.files.base import Remarks
from nestrack.files.rows import NumberedRow
from nestrack.recordings.gaps import Gaps, Rotations

Z_95 = 1.959964
SAME_TIME = 1e-6
METRES_PER_DEGREE = 111_195
_PLANES = (("lon", "lat"), ("longitude", "latitude"), ("x", "y"), ("east", "north"), ("px", "py"))

Values = Mapping[str, float]


def plane(states: Sequence[str]) -> tuple[str, str] | None:
    """Return the two states that are a position on a map, across and then up, if any."""
    return next((pair for pair in _PLANES if set(pair) <= set(states)), None)


def is_geographic(pair: tuple[str, str]) -> bool:
    """Return whether a position is in degrees of longitude and latitude."""
    return pair[0].startswith("lon")


def distance(mean: Values, truth: Values, pair: tuple[str, str]) -> float:
    """Return how far apart two nearby positions are; for degrees, in metres."""
    across, up = (mean[state] - truth[state] for state in pair)
    if not is_geographic(pair):
        return math.hypot(across, up)
    across = math.remainder(across, 360) * math.cos(math.radians(truth[pair[1]]))
    return math.hypot(across, up) * METRES_PER_DEGREE


class TruthTrack:
    """Reads a file of truth alongside the estimates, whose times never go back."""

    def __init__(
        self,
        rows: Iterator[NumberedRow],
        angles: Iterable[str],
        remarks: Remarks,
        rotations: Rotations = (),
    ) -> None:
        self._points = self._in_order(rows, remarks)
        self._gaps = Gaps(angles, rotations)
        self._before: tuple[float, Values] | None = None
        self._after = next(self._points, None)
        self.passed = 0

    @staticmethod
    def _in_order(rows: Iterator[NumberedRow], remarks: Remarks) -> Iterator[tuple[float, Values]]:
        last = None
        for line, row in rows:
            t = row.get("t", 0.0 if last is None else last + 1)
            if last is not None and t < last:
                raise remarks.error("time goes back here; sort the truth by time", line)
            last = t
            if "truth" in row:
                yield t, row["truth"]

    def at(self, t: float) -> tuple[Values, bool]:
        """Return the truth at a time, and whether it is a row's own and not interpolated."""
        while self._after and self._after[0] <= t + SAME_TIME:
            self.passed += self._before is None or self._after[0] > self._before[0]
            self._before, self._after = self._after, next(self._points, None)
        if self._before and t - self._before[0] <= SAME_TIME:
            return self._before[1], True
        if not (self._before and self._after):
            return {}, False
        (start, first), (end, second) = self._before, self._after
        share = (t - start) / (end - start)
        return self._gaps.between(first, second, share), False

    def close(self) -> None:
        """Read to the end, so that whatever the file's reader has to say gets said."""
        for _ in self._points:
            pass


def truth_tracks(
    rows: Iterator[NumberedRow],
    angles: Iterable[str],
    remarks: Remarks,
    keyed: bool,
    rotations: Rotations = (),
) -> dict[str | None, TruthTrack]:
    """Return each key's truth. That of a fleet is held in memory, as its rows have no one order."""
    if not keyed:
        return {None: TruthTrack(rows, angles, remarks, rotations)}
    groups: dict[str, list[NumberedRow]] = {}
    for line, row in rows:
        groups.setdefault(row["key"], []).append((line, row))
    return {
        key: TruthTrack(iter(group), angles, remarks, rotations) for key, group in groups.items()
    }


@dataclass
class _Errors:
    count: int = 0
    squares: float = 0
    covered: int = 0

    def add(self, error: float, bound: float) -> None:
        self.count += 1
        self.squares += error * error
        self.covered += abs(error) <= bound

    @property
    def rmse(self) -> float:
        return math.sqrt(self.squares / self.count)


@dataclass
class _Tally:
    times: int = 0
    states: dict[str, _Errors] = field(default_factory=dict)
    position: _Errors = field(default_factory=_Errors)


class _Newest(NamedTuple):
    estimate: Mapping[str, Any]
    truth: Values
    is_exact: bool


class Score:
    """Scores the last estimate at each time that has a truth.

    If most times have none, because the truth was recorded on another clock, it scores every time
    against the interpolated truth instead.
    """

    def __init__(
        self,
        states: Sequence[str],
        angles: Iterable[str],
        track: TruthTrack | Mapping[str | None, TruthTrack] | None,
        rotations: Rotations = (),
    ) -> None:
        """A fleet has a `track` for each key, and its members are scored together."""
        self._states = states
        self._gaps = Gaps(angles, rotations)
        self._plane = plane(states)
        self._tracks = {None: track} if isinstance(track, TruthTrack) else track or {}
        self._exact, self._every = _Tally(), _Tally()
        self._newest: dict[str | None, _Newest] = {}

    def add(self, estimate: Mapping[str, Any], own_truth: Values) -> Values:
        """Take the next estimate, with its row's truth, and return the truth at its time."""
        key = estimate.get("key")
        newest = self._newest.get(key)
        if newest and estimate["t"] == newest.estimate["t"]:
            _, truth, is_exact = newest
        else:
            if newest:
                self._count(*newest)
            track = self._tracks.get(key)
            truth, is_exact = track.at(estimate["t"]) if track else ({}, True)
        if own_truth and not self._tracks:
            truth = {**truth, **own_truth}
        self._newest[key] = _Newest(estimate, truth, is_exact)
        return truth

    def _count(self, estimate: Mapping[str, Any], truth: Values, is_exact: bool) -> None:
        if not truth:
            return
        if not (errors := self._gaps.minus(truth, estimate["mean"])):
            return
        for tally in (self._exact, self._every) if is_exact else (self._every,):
            tally.times += 1
            for state, error in errors.items():
                tally.states.setdefault(state, _Errors()).add(error, Z_95 * estimate["std"][state])
            if self._plane and all(state in errors for state in self._plane):
                tally.position.add(distance(estimate["mean"], truth, self._plane), 0)

    def finish(self) -> list[str]:
        """Return the result as the lines of a table, or none if no time had a truth."""
        while self._newest:
            self._count(*self._newest.popitem()[1])
        possible = min(self._every.times, sum(track.passed for track in self._tracks.values()))
        tally = self._exact if 2 * self._exact.times >= possible else self._every
        for track in self._tracks.values():
            track.close()
        if not tally.times:
            return []
        how = "truth" if tally is self._exact else "interpolated truth"
        width = max(8, *map(len, tally.states))
        lines = [
            f"Against {how} at {tally.times:,} time{'s' * (tally.times > 1)}:",
            f"  {'state':<{width}}  {'RMSE':>10}  95% coverage",
        ]
        for state in filter(tally.states.__contains__, self._states):
            errors = tally.states[state]
            coverage = errors.covered / errors.count
            lines.append(f"  {state:<{width}}  {errors.rmse:>10.4g}  {coverage:>12.1%}")
        if self._plane and tally.position.count:
            unit = " m" if is_geographic(self._plane) else ""
            lines.append(
                f"  position RMSE {tally.position.rmse:.4g}{unit} ({', '.join(self._plane)})"
            )
        return lines
