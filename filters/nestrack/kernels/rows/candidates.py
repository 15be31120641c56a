"""List the explanations of a row that each prediction may have, and weigh each by its evidence."""

import math

from nestrack.kernels.core.jit import piece
from nestrack.kernels.core.pointers import ahead
from nestrack.kernels.rows.alarms import PERSISTENT
from nestrack.kernels.rows.bank import (
    BRANCHING,
    CANDIDATE_WORDS,
    LINE,
    LOG_ODDS,
    LOG_WEIGHT,
    PREDICTION,
    SHARED_LINES,
    SOURCE,
    USED_LOGLIK,
    WORDS,
    Room,
    candidate_at,
    prediction_at,
    rival_at,
)
from nestrack.kernels.rows.explanations import (
    FLAG,
    PROCESS_LEVELS,
    SENSOR_LEVELS,
    WILD_SPREAD,
    flag_odds,
    is_wild,
    level_odds,
    level_of,
    pack,
    sensor_level,
    unpack,
)
from nestrack.kernels.rows.linearisation import (
    PROCESS_HAS_LEVEL,
    PROCESS_MAY_FALL,
    SIZES,
    Linear,
    linear_at,
)
from nestrack.kernels.rows.predictions import score_readings
from nestrack.kernels.rows.target_record import (
    ADAPTS,
    CONSTRAINT,
    DEVICE,
    FAILS_WHOLE,
    GROUP,
    HAS_LEVEL,
    NORMAL,
    OWN,
    sensor_entry,
)

# In place of a reading's variance: it is wild; or it lies in the tails of its own distribution.
IS_WILD, IN_TAILS = -1.0, -2.0
# The score from which a reading may be either.
_OUTLYING, _TAIL_POWER = 2.5, 4.0
# The chance that a coordinate of a wild fix is sound. It is dropped all the same.
_SPARED = 0.7
_LOG_ROOT_TAU = 0.5 * math.log(math.tau)
# What a row says of a part, as bits: it has a reading or a move; its level may change; it has an
# outlying reading; it is one axis of a device; it is a coordinate of a fix that has been sound.
ACTIVE, _FREE, _OUTLIES, _AXIS, _BOUND = 1, 2, 4, 8, 16


@piece
def _tail_density(line: Linear, place: int, square: float) -> float:
    """Return the log density of a squared miss in the tails of its sensor's own distribution.

    That is known at the linearisation's own miss, and is taken to fall as a power beyond it.
    """
    core = _OUTLYING**2 * line.variances[place]
    if square < core:
        return -math.inf
    known = max(line.misses[place] ** 2, line.variances[place])
    return float(line.densities[place] - _TAIL_POWER / 2 * math.log(max(square / known, 1.0)))


@piece
def sort_readings(room: Room, number: int, gate: float) -> float:
    """Fill in `room.noises` for a prediction and the digits at hand.

    Returns the log density of the readings that aren't used, or -inf if one is beyond the gate.
    """
    model, count, digits = room.model, room.model.present[0], room.digits
    prediction, _, misses, seen = prediction_at(room, number)
    line, total = linear_at(model, room.lines, int(prediction[LINE])), 0.0
    process = level_of(0, digits[0]) ** 2
    for place in range(count):
        sensor, at = sensor_entry(model.plan, model.present[1 + place]), place * (count + 1)
        noise = sensor_level(sensor, digits) ** 2 * line.variances[place] + line.errors[place]
        variance, square = (
            max(seen[at] + process * line.seen_noise[at] + noise, 1e-24),
            misses[place] ** 2,
        )
        room.noises[place] = noise
        if is_wild(sensor, digits) or room.hopeless[place]:
            room.noises[place] = IS_WILD
            density = 1 / (WILD_SPREAD * math.sqrt(max(square, 9 * variance)))
            if sensor[FAILS_WHOLE] and square < _OUTLYING**2 * variance:
                sound = math.exp(-0.5 * square / variance - _LOG_ROOT_TAU) / math.sqrt(variance)
                density += _SPARED * (sound - density)
            total += math.log(density)
        elif square > min(gate, _OUTLYING) ** 2 * variance and not sensor[CONSTRAINT]:
            own = -math.inf if sensor[NORMAL] else _tail_density(line, place, square)
            if own > -0.5 * (square / variance + math.log(variance)) - _LOG_ROOT_TAU:
                room.noises[place] = IN_TAILS
                total += own
            elif square > gate * gate * variance:
                return -math.inf
    return total


@piece
def _used_loglik(room: Room, number: int) -> float:
    """Return the joint log density of the readings that `room.noises` has in use."""
    count, factor, rest = room.model.present[0], room.matrix, room.work
    prediction, _, misses, seen = prediction_at(room, number)
    noise = linear_at(room.model, room.lines, int(prediction[LINE])).seen_noise
    process, square, product, total = level_of(0, room.digits[0]) ** 2, 0.0, 1.0, 0.0
    # Each row of the LDLᵀ factor has its L D below the diagonal, and on it 1/D, or 0 if unused.
    for row in range(count):
        own = ahead(factor, row * count)
        if room.noises[row] < 0:
            for at in range(row + 1):
                own[at] = 0.0
            rest[row] = 0.0
            continue
        whole = seen[row * (count + 1)] + process * noise[row * (count + 1)]
        pivot, miss = whole, misses[row]
        for column in range(row):
            other = ahead(factor, column * count)
            entry = seen[row * count + column] + process * noise[row * count + column]
            for at in range(column):
                entry -= own[at] * other[at] * factor[at * (count + 1)]
            own[column] = entry
            pivot -= entry * entry * other[column]
            miss -= entry * other[column] * rest[column]
        pivot = max(max(pivot, 0.0) + room.noises[row], 1e-15 * whole, 1e-24)
        own[row], rest[row] = 1 / pivot, miss
        square, product = square + miss * miss * own[row], product * pivot * math.tau
        if not 1e-100 < product < 1e100:
            product, total = 1.0, total + math.log(product)
    return -0.5 * (square + total + math.log(product))


@piece
def _add(room: Room, count: int, number: int, odds: float, novelty: float, gate: float) -> int:
    """Add the candidate of a prediction and the digits at hand, and return the new count."""
    unused = sort_readings(room, number, gate)
    if not (unused > -math.inf and odds > 0):
        return count
    digits, candidate, used = room.digits, candidate_at(room, count), _used_loglik(room, number)
    # Errors that last look smaller than they are, and weighing a device's axes apart biases it.
    for part in range(1, room.parts if novelty < PERSISTENT else 0):
        level = level_of(part, digits[part])
        odds *= 0.5 if level < 1 or (level > 1 and room.table[part] & _AXIS) else 1.0
    prior = prediction_at(room, number)[0][LOG_ODDS] + math.log(odds)
    candidate[PREDICTION], candidate[USED_LOGLIK] = number, used
    candidate[LOG_WEIGHT] = prior + novelty * (used + unused)
    pack(digits, room.parts, ahead(candidate, CANDIDATE_WORDS))
    return count + 1 if candidate[LOG_WEIGHT] > -math.inf else count


@piece
def mark_parts(room: Room, moves: bool) -> None:
    """Fill the start of `room.table` with what a row says of each part, whatever the rival."""
    model, marks, adapts = room.model, room.table, room.shape[ADAPTS]
    for part in range(room.parts + 1):
        marks[part] = 0
    free = adapts and moves and model.own[model.own[SIZES] + PROCESS_HAS_LEVEL]
    marks[0] = ACTIVE | _FREE * (free != 0)
    for place in range(model.present[0]):
        sensor = sensor_entry(model.plan, model.present[1 + place])
        mark = ACTIVE | _FREE * (adapts != 0 and sensor[HAS_LEVEL] != 0)
        marks[sensor[GROUP]] |= mark
        marks[sensor[OWN]] |= mark | _AXIS * sensor[DEVICE]


@piece
def _add_wild(room: Room, count: int, number: int, odds: float, novelty: float, gate: float) -> int:
    """Add the candidates in which some outlying readings are wild: all of them, the worst alone,
    or a whole group. A fix fails whole at first, and its coordinates may part on the next row."""
    model, digits, marks = room.model, room.digits, room.table
    old, parts = ahead(digits, room.parts + 1), room.parts
    together, flagged, worst, largest = odds, 0, 0, 0.0
    for place in range(model.present[0]):
        sensor, size = sensor_entry(model.plan, model.present[1 + place]), abs(room.scores[place])
        if size > min(gate, _OUTLYING):
            part = sensor[GROUP] if marks[sensor[OWN]] & _BOUND else sensor[OWN]
            marks[sensor[GROUP]] |= _OUTLIES
            worst, largest = (part, size) if size > largest else (worst, largest)
            if digits[part] < FLAG:
                digits[part], flagged = digits[part] + FLAG, flagged + 1
                chance = flag_odds(room.counts, part, old[part], FLAG, novelty)
                together *= chance / (1 - chance)
    count = _add(room, count, number, together, novelty, gate)
    for part in range(1, parts):
        digits[part] &= 7
    for part in range(1, parts):
        if flagged > 1 if part == worst else marks[part] & _OUTLIES:
            chance = flag_odds(room.counts, part, old[part], FLAG, novelty)
            digits[part] += FLAG
            count = _add(room, count, number, odds * chance / (1 - chance), novelty, gate)
            digits[part] -= FLAG
        marks[part] &= ~_OUTLIES
    return count


@piece
def _add_changes(
    room: Room, count: int, number: int, odds: float, novelty: float, gate: float, part: int,
    exposure: float, worst: float,
) -> int:  # fmt: skip
    """Add the candidates in which one part has another level."""
    digits, old = room.digits, room.digits[part]
    odds /= level_odds(room.counts, part, old, old, exposure)
    # A leap in a level would drop one coordinate of a fix, or a reading that the gate lets in.
    gradual = room.table[part] & _BOUND or gate == math.inf
    most = math.inf if not part else 3.5 if gradual else 4 * max(worst, 1.0)
    least = 0.0 if part or room.model.own[room.model.own[SIZES] + PROCESS_MAY_FALL] else 1.0
    for new in range(len(SENSOR_LEVELS) if part else len(PROCESS_LEVELS)):
        if new != old and least <= level_of(part, new) <= most * level_of(part, old):
            digits[part] = new
            chance = level_odds(room.counts, part, old, new, exposure)
            count = _add(room, count, number, odds * chance, novelty, gate)
    digits[part] = old
    return count


@piece
def list_candidates(
    room: Room, predictions: int, novelty: float, gate: float, exposure: float, pace: float
) -> int:
    """Fill in the candidates, and return how many there are.

    `exposure` is 1, or 0 on a row on which no level may change. `pace` is how many usual moves the
    row's is worth.
    """
    model, digits, marks, count = room.model, room.digits, room.table, 0
    old = ahead(digits, room.parts + 1)
    for number in range(predictions):
        prediction = prediction_at(room, number)[0]
        rival, odds = rival_at(room, room.rivals, int(prediction[SOURCE])), 1.0
        unpack(ahead(rival, WORDS), room.parts, old)
        digits[room.parts], jumped = 0, prediction[LINE] == SHARED_LINES
        for part in range(room.parts):
            # A part that has no reading keeps its flag for its next one.
            digits[part] = old[part] & 7 if marks[part] & ACTIVE else old[part]
            if marks[part] & _FREE:
                chances = novelty * exposure * (1.0 if part else pace)
                odds *= level_odds(room.counts, part, old[part], old[part], chances)
            if marks[part] & ACTIVE and (part or jumped):
                digits[part] += 0 if part else FLAG
                odds *= flag_odds(room.counts, part, old[part], digits[part], novelty)
        for place in range(model.present[0]):
            sensor = sensor_entry(model.plan, model.present[1 + place])
            marks[sensor[OWN]] &= ~_BOUND
            marks[sensor[OWN]] |= _BOUND * (sensor[FAILS_WHOLE] != 0 and not is_wild(sensor, old))

        worst = score_readings(room, number)
        count = _add(room, count, number, odds, novelty, gate)
        for part in range(room.parts if number < BRANCHING and exposure and not jumped else 0):
            if marks[part] & _FREE:
                chances = novelty * (1.0 if part else pace)
                count = _add_changes(room, count, number, odds, novelty, gate, part, chances, worst)
        if gate < math.inf and worst > min(gate, _OUTLYING):
            count = _add_wild(room, count, number, odds, novelty, gate)
    return count
