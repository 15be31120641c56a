"""The multiple particle filter (Djurić and Bugallo, 2015): a small filter per block of states.

A block moves given its neighbours' means and covariances. Each observation then sends a message to
each block that it reads: its likelihood, with the other blocks integrated out. That is one sweep,
and the paper's method. In a further sweep a block reports to each observation what its *other*
observations have told it, and the same particles are weighed again: this is belief propagation.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any, ClassVar, cast

import numpy as np

from nestrack.algorithms.base import MOVE, START, Belief, Filter, Split, Step, impossible
from nestrack.algorithms.multiple.blocks import partition
from nestrack.algorithms.multiple.tapes import BlockTapes, Exchange
from nestrack.kernels.core.arrays import NO_MATRIX, Ints, Reals
from nestrack.kernels.core.instructions import SCALAR_SIZE
from nestrack.kernels.core.threads import spread
from nestrack.kernels.particles.mpf import (
    ESS,
    EVERY_ROUND,
    LOG_TOTAL,
    PRESENT,
    TOP,
    move_blocks,
    report_blocks,
    sample_blocks,
    settle_blocks,
    weigh_blocks,
)
from nestrack.kernels.particles.resampling import SCHEMES
from nestrack.kernels.particles.weights import LARGEST
from nestrack.model import Model
from nestrack.settings import FilterSettings


@dataclass(slots=True, eq=False)
class MultipleBelief(Belief):
    """Laid out as in `kernels.particles.mpf`."""

    cloud: Reals
    """(columns in the order of the blocks, particles)"""
    log_weights: Reals
    """(blocks, particles)"""
    summary: Reals
    """(blocks, sums)"""
    densities: Reals | None = None
    """After observations, each one's own log predictive density."""


class MultipleFilter(Filter):
    defaults: ClassVar[dict[str, Any]] = {
        "particles": None,
        "blocks": None,
        "sweeps": 3,
        "resampling": "systematic",
        "resample_below": 1.0,
    }
    can_widen: ClassVar[bool] = False

    def __init__(self, model: Model, settings: FilterSettings, splits: Sequence[Split]) -> None:
        super().__init__(model, settings, splits)
        self._partition = parts = partition(model, settings.blocks)
        settings.blocks = settings.blocks or parts.states
        largest = max(map(len, parts.columns))
        self._count = settings.particles = settings.particles or min(100 * largest**2, 2000)
        self._width = self._count + -self._count % SCALAR_SIZE
        self._blocks = len(parts.columns)
        self._scheme = SCHEMES[str(settings.resampling)]

        self._tapes = BlockTapes(model, self.layout, parts)
        self._rounds = 1 + max(self._tapes.rounds.values(), default=-1)
        self._row_starts = np.array([0, *accumulate(map(len, parts.columns))], np.int64)
        self._rows = np.array([self._tapes.rows[column] for column in model.columns])
        self._turns = np.array([math.tau * (x in model.angles) for x in self._tapes.rows])
        self._homes = np.repeat(np.arange(self._blocks), np.diff(self._row_starts))
        self._angles = np.flatnonzero(self._turns)

    @property
    def particle_count(self) -> int:
        return self._blocks * self._count

    @property
    def belief_bytes(self) -> int:
        parts = self._partition
        reports = 2 * sum(map(len, parts.sensor_reads.values())) + sum(map(len, parts.move_reads))
        return 8 * self._width * max(len(self._rows) + self._blocks, reports // 2) + 64 * len(
            self._rows
        )

    @property
    def renewable_columns(self) -> Sequence[str]:
        return self.model.states

    @property
    def independent_clouds(self) -> Sequence[Sequence[str]]:
        return self.settings.blocks or ()

    def step(self, belief: Belief | None, step: Step) -> Belief:
        old = cast(MultipleBelief, belief)
        if belief is None or step.motion == START:
            cloud, prior = self._move(self._tapes.start, (NO_MATRIX,) * 3, step)
        elif step.motion == MOVE:
            cloud, prior = self._move(
                self._tapes.move, (old.cloud, old.log_weights, old.summary), step
            )
        else:
            cloud, prior = old.cloud, old.log_weights - old.summary[:, LOG_TOTAL, None]
        if prior.max(axis=1).min() == -math.inf:
            return impossible()
        return self._weigh(cloud, prior, step) if step.observed else self._settle(cloud, prior)

    def _report(
        self,
        exchange: Exchange,
        cloud: Reals,
        log_weights: Reals,
        told: Reals,
        scalars: Reals,
        messages: Reals = NO_MATRIX,
        now: int = EVERY_ROUND,
    ) -> None:
        """Write the reports' log weights into `told`, and their moments into `scalars`."""
        spread(
            report_blocks, self._blocks, told.size // 4, exchange.plain, exchange.starts, now,
            (cloud, self._turns, log_weights), messages, told, scalars,
        )  # fmt: skip

    def _move(
        self, exchange: Exchange, before: tuple[Reals, ...], step: Step
    ) -> tuple[Reals, Reals]:
        scalars = np.concatenate([step.scalars, exchange.moments])
        told = np.empty((len(exchange.tables.reports), self._width))
        if len(told):
            self._report(exchange, before[0], before[1], told, scalars)
        cloud = np.empty((len(self._rows), self._width))
        log_weights = np.empty((self._blocks, self._width))
        sampling = scalars, step.key, self._scheme, self.settings.resample_below or 0.0
        spread(
            move_blocks, self._blocks, cloud.size, exchange.plain, sampling, self._count, before,
            told, cloud, log_weights,
        )  # fmt: skip
        return cloud, log_weights

    def _weigh(self, cloud: Reals, prior: Reals, step: Step) -> Belief:
        exchange = self._tapes.weigh
        scalars = np.concatenate([step.scalars, exchange.moments])
        links = len(exchange.tables.tasks)
        messages, evidence = np.zeros((links, self._width)), np.zeros((links, TOP + 1))
        told = np.empty(messages.shape)

        def send(now: int, heard: Reals, work: int) -> None:
            self._report(exchange, cloud, prior, told, scalars, heard, now)
            spread(
                weigh_blocks, links, work, exchange.plain, scalars, step.key + 3, self._count, now,
                cloud, (told, messages, evidence),
            )  # fmt: skip

        send(EVERY_ROUND, NO_MATRIX, messages.size)
        densities = np.full(len(self.model.observations), -math.inf)
        np.fmax.at(densities, self._observations, evidence[:, LOG_TOTAL].copy())
        for _ in range(1, self.settings.sweeps or 1):
            for now in range(self._rounds):
                send(now, messages, messages.size // self._rounds)
        belief = self._settle(cloud, prior, messages, exchange.starts)
        if not belief.is_impossible:
            cast(MultipleBelief, belief).densities = densities
            belief.loglik = self._loglik(belief.loglik, evidence)
        return belief

    def _loglik(self, blocks_total: float, evidence: Reals) -> float:
        """Return the Bethe approximation, exact for one row if the blocks form a tree.

        An observation that n blocks have each counted is taken back n - 1 times. Where outliers
        keep the sweeps from agreeing, the messages' peaks bound the result.
        """
        with np.errstate(all="ignore"):
            repeated = (self._repeats * evidence[:, LOG_TOTAL]).sum()
            loglik = min(blocks_total - repeated, (self._shares * evidence[:, TOP]).sum())
        return float(loglik) if math.isfinite(loglik) else -math.inf

    def densities(self, belief: Belief) -> Reals | None:
        """Return each observation's own log predictive density, after a step that had some.

        One outlier among hundreds of observations shows here, though it hardly does in `loglik`.
        """
        return cast(MultipleBelief, belief).densities

    @cached_property
    def _observations(self) -> Ints:
        """For each message, the number of the observation that sends it."""
        return np.unique(self._tapes.weigh.tables.tasks[:, PRESENT], return_inverse=True)[1]

    @cached_property
    def _shares(self) -> Reals:
        """For each message, 1 over the number of messages that its observation sends."""
        return 1 / np.bincount(self._observations)[self._observations]

    @cached_property
    def _repeats(self) -> Reals:
        return 1 - self._shares

    def _settle(
        self, cloud: Reals, prior: Reals, messages: Reals = NO_MATRIX, starts: Ints | None = None
    ) -> Belief:
        log_weights, summary = np.empty(prior.shape), np.empty((self._blocks, ESS + 1))
        moments = np.empty((2, len(cloud)))
        spread(
            settle_blocks, self._blocks, cloud.size // 4, self._row_starts,
            self._row_starts if starts is None else starts, self._count, cloud, prior, messages,
            log_weights, summary, moments,
        )  # fmt: skip
        with np.errstate(all="ignore"):
            totals = summary.sum(axis=0).tolist()
        loglik = totals[LOG_TOTAL] + totals[TOP]
        if not math.isfinite(loglik):
            return impossible()
        if len(self._angles):
            logs = log_weights[self._homes[self._angles]]
            moments[:, self._angles] = _circular_moments(cloud[self._angles], np.exp(logs))
        mean, std = moments.take(self._rows, axis=1).tolist()
        ess = totals[ESS] / self._blocks
        return MultipleBelief(loglik, ess, mean, std, cloud, log_weights, summary)

    def covariance(self, belief: Belief) -> Reals:
        """Return the covariance within each block, and zero between blocks."""
        own = cast(MultipleBelief, belief)
        cloud, log_weights = own.cloud, own.log_weights
        states = len(self.model.states)
        mean, std = np.array(belief.mean), np.array(belief.std[:states])
        places = {state: at for at, state in enumerate(self.model.states)}
        correlations = np.eye(states)
        for block in self._partition.states:
            if len(block) > 1:
                at = [places[state] for state in block]
                rows = self._rows[at]
                weights = np.exp(log_weights[self._homes[rows[0]]])
                gaps = cloud[rows][:, weights > 0] - mean[at, None]
                gaps -= self._turns[rows, None] * np.rint(gaps / math.tau)
                gaps *= np.sqrt(weights[weights > 0]) / np.where(std[at], std[at], np.inf)[:, None]
                # einsum, unlike BLAS, sums in an order that doesn't depend on threads.
                products = np.einsum("ik,jk->ij", gaps, gaps)
                lengths = np.sqrt(np.where(products.diagonal(), products.diagonal(), np.inf))
                correlations[np.ix_(at, at)] = products / np.outer(lengths, lengths)
        with np.errstate(over="ignore", invalid="ignore"):
            covariance: Reals = np.nan_to_num(correlations * np.outer(std, std))
        return covariance

    def sample(self, belief: Belief, count: int, key: int) -> Reals:
        own = cast(MultipleBelief, belief)
        cloud, log_weights = own.cloud, own.log_weights
        out = np.empty((len(cloud), count))
        spread(
            sample_blocks, self._blocks, out.size, self._row_starts, cloud, log_weights, key, out
        )
        return out.take(self._rows, axis=0)

    def from_draws(self, draw: Callable[[int], Reals], effort: int = 1) -> Belief:
        draws = np.nan_to_num(draw(self._count)).clip(-LARGEST / 2, LARGEST / 2)
        return self.rebuild([draws, np.zeros((self._blocks, self._count))])

    def export(self, belief: Belief) -> list[Reals]:
        """Return the particles in the order of the model's columns, and the blocks' log weights."""
        own = cast(MultipleBelief, belief)
        cloud, log_weights = own.cloud, own.log_weights
        return [cloud[self._rows, : self._count], log_weights[:, : self._count]]

    def rebuild(self, arrays: list[Reals]) -> Belief:
        shapes = [(len(self._rows), self._count), (self._blocks, self._count)]
        if [array.shape for array in arrays] != shapes:
            raise ValueError("the blocks have the wrong shape")
        cloud = np.full((len(self._rows), self._width), math.nan)
        log_weights = np.full((self._blocks, self._width), -math.inf)
        cloud[self._rows, : self._count], log_weights[:, : self._count] = arrays
        if not (log_weights.max(axis=1) == 0).all():
            raise ValueError("a block's greatest log weight is not 0")
        bounds = np.where(self._turns, 4, LARGEST)[:, None]
        if not ((np.abs(cloud) < bounds) | (log_weights[self._homes] == -math.inf)).all():
            raise ValueError("a particle with weight is out of range")
        return self._settle(cloud, log_weights)


def _circular_moments(angles: Reals, weights: Reals) -> tuple[Reals, Reals]:
    """Return the circular mean and standard deviation of each row."""
    angles, weights = np.where(weights > 0, angles, 0), weights / weights.sum(axis=1)[:, None]
    mean = np.arctan2(
        (weights * np.sin(angles)).sum(axis=1), (weights * np.cos(angles)).sum(axis=1)
    )
    # This is 1 - R, for the length R of the mean vector, with no cancellation.
    shortfall = 2 * (weights * np.sin((angles - mean[:, None]) / 2) ** 2).sum(axis=1)
    std = np.sqrt(-2 * np.log1p(-np.minimum(shortfall, 0.999)))
    return np.where(mean == -math.pi, math.pi, mean), np.minimum(std, math.pi)
