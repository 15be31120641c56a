"""Differences between states that are given by name, of which some may be missing."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence

from nestrack.algorithms.state_space import StateSpace
from nestrack.kernels.core.state_space import ROTATION_X, ROTATION_Y, ROTATION_Z

Values = Mapping[str, float]
# The three names of each rotation.
Rotations = Collection[Sequence[str]]

_ROTATION = StateSpace([ROTATION_X, ROTATION_Y, ROTATION_Z])


class Gaps:
    """A rotation counts only where both sides have all of it."""

    def __init__(self, angles: Iterable[str], rotations: Rotations) -> None:
        self._angles, self._rotations = set(angles), rotations
        self._parts = {name for names in rotations for name in names}

    def minus(self, values: Values, origin: Values) -> dict[str, float]:
        """Return the step from `origin`, for each state that both have."""
        gaps = {x: values[x] - origin[x] for x in values if x in origin and x not in self._parts}
        gaps |= {x: math.remainder(gaps[x], math.tau) for x in self._angles.intersection(gaps)}
        for names in self._rotations:
            if all(x in values and x in origin for x in names):
                turn = _ROTATION.minus([values[x] for x in names], [origin[x] for x in names])
                gaps |= zip(names, turn.tolist(), strict=True)
        return gaps

    def between(self, first: Values, second: Values, share: float) -> dict[str, float]:
        """Return the states that lie a share of the way from the first to the second."""
        steps = {name: share * gap for name, gap in self.minus(second, first).items()}
        found = {name: first[name] + step for name, step in steps.items()}
        for names in self._rotations:
            if names[0] in steps:
                vector = _ROTATION.plus([first[x] for x in names], [steps[x] for x in names])
                found |= zip(names, vector.tolist(), strict=True)
        return found
