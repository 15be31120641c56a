"""The vector of values that are the same for every particle, and where each one lies in it."""

from collections.abc import Mapping

import numpy as np

from nestrack.kernels.core.arrays import Reals
from nestrack.model.analysis.guide import GUIDE_SCALE, GUIDE_SHARE
from nestrack.model.language.model import Model
from nestrack.model.language.rates import PLACING

TIME, ELAPSED = 0, 1


class ScalarLayout:
    """Names the places of a model's scalars.

    An input has two: `u` is its value once the row is stored, and `held:u` its value before,
    which the move uses. `now:u` is another name for the first, by which a move can read it.
    An observation has its value, `y:z`, and then its presence, `has:z`.
    """

    def __init__(self, model: Model) -> None:
        names = ["t", "dt", GUIDE_SCALE, GUIDE_SHARE, *model.params, *model.increments]
        self.inputs = slice(len(names), len(names) + len(model.inputs))
        self.held = slice(self.inputs.stop, self.inputs.stop + len(model.inputs))
        names += [*model.inputs, *(f"held:{name}" for name in model.inputs)]
        self._present = slice(len(names) + 1, len(names) + 2 * len(model.observations), 2)
        names += [f"{part}:{name}" for name in model.observations for part in ("y", "has")]
        self.attributes = slice(len(names), len(names) + len(model.attributes))
        self.restarts = slice(self.attributes.stop, self.attributes.stop + len(model.restarts))
        names += [*model.attributes, *model.restarts, *(f"lag:{name}" for name in model.timed)]
        names += PLACING if model.rates else ()
        self.places = {name: place for place, name in enumerate(names)}
        if model.spec.jumps:
            self.places |= {f"now:{name}": self.places[name] for name in model.inputs}
        self._defaults = np.zeros(len(self.places))
        self._defaults[self.attributes] = list(model.attributes.values())
        self._params = {name: self.places[name] for name in model.params}

    def vector(self, values: Mapping[str, float], base: Reals | None = None) -> Reals:
        """Return a new vector with these values; the rest are those of `base`, or 0.

        With no `base`, attributes have their defaults.
        """
        scalars = (self._defaults if base is None else base).copy()
        for name, value in values.items():
            scalars[self.places[name]] = value
        return scalars

    def params(self, scalars: Reals) -> dict[str, float]:
        """Return the parameters that are in force in a vector."""
        return {name: float(scalars[place]) for name, place in self._params.items()}

    def unobserved(self, scalars: Reals) -> Reals:
        """Return a copy in which every observation is absent."""
        scalars = scalars.copy()
        scalars[..., self._present] = 0
        return scalars
