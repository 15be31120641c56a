"""The sigma-point Kalman filter (Julier and Uhlmann, 1997): a Gaussian sum that never splits.

Its points are the central differences of Nørgaard, Poulsen and Ravn (2000), which need no tuning.
No one Gaussian can stand for `uniform_rotation()`, so from that start it is a small sum.
"""

from typing import Any, ClassVar

from nestrack.algorithms.gaussian.any_rotation import TILTS, is_part
from nestrack.algorithms.gaussian.gaussian_sum import GaussianSum
from nestrack.model.language.graph import walk


class UKF(GaussianSum):
    defaults: ClassVar[dict[str, Any]] = {}

    def _starts_anywhere(self) -> bool:
        return any(map(is_part, walk(self.model.initial.values())))

    def _limit_branches(self) -> int:
        return 2 * TILTS if self._starts_anywhere() else 1

    def _limit_components(self) -> int:
        return TILTS if self._starts_anywhere() else 0
