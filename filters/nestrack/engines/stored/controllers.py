"""The controllers' state, to and from its stored form, in which each number has a name."""

from collections.abc import Callable
from typing import Any

import numpy as np

from nestrack.algorithms.base import Belief
from nestrack.control.controllers import Controllers
from nestrack.control.selection import SelectionState
from nestrack.control.stepped_rows import SteppedRows
from nestrack.control.tuning.learning import LearningState
from nestrack.control.tuning.spsa import SpsaState
from nestrack.engines.stored import schema
from nestrack.kernels.controllers import controller_state as at

Json = dict[str, Any]
_REVIEW = {
    "saved": at.SAVED, "settling": at.SETTLING, "wait": at.LEVELS_WAIT, "waited": at.LEVELS_WAITED,
}  # fmt: skip
_REJUVENATION = {
    "loss": at.LOSS, "moves": at.MOVES, "wait": at.MIXING_WAIT, "waited": at.MIXING_WAITED,
}  # fmt: skip
_GUIDANCE = {
    "on": at.GUIDED, "rows": at.GUIDABLE_ROWS, "log_ess": at.LOG_ESS, "gain": at.ESS_GAIN,
    "trials": at.TRIALS, "wait": at.TRIAL_WAIT, "next_trial": at.TRIAL_ROW,
}  # fmt: skip
_ORDERING = {
    "chosen": at.CHOSEN, "chance": at.CHANCE, "observed": at.OBSERVED, "rewards": at.REWARDS,
    "centre": at.CENTRE, "spread": at.SPREAD,
}  # fmt: skip
# The columns of the usual fits, and of SPSA's iterates.
_FITS, _ITERATES = ("mean", "deviation", "rows"), ("position", "average", "log_slopes")


def _export_spsa(state: SpsaState) -> Json:
    columns = dict(zip(_ITERATES, state.iterates.T.tolist(), strict=True))
    return columns | {"count": state.count, "reach": state.reach}


def _restore_spsa(stored: schema.Spsa) -> SpsaState:
    iterates = np.column_stack([np.array(getattr(stored, name), float) for name in _ITERATES])
    return SpsaState(iterates, stored.count, stored.reach)


def export_controllers(own: Controllers, number_of: Callable[[Belief | None], int | None]) -> Json:
    """Return the controllers' fields of `schema.Stepped`. `number_of` stores a belief."""
    numbers, choice = own.numbers.tolist(), own.selection

    def named(places: dict[str, int]) -> Json:
        return {name: numbers[place] for name, place in places.items()}

    fits = enumerate(own.usual_fits.tolist(), 1)
    usual = {count: dict(zip(_FITS, x, strict=True)) for count, x in fits if x[at.FIT_ROWS]}
    tried = enumerate(own.trials) if own.trials else [(int(numbers[at.CHOSEN]), None)]
    trials = [
        {"split": split, "belief": number_of(x), "tally": own.by_split.item(split, at.TALLY)}
        for split, x in (tried if numbers[at.ON_TRIAL] else ())
    ]
    ordering = named(_ORDERING) | {"gains": own.by_split[:, at.GAIN].tolist(), "trials": trials}
    return {
        "review": named(_REVIEW) | {"usual": usual},
        "rejuvenation": named(_REJUVENATION) | {"slow": own.slow},
        "selection": choice
        and {
            "sampled": choice.sampled,
            "on_trial": number_of(choice.on_trial),
            "lead": choice.lead,
        },
        "ordering": ordering if own.splits else None,
        "guidance": own.guidance and [named(_GUIDANCE), _export_spsa(own.guidance)],
        "learning": own.learning
        and [{"judged": own.learning[0].judged}, _export_spsa(own.learning[1])],
    }


def restore_controllers(
    stored: schema.Stepped, rows: SteppedRows, belief_of: Callable[[int | None], Belief | None]
) -> Controllers:
    """Undo `export_controllers`, or raise ValueError or LookupError."""
    own = Controllers(rows.fresh.numbers.copy(), rows.fresh.splits, stored.rejuvenation.slow)
    for part, places in (
        (stored.review, _REVIEW),
        (stored.rejuvenation, _REJUVENATION),
        (stored.guidance and stored.guidance[0], _GUIDANCE),
        (stored.ordering, _ORDERING),
    ):
        for name, place in places.items() if part else ():
            own.numbers[place] = getattr(part, name)
    for count, fit in stored.review.usual.items():
        if 1 <= count <= len(own.usual_fits):
            own.usual_fits[count - 1] = fit.mean, fit.deviation, fit.rows
    if choice := stored.selection:
        own.selection = SelectionState(choice.sampled, belief_of(choice.on_trial), choice.lead)
    if stored.guidance:
        own.guidance = _restore_spsa(stored.guidance[1])
    if stored.learning:
        own.learning = LearningState(stored.learning[0].judged), _restore_spsa(stored.learning[1])

    ordering, bandit = stored.ordering, rows.ordering
    if bool(ordering) != bool(bandit):
        raise ValueError("its controllers don't match its settings")
    if ordering and bandit:
        if len(ordering.gains) != own.splits:
            raise ValueError("the ordering has the wrong number of splits")
        tried = [*range(own.splits)] if bandit.hedges else [ordering.chosen]
        if ordering.chosen >= own.splits or [x.split for x in ordering.trials] not in ([], tried):
            raise ValueError("the ordering names an unknown split")
        beliefs = [belief_of(trial.belief) for trial in ordering.trials]
        own.trials = tuple(filter(None, beliefs)) if bandit.hedges else ()
        if bandit.hedges and len(own.trials) != len(beliefs):
            raise ValueError("a split's belief is missing")
        for trial, belief in zip(ordering.trials, beliefs, strict=True):
            own.by_split[trial.split, at.TALLY] = bandit.tally_of(trial.tally, belief)
        own.by_split[:, at.GAIN], own.numbers[at.ON_TRIAL] = ordering.gains, bool(beliefs)
        bandit.weigh(own.numbers)
    return own
