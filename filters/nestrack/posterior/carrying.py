"""Carry a belief over to another model: states by name, and new ones from its `initial`."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from nestrack.algorithms.base import Belief, Filter
from nestrack.algorithms.mixtures import GaussianMixture, even_normals, fit_mixture, square_root
from nestrack.algorithms.state_space import StateSpace
from nestrack.algorithms.support import continuous
from nestrack.errors import SettingsError
from nestrack.kernels.core.arrays import Reals
from nestrack.model.language.graph import call, leaves, substitute
from nestrack.model.tapes.compiler import compile_tape
from nestrack.model.tapes.evaluation import evaluate, standard_normals

_POINTS, _FITTED_DRAWS, _MOST_PARTS = 512, 2048, 8


class Carrier:
    """A new state whose `initial` reads a carried one is drawn given that, and so correlated."""

    def __init__(self, old: Filter, new: Filter) -> None:
        self._old, self._new, model = old, new, new.model
        kept = [x for x in model.columns if x in old.model.columns and not x.startswith("~")]
        self._fresh = [at for at, name in enumerate(model.columns) if name not in kept]
        self._to = [model.columns.index(name) for name in kept]
        self._from = [old.model.columns.index(name) for name in kept]
        self._space = StateSpace.of(model)
        was, now = StateSpace.of(old.model, kept), StateSpace.of(model, kept)
        for at in np.flatnonzero(was.rotations != now.rotations):
            raise SettingsError(f"model: {kept[at]!r} is a rotation in only one of the two models")
        self._kept_space = was

        state = model.graph.state
        starts = {model.initial[name]: state(name) for name in kept if model.initial[name].varying}
        nodes = substitute([model.initial[model.columns[at]] for at in self._fresh], starts)
        # Its draws become rows, so that they can be given evenly spread values.
        draws = {x: state(f"draw:{at}") for at, x in enumerate(leaves(nodes, "gauss", "uniform"))}
        rows = [*kept, *(node.value for node in draws.values())]
        for draw, normal in draws.items():
            if draw.op == "uniform":
                draws[draw] = 0.5 + 0.5 * call("erf", normal * 0.5**0.5)
        self._draws = len(draws)
        self._tape = compile_tape(substitute(nodes, draws), new.layout.places, rows)
        self._read = [kept.index(x.value) for x in leaves(nodes, "state")]

    def inputs(self, held: Mapping[str, float], belief: Belief) -> dict[str, float]:
        """Return the new model's held inputs. One that copies a sensor starts at that state."""
        model, means = self._new.model, dict(zip(self._old.model.states, belief.mean, strict=False))
        copied = {
            name: means[source] for name, source in model.fallbacks.items() if source in means
        }
        return copied | {name: value for name, value in held.items() if name in model.inputs}

    def __call__(self, belief: Belief, scalars: Reals, key: int) -> Belief:
        """`scalars` are the new model's, with NaN for an input that isn't known."""
        old, new = self._old, self._new

        def draw(count: int) -> Reals:
            normals = standard_normals(self._draws, count, key + 4)
            return self._completed(old.sample(belief, count, key)[self._from], normals, scalars)

        if mixture := old.mixture(belief):
            parts = [
                self._part(*x, scalars) for x in zip(mixture.means, mixture.roots, strict=True)
            ]
            means, roots = map(np.array, zip(*parts, strict=True))
            return new.from_mixture(
                GaussianMixture(mixture.weights, means, roots, self._space.kinds), key
            )
        if new.has_cloud:
            return new.from_draws(draw)
        sample = draw(_FITTED_DRAWS)
        fitted = fit_mixture(sample, self._space.kinds, ~continuous(sample), _MOST_PARTS)
        return new.from_mixture(fitted, key)

    def _completed(self, kept: Reals, normals: Reals, scalars: Reals) -> Reals:
        """Return points in all the new model's columns, given those of the carried states."""
        points = np.empty((len(self._space.kinds), kept.shape[1]))
        points[self._to] = kept
        if self._fresh:
            own = np.ascontiguousarray(np.concatenate([kept, normals]))
            points[self._fresh] = evaluate(self._tape, scalars, kept.shape[1], own)
        for at in np.flatnonzero(~np.isfinite(points).all(axis=1)):
            problem = "gives no number; if it reads a new input, give that a default"
            raise SettingsError(f"model: initial.{self._new.model.columns[at]} {problem}")
        return points

    def _part(self, mean: Reals, root: Reals, scalars: Reals) -> tuple[Reals, Reals]:
        """Return one Gaussian's new mean and root. The carried states keep theirs exactly."""
        size, root = len(self._space.kinds), root[:, self._from]
        centre, rows = np.empty(size), np.zeros((len(root) + size, size))
        centre[self._to], rows[: len(root), self._to] = mean[self._from], root
        if fresh := self._fresh:
            varied = len(root) if self._read else 0
            count = _POINTS * (1 + (varied + self._draws) // (_POINTS // 4))
            normals = even_normals(varied + self._draws, count)
            steps = np.einsum("rc,rk->ck", root[:varied], normals[:varied])
            kept = self._kept_space.plus(mean[self._from], steps)
            points, space = self._completed(kept, normals[varied:], scalars)[fresh], self._space
            space = StateSpace(space.kinds[fresh])
            centre[fresh] = space.mean(points)
            gaps = space.minus(points, centre[fresh])
            # Regress on the carried states' normals; what is left is the new states' own spread.
            rows[:varied, fresh] = slopes = np.einsum("rk,ck->rc", normals[:varied], gaps) / count
            gaps -= np.einsum("rc,rk->ck", slopes, normals[:varied])
            own = square_root(gaps.T / count**0.5)
            rows[len(root) : len(root) + len(own), fresh] = own
        return centre, square_root(rows)
