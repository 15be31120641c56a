"""Score several targets by GOSPA (Rahmathullah, García-Fernández and Svensson, 2017).

With p = 2 and alpha = 2, its square is the squared distances of the best pairing of tracks with
targets, plus half the cutoff's square for each that is left over. No pair is beyond the cutoff.
"""

import math
from bisect import bisect_left
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from nestrack.files.rows import NumberedRow
from nestrack.files.scans import true_target
from nestrack.kernels.core.arrays import Reals
from nestrack.recordings.score import METRES_PER_DEGREE, SAME_TIME, Z_95, is_geographic, plane

Targets = Sequence[Mapping[str, Any]]
_CUTOFF_IN_SDS = 10


class Moment(NamedTuple):
    """The tracks and the true targets at one time. States are (count, states); NaN is unknown."""

    track_ids: list[int]
    means: Reals
    stds: Reals
    true_ids: list[Hashable]
    truths: Reals


@dataclass
class Result:
    cutoff: float
    gospas: list[float] = field(default_factory=list)
    """At each time."""
    missed: int = 0
    false: int = 0
    switches: int = 0
    errors: list[Reals] = field(default_factory=list)
    """For each time, (pairs, states)."""
    stds: list[Reals] = field(default_factory=list)


class TargetScore:
    """Scores the last estimate at each time that has a truth. It keeps those in memory."""

    def __init__(
        self,
        states: Sequence[str],
        angles: Iterable[str],
        truth: Iterator[NumberedRow] | None = None,
        cutoff: float | None = None,
    ) -> None:
        """`truth` has a line for each target at each time; without it, rows bring their own."""
        self._states, self._cutoff = list(states), cutoff
        self._angles = np.array([state in set(angles) for state in states])
        self._moments: dict[float, Moment] = {}
        self._truth: dict[float, list[dict[str, Any]]] = {}
        for _, line in truth or ():
            if "t" in line:
                found = self._truth.setdefault(line["t"], [])
                found += [true_target(line)] if line.get("truth") else []
        self._times = sorted(self._truth)
        self._has_file = truth is not None

    def add(self, estimate: Mapping[str, Any], own_truth: object) -> Targets | None:
        """Take the next estimate, with its row's truth, and return the truth at its time."""
        t, truth = estimate["t"], own_truth if isinstance(own_truth, list) else None
        if self._has_file:
            near = self._times[bisect_left(self._times, t - SAME_TIME) :][:1]
            truth = self._truth[near[0]] if near and near[0] <= t + SAME_TIME else None
        tracks = estimate["tracks"]
        means, stds = (self._table([track[key] for track in tracks]) for key in ("mean", "std"))
        ids = [track["id"] for track in tracks]
        if truth is not None:
            true_ids = [target.get("id") for target in truth]
            self._moments[t] = Moment(ids, means, stds, true_ids, self._table(truth))
        elif t in self._moments:
            self._moments[t] = self._moments[t]._replace(track_ids=ids, means=means, stds=stds)
        return truth

    def _table(self, items: Targets) -> Reals:
        rows = [[item.get(state, math.nan) for state in self._states] for item in items]
        return np.array(rows, float).reshape(len(rows), len(self._states))

    def _position(self) -> tuple[list[int], Reals]:
        """Return the states that distances are measured in, and the length of a unit of each."""
        truths = np.concatenate([moment.truths for moment in self._moments.values()])
        known = [x for x, column in zip(self._states, truths.T, strict=True) if _all(column)]
        pair = plane(known)
        names = [*pair, *["z"] * ("z" in known and "x" in pair)] if pair else known
        columns, units = [self._states.index(name) for name in names], np.ones(len(names))
        if pair and is_geographic(pair) and len(truths):
            latitude = math.radians(truths[:, columns[1]].mean())
            units = METRES_PER_DEGREE * np.array([math.cos(latitude), 1])
        return columns, units

    def result(self) -> Result:
        """A switch is a target paired with another track than the last that it had."""
        from scipy.optimize import linear_sum_assignment  # SciPy is slow to import.

        columns, units = self._position()
        result = Result(self._cutoff or self._usual_cutoff(columns, units))
        limit = result.cutoff**2
        last: dict[Hashable, int] = {}
        held: dict[Hashable, int] = {}
        for track_ids, means, stds, true_ids, truths in self._moments.values():
            cost = np.zeros((len(truths), len(means)))
            for column, unit in zip(columns, units, strict=True):
                gaps = means[:, column] - truths[:, column, None]
                cost += (unit * _wrapped(gaps, self._angles[column])) ** 2
            cost = np.minimum(cost, limit)
            targets, tracks = linear_sum_assignment(cost)
            spare = abs(len(truths) - len(means))
            result.gospas.append(math.sqrt(cost[targets, tracks].sum() + limit / 2 * spare))
            near = cost[targets, tracks] < limit
            targets, tracks = targets[near], tracks[near]
            result.missed += len(truths) - len(targets)
            result.false += len(means) - len(tracks)
            result.errors.append(_wrapped(means[tracks] - truths[targets], self._angles))
            result.stds.append(stds[tracks])

            # Targets that pass each other would count as switches, so an old pair holds if it can.
            for i, j in zip(*np.nonzero(cost < limit), strict=True):
                if held.get(true_ids[i]) == track_ids[j]:
                    cost[i, j] = -limit * len(truths)
            pairs = zip(*linear_sum_assignment(cost), strict=True)
            held = {true_ids[i]: track_ids[j] for i, j in pairs if cost[i, j] < limit}
            held.pop(None, None)
            result.switches += sum(last.get(true, track) != track for true, track in held.items())
            last |= held
        return result

    def _usual_cutoff(self, columns: list[int], units: Reals) -> float:
        stds = np.concatenate([moment.stds[:, columns] for moment in self._moments.values()])
        typical = np.median((stds * units).max(axis=1, initial=0)) if len(stds) else 0
        return float(f"{_CUTOFF_IN_SDS * typical:.0e}") or 1.0

    def finish(self) -> list[str]:
        """Return the result as the lines of a table, or none if no time had a truth."""
        if not self._moments or not (columns := self._position()[0]):
            return []
        result, times = self.result(), len(self._moments)
        names = ", ".join(self._states[column] for column in columns)
        hint = "" if self._cutoff else f", about {_CUTOFF_IN_SDS} sds; --cutoff sets it"
        has_ids = any(x is not None for moment in self._moments.values() for x in moment.true_ids)
        width = max(8, *map(len, self._states))
        lines = [
            f"Against truth at {times:,} time{'s' * (times > 1)}:",
            f"  GOSPA {np.mean(result.gospas):.4g} ({names}; cutoff {result.cutoff:g}{hint})",
            f"  {result.missed / times:.2f} missed and {result.false / times:.2f} false at a time"
            + f"; identity switches: {result.switches:,}" * has_ids,
            f"  {'state':<{width}}  {'RMSE':>10}  95% coverage",
        ]
        errors, stds = np.concatenate(result.errors).T, np.concatenate(result.stds).T
        for state, error, std in zip(self._states, errors, stds, strict=True):
            if (known := np.isfinite(error)).any():
                rmse = math.sqrt(np.mean(error[known] ** 2))
                coverage = np.mean(abs(error[known]) <= Z_95 * std[known])
                lines.append(f"  {state:<{width}}  {rmse:>10.4g}  {coverage:>12.1%}")
        return lines


def _all(column: Reals) -> bool:
    return bool(np.isfinite(column).all())


def _wrapped(gaps: Reals, angles: Any) -> Reals:
    return np.where(angles, (gaps + math.pi) % math.tau - math.pi, gaps)
