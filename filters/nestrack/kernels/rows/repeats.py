"""Tell a reading that is only a copy of the last one from a new one that happens to equal it.

A copy is *stale*: it is no new evidence, and is set aside. It comes from a sensor that has frozen,
a fix that is sent several times, or an old position under a new time. A live sensor repeats a value
about as often as its smallest change goes into its usual one, and only near its prediction. A
cumulative sum weighs the sensor's repeats against that.

A long run of one value may also be a target at rest. So it stays stale only if the sensor has
*frozen*: another sensor of the same states goes on changing, and the two disagree.
"""

import math

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.jit import INT, piece, routine
from nestrack.kernels.core.pointers import INT_POINTER, POINTER, ahead
from nestrack.kernels.rows.target_record import (
    CHANGE,
    CHANGED_AT,
    CONTINUOUS,
    FAILS_WHOLE,
    FAMILY,
    GROUP,
    INDEX,
    LEVELS_AT,
    OBSERVATIONS,
    PLACE,
    QUANTUM,
    REPEATING,
    RUN,
    SHAPE,
    STALE,
    UNHEEDED,
    USUAL_RUN,
    VALUE,
    WILD_RUN,
    sensor_block,
    sensor_entry,
)

# The share of its readings that a repeating sensor is taken to copy.
_COPIED = 0.3
# The nats of evidence from which repeats are stale, and the most that are kept.
_CONVINCING, _MOST_EVIDENCE = 13.0, 20.0
_CHANGE_MEMORY = 20
# In place of the evidence, this marks a frozen sensor.
_FROZEN = _MOST_EVIDENCE + 1
# The score up to which a reading agrees with the estimate; and that at which a frozen one thaws.
AGREES, _THAWS = 3.0, 1.0


@piece
def is_repeat(plan: Ints, record: Reals, scalars: Reals, number: int) -> bool:
    """Tell whether a row repeats the value of a sensor that has been seen to change."""
    sensor = sensor_entry(plan, number)
    block = sensor_block(ahead(plan, plan[SHAPE]), record, number)
    same = scalars[sensor[PLACE]] == block[VALUE] and scalars[sensor[PLACE] + 1] != 0
    return bool(same and block[QUANTUM] > 0 and sensor[CONTINUOUS])


@piece
def _evidence(block: Reals, score: float) -> float:
    """Return the evidence that a sensor repeats itself, after one more repeat."""
    far = max(min(score * score, 100.0) / 2 - 2, 0.0) if score == score else 0.0
    if_live = min(block[QUANTUM] / block[CHANGE], 1.0) * math.exp(-far) + 1e-30
    return float(min(block[REPEATING] + math.log(_COPIED / if_live + 1 - _COPIED), _MOST_EVIDENCE))


@piece
def is_frozen(block: Reals) -> bool:
    return bool(block[REPEATING] == _FROZEN)


@piece
def _is_contradicted(plan: Ints, record: Reals, scalars: Reals, scores: Reals, number: int) -> bool:
    """Tell whether a sensor of the same states has gone on changing, and is at odds with this."""
    shape, family = ahead(plan, plan[SHAPE]), sensor_entry(plan, number)[FAMILY]
    own = sensor_block(shape, record, number)
    misses = abs(scores[number]) > (_THAWS if is_frozen(own) else AGREES)
    for other in range(shape[OBSERVATIONS]):
        sensor, block = sensor_entry(plan, other), sensor_block(shape, record, other)
        if other == number or sensor[FAMILY] != family or not block[RUN]:
            continue
        changes = scalars[sensor[PLACE] + 1] and scalars[sensor[PLACE]] != block[VALUE]
        if changes or (block[CHANGED_AT] > own[CHANGED_AT] and block[RUN] < _longest_run(block)):
            # A frozen sensor fits better than a live one, so it is the live one that looks wrong.
            is_suspect = block[WILD_RUN] or record[shape[LEVELS_AT] + 1 + other] > 1
            if misses or is_suspect or AGREES < abs(scores[other]) < math.inf:
                return True
    return False


@piece
def _longest_run(block: Reals) -> float:
    """Return how many equal readings a sensor may give before its target seems to be at rest."""
    return float(1.5 * max(block[USUAL_RUN], 1.0) + 2)


@routine(INT_POINTER, POINTER, POINTER, POINTER, POINTER, returns=INT)
def set_stale_aside(plan: Ints, record: Reals, scalars: Reals, scores: Reals, faults: Reals) -> int:
    """Take the stale readings out of a row's scalars, and return how many there were."""
    shape, count = ahead(plan, plan[SHAPE]), 0
    for number in range(shape[OBSERVATIONS]):
        block = sensor_block(shape, record, number)
        if is_repeat(plan, record, scalars, number) and scores[number] != UNHEEDED:
            brief = block[RUN] < _longest_run(block) and not block[WILD_RUN]
            if _evidence(block, scores[number]) > _CONVINCING and (
                brief or _is_contradicted(plan, record, scalars, scores, number)
            ):
                faults[number] = STALE
    for number in range(shape[OBSERVATIONS]):
        sensor = sensor_entry(plan, number)
        if sensor[FAILS_WHOLE] and is_repeat(plan, record, scalars, number):
            for other in range(shape[OBSERVATIONS]):
                if sensor_entry(plan, other)[GROUP] == sensor[GROUP] and faults[other] == STALE:
                    faults[number] = STALE
        if faults[number] == STALE:
            scalars[sensor[PLACE] + 1], count = 0.0, count + 1
    return count


@piece
def note_value(record: Reals, block: Reals, value: float, score: float, stale: bool) -> None:
    """Add a reading to what is known of its sensor's repeats."""
    change = abs(value - block[VALUE])
    if block[RUN] and not change:
        if block[QUANTUM] > 0:
            frozen = block[RUN] >= _longest_run(block) or block[WILD_RUN]
            block[REPEATING] = _evidence(block, score)
            if stale:
                block[REPEATING] = _FROZEN if frozen else _MOST_EVIDENCE
        block[RUN] += 1
        return
    if block[RUN] and change < 1e300:
        usual, first = max(block[USUAL_RUN], 1.0), block[QUANTUM] == 0
        block[USUAL_RUN] = min(max(block[RUN], usual / 2), 2 * usual)
        block[QUANTUM] = change if first else min(block[QUANTUM], change)
        # One wild reading must not pass for the usual change.
        step = (min(change, 4 * block[CHANGE]) - block[CHANGE]) * (1 / _CHANGE_MEMORY)
        block[CHANGE] = change if first else block[CHANGE] + step
        block[REPEATING] = max(block[REPEATING] + math.log(1 - _COPIED), 0.0)
    block[VALUE], block[RUN], block[CHANGED_AT] = value, 1.0, record[INDEX]
