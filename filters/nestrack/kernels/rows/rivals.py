"""Weigh rival explanations of a stream by their evidence.

This is a multiple model filter (Blom and Bar-Shalom, 1988) that keeps only its best few models. On
each row every rival is moved, branches into candidates, and is weighed; the best candidates are the
next rivals. They sleep while one explanation serves. An alarm wakes them, and they redo the rows
since the trouble began.
"""

import math

import numpy as np

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.jit import INT, INTS, VECTOR, kernel, linked, piece
from nestrack.kernels.core.pointers import ahead, as_vector, keep_alive
from nestrack.kernels.rows.alarms import correlation, novelty_at
from nestrack.kernels.rows.bank import (
    AGE,
    BEAM,
    BLIND,
    CANDIDATE_WORDS,
    HINDSIGHT,
    JUMP_AT,
    JUMP_KINDS,
    PREDICTION,
    REMEMBERED,
    REPORTED,
    SLEPT_AT,
    STEADY,
    UNITS,
    USED_LOGLIK,
    WEIGHT,
    WORDS,
    Room,
    bank_places,
    candidate_at,
    cov_of,
    mean_of,
)
from nestrack.kernels.rows.candidates import IS_WILD, list_candidates, mark_parts, sort_readings
from nestrack.kernels.rows.closing import ROWS_TO_LOSE
from nestrack.kernels.rows.explanations import (
    PROCESS_LEVELS,
    SENSOR_LEVELS,
    count_change,
    level_of,
    pack,
    sensor_level,
    unpack,
)
from nestrack.kernels.rows.linearisation import (
    INNER,
    KINDS,
    NOISES,
    PARTS,
    SIZES,
)
from nestrack.kernels.rows.opening import LONGEST_COUNTED, MOVE, carry_over, open_row
from nestrack.kernels.rows.predictions import (
    add_jumps,
    is_linear_enough,
    predict_rivals,
    score_readings,
)
from nestrack.kernels.rows.rooms import room_at, room_lengths
from nestrack.kernels.rows.successors import HASHED, choose_successors, sum_up
from nestrack.kernels.rows.target_record import (
    ADAPTED,
    ALARMS,
    CHECKPOINT_ROWS,
    CHECKPOINTS_AT,
    CLOCK,
    CONSTRAINT,
    GATE,
    GAUSSIAN_AT,
    GROUP,
    IMPLAUSIBLE,
    INDEX,
    LEVEL_PLACE,
    LEVELS_AT,
    LINEARISATION,
    LOST,
    OBSERVATIONS,
    OWN,
    PACE,
    PAST_AT,
    PAST_ROWS,
    PLACE,
    RECOVERED,
    RECOVERS,
    RIVALS,
    ROW_WIDTH,
    SCALARS,
    SHAPE,
    STATUS,
    UNHEEDED,
    WILD,
    WILD_RUN,
    copy,
    faults_of,
    sensor_block,
    sensor_entry,
)

# The rivals sleep again once one has had this weight for so many rows with readings.
_SURE, _SETTLED = 0.95, 20
_bank_places = piece(bank_places)


@piece
def _novelty(room: Room) -> float:
    total, count = 0.0, 0
    for place in range(room.model.present[0]):
        number = room.model.present[1 + place]
        if not sensor_entry(room.model.plan, number)[CONSTRAINT]:
            total += correlation(sensor_block(room.shape, room.record, number))
            count += 1
    return novelty_at(total / count) if count else 0.0


@piece
def _gate(room: Room) -> float:
    """Without jumps, the gate would lock a moved target out. So it opens after a few wild rows."""
    for place in range(0 if room.shape[RECOVERS] else room.model.present[0]):
        block = sensor_block(room.shape, room.record, room.model.present[1 + place])
        if block[WILD_RUN] >= ROWS_TO_LOSE - 1:
            return math.inf
    return float(room.numbers[room.shape[SCALARS] + GATE])


@piece
def _weigh(
    room: Room, count: int, motion: int, index: float, free: bool, scores: Reals
) -> tuple[int, int, float]:
    """Take the row whose scalars are at hand. Return what `choose_successors` does, with a count of
    0 if the model is too nonlinear here. Only on a `free` row may a level change or the state jump.

    `scores` are filled in as the heaviest rival predicted them.
    """
    model, bank = room.model, room.bank
    predict_rivals(room, count, motion == MOVE)
    unpack(ahead(room.rivals, WORDS), room.parts, room.digits)
    if not is_linear_enough(room):
        return 0, 0, 0.0
    score_readings(room, 0)
    for number in range(model.sensors):
        given = model.scalars[sensor_entry(model.plan, number)[PLACE] + 1]
        scores[number], room.hopeless[number] = UNHEEDED if given else math.nan, 0.0
    for place in range(model.present[0]):
        scores[model.present[1 + place]] = room.scores[place]
    novelty, pace, predictions = _novelty(room), room.record[PACE], count
    if free and room.shape[RECOVERS]:
        predictions = add_jumps(room, count, index, novelty)

    has_readings = novelty > 0
    moves = min(max(model.scalars[1] / pace, 0.1), LONGEST_COUNTED) if pace else 1.0
    mark_parts(room, motion == MOVE)
    listed = list_candidates(room, predictions, novelty or 1.0, _gate(room), 1.0 * free, moves)
    if not listed:
        return 0, 0, 0.0
    bank[BLIND] = not has_readings
    for at in range(REMEMBERED + HINDSIGHT - 1, REMEMBERED - 1 if has_readings else UNITS, -1):
        bank[at] = bank[at - 1] if at > REMEMBERED else index
    count, best, total = choose_successors(room, listed, novelty, has_readings)
    return count, best, total if novelty == 1 else math.nan


@piece
def _nearest_digit(part: int, level: float) -> int:
    best = 0
    for digit in range(len(SENSOR_LEVELS) if part else len(PROCESS_LEVELS)):
        if abs(math.log(level_of(part, digit) / level)) < abs(
            math.log(level_of(part, best) / level)
        ):
            best = digit
    return best


@piece
def _begin(room: Room, gaussian: Reals) -> None:
    """Make a Gaussian, under the record's levels, the only rival."""
    model, size, rival, digits = room.model, room.model.size, room.rivals, room.digits
    levels, root = ahead(room.record, room.shape[LEVELS_AT]), ahead(gaussian, model.columns)
    unpack(ahead(rival, WORDS), room.parts, digits)
    digits[0] = _nearest_digit(0, levels[0])
    for part in range(1, room.parts):
        digits[part] &= 7
    for number in range(model.sensors):
        sensor = sensor_entry(model.plan, number)
        if sensor[OWN] < room.parts and sensor_level(sensor, digits) != levels[1 + number]:
            own = levels[1 + number] / level_of(1, digits[sensor[GROUP]])
            digits[sensor[OWN]] = _nearest_digit(1, own)
    slept = max(room.record[INDEX] - room.bank[SLEPT_AT], 0.0)
    for part in range(room.parts):
        count_change(room.counts, part, digits[part], digits[part], slept)
    pack(digits, room.parts, ahead(rival, WORDS))
    rival[WEIGHT], rival[JUMP_AT], rival[AGE] = 1.0, room.bank[REPORTED], HINDSIGHT
    room.bank[STEADY] = room.bank[BLIND] = 0.0
    for at in range(REMEMBERED, UNITS):
        room.bank[at] = 0.0

    copy(gaussian, mean_of(room, rival), model.columns)
    for at in range(size):
        unit = 0.0
        for row in range(size):
            unit = max(unit, abs(root[row * size + at]))
        model.units[at] = unit or 1.0
    for at in range(size * size):
        total, first, second = 0.0, at // size, at % size
        for row in range(0, size * size, size):
            total += (
                root[row + first] / model.units[first] * (root[row + second] / model.units[second])
            )
        cov_of(room, rival)[at] = total


@piece
def _since_readings(room: Room, age: int) -> int:
    """Return an onset's age, taken back over the rows before it that had no readings."""
    shape, kept = room.shape, int(room.record[PAST_ROWS])
    while age < min(kept, 2 * CHECKPOINT_ROWS):
        end = shape[PAST_AT] + shape[ROW_WIDTH] * ((kept - age - 1) % (2 * CHECKPOINT_ROWS) + 1)
        for at in range(end - shape[OBSERVATIONS], end):
            if not math.isnan(room.record[at]):
                return age
        age += 1
    return age


@piece
def _redo(room: Room, age: int, carried: Reals, scores: Reals) -> int:
    """Begin the rivals `age` rows back, as far as rows were kept, and bring them up to the present
    row. Return their count, or 0 if the model is too nonlinear on the way."""
    plan, shape, record, scalars = room.model.plan, room.shape, room.record, room.model.scalars
    kept = int(record[PAST_ROWS])
    onset = max(kept - age, max((kept - 1) // CHECKPOINT_ROWS - 1, 0) * CHECKPOINT_ROWS)
    first = onset // CHECKPOINT_ROWS * CHECKPOINT_ROWS if onset < kept else kept
    state, count = ahead(record, CLOCK), 1
    if first < kept:
        checkpoint = (shape[LEVELS_AT] - CLOCK) * (first // CHECKPOINT_ROWS % 2)
        state = ahead(record, shape[CHECKPOINTS_AT] + checkpoint)
    _begin(room, ahead(state, shape[GAUSSIAN_AT] - CLOCK))
    clock = state[0]
    copy(ahead(state, 1), carried, shape[GAUSSIAN_AT] - CLOCK - 1)
    for number in range(first, kept):
        row = ahead(record, shape[PAST_AT] + shape[ROW_WIDTH] * (number % (2 * CHECKPOINT_ROWS)))
        motion, clock = open_row(plan, room.numbers, scalars, clock, carried, row), row[0]
        carry_over(plan, room.numbers, scalars, carried, row, motion)
        index = record[INDEX] + 1 - (kept - number)
        count = _weigh(room, count, motion, index, number >= onset, scores)[0]
        if not count:
            break
    return count


@piece
def _report(room: Room, best: Reals, total: float, scores: Reals, findings: Reals) -> float:
    """Fill in the faults and the status, as the heaviest rival has them. Return the loglik."""
    model, shape, faults = room.model, room.shape, faults_of(room.shape, findings)
    implausible, gate = room.numbers[shape[SCALARS] + IMPLAUSIBLE], _gate(room)
    unpack(ahead(best, CANDIDATE_WORDS), room.parts, room.digits)
    sort_readings(room, int(best[PREDICTION]), math.inf)
    score_readings(room, int(best[PREDICTION]))
    jumped = room.rivals[JUMP_AT] // JUMP_KINDS != room.bank[REPORTED] // JUMP_KINDS
    whole, units, lost = total == total, 0.0, False
    for place in range(model.present[0]):
        number = model.present[1 + place]
        if room.noises[place] == IS_WILD:
            faults[number], whole = WILD, False
            continue
        units += math.log(model.reading_units[place])
        if abs(scores[number]) > implausible and room.noises[place] >= 0:
            # The process noise has risen to follow what was beyond the gate: that is a jump too.
            level = sensor_level(sensor_entry(model.plan, number), room.digits)
            jumped |= level <= room.record[shape[LEVELS_AT] + 1 + number]
            lost |= gate == math.inf
    findings[STATUS] = LOST if lost else RECOVERED if jumped else findings[STATUS]
    return float((total if whole else best[USED_LOGLIK]) - units)


@piece
def _fall_asleep(room: Room) -> None:
    room.record[RIVALS], room.bank[SLEPT_AT] = 0.0, room.record[INDEX]


@piece
def _keep_levels(room: Room) -> None:
    """Put the heaviest rival's levels in force."""
    levels = ahead(room.record, room.shape[LEVELS_AT])
    unpack(ahead(room.rivals, WORDS), room.parts, room.digits)
    levels[0] = level_of(0, room.digits[0])
    for number in range(room.model.sensors):
        levels[1 + number] = sensor_level(sensor_entry(room.model.plan, number), room.digits)


@piece
def _take(
    room: Room, given: Reals, motion: int, age: int, spare: Reals, results: Reals, findings: Reals
) -> int:
    model, shape, record = room.model, room.shape, room.record
    flat, count = model.columns + model.size**2, int(record[RIVALS])
    scores, asleep = ahead(results, flat + 1 + 2 * model.columns), count == 0
    places = _bank_places(model.columns, model.size, room.parts)
    length, best, total = places[2] + places[3], 0, 0.0
    copy(room.bank, spare, length if asleep else 0)
    age = _since_readings(room, age)
    # If the rows since the onset can't be redone, the rivals begin at this one.
    for attempt in range(2 if asleep and age and record[PAST_ROWS] else 1):
        for stage in range(0 if asleep else 1, 2):
            copy(given, model.scalars, shape[SCALARS])
            for at in range(1 + model.sensors):
                model.scalars[shape[LEVEL_PLACE] + at] = 1.0
            if not stage:
                count = _redo(room, 0 if attempt else age, ahead(spare, length), scores)
        if count:
            count, best, total = _weigh(room, count, motion, record[INDEX] + 1, True, scores)
        if count:
            break
        copy(spare, room.bank, length if asleep else 0)
    if not count:
        if not asleep:
            _fall_asleep(room)
        return 0

    if not record[ADAPTED]:
        copy(ahead(record, shape[GAUSSIAN_AT]), ahead(room.bank, places[0]), flat)
    record[RIVALS], record[ADAPTED], record[ALARMS] = count, 1.0, record[ALARMS] + asleep
    results[flat] = _report(room, candidate_at(room, best), total, scores, findings)
    if sum_up(room, count, results, findings):
        findings[STATUS] = LOST
    else:
        room.bank[REPORTED] = room.rivals[JUMP_AT]
    _keep_levels(room)
    if not room.bank[BLIND]:
        room.bank[STEADY] = room.bank[STEADY] + 1 if room.rivals[WEIGHT] > _SURE else 0.0
    if room.bank[STEADY] >= _SETTLED:
        _fall_asleep(room)
    return 1


@kernel(INTS, VECTOR, VECTOR, VECTOR, VECTOR, INT, INT, VECTOR, VECTOR)
def weigh_rivals(
    plan: Ints, numbers: Reals, scalars: Reals, record: Reals, bank: Reals, motion: int, age: int,
    results: Reals, findings: Reals,
) -> int:  # fmt: skip
    """Take an opened row, having woken the rivals `age` rows back if they slept.

    Fills in the `results` of a step and the row's `findings`, and returns 1. Where the model is too
    nonlinear for them, the rivals sleep and it returns 0.
    """
    whole = ahead(plan, 0)
    shape, own = ahead(whole, plan[SHAPE]), ahead(whole, plan[LINEARISATION])
    columns, size = own[KINDS + 1] - own[KINDS], own[INNER + 1] - own[INNER]
    sensors, parts = shape[OBSERVATIONS], own[own[SIZES] + PARTS]
    places = _bank_places(columns, size, parts)
    lengths = room_lengths(columns, size, sensors, own[own[SIZES] + NOISES], parts, places[3])
    ints, end = (
        np.empty(len(lengths) + 4 + sensors + 3 * parts + 3 * HASHED + BEAM, np.int64),
        shape[SCALARS],
    )
    for at in range(len(lengths)):
        ints[at], end = end, end + lengths[at]
    floats, none = (
        np.empty(end + places[2] + places[3] + shape[GAUSSIAN_AT]),
        np.empty(0, np.uint32),
    )
    room = room_at(
        whole, ahead(numbers, 0), ahead(record, 0), ahead(bank, 0), ahead(floats, 0),
        ahead(ints, 0), ahead(ints, len(lengths)), as_vector(ahead(none, 0), 0),
    )  # fmt: skip
    taken = _take(
        room, ahead(scalars, 0), motion, age, ahead(floats, end), ahead(results, 0),
        ahead(findings, 0),
    )  # fmt: skip
    keep_alive(floats)
    keep_alive(ints)
    keep_alive(none)
    return taken


linked_rivals = linked(weigh_rivals, INT)
