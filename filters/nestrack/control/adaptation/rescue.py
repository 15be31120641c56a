"""Give a step more particles when too few of them fit its row.

A row that fits much worse than usual may mean that the cloud has missed something. The last few
rows are then redone with many more particles.
"""

import math
from dataclasses import dataclass, replace

from nestrack.algorithms.base import Belief
from nestrack.control.adaptation.budget import RowBudget, rescue_effort
from nestrack.control.history import History, redo
from nestrack.control.stepping import MOST_ROUNDS, FilterState, Stepper

# How far below its usual value, in nats, a fit must fall to start a rescue. A cloud of N particles
# copes with surprises down to 1/N by itself, so for a large one it is log N.
_MARGIN = 7.0
# Up to this many nats further, the cause is mostly a noisy reading, so the rescue is a smaller one.
_MILD = 3.0
_FEWEST_EFFECTIVE, _FIT_MEMORY = 8, 50


@dataclass(slots=True)
class UsualFit:
    """How rows with some number of observations usually fit."""

    mean: float
    deviation: float
    rows: int = 3

    @classmethod
    def expected(cls, present: int, worst_of: float) -> "UsualFit":
        """The worst of many sensors fits worse than any one does."""
        return cls(-present - 1.5 * math.log(worst_of), math.sqrt(present))

    def learn(self, fit: float) -> None:
        self.rows += self.rows < _FIT_MEMORY
        gap = min(max(fit, -1e50), 1e6) - self.mean
        self.mean += gap / self.rows
        self.deviation += (abs(gap) - self.deviation) / self.rows


class Rescue:
    def __init__(self, stepper: Stepper, budget: RowBudget, may_guide: bool) -> None:
        self._stepper, self._budget, self._may_guide = stepper, budget, may_guide
        self._margin = max(_MARGIN, math.log(stepper.filter.particle_count))
        self.most_effort = rescue_effort(stepper.filter)

    def threshold(self, usual: UsualFit) -> float:
        """Return the fit below which a cloud is rescued."""
        return usual.mean - max(self._margin, 4 * usual.deviation)

    def is_starved(self, belief: Belief | None, effort: int) -> bool:
        count = self._stepper.filter.running(belief).particle_count
        return belief is not None and belief.ess * count * effort < _FEWEST_EFFECTIVE

    def attempt(self, history: History, belief: Belief, shortfall: float) -> FilterState | None:
        """Redo the last rows with the largest cloud that can be paid for, up to the newest.

        The newest has led to this belief, and its fit is so far below the threshold.
        """
        segment = history.rewound(4)
        mild = shortfall < _MILD and not self.is_starved(belief, segment.readings[-1].effort)
        for effort in range(min(4 if mild else 16, self.most_effort), 1, -1):
            larger = [replace(old, effort=effort) for old in segment.readings]
            larger[-1].guided |= self._may_guide
            # The last row may have to be weighed again, gradually.
            if self._budget.pay([*larger, replace(larger[-1], rounds=MOST_ROUNDS)]):
                return redo(self._stepper, segment, larger)
        return None
