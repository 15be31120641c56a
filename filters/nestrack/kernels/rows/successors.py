"""Keep a row's best candidates as the next rivals, and sum those up as one estimate.

Candidates that say the same of the row, and have the same last jump, are merged by their moments.
"""

import math

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.jit import piece
from nestrack.kernels.core.pointers import ahead
from nestrack.kernels.core.state_space import ANGLE
from nestrack.kernels.rows.bank import (
    AGE,
    BEAM,
    CANDIDATE_WORDS,
    HINDSIGHT,
    JUMP_AT,
    JUMP_BEFORE,
    JUMP_KINDS,
    LINE,
    LOG_WEIGHT,
    MEAN,
    PREDICTION,
    SHARE,
    SOURCE,
    SUCCESSOR,
    WEIGHT,
    WORDS,
    Room,
    candidate_at,
    cov_of,
    mean_of,
    prediction_at,
    rival_at,
)
from nestrack.kernels.rows.candidates import ACTIVE, sort_readings
from nestrack.kernels.rows.explanations import count_change, level_of, sensor_level, unpack
from nestrack.kernels.rows.linearisation import KINDS, displace, linear_at, offset_of
from nestrack.kernels.rows.predictions import confine, narrow
from nestrack.kernels.rows.target_record import LEVELS, copy, sensor_entry

# The log of the least weight that is kept, beside the heaviest; and the least share of a rival for
# which a candidate's moments are worked out.
_LOG_LEAST, _LEAST_SHARE = math.log(1e-9), 0.02
# After a jump, the best rival without it keeps this weight, in case the readings come back.
_FALLBACK = 1e-4
# A rival on the other side of a jump counts in the estimate from this weight on.
_PLAUSIBLE = 0.2
_CLEAR = 0.9
HASHED = 256


@piece
def _prediction_of(room: Room, candidate: Reals) -> Reals:
    return prediction_at(room, int(candidate[PREDICTION]))[0]


@piece
def _heaviest(room: Room, count: int, jump: float) -> int:
    """Return the best candidate whose last jump is this one, or any if it is -1; else -1."""
    best, top = -1, -math.inf
    for number in range(count):
        candidate = candidate_at(room, number)
        fits = jump < 0 or jump == _prediction_of(room, candidate)[JUMP_AT]
        if candidate[LOG_WEIGHT] > top and fits:
            best, top = number, candidate[LOG_WEIGHT]
    return best


@piece
def _are_alike(room: Room, one: Reals, other: Reals) -> bool:
    for at in range(CANDIDATE_WORDS, CANDIDATE_WORDS + room.words):
        if one[at] != other[at]:
            return False
    return bool(_prediction_of(room, one)[JUMP_AT] == _prediction_of(room, other)[JUMP_AT])


@piece
def _group(room: Room, count: int, top: float, mains: Ints, weights: Reals) -> int:
    """Put alike candidates in groups. Fill in each one's heaviest and its weight; count them."""
    slots, groups = ahead(room.table, room.parts + 1), 0
    for at in range(HASHED):
        slots[at] = -1
    for number in range(count):
        candidate = candidate_at(room, number)
        candidate[SUCCESSOR] = -1
        if candidate[LOG_WEIGHT] - top < _LOG_LEAST or groups >= HASHED - 1:
            continue
        candidate[SHARE] = math.exp(candidate[LOG_WEIGHT] - top)
        slot = int(candidate[CANDIDATE_WORDS] + candidate[CANDIDATE_WORDS + room.words - 1]) % 251
        while slots[slot] >= 0 and not _are_alike(
            room, candidate, candidate_at(room, mains[slots[slot]])
        ):
            slot = (slot + 1) % HASHED
        if slots[slot] < 0:
            slots[slot], mains[groups], weights[groups], groups = groups, number, 0.0, groups + 1
        group = slots[slot]
        candidate[SUCCESSOR] = group
        weights[group] += candidate[SHARE]
        if candidate[SHARE] > candidate_at(room, mains[group])[SHARE]:
            mains[group] = number
    return groups


@piece
def _rank(weights: Reals, groups: int, kept: int, order: Ints) -> int:
    """List the heaviest groups in order, among them the one to be `kept`; return how many."""
    count = 0
    for group in range(groups):
        at = count
        if count == BEAM:
            if not (weights[group] > weights[order[BEAM - 1]] or group == kept):
                continue
            at = BEAM - 2 if order[BEAM - 1] == kept else BEAM - 1
        while at and weights[order[at - 1]] < weights[group]:
            order[at], at = order[at - 1], at - 1
        order[at], count = group, min(count + 1, BEAM)
    return count


@piece
def _update(room: Room, candidate: Reals, mean: Reals, cov: Reals) -> None:
    """Write a candidate's mean and covariance after the row."""
    model, size, number = room.model, room.model.size, int(candidate[PREDICTION])
    prediction, predicted, misses, _ = prediction_at(room, number)
    line = linear_at(model, room.lines, int(prediction[LINE]))
    unpack(ahead(candidate, CANDIDATE_WORDS), room.parts, room.digits)
    sort_readings(room, number, math.inf)
    process = level_of(0, room.digits[0]) ** 2
    for at in range(size * size):
        cov[at] = predicted[at] + process * line.noise[at]
    for at in range(size):
        room.shift[at] = 0.0
    for place in range(model.present[0]):
        if room.noises[place] >= 0:
            gains = ahead(line.gains, place * size)
            narrow(size, gains, misses[place], room.noises[place], room.shift, cov, room.work)
    displace(model, ahead(prediction, MEAN), room.shift, mean)


@piece
def _merge(room: Room, share: float, mean: Reals, cov: Reals, into: Reals, into_cov: Reals) -> None:
    """Make a Gaussian the match of itself and another, which has this share of their weight."""
    size, gap = room.model.size, room.shift
    offset_of(room.model, mean, into, gap)
    for row in range(size):
        for at in range(row * size, row * size + size):
            apart = (1 - share) * gap[row] * gap[at - row * size]
            into_cov[at] += share * (cov[at] - into_cov[at] + apart)
    for at in range(size):
        gap[at] *= share
    displace(room.model, into, gap, into)


@piece
def _count(room: Room, candidate: Reals, weight: float) -> None:
    """Count the changes that a candidate makes. Its digits are at hand."""
    old = ahead(room.digits, room.parts + 1)
    rival = rival_at(room, room.rivals, int(_prediction_of(room, candidate)[SOURCE]))
    unpack(ahead(rival, WORDS), room.parts, old)
    for part in range(room.parts if weight > 1e-5 else 0):
        if room.table[part] & ACTIVE:
            count_change(room.counts, part, old[part], room.digits[part], weight)


@piece
def _inherit(room: Room, candidate: Reals, rival: Reals, has_readings: bool) -> None:
    prediction, words = _prediction_of(room, candidate), room.words
    copy(prediction, rival, WORDS)
    rival[AGE] = min(rival[AGE] + has_readings, HINDSIGHT)
    said = ahead(rival_at(room, room.rivals, int(prediction[SOURCE])), WORDS + words)
    skipped = words * has_readings
    copy(said, ahead(rival, WORDS + words + skipped), words * HINDSIGHT - skipped)
    copy(ahead(candidate, CANDIDATE_WORDS), ahead(rival, WORDS), words)
    copy(ahead(candidate, CANDIDATE_WORDS), ahead(rival, WORDS + words), skipped)


@piece
def choose_successors(
    room: Room, count: int, novelty: float, has_readings: bool
) -> tuple[int, int, float]:
    """Replace the rivals. Return their count, the heaviest one's candidate, and the log of the
    candidates' whole weight."""
    best = candidate_at(room, _heaviest(room, count, -1.0))
    top, leader, fallback = best[LOG_WEIGHT], _prediction_of(room, best), -1
    if leader[AGE] < HINDSIGHT:
        fallback = _heaviest(room, count, leader[JUMP_BEFORE])
    if fallback >= 0:
        kept = candidate_at(room, fallback)
        kept[LOG_WEIGHT] = max(kept[LOG_WEIGHT], top + math.log(_FALLBACK))
    mains = ahead(room.table, room.parts + 1 + HASHED)
    order, ranks = ahead(mains, HASHED), ahead(mains, HASHED + BEAM)
    weights = ahead(room.successors, (BEAM + 1) * room.rival_size)
    groups = _group(room, count, top, mains, weights)
    wanted = int(candidate_at(room, fallback)[SUCCESSOR]) if fallback >= 0 else -1
    rivals, total, kept_total = _rank(weights, groups, wanted, order), 0.0, 0.0
    for group in range(groups):
        ranks[group], total = -1, total + weights[group]
    for rank in range(rivals):
        main, rival = candidate_at(room, mains[order[rank]]), rival_at(room, room.successors, rank)
        ranks[order[rank]], kept_total = rank, kept_total + weights[order[rank]]
        _inherit(room, main, rival, has_readings)
        _update(room, main, mean_of(room, rival), cov_of(room, rival))
        _count(room, main, novelty * has_readings * main[SHARE] / total)
        rival[WEIGHT] = main[SHARE]

    spare = rival_at(room, room.successors, BEAM)
    for number in range(count):
        candidate = candidate_at(room, number)
        group = int(candidate[SUCCESSOR])
        if group < 0 or ranks[group] < 0 or mains[group] == number:
            continue
        if candidate[SHARE] > _LEAST_SHARE * weights[group]:
            rival = rival_at(room, room.successors, ranks[group])
            _update(room, candidate, mean_of(room, spare), cov_of(room, spare))
            _count(room, candidate, novelty * has_readings * candidate[SHARE] / total)
            rival[WEIGHT] += candidate[SHARE]
            _merge(
                room, candidate[SHARE] / rival[WEIGHT], mean_of(room, spare), cov_of(room, spare),
                mean_of(room, rival), cov_of(room, rival),
            )  # fmt: skip
    for rank in range(rivals):
        rival = rival_at(room, room.successors, rank)
        rival[WEIGHT] = weights[order[rank]] / kept_total
        confine(room, mean_of(room, rival), rival, False)
    copy(room.successors, room.rivals, rivals * room.rival_size)
    return rivals, mains[order[0]], top + math.log(total)


@piece
def _write_gaussian(room: Room, mean: Reals, cov: Reals, results: Reals) -> None:
    """Write a Gaussian as a record holds it, skip one number, and write its means and sds."""
    model, size, columns = room.model, room.model.size, room.model.columns
    root, means = ahead(results, columns), ahead(results, columns + size * size + 1)
    copy(mean, results, columns)
    copy(mean, means, columns)
    for column in range(columns):
        means[columns + column] = 0.0
    for row in range(size):  # Cholesky's factor. A column that the others decide gets no row.
        for at in range(size):
            rest = cov[row * size + at] if at >= row else 0.0
            for earlier in range(row if at >= row else 0):
                rest -= root[earlier * size + row] * root[earlier * size + at]
            root[row * size + at] = rest
        pivot = root[row * (size + 1)]
        scale = 1 / math.sqrt(pivot) if pivot > 1e-15 * cov[row * (size + 1)] > 0 else 0.0
        for at in range(row, size):
            root[row * size + at] *= scale
    for at in range(size):
        spread = model.units[at] * math.sqrt(max(cov[at * (size + 1)], 0.0))
        is_angle = model.own[model.own[KINDS] + model.inner[at]] == ANGLE
        means[columns + model.inner[at]] = min(spread, math.pi) if is_angle else spread
        for row in range(size):
            root[row * size + at] *= model.units[at]


@piece
def sum_up(room: Room, count: int, results: Reals, findings: Reals) -> bool:
    """Write the rivals' mixture as one Gaussian, and their mean levels. Tell whether it is torn
    between both sides of a jump.

    An unlikely jump is left out: however light, it would drag the mean far from either place.
    While the stated levels are clearly the best, all others are, so that the answer stays exact.
    """
    model, size, leader = room.model, room.model.size, room.rivals
    whole, levels = rival_at(room, room.successors, BEAM), ahead(findings, LEVELS)
    copy(mean_of(room, leader), mean_of(room, whole), model.columns + size * size)
    for at in range(1 + model.sensors):
        levels[at] = 0.0
    unpack(ahead(leader, WORDS), room.parts, room.digits)
    total, torn, as_stated = 0.0, False, leader[WEIGHT] > _CLEAR
    for part in range(room.parts):
        as_stated &= room.digits[part] & 7 == 0
    for number in range(1 if as_stated else count):
        rival = rival_at(room, room.rivals, number)
        other_side = rival[JUMP_AT] // JUMP_KINDS != leader[JUMP_AT] // JUMP_KINDS
        if rival[WEIGHT] < (_PLAUSIBLE if other_side else 1e-5):
            continue
        total, torn = total + rival[WEIGHT], torn or other_side
        if number:
            _merge(
                room, rival[WEIGHT] / total, mean_of(room, rival), cov_of(room, rival),
                mean_of(room, whole), cov_of(room, whole),
            )  # fmt: skip
        if rival[WEIGHT] > 0.01:
            unpack(ahead(rival, WORDS), room.parts, room.digits)
            levels[0] += rival[WEIGHT] * math.log(level_of(0, room.digits[0]))
            for at in range(model.sensors):
                level = sensor_level(sensor_entry(model.plan, at), room.digits)
                levels[1 + at] += rival[WEIGHT] * math.log(level) if level != 1 else 0.0
    for at in range(1 + model.sensors):
        levels[at] = math.exp(levels[at] / total)
    _write_gaussian(room, mean_of(room, whole), cov_of(room, whole), results)
    wider = False
    for at in range(0, size * size, size + 1):
        wider |= cov_of(room, whole)[at] > 25 * cov_of(room, leader)[at]
    return torn and wider
