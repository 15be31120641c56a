"""Ways to redo the recent past. Those that succeed rewrite the history with what they did."""

import math
from dataclasses import replace

from nestrack.control.history import SEGMENT_ROWS, History, Segment
from nestrack.control.stepping import (
    FilterState,
    Purpose,
    Reading,
    Stepper,
    loglik,
    unobserved,
    void,
)
from nestrack.control.surprise import Surprise

_WIDENINGS = (8.0, 64.0)
# By how many nats a widened cloud must predict the rows better than the present one.
_CONVINCING = 5.0


def rewound(history: History, times: int) -> Segment:
    """Return the last segment, joined to the one before if it has observed fewer `times`."""
    segments = history.segments
    short = segments[-1].times < times and len(segments[-1].readings) < SEGMENT_ROWS
    if short and len(segments) > 1 and len(segments[-2].readings) <= 2 * SEGMENT_ROWS:
        history.join(len(segments) - 2)
    return segments[-1]


def enlarge(stepper: Stepper, segment: Segment, effort: int) -> FilterState:
    """Replay a segment with a larger cloud, up to its last reading; return the state there."""
    segment.readings[:-1] = [replace(old, effort=effort) for old in segment.readings[:-1]]
    segment.readings[-1].effort = effort
    filtered = segment.start
    for old in segment.readings[:-1]:
        filtered = stepper.replay(filtered, old)
    return filtered


def misfits(stepper: Stepper, segment: Segment, surprise: Surprise) -> bool:
    """Tell whether a segment's observations, together, lie too far out in their predictions.

    By Fisher's method: for a sound filter each -log(chance) has mean 1 and variance 1. No one
    observation may count for much, since a stray outlier is no reason to doubt the filter.
    """
    filtered, scores = segment.start, []
    for old in segment.readings:
        reading = replace(old, effort=1, widen=0.0, guided=False)
        if given := stepper.given(reading):
            predicted = stepper.advance(filtered, unobserved(reading))
            if predicted.belief is None or void(predicted):
                return False
            key = stepper.key(reading.index, Purpose.GATE)
            sample = stepper.filter.sample(predicted.belief, 512, key)
            step = stepper.step_for(filtered, replace(reading, observed=given))
            chances = surprise.chances(sample, step, 0.05).values()
            scores += [-math.log(max(chance, 1e-4)) for chance in chances]
        filtered = stepper.replay(filtered, reading)
    return sum(scores) > len(scores) + 3 * math.sqrt(len(scores)) + 3


def challenge(stepper: Stepper, segment: Segment, effort: int) -> FilterState | None:
    """Replay a segment from wider clouds; return the end of the best, if it beats the present one.

    This finds a filter that follows a ghost, such as the mirror image of its target: no one row
    is impossible, but all fit badly. A model that is merely imperfect gains nothing by widening.
    """
    evidence, _, _ = _attempt(stepper, segment, effort, 0.0)
    attempts = [_attempt(stepper, segment, effort, widen) for widen in _WIDENINGS]
    best, filtered, readings = max(attempts, key=lambda attempt: attempt[0])
    if not best > evidence + _CONVINCING:
        return None
    last = segment.readings[-1]
    last.effort, last.widen = readings[-1].effort, readings[-1].widen
    segment.readings[:-1] = readings[:-1]
    return filtered


def _attempt(
    stepper: Stepper, segment: Segment, effort: int, widen: float
) -> tuple[float, FilterState, list[Reading]]:
    filtered, evidence, readings = segment.start, 0.0, []
    for old in segment.readings:
        readings.append(reading := replace(old, effort=effort, widen=max(widen, old.widen)))
        filtered = stepper.advance(filtered, reading)
        if void(filtered):
            return -math.inf, filtered, readings
        if reading.observed:
            # Only the first is widened; the rest are weighed gradually, as the cloud is still wide.
            evidence, widen = evidence + loglik(filtered), min(widen, 1.0)
    return evidence, filtered, readings
