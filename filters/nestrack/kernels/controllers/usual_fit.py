"""Tell from a row's fit, and from how rows usually fit, whether it needs a closer look."""

import math

from nestrack.kernels.controllers.controller_state import (
    FIT,
    FIT_DEVIATION,
    FIT_MEAN,
    FIT_ROWS,
    FIT_SIZE,
    FITTED,
    LOG_GATE,
    MARGIN,
    SPLITS,
    WORST_OF,
    split_state,
)
from nestrack.kernels.core.arrays import Reals
from nestrack.kernels.core.jit import piece
from nestrack.kernels.core.pointers import ahead

_FIRST_ROWS, _MEMORY = 3, 50


@piece
def _usual(options: Reals, state: Reals, results: Reals) -> Reals:
    """Return how such rows usually fit. The worst of many sensors fits worse than any one does."""
    count = results[FITTED]
    usual = ahead(split_state(state, int(options[SPLITS])), FIT_SIZE * (int(count) - 1))
    if not usual[FIT_ROWS]:
        usual[FIT_MEAN] = -count - 1.5 * math.log(results[WORST_OF])
        usual[FIT_DEVIATION], usual[FIT_ROWS] = math.sqrt(count), _FIRST_ROWS
    return usual  # type: ignore[no-any-return]


@piece
def rescue_threshold(options: Reals, state: Reals, results: Reals) -> float:
    """Return the fit below which a cloud is rescued."""
    usual = _usual(options, state, results)
    return float(usual[FIT_MEAN] - max(options[MARGIN], 4 * usual[FIT_DEVIATION]))


@piece
def is_poor(options: Reals, state: Reals, results: Reals) -> bool:
    """Tell whether a row fits badly enough to need scores."""
    usual = _usual(options, state, results)
    return bool(results[FIT] < usual[FIT_MEAN] - 3 * usual[FIT_DEVIATION])


@piece
def may_be_wild(options: Reals, state: Reals, results: Reals, follows_wild: bool) -> bool:
    """Tell whether the gate must test a row's readings."""
    usual, fit = _usual(options, state, results), results[FIT]
    # Where sharp sensors, or many of them, make all fits low, this spares a test on every row.
    spared = usual[FIT_MEAN] + min(options[LOG_GATE] / 2 + 1, 4 - 3 * usual[FIT_DEVIATION])
    return bool(fit < options[LOG_GATE] + 3 and (fit < spared or follows_wild))


@piece
def learn_fit(options: Reals, state: Reals, results: Reals) -> None:
    usual, least = _usual(options, state, results), rescue_threshold(options, state, results)
    usual[FIT_ROWS] += usual[FIT_ROWS] < _MEMORY
    gap = min(max(results[FIT], least, -1e50), 1e6) - usual[FIT_MEAN]
    usual[FIT_MEAN] += gap / usual[FIT_ROWS]
    usual[FIT_DEVIATION] += (abs(gap) - usual[FIT_DEVIATION]) / usual[FIT_ROWS]
