"""A fleet's members by place."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import compress, islice
from typing import Any

import numpy as np

from nestrack.alerts.conditions import check_ranges, read_conditions
from nestrack.errors import NestrackError
from nestrack.model import Model, ModelLimits
from nestrack.model.language.graph import leaves
from nestrack.model.tapes.scalars import ScalarLayout
from nestrack.posterior.beliefs import Beliefs
from nestrack.posterior.expectations import Expectations
from nestrack.posterior.regions import Region

Member = dict[str, Any]
_AT_ONCE = 256


class Where:
    """A condition on the mean of a member's forecast, or else of its latest estimate."""

    def __init__(
        self, text: str, model: Model, regions: Mapping[str, Region], params: Mapping[str, float],
        limits: ModelLimits | None,
    ) -> None:  # fmt: skip
        nodes = read_conditions(model, regions, {"where": text}, limits)
        check_ranges(model, {}, nodes)
        for scalar in leaves(nodes, "scalar"):
            if scalar.value != "t" and scalar.value not in model.params:
                problem = "belongs to a row; only states, parameters and `t` can be read here"
                raise NestrackError(f"where: {scalar.value!r} {problem}")
        self._model, self._condition = model, Expectations(model, nodes)
        self._layout = ScalarLayout(model)
        self._scalars = self._layout.vector({**model.params, **params})

    def among(self, members: Iterator[Member]) -> Iterator[Member]:
        members = (member for member in members if member["latest"])
        while some := list(islice(members, _AT_ONCE)):
            yield from compress(some, self._holds(some))

    def _holds(self, members: list[Member]) -> list[bool]:
        model, places, count = self._model, self._layout.places, len(members)
        shown = [member.get("forecast") or member["latest"] for member in members]
        means, scalars = np.zeros((count, len(model.columns))), np.tile(self._scalars, (count, 1))
        means[:, : len(model.states)] = [[x["mean"][name] for name in model.states] for x in shown]
        scalars[:, places["t"]] = [estimate["t"] for estimate in shown]
        for at, member in enumerate(members):
            for name, learned in member["latest"].get("tuning", {}).items():
                if name in model.params:
                    scalars[at, places[name]] = learned
        beliefs = Beliefs(np.arange(count + 1), np.ones(count), means, None, scalars)
        return list(self._condition.at_means(beliefs)[0] == 1)


def forecast_to(
    t: float, members: Iterable[Member], forecast: Callable[[float, str], dict[str, Any]]
) -> Iterator[Member]:
    """Give each member a `forecast`. One that is already past that time stays where it is."""
    for member in members:
        if latest := member["latest"]:
            member["forecast"] = forecast(max(t - latest["t"], 0.0), member["key"])
        yield member
