"""The `outputs` and `quantiles` of an estimate."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from nestrack.algorithms.base import Points
from nestrack.algorithms.mixtures import GaussianMixture
from nestrack.control.stepping import FilterState, Purpose, Stepper
from nestrack.kernels.core.arrays import Reals
from nestrack.model import Model
from nestrack.posterior.beliefs import Beliefs
from nestrack.posterior.marginals import Marginals
from nestrack.posterior.outputs import Group, Outputs
from nestrack.posterior.points import Turns, mixture_of, points_of


def own_scalars(model: Model, values: Mapping[str, float], dt: float) -> dict[str, float]:
    """Return the scalars that an output may read, and that don't hold beyond their row."""
    own = {x: values[x] for x in (*model.increments, *model.attributes) if x in values}
    for name in model.copied:
        if math.isfinite(value := values.get(name, math.nan)):
            own[f"y:{name}"], own[f"has:{name}"] = value, 1.0
    return own | {"dt": dt}


class Readout:
    """Describes a stepper's beliefs. It is false if there is nothing to add to an estimate."""

    def __init__(self, stepper: Stepper, levels: Sequence[float] | None) -> None:
        self._stepper, model = stepper, stepper.model
        self._levels = np.array(levels or (), float)
        self._outputs = Outputs(model) if model.outputs else None
        self._turns = Turns(model)
        self._awaited = {name: math.nan for name, value in model.inputs.items() if value is None}

    def __bool__(self) -> bool:
        return bool(self._outputs or self._levels.size)

    def outputs_of(self, beliefs: Beliefs) -> tuple[Reals, Reals]:
        """Return the outputs' means and sds under Gaussians, (outputs, beliefs); NaN for none."""
        assert self._outputs
        return self._outputs.expectations.moments(beliefs)

    def describe(
        self,
        filtered: FilterState,
        index: int,
        move: Mapping[str, float] | None = None,
        mixture: GaussianMixture | None = None,
        points: Points | None = None,
    ) -> dict[str, Any]:
        """Return the keys to add to the estimate of the row with this index.

        `move` has its `own_scalars`, which are otherwise as if not given. An output has None for
        its numbers if it is mostly not finite, or reads an input that no row has given. `mixture`
        or `points` stand in for the belief, as one track of several or a smoothed state does.
        """
        stepper, belief, levels = self._stepper, filtered.belief, self._levels
        assert belief is not None
        states, outputs, wanted = stepper.model.states, self._outputs, bool(levels.size)
        scalars = stepper.varied(
            {"t": filtered.t, **self._awaited, **filtered.held, **(move or {})}
        )
        turns, own = self._turns, None
        moments, groups = np.empty((0, 2)), list[Group]()
        if not points and (mixture := mixture or mixture_of(stepper.filter, belief)):
            if wanted:
                own = Marginals.of_states(turns.of_mixture(mixture, belief.mean), len(states))
            if outputs:
                beliefs = Beliefs.of_mixture(mixture, scalars, outputs.expectations.columns)
                moments = np.hstack(self.outputs_of(beliefs))
                groups += outputs.of_mixture(mixture, scalars, moments[:, 0]) if wanted else ()
        else:
            points = points or points_of(stepper.filter, belief, stepper.key(index, Purpose.SAMPLE))
            if wanted:
                own = Marginals(*turns.of_points(points, belief.mean), turns.angles)
            if outputs:
                groups.append(outputs.of_points(points, belief.mean, scalars))
                moments = groups[0].marginals.moments()

        names = list(stepper.model.outputs)
        described: dict[str, Any] = {}
        if names:
            described["outputs"] = {
                name: {"mean": mean, "std": std} if mean == mean else {"mean": None, "std": None}
                for name, (mean, std) in zip(names, moments.tolist(), strict=True)
            }
        if own:
            of_states = np.array([belief.mean, belief.std]).T[: len(states)]
            origins, of_states[turns.columns, 0] = of_states[turns.columns, :1], 0.0
            found = own.quantiles(levels, of_states)
            found[turns.columns] += origins
            if stepper.model.bounds.limits_states:
                stepper.model.bounds.confine(found.T, stepper.filter.layout.params(scalars))
            quantiles = described["quantiles"] = dict(zip(states, found.tolist(), strict=True))
            quantiles |= {name: [None] * len(levels) for name in names}
            for places, marginals in groups:
                found = marginals.quantiles(levels, moments[list(places)])
                for at, values in zip(places, found.tolist(), strict=True):
                    if all(map(math.isfinite, values)):
                        quantiles[names[at]] = values
        return described
