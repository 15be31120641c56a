"""The `outputs` and `quantiles` of an estimate."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from nestrack.algorithms.base import Points
from nestrack.algorithms.mixtures import GaussianMixture
from nestrack.control.stepping import FilterState, Purpose, Stepper
from nestrack.model.language.graph import leaves
from nestrack.posterior.marginals import Marginals
from nestrack.posterior.outputs import Group, Outputs
from nestrack.posterior.points import mixture_of, points_of


class Readout:
    """Describes a stepper's beliefs. It is false if there is nothing to add to an estimate."""

    def __init__(self, stepper: Stepper, levels: Sequence[float] | None) -> None:
        self._stepper, model = stepper, stepper.model
        self._levels = np.array(levels or (), float)
        self._outputs = Outputs(stepper.filter) if model.outputs else None
        self._angles = np.array([state in model.angles for state in model.states], np.int64)
        awaited = {name for name, value in model.inputs.items() if value is None}
        self._needs = {
            name: needed
            for name, node in (model.outputs.items() if awaited else ())
            if (needed := awaited & {leaf.value for leaf in leaves([node], "scalar")})
        }

    def __bool__(self) -> bool:
        return bool(self._outputs or self._levels.size)

    def describe(
        self,
        filtered: FilterState,
        index: int,
        move: Mapping[str, float] | None = None,
        mixture: GaussianMixture | None = None,
        points: Points | None = None,
    ) -> dict[str, Any]:
        """Return the keys to add to the estimate of the row with this index.

        `move` has its `dt` and increments, which are otherwise 0. An output has None for its
        numbers if it is mostly not finite, or reads an input that no row has given. `mixture`
        or `points` stand in for the belief, as one track of several or a smoothed state does.
        """
        stepper, belief, levels = self._stepper, filtered.belief, self._levels
        assert belief is not None
        states, groups = stepper.model.states, list[Group]()
        scalars = stepper.varied({"t": filtered.t, **filtered.held, **(move or {})})
        if not points and (mixture := mixture or mixture_of(stepper.filter, belief)):
            groups += self._outputs.of_mixture(mixture, belief, scalars) if self._outputs else ()
            own = Marginals.of_states(mixture, len(states)) if levels.size else None
        else:
            points = points or points_of(stepper.filter, belief, stepper.key(index, Purpose.SAMPLE))
            groups += self._outputs.of_points(points, belief, scalars) if self._outputs else ()
            own = Marginals(points.values[: len(states)], points.weights, self._angles)

        outputs = {name: {"mean": None, "std": None} for name in stepper.model.outputs}
        quantiles: dict[str, Any] = {}
        if own and levels.size:
            moments = np.array([belief.mean, belief.std]).T[: len(states)]
            quantiles = dict(zip(states, own.quantiles(levels, moments).tolist(), strict=True))
            quantiles |= {name: [None] * len(levels) for name in outputs}
        for names, marginals in groups:
            moments = marginals.moments()
            found = marginals.quantiles(levels, moments).tolist() if quantiles else ()
            for at, (mean, std) in enumerate(moments.tolist()):
                needed = self._needs.get(names[at])
                if mean == mean and not (needed and needed - filtered.held.keys()):
                    outputs[names[at]] = {"mean": mean, "std": std}
                    if found:
                        quantiles[names[at]] = found[at]
        return {key: part for key, part in (("outputs", outputs), ("quantiles", quantiles)) if part}
