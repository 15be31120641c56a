"""Count what is due: rejuvenating the particles, and trying or tuning the guided proposal."""

import math

from nestrack.kernels.controllers.controller_state import (
    GUIDABLE_ROWS,
    GUIDED,
    LOG_ESS,
    LOSS,
    MIXING_WAITED,
    MOVES,
    PROPOSAL,
    PROPOSALS,
    RECENT_MOVES,
    RESAMPLE_BELOW,
    SCARCE,
    TRIAL_ROW,
)
from nestrack.kernels.core.arrays import Reals
from nestrack.kernels.core.jit import piece

# The share of the particles that resampling may take before they are renewed.
MOST_LOSS = 0.5
# The log ESS of a step that nothing survived.
LEAST_LOG_ESS = -20.0
_AUTOMATIC = PROPOSALS["auto"]


@piece
def is_rejuvenation_due(options: Reals, state: Reals, results: Reals, ess: float) -> bool:
    """Count a move from particles with this ESS."""
    state[MOVES] += 1
    if ess <= options[RESAMPLE_BELOW]:
        state[LOSS] += 1 - ess
    if state[LOSS] < MOST_LOSS:
        return False
    state[MIXING_WAITED] += 1
    results[RECENT_MOVES], state[LOSS], state[MOVES] = state[MOVES], 0.0, 0.0
    return True


@piece
def follow_proposal(options: Reals, state: Reals, ess: float) -> tuple[bool, bool]:
    """Count a row that moved and observed. Tell if a trial is due, and if a step of SPSA is."""
    rows = state[GUIDABLE_ROWS] = state[GUIDABLE_ROWS] + 1
    state[LOG_ESS] += ((math.log(ess) if ess else LEAST_LOG_ESS) - state[LOG_ESS]) / min(rows, 20)
    is_guided = state[GUIDED] != 0
    tries = options[PROPOSAL] == _AUTOMATIC and rows >= state[TRIAL_ROW]
    return (
        tries and (is_guided or state[LOG_ESS] < options[SCARCE]),
        is_guided and rows % (8 if rows < 800 else 32) == 0,
    )
