"""The nested step with a separate inner filter for each block.

This is the DPF with a factored inner filter, as in nested SMC (Naesseth, Lindsten and Schön, 2015)
and the space-time particle filter (Beskos et al., 2017). Each block is resampled alone, and a
group is weighed by the product of its blocks' mean likelihoods. So the inner clouds need not grow
with the number of blocks, where one joint cloud would have to grow exponentially.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nestrack.algorithms.base import START, STAY, Belief, Step, impossible
from nestrack.algorithms.nested.blocks.beliefs import BlockBelief, BlockLayout, Factors
from nestrack.algorithms.nested.blocks.clouds import CloudBlocks
from nestrack.algorithms.nested.blocks.gaussians import KalmanBlocks
from nestrack.algorithms.nested.blocks.outer import NoiseProposal, OuterDraws, OuterPart
from nestrack.kernels.core.arrays import NO_INDICES, NO_VECTOR, Indices, Reals
from nestrack.kernels.particles.groups import Sampling
from nestrack.kernels.particles.resampling import resample
from nestrack.kernels.particles.separate import Parents, Statistics
from nestrack.kernels.particles.weights import LARGEST
from nestrack.model.tapes.evaluation import standard_normals

# Looking ahead, each group is chosen among so many outer draws by the outer states' own sensors.
_POOL = 16
# With fewer effective groups than this, or a sixteenth of them, the outer states are drawn again.
_ENOUGH, _MOST_REDRAWS = 4.0, 3
_MOST_FLATTENINGS = 24


class Sizes(NamedTuple):
    groups: int
    look_ahead: bool = False
    trial_groups: int = 0
    """Unless 0, the groups are chosen among so many, each with clouds of `trial_width`."""
    trial_width: int = 0


class _Motion(NamedTuple):
    outer: OuterPart
    clouds: CloudBlocks
    gaussians: KalmanBlocks | None


class _Candidates(NamedTuple):
    """Groups whose outer states are drawn, and whose blocks are still their parents'."""

    parents: Indices
    draws: OuterDraws
    log_weights: Reals
    """They include the outer sensors."""
    densities: Reals
    """Of the outer sensors."""

    def chosen(self, chances: Reals, count: int, scheme: int, key: int) -> "_Candidates":
        """Resample by chances that sum to 1, and correct the weights for them."""
        at = np.empty(count, np.uint32)
        resample(chances, scheme, key, at)
        draws = OuterDraws(*(x.take(at, axis=1) for x in self.draws))
        log_weights = self.log_weights[at] - np.log(chances[at] * count)
        return _Candidates(self.parents[at], draws, log_weights, self.densities)


class _Weighed(NamedTuple):
    candidates: _Candidates
    factors: Factors
    found: Statistics
    log_evidence: Reals
    """(groups,): of all the blocks."""
    loglik: float


class BlockStep:
    """Takes the steps of one filter under one split."""

    def __init__(self, layout: BlockLayout) -> None:
        self.layout, self._filter, model = layout, layout.filter, layout.model
        self._motions: dict[int, _Motion] = {}
        outer = layout.separation.outer
        bits = {name: bit for bit, name in enumerate(model.observations)}
        parts = [outer, *layout.sampled, *layout.linear]
        self._sensor_order = np.argsort([bits[name] for x in parts for name in x.sensors])
        self._outer_bits = layout.bits(outer)

        # Each part gives its columns, then the cosine and sine of each angle among them.
        self._outer_angles = [at for at, x in enumerate(outer.columns) if x in model.angles]
        features = []
        for columns, _ in parts:
            features += [(x, "") for x in columns]
            features += [(x, f) for x in columns if x in model.angles for f in ("cos", "sin")]
        rows = {feature: row for row, feature in enumerate(features)}
        wanted = [(x, "cos" if x in model.angles else "") for x in model.columns]
        wanted += [(x, "sin") for x in model.columns if x in model.angles]
        self._feature_order = np.array([rows[feature] for feature in wanted])

    def __call__(self, belief: Belief | None, step: Step, sizes: Sizes) -> Belief:
        with np.errstate(all="ignore"):
            step, old = self.layout.flagged(step), self._factors(belief, step, sizes)
            first = weighed = self._try(old, step, sizes, None)
            if sizes.look_ahead and step.observed and step.motion != STAY:
                weighed = self._redraw_while_scarce(first, old, step, sizes)
            if weighed.loglik == -math.inf:
                return impossible()
            after = self._summarise(weighed, step)
            if step.observed:
                after.densities = self._densities(first, step)
        return after

    def _try(
        self, old: Factors, step: Step, sizes: Sizes, proposal: NoiseProposal | None
    ) -> _Weighed:
        groups = len(old.weights) if step.motion == STAY else sizes.groups * step.effort
        trials = sizes.trial_groups * step.effort if step.observed and step.motion != STAY else 0
        parents, log_weights = self._select(old.weights, trials or groups, step)
        candidates = self._draw_outer(old, parents, log_weights, step, sizes.look_ahead, proposal)
        if trials:
            trial = self._follow(
                old, candidates, sizes.trial_width, replace(step, key=step.key + 8)
            )
            # A share of the prior bounds the correction.
            chances = 0.9 * trial.factors.weights + 0.1 / trials
            candidates = candidates.chosen(
                chances / chances.sum(), groups, self._filter.scheme, step.key + 4
            )
        return self._follow(old, candidates, self.layout.width, step)

    def _factors(self, belief: Belief | None, step: Step, sizes: Sizes) -> Factors:
        if belief is None or step.motion == START:
            return self.layout.before_start()
        if isinstance(belief, BlockBelief) and belief.layout is self.layout:
            return belief.factors
        return self.layout.factorise(belief, sizes.groups * step.effort, step.key + 10)

    def _motion(self, motion: int) -> _Motion:
        if motion not in self._motions:
            layout, model, scalars = self.layout, self.layout.model, self._filter.layout
            outer = OuterPart(model, scalars, layout.separation, motion)
            clouds = CloudBlocks(model, scalars, layout.sampled, outer)
            linear = KalmanBlocks(model, scalars, layout.linear, outer) if layout.linear else None
            self._motions[motion] = _Motion(outer, clouds, linear)
        return self._motions[motion]

    def _select(self, weights: Reals, count: int, step: Step) -> tuple[Indices, Reals]:
        """Resample whole groups if their ESS is low; return the parents and their log weights."""
        below = self._filter.resample_below
        enough = below < 1 and count == len(weights) and group_ess(weights) > below
        if step.motion == STAY or enough:
            return np.arange(count, dtype=np.uint32), np.log(weights)
        parents = np.empty(count, np.uint32)
        resample(weights, self._filter.scheme, step.key + 2, parents)
        return parents, np.full(count, -math.log(count))

    def _draw_outer(
        self,
        old: Factors,
        parents: Indices,
        log_weights: Reals,
        step: Step,
        look_ahead: bool,
        proposal: NoiseProposal | None,
    ) -> _Candidates:
        """Move each group's outer states, and weigh them by the sensors that read no block."""
        outer, count = self._motion(step.motion).outer, len(parents)
        pooled = look_ahead and outer.noises and step.observed & self._outer_bits
        if pooled:
            parents, log_weights = (
                parents.repeat(_POOL),
                log_weights.repeat(_POOL) - math.log(_POOL),
            )
        if proposal:
            noise, correction = proposal.draw(len(parents), step.key + 3)
            log_weights = log_weights + correction
        else:
            noise = standard_normals(outer.noises, len(parents), step.key + 3)
        draws = outer.draw(old.outer.take(parents, axis=1), noise, step.scalars)
        log_weights = np.where((np.abs(draws.values) < LARGEST).all(axis=0), log_weights, -np.inf)
        densities = NO_VECTOR
        if len(draws.log_likelihoods):
            densities = _log_sums(draws.log_likelihoods + log_weights)
            log_weights = _cleaned(log_weights + draws.log_likelihoods.sum(axis=0))
        candidates = _Candidates(parents, draws, log_weights, densities)
        if not pooled:
            return candidates
        chances, total = _normalised(log_weights)
        chances = chances if total > -math.inf else np.full(len(chances), 1 / len(chances))
        return candidates.chosen(chances, count, self._filter.scheme, step.key + 5)

    def _follow(self, old: Factors, candidates: _Candidates, width: int, step: Step) -> _Weighed:
        """Resample, move and weigh each block alone; weigh each group by all its blocks."""
        _, cloud_blocks, kalman_blocks = self._motion(step.motion)
        parents, draws, log_weights, _ = candidates
        moving = step.motion not in (START, STAY)
        starts = parents * np.uint32(self.layout.width) if moving else NO_INDICES
        clouds, found = cloud_blocks.advance(
            Parents(*old.clouds, self.layout.width, starts),
            draws.shared,
            width,
            Sampling(step.scalars, step.key, self._filter.scheme, 1.0),
            step.guided and step.motion != STAY and bool(step.observed),
        )
        gaussians = old.gaussians
        if kalman_blocks:
            gaussians, exact = kalman_blocks.advance(gaussians, parents, draws.shared, step.scalars)
            found = Statistics(*map(np.concatenate, zip(found, exact, strict=True)))
        else:
            gaussians = gaussians._replace(means=np.empty((0, len(parents))))
        log_evidence = found.log_evidence.sum(axis=0)
        weights, loglik = _normalised(_cleaned(log_weights + log_evidence))
        factors = Factors(draws.values.copy(), weights, clouds, gaussians)
        return _Weighed(candidates, factors, found, log_evidence, loglik)

    def _redraw_while_scarce(
        self, weighed: _Weighed, old: Factors, step: Step, sizes: Sizes
    ) -> _Weighed:
        """Where many blocks together pin the outer states down, draw those from near the answer."""
        size, groups = len(weighed.candidates.draws.noise), len(weighed.factors.weights)
        proposal, enough = NoiseProposal(np.zeros(size), np.eye(size)), max(_ENOUGH, groups / 16)
        for turn in range(1, _MOST_REDRAWS + 1):
            if not size or weighed.loglik == -math.inf:
                break
            if group_ess(weighed.factors.weights) * groups >= enough:
                break
            draws = weighed.candidates.draws
            log_evidence = _cleaned(weighed.log_evidence + draws.log_likelihoods.sum(axis=0))
            if (better := proposal.refit(draws.noise, log_evidence, enough)) is None:
                break
            # The keys of nearby rows are near each other, so these take theirs from far away.
            again = self._try(old, replace(step, key=step.key ^ turn << 44), sizes, better)
            if again.loglik > -math.inf:
                weighed, proposal = again, better
        return weighed

    def _summarise(self, weighed: _Weighed, step: Step) -> BlockBelief:
        factors, found = weighed.factors, weighed.found
        turned = [f(factors.outer[at]) for at in self._outer_angles for f in (np.cos, np.sin)]
        outer = np.array([*factors.outer, *turned]) if turned else factors.outer
        alive = np.flatnonzero(factors.weights)
        means, spreads = (
            np.concatenate(parts).take(self._feature_order, axis=0).take(alive, axis=1)
            for parts in ((outer, found.means), (np.zeros_like(outer), found.spreads))
        )
        weights = factors.weights[alive]
        mean, std = _pooled(means, spreads, weights)
        self._filter.from_features(mean, std)
        ess = group_ess(factors.weights)
        if len(found.ess):
            ess *= float(np.einsum("bg,g->", found.ess, factors.weights)) / len(found.ess)
        summary = Belief(weighed.loglik, min(ess, 1.0), mean, std)
        return self.layout.belief(summary, factors, step.key + 12)

    def _densities(self, weighed: _Weighed, step: Step) -> Reals:
        """Return each observation's own log predictive density, given the outer sensors."""
        prior = np.log(_normalised(weighed.candidates.log_weights)[0])
        parts = weighed.candidates.densities, _log_sums(weighed.found.log_densities + prior)
        return np.where(
            step.scalars[self.layout.flags], np.concatenate(parts)[self._sensor_order], 0
        )


def group_ess(weights: Reals) -> float:
    """Return the ESS of weights that sum to 1, as a fraction."""
    return 1 / (float(np.square(weights).sum()) * len(weights))


def _cleaned(logs: Reals) -> Reals:
    return np.where(logs < np.inf, logs, -np.inf)


def _normalised(logs: Reals) -> tuple[Reals, float]:
    """Return weights that sum to 1, unless all are 0, and the log of what they summed to."""
    top = float(logs.max())
    if top == -math.inf:
        return np.zeros(len(logs)), top
    weights = np.exp(logs - top)
    total = float(weights.sum())
    return weights / total, top + math.log(total)


def _log_sums(logs: Reals) -> Reals:
    logs = _cleaned(logs)
    tops = np.maximum(logs.max(axis=1), -LARGEST)
    sums: Reals = tops + np.log(np.exp(logs - tops[:, None]).sum(axis=1))
    return sums


def _pooled(means: Reals, spreads: Reals, weights: Reals) -> tuple[list[float], list[float]]:
    """Return each row's mean and spread over the groups.

    Few groups may count. Their scatter then understates the posterior's, and their mean has an
    error of its own, each by a share of one over their effective number; both are made up for.
    One or two groups say too little of the scatter, so it is then taken with flattened weights.
    Measuring from the heaviest keeps precision, and dividing by `size` copes with any units.
    """
    origin = means[:, weights.argmax()]
    gaps = means - origin[:, None]
    shift = np.einsum("fg,g->f", gaps, weights)
    size = np.maximum(np.maximum(np.abs(gaps), spreads).max(axis=1), 1e-300)[:, None]
    for _ in range(_MOST_FLATTENINGS):
        if np.square(weights).sum() * min(_ENOUGH, len(weights) / 4) <= 1:
            break
        weights = weights**0.8 / (weights**0.8).sum()
    share = min(float(np.square(weights).sum()), 0.9)
    scatter = np.square((gaps - shift[:, None]) / size) * ((1 + share) / (1 - share))
    squares = scatter + np.square(spreads / size)
    std = size[:, 0] * np.sqrt(np.einsum("fg,g->f", squares, weights))
    return (origin + shift).tolist(), std.tolist()
