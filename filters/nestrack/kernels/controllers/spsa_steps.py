"""The arithmetic of SPSA, as `control.tuning.spsa` describes it.

A *box* has a row for each value that is tuned. A *position* is a value, or its log, in the units of
its box. A *state* is a matrix too, with a row for each value.
"""

import math

import numpy as np

from nestrack.kernels.core.arrays import Reals
from nestrack.kernels.core.jit import INT, MATRIX, REAL, VECTOR, kernel, piece

# A value's bounds; whether its position is a log; its unit; and the bounds of its position.
LOW, HIGH, LOGGED, UNIT, FIRST_POSITION, LAST_POSITION = range(6)
# Its iterate; the average of the recent ones; and the running mean of the log of its slope's size.
POSITION, AVERAGE, LOG_SLOPE = range(3)
LONGEST_STEP = 0.3
# The average follows the last half of the iterates, but no more than this many.
_MEMORY = 200


@piece
def _confined(box: Reals, at: int, position: float) -> float:
    return float(min(max(position, box[at, FIRST_POSITION]), box[at, LAST_POSITION]))


@piece
def _value_at(box: Reals, at: int, position: float) -> float:
    stretched = _confined(box, at, position) * box[at, UNIT]
    value = math.exp(stretched) if box[at, LOGGED] else stretched
    return float(min(max(value, box[at, LOW]), box[at, HIGH]))


@kernel(MATRIX, MATRIX, INT, VECTOR, brief=True)
def find_values(box: Reals, state: Reals, column: int, values: Reals) -> None:
    """Write the values at the POSITION or at the AVERAGE."""
    for at in range(len(box)):
        values[at] = _value_at(box, at, state[at, column])


@kernel(MATRIX, MATRIX, MATRIX, REAL, MATRIX, MATRIX, brief=True)
def place_probes(
    box: Reals, state: Reals, draws: Reals, length: float, directions: Reals, probes: Reals
) -> None:
    """Write the paper's Δ for each pair of probes, and the values ahead and then those behind.

    The Δs are rows of a Hadamard matrix of 4, with the signs and the order that `draws` decide.
    """
    pairs = len(directions)
    for other in range(len(box)):
        at = 0
        for each in range(len(box)):
            at += draws[1, each] < draws[1, other] or (
                draws[1, each] == draws[1, other] and each < other
            )
        for pair in range(pairs):
            shared = pair & other % 4
            way = np.sign(draws[0, at] - 0.5) * (-1 if shared == 1 or shared == 2 else 1)
            directions[pair, at], position = way, state[at, POSITION]
            probes[pair, at] = _value_at(box, at, position + length * way)
            probes[pairs + pair, at] = _value_at(box, at, position - length * way)


@kernel(MATRIX, VECTOR, REAL, VECTOR, brief=True)
def find_slopes(directions: Reals, costs: Reals, length: float, slopes: Reals) -> bool:
    """Write each slope, averaged over the pairs, or 0 if it is unknown. Tell if any is known."""
    pairs, any_known = len(directions), False
    for at in range(len(slopes)):
        total = 0.0
        for pair in range(pairs):
            total += directions[pair, at] * ((costs[pair] - costs[pairs + pair]) / length)
        slopes[at] = total / pairs if abs(total) < math.inf else 0.0
        any_known |= slopes[at] != 0
    return any_known


@piece
def _move(box: Reals, state: Reals, at: int, change: float, count: int) -> None:
    position, share = _confined(box, at, state[at, POSITION] + change), 4 / min(4 + count, _MEMORY)
    state[at, POSITION] = position
    state[at, AVERAGE] = share * position + (1 - share) * state[at, AVERAGE]


@kernel(MATRIX, MATRIX, VECTOR, INT, REAL, REAL, REAL, REAL, brief=True)
def descend(
    box: Reals, state: Reals, slopes: Reals, count: int, gain: float, reach: float, memory: float,
    longest: float,
) -> None:  # fmt: skip
    """Take the step after so many: the gain times each slope over its usual size."""
    for at in range(len(box)):
        size = math.log(abs(slopes[at])) if slopes[at] else 0.0
        typical = state[at, LOG_SLOPE] if count else size
        excess = size - typical if slopes[at] else 0.0
        state[at, LOG_SLOPE] = typical + min(max(excess, -5.0), 5.0) / memory
        length = min(gain * math.exp(min(excess, math.log(longest))), LONGEST_STEP)
        _move(box, state, at, -np.sign(slopes[at]) * length * reach, count + 1)


@kernel(MATRIX, MATRIX, VECTOR, INT, brief=True)
def leap(box: Reals, state: Reals, slopes: Reals, count: int) -> None:
    """Take the longest step downhill."""
    for at in range(len(box)):
        _move(box, state, at, -np.sign(slopes[at]) * LONGEST_STEP, count)
