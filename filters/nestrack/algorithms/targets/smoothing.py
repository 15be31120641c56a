"""One step back in time for all the tracks: each one's existence and state given the later scans.

A track that exists later existed before, since its label is that of its first detection. One that
doesn't may have died in between. Its state goes back by Rauch, Tung and Striebel (1965), on the
moments of its Gaussian sum. The slopes of a move are found by moving nudged copies of the sum, so
they are averaged over it, and serve any model that the filter can move. The associations stay as
the filter made them.
"""

from collections.abc import Container
from typing import NamedTuple

import numpy as np

from nestrack.algorithms.base import Step
from nestrack.algorithms.mixtures import Flags, wrap
from nestrack.algorithms.targets.beliefs import TracksBelief
from nestrack.algorithms.targets.pmb import PoissonMultiBernoulli
from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.gaussian.reduction import ANGLE, MODE
from nestrack.kernels.targets.tracks import CLASS, DETECTION, EXISTENCE, IN_SIGHT, LABEL, Tracks
from nestrack.model.tapes.scalars import ELAPSED

# In sds.
_NUDGE = 0.5
# A track with so few detections is false, if under this share of the targets would end so soon.
_FEW_DETECTIONS, _RARE_ENDING = 3, 0.05


class Smoothed(NamedTuple):
    """The tracks at one row. All but the first two fields are of those that are likely enough."""

    existences: dict[float, float]
    """By label."""
    expected: float
    """The number of targets."""
    table: Reals
    """Their fields. IN_SIGHT is 1 if a track is detected now or later."""
    means: Reals
    covariances: Reals
    detected: Flags
    """Whether it is detected now or later."""


class Lifetimes:
    """Finds the tracks that proved false by ending almost as soon as they began.

    The filter takes clutter to be new at each scan, and so is sure of any that lasts for two.
    """

    def __init__(self, algorithm: PoissonMultiBernoulli, labels: Container[float]) -> None:
        """Only tracks with these labels are judged."""
        self._filter, self._labels = algorithm, labels
        self._seen: dict[float, tuple[int, float, float]] = {}
        """How often each was detected, and when first and last."""

    def add(self, t: float, belief: TracksBelief) -> None:
        table = belief.tracks[0][1:]
        for label in table[table[:, DETECTION] >= 0, LABEL].tolist():
            if label in self._labels:
                count, first, _ = self._seen.get(label, (0, t, t))
                self._seen[label] = count + 1, first, t

    def false(self, last: TracksBelief, least: float) -> set[float]:
        """Return their labels, given the last belief. Tracks that it reports have not ended."""
        if self._filter.surroundings.rate.equals(0):
            return set()
        going_on = set(self._filter.summarise(last, least)[1][:, LABEL].tolist())
        return {
            label
            for label, (count, first, end) in self._seen.items()
            if count <= _FEW_DETECTIONS
            and label not in going_on
            and self._filter.lives(last, end - first + last.pace)[0] > 1 - _RARE_ENDING
        }


class TrackSmoothing:
    def __init__(self, algorithm: PoissonMultiBernoulli, least: float) -> None:
        """Tracks below the `least` existence get no state."""
        self._filter, self._least = algorithm, least
        self._angles, self._modes = algorithm.kinds == ANGLE, algorithm.kinds == MODE

    def last(self, belief: TracksBelief) -> Smoothed:
        """Return the tracks at a row that no other follows."""
        return self._filtered(belief, belief.tracks[0][1:, EXISTENCE])[0]

    def back(
        self, belief: TracksBelief, step: Step, shift: Reals | None, later: Smoothed
    ) -> Smoothed:
        """Return the tracks at a row, given the next row's step and shift, and its own result."""
        table = belief.tracks[0][1:]
        own = table[:, EXISTENCE]
        survival = self._filter.lives(belief, step.scalars.item(ELAPSED))[0]
        lasts = np.array([later.existences.get(label, 0.0) for label in table[:, LABEL].tolist()])
        ends = own * (1 - survival) / np.maximum(1 - own * survival, 1e-300)
        now, numbers = self._filtered(belief, np.minimum(lasts + (1 - lasts) * ends, 1.0))
        _, here, there = np.intersect1d(
            now.table[:, LABEL], later.table[:, LABEL], assume_unique=True, return_indices=True
        )
        if not len(here):
            return now
        now.detected[here] |= later.detected[there]
        now.table[now.detected, IN_SIGHT] = 1.0
        now.table[here, CLASS] = later.table[there, CLASS]

        own_covariances = now.covariances[here]
        means, covariances, slopes = self._moved(belief, step, numbers[here], own_covariances)
        gaps = self._wrapped(later.means[there] - means - (0 if shift is None else shift[0]))
        gains = own_covariances @ slopes @ _inverse(covariances, self._modes)
        gains[:, self._modes] = 0
        changes = (gains @ gaps[:, :, None])[:, :, 0]
        smoothed = own_covariances + gains @ (later.covariances[there] - covariances) @ _t(gains)
        # A move that bends much may leave no covariance. The filter's own estimate then stands.
        variances = np.diagonal(smoothed, axis1=1, axis2=2)
        floor = -1e-9 * np.diagonal(own_covariances, axis1=1, axis2=2)
        sound = np.isfinite(changes).all(axis=1) & (variances >= floor).all(axis=1)
        now.means[here[sound]] = self._wrapped(now.means[here[sound]] + changes[sound])
        now.covariances[here[sound]] = smoothed[sound]
        return now

    def _filtered(self, belief: TracksBelief, existences: Reals) -> tuple[Smoothed, Ints]:
        """Return the likely tracks with the filter's states, and their numbers in the belief."""
        table = belief.tracks[0]
        numbers = 1 + np.flatnonzero(existences >= self._least)
        fields = table[numbers]
        fields[:, EXISTENCE] = existences[numbers - 1]
        by_label = dict(zip(table[1:, LABEL].tolist(), existences.tolist(), strict=True))
        count = float(table[0, EXISTENCE] + existences.sum())
        moments = self._moments(_picked(belief.tracks, numbers))
        return Smoothed(by_label, count, fields, *moments, fields[:, DETECTION] >= 0), numbers

    def _moved(
        self, belief: TracksBelief, step: Step, numbers: Ints, covariances: Reals
    ) -> tuple[Reals, Reals, Reals]:
        """Return some tracks' moments after a move, and its (tracks, before, after) slopes."""
        count, size = covariances.shape[:2]
        nudges = _NUDGE * np.sqrt(np.diagonal(covariances, axis1=1, axis2=2)) * ~self._modes
        signs = np.concatenate([np.zeros((1, size)), np.eye(size), -np.eye(size)])
        offsets = (nudges[:, None] * signs).reshape(-1, size)
        table, starts, weights, gaussians = _picked(belief.tracks, numbers.repeat(len(signs)))
        gaussians[:, 0] += offsets.repeat(np.diff(starts[1:]), axis=0)
        table[:, EXISTENCE], table[:, LABEL] = 1.0, np.arange(-1, len(offsets))
        moved = self._filter.move((table, starts, weights, gaussians), belief, step)
        left = moved[0][1:, LABEL].astype(np.int64)  # One that the equations can't move is gone.
        means, after = np.full(offsets.shape, np.nan), np.zeros((count, size, size))
        means[left] = self._moments(moved, covariances=False)[0]
        centres = np.flatnonzero(left % len(signs) == 0)
        after[left[centres] // len(signs)] = self._moments(_picked(moved, 1 + centres))[1]
        means = means.reshape(count, len(signs), size)
        rises = self._wrapped(means[:, 1 : 1 + size] - means[:, 1 + size :])
        return means[:, 0], after, rises / np.where(nudges > 0, 2 * nudges, np.inf)[:, :, None]

    def _moments(self, tracks: Tracks, covariances: bool = True) -> tuple[Reals, Reals]:
        _, starts, weights, gaussians = tracks
        firsts, sizes = starts[1:-1] - starts[1], np.diff(starts[1:])
        weights, gaussians = weights[starts[1] :], gaussians[starts[1] :]
        means, roots = gaussians[:, 0], gaussians[:, 1:] if covariances else gaussians[:, :0, :0]
        if len(weights) == len(firsts):
            return means.copy(), _t(roots) @ roots
        gaps = self._wrapped(means - means[firsts].repeat(sizes, axis=0))
        centres = np.add.reduceat(weights[:, None] * gaps, firsts)
        spreads = _t(roots) @ roots
        if covariances:
            gaps -= centres.repeat(sizes, axis=0)
            spreads = weights[:, None, None] * (spreads + gaps[:, :, None] * gaps[:, None])
        return self._wrapped(means[firsts] + centres), np.add.reduceat(spreads, firsts)

    def _wrapped(self, values: Reals) -> Reals:
        return np.where(self._angles, wrap(values), values) if self._angles.any() else values


def _picked(tracks: Tracks, numbers: Ints) -> Tracks:
    """Return copies of some tracks, after a row of the undetected that has no Gaussians."""
    table, starts, weights, gaussians = tracks
    sizes = starts[numbers + 1] - starts[numbers]
    ends = np.concatenate([np.zeros(2, np.int64), sizes.cumsum()])
    parts = np.arange(ends[-1]) + (starts[numbers] - ends[1:-1]).repeat(sizes)
    return table[np.append(0, numbers)], ends, weights[parts], gaussians[parts]


def _t(matrices: Reals) -> Reals:
    return matrices.transpose(0, 2, 1)


def _inverse(covariances: Reals, skipped: Flags) -> Reals:
    """Invert as correlations, so that units don't matter. Columns with no spread are left out."""
    sds = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
    scales = ~skipped / np.where(sds > 0, sds, np.inf)
    both = scales[:, :, None] * scales[:, None]
    inverse: Reals = np.linalg.inv(covariances * both + 1e-12 * np.eye(len(skipped))) * both
    return inverse
