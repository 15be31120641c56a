"""The sigma-point Kalman filter (Julier and Uhlmann, 1997): a Gaussian sum that never splits.

Its points are the central differences of Nørgaard, Poulsen and Ravn (2000), which need no tuning.
"""

from typing import Any, ClassVar

from nestrack.algorithms.gaussian.gaussian_sum import GaussianSum


class UKF(GaussianSum):
    defaults: ClassVar[dict[str, Any]] = {}
    most_branches: ClassVar[int] = 1

    def _limit_components(self) -> int:
        return 0
