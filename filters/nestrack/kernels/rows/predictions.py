"""Move each rival to a row's time, and add the rivals in which the state has jumped there."""

import math

from nestrack.kernels.core.arrays import Reals
from nestrack.kernels.core.jit import piece
from nestrack.kernels.core.pointers import ahead
from nestrack.kernels.rows.bank import (
    AGE,
    HINDSIGHT,
    JUMP_AT,
    JUMP_BEFORE,
    JUMP_KINDS,
    LINE,
    LOG_ODDS,
    MEAN,
    SHARED_LINES,
    SOURCE,
    WEIGHT,
    WORDS,
    Room,
    cov_of,
    mean_of,
    prediction_at,
    rival_at,
)
from nestrack.kernels.rows.explanations import level_of, sensor_level, unpack
from nestrack.kernels.rows.linearisation import (
    LINEAR,
    SIZES,
    Linear,
    displace,
    linear_at,
    linear_size,
    linearise_move,
    linearise_sensors,
    offset_of,
    project,
)
from nestrack.kernels.rows.target_record import (
    CONSTRAINT,
    HIGH,
    IMPLAUSIBLE,
    LOW,
    PRIOR_HIGH,
    PRIOR_LOW,
    PRIOR_SD,
    SCALARS,
    WIDEST,
    column_numbers,
    copy,
    sensor_entry,
)

# A rival shares a linearisation if it lies within so many of its steps.
_NEAR, _NEAR_IF_LINEAR = 4.0, 1e4
# The share of a predicted variance that the linearisation error may be.
_MOST_ERROR = 0.05
# The score from which a jump is considered; and the most sds that one adds, for precision's sake.
_JUMP_SCORE, _WIDEST_JUMP = 3.0, 1e4
_NEWTON_STEPS = 10


@piece
def predicted_variance(room: Room, number: int, place: int, process: float, level: float) -> float:
    """Return the variance of a reading under a prediction and two levels."""
    prediction, _, _, seen = prediction_at(room, number)
    line, at = linear_at(room.model, room.lines, int(prediction[LINE])), place * (
        room.model.present[0] + 1
    )  # fmt: skip
    noise = level * level * line.variances[place] + line.errors[place]
    return float(max(seen[at] + process * process * line.seen_noise[at] + noise, 1e-24))


@piece
def score_readings(room: Room, number: int) -> float:
    """Fill in the scores under a prediction and the digits at hand, and return the largest."""
    model, misses, worst = room.model, prediction_at(room, number)[2], 0.0
    for place in range(model.present[0]):
        sensor = sensor_entry(model.plan, model.present[1 + place])
        levels = level_of(0, room.digits[0]), sensor_level(sensor, room.digits)
        score = misses[place] / math.sqrt(predicted_variance(room, number, place, *levels))
        room.scores[place] = 0.0 if sensor[CONSTRAINT] else score
        worst = max(worst, abs(room.scores[place]))
    return worst


@piece
def _see(room: Room, number: int, line: Linear) -> None:
    """Fill in a prediction's misses and their covariance."""
    model, size = room.model, room.model.size
    prediction, cov, misses, seen = prediction_at(room, number)
    offset_of(model, ahead(prediction, MEAN), line.moved, room.shift)
    for place in range(model.present[0]):
        miss = line.misses[place]
        for at in range(size):
            miss -= line.gains[place * size + at] * room.shift[at]
        misses[place] = miss
    project(line.gains, cov, model.present[0], size, room.work, seen)


@piece
def _is_near(room: Room, rival: Reals, line: Linear) -> bool:
    model, cov = room.model, cov_of(room, rival)
    reach = _NEAR_IF_LINEAR if model.own[model.own[SIZES] + LINEAR] else _NEAR
    offset_of(model, mean_of(room, rival), line.origin, room.shift)
    for at in range(model.size):
        if room.shift[at] ** 2 + cov[at * (model.size + 1)] > (reach * line.steps[at]) ** 2:
            return False
    return True


@piece
def _predicted_sds(room: Room, number: int, line: Linear, process: float, out: Reals) -> None:
    cov, size = prediction_at(room, number)[1], room.model.size
    for at in range(size):
        variance = cov[at * (size + 1)] + process * process * line.noise[at * (size + 1)]
        out[at] = math.sqrt(max(variance, 0.0))


@piece
def predict_rivals(room: Room, count: int, moves: bool) -> None:
    """Give each rival its prediction. The heaviest has the first linearisation."""
    model, size, lines = room.model, room.model.size, 0
    for number in range(count):
        rival, shared = rival_at(room, room.rivals, number), 0
        while shared < lines and not _is_near(room, rival, linear_at(model, room.lines, shared)):
            shared += 1
        is_new = shared == lines < SHARED_LINES
        shared = shared if shared < SHARED_LINES else 0
        line = linear_at(model, room.lines, shared)
        if is_new:
            lines += 1
            copy(mean_of(room, rival), line.origin, model.columns)
            for at in range(size):
                line.steps[at] = math.sqrt(max(cov_of(room, rival)[at * (size + 1)], 0.0))
            linearise_move(model, line, moves)

        prediction, cov, _, _ = prediction_at(room, number)
        copy(rival, prediction, WORDS)
        prediction[SOURCE], prediction[LINE] = number, shared
        prediction[LOG_ODDS] = math.log(rival[WEIGHT])
        offset_of(model, mean_of(room, rival), line.origin, room.work)
        for row in range(size):
            total = 0.0
            for at in range(size):
                total += line.slopes[row * size + at] * room.work[at]
            room.shift[row] = total
        displace(model, line.moved, room.shift, ahead(prediction, MEAN))
        project(line.slopes, cov_of(room, rival), size, size, room.work, cov)
        for at in range(size):
            cov[at * (size + 1)] += line.move_errors[at]
        if is_new:
            unpack(ahead(rival, WORDS), room.parts, room.digits)
            _predicted_sds(room, number, line, level_of(0, room.digits[0]), room.matrix)
            linearise_sensors(model, line, room.matrix, not number)
        _see(room, number, line)


@piece
def is_linear_enough(room: Room) -> bool:
    """Tell whether one Gaussian and its linearisation serve the heaviest rival, whose digits are
    at hand."""
    model, line, size = room.model, linear_at(room.model, room.lines, 0), room.model.size
    _, cov, misses, _ = prediction_at(room, 0)
    process, sound = level_of(0, room.digits[0]), True
    for at in range(size):
        sound &= cov[at * (size + 1)] + line.noise[at * (size + 1)] < 1e200
    for place in range(model.present[0]):
        level = sensor_level(sensor_entry(model.plan, model.present[1 + place]), room.digits)
        whole = predicted_variance(room, 0, place, process, level)
        bearable = max(_MOST_ERROR * whole, 0.5 * max(level, 1.0) ** 2 * line.variances[place])
        error = line.errors[place]
        for at in range(size):  # The move's errors count as far as the sensor sees them.
            error += line.gains[place * size + at] ** 2 * line.move_errors[at]
        sound &= error <= bearable and abs(misses[place]) + whole < math.inf
    return sound


@piece
def narrow(
    size: int, gains: Reals, miss: float, noise: float, shift: Reals, cov: Reals, work: Reals
) -> None:
    """Apply Kalman's update for one reading to a covariance, and to the shift of its mean."""
    for at in range(size):
        work[at] = 0.0
    for source in range(size):
        miss -= gains[source] * shift[source]
        for at in range(size if gains[source] else 0):
            work[at] += gains[source] * cov[source * size + at]
    variance = 0.0
    for at in range(size):
        variance += gains[at] * work[at]
    inverse = 1 / (max(variance, 0.0) + max(noise, 1e-24))
    for row in range(size):
        gain, line = work[row] * inverse, ahead(cov, row * size)
        least = line[row] * noise * inverse  # Exact arithmetic would leave at least this.
        shift[row] += gain * miss
        for at in range(size):
            line[at] -= gain * work[at]
        line[row] = max(line[row], least)


@piece
def _jump_spreads(room: Room, sds: Reals, spreads: Reals) -> float:
    """Fill in the least jump, in proportion to the `sds`, that covers the heaviest rival's large
    misses. Only what those sensors read can jump. Returns the log of what was left off its size."""
    model, size, line = room.model, room.model.size, linear_at(room.model, room.lines, 0)
    misses, left_off = prediction_at(room, 0)[2], 0.0
    for at in range(size):
        spreads[at] = 0.0
    for place in range(model.present[0]):
        gains, seen = ahead(line.gains, place * size), 0.0
        for at in range(size if abs(room.scores[place]) > _JUMP_SCORE else 0):
            widest = column_numbers(room.shape, room.numbers, model.inner[at])[WIDEST]
            seen += (gains[at] * sds[at]) ** 2 if widest else 0.0
        if seen > 0:
            times = abs(misses[place]) / math.sqrt(seen)
            left_off += math.log(max(times / _WIDEST_JUMP, 1.0))
            for at in range(size):
                widest = column_numbers(room.shape, room.numbers, model.inner[at])[WIDEST]
                spread = min(min(times, _WIDEST_JUMP) * sds[at], widest / model.units[at])
                spreads[at] = max(spreads[at], spread) if gains[at] else spreads[at]
    return left_off


@piece
def confine(room: Room, mean: Reals, before: Reals, to_prior: bool) -> bool:
    """Keep a mean within its bounds; or its prior's, where it was `before`. Tell if it had left."""
    left = False
    for column in range(room.model.columns):
        own = column_numbers(room.shape, room.numbers, column)
        low, high = own[LOW], own[HIGH]
        if to_prior and own[PRIOR_LOW] <= before[column] <= own[PRIOR_HIGH]:
            low, high = max(low, own[PRIOR_LOW]), min(high, own[PRIOR_HIGH])
        if mean[column] < low or mean[column] > high:
            mean[column], left = min(max(mean[column], low), high), True
    return left


@piece
def _find_landing(room: Room, line: Linear, sds: Reals, spreads: Reals) -> None:
    """Move `line.moved` to where a jump best explains the row, by Gauss and Newton's method."""
    model, size, process = room.model, room.model.size, level_of(0, room.digits[0])
    start, confined = ahead(prediction_at(room, 0)[0], MEAN), False
    for _ in range(_NEWTON_STEPS):
        for at in range(size * size):
            room.matrix[at] = 0.0
        for at in range(size):
            room.matrix[at * (size + 1)], room.shift[at] = spreads[at] ** 2, 0.0
        for place in range(model.present[0]):
            level = sensor_level(sensor_entry(model.plan, model.present[1 + place]), room.digits)
            noise, gains = (
                predicted_variance(room, 0, place, process, level),
                ahead(line.gains, place * size),
            )
            narrow(size, gains, line.misses[place], noise, room.shift, room.matrix, room.work)
        longest = 0.0
        for at in range(size):
            widest = (
                column_numbers(room.shape, room.numbers, model.inner[at])[WIDEST] / model.units[at]
            )
            room.shift[at] = min(max(room.shift[at], -2 * widest), 2 * widest)
            longest = max(longest, abs(room.shift[at]) / sds[at]) if spreads[at] else longest
        if not longest > 1:
            break
        displace(model, line.moved, room.shift, line.moved)
        confined = confine(room, line.moved, start, True)
        linearise_sensors(model, line, sds, False)
    implausible = room.numbers[room.shape[SCALARS] + IMPLAUSIBLE]
    for place in range(model.present[0] if confined else 0):
        spread = math.sqrt(predicted_variance(room, 0, place, process, 1.0))
        room.hopeless[place] = (
            min(abs(line.misses[place]) / spread, abs(room.scores[place])) > implausible
        )


@piece
def add_jumps(room: Room, count: int, index: float, novelty: float) -> int:
    """Add predictions in which the heaviest rival has jumped, and return the new count.

    In the first kind of jump, only what the sensors read has changed. In the second, all that they
    tell of is as unknown as it was at the start. The rival's digits and scores are at hand.
    """
    model, size, worst = room.model, room.model.size, 0.0
    for place in range(model.present[0]):
        worst = max(worst, abs(room.scores[place]))
    # A jump would explain any error that lasts, so where errors do, it takes a larger miss.
    if worst * worst * novelty <= _JUMP_SCORE**2:
        return count
    first, line = linear_at(model, room.lines, 0), linear_at(model, room.lines, SHARED_LINES)
    length = linear_size(model.columns, size, model.sensors)
    sds, spreads = ahead(room.shift, size), ahead(room.shift, 2 * size)
    _predicted_sds(room, 0, first, level_of(0, room.digits[0]), sds)
    left_off = _jump_spreads(room, sds, spreads)
    copy(first.origin, line.origin, length)
    _find_landing(room, line, sds, spreads)
    leader = prediction_at(room, 0)[0]
    for kind in range(JUMP_KINDS):
        prediction, cov, _, _ = prediction_at(room, count)
        copy(leader, prediction, MEAN + model.columns + size * size)
        copy(line.moved, ahead(prediction, MEAN), model.columns)
        differs = False
        for at in range(size):
            spread = 0.0 if kind else spreads[at]
            if kind and not spreads[at]:
                prior = column_numbers(room.shape, room.numbers, model.inner[at])[PRIOR_SD]
                spread = min(prior / model.units[at], _WIDEST_JUMP * sds[at])
            differs |= spread > 3 * sds[at] if kind else spread > 0
            cov[at * (size + 1)] += max(spread, spreads[at]) ** 2
        if not differs:
            break
        # Jumps in quick succession are taken back together.
        before = leader[JUMP_BEFORE] if leader[AGE] < HINDSIGHT else leader[JUMP_AT]
        prediction[JUMP_AT], prediction[JUMP_BEFORE] = JUMP_KINDS * index + kind, before
        prediction[AGE], prediction[LINE] = 0.0, SHARED_LINES
        prediction[LOG_ODDS] -= left_off + 0.5 + kind
        _see(room, count, line)
        count += 1
    return count
