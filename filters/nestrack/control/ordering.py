"""Choose the split for each move with Exp3 or Hedge (Auer et al., 1998; Ahmed et al., 2012).

Exp3 runs one split per move and learns only about that one. Hedge runs them all from the same
cloud, carries on with one, and learns about each. A split is judged at the next move, so that
observations which come in later rows at the same time count for it.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Annotated

from pydantic import Field

from nestrack.algorithms.base import MOVE, Belief, Step
from nestrack.algorithms.nested.base import NestedFilter
from nestrack.control.adaptation.surprise import Surprise
from nestrack.control.stepping import Bounded, Count, Purpose, Stepper
from nestrack.kernels.core.random import python_uniform
from nestrack.settings import OrderingSettings

# Gains fade by this factor per reward, so that a change in the stream is followed.
_FORGETTING = 0.99
# The α of the paper's reward α / (α + ε²).
_ALPHA = 0.001
# The rewards over which their mean and spread are taken.
_MEMORY = 50


@dataclass(slots=True)
class Trial:
    """One split's run since the last move."""

    split: Count
    belief: Belief
    tally: Bounded = 0.0
    """The log-likelihood, or the squared prediction error, so far."""


@dataclass(slots=True)
class OrderingState:
    gains: list[Bounded]
    chosen: Count = 0
    chance: Annotated[float, Field(gt=0, le=1)] = 1.0
    """The probability with which `chosen` was drawn."""
    trials: list[Trial] = field(default_factory=list)
    observed: bool = False
    rewards: Count = 0
    centre: Bounded = 0.0
    spread: Bounded = 0.0


class Ordering:
    def __init__(
        self, stepper: Stepper, algorithm: NestedFilter, settings: OrderingSettings
    ) -> None:
        self.state = OrderingState([0.0] * len(algorithm.splits))
        self._stepper = stepper
        self._filter = algorithm
        self._hedge = settings.policy == "hedge"
        self._gamma = 0.0 if self._hedge else settings.gamma or 0.0
        self._eta = settings.eta or 0.0
        self._reward = settings.reward
        self._weighed: list[float] = []  # The gains that `_chances` were computed from.
        self._chances: list[float] = []
        self._share = 1.0  # Of the newest reward in the running mean and spread.
        self._surprise = Surprise(algorithm) if settings.reward == "prediction" else None

    def probabilities(self) -> list[float]:
        """Return the chance of each split, before exploration is mixed in."""
        gains = self.state.gains
        if gains != self._weighed:
            top = max(gains)
            weights = [math.exp(self._eta * (gain - top)) for gain in gains]
            total = sum(weights)
            self._weighed, self._chances = gains.copy(), [weight / total for weight in weights]
        return self._chances.copy()

    def check(self) -> None:
        state, splits = self.state, len(self._filter.splits)
        if len(state.gains) != splits or len(state.trials) > splits:
            raise ValueError("the ordering has the wrong number of splits")
        if max([state.chosen, *(trial.split for trial in state.trials)]) >= splits:
            raise ValueError("the ordering names an unknown split")

    def form(self, split: int) -> int:
        """Return where the form in which a split now runs is, among the stepper's splits.

        Giving a group one value of states that it had spread out leaves it few distinct particles,
        and a slow model takes long to regain them. So only the favourite does that: a split that
        is merely being tried shares its noise instead.
        """
        gains = self.state.gains
        return split if gains[split] == max(gains) else split + len(gains)

    def choose(self, index: int) -> None:
        """Before a move, reward the last split and draw the next; or keep one that is untested.

        This is the loop of the paper's figure 5, entered where the reward arrives.
        """
        state = self.state
        if state.trials and not state.observed:
            return
        if len(state.trials) == 1 and not self._hedge:
            self._reward_the_chosen()
        elif state.trials:
            self._reward_all()
        state.trials, state.observed = [], False
        state.chosen, state.chance = self._draw(self.probabilities(), index)

    def _draw(self, probabilities: list[float], index: int) -> tuple[int, float]:
        """Mix in Exp3's exploration; return a split, and the chance that it had."""
        point = python_uniform(self._stepper.key(index, Purpose.SPLIT))
        for split, probability in enumerate(probabilities):  # noqa: B007
            chance = (1 - self._gamma) * probability + self._gamma / len(probabilities)
            point -= chance
            if point < 0:
                break
        return split, 1e-6 if chance < 1e-6 else 1.0 if chance > 1 else chance

    def follow(self, before: Belief, step: Step, after: Belief) -> None:
        """Take note of a step under the chosen split; for Hedge, make it under the others too."""
        state = self.state
        if step.motion == MOVE and not state.trials:
            if self._hedge:
                state.trials = [Trial(split, before) for split in range(len(state.gains))]
            else:
                state.trials = [Trial(state.chosen, before)]
        state.observed |= bool(step.observed)
        for trial in state.trials:
            own, old = step, trial.belief
            if trial.split == state.chosen:
                trial.belief = after
            else:
                own = replace(step, split=self._stepper.splits[self.form(trial.split)])
                trial.belief = self._filter.apply(old, own)
            if trial.belief.loglik == -math.inf:
                return self.abandon()
            if step.observed and self._reward != "ess":
                gain = self._error(old, own) if self._surprise else trial.belief.loglik
                trial.tally = min(max(trial.tally + gain, -1e50), 1e50)
        return None

    def abandon(self) -> None:
        """Give no reward for this move: an outlier or a rescue says little about the split."""
        self.state.trials = []

    def _error(self, before: Belief, step: Step) -> float:
        predicted = self._filter.apply(before, replace(step, observed=0))
        if self._surprise is None or predicted.loglik == -math.inf:
            return math.inf
        sample = self._filter.sample(predicted, self._filter.particle_count, step.key + 15)
        return self._surprise.squared_error(sample, step)

    def _reward_the_chosen(self) -> None:
        """Exp3 divides its one reward by its chance, so that on average it gains as Hedge would."""
        state = self.state
        (trial,) = state.trials
        reward = self.reward_of(trial)
        if self._reward != "prediction":
            self._add_to_centre(reward)
            self._add_to_spread(abs(reward - state.centre))
            reward = self._standardised(reward - state.centre)
        state.gains = [gain * _FORGETTING for gain in state.gains]
        state.gains[trial.split] += reward / state.chance

    def _reward_all(self) -> None:
        """Hedge has tried every split on the same row, so it measures them against each other."""
        state = self.state
        rewards = [self.reward_of(trial) for trial in state.trials]
        if self._reward != "prediction":
            mean = sum(rewards) / len(rewards)
            self._add_to_centre(mean)
            self._add_to_spread(max(abs(reward - mean) for reward in rewards))
            rewards = [self._standardised(reward - mean) for reward in rewards]
        state.gains = [gain * _FORGETTING for gain in state.gains]
        for trial, reward in zip(state.trials, rewards, strict=True):
            state.gains[trial.split] += reward

    def reward_of(self, trial: Trial) -> float:
        if self._reward == "ess":
            return self._filter.outer_ess(trial.belief)
        return trial.tally if self._reward == "likelihood" else _ALPHA / (_ALPHA + trial.tally)

    def _add_to_centre(self, reward: float) -> None:
        state = self.state
        state.rewards += 1
        self._share = 1 / state.rewards if state.rewards < _MEMORY else 1 / _MEMORY
        state.centre += self._share * (reward - state.centre)

    def _add_to_spread(self, gap: float) -> None:
        self.state.spread += self._share * (gap - self.state.spread)

    def _standardised(self, gap: float) -> float:
        """Measure a reward's gap from the usual against the running spread, and clip it to ±1."""
        score = gap / (2 * self.state.spread + 1e-9)
        return -1.0 if score < -1 else 1.0 if score > 1 else score
