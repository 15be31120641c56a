"""Notice a target that hides in a robust sensor's tails.

A heavy-tailed sensor, or a mixture with a part for outliers, explains any one wild reading. So the
gate never sees that the target has moved. What shows it is a run of readings that all miss the
sensor's core, and that together are less probable than the gate.
"""

import math
from dataclasses import dataclass

from nestrack.algorithms.base import Step
from nestrack.control.stepping import Bounded, Count
from nestrack.control.surprise import Surprise, core_of
from nestrack.kernels.core.arrays import Reals
from nestrack.model import Model

_OUTSIDE_THE_CORE = 1e-4
_SHORTEST_RUN = 4


@dataclass(slots=True)
class TailRun:
    length: Count = 0
    log_chance: Bounded = 0.0


def robust_sensors(model: Model) -> int:
    """Return the bits of the sensors that have tails beyond their core."""
    laws = enumerate(model.marginals.values())
    return sum(1 << bit for bit, y in laws if core_of(y) is not y or y.kind == "student_t")


def extend_runs(
    runs: dict[int, TailRun], surprise: Surprise, prediction: Reals, step: Step, log_gate: float
) -> int:
    """Add a row's observations to their runs, or end those; return the bits of the improbable."""
    near = surprise.chances(prediction, step, 0.0)
    chances, found = surprise.chances(prediction, step, _OUTSIDE_THE_CORE), 0
    for bit, chance in chances.items():
        if near[bit] >= _OUTSIDE_THE_CORE:
            runs.pop(bit, None)
            continue
        run = runs.setdefault(bit, TailRun())
        run.length += 1
        run.log_chance = max(run.log_chance + math.log(max(chance, 1e-300)), -1e6)
        found |= (run.length >= _SHORTEST_RUN and run.log_chance < log_gate) << bit
    return found
