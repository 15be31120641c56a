"""Exp3 and Hedge over the splits (Auer et al., 1998; Ahmed et al., 2012, figure 5).

A split is judged at the next move, so that readings in later rows at the same time count for it.
"""

import math

from nestrack.kernels.controllers.controller_state import (
    CENTRE,
    CHANCE,
    CHOSEN,
    ETA,
    FORM,
    GAIN,
    GAMMA,
    HEDGES,
    OBSERVED,
    ON_TRIAL,
    PROBABILITY,
    REWARD,
    REWARD_KINDS,
    REWARDS,
    SPLITS,
    SPREAD,
    TALLY,
    split_state,
)
from nestrack.kernels.core.arrays import Reals
from nestrack.kernels.core.jit import VECTOR, kernel, piece
from nestrack.kernels.core.pointers import ahead
from nestrack.kernels.core.random import uniform_at

_ESS, _, _PREDICTION = REWARD_KINDS.values()
# Gains fade by this factor per reward, so that a change in the stream is followed.
_FORGETTING = 0.99
# The α of the paper's reward α / (α + ε²).
_ALPHA = 0.001
# The rewards over which their mean and spread are taken.
_MEMORY = 50


@piece
def _tried(options: Reals, state: Reals) -> tuple[int, int]:
    """Return the range of the splits on trial. Exp3 runs one, and Hedge runs them all."""
    chosen = int(state[CHOSEN])
    return (0, int(options[SPLITS])) if options[HEDGES] else (chosen, chosen + 1)


@piece
def _standardise(options: Reals, state: Reals) -> None:
    """Turn each tally into its gap from the usual, against the running spread and clipped to ±1.

    Hedge has tried every split on the same rows, so it measures them against each other.
    """
    first, last = _tried(options, state)
    mean, widest = 0.0, 0.0
    for split in range(first, last):
        mean += split_state(state, split)[TALLY] / (last - first)
    state[REWARDS] += 1
    share = 1 / min(state[REWARDS], _MEMORY)
    state[CENTRE] += share * (mean - state[CENTRE])
    usual = mean if options[HEDGES] else state[CENTRE]
    for split in range(first, last):
        widest = max(widest, abs(split_state(state, split)[TALLY] - usual))
    state[SPREAD] += share * (widest - state[SPREAD])
    for split in range(first, last):
        own = split_state(state, split)
        own[TALLY] = min(max((own[TALLY] - usual) / (2 * state[SPREAD] + 1e-9), -1.0), 1.0)


@piece
def _reward(options: Reals, state: Reals) -> None:
    """Exp3 divides its one reward by its chance, so that on average it gains as Hedge would."""
    first, last = _tried(options, state)
    if options[REWARD] != _PREDICTION:
        _standardise(options, state)
    for split in range(int(options[SPLITS])):
        own = split_state(state, split)
        own[GAIN] *= _FORGETTING
        if first <= split < last:
            by_error = options[REWARD] == _PREDICTION
            reward = _ALPHA / (_ALPHA + own[TALLY]) if by_error else own[TALLY]
            own[GAIN] += reward if options[HEDGES] else reward / state[CHANCE]


@piece
def _weigh(options: Reals, state: Reals) -> None:
    highest, total = -math.inf, 0.0
    for split in range(int(options[SPLITS])):
        highest = max(highest, split_state(state, split)[GAIN])
    for split in range(int(options[SPLITS])):
        own = split_state(state, split)
        own[PROBABILITY] = math.exp(options[ETA] * (own[GAIN] - highest))
        own[FORM] = split if own[GAIN] == highest else split + options[SPLITS]
        total += own[PROBABILITY]
    for split in range(int(options[SPLITS])):
        split_state(state, split)[PROBABILITY] /= total


@kernel(VECTOR, VECTOR, brief=True)
def weigh_splits(options: Reals, state: Reals) -> None:
    """Work out each split's probability and form from the gains."""
    _weigh(ahead(options, 0), ahead(state, 0))


@piece
def choose_split(options: Reals, state: Reals, key: int) -> None:
    """Before a move, reward the last split and draw the next; or keep one that is untested."""
    if state[ON_TRIAL]:
        if not state[OBSERVED]:
            return
        _reward(options, state)
        _weigh(options, state)
    state[ON_TRIAL] = state[OBSERVED] = 0.0
    point, gamma = uniform_at(0, key), options[GAMMA]
    for split in range(int(options[SPLITS])):
        chance = (1 - gamma) * split_state(state, split)[PROBABILITY] + gamma / options[SPLITS]
        state[CHOSEN], state[CHANCE] = split, min(max(chance, 1e-6), 1.0)
        point -= chance
        if point < 0:
            break


@piece
def follow_trial(options: Reals, state: Reals, earned: Reals, moved: bool, observed: bool) -> None:
    """Note what each split on trial earned at a row. NaN ends the trial with no reward."""
    first, last = _tried(options, state)
    starts = moved and not state[ON_TRIAL]
    is_running = starts or state[ON_TRIAL] != 0
    for split in range(first, last):
        own = split_state(state, split)
        is_running = is_running and earned[split] == earned[split]
        if is_running:
            before = 0.0 if starts or options[REWARD] == _ESS else own[TALLY]
            own[TALLY] = min(max(before + earned[split], -1e50), 1e50)
    state[ON_TRIAL], state[OBSERVED] = is_running, is_running and (observed or state[OBSERVED] != 0)
