"""Look ahead by moving a copy of the belief, with the inputs held and nothing observed."""

import math
from typing import Any

from nestrack.algorithms.gaussian.gaussian_sum import GaussianBelief
from nestrack.control.stepping import FilterState, Purpose, Reading, Stepper, void
from nestrack.errors import NestrackError
from nestrack.model.language.graph import leaves
from nestrack.posterior import Readout

_MOST_MOVES = 10_000
# A model that reads dt takes longer moves, rather than more than this many particle-moves.
_WORK = 20_000_000


def forecast(
    stepper: Stepper,
    now: FilterState,
    pace: float,
    horizon: float,
    index: int,
    readout: Readout | None = None,
) -> dict[str, Any]:
    """Return `t`, `mean` and `std`, `horizon` seconds on."""
    filtered = look_ahead(stepper, now, pace, horizon, index)
    assert filtered.belief is not None
    mean, std = (
        dict(zip(stepper.model.states, x, strict=False))
        for x in (filtered.belief.mean, filtered.belief.std)
    )
    extras = readout.describe(filtered, index) if readout else {}
    return {"t": now.t + horizon, "mean": mean, "std": std, **extras}


def look_ahead(
    stepper: Stepper, now: FilterState, pace: float, horizon: float, index: int
) -> FilterState:
    """Return the state `horizon` seconds on, reached in moves of about `pace` seconds."""
    if not (horizon >= 0 and math.isfinite(now.t + horizon)):
        raise NestrackError("horizon must be a finite number of seconds, 0 or more")
    model, particles = stepper.model, stepper.filter.particle_count
    moves = max(round(min(horizon / (pace or 1.0), 1e18)), horizon > 0)
    most = min(_MOST_MOVES, max(10 * _WORK // particles, 10))
    if any(node.value == "dt" for node in leaves(model.transition.values(), "scalar")):
        moves = min(moves, 1000, max(_WORK // particles, 10))
    elif moves > most:
        raise NestrackError(f"that horizon is {moves} moves ahead; the limit is {most}", "limit")

    sampled = not isinstance(now.belief, GaussianBelief)
    filtered, key = now, stepper.key(index, Purpose.FORECAST)
    for move in range(1, moves + 1):
        reading = Reading(index, now.t + horizon * (move / moves), {}, 0, False)
        reading.sampled = sampled
        stepper.check_inputs(filtered, (reading,))
        step = stepper.step_for(filtered, reading)
        if stepper.filter.substeps and filtered.belief:
            plan = stepper.filter.substeps.plan(
                step.scalars, filtered.belief.mean, filtered.belief.std
            )
            most -= len(plan.scalars)
            if most < 0 or plan.note:
                raise NestrackError("that horizon takes too many steps of the rates", "limit")
        step.key, step.split = key ^ move << 47, () if stepper.filter.nested else step.split
        filtered = stepper.complete(filtered, reading, step)
        if void(filtered):
            raise NestrackError(f"the equations give NaN or infinity by t={reading.t}")
    return filtered
