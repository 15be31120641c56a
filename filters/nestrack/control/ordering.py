"""Choose the split for each move with Exp3 or Hedge (Auer et al., 1998; Ahmed et al., 2012).

Exp3 runs one split per move and learns only about that one. Hedge runs them all from the same
cloud, carries on with one, and learns about each. This works out what a split earns on a row, and
`kernels.controllers.bandit` does the rest.
"""

import math
from dataclasses import replace

from nestrack.algorithms.base import MOVE, Belief, Step
from nestrack.algorithms.nested.base import NestedFilter
from nestrack.control.adaptation.surprise import Surprise
from nestrack.control.stepping import Stepper
from nestrack.kernels.controllers import controller_state as at
from nestrack.kernels.controllers.bandit import weigh_splits
from nestrack.kernels.core.arrays import Reals
from nestrack.settings import OrderingSettings


class Ordering:
    def __init__(
        self, stepper: Stepper, algorithm: NestedFilter, settings: OrderingSettings,
        options: Reals, state: Reals,
    ) -> None:  # fmt: skip
        """It fills in its own part of the `options`, and of a fresh `state`."""
        self._stepper, self._filter, self._reward = stepper, algorithm, settings.reward
        self.hedges, self._count = settings.policy == "hedge", len(algorithm.splits)
        self.trials: tuple[Belief, ...] = ()
        self._surprise = Surprise(algorithm) if settings.reward == "prediction" else None
        self._options, self._state = options, state
        by_split = state[at.SPLITS_AT :][: at.SPLIT_SIZE * self._count].reshape(self._count, -1)
        self._forms, self._probabilities = by_split[:, at.FORM], by_split[:, at.PROBABILITY]
        self.needs_steps = self.hedges or self._surprise is not None
        """Whether what a split earns takes further steps."""

        options[[at.SPLITS, at.HEDGES, at.ETA]] = self._count, self.hedges, settings.eta or 0.0
        options[at.GAMMA] = 0.0 if self.hedges else settings.gamma or 0.0
        options[at.REWARD] = at.REWARD_KINDS[str(settings.reward)]
        state[at.CHANCE], self._probabilities[:] = 1.0, 1 / self._count
        self._forms[:] = range(self._count)

    @property
    def chosen(self) -> int:
        return int(self._state[at.CHOSEN])

    def probabilities(self) -> list[float]:
        """Return the chance of each split, before exploration is mixed in."""
        return self._probabilities.tolist()  # type: ignore[no-any-return]

    def form(self, split: int) -> int:
        """Return where the form in which a split now runs is, among the stepper's splits.

        Giving a group one value of states that it had spread out leaves it few distinct particles,
        and a slow model takes long to regain them. So only the favourite does that: a split that
        is merely being tried shares its noise instead.
        """
        return int(self._forms[split])

    def earn(self, before: Belief, step: Step, after: Belief, earned: Reals) -> None:
        """Note what the chosen split earned by a step. Hedge makes it under the others too."""
        chosen = self.chosen
        if not self.hedges:
            earned[chosen] = self._earned(before, step, after)
            return
        if not self._state[at.ON_TRIAL]:
            self.trials = (before,) * self._count if step.motion == MOVE else ()
        beliefs = []
        for split, old in enumerate(self.trials):
            own = replace(step, split=self._stepper.splits[self.form(split)])
            beliefs.append(after if split == chosen else self._filter.apply(old, own))
            if beliefs[-1].is_impossible:
                return
            earned[split] = self._earned(old, own, beliefs[-1])
        self.trials = tuple(beliefs)

    def _earned(self, before: Belief, step: Step, after: Belief) -> float:
        if self._reward == "ess":
            return self._filter.outer_ess(after)
        if not step.observed:
            return 0.0
        if self._surprise is None:
            return after.loglik
        predicted = self._filter.apply(before, replace(step, observed=0))
        if predicted.is_impossible:
            return math.inf
        sample = self._filter.sample(predicted, self._filter.particle_count, step.key + 15)
        return self._surprise.squared_error(sample, step)

    def tally_of(self, stored: float, belief: Belief | None) -> float:
        """Return a stored trial's tally. Format 2 has only the belief where that is its ESS."""
        return self._filter.outer_ess(belief) if belief and self._reward == "ess" else stored

    def weigh(self, state: Reals) -> None:
        """Complete a stored state, which has only the gains."""
        weigh_splits(self._options, state)
