"""The highest density that a row's sensors can give, against which its fit is measured."""

import math

import numpy as np

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.jit import INTS, REAL, VECTOR, kernel, linked
from nestrack.kernels.core.pointers import ahead, as_matrix
from nestrack.kernels.tape.runner import linked_evaluate


@kernel(INTS, VECTOR, VECTOR, brief=True)
def log_peak(tape: Ints, scalars: Reals, mean: Reals) -> float:
    """Return the one output of a tape at a belief's mean, or 0 if that isn't finite."""
    state, out = as_matrix(ahead(mean, 0), len(mean), 1), np.empty((1, 1))
    linked_evaluate(tape, scalars, 0, state, np.empty(0, np.uint32), state, 1, out, 0, 1)
    return float(out[0, 0]) if abs(out[0, 0]) < math.inf else 0.0


linked_peak = linked(log_peak, REAL)
