"""Running sums of each sensor's standardised innovations, or *scores*, for the diagnostics.

A score is a reading less its prediction, over the prediction's sd. Under a right model the scores
have mean 0 and variance 1, and are uncorrelated. `sums` is (observations, SUMS).
"""

import math

from nestrack.kernels.core.arrays import Reals
from nestrack.kernels.core.jit import MATRIX, REAL, VECTOR, kernel, piece

# Counts of readings: all, those set aside, and those in a search. Then weighted sums over those
# that were scored: of 1, the weight, z, z², z⁴, and z times the z before. Then the last z.
COUNT, SET_ASIDE, LOST, WEIGHT, WEIGHT_SQUARES, SUM, SQUARES, FOURTHS, PRODUCTS, LAST = range(10)
SUMS = LAST + 1
_LARGEST = 1e30


@piece
def add_score(sums: Reals, sensor: int, score: float, weight: float) -> None:
    """Count a reading that was used. A score of NaN adds nothing more."""
    sums[sensor, COUNT] += 1
    if not math.isnan(score):
        score = min(max(score, -_LARGEST), _LARGEST)
        square = score * score
        sums[sensor, WEIGHT] += weight
        sums[sensor, WEIGHT_SQUARES] += weight * weight
        sums[sensor, SUM] += weight * score
        sums[sensor, SQUARES] += weight * square
        sums[sensor, FOURTHS] += weight * square * square
        sums[sensor, PRODUCTS] += weight * score * sums[sensor, LAST]
        sums[sensor, LAST] = score


@kernel(MATRIX, VECTOR, REAL, brief=True)
def add_scores(sums: Reals, scores: Reals, weight: float) -> int:
    """Add each sensor's score that isn't NaN, and return how many there were."""
    count = 0
    for sensor in range(len(scores)):
        if not math.isnan(scores[sensor]):
            add_score(sums, sensor, scores[sensor], weight)
            count += 1
    return count
