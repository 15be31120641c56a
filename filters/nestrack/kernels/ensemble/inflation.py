"""Learn the inflation and the noise levels from the innovations, and the taper from the ensemble.

The size of the misses can't tell a noisy sensor from too narrow an ensemble, so each has a
statistic of its own. The ensemble is too narrow if more variance would have raised the likelihood,
mostly by moving the predictions, which the probes show. This is the recursive prediction error
method (Ljung and Söderström, 1983). A sensor is noisier than stated if its misses *change* too
much from one reading to the next.
"""

import math

import numpy as np

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.jit import INT, INTS, MATRIX, VECTOR, kernel, piece
from nestrack.kernels.ensemble.serial_update import (
    ABSENT,
    CONTRACTION,
    LASTING_MISFIT,
    MISFIT,
    MISS,
    NOISE,
    OUTCOME,
    SENSOR_MISFIT,
    SHARE,
    SLOPE,
    SQUARES,
    USED,
    VARIANCE,
    WILD,
)

# What is kept of each sensor: its last findings; a weighted sum of estimates of its level, which
# is the factor on its stated variance, and the weight; the level in force; the running mean of
# its misses in sds; and for how many more readings it is under suspicion, having been wild.
LAST_MISS, LAST_VARIANCE, LAST_NOISE, LAST_OUTCOME = range(4)
LEVEL_SUM, LEVEL_WEIGHT, IN_FORCE, BIAS, SUSPICION = range(4, 9)
SENSOR_FIELDS = 9
# What is kept of the whole: how much wider the ensemble needs to be, as a logarithm, and the
# information on that; the recent evidence for more, and its information; the running mean of
# the squared misses in sds; and whether that has been too high.
WIDENING, INFORMATION, RECENT_SCORE, RECENT_INFORMATION, MEAN_MISFIT, IS_LOST = range(6)
FIELDS = 6
FIRST_WIDENING = 0.2

# In readings of one sensor, or in rows.
_LEVEL_MEMORY, _LONG_MEMORY, _SHORT_MEMORY, _BIAS_MEMORY = 100.0, 200.0, 10.0, 4.0
# Evidence counts once it is so many standard errors from none.
_SIGNIFICANT = 3.5
# The ensemble's variance is itself only good to about this share.
_VARIANCE_ERROR = 0.1
_MOST_LEVEL = 1e8
# No miss counts as more than so many sds, so that a wild reading teaches little.
_CLIP = 4.0
# The mean squared miss above which the estimate is lost, and below which it is found again.
_LOST, _FOUND = 4.0, 1.5
_PRIOR_INFORMATION, _LONGEST_STEP = 50.0, 0.4


@kernel(MATRIX, INTS, INT, MATRIX, VECTOR, MATRIX)
def learn_widening(
    findings: Reals, order: Ints, members: int, sensors: Reals, whole: Reals, readings: Reals
) -> None:
    """Add a row's findings to what is kept, and fill in `readings` for the second pass."""
    count = score = information = misfit = suspects = suspect_score = suspect_information = 0.0
    for number, sensor in enumerate(order):
        found, kept, told = findings[sensor], sensors[sensor], readings[number]
        told[SHARE], told[LASTING_MISFIT] = 0.0, math.nan
        if found[OUTCOME] == ABSENT:
            continue
        count += 1
        total = found[VARIANCE] + kept[IN_FORCE] * found[NOISE]
        if not (0 < total < 1e200 and abs(found[MISS]) < 1e100):
            misfit += _CLIP**2 * (found[MISS] != 0)
            continue
        sd = math.sqrt(total)
        standard = min(max(found[MISS] / sd, -_CLIP), _CLIP)
        misfit += standard**2
        kept[BIAS] += (standard - kept[BIAS]) / _BIAS_MEMORY
        told[MISFIT], told[LASTING_MISFIT] = found[MISS] ** 2 / total, kept[BIAS] ** 2
        told[SENSOR_MISFIT] = found[MISS] ** 2 / max(total - found[VARIANCE], 1e-9 * total)
        kept[SUSPICION] = _SHORT_MEMORY if found[OUTCOME] == WILD else max(kept[SUSPICION] - 1, 0)
        suspects += kept[SUSPICION] > 0
        if found[OUTCOME] == USED:
            told[SHARE], told[SQUARES] = found[VARIANCE] / total, found[VARIANCE] * (members - 1)
            told[CONTRACTION] = math.sqrt(1 - told[SHARE])
            slope = min(max(found[SLOPE] / sd, -1.0), 1.0)
            own_score = standard * slope + 0.5 * told[SHARE] * (standard**2 - 1)
            own_information = slope**2 + 0.5 * told[SHARE] ** 2
            if kept[SUSPICION]:
                suspect_score += own_score
                suspect_information += own_information
            else:
                score, information = score + own_score, information + own_information
        _add_to_level(found, kept)
    # A few readings say little, so they replace only a part of the mean.
    whole[MEAN_MISFIT] += min(count / 30, 1.0) * (misfit / max(count, 1) - whole[MEAN_MISFIT])
    whole[IS_LOST] = whole[MEAN_MISFIT] > (_FOUND if whole[IS_LOST] else _LOST)
    # A few suspects are faulty sensors, or a local jump. Many are the ensemble's fault.
    heed = (suspects / max(count, 1)) ** 2
    whole[WIDENING] += _widening_step(
        score + heed * suspect_score, information + heed * suspect_information, whole
    )


@piece
def _widening_step(score: float, information: float, whole: Reals) -> float:
    """Return a Newton step: over a long memory, or a short one if that shows a clear change."""
    whole[INFORMATION] += information - whole[INFORMATION] / _LONG_MEMORY
    whole[RECENT_SCORE] += score - whole[RECENT_SCORE] / _SHORT_MEMORY
    whole[RECENT_INFORMATION] += information - whole[RECENT_INFORMATION] / _SHORT_MEMORY
    step = score / (whole[INFORMATION] + _PRIOR_INFORMATION)
    if whole[RECENT_INFORMATION] > 1e-100:
        error = math.sqrt(0.5 / whole[RECENT_INFORMATION])
        distance = whole[RECENT_SCORE] / whole[RECENT_INFORMATION]
        clear = max(abs(distance) - _SIGNIFICANT * error - _VARIANCE_ERROR, 0.0)
        step += 2 * math.copysign(clear, distance) / _SHORT_MEMORY
    return min(max(step, -_LONGEST_STEP), _LONGEST_STEP)


@piece
def _add_to_level(found: Reals, kept: Reals) -> None:
    stated, spread = found[NOISE] + kept[LAST_NOISE], found[VARIANCE] + kept[LAST_VARIANCE]
    # One wild reading beside a sound one is a spike, and says nothing of the level.
    if kept[LAST_NOISE] > 0 and (found[OUTCOME] == WILD) == (kept[LAST_OUTCOME] == WILD):
        expected = spread + kept[IN_FORCE] * stated
        change = min((found[MISS] - kept[LAST_MISS]) ** 2, _CLIP**2 * expected)
        weight = (kept[IN_FORCE] * stated / expected) ** 2
        kept[LEVEL_SUM] += weight * (change - spread) / stated - kept[LEVEL_SUM] / _LEVEL_MEMORY
        kept[LEVEL_WEIGHT] += weight - kept[LEVEL_WEIGHT] / _LEVEL_MEMORY
    kept[LAST_MISS], kept[LAST_VARIANCE] = found[MISS], found[VARIANCE]
    kept[LAST_NOISE], kept[LAST_OUTCOME] = found[NOISE], found[OUTCOME]


@piece
def _shrunk(level: float, weight: float, ratio: float, otherwise: float) -> float:
    """Return a level's estimate, drawn in to another unless it differs significantly.

    `ratio` is the ensemble's variance over the sensor's stated one.
    """
    gap = level / otherwise - 1
    # Successive differences overlap, so each carries two thirds of a reading's information.
    error = 3 / weight + (_VARIANCE_ERROR * ratio / otherwise) ** 2
    excess = max(1 - _SIGNIFICANT**2 * error / gap**2, 0.0)
    least = min(max(_SIGNIFICANT * _VARIANCE_ERROR * ratio, otherwise / 100), otherwise)
    return min(max(otherwise * (1 + gap * excess), least), _MOST_LEVEL)


@kernel(INTS, MATRIX, VECTOR)
def settle_levels(kinds: Ints, sensors: Reals, whole: Reals) -> None:
    """Put each sensor's level in force. Sensors of one kind are alike until shown not to be."""
    pools, changed = np.zeros((kinds.max() + 1, 4)), 0
    for sensor, kept in enumerate(sensors):
        if kept[LEVEL_WEIGHT] > 1e-100 and kept[LAST_NOISE] > 0:
            # A sensor that is noisier than its kind says less about the kind.
            pool, trust = pools[kinds[sensor]], 1 / kept[IN_FORCE] ** 2
            pool[0] += trust * kept[LEVEL_SUM]
            pool[1] += trust * kept[LEVEL_WEIGHT]
            pool[2] += trust * kept[LEVEL_WEIGHT] * kept[LAST_VARIANCE] / kept[LAST_NOISE]
            pool[3] += kept[LEVEL_WEIGHT]
    for sensor, kept in enumerate(sensors):
        pool, weight = pools[kinds[sensor]], kept[LEVEL_WEIGHT]
        level = _shrunk(pool[0] / pool[1], pool[3], pool[2] / pool[1], 1.0) if pool[1] else 1.0
        if weight > 1e-100 and kept[LAST_NOISE] > 0:
            ratio = kept[LAST_VARIANCE] / kept[LAST_NOISE]
            level = _shrunk(kept[LEVEL_SUM] / weight, weight, ratio, level)
        level = level if level > 0 else 1.0
        changed += not 2 / 3 < level / kept[IN_FORCE] < 1.5
        kept[IN_FORCE] = level
    if 2 * changed > len(sensors):  # The ensemble took the blame for what was the sensors' fault.
        whole[INFORMATION] = whole[RECENT_SCORE] = whole[RECENT_INFORMATION] = 0.0
        whole[WIDENING] = FIRST_WIDENING


@kernel(VECTOR, INTS, MATRIX)
def add_correlations(correlations: Reals, distances: Ints, sums: Reals) -> None:
    """Add squared correlations to the sum and the count at each distance, (2, distances)."""
    for pair, square in enumerate(correlations):
        if square >= 0:
            sums[0, distances[pair]] += square
            sums[1, distances[pair]] += 1
