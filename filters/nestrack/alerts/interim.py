"""Beliefs from estimates."""

from typing import Any

import numpy as np

from nestrack.engines.base import Engine
from nestrack.model.tapes.scalars import ScalarLayout
from nestrack.posterior.beliefs import Beliefs


def of_reply(engine: Engine, reply: dict[str, Any]) -> Beliefs:
    model, items = engine.model, reply.get("tracks", [reply])
    size, width = len(model.states), len(model.columns)
    means, covariances = np.zeros((len(items), width)), np.zeros((len(items), width, width))
    for at, item in enumerate(items):
        means[at, :size] = list(item["mean"].values())
        variances = np.square(list(item["std"].values()))
        covariances[at, :size, :size] = item.get("cov") or np.diag(variances)
    given = {**model.params, **engine.settings.params, **dict.fromkeys(model.inputs, np.nan)}
    scalars = ScalarLayout(model).vector(given | {"t": reply["t"]})
    return Beliefs.of_gaussians(means, covariances, np.tile(scalars, (len(items), 1)))


def of_run(engine: Engine, run: Any) -> Beliefs:
    model, found = engine.model, run.estimates
    size, width = len(model.states), len(model.columns)
    means, covariances = np.zeros((len(found), width)), np.zeros((len(found), width, width))
    means[:, :size] = found[:, 2 : 2 + size]
    covariances[:, range(size), range(size)] = found[:, 2 + size : 2 + 2 * size] ** 2
    given = {**model.params, **engine.settings.params, **dict.fromkeys(model.inputs, np.nan)}
    scalars = np.tile(ScalarLayout(model).vector(given), (len(found), 1))
    scalars[:, 0] = found[:, 0]
    return Beliefs.of_gaussians(means, covariances, scalars)
