"""A Gaussian sum and a particle filter that hand one stream to each other.

Each step says which of them takes it. Handing over draws particles from the sum, or fits a sum to
the particles. `control.selection` decides when.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from nestrack.algorithms.base import Belief, Filter, Step
from nestrack.algorithms.gaussian.gaussian_sum import GaussianBelief, GaussianSum
from nestrack.algorithms.multiple.mpf import MultipleFilter
from nestrack.algorithms.particle.cloud import CloudFilter
from nestrack.algorithms.support import whole_columns
from nestrack.kernels.core.arrays import Reals
from nestrack.kernels.particles.weights import LARGEST

_FITTED_DRAWS = 2048
# The keys of a row's steps are near each other, so a hand-over takes its own from far away.
_HAND_OVER = 1 << 53


def from_draws(
    sampler: CloudFilter | MultipleFilter, draw: Callable[[int], Reals], key: int, effort: int = 1
) -> Belief:
    """Return a particle filter's belief, given a function for so many (columns, count) draws."""
    if isinstance(sampler, MultipleFilter):
        count = sampler.settings.particles or 0
        draws = np.nan_to_num(draw(count)).clip(-LARGEST / 2, LARGEST / 2)
        return sampler.rebuild([draws, np.zeros((sampler.particle_count // count, count))])
    count = max(sampler.particle_count // sampler.group_size, 1) * sampler.group_size * effort
    # Relatives are drawn side by side. Dealt out in turn, they give each group a fair sample, and
    # stay in an order in which resampling adds little noise.
    draws = draw(count).take(np.arange(count).reshape(sampler.group_size, -1).T.ravel(), axis=1)
    return sampler.from_particles(draws, np.full(count, -math.log(count)), sampler.group_size)


class Switching(Filter):
    def __init__(self, gaussian: GaussianSum, sampler: CloudFilter | MultipleFilter) -> None:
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

    def running(self, belief: Belief | None) -> Filter:
        return self.gaussian if belief is None or type(belief) is GaussianBelief else self.sampler

    def hand_over(self, belief: Belief | None, step: Step) -> tuple[Filter, Belief | None]:
        # The multiple filter can't be widened, so it leaves a search's rows to the sum.
        sampled = step.sampled and not (step.rounds and isinstance(self.sampler, MultipleFilter))
        wanted, key = self.sampler if sampled else self.gaussian, step.key ^ _HAND_OVER
        if belief is None or self.running(belief) is wanted:
            return wanted, belief
        if sampled:
            draw = partial(self._draw, belief, step.scalars, key)
            return wanted, from_draws(self.sampler, draw, key, step.effort)
        return wanted, self.gaussian.from_sample(self.sampler.sample(belief, _FITTED_DRAWS, key))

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

    def densities(self, belief: Belief) -> Reals | None:
        return None if type(belief) is GaussianBelief else self.sampler.densities(belief)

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
