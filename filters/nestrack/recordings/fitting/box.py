"""The parameters that are being fitted, as coordinates in the unit box."""

import math
from collections.abc import Mapping

import numpy as np

from nestrack.errors import SettingsError
from nestrack.kernels.core.arrays import Reals
from nestrack.model import Model
from nestrack.model.language.graph import leaves
from nestrack.model.language.names import suggestion

# A bound of 0 is often no valid value, as for an sd, so values keep this share of the range away.
_NEAREST = 1e-30


class Box:
    """Maps the bounds to the unit box: by logarithms where they are positive."""

    def __init__(self, model: Model, learn: Mapping[str, tuple[float, float]]) -> None:
        if not isinstance(learn, Mapping) or not learn:
            raise SettingsError('learn: name the parameters and their bounds, as {"q": (0.1, 10)}')
        roots = [
            *model.initial.values(),
            *model.transition.values(),
            *model.log_likelihood.values(),
        ]
        read = {node.value for node in leaves(roots, "scalar")}
        self.bounds: dict[str, tuple[float, float]] = {}
        for name, pair in learn.items():
            where = f"learn.{str(name)[:128]}"
            if name not in model.params:
                raise SettingsError(
                    f"{where}: not a parameter{suggestion(str(name), model.params)}"
                )
            if name not in read:
                raise SettingsError(f"{where}: no state or observation depends on it")
            try:
                low, high = map(float, pair)
            except (TypeError, ValueError):
                low = high = math.nan
            if not 1e-9 * max(abs(low), abs(high), 1e-290) < high - low < math.inf:
                raise SettingsError(f"{where}: the bounds must be finite, with low below high")
            self.bounds[name] = low, high
        self._ends = np.array(list(self.bounds.values())).T
        self._logged = self._ends[0] > 0
        self._low, high = self._stretched(self._ends)
        self._width = high - self._low

    def _stretched(self, values: Reals) -> Reals:
        return np.where(self._logged, np.log(np.where(self._logged, values, 1)), values)

    def point(self, values: Mapping[str, float]) -> Reals:
        """A value outside its bounds starts well within them."""
        given = np.array([values[name] for name in self.bounds])
        inside = np.clip(given, *self._ends)
        point = (self._stretched(inside) - self._low) / self._width
        return np.asarray(np.where(inside == given, point, point.clip(0.25, 0.75)))

    def values(self, point: Reals) -> dict[str, float]:
        stretched = self._low + np.where(self._logged, point, point.clip(_NEAREST, 1)) * self._width
        values = np.where(self._logged, np.exp(np.where(self._logged, stretched, 0)), stretched)
        return dict(zip(self.bounds, np.clip(values, *self._ends).tolist(), strict=True))

    def slopes(self, point: Reals) -> Reals:
        """Return how fast each value changes with its coordinate."""
        return np.asarray(self._width * np.where(self._logged, [*self.values(point).values()], 1))

    def scaled(self, point: Reals, factors: Reals) -> Reals:
        """Return the point whose values are so many times as large, as far as the bounds allow.

        Those that may be negative are no sizes, and stay as they are.
        """
        values = np.array([*self.values(point).values()])
        wanted = np.clip(np.where(self._ends[0] >= 0, values * factors, values), *self._ends)
        moved = (self._stretched(wanted) - self._low) / self._width
        return np.asarray(np.where(wanted == values, point, moved.clip(0, 1)))

    def decades(self, point: Reals) -> Reals:
        """Return about how far each coordinate goes while its value grows tenfold."""
        return np.asarray(
            math.log(10) * np.array([*self.values(point).values()]) / self.slopes(point)
        )
