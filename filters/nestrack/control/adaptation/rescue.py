"""Give a step more particles when too few of them fit its row.

A row that fits much worse than usual may mean that the cloud has missed something. The last few
rows are then redone with many more particles.
"""

import math
from dataclasses import replace

from nestrack.algorithms.base import Belief
from nestrack.control.adaptation.budget import RowBudget, rescue_effort
from nestrack.control.history import History
from nestrack.control.stepping import MOST_ROUNDS, FilterState, Stepper

# How far below its usual value, in nats, a fit must fall to start a rescue. A cloud of N particles
# copes with surprises down to 1/N by itself, so for a large one it is log N.
_MARGIN = 7.0
# Up to this many nats further, the cause is mostly a noisy reading, so the rescue is a smaller one.
_MILD = 3.0
_FEWEST_EFFECTIVE = 8


class Rescue:
    def __init__(self, stepper: Stepper, budget: RowBudget, may_guide: bool) -> None:
        self._stepper, self._budget, self._may_guide = stepper, budget, may_guide
        self.margin = max(_MARGIN, math.log(stepper.filter.particle_count))
        self.most_effort = rescue_effort(stepper.filter)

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
                segment.revise(larger)
                return self._stepper.replay_all(segment.start, larger[:-1])
        return None
