"""What the filters that keep one weighted cloud of full states have in common."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, cast

import numpy as np

from nestrack.algorithms.base import START, STAY, Belief, Filter, Points, Split, Step
from nestrack.algorithms.particle.tapes import Tapes
from nestrack.algorithms.state_space import StateSpace
from nestrack.kernels.core.arrays import NO_INDICES, NO_MATRIX, NO_VECTOR, Indices, Ints, Reals
from nestrack.kernels.core.instructions import BLOCK
from nestrack.kernels.core.threads import spread
from nestrack.kernels.particles.cloud_moments import angle_moments, effective_share
from nestrack.kernels.particles.groups import weigh_groups
from nestrack.kernels.particles.resampling import SCHEMES, STRATIFIED, allocate_range, resample
from nestrack.kernels.particles.weights import LOG_SCALE, MOMENTS, SQUARES, advance_range, summarise
from nestrack.model import Model
from nestrack.settings import FilterSettings


@dataclass(slots=True, eq=False)
class CloudBelief(Belief):
    cloud: Reals
    """(columns + 2, particles): the values, the log weights, and the weights in a block's scale."""
    summary: Reals
    """The sums over the whole cloud, and over each block, as in `kernels.particles.weights`."""
    width: int
    """How many consecutive particles form a group."""
    outer_ess: float = 0.0
    """The ESS of the groups' weights, if the step found it along the way."""
    predicts: bool = False
    """Whether, without their weights, the particles are draws of the step's prediction."""

    @property
    def groups(self) -> int:
        return int(self.cloud.shape[1] // self.width)


class CloudFilter(Filter):
    """Starts, weighs, samples and stores a cloud. Subclasses say how it moves."""

    has_cloud: ClassVar[bool] = True
    fuses = False
    """Whether each ordinary step is one call of `bootstrap_step` or of `nested_step`."""
    repeats, resamples_first = 0, False
    """The arguments of the latter that differ between nested filters."""

    def __init__(self, model: Model, settings: FilterSettings, splits: Sequence[Split]) -> None:
        super().__init__(model, settings, splits)
        self.tapes = Tapes(model, self.layout)
        self.scheme = SCHEMES[str(settings.resampling)]
        self.resample_below = settings.resample_below or 0.0
        self._columns = len(model.columns)
        self.angles = [at for at, name in enumerate(model.columns) if name in model.angles]
        self._rotations = np.flatnonzero(self.space.rotations).tolist()
        self._angles_backwards = self.angles[::-1]
        self._features = self._columns + len(self.angles)

    @property
    def belief_bytes(self) -> int:
        return 8 * (self._columns + 3) * self.particle_count

    @property
    def renewable_columns(self) -> Sequence[str]:
        return self.model.states

    def joint(self, belief: Belief) -> CloudBelief:
        """Return one of this filter's beliefs as one cloud of full states."""
        return cast(CloudBelief, belief)

    def fused_tapes(self, step: Step) -> tuple[Ints, ...]:
        """Return the tape that moves and weighs in such a step, and then any two outer ones."""
        return (self.tapes.advance(step.motion, step.observed, (), step.guided),)

    def predicts(self, step: Step) -> bool:
        """Tell whether a step, if it resamples, moves even particles by the model alone."""
        return self.fuses and not (step.guided or self.model.proposal)

    def step_each(self, belief: Belief | None, step: Step) -> Belief:
        """Apply a step to each particle by itself, with no resampling."""
        tape = self.tapes.advance(step.motion, step.observed, (), step.guided)
        if belief is None or step.motion == START:
            count = self.particle_count * step.effort
            return self.advance(tape, step, NO_MATRIX, count, self.group_size, -math.log(count))
        old = self.joint(belief)
        cloud, total = old.cloud, old.summary.item(0, LOG_SCALE)
        return self.advance(tape, step, cloud, cloud.shape[1], old.width, -total, cloud[-2])

    def advance(
        self,
        tape: Ints,
        step: Step,
        old: Reals,
        count: int,
        width: int,
        offset: float,
        log_weights: Reals = NO_VECTOR,
        ancestors: Indices = NO_INDICES,
        shared: Reals = NO_MATRIX,
    ) -> CloudBelief:
        """Run a tape into a new cloud, whose weights start at exp(`offset` + `log_weights`)."""
        cloud, summary = self.allocate(count)
        ranges = spread(
            advance_range, count, count, tape, step.scalars, step.key, old, ancestors, shared,
            width, log_weights, offset, cloud, summary, grain=BLOCK,
        )  # fmt: skip
        if ranges > 1:
            summarise(summary)
        return self.belief(cloud, summary, width)

    def allocate(self, count: int) -> tuple[Reals, Reals]:
        rows = 1 - (-count // BLOCK)
        return np.empty((self._columns + 2, count)), np.empty((rows, MOMENTS + 2 * self._features))

    def belief(self, cloud: Reals, summary: Reals, width: int) -> CloudBelief:
        totals = summary[0].tolist()
        middle = MOMENTS + self._features
        mean, std = totals[MOMENTS:middle], totals[middle:]
        if self.angles:
            self.from_features(mean, std)
        ess = effective_share(totals[SQUARES], cloud.shape[1])
        belief = CloudBelief(totals[LOG_SCALE], ess, mean, std, cloud, summary, width)
        if self._rotations and not belief.is_impossible:
            self._average_rotations(belief)
        return belief

    def _average_rotations(self, belief: CloudBelief) -> None:
        """The mean of rotation vectors is not the vector of the mean rotation."""
        at, weights = self._rotations, self.weights(belief)[0]
        alive, space = weights > 0, StateSpace(self.space.kinds[self._rotations])
        means, stds = space.moments(belief.cloud[at][:, alive], weights[alive])
        for column, mean, std in zip(at, means.tolist(), stds.tolist(), strict=True):
            belief.mean[column], belief.std[column] = mean, std

    def from_features(self, mean: list[float], std: list[float]) -> None:
        """Turn the moments of each angle's cosine, and its sine at the end, into its own."""
        for at in self._angles_backwards:
            mean[at], std[at] = angle_moments(mean[at], mean.pop(), std[at], std.pop())

    def ancestors(self, belief: Belief, count: int, scheme: int, key: int) -> Indices:
        """Resample the whole cloud."""
        joint, chosen = self.joint(belief), np.empty(count, np.uint32)
        if scheme <= STRATIFIED:
            spread(allocate_range, count, count, joint.cloud, joint.summary, scheme, key, chosen)
        else:
            resample(self.weights(joint)[0], scheme, key, chosen)
        return chosen

    def weights(self, belief: Belief) -> tuple[Reals, Reals, float]:
        """Return the weights of the particles, those of the groups, and the groups' ESS."""
        joint = self.joint(belief)
        count = joint.cloud.shape[1]
        weights, of_groups = np.empty(count), np.empty(count // joint.width)
        return weights, of_groups, weigh_groups(joint.cloud, joint.summary, weights, of_groups)

    def points(self, belief: Belief) -> Points | None:
        return Points(self.joint(belief).cloud[:-2], self.weights(belief)[0])

    def covariance(self, belief: Belief) -> Reals:
        states, weights = len(self.model.states), self.weights(belief)[0]
        alive = weights > 0
        gaps = self.space.minus(self.joint(belief).cloud[:-2, alive], belief.mean)[:states]
        std = np.array(belief.std[:states])
        gaps *= np.sqrt(weights[alive]) / np.where(std > 0, std, np.inf)[:, None]
        # einsum, unlike BLAS, sums in an order that doesn't depend on threads.
        return covariance_from(np.einsum("ik,jk->ij", gaps, gaps), std)

    def sample(self, belief: Belief, count: int, key: int) -> Reals:
        cloud = self.joint(belief).cloud
        return cloud[:-2].take(self.ancestors(belief, count, STRATIFIED, key), axis=1)

    def from_particles(self, columns: Reals, log_weights: Reals, width: int) -> CloudBelief:
        """Return the belief of a (columns, particles) matrix. Its `loglik` is the total weight."""
        step = Step(STAY, self.layout.vector({}), 0, 0)
        tape = self.tapes.advance(STAY, 0)
        return self.advance(tape, step, columns, len(log_weights), width, 0.0, log_weights)

    def from_draws(self, draw: Callable[[int], Reals], effort: int = 1) -> Belief:
        width = self.group_size
        count = max(self.particle_count // width, 1) * width * effort
        # Relatives are drawn side by side. Dealt out in turn, they give each group a fair sample,
        # and stay in an order in which resampling adds little noise.
        draws = draw(count).take(np.arange(count).reshape(width, -1).T.ravel(), axis=1)
        return self.from_particles(draws, np.full(count, -math.log(count)), width)

    def export(self, belief: Belief) -> list[Reals]:
        joint = self.joint(belief)
        return [joint.cloud[:-1].reshape(self._columns + 1, -1, joint.width)]

    def rebuild(self, arrays: list[Reals]) -> Belief:
        (stored,) = arrays
        rows, groups, width = stored.shape
        if rows != self._columns + 1 or width != self.group_size or not groups:
            raise ValueError("a cloud has the wrong shape")
        flat = stored.reshape(rows, -1)
        belief = self.from_particles(flat[:-1], flat[-1], width)
        if belief.is_impossible:
            raise ValueError("a cloud has no weight")
        return belief


def covariance_from(products: Reals, std: Reals) -> Reals:
    """Return the covariance that has the correlations of `products`, and `std` on its diagonal."""
    lengths = np.sqrt(products.diagonal())
    scales = std / np.where(lengths > 0, lengths, np.inf)
    with np.errstate(over="ignore", invalid="ignore"):
        covariance: Reals = np.nan_to_num(products * np.outer(scales, scales))
    return covariance
