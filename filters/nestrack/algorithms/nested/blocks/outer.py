"""The outer states of a filter with blocks: their equations, and how their noise is proposed."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nestrack.algorithms.base import MOVE, START
from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.model import Model
from nestrack.model.analysis.independence import Separation
from nestrack.model.language.graph import Node, call, leaves, substitute, walk
from nestrack.model.tapes.compiler import compile_tape
from nestrack.model.tapes.evaluation import evaluate, standard_normals
from nestrack.model.tapes.scalars import ScalarLayout

# One draw in so many comes from the prior, which keeps the weights bounded.
_DEFENCE = 8
# A fitted proposal is this much wider than the fit, and at most so many old spreads away.
_WIDER, _FURTHEST = 1.4, 4.0
_SHARPEST = 400.0
_erfc = np.frompyfunc(math.erfc, 1, 1)


class OuterDraws(NamedTuple):
    """Each array has a column per draw."""

    noise: Reals
    values: Reals
    log_likelihoods: Reals
    """By outer sensor."""
    shared: Reals
    """What the blocks read."""


class OuterPart:
    """One motion's equations, with all that is the same for a whole group taken out of the blocks'.

    Every block must pass its expressions through `given` before the first `draw`.
    """

    def __init__(
        self, model: Model, layout: ScalarLayout, separation: Separation, motion: int
    ) -> None:
        self._model, self._layout, graph = model, layout, model.graph
        self._columns, self._sensors = separation.outer
        self.equations = _equations(model, separation, motion)
        """Each column's new value."""
        self._new = {graph.state(column): self.equations[column] for column in self._columns}
        self._draws = leaves(self._new.values(), "gauss", "uniform")
        self._known = {*self._new, *self._draws}
        self.shared: dict[Node, Node] = {}
        """For each expression that a group computes once, the leaf by which blocks read it."""

    @property
    def noises(self) -> int:
        return len(self._draws)

    def at_new(self, roots: Sequence[Node], inner: Mapping[Node, Node] | None = None) -> list[Node]:
        """Return sensors' expressions at the new outer values, and any new `inner` ones."""
        return substitute(roots, {**self._new, **(inner or {})})

    def given(self, roots: Sequence[Node]) -> list[Node]:
        """Return the roots with their largest parts that read only outer leaves made shared."""
        inner: set[Node] = set()
        parts = list(roots)
        for node in walk(roots):
            if not inner.isdisjoint(node.args):
                inner.add(node)
                parts += node.args
            elif node.varying and not node.args and node not in self._known:
                inner.add(node)
        for node in parts:
            if node.varying and node not in inner and node not in self.shared:
                self.shared[node] = node.graph.state(f"shared:{len(self.shared)}")
        return substitute(roots, self.shared)

    @cached_property
    def _tape(self) -> Ints:
        graph = self._model.graph
        sensors = self.at_new([self._model.log_likelihood[name] for name in self._sensors])
        noise = {draw: graph.state(f"noise:{at}") for at, draw in enumerate(self._draws)}
        outputs = substitute([*self._new.values(), *sensors, *self.shared], noise)
        rows = [*self._columns, *(leaf.value for leaf in noise.values())]
        return compile_tape(outputs, self._layout.places, rows)

    def draw(self, old: Reals, noise: Reals, scalars: Reals) -> OuterDraws:
        """Move old values by normal noise, which stands for uniform draws by its quantiles."""
        own = np.concatenate([old, noise])
        for row, draw in enumerate(self._draws, len(old)):
            if draw.op == "uniform":
                own[row] = np.clip(_erfc(-own[row] / math.sqrt(2)) / 2, 2.0**-53, 1 - 2.0**-53)
        out = evaluate(self._tape, scalars, own.shape[1], own)
        size, end = len(old), len(old) + len(self._sensors)
        return OuterDraws(noise, out[:size], out[size:end], out[end:])


def _equations(model: Model, separation: Separation, motion: int) -> Mapping[str, Node]:
    graph = model.graph
    if motion not in (START, MOVE):
        return {column: graph.state(column) for column in model.columns}
    section = separation.initial if motion == START else separation.transition
    nodes = list(section.values())
    if motion == MOVE and model.inputs:
        nodes = substitute(
            nodes, {graph.scalar(x): graph.scalar(f"held:{x}") for x in model.inputs}
        )
    return {
        column: call("wrap", node) if column in model.angles else node
        for column, node in zip(section, nodes, strict=True)
    }


@dataclass(frozen=True)
class NoiseProposal:
    """A Gaussian for the outer states' standard noise, mixed with a share of their prior."""

    centre: Reals
    """(noises,)"""
    root: Reals
    """(noises, noises): times its transpose, the covariance."""

    def draw(self, count: int, key: int) -> tuple[Reals, Reals]:
        """Return (noises, count) draws, and the log of the prior over the mixture at each."""
        white = standard_normals(len(self.centre), count, key)
        noise = self.centre[:, None] + np.einsum("ij,jg->ig", self.root, white)
        noise[:, ::_DEFENCE] = white[:, ::_DEFENCE]
        share = math.ceil(count / _DEFENCE) / count
        log_ratio = 0.5 * (np.square(noise) - np.square(self._whitened(noise))).sum(axis=0)
        log_ratio -= np.linalg.slogdet(self.root)[1]
        return noise, -np.logaddexp(math.log(share), np.log1p(-share) + log_ratio)

    def _whitened(self, noise: Reals) -> Reals:
        return np.asarray(np.linalg.solve(self.root, noise - self.centre[:, None]), np.float64)

    def refit(self, noise: Reals, log_evidence: Reals, enough: float) -> "NoiseProposal | None":
        """Return a proposal nearer to the posterior, unless this one already gives `enough` ESS.

        A quadratic through the better half of the draws averages out the inner clouds' own noise,
        which no proposal for the outer states could remove.
        """
        size, white = len(noise), self._whitened(noise)
        heights = log_evidence - 0.5 * np.square(noise).sum(axis=0)
        best = np.argsort(-heights, kind="stable")[: len(heights) // 2]
        best = best[np.isfinite(heights[best])]
        rows, columns = np.triu_indices(size)
        if len(best) < 2 * (len(rows) + size + 1):
            rows = columns = np.arange(size)
        terms = np.concatenate([np.ones((1, len(heights))), white, white[rows] * white[columns]])
        if len(best) < len(terms) + 2:
            return None
        fit = np.linalg.lstsq(terms[:, best].T, heights[best] - heights[best[0]])[0]
        smooth = (fit @ terms + 0.5 * np.square(white).sum(axis=0))[best]
        weights = np.exp(smooth - smooth.max())
        if not weights.sum() ** 2 < enough * np.square(weights).sum():
            return None

        upper = np.zeros((size, size))
        upper[rows, columns] = fit[1 + size :]
        precisions, axes = np.linalg.eigh(-upper - upper.T)
        precisions = np.clip(precisions, 1.0, _SHARPEST)
        shift = np.clip(axes.T @ fit[1 : 1 + size] / precisions, -_FURTHEST, _FURTHEST)
        spreads = np.minimum(_WIDER / np.sqrt(precisions), 1.0)
        return NoiseProposal(self.centre + self.root @ axes @ shift, self.root @ (axes * spreads))
