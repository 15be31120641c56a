"""The decentralized particle filter (Chen, Schön, Ohlsson and Ljung, 2010).

One filter tracks the outer states, and each of its particles carries a small filter for the inner
ones. The outer draw comes from the group's own mixture (Ahmed et al., 2012, figure 2), or from a
Gaussian fitted to that mixture (Chen's equation 16), for which the outer weight then corrects.
"""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from nestrack.algorithms.base import Belief, Split, Step
from nestrack.algorithms.nested.base import NestedFilter
from nestrack.algorithms.particle.cloud import CloudBelief
from nestrack.kernels.core.arrays import Reals
from nestrack.kernels.particles.groups import Groups
from nestrack.kernels.particles.weights import LOG_SCALE
from nestrack.model import Model
from nestrack.model.tapes.evaluation import evaluate, standard_normals
from nestrack.settings import FilterSettings


class DPF(NestedFilter):
    defaults: ClassVar[dict[str, Any]] = {
        "outer": 100,
        "inner": 19,
        "proposal": "mixture",
        "blocks": None,
        "resampling": "systematic",
        "resample_below": 1.0,
    }

    def __init__(self, model: Model, settings: FilterSettings, splits: Sequence[Split]) -> None:
        super().__init__(model, settings, splits)
        self.fuses &= settings.proposal != "gaussian"

    def move(self, belief: Belief, step: Step) -> Belief:
        """The steps are numbered as in Ahmed's figure 2; a belief rests between 1 and 2."""
        if self.settings.proposal == "gaussian" and self._has_density(step):
            return self._move_by_gaussian(belief, step)
        if self.can_fuse(step):
            return self.fused_move(belief, step)
        groups = self.select(belief, step)  # 2
        shared = self.draw_outer(groups, step)  # 4
        survivors = self.condition(groups, shared, self.group_size, step)  # 5 and 6
        return self.move_inner(groups, survivors, shared, step)  # 7, then the weights of 1 and 3

    def _move_by_gaussian(self, belief: Belief, step: Step) -> Belief:
        groups = self.select(belief, step)
        shared, log_proposal = self._draw_from_gaussian(groups, step)
        log_sums = np.empty(len(groups.starts))
        survivors = self.condition(groups, shared, self.group_size, step, log_sums)
        with np.errstate(all="ignore"):
            log_mixture = log_sums - _log_totals(self.joint(belief), groups)
            survivors.log_weights[:] += np.repeat(log_mixture - log_proposal, self.group_size)
        return self.move_inner(groups, survivors, shared, step)

    def _has_density(self, step: Step) -> bool:
        return bool(evaluate(self.tapes.outer(step.split).smooth, step.scalars, 1).item() == 1)

    def _draw_from_gaussian(self, groups: Groups, step: Step) -> tuple[Reals, Reals]:
        """Return what each group shares, and the log density of its outer states."""
        count, size = len(groups.starts), len(step.split)
        # Enough trials for a covariance, however small the groups are.
        each = max(self.group_size, 16 * size) + 1
        trials = self.draw_outer(groups, step, each).reshape(-1, count, each)
        # The rest of what a group shares is noise, the same whichever particle draws it.
        shared = trials[:, :, 0].copy()
        shared[:size], log_proposal = _draw_from_fit(trials[:size, :, 1:], step.key + 5)
        return shared, log_proposal


def _log_totals(belief: CloudBelief, groups: Groups) -> Reals:
    """Return what each group's weights summed to before it was conditioned."""
    totals = groups.weights.reshape(-1, groups.width).sum(axis=1)[groups.starts // groups.width]
    log_totals: Reals = np.log(totals) + belief.summary.item(0, LOG_SCALE)
    return log_totals


def _draw_from_fit(trials: Reals, key: int) -> tuple[Reals, Reals]:
    """Fit a Gaussian to each group of (states, groups, trials); return a draw and its density."""
    size, count, each = trials.shape
    with np.errstate(all="ignore"):
        alive = np.isfinite(trials).all(axis=0)
        mean = np.where(alive, trials, 0).sum(axis=2) / alive.sum(axis=1)
        gaps = np.where(alive, trials - mean[:, :, None], 0)
        scale = np.maximum(np.abs(gaps).max(axis=2), np.spacing(np.abs(mean)))
        gaps = np.nan_to_num(gaps / scale[:, :, None])
        covariance = np.einsum("igk,jgk->gij", gaps, gaps) / (each - 1)
        factor = np.linalg.cholesky(covariance + 1e-12 * np.eye(size))
        noise = standard_normals(size, count, key)
        log_scales = np.log(factor.diagonal(axis1=1, axis2=2).T * scale * math.sqrt(math.tau))
        draws = mean + scale * np.einsum("gij,jg->ig", factor, noise)
    return draws, -(0.5 * noise**2 + log_scales).sum(axis=0)
