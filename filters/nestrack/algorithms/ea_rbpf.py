"""The exactly approximated Rao-Blackwellized filter (Johansen, Whiteley and Doucet, 2012).

Both levels are resampled first. The outer draw then comes from one density for the whole inner
cloud, here its mixture, and each inner weight carries the outer transition over that density. A
group's weight is the mean of its inner weights, which is unbiased for any inner size.
"""

from typing import Any, ClassVar

import numpy as np

from nestrack.algorithms.base import Belief, Step
from nestrack.algorithms.nested import NestedFilter
from nestrack.model.evaluation import evaluate, uniforms


class EARBPF(NestedFilter):
    defaults: ClassVar[dict[str, Any]] = {
        "outer": 100,
        "inner": 19,
        "resampling": "systematic",
        "resample_below": 1.0,
    }

    def move(self, belief: Belief, step: Step) -> Belief:
        width = self.group_size
        groups = self.select(belief, step, anchors_each=width)
        groups.members = groups.anchors  # The resampled inner clouds, equally weighted.
        count = len(groups.log_weights)
        picks = uniforms(1, count, step.key + 4)[0] * width
        anchors = groups.members[picks.astype(np.intp) + np.arange(0, count * width, width)]
        shared = self.draw_outer(groups.cloud, anchors, step)

        tape = self.tapes.outer(step.split).density
        densities = evaluate(
            tape, step.scalars, count * width, groups.cloud, 0, groups.members, shared
        )
        # Dividing by the mixture is normalising within the group; nothing is resampled again.
        inner = self.resample_inner(groups, densities[0], width, 0.0, 0)
        return self.move_inner(groups, *inner, shared, step)
