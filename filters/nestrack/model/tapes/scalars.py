"""The vector of values that are the same for every particle, and where each one lies in it."""

from collections.abc import Mapping

import numpy as np

from nestrack.kernels.core.arrays import Reals
from nestrack.model.analysis.guide import GUIDE_SCALE, GUIDE_SHARE
from nestrack.model.language.model import Model
from nestrack.model.language.rates import DONE, LEFT, RESTART

TIME, ELAPSED = 0, 1


class ScalarLayout:
    """Names the places of a model's scalars.

    An input has two: `u` is its value once the row is stored, and `held:u` its value before,
    which the move uses. An observation has its value, `y:z`, and then its presence, `has:z`.
    """

    def __init__(self, model: Model) -> None:
        names = ["t", "dt", GUIDE_SCALE, GUIDE_SHARE, *model.params, *model.increments]
        self.inputs = slice(len(names), len(names) + len(model.inputs))
        self.held = slice(self.inputs.stop, self.inputs.stop + len(model.inputs))
        names += [*model.inputs, *(f"held:{name}" for name in model.inputs)]
        self._present = slice(len(names) + 1, len(names) + 2 * len(model.observations), 2)
        names += [f"{part}:{name}" for name in model.observations for part in ("y", "has")]
        names += [DONE, LEFT, RESTART] if model.rates or model.accumulators else []
        self.places = {name: place for place, name in enumerate(names)}

    def vector(self, values: Mapping[str, float], base: Reals | None = None) -> Reals:
        """Return a new vector with these values; the rest are those of `base`, or 0."""
        scalars = np.zeros(len(self.places)) if base is None else base.copy()
        for name, value in values.items():
            scalars[self.places[name]] = value
        return scalars

    def unobserved(self, scalars: Reals) -> Reals:
        """Return a copy in which every observation is absent."""
        scalars = scalars.copy()
        scalars[self._present] = 0
        return scalars
