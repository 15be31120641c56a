"""The arithmetic of the controllers on an ordinary row.

These are plain functions of floats. The controllers call them as they are, and the frame kernels
compile them, so each rule stands here alone and gives the same bits either way.
"""

import math

# A step of over so many usual ones is a jump.
JUMP = 1000
# One gap counts for no more than this many usual steps, so that a night off leaves the pace be.
_LONGEST_COUNTED = 30
# How much doubt, in nats, starts a challenge. One row adds at most half of it.
_DOUBT = 20.0
# Credit is counted in ordinary rows. Recovery may add this much per row, and save up so much.
EARNED, MOST_CREDIT = 2, 2000
# Over how many rows the usual fit, and a Gaussian sum's strain, are averaged.
_FIT_MEMORY, _STRAIN_MEMORY = 50, 4
# Above this mean strain, particles may take over from a Gaussian sum.
STRAINED = 0.5
# With this many splits a step costs about as much as one of the default particle filter.
_MANY_SPLITS = 32
# The share of the particles that resampling may take before they are renewed.
MOST_LOSS = 0.5
# A score from draws costs as much as a small filter's row. So after a sensor's first readings,
# only a burst of them in each period is scored, ever shorter, and weighed to stand for the rest.
# The period is a prime, so as not to keep step with a cycle in the data.
_ALWAYS, _PERIOD, _SHORTEST_BURST = 400, 37, 4


def is_jump(elapsed: float, pace: float) -> bool:
    return elapsed > JUMP * (pace if pace else 1.0)


def next_pace(pace: float, elapsed: float) -> float:
    """Return the usual time between moves, after a row. It is 0 before the first move."""
    if not 0 < elapsed < 1e300:
        return pace
    return pace + 0.1 * (min(elapsed, _LONGEST_COUNTED * pace) - pace) if pace else elapsed


def expected_fit(present: int, worst_of: float) -> tuple[float, float, float, int]:
    """Return the mean, deviation, bar and weight in rows, before any row with so many sensors.

    The worst of many sensors fits worse than any one does.
    """
    scale, expected = math.sqrt(present), -present - 1.5 * math.log(worst_of)
    return expected, scale, expected - 1.5 * scale, 3


def learned_fit(
    mean: float, deviation: float, bar: float, rows: int, fit: float, alarm: float
) -> tuple[float, float, float, int]:
    """Return those four after a row. A fit below the `alarm` counts as the alarm."""
    rows += rows < _FIT_MEMORY
    gap = min(max(fit, alarm, -1e50), 1e6) - mean
    mean += gap / rows
    deviation += (abs(gap) - deviation) / rows
    return mean, deviation, max(bar, mean - 1.5 * deviation), rows


def fit_bounds(
    usual: float, deviation: float, margin: float, log_gate: float
) -> tuple[float, float, float]:
    """Return the fits below which a cloud is rescued, an outlier may lie, and one is looked for.

    The last spares a test on every row where sharp sensors, or many of them, make all fits low.
    """
    low = log_gate + 3
    suspect = min(low, usual + min(log_gate / 2 + 1, 4 - 3 * deviation))
    return usual - max(margin, 4 * deviation), low, suspect


def doubt_limit(present: int) -> float:
    """Return the doubt that starts a challenge, at a row with so many observations."""
    return _DOUBT * math.sqrt(present)


def next_doubt(doubt: float, bar: float, fit: float, limit: float) -> float:
    return min(max(doubt + min(bar - fit, limit / 2), 0.0), 1e6)


def is_wary(doubt: float, limit: float) -> bool:
    """Tell whether the next row could start a challenge, which would replay this one."""
    return doubt > limit / 2


def step_strain(splits: float, left: float) -> float:
    """Return how hard a sum's step was: 0 if nothing bent, and 1 if it split or bent a lot."""
    return min(splits / _MANY_SPLITS + left, 1.0)


def mean_strain(mean: float, strain: float, rows: int) -> float:
    """Return the running mean of the strain, after observed row number `rows`."""
    return mean + (strain - mean) / min(rows, _STRAIN_MEMORY)


def resampling_loss(ess: float, resample_below: float) -> float:
    """Return the share of the particles that a move takes away."""
    return 1 - ess if ess <= resample_below else 0.0


def score_weight(count: float) -> float:
    """Return the weight of a score from draws, after so many readings; -1 if none is due."""
    if count < _ALWAYS:
        return 1.0
    place = (count - _ALWAYS) % _PERIOD
    burst = max(_PERIOD * _ALWAYS // (count + _PERIOD), _SHORTEST_BURST)
    # A burst's first score only gives the second one to follow.
    return -1.0 if place > burst else _PERIOD / burst if place else 0.0
