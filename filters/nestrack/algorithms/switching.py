"""A Gaussian sum and a particle filter that hand one stream to each other.

Each step says which of them takes it. Handing over draws particles from the sum, or fits a sum to
the particles. `control.selection` decides when.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from nestrack.algorithms.base import Belief, Filter, Points, Step, Widening
from nestrack.algorithms.gaussian.gaussian_sum import GaussianBelief, GaussianSum
from nestrack.algorithms.mixtures import GaussianMixture
from nestrack.algorithms.support import whole_columns
from nestrack.kernels.core.arrays import Reals

_FITTED_DRAWS = 2048
# The keys of a row's steps are near each other, so a hand-over takes its own from far away.
_HAND_OVER = 1 << 53


class Switching(Filter):
    def __init__(self, gaussian: GaussianSum, sampler: Filter) -> None:
        super().__init__(sampler.model, sampler.settings, sampler.splits)
        self.gaussian = gaussian
        self.sampler = sampler
        self.nested = sampler.nested  # type: ignore[misc]

    @property
    def particle_count(self) -> int:
        return self.sampler.particle_count

    @property
    def belief_bytes(self) -> int:
        return max(self.gaussian.belief_bytes, self.sampler.belief_bytes)

    @property
    def parts(self) -> tuple[Filter, ...]:
        return self.gaussian, self.sampler

    @property
    def renewable_columns(self) -> Sequence[str]:
        return self.sampler.renewable_columns

    def running(self, belief: Belief | None) -> Filter:
        return self.gaussian if belief is None or type(belief) is GaussianBelief else self.sampler

    def hand_over(self, belief: Belief | None, step: Step) -> tuple[Filter, Belief | None]:
        # A filter that can't be widened leaves a search's rows to the sum.
        sampled = step.sampled and (self.sampler.can_widen or not step.rounds)
        wanted, key = self.sampler if sampled else self.gaussian, step.key ^ _HAND_OVER
        if belief is None or self.running(belief) is wanted:
            return wanted, belief
        if sampled:
            draw = partial(self._draw, belief, step.scalars, key)
            return wanted, self.sampler.from_draws(draw, step.effort)
        return wanted, self.gaussian.from_sample(self.sampler.sample(belief, _FITTED_DRAWS, key))

    def sum_after_a_point(self, belief: Belief, step: Step) -> Belief:
        """Return the sum's step from a known state, which is drawn from a belief.

        If the noise of one move alone makes it split, no sum that is fitted to particles can rest.
        """
        size = len(belief.mean)
        means, roots = self.sample(belief, 1, step.key ^ _HAND_OVER).T, np.zeros((1, size, size))
        point = GaussianMixture(np.ones(1), means, roots, self.space.kinds)
        return self.gaussian.apply(self.gaussian.from_mixture(point), step)

    def _draw(self, belief: Belief, scalars: Reals, key: int, count: int) -> Reals:
        """Return draws of the sum in which counts are whole again."""
        model, draws = self.model, self.gaussian.sample(belief, count, key)
        params = [name for name in model.params if scalars[self.layout.places[name]] % 1 == 0]
        whole = whole_columns(model, set(params))
        counts = [at for at, column in enumerate(model.columns) if column in whole]
        draws[counts] = np.rint(draws[counts])
        return draws

    def step(self, belief: Belief | None, step: Step) -> Belief:
        if type(belief) is GaussianBelief and not step.sampled:
            return self.gaussian.step(belief, step)
        wanted, belief = self.hand_over(belief, step)
        return wanted.step(belief, step)

    def step_widened(
        self, belief: Belief | None, step: Step, widening: Widening, key: int
    ) -> Belief:
        wanted, belief = self.hand_over(belief, step)
        return wanted.step_widened(belief, step, widening, key)

    def stiffly_moved(self, belief: Belief, first: Step) -> Belief | None:
        wanted, handed = self.hand_over(belief, first)
        return handed and wanted.stiffly_moved(handed, first)

    def mixture(self, belief: Belief) -> GaussianMixture | None:
        return self.running(belief).mixture(belief)

    def from_mixture(self, mixture: GaussianMixture, key: int = 0) -> Belief:
        return self.gaussian.from_mixture(mixture)

    def points(self, belief: Belief) -> Points | None:
        return self.running(belief).points(belief)

    def densities(self, belief: Belief) -> Reals | None:
        return self.running(belief).densities(belief)

    def scores(self, belief: Belief) -> Reals | None:
        return self.running(belief).scores(belief)

    def covariance(self, belief: Belief) -> Reals:
        return self.running(belief).covariance(belief)

    def sample(self, belief: Belief, count: int, key: int) -> Reals:
        return self.running(belief).sample(belief, count, key)

    def export(self, belief: Belief) -> list[Reals]:
        running = self.running(belief)
        return [np.array([float(running is self.sampler)]), *running.export(belief)]

    def rebuild(self, arrays: list[Reals]) -> Belief:
        (sampled,), *rest = arrays
        return (self.sampler if sampled else self.gaussian).rebuild(rest)
