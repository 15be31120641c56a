"""Rows for a target whose belief is one small cloud, each in a single kernel call.

The kernel joins the very pieces that `stepped_rows` calls in turn, so it gives the same bits.
It takes a kind of step once Python has taken one like it, and thereby built its tapes.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from nestrack.algorithms.base import START, Belief
from nestrack.algorithms.particle.cloud import CloudBelief, CloudFilter
from nestrack.control.adaptation.review import Attempt
from nestrack.control.innovations import APART
from nestrack.control.layout import Layout
from nestrack.control.stepped_rows import SteppedRows
from nestrack.control.stepping import FilterState, Purpose
from nestrack.kernels.core import interrupts
from nestrack.kernels.core.arrays import NO_MATRIX, Ints, Reals
from nestrack.kernels.core.plans import bundle
from nestrack.kernels.core.threads import PARTICLES_PER_THREAD
from nestrack.kernels.posterior.drawn_scores import DRAWS
from nestrack.kernels.rows.particle_rows import (
    DECLINED,
    TAPES,
    brief_particle_row,
    particle_row,
)
from nestrack.kernels.rows.stepped import MOTION_BITS
from nestrack.kernels.rows.target_record import TIME

# A step's observations are the bits of one number, and steps are looked up one by one.
_MOST_SENSORS, _MOST_STEPS = 62, 256
# Up to this many particles times entries of a tape, a row takes some fifty microseconds.
_BRIEF = 1_250_000
Cloud = tuple[Reals, Reals]
"""The particles, and their summary."""


def particle_rows(layout: Layout, stepped: SteppedRows) -> "ParticleRows | None":
    """Return a target's particle rows, unless its steps need threads, or more than one kernel."""
    sampler, model = layout.stepper.filter.parts[-1], layout.model
    suits = isinstance(sampler, CloudFilter) and sampler.fuses and not model.rates
    is_small = sampler.particle_count < 2 * PARTICLES_PER_THREAD
    if not (suits and is_small and len(model.observations) <= _MOST_SENSORS) or model.rotations:
        return None
    assert isinstance(sampler, CloudFilter)
    needs_steps = stepped.ordering and stepped.ordering.needs_steps
    return None if needs_steps else ParticleRows(layout, stepped, sampler)


class ParticleRows:
    def __init__(self, layout: Layout, stepped: SteppedRows, sampler: CloudFilter) -> None:
        self._layout, self._stepper = layout, layout.stepper
        self._stepped, self.sampler = stepped, sampler
        self._steps: dict[tuple[int, int, int, bool], tuple[tuple[Ints, ...], bool]] = {}
        self.is_ready = False
        """Whether it has the target's belief, and the kernel can go on from that."""
        self._own: Cloud = NO_MATRIX, NO_MATRIX
        self._is_shared = True
        """Whether a belief holds those arrays. If none does, they are used again."""
        self._spare: Cloud | None = None
        self._scalars = self._stepper.scalars.copy()
        found = np.empty(layout.estimate_width + 1)
        self.found, self.estimates = found, found[None, :-1]
        """The estimate of the last row that it took, with its ESS at the end and without."""
        self._arrays = *stepped.arrays, self._scalars, found
        self._kernel: Callable[..., int] = brief_particle_row
        self._has_bounds = layout.model.bounds.limits_states

    def go_on_from(self, belief: Belief | None) -> None:
        """Note the target's belief, if it has become one in any other way than by `take`."""
        selection, self.is_ready = self._stepped.selection, False
        self._own, self._is_shared = (NO_MATRIX, NO_MATRIX), True
        if selection and (selection.state.on_trial or not selection.state.sampled):
            return
        if type(belief) is CloudBelief and belief.cloud.shape[1] == self.sampler.particle_count:
            self._own, self.is_ready = (belief.cloud, belief.summary), True

    def learn(self, row: Attempt) -> None:
        """Let the kernel take steps like one that Python took."""
        step, reading, sampler = row.step, row.reading, self.sampler
        known = step.motion, step.observed, reading.split, step.guided
        if known in self._steps or len(self._steps) >= _MOST_STEPS or step.motion == START:
            return
        if self.is_ready and step.sampled == (self._stepped.selection is not None):
            tapes, groups = sampler.fused_tapes(step), sampler.particle_count // sampler.group_size
            self._steps[known] = tapes, sampler.predicts(step) and groups >= DRAWS
            if sampler.particle_count * sum(map(len, tapes)) > _BRIEF:
                self._kernel = particle_row
            self.__dict__.pop("_program", None)

    @cached_property
    def _program(self) -> Ints:
        """Laid out as in `kernels.rows.particle_rows`."""
        sampler, stepper, stepped = self.sampler, self._stepper, self._stepped
        tapes = {id(tape): tape for own, _ in self._steps.values() for tape in own}
        parts, steps = {tape: TAPES + at for at, tape in enumerate(tapes)}, list[int]()
        for known, (own, predicts) in self._steps.items():
            steps += *known, *[*(parts[id(tape)] for tape in own), 0, 0][:3], predicts
        keys = (stepper.key(0, x) - stepper.key(0, 0) for x in (Purpose.SPLIT, Purpose.GATE))
        sizes = sampler.scheme, sampler.group_size, sampler.repeats, sampler.resamples_first
        return bundle(
            [*sizes, *keys, APART],
            steps,
            sampler.angles,
            *stepped.innovations.describing_arguments,
            stepped.surprise.peak_tape if self._layout.monitored else (),
            *tapes.values(),
        )

    def belief(self) -> Belief:
        """Return the belief after the last row that it took."""
        self._is_shared = True
        return self.sampler.belief(*self._own, self.sampler.group_size)

    def take(self, index: int, before: FilterState | None) -> bool:
        """Take the row in `stepped.row`; or return False, having changed nothing.

        The state `before` it is needed if parameters are learned, or if the history `may_end`.
        """
        old, stepper, stepped = self._own, self._stepper, self._stepped
        interrupts.check()
        new = self._spare or (np.empty(old[0].shape), np.empty(old[1].shape))
        taken = self._kernel(
            *self._arrays, self._program, *old, *new, stepper.key(index, 0),
            self.sampler.resample_below, stepped.rejuvenation.slow and 1,
        )  # fmt: skip
        if taken == DECLINED:
            return False
        self._own, self._spare, self._is_shared = new, None if self._is_shared else old, False
        if self._has_bounds:
            self._layout.confine(self.estimates, self._scalars)
        if taken <= MOTION_BITS and not stepped.segments_kept:
            return True
        stepped.row[0] = self.found[TIME]
        reading = stepper.reading_at(index, stepped.row.tolist())
        stepped.mark_levels(reading)
        stepped.mark_sampling(reading)
        if stepped.segments_kept:
            stepped.history.append(before, reading, stepped.segments_kept)
        if taken > MOTION_BITS or stepped.learning:
            step = stepper.opened(reading, taken & MOTION_BITS, self._scalars.copy())
            if taken > MOTION_BITS:
                earlier = self.sampler.belief(*old, self.sampler.group_size)
                stepped.tune_proposal(earlier, step, self.belief(), index, taken)
            if before:
                stepped.learn(before, reading, step, False)
        return True
