"""Describe a model to the row kernels, as `kernels.rows.target_record` lays it out."""

from collections.abc import Mapping, Sequence

import numpy as np

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.plans import bundle
from nestrack.kernels.rows import target_record as places
from nestrack.model import Model
from nestrack.model.language.distributions import Normal
from nestrack.model.language.graph import Node
from nestrack.model.tapes.scalars import ScalarLayout


def value_names(model: Model) -> list[str]:
    """Return what a row's numbers are, after its time."""
    return [*model.increments, *model.inputs, *model.attributes, *model.observations]


def unstarted_carried(model: Model) -> Reals:
    """Return what is carried into the first row: no input, no restart, and no increment's time."""
    return np.array([np.nan] * len(model.inputs) + [0.0] * (len(model.restarts) + len(model.timed)))


def carried_names(model: Model) -> list[str]:
    """Return a name for each of those that means the same in another model."""
    return [*model.inputs, *model.restarts, *(f"time:{name}" for name in model.timed)]


def is_static(model: Model) -> bool:
    def stays(column: str, node: Node) -> bool:
        return node is model.graph.state(column)

    return not model.proposal and all(map(stays, *zip(*model.transition.items(), strict=True)))


def row_plan(
    model: Model,
    layout: ScalarLayout,
    shape: Mapping[int, int],
    sensor_fields: Mapping[int, Sequence[int]],
    linearisation: Sequence[int] | Ints = (),
    own: Sequence[int] | Ints = (),
) -> Ints:
    """Return a plan. Opening a row needs no more `shape` or `sensor_fields` than it fills in."""
    at, observations = layout.places, model.observations
    counts = {
        places.STATES: len(model.states),
        places.COLUMNS: len(model.columns),
        places.OBSERVATIONS: len(observations),
        places.SCALARS: len(at),
        places.ROW_WIDTH: 1 + len(value_names(model)),
        places.STATIC: is_static(model),
        **shape,
    }
    first_time = len(model.inputs) + len(model.restarts)
    times = {name: first_time + number for number, name in enumerate(model.timed)}
    increments = [(at[x], at.get(f"lag:{x}", -1), times.get(x, -1)) for x in model.increments]
    sources = {name: observations.index(other) for name, other in model.fallbacks.items()}
    inputs = [
        (at[name], at[f"held:{name}"], sources.get(name, -1), default is None)
        for name, default in model.inputs.items()
    ]
    restarts = list(enumerate(map(set, model.restarts.values())))
    fields: dict[int, Sequence[int]] = {
        places.PLACE: [at[f"y:{name}"] for name in observations],
        places.RESTART_BITS: [sum((x in by) << bit for bit, by in restarts) for x in observations],
        places.CONSTRAINT: [name in model.constraints for name in observations],
        places.CIRCULAR: [name in model.angles for name in observations],
        places.NORMAL: [isinstance(law, Normal) for law in model.observe.values()],
        places.CONTINUOUS: [not law.discrete for law in model.observe.values()],
        **sensor_fields,
    }
    sensors = np.zeros((len(observations), places.SENSOR_SIZE), np.int64)
    for field, values in fields.items():
        sensors[:, field] = values
    return bundle(
        [counts.get(field, 0) for field in range(places.RECOVERS + 1)],
        np.ravel(increments),
        np.ravel(inputs),
        [at[name] for name in model.attributes],
        sensors.ravel(),
        [at[name] for name in model.restarts],
        linearisation,
        own,
    )
