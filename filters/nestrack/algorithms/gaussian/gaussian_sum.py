"""The Gaussian sum filter (Alspach and Sorenson, 1972), whose components adapt to the model.

It stays one Gaussian while the model is nearly linear over its spread, splits where the model
bends, and merges again. A discrete mode has components of its own, as in the interacting multiple
model filter. A sensor that isn't Gaussian is weighed by quadrature, and a mixture by its parts.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, cast

import numpy as np

from nestrack.algorithms.base import (
    MOST_EVALUATIONS,
    MOVE,
    START,
    STAY,
    Belief,
    Filter,
    Split,
    Step,
    Widening,
)
from nestrack.algorithms.gaussian.any_rotation import TILTS
from nestrack.algorithms.gaussian.draws import MOST_BRANCHES
from nestrack.algorithms.gaussian.programs import NO_PROGRAM, Programs
from nestrack.algorithms.gaussian.stiff_moves import stiffly_moved
from nestrack.algorithms.mixtures import GaussianMixture, fit_mixture
from nestrack.algorithms.support import Support
from nestrack.errors import SettingsError
from nestrack.kernels.core.arrays import NO_MATRIX, Ints, Reals
from nestrack.kernels.gaussian.gaussian_sum import (
    EVIDENCE,
    LEFT_IN_UPDATE,
    MOST_NONLINEARITY,
    ROOM,
    SPLITS,
    SUMMARY_SIZE,
    gaussian_step,
    summarise,
)
from nestrack.kernels.gaussian.reduction import CHEAP, MODE, reduce
from nestrack.model import Model
from nestrack.model.language.graph import leaves
from nestrack.model.tapes.evaluation import evaluate
from nestrack.settings import FilterSettings

# A row takes cubic time in the number of states.
MOST_STATES = 300
_NOTHING = np.ones(1), np.empty((1, 1, 0))
# The nonlinearity left in an update at which its stages end.
_STRAIGHT = 0.3
# A sum of many usually seems nonlinear since it has many peaks, which stages don't help.
_FEW, _MOST_NONLINEARITY_OF_MANY = 8, 5.0
# With this many splits a step costs about as much as one of the default particle filter.
_MANY_SPLITS = 32
_MOST_STAGES, _KEPT_IN_STAGES = 12, 24
_FINER = 4


def default_components(model: Model) -> int:
    """Return a number that keeps a full sum's row at a few milliseconds."""
    return min(200, math.ceil(900 / len(model.columns) ** 2))


@dataclass(slots=True, eq=False)
class GaussianBelief(Belief):
    """Laid out as in `kernels.gaussian.gaussian_sum`."""

    weights: Reals
    gaussians: Reals
    """(components, 1 + columns, columns): each one's mean, then the root of its covariance."""
    summary: Reals

    @property
    def components(self) -> tuple[Reals, Reals]:
        return self.weights, self.gaussians

    @property
    def gaussians_handled(self) -> int:
        """About how many Gaussians its step worked through."""
        return len(self.weights) + 3 * int(self.summary[SPLITS])


def _own(belief: Belief) -> GaussianBelief:
    return cast(GaussianBelief, belief)


class GaussianSum(Filter):
    defaults: ClassVar[dict[str, Any]] = {"components": None}

    def __init__(self, model: Model, settings: FilterSettings, splits: Sequence[Split]) -> None:
        super().__init__(model, settings, ())
        self._size = len(model.columns)
        try:
            if self._size > MOST_STATES:
                raise SettingsError(f"it has over {MOST_STATES} states")
            self.programs = Programs(model, self.layout, self._limit_branches())
        except SettingsError as error:
            cause = f"{settings.kind} can't take this model, since {error.detail}; use auto"
            raise SettingsError(cause) from None
        self.kinds = self.programs.kinds
        self.evaluations_each = 300 + 5 * self._size**2
        """Moving, weighing and merging one Gaussian takes as long as this many particles."""
        self.most = self._limit_components()
        """The most that a step keeps; 0 if it keeps one and never splits it."""
        self._support = Support(model, self.layout, constants_only=True)
        self.has_bounds = self._support.has_bounds
        noises = len(leaves(self.programs.motion.columns.values(), "gauss"))
        self._variables = self._size + max(noises, self._size)

    def _limit_branches(self) -> int:
        return MOST_BRANCHES

    def _limit_components(self) -> int:
        branches = len(self.programs.motion)
        usual = min(default_components(self.model), 200 // branches)
        least = MOST_BRANCHES if self.programs.has_switches else branches
        if self.model.rotations:
            least = max(least, TILTS)
        self.settings.components = self.settings.components or max(usual, least)
        return self.settings.components

    @property
    def particle_count(self) -> int:
        """The sigma points of a full sum, about."""
        return 2 * self._variables * max(self.most, 1) * len(self.programs.motion)

    @property
    def belief_bytes(self) -> int:
        """Includes a third of what a step works in."""
        kept, variables = max(self.most, 1), self._variables
        room = kept * (len(self.programs.motion) + ROOM) + len(self.programs.prior)
        return 8 * (kept * (self._size + 1) ** 2 + (room + 4) * variables**2 // 2)

    def step(self, belief: Belief | None, step: Step) -> Belief:
        if belief is None or step.motion == START:
            before, move = _NOTHING, self.programs.start
        else:
            before = _own(belief).components
            move = self.programs.move if step.motion == MOVE else NO_PROGRAM
        if self.programs.has_switches:
            for switch in self.programs.switches(START if belief is None else step.motion):
                moved = self._run(move, NO_PROGRAM, before, step)
                if moved.loglik == -math.inf:
                    return moved
                before, move = moved.components, switch
        if not step.observed:
            return self._run(move, NO_PROGRAM, before, step)
        return self._move_and_weigh(move, before, step, self.bounds(step.scalars))

    def stiffly_moved(self, belief: Belief, first: Step) -> Belief | None:
        assert self.substeps
        if self.model.rotations:  # The points of a whole move take every state for a plain number.
            return None
        if (belief := self.step(belief, first)).is_impossible:
            return None
        moved = stiffly_moved(self.mixture(belief), self.substeps, first.scalars)
        return moved and self.from_mixture(moved)

    def bounds(self, scalars: Reals) -> Reals:
        """Return what each column can't leave, as (columns, 2); or nothing, if all are free."""
        return self._support.bounds(scalars) if self.has_bounds else NO_MATRIX

    def _move_and_weigh(
        self, move: Ints, before: tuple[Reals, ...], step: Step, bounds: Reals
    ) -> GaussianBelief:
        after = None
        for sense in self.programs.sensing(step.observed):
            last, after = after, self._run(move, sense, before, step, bounds)
            left = after.summary[LEFT_IN_UPDATE]
            if left > MOST_NONLINEARITY and (self.most or step.rounds):
                moved, better = self._run(move, NO_PROGRAM, before, step), None
                if len(before[0]) <= _FEW or left > _MOST_NONLINEARITY_OF_MANY:
                    better = self._weigh_in_stages(moved, left, sense, step, bounds)
                after = better or self._weigh_finely(moved, after, sense, step, bounds) or after
            if last:
                after.summary[:SUMMARY_SIZE] += last.summary[:SUMMARY_SIZE]
                after.loglik += last.loglik
            if after.loglik == -math.inf:
                break
            move, before = NO_PROGRAM, after.components
        assert after is not None
        return after

    def _run(
        self,
        move: Ints,
        sense: Ints,
        before: tuple[Reals, ...],
        step: Step,
        bounds: Reals = NO_MATRIX,
        power: float = 1.0,
        finer: int = 1,
    ) -> GaussianBelief:
        most = finer * self.most if power == 1 else min(self.most, _KEPT_IN_STAGES)
        if step.substeps > 1 and len(move):  # Each sub-step may split every component.
            affordable = MOST_EVALUATIONS // (4 * self.evaluations_each * step.substeps)
            most = min(most, max(affordable, MOST_BRANCHES if MODE in self.kinds else 1))
        summary = np.empty(SUMMARY_SIZE + 2 * self._size + len(self.model.observations))
        weights, gaussians = gaussian_step(
            move,
            sense,
            step.scalars,
            self.kinds,
            bounds,
            most,
            power,
            before[0],
            before[1],
            summary,
        )
        return self._belief(weights, gaussians, summary)

    def _belief(self, weights: Reals, gaussians: Reals, summary: Reals) -> GaussianBelief:
        numbers, middle = summary.tolist(), SUMMARY_SIZE + self._size
        mean, std = numbers[SUMMARY_SIZE:middle], numbers[middle : middle + self._size]
        return GaussianBelief(numbers[EVIDENCE], 1.0, mean, std, weights, gaussians, summary)

    def _weigh_in_stages(
        self, moved: GaussianBelief, left: float, sense: Ints, step: Step, bounds: Reals
    ) -> GaussianBelief | None:
        """Apply a likelihood in powers that sum to 1, each as blurred as the bends that are left.

        That leads a vague prior to where a sharp sensor is nearly linear. Where the bends don't
        shrink, stages would only count their error several times, so this returns None.
        """
        remaining, evidence = 1.0, 0.0
        for _ in range(_MOST_STAGES):
            power = remaining / max(math.expm1(left), 2)
            moved = self._run(NO_PROGRAM, sense, moved.components, step, power=power)
            remaining, evidence = remaining - power, evidence + moved.loglik
            final = self._run(NO_PROGRAM, sense, moved.components, step, bounds, remaining)
            final.loglik += evidence
            left, earlier = final.summary[LEFT_IN_UPDATE], left
            if final.loglik == -math.inf or left > earlier - 0.5:
                break
            if left < _STRAIGHT:
                return final
        return None

    def _weigh_finely(
        self, moved: GaussianBelief, at_once: GaussianBelief, sense: Ints, step: Step, bounds: Reals
    ) -> GaussianBelief | None:
        """Weigh with more room for splitting, if that ran out and a few times more should do.

        A bend's variance goes as the fourth power of a component's width.
        """
        cured = 4 / self._size * math.log(_FINER)
        is_full = at_once.summary[SPLITS] >= self.most > 0
        if not is_full or at_once.summary[LEFT_IN_UPDATE] > MOST_NONLINEARITY + cured:
            return None
        fine = self._run(NO_PROGRAM, sense, moved.components, step, bounds, finer=_FINER)
        fine.weights, fine.gaussians = self._reduced(*fine.components)
        return fine

    def _reduced(self, weights: Reals, gaussians: Reals) -> tuple[Reals, Reals]:
        """Return a sum with no more components than are kept. The given arrays are overwritten."""
        reduce(weights, gaussians, self.kinds, max(self.most, 1), CHEAP)
        kept = weights > 0
        return weights[kept] / weights.sum(), gaussians[kept]

    def weigh_widened(self, moved: Belief, step: Step, widening: Widening, key: int) -> Belief:
        wider = self.from_mixture(self.mixture(moved).widened(widening.spread))
        bounds = widening.bounds if np.isfinite(widening.bounds).any() else NO_MATRIX
        return self._move_and_weigh(
            NO_PROGRAM, wider.components, replace(step, motion=STAY), bounds
        )

    def nonlinearity(self, belief: Belief) -> float:
        """Return 0 if a belief's step was linear, and up to 1 if it split or erred a lot."""
        splits, in_move, in_update = _own(belief).summary[SPLITS:SUMMARY_SIZE].tolist()
        return float(min(splits / _MANY_SPLITS + in_move + in_update, 1.0))

    def least_count_variance(self, belief: Belief, step: Step) -> float:
        """Return how small a count a move from a belief takes for Gaussian; infinity for none."""
        if not self.programs.motion.count_variances:
            return math.inf
        mean = np.array(belief.mean)[:, None]
        return float(
            np.nan_to_num(evaluate(self.programs.least_count, step.scalars, 1, mean).item())
        )

    def scores(self, belief: Belief) -> Reals:
        """Return the standardised innovations of a belief's step, if one Gaussian was weighed."""
        return _own(belief).summary[SUMMARY_SIZE + 2 * self._size :]

    def mixture(self, belief: Belief) -> GaussianMixture:
        weights, gaussians = _own(belief).components
        return GaussianMixture(weights, gaussians[:, 0], gaussians[:, 1:], self.kinds)

    def from_mixture(self, mixture: GaussianMixture, key: int = 0) -> GaussianBelief:
        """Return the belief of a mixture, reduced to as many components as are kept."""
        weights = mixture.weights / mixture.weights.sum()
        gaussians = np.concatenate([mixture.means[:, None], mixture.roots], axis=1)
        return self._summarised(*self._reduced(weights, gaussians))

    def from_sample(self, sample: Reals) -> Belief:
        """Return the belief of a sum that is fitted to (columns, count) draws."""
        modes = self.kinds == MODE
        return self.from_mixture(fit_mixture(sample, self.kinds, modes, max(self.most, 1)))

    def _summarised(self, weights: Reals, gaussians: Reals) -> GaussianBelief:
        summary = np.full(SUMMARY_SIZE + 2 * self._size + len(self.model.observations), math.nan)
        summary[:SUMMARY_SIZE], gaussians = 0.0, np.array(gaussians, order="C")
        summarise(self.kinds, weights, gaussians, summary)
        return self._belief(weights, gaussians, summary)

    def covariance(self, belief: Belief) -> Reals:
        states = len(self.model.states)
        return self.mixture(belief).covariance(belief.mean, belief.std)[:states, :states]

    def sample(self, belief: Belief, count: int, key: int) -> Reals:
        return self.mixture(belief).sample(count, key)

    def export(self, belief: Belief) -> list[Reals]:
        return list(_own(belief).components)

    def rebuild(self, arrays: list[Reals]) -> Belief:
        weights, gaussians = arrays
        shaped = weights.ndim == 1 and gaussians.shape == (len(weights), self._size + 1, self._size)
        if not (shaped and 0 < len(weights) <= max(self.most, 1)):
            raise ValueError("the Gaussians have the wrong shape")
        sound = (weights > 0).all() and abs(weights.sum() - 1) < 1e-6
        if not sound or (belief := self._summarised(weights, gaussians)).loglik == -math.inf:
            raise ValueError("the Gaussians are not finite, or their weights don't sum to 1")
        return belief
