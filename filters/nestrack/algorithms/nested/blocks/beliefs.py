"""A belief with blocks, and its exchange with one joint cloud.

Each group has one value of the outer columns and a weight. Given the group, the blocks are
independent: each is a weighted cloud or a Gaussian.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nestrack.algorithms.base import Belief, Split, Step
from nestrack.algorithms.nested.blocks.clouds import draw_from_clouds, row_ranges
from nestrack.algorithms.nested.blocks.gaussians import (
    Gaussians,
    draw_from_gaussians,
    fit_gaussians,
)
from nestrack.algorithms.particle.cloud import CloudBelief, CloudFilter, covariance_from
from nestrack.kernels.core.arrays import Indices, Ints, Reals
from nestrack.kernels.particles.resampling import STRATIFIED, resample
from nestrack.kernels.particles.separate import Clouds
from nestrack.kernels.particles.weights import LARGEST
from nestrack.model.analysis.independence import Block, Separation
from nestrack.model.tapes.evaluation import uniforms

# A key is stored as a float.
_KEYS = 2**52


class Factors(NamedTuple):
    outer: Reals
    """(outer columns, groups)"""
    weights: Reals
    """(groups,), summing to 1."""
    clouds: Clouds
    gaussians: Gaussians


@dataclass(slots=True, eq=False)
class BlockBelief(Belief):
    layout: "BlockLayout"
    factors: Factors
    key: int
    """Decides the draws of `joint`."""
    densities: Reals
    """Each observation's own log predictive density, or 0 if it was absent."""

    def joint(self) -> CloudBelief:
        """Return one cloud. It is drawn anew, though always alike, at the cost of a step."""
        weights, layout = self.factors.weights, self.layout
        with np.errstate(divide="ignore"):
            log_weights = np.repeat(np.log(weights / layout.width), layout.width)
        particles = layout.fill_groups(self.factors, self.key)
        return layout.filter.from_particles(particles, log_weights, layout.width)


class BlockLayout:
    """Says where each of a model's columns lies among the factors of one split."""

    def __init__(self, algorithm: CloudFilter, split: Split, separation: Separation) -> None:
        self.filter, self.split, self.separation = algorithm, split, separation
        self.model = model = algorithm.model
        self.width = algorithm.group_size
        self.sampled: list[Block] = []
        self.linear: list[Block] = []
        for block in separation.blocks:
            (self.linear if separation.is_linear(model, block) else self.sampled).append(block)
        self._number = {column: at for at, column in enumerate(model.columns)}
        self._outer, self._sampled, self._linear = (
            self.numbers(blocks) for blocks in ([separation.outer], self.sampled, self.linear)
        )
        self._cloud_rows, self._gaussian_rows = row_ranges(self.sampled), row_ranges(self.linear)
        self._bits = {name: 1 << bit for bit, name in enumerate(model.observations)}
        self.flags = np.array([algorithm.layout.places[f"has:{x}"] for x in self._bits], int)
        """Where the scalars say whether each observation is present."""

    def bits(self, part: Block) -> int:
        """Return the bits of a part's sensors."""
        return sum(self._bits[name] for name in part.sensors)

    def flagged(self, step: Step) -> Step:
        """Return a step whose flags agree with its bits, since the blocks' tapes read the flags."""
        count, scalars = len(self.flags), step.scalars.copy()
        packed = np.frombuffer(step.observed.to_bytes(count // 8 + 1, "little"), np.uint8)
        scalars[self.flags] = np.unpackbits(packed, count=count, bitorder="little")
        return replace(step, scalars=scalars)

    def numbers(self, blocks: Sequence[Block]) -> Ints:
        """Return the places of some blocks' columns among the model's."""
        return np.array([self._number[x] for block in blocks for x in block.columns], np.int64)

    def bytes_for(self, groups: int) -> int:
        roots = sum(len(block.columns) ** 2 for block in self.linear)
        clouds = (len(self._sampled) + len(self.sampled)) * self.width
        return 8 * groups * (clouds + roots + len(self._number))

    def belief(self, shown: Belief, factors: Factors, key: int) -> BlockBelief:
        """Return the belief of some factors, given what they come to."""
        densities = np.zeros(len(self.model.observations))
        return BlockBelief(
            shown.loglik, shown.ess, shown.mean, shown.std, self, factors, key % _KEYS, densities
        )

    def before_start(self) -> Factors:
        """Return one group that knows nothing, from which the first row draws."""
        roots = [np.zeros((1, len(block.columns) ** 2)) for block in self.linear]
        gaussians = Gaussians(np.zeros((len(self._linear), 1)), roots)
        clouds = Clouds(np.empty((0, 0)), np.empty((0, 0)))
        return Factors(np.zeros((len(self._outer), 1)), np.ones(1), clouds, gaussians)

    def sample(self, factors: Factors, count: int, key: int) -> Reals:
        """Return equally weighted joint draws, as (columns, count)."""
        groups = np.empty(count, np.uint32)
        resample(factors.weights, STRATIFIED, key, groups)
        return self._draw(factors, groups, key)

    def fill_groups(self, factors: Factors, key: int) -> Reals:
        """Return `width` joint draws from each group in turn."""
        groups = np.arange(len(factors.weights), dtype=np.uint32)
        return self._draw(factors, np.repeat(groups, self.width), key)

    def _draw(self, factors: Factors, groups: Indices, key: int) -> Reals:
        outer, _, clouds, gaussians = factors
        out = np.empty((len(self._number), len(groups)))
        out[self._outer] = outer.take(groups, axis=1)
        out[self._sampled] = draw_from_clouds(clouds, self._cloud_rows, self.width, groups, key)
        if self.linear:
            out[self._linear] = draw_from_gaussians(gaussians, self._gaussian_rows, groups, key + 2)
        return out

    def factorise(self, belief: Belief, groups: int, key: int) -> Factors:
        """Return factors for any belief of the filter.

        Its draws are put into groups of nearly equal outer values. What ties the blocks together
        within a group is lost; each block's own distribution is kept.
        """
        particles = self.filter.sample(belief, groups * self.width, key)
        order = np.argsort(uniforms(1, particles.shape[1], key + 1)[0], kind="stable")
        cells = _cells(particles[self._outer], order, self.width)
        grouped = particles[:, cells].reshape(len(particles), groups, self.width)
        anchors = (uniforms(1, groups, key + 3)[0] * self.width).astype(int)
        outer = np.ascontiguousarray(grouped[self._outer][:, np.arange(groups), anchors])
        even = np.full((len(self.sampled), len(cells)), 1 / self.width)
        clouds = Clouds(particles[self._sampled].take(cells, axis=1), even)
        gaussians = fit_gaussians(grouped[self._linear], self._gaussian_rows)
        return Factors(outer, np.full(groups, 1 / groups), clouds, gaussians)

    def with_part(self, factors: Factors, part: Block, particles: Reals) -> Factors:
        """Put (its columns, groups × width) draws, in random order, in the place of one part."""
        outer, weights, clouds, gaussians = factors
        if part in self.sampled:
            at, clouds = self.sampled.index(part), Clouds(*map(np.copy, clouds))
            clouds.values[self._cloud_rows[at]], clouds.weights[at] = particles, 1 / self.width
        elif part in self.linear:
            at, grouped = self.linear.index(part), particles.reshape(len(particles), -1, self.width)
            own = fit_gaussians(grouped, [slice(0, len(particles))])
            gaussians = Gaussians(gaussians.means.copy(), gaussians.roots.copy())
            gaussians.means[self._gaussian_rows[at]], gaussians.roots[at] = own.means, own.roots[0]
        else:
            outer = particles[:, : len(weights)].copy()
        return Factors(outer, weights, clouds, gaussians)

    def covariance(self, belief: BlockBelief) -> Reals:
        """Add the covariance within each block to that of the groups' means."""
        outer, weights, clouds, gaussians = belief.factors
        mean, std, alive = np.array(belief.mean), np.array(belief.std), weights > 0
        units, shares = np.where(std > 0, std, np.inf), np.sqrt(weights[alive])
        turning = np.isin(np.arange(len(mean)), self.filter.angles)

        def scores(values: Reals, at: Ints) -> Reals:
            gaps: Reals = values - mean[at, None]
            gaps[turning[at]] -= math.tau * np.rint(gaps[turning[at]] / math.tau)
            return gaps / units[at, None]

        centres, products = np.empty((len(mean), len(shares))), np.zeros((len(mean), len(mean)))
        centres[self._outer] = scores(outer[:, alive], self._outer)
        centres[self._linear] = scores(gaussians.means[:, alive], self._linear)
        # einsum, unlike BLAS, sums in an order that doesn't depend on threads.
        for rows, own in zip(self._cloud_rows, clouds.weights, strict=True):
            at, inner = self._sampled[rows], own.reshape(-1, self.width)[alive]
            gaps = scores(clouds.values[rows], at).reshape(len(at), -1, self.width)[:, alive]
            gaps = np.where(inner > 0, gaps, 0)
            centres[at] = np.einsum("igk,gk->ig", gaps, inner)
            gaps = (gaps - centres[at, :, None]) * np.sqrt(inner) * shares[:, None]
            products[np.ix_(at, at)] = np.einsum("igk,jgk->ij", gaps, gaps)
        for rows, roots in zip(self._gaussian_rows, gaussians.roots, strict=True):
            at = self._linear[rows]
            gaps = (roots[alive] * shares[:, None]).reshape(-1, len(at)) / units[at]
            products[np.ix_(at, at)] = np.einsum("ki,kj->ij", gaps, gaps)
        products += np.einsum("ig,jg->ij", centres * shares, centres * shares)
        states = len(self.model.states)
        return covariance_from(products[:states, :states], std[:states])

    def export(self, belief: BlockBelief) -> list[Reals]:
        outer, weights, clouds, gaussians = belief.factors
        header = np.array([self.filter.splits.index(self.split), belief.key, belief.ess], float)
        moments = np.array([belief.mean, belief.std])
        return [header, moments, outer, weights, *clouds, gaussians.means, *gaussians.roots]

    def rebuild(self, arrays: list[Reals]) -> BlockBelief:
        header, moments, outer, weights, values, inner, means, *roots = (
            np.ascontiguousarray(array, np.float64) for array in arrays
        )
        groups, count = len(weights), len(weights) * self.width
        shapes = [(3,), (2, len(self._number)), (len(self._outer), groups), (groups,)]
        shapes += [(len(self._sampled), count), (len(self.sampled), count)]
        shapes += [
            (len(self._linear), groups),
            *((groups, len(x.columns) ** 2) for x in self.linear),
        ]
        if [array.shape for array in arrays] != shapes:
            raise ValueError("the blocks have the wrong shape")
        alive = weights > 0
        totals = inner.reshape(len(inner), groups, self.width).sum(axis=2)
        filled = (header, moments, values, outer[:, alive], means[:, alive])
        sound = (
            all((np.abs(x) < LARGEST).all() for x in (*filled, *(x[alive] for x in roots)))
            and all((x >= 0).all() for x in (header, moments[1], weights, inner))
            and header[1] < _KEYS
            and 0 < header[2] <= 1
            and abs(weights.sum() - 1) < 1e-9
            and ((np.abs(totals - 1) < 1e-9) | ((totals == 0) & ~alive)).all()
        )
        if not sound:
            raise ValueError("the blocks hold values that are out of range")
        factors = Factors(outer, weights, Clouds(values, inner), Gaussians(means, roots))
        return self.belief(Belief(0.0, header.item(2), *moments.tolist()), factors, int(header[1]))


def _cells(outer: Reals, order: Ints, width: int) -> Ints:
    """Reorder particles so that each run of `width` lies close together, as in a k-d tree."""
    spreads = np.ptp(outer, axis=1)
    scaled = outer / np.where(spreads > 0, spreads, 1)[:, None]
    pending, done = [order], []
    while pending:
        cell = pending.pop()
        if len(cell) == width:
            done.append(cell)
            continue
        values = scaled[:, cell]
        cell = cell[np.argsort(values[np.ptp(values, axis=1).argmax()], kind="stable")]
        pending += np.split(cell, [len(cell) // width // 2 * width])
    return np.concatenate(done)
