"""`plus`, `minus` and `mean` for states that hold angles and rotations, on NumPy arrays.

`kernels.core.state_space` gives the layout. Here the columns run along the first axis, so an
argument is one point, (columns,), or many, (columns, count).
"""

import math
from collections.abc import Callable, Collection, Sequence

import numpy as np
from numpy.typing import ArrayLike

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.state_space import (
    ANGLE,
    MODE,
    PLAIN,
    ROTATION_X,
    ROTATION_Z,
    change_tangent,
    mean_of,
    minus_each,
    plus_each,
)
from nestrack.model import Model
from nestrack.model.language.angular_rates import KEPT


class StateSpace:
    """What each of some columns is. A rotation's three columns stand together, in order.

    Attributes:
        kinds: For kernels.
        angles, rotations: Flags for the columns of each kind.
        flat: Whether there are neither.
    """

    def __init__(self, kinds: ArrayLike) -> None:
        self.kinds: Ints = np.array(kinds, np.int64)
        self.angles, self.rotations = self.kinds == ANGLE, self.kinds >= ROTATION_X
        self._curved = np.flatnonzero(self.angles | self.rotations)
        self._circular = self.angles | (self.kinds == ROTATION_Z)
        self.flat = not len(self._curved)

    @classmethod
    def of(
        cls, model: Model, names: Sequence[str] | None = None, modes: Collection[str] = ()
    ) -> "StateSpace":
        """Return the space of a model's columns, or of some of its states or outputs."""
        kinds = dict.fromkeys(modes, MODE) | dict.fromkeys(model.angles, ANGLE)
        for columns in model.rotations.values():
            for axis, column in enumerate(columns):
                kinds[column] = kinds[KEPT + column] = ROTATION_X + axis
        return cls([kinds.get(name, PLAIN) for name in (model.columns if names is None else names)])

    def plus(self, origins: ArrayLike, steps: ArrayLike) -> Reals:
        """Return the points that are these steps away."""
        return self._combine(np.add, plus_each, origins, steps)

    def minus(self, points: ArrayLike, origins: ArrayLike) -> Reals:
        """Return the shortest steps from the origins to the points."""
        return self._combine(np.subtract, minus_each, points, origins)

    def _combine(
        self, plainly: np.ufunc, kernel: Callable[..., None], first: ArrayLike, second: ArrayLike
    ) -> Reals:
        a, b = np.asarray(first, float), np.asarray(second, float)
        if a.ndim != b.ndim:
            a, b = a.reshape(len(a), -1), b.reshape(len(b), -1)
        with np.errstate(invalid="ignore", over="ignore"):
            result: Reals = plainly(a, b, order="C")
        if not self.flat and result.size:
            at, shape = self._curved, result[self._curved].shape
            a, b = (_by_rows(np.broadcast_to(x[at], shape)) for x in (a, b))
            kernel(self.kinds[at], a, b, a)
            result[at] = a.T.reshape(shape)
        return result

    def mean(self, points: Reals, weights: Reals | None = None) -> Reals:
        """Return the mean of (columns, count) points. The weights sum to 1, or are all equal."""
        out = np.empty(len(points))
        mean_of(self.kinds, _weights(points, weights), _by_rows(points), out)
        return out

    def moments(self, points: Reals, weights: Reals | None = None) -> tuple[Reals, Reals]:
        """Return the mean, and each column's sd. That of an angle or a heading is circular."""
        weights = _weights(points, weights)
        mean, alive = self.mean(points, weights), weights > 0
        steps = self.minus(points[:, alive], mean)
        steps[self._circular] = 2 * np.sin(steps[self._circular] / 2)
        # einsum, unlike BLAS, sums in an order that doesn't depend on threads.
        variances = np.einsum("ck,ck,k->c", steps, steps, weights[alive])
        # Half the mean squared chord is one minus the mean cosine, with no cancellation.
        shortfall = np.minimum(variances[self._circular] / 2, 0.999)
        variances[self._circular] = np.minimum(-2 * np.log1p(-shortfall), math.pi**2)
        return mean, np.sqrt(variances)

    def to_tangent(self, gaussian: Reals, origin: ArrayLike) -> Reals:
        """Return the Gaussian of the step from a point, given a mean above the rows of its root."""
        return self._changed(gaussian, origin, 1)

    def from_tangent(self, gaussian: Reals, origin: ArrayLike) -> Reals:
        """Undo `to_tangent`."""
        return self._changed(gaussian, origin, 0)

    def _changed(self, gaussian: Reals, origin: ArrayLike, inward: int) -> Reals:
        changed = np.array(gaussian, float, order="C")
        change_tangent(self.kinds, changed, np.array(origin, float), inward)
        return changed


def _by_rows(points: Reals) -> Reals:
    return np.array(points.reshape(len(points), -1).T, float, order="C")


def _weights(points: Reals, weights: Reals | None) -> Reals:
    count = points.shape[1]
    return np.full(count, 1 / count) if weights is None else np.array(weights, float)
