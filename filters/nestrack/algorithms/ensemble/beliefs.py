"""What an ensemble filter knows, and how that is stored."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nestrack.algorithms.base import Belief
from nestrack.kernels.core.arrays import Reals
from nestrack.kernels.ensemble.inflation import IN_FORCE


class Learned(NamedTuple):
    """What the rows so far have shown, laid out as in `kernels.ensemble.inflation`."""

    sensors: Reals
    whole: Reals
    correlations: Reals
    """(2, distances): a fading sum of squared correlations at each distance, and their count."""
    usual_sds: Reals
    """(columns,): a running geometric mean, or 0 before there is one."""
    process: Reals
    """(1,): the factor on the sd of the process noise."""


class Ensemble(NamedTuple):
    """The state at one time."""

    t: float
    members: Reals
    """(columns, lanes), laid out as in `kernels.ensemble.serial_update`."""
    moments: Reals
    """(2, columns): the means and the sds."""


@dataclass(slots=True, eq=False)
class EnsembleBelief(Belief):
    now: Ensemble
    past: list[Ensemble]
    """Those within the lag, oldest first, given all the rows since."""
    learned: Learned
    findings: Reals | None = None
    """(sensors, findings), after a step that had readings."""
    jumped: bool = False

    def exported(self) -> list[Reals]:
        times, members, moments = zip(*self.past, self.now, strict=True)
        return [np.array(times), np.array(members), np.array(moments), *self.learned]


def rebuilt(arrays: list[Reals], shape: tuple[int, int], like: Learned) -> EnsembleBelief:
    """Undo `exported`, given the shapes of an ensemble and of what is learned."""
    times, members, moments, *rest = (np.array(x, np.float64, order="C") for x in arrays)
    count = times.size
    shapes = [(count,), (count, *shape), (count, 2, shape[0]), *(x.shape for x in like)]
    if not count or [array.shape for array in arrays] != shapes:
        raise ValueError("the ensemble has the wrong shape")
    learned = Learned(*rest)
    sound = (
        all(np.isfinite(x).all() for x in arrays)
        and all((x >= 0).all() for x in (moments[:, 1], learned.correlations, learned.usual_sds))
        and all((x > 0).all() for x in (learned.sensors[:, IN_FORCE], learned.process))
    )
    if not sound:
        raise ValueError("the ensemble holds values that are out of range")
    *past, now = map(Ensemble, times.tolist(), members, moments)
    mean, std = now.moments.tolist()
    return EnsembleBelief(0.0, 1.0, mean, std, now, past, learned)
