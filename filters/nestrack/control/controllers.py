"""The state of a target's *controllers*, which steer a filter whose step is taken in Python."""

from dataclasses import dataclass, replace

import numpy as np

from nestrack.algorithms.base import Belief
from nestrack.control.selection import SelectionState
from nestrack.control.tuning.learning import LearningState
from nestrack.control.tuning.spsa import SpsaState
from nestrack.kernels.controllers import controller_state as at
from nestrack.kernels.core.arrays import Reals


@dataclass(slots=True, eq=False)
class Controllers:
    """Those that the settings don't ask for are None."""

    numbers: Reals
    """What the kernels keep, as in `kernels.controllers.controller_state`."""
    splits: int
    """How many the ordering chooses from, or 0."""
    slow: int = 0
    """The bits of the columns in which particles are rejuvenated."""
    trials: tuple[Belief, ...] = ()
    """Under Hedge, each split's belief since the last move."""
    selection: SelectionState | None = None
    guidance: SpsaState | None = None
    learning: tuple[LearningState, SpsaState] | None = None

    @property
    def by_split(self) -> Reals:
        """A view of the numbers, as (splits, SPLIT_SIZE)."""
        own = self.numbers[at.SPLITS_AT :][: at.SPLIT_SIZE * self.splits]
        return own.reshape(-1, at.SPLIT_SIZE)

    @property
    def usual_fits(self) -> Reals:
        """A view of the numbers, as (sensors, FIT_SIZE)."""
        return self.numbers[at.SPLITS_AT + at.SPLIT_SIZE * self.splits :].reshape(-1, at.FIT_SIZE)

    def copy(self) -> "Controllers":
        """Return one that later rows leave as it is."""
        choice, learning = self.selection, self.learning
        return Controllers(
            self.numbers.copy(), self.splits, self.slow, self.trials, choice and replace(choice),
            self.guidance, learning and (replace(learning[0]), learning[1]),
        )  # fmt: skip

    def is_like(self, other: "Controllers") -> bool:
        """Tell whether two have the same state, if neither learns parameters."""
        own, others = ((x.slow, x.trials, x.selection, x.guidance) for x in (self, other))
        return own == others and np.array_equal(self.numbers, other.numbers)
