"""What the filter of several targets knows after a row, and the arrays that store it."""

from dataclasses import dataclass

import numpy as np

from nestrack.algorithms.base import Belief
from nestrack.kernels.core.arrays import Reals
from nestrack.kernels.targets.tracks import DETECTION, EXISTENCE, FIELDS, IN_SIGHT, Tracks


@dataclass(slots=True, eq=False)
class TracksBelief(Belief):
    tracks: Tracks
    pace: float = 0.0
    """The usual time between scans; 0 until there have been two."""
    waited: float = 0.0
    """The time since the last scan."""
    shift: Reals | None = None
    """(2, columns): the shift in its row, and the variance of the last that was found. All tracks
    share that error, and the next scan mends it, so it is not put into their Gaussians."""

    def as_arrays(self) -> list[Reals]:
        table, starts, weights, gaussians = self.tracks
        shift = np.empty((0, gaussians.shape[2])) if self.shift is None else self.shift
        clock = np.array([self.pace, self.waited], float)
        return [table, starts.astype(float), weights, gaussians, clock, shift]


def from_arrays(
    arrays: list[Reals], size: int, shifted: bool, most_tracks: int, most: int, most_undetected: int
) -> TracksBelief:
    """Undo `as_arrays`, or raise ValueError. `most` is a track's limit of Gaussians."""
    shifts = 2 * shifted
    if len(arrays) == 4 and arrays[0].shape[1:] == (DETECTION + 1,):  # Format 2.
        table = np.pad(arrays[0], [(0, 0), (0, FIELDS - DETECTION - 1)])
        table[:, IN_SIGHT] = 1.0
        arrays = [table, *arrays[1:], np.zeros(2), np.zeros((shifts, size))]
    table, starts, weights, gaussians, clock, shift = arrays
    shaped = (
        table.shape[1:] == (FIELDS,)
        and 1 <= len(table) <= 1 + most_tracks
        and starts.shape == (len(table) + 1,)
        and weights.ndim == 1
        and gaussians.shape == (len(weights), size + 1, size)
        and (clock.shape, shift.shape) == ((2,), (shifts, size))
    )
    if not (shaped and all((abs(array) < 1e150).all() for array in arrays)):
        raise ValueError("the tracks have the wrong shape, or are not finite")
    counts, existence = np.diff(starts), table[:, EXISTENCE]
    sound = (
        (starts[0], starts[-1]) == (0, len(weights))
        and (starts == np.rint(starts)).all()
        and 0 <= counts[0] <= most_undetected
        and ((counts[1:] >= 1) & (counts[1:] <= max(most, 1))).all()
        and ((weights > 0) & (weights <= 1)).all()
        and (existence >= 0).all()
        and (existence[1:] <= 1).all()
        and all((x >= 0).all() for x in (table[:, IN_SIGHT:], clock, shift[1:]))
        and (table[:, IN_SIGHT] <= 1).all()
    )
    if not sound:
        raise ValueError("the tracks' components or existences are impossible")
    tracks, (pace, waited) = (table, starts.astype(np.int64), weights, gaussians), clock.tolist()
    return TracksBelief(0.0, 1.0, [], [], tracks, pace, waited, shift if shifts else None)
