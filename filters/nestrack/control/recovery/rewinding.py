"""Ways to redo the recent past. Those that succeed rewrite the history with what they did."""

import math
from collections.abc import Sequence
from dataclasses import replace

from nestrack.control.history import SEGMENT_ROWS, History, Segment
from nestrack.control.recovery.budget import RowBudget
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

# By how many nats a widened belief must predict the rows better than the present one.
_CONVINCING = 5.0
# The rounds in which a challenge weighs the row that it widens, and each later one.
_FIRST_ROUNDS, _LATER_ROUNDS = 16, 3


def rewound(history: History, times: int) -> Segment:
    """Return the last segment, joined to the one before if it has observed fewer `times`."""
    segments = history.segments
    short = segments[-1].times < times and len(segments[-1].readings) < SEGMENT_ROWS
    if short and len(segments) > 1 and len(segments[-2].readings) <= 2 * SEGMENT_ROWS:
        history.join(len(segments) - 2)
    return segments[-1]


def redo(stepper: Stepper, segment: Segment, readings: Sequence[Reading]) -> FilterState:
    """Put changed readings in a segment, and return the state before the last of them.

    The last is the present row's, so it is changed in place.
    """
    segment.readings[-1].take_decisions(readings[-1])
    segment.readings[:-1] = readings[:-1]
    filtered = segment.start
    for old in segment.readings[:-1]:
        filtered = stepper.replay(filtered, old)
    return filtered


def plainly(readings: Sequence[Reading]) -> list[Reading]:
    """Return readings at no more than an ordinary row's cost."""
    return [replace(x, effort=1, rounds=0, widening=(), guided=False) for x in readings]


def misfits(
    stepper: Stepper,
    budget: RowBudget,
    surprise: Surprise,
    start: FilterState,
    readings: Sequence[Reading],
    skip: int,
) -> bool:
    """Tell whether rows' observations, but for the bits in `skip`, lie too far out together.

    By Fisher's method: for a sound filter each -log(chance) has mean 1 and variance 1. No one
    observation may count for much, since a stray outlier is no reason to doubt the filter.
    """
    filtered, scores = start, []
    for reading in readings:
        if given := stepper.given(reading) & ~skip:
            predicted = stepper.advance(filtered, unobserved(reading))
            if predicted.belief is None or void(predicted):
                return False
            key = stepper.key(reading.index, Purpose.GATE)
            sample = stepper.filter.sample(predicted.belief, 512, key)
            step = stepper.step_for(filtered, replace(reading, observed=given))
            chances = surprise.chances(sample, step, 0.05).values()
            scores += [-math.log(max(chance, 1e-4)) for chance in chances]
        filtered = stepper.replay(filtered, reading)
        if not budget.charge(filtered):
            return False
    return sum(scores) > len(scores) + 3 * math.sqrt(len(scores)) + 3


def from_wider(readings: Sequence[Reading], widening: list[float], effort: int) -> list[Reading]:
    """Return readings whose first observation meets a widened belief.

    The rest are weighed gradually too, as the belief is still wide.
    """
    changed = [replace(x, effort=effort, rounds=_LATER_ROUNDS * bool(x.observed)) for x in readings]
    if first := next((x for x in changed if x.observed), None):
        first.rounds, first.widening = _FIRST_ROUNDS, tuple(widening)
    return changed


def challenge(
    stepper: Stepper,
    budget: RowBudget,
    start: FilterState,
    usual: list[Reading],
    rivals: Sequence[list[Reading]],
) -> list[Reading] | None:
    """Return the best of some other ways to filter the same rows, if it beats the usual one.

    This finds a filter that follows a ghost, such as the mirror image of its target: no one row
    is impossible, but all fit badly. A model that is merely imperfect gains nothing by widening.
    """

    def evidence(readings: list[Reading]) -> float:
        filtered, total = start, 0.0
        for reading in readings:
            filtered = stepper.advance(filtered, reading)
            if void(filtered) or not budget.charge(filtered):
                return -math.inf
            total += loglik(filtered) if reading.observed else 0.0
        return total

    # The usual way comes first, so that running out of budget never favours a rival.
    bar = evidence(usual) + _CONVINCING
    scores = [evidence(rival) for rival in rivals]
    convinced = scores and max(scores) > bar
    return rivals[scores.index(max(scores))] if convinced else None
