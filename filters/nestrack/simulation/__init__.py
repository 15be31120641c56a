"""Draw true paths and their observations from a model, as rows that a tracker accepts."""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any

from nestrack.algorithms.targets.defaults import full_targets
from nestrack.errors import NestrackError
from nestrack.model import ModelLimits, ModelSpec, load_model
from nestrack.settings import TargetSettings
from nestrack.simulation.single import Simulator
from nestrack.simulation.targets import TargetSimulator

__all__ = ["simulate"]


def simulate(
    model: str | Mapping[str, Any] | ModelSpec,
    steps: int | None = 100,
    *,
    seed: int = 0,
    dt: float = 1.0,
    params: Mapping[str, float] | None = None,
    limits: ModelLimits | None = None,
    targets: Mapping[str, Any] | TargetSettings | None = None,
) -> Iterator[dict[str, Any]]:
    """Return rows of `t`, `values` and `truth`, `dt` seconds apart from 0. None steps never end.

    Inputs are made up. Increments, and inputs that move the state from a start of 0 or null, vary
    smoothly. Null inputs that only sensors read, such as a beacon's position, take a few values in
    turn. An input that falls back on an observation repeats it, and the others are constant.

    With `targets`, as in a session's settings, or a model that has them, a row has `detections`,
    and `truth` is a list of the targets' states, each with an `id`.

    Raises ModelError, also while iterating if the path diverges.
    """
    if steps is not None and steps < 0:
        raise NestrackError("steps can't be negative")
    if seed < 0:
        raise NestrackError("seed can't be negative")
    if not 0 < dt * max(steps or 1, 1) < math.inf:
        raise NestrackError("dt must be above 0, and the last time must be finite")
    built = load_model(model, limits)
    built.check_params(params or {})
    if targets is None and built.spec.targets is None:
        simulator = Simulator(built, params or {}, seed, float(dt))
    else:
        settings = full_targets(targets, built)
        simulator = TargetSimulator(built, params or {}, seed, float(dt), settings, limits)
    return map(simulator.row, itertools.count() if steps is None else range(steps))
