"""The exactly approximated Rao-Blackwellized filter (Johansen, Whiteley and Doucet, 2012).

Both levels are resampled first. The outer draw then comes from one density for the whole inner
cloud, here its mixture, and each inner weight carries the outer transition over that density. A
group's weight is the mean of its inner weights, which is unbiased for any inner size.
"""

from typing import Any, ClassVar

from nestrack.algorithms.base import Belief, Step
from nestrack.algorithms.nested.base import NestedFilter


class EARBPF(NestedFilter):
    defaults: ClassVar[dict[str, Any]] = {
        "outer": 100,
        "inner": 19,
        "blocks": None,
        "resampling": "systematic",
        "resample_below": 1.0,
    }
    resamples_first = True

    def move(self, belief: Belief, step: Step) -> Belief:
        if self.can_fuse(step):
            return self.fused_move(belief, step)
        groups = self.select(belief, step)
        shared = self.draw_outer(groups, step)
        # Dividing by the mixture is normalising within the group; nothing is resampled again.
        survivors = self.condition(groups, shared, self.group_size, step)
        return self.move_inner(groups, survivors, shared, step)
