"""Ways to redo the recent past. Those that succeed rewrite the timeline with what they did."""

import math
from dataclasses import replace

from nestrack.control.course import Course, Moment, Purpose, Reading, loglik, unobserved, void
from nestrack.control.surprise import Surprise
from nestrack.control.timeline import LEG_ROWS, Leg, Timeline

_WIDENINGS = (8.0, 64.0)
# By how many nats a widened cloud must predict the rows better than the present one.
_CONVINCING = 5.0


def rewound(timeline: Timeline, times: int) -> Leg:
    """Return the last leg, joined to the one before if it has observed fewer `times`."""
    legs = timeline.legs
    short = legs[-1].times < times and len(legs[-1].readings) < LEG_ROWS
    if short and len(legs) > 1 and len(legs[-2].readings) <= 2 * LEG_ROWS:
        timeline.join(len(legs) - 2)
    return legs[-1]


def enlarge(course: Course, leg: Leg, effort: int) -> Moment:
    """Replay a leg with a larger cloud, up to its last reading; return the moment before that."""
    leg.readings[:-1] = [replace(old, effort=effort) for old in leg.readings[:-1]]
    leg.readings[-1].effort = effort
    moment = leg.start
    for old in leg.readings[:-1]:
        moment = course.replay(moment, old)
    return moment


def misfits(course: Course, leg: Leg, surprise: Surprise) -> bool:
    """Tell whether a leg's observations, together, lie too far out in their predictions.

    By Fisher's method: for a sound filter each -log(chance) has mean 1 and variance 1. No one
    observation may count for much, since a stray outlier is no reason to doubt the filter.
    """
    moment, scores = leg.start, []
    for old in leg.readings:
        reading = replace(old, effort=1, widen=0.0, guided=False)
        if given := course.given(reading):
            predicted = course.advance(moment, unobserved(reading))
            if predicted.belief is None or void(predicted):
                return False
            key = course.key(reading.index, Purpose.GATE)
            sample = course.filter.sample(predicted.belief, 512, key)
            step = course.step_for(moment, replace(reading, observed=given))
            chances = surprise.chances(sample, step, 0.05).values()
            scores += [-math.log(max(chance, 1e-4)) for chance in chances]
        moment = course.replay(moment, reading)
    return sum(scores) > len(scores) + 3 * math.sqrt(len(scores)) + 3


def challenge(course: Course, leg: Leg, effort: int) -> Moment | None:
    """Replay a leg from wider clouds; return the end of the best, if it beats the present one.

    This finds a filter that follows a ghost, such as the mirror image of its target: no one row
    is impossible, but all fit badly. A model that is merely imperfect gains nothing by widening.
    """
    evidence, _, _ = _attempt(course, leg, effort, 0.0)
    attempts = [_attempt(course, leg, effort, widen) for widen in _WIDENINGS]
    best, moment, readings = max(attempts, key=lambda attempt: attempt[0])
    if not best > evidence + _CONVINCING:
        return None
    last = leg.readings[-1]
    last.effort, last.widen = readings[-1].effort, readings[-1].widen
    leg.readings[:-1] = readings[:-1]
    return moment


def _attempt(
    course: Course, leg: Leg, effort: int, widen: float
) -> tuple[float, Moment, list[Reading]]:
    moment, evidence, readings = leg.start, 0.0, []
    for old in leg.readings:
        readings.append(reading := replace(old, effort=effort, widen=max(widen, old.widen)))
        moment = course.advance(moment, reading)
        if void(moment):
            return -math.inf, moment, readings
        if reading.observed:
            # Only the first is widened; the rest are weighed gradually, as the cloud is still wide.
            evidence, widen = evidence + loglik(moment), min(widen, 1.0)
    return evidence, moment, readings
