"""A *link* gives the state before a move, given the state after it and the rows up to then.

Between single Gaussians it is the step of Rauch, Tung and Striebel (1965), on the sigma points that
the filter itself used; that is exact for a linear model.

Anywhere else it is backward simulation (Godsill, Doucet and West, 2004), with a backward kernel
that is learned rather than evaluated. Draws of the belief are moved by the model, and a regression
tree learns from those pairs where a state came from. That needs no transition density, so it
serves singular noise, counts and sub-steps, and any filter that can be sampled. With one leaf it
is the ensemble smoother of Evensen and van Leeuwen (2000).
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nestrack.algorithms.smoothing.marginals import Marginal, centred
from nestrack.algorithms.state_space import StateSpace
from nestrack.algorithms.support import continuous
from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.posterior.regression_tree import draw, grow
from nestrack.kernels.posterior.rts import step_back
from nestrack.model.tapes.evaluation import uniforms

# Modes and counts are cut first: no slope stands in for a change of mode.
_EMPHASIS_ON_WHOLE = 4.0
# A draw strays if it lies this share of their range beyond the filter's draws. If fewer than so
# many don't, it is the filter that was off.
_MARGIN, _FEWEST_WITHIN = 0.1, 1 / 8


class Link(ABC):
    @abstractmethod
    def back(self, after: Marginal) -> Marginal:
        """Return the distribution before the move, given that after it."""


class SameState(Link):
    """Nothing moved."""

    def back(self, after: Marginal) -> Marginal:
        return after


class NoLink(Link):
    """What came after says nothing of what was before."""

    def __init__(self, filtered: Marginal) -> None:
        self._filtered = filtered

    def back(self, after: Marginal) -> Marginal:
        return self._filtered


class GaussianLink(Link):
    def __init__(self, link: Reals, space: StateSpace) -> None:
        """`link` is as in `kernels.posterior.rts`."""
        self._link, self._space = link, space

    def back(self, after: Marginal) -> Marginal:
        gaussian = after.gaussian(self._space)
        before = np.empty(gaussian.shape)
        step_back(self._link, gaussian, self._space.kinds, before)
        return Marginal(before, True)

    def then(self, later: "GaussianLink") -> "GaussianLink":
        """Return the link across this move and the next."""
        both = np.empty_like(self._link)
        step_back(self._link, later._link, self._space.kinds, both)
        return GaussianLink(both, self._space)


class Part(NamedTuple):
    """Some columns, and those after the move that tell where they were."""

    targets: Ints
    sources: Ints


class SampledLink(Link):
    """Its trees predict the change, so a column that no pair varies in is taken to stay put."""

    def __init__(
        self, before: Reals, after: Reals, parts: Sequence[Part], space: StateSpace, key: int
    ) -> None:
        """`before` and `after` are (columns, pairs), all finite."""
        self._parts, self._space, self._key = parts, space, key
        self._count = before.shape[1]
        self._low, self._high = before.min(axis=1, keepdims=True), before.max(axis=1, keepdims=True)
        self._whole = ~continuous(before[:, :16])
        if self._whole.any():
            self._whole &= ~continuous(before)
        self._centre, given = centred(after, space)
        change = space.minus(before, after)
        self._usual_change = change.mean(axis=1)
        change -= self._usual_change[:, None]
        self._scale = _standardise(given, self._centre)
        self._change_scale = _standardise(change, self._centre)
        emphasis, self._trees = np.where(self._whole, _EMPHASIS_ON_WHOLE, 1.0), []
        for targets, sources in parts:
            table = np.empty((self._count, 1 + len(sources) + len(targets)))
            table[:, 0], table[:, 1 : -len(targets)] = 1.0, given[sources].T
            table[:, -len(targets) :] = change[targets].T
            residuals = np.empty((self._count, len(targets)))
            self._trees.append((*grow(table, emphasis[sources], residuals), residuals))

    def back(self, after: Marginal) -> Marginal:
        draws = after.draws(self._count, self._space)
        given, count = self._space.minus(draws, self._centre), draws.shape[1]
        given /= np.where(self._scale > 0, self._scale, np.inf)[:, None]
        before = np.empty(draws.shape)
        for number, (part, tree) in enumerate(zip(self._parts, self._trees, strict=True)):
            change = np.empty((len(part.targets), count))
            draw(*tree, given[part.sources], self._key ^ number << 44, change)
            before[part.targets] = change
        before *= self._change_scale[:, None]
        before = self._space.plus(draws, before + self._usual_change[:, None])
        if (whole := self._whole).any():
            rounded = np.floor(before[whole] + uniforms(whole.sum(), count, self._key + 1))
            before[whole] = rounded.clip(self._low[whole], self._high[whole])
        self._replace_strays(before)
        return Marginal(before, False)

    def _replace_strays(self, draws: Reals) -> None:
        """A leaf that spans a jump, or is read far from its pairs, gives states that the filter
        rules out. Each move back would take them further, so others take their place."""
        margin = _MARGIN * (self._high - self._low) + 1e-9 * np.abs(self._high)
        beyond = (draws < self._low - margin) | (draws > self._high + margin)
        strays = beyond[~(self._space.angles | self._space.rotations)].any(axis=0)
        others = np.flatnonzero(~strays)
        if _FEWEST_WITHIN * len(strays) < len(others) < len(strays):
            chances = uniforms(1, len(strays) - len(others), self._key + 2)[0]
            draws[:, strays] = draws[:, others[(chances * len(others)).astype(int)]]


def _standardise(gaps: Reals, size: Reals) -> Reals:
    """Give each row an sd of 1 in place, or zeros if it is rounding error; return the sds."""
    std = np.sqrt(np.einsum("ck,ck->c", gaps, gaps) / gaps.shape[1])
    std = np.where((std > 1e-14 * np.abs(size)) & (std < np.inf), std, 0.0)
    gaps /= np.where(std > 0, std, np.inf)[:, None]
    return std
