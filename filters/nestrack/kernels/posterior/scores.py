"""Running sums of a sensor's standardised innovations, or *scores*, for the diagnostics.

A score is a reading less its prediction, over the prediction's sd. Under a right model the scores
have mean 0 and variance 1, and are uncorrelated.
"""

import math

from nestrack.kernels.core.arrays import Reals
from nestrack.kernels.core.jit import piece

# Counts of readings: all, those set aside, those taken while the target was lost, and the stale
# ones among those set aside.
COUNT, SET_ASIDE, WHILE_LOST, REPEATS = range(4)
# Weighted sums over those that were scored under the model as stated: of 1, the weight, z, z², z⁴,
# and z times the z before.
WEIGHT, WEIGHT_SQUARES, SUM, SQUARES, FOURTHS, PRODUCTS = range(4, 10)
# Weighted sums of z² under the levels in force; of the log of the sensor's level; and of the
# process noise's squared level less 1, since its variance adds up over rows. Then the last z.
ADAPTED_SQUARES, LOG_LEVELS, PROCESS_EXCESS, LAST, SUMS = range(10, 15)
_LARGEST = 1e30
_FADING = 1 - 1 / 100
# A score from draws costs as much as a small filter's row. So after a sensor's first readings,
# only a burst of them in each period is scored, ever shorter, and weighed to stand for the rest.
# The period is a prime, so as not to keep step with a cycle in the data.
_ALWAYS, _PERIOD, _SHORTEST_BURST = 400, 37, 4


@piece
def score_weight(count: float) -> float:
    """Return the weight of a score from draws, after so many readings; -1 if none is due."""
    if count < _ALWAYS:
        return 1.0
    place = (count - _ALWAYS) % _PERIOD
    burst = max(_PERIOD * _ALWAYS // (count + _PERIOD), _SHORTEST_BURST)
    # A burst's first score only gives the second one to follow.
    return -1.0 if place > burst else _PERIOD / burst if place else 0.0


@piece
def fade(sums: Reals) -> None:
    """Before each reading, make sums those of about the last 100."""
    for at in range(LAST):
        sums[at] = sums[at] * _FADING if abs(sums[at]) > 1e-100 else 0.0
    sums[WEIGHT_SQUARES] *= _FADING


@piece
def add_reading(sums: Reals, wild: bool, stale: bool, lost: bool) -> None:
    sums[COUNT] += 1
    if wild or stale:
        sums[SET_ASIDE] += 1
        sums[REPEATS] += stale
    elif lost:
        sums[WHILE_LOST] += 1


@piece
def add_score(
    sums: Reals, score: float, weight: float, adapted: float, level: float, process: float
) -> None:
    """Add the score of a reading that was used, unless it is NaN or has a negative weight."""
    if math.isnan(score) or weight < 0:
        sums[LAST] = 0.0
        return
    score = min(max(score, -_LARGEST), _LARGEST)
    square = score * score
    sums[WEIGHT] += weight
    sums[WEIGHT_SQUARES] += weight * weight
    sums[SUM] += weight * score
    sums[SQUARES] += weight * square
    sums[FOURTHS] += weight * square * square
    sums[PRODUCTS] += weight * score * sums[LAST]
    sums[ADAPTED_SQUARES] += weight * (adapted * adapted if abs(adapted) < 4 else 16.0)
    if level != 1 or process != 1:
        sums[LOG_LEVELS] += weight * math.log(level)
        sums[PROCESS_EXCESS] += weight * (process * process - 1)
    sums[LAST] = score
