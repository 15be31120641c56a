"""Notice that the model has stopped holding, by Page's (1954) cumulative sums of the scores.

Each sensor has four: for a shift of one sd either way, and for twice or half the sd. The row at
which the alarming sum was last 0 is the estimate of when the trouble began.
"""

import math

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.jit import INT, piece, routine
from nestrack.kernels.core.pointers import INT_POINTER, POINTER, ahead
from nestrack.kernels.rows.target_record import (
    ADAPTS,
    ALARMS,
    CONSTRAINT,
    CUSUMS,
    HAS_LEVEL,
    IMPLAUSIBLE,
    INDEX,
    LEVELS_AT,
    MAY_FALL,
    OBSERVATIONS,
    ONSETS,
    PERSISTENCE,
    RECOVERS,
    SCALARS,
    SHAPE,
    SIGN,
    sensor_block,
    sensor_entry,
)

# The nats of evidence that raise an alarm. The first needs far more, so that a right model keeps
# the textbook filter's exact answer. With many sensors, both are higher.
_FIRST_ALARM, _ALARM = 13.0, 7.0
# The readings over which persistence is measured, and the novelty below which errors last.
_MEMORY, PERSISTENT = 100, 0.5
NO_ALARM = -1
_LOG_2 = math.log(2)


@piece
def correlation(block: Reals) -> float:
    """Return the autocorrelation of a sensor's misses, as their signs show it."""
    return math.sin(math.pi / 2 * block[PERSISTENCE])


@piece
def novelty_at(rho: float) -> float:
    """Return how much of a reading's evidence is new, if its misses have this autocorrelation.

    The likelihood takes errors as white, so it would count one that lasts many times over.
    """
    return min(max(2 * (1 - rho) / (1 + max(rho, 0.0)), 1e-3), 1.0)


@piece
def _next_sums(
    plan: Ints, record: Reals, number: int, score: float
) -> tuple[float, float, float, float]:
    shape = ahead(plan, plan[SHAPE])
    block, z = sensor_block(shape, record, number), min(max(score, -1e3), 1e3)
    novelty = novelty_at(correlation(block)) if block[PERSISTENCE] > 0.2 else 1.0
    # Errors that last look smaller than they are, so they are no reason for a level below 1.
    sensor = sensor_entry(plan, number)
    lowers = novelty >= PERSISTENT and sensor[MAY_FALL] != 0
    lowers = lowers or record[shape[LEVELS_AT] + 1 + number] > 1
    lowers = lowers and shape[ADAPTS] != 0 and sensor[HAS_LEVEL] != 0
    return (
        max(block[CUSUMS] + novelty * (z - 0.5), 0.0),
        max(block[CUSUMS + 1] + novelty * (-z - 0.5), 0.0),
        max(block[CUSUMS + 2] + novelty * (0.375 * z * z - _LOG_2), 0.0),
        max(block[CUSUMS + 3] + novelty * (_LOG_2 - 1.5 * z * z), 0.0) if lowers else 0.0,
    )


@piece
def largest_sum(block: Reals) -> float:
    return float(max(block[CUSUMS], block[CUSUMS + 1], block[CUSUMS + 2], block[CUSUMS + 3]))


@routine(INT_POINTER, POINTER, POINTER, POINTER, returns=INT)
def alarm_age(plan: Ints, numbers: Reals, record: Reals, scores: Reals) -> int:
    """Return how many rows before this one the trouble began, or NO_ALARM. Nothing is changed."""
    shape, age = ahead(plan, plan[SHAPE]), NO_ALARM
    highest = _ALARM if record[ALARMS] else _FIRST_ALARM
    highest += math.log(shape[OBSERVATIONS] / 2) if shape[OBSERVATIONS] > 2 else 0.0
    for number in range(shape[OBSERVATIONS]):
        if not abs(scores[number]) < math.inf or sensor_entry(plan, number)[CONSTRAINT]:
            continue
        if abs(scores[number]) > numbers[shape[SCALARS] + IMPLAUSIBLE]:
            age = max(age, 0)
        block = sensor_block(shape, record, number)
        # No sum grows by more than this.
        most = largest_sum(block) + 1 + 0.375 * scores[number] * scores[number]
        if (shape[ADAPTS] or shape[RECOVERS]) and most > highest:
            sums = _next_sums(plan, record, number, scores[number])
            for at in range(4):
                if sums[at] > highest:
                    onset = block[ONSETS + at] if block[CUSUMS + at] else record[INDEX]
                    highest, age = sums[at], int(record[INDEX] - onset)
    return age


@piece
def note_score(
    plan: Ints, record: Reals, number: int, score: float, asleep: bool, repeats: bool
) -> None:
    """Add a reading's score to its sensor's sums, and to the persistence of its misses.

    A reading that `repeats` the last has an error that lasts, however small it is.
    """
    block = sensor_block(ahead(plan, plan[SHAPE]), record, number)
    sums = _next_sums(plan, record, number, score) if asleep else (0.0, 0.0, 0.0, 0.0)
    index = record[INDEX]
    for at in range(3 if repeats and asleep else 4):
        onset = block[ONSETS + at]
        block[ONSETS + at] = onset if block[CUSUMS + at] else index
        block[CUSUMS + at] = min(sums[at], 2 * _FIRST_ALARM)
    sign = math.copysign(1.0, score) if score else 0.0
    block[PERSISTENCE] += ((1.0 if repeats else sign * block[SIGN]) - block[PERSISTENCE]) * (
        1 / _MEMORY
    )
    block[SIGN] = sign
