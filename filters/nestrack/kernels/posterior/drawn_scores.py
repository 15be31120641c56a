"""Score readings against a few draws of their prediction, for filters that give no scores.

A sensor that isn't normal may have no variance to speak of. Its score is the normal quantile of its
rank among simulated readings, which is standard normal under any right model (Dunn and Smyth,
1996). Alarms go by such ranks for every sensor, since a prediction may have any shape.
"""

import math
from statistics import NormalDist

import numpy as np

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.jit import INT, INTS, MATRIX, VECTOR, kernel, linked, piece
from nestrack.kernels.core.pointers import ahead, keep_alive
from nestrack.kernels.core.random import substream, uniform_at
from nestrack.kernels.gaussian.roots import wrapped
from nestrack.kernels.particles.resampling import STRATIFIED, allocate
from nestrack.kernels.tape.counts import normal_quantile
from nestrack.kernels.tape.runner import linked_evaluate

DRAWS = 256
_LAST_RANK, _BEYOND = -NormalDist().inv_cdf(1 / (DRAWS + 1)), 3.5
# What is known of each sensor: its reading's place among the scalars, and two flags.
PLACE, CIRCULAR, NORMAL, SENSOR_SIZE = range(4)
# A normal sensor's noise for each draw: even quantiles, in an order that follows no other.
_NOISES = np.array([NormalDist().inv_cdf((at * 159 % DRAWS + 0.5) / DRAWS) for at in range(DRAWS)])


@piece
def _moments(table: Reals, circular: int, origin: float) -> tuple[float, float]:
    """Return the mean and sd of a reading, over the draws that are finite. Angles are cut opposite
    the `origin`, which must be near enough to the mean for a sum of squares about it."""
    count, total, squares = 0, 0.0, 0.0
    for at in range(DRAWS):
        gap = wrapped(table[at] - origin) if circular else table[at] - origin
        square = gap * gap + table[DRAWS + at] ** 2
        if square < math.inf:
            count, total, squares = count + 1, total + gap, squares + square
    return origin + total / count, math.sqrt(squares / count - (total / count) ** 2)


@piece
def _rank_score(readings: Reals, value: float, circular: int, mean: float, chance: float) -> float:
    value = wrapped(value - mean) if circular else value
    below, equal, count = 0, 1, 1
    for at in range(DRAWS):
        reading = wrapped(readings[at] - mean) if circular else readings[at]
        below, equal = below + (reading < value), equal + (reading == value)
        count += reading == reading
    return normal_quantile((below + chance * equal) / count)


@kernel(INTS, INTS, INTS, VECTOR, INT, MATRIX, MATRIX, VECTOR, brief=True)
def draw_scores(
    move: Ints, sense: Ints, sensors: Ints, scalars: Reals, key: int, cloud: Reals, summary: Reals,
    out: Reals,
) -> None:  # fmt: skip
    """Fill in `out`, each sensor's rank and then each one's score, where a reading has none.

    `cloud` and `summary` are as in `weights`; or `summary` is empty, and `cloud` has at least DRAWS
    even draws. `move` takes them to the row's time, or is empty. `sense` gives three outputs for
    each sensor: a mean, an sd and a reading.
    """
    ancestors, stream = np.empty(DRAWS, np.uint32), substream(key, 11)
    if len(summary):
        allocate(cloud, summary, STRATIFIED, key, DRAWS, ancestors, 0)
    for at in range(0 if len(summary) else DRAWS):
        point = (at + uniform_at(stream, at)) * (cloud.shape[1] / DRAWS)
        ancestors[at] = min(int(point), cloud.shape[1] - 1)
    if len(move):
        moved = np.empty((len(cloud) - 2 * (len(summary) > 0), DRAWS))
        linked_evaluate(move, scalars, key + 8, cloud, ancestors, cloud, 1, moved, 0, DRAWS)
        cloud, ancestors = moved, ancestors[:0]
    count = len(out) // 2
    tables = np.empty((3 * count, DRAWS))
    linked_evaluate(sense, scalars, key + 9, cloud, ancestors, cloud, 1, tables, 0, DRAWS)
    for number in range(count):
        if scalars[sensors[SENSOR_SIZE * number + PLACE] + 1] and math.isnan(out[number]):
            sensor, table = ahead(sensors, SENSOR_SIZE * number), ahead(tables, 3 * DRAWS * number)
            value, circular, first = scalars[sensor[PLACE]], sensor[CIRCULAR], 0
            while first < DRAWS - 1 and not abs(table[first]) < math.inf:
                first += 1
            mean, std = _moments(table, circular, table[first])
            if circular:
                mean, std = _moments(table, circular, mean)
            score = (wrapped(value - mean) if circular else value - mean) / std
            readings, chance = ahead(table, 2 * DRAWS), uniform_at(substream(key, 10), number)
            for at in range(DRAWS if sensor[NORMAL] else 0):
                readings[at] = table[at] + table[DRAWS + at] * _NOISES[at]
            rank = _rank_score(readings, value, circular, mean, chance)
            # A reading beyond all the draws is further out than its rank can show.
            far = abs(rank) > _LAST_RANK and abs(score) > _BEYOND
            score = score if sensor[NORMAL] else rank
            rank = math.copysign(_BEYOND, rank) if far else rank
            if abs(score) + abs(rank) < math.inf and std < math.inf:
                out[number], out[count + number] = rank, score
    keep_alive(tables)


linked_draw_scores = linked(draw_scores)
