"""The Rao-Blackwellized particle filter (Doucet et al., 2000; Schön et al., 2005).

Each particle samples the outer states and carries a Kalman filter for the inner ones, which must
be linear and Gaussian given those. A move draws the outer states from their prediction, then
treats the draw as a measurement: it tells about the inner states that it depends on, and about
noise that it shares with them. The weight is the Kalman filter's density of the observations.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, cast

import numpy as np

from nestrack.algorithms.base import (
    START,
    STAY,
    Belief,
    Filter,
    Split,
    Step,
    Widening,
    refuse_rotations,
)
from nestrack.algorithms.linear.tapes import KalmanTapes, Motion
from nestrack.algorithms.mixtures import GaussianMixture, add_noise, square_root
from nestrack.algorithms.support import continuous, fold
from nestrack.errors import ModelError, SettingsError
from nestrack.kernels.core.arrays import NO_MATRIX, Indices, Reals
from nestrack.kernels.core.instructions import VECTOR_SIZE
from nestrack.kernels.core.threads import spread
from nestrack.kernels.gaussian.kalman import deviate, predict, summarise_mixture, update
from nestrack.kernels.particles.resampling import SCHEMES, STRATIFIED, resample
from nestrack.model import Model
from nestrack.model.analysis.linear import LinearStructure, find_linear
from nestrack.model.tapes.evaluation import evaluate, standard_normals
from nestrack.settings import FilterSettings


@dataclass(slots=True, eq=False)
class KalmanBank(Belief):
    """Weighted Kalman filters, laid out as in `kernels.gaussian.kalman`."""

    values: Reals
    """(columns, filters): the outer columns' values and the inner ones' means."""
    roots: Reals
    """(filters, inner²): the square root of each covariance."""
    log_weights: Reals
    weights: Reals
    """Summing to 1."""
    log_total: float
    """The log of the sum of exp(`log_weights`)."""

    @property
    def normalised_log_weights(self) -> Reals:
        return self.log_weights - self.log_total


def _bank(belief: Belief) -> KalmanBank:
    return cast(KalmanBank, belief)


class RBPF(Filter):
    defaults: ClassVar[dict[str, Any]] = {
        "outer": 500,
        "resampling": "systematic",
        "resample_below": 0.5,
    }

    def __init__(self, model: Model, settings: FilterSettings, splits: Sequence[Split]) -> None:
        super().__init__(model, settings, splits)
        refuse_rotations(model, str(settings.kind))
        self.structure = structure = self._divide()
        self._tapes = KalmanTapes(model, structure, self.layout)
        # With nothing to sample, every particle would be the same.
        self._count = (settings.outer or 1) if structure.sampled else 1
        self._size = len(structure.inner)
        number = {column: at for at, column in enumerate(model.columns)}
        self._inner = np.array([number[column] for column in structure.inner], np.int64)
        self._angles = np.array([column in model.angles for column in model.columns], np.int64)

    def _divide(self) -> LinearStructure:
        """Choose or check the split."""
        model, asked = self.model, self.splits[0] if self.splits else None
        structure = linear_structure(model, asked or ())
        misplaced = [state for state in model.states if state in structure.obstacles]
        if has_inner_state(model, structure) and (asked is None or not misplaced):
            outer = tuple(state for state in model.states if state in structure.outer)
            self.splits = [outer] if outer and asked is None else self.splits
            return structure

        found = structure if asked is None else linear_structure(model)
        if not has_inner_state(model, found):
            raise SettingsError(
                "rbpf needs a state that is linear and Gaussian given the others, but "
                f"{obstacles(model, found) or 'none has Gaussian noise'}; use {general_kind(model)}"
            )
        outer_states = [state for state in model.states if state in found.outer]
        raise SettingsError(
            "ordering.splits: rbpf needs inner states that are linear and Gaussian, but "
            f"{obstacles(model, structure) or 'this split leaves none'}; "
            f"use {f'the split {outer_states}' if outer_states else 'kalman'}, "
            "or ea-rbpf, which takes any split"
        )

    @property
    def particle_count(self) -> int:
        return self._count

    @property
    def belief_bytes(self) -> int:
        """Includes a third of the matrices and registers that a step works in."""
        structure, columns = self.structure, len(self.model.columns)
        forms = [*structure.sensors.values()]
        for linear in (structure.start, structure.move):
            forms += [*linear.inner.values(), *linear.revealing.values()]
        terms = len({slope for form in forms for slope in form.slopes.values()}) + 2 * len(forms)
        unknowns = len({unknown for form in forms for unknown in form.slopes})
        work = terms * (self._count + VECTOR_SIZE) + unknowns * columns
        return 8 * (self._count * (self._size**2 + columns + 2) + work // 3)

    @property
    def renewable_columns(self) -> Sequence[str]:
        return self.structure.outer if self._count > 1 else ()

    def step(self, belief: Belief | None, step: Step) -> Belief:
        if belief is None or step.motion == START:
            ancestors = np.zeros(self._count, np.uint32)
            certain = np.zeros((1, self._size**2))
            values, roots = self._predict(self._tapes.start, NO_MATRIX, certain, ancestors, step)
            log_weights = np.full(self._count, -math.log(self._count))
        elif step.motion == STAY:
            old = _bank(belief)
            values, roots = old.values.copy(), old.roots.copy()
            log_weights = old.normalised_log_weights
        else:
            values, roots, log_weights = self._move(_bank(belief), step)
        if step.observed:
            self._weigh(values, roots, log_weights, step)
        return self._belief(values, roots, log_weights)

    def _move(self, belief: KalmanBank, step: Step) -> tuple[Reals, Reals, Reals]:
        values, roots, weights = belief.values, belief.roots, belief.weights
        count, motion = self._count, self._tapes.move
        ancestors = np.arange(count, dtype=np.uint32)
        if count > 1 and belief.ess <= (self.settings.resample_below or 0):
            resample(weights, SCHEMES[str(self.settings.resampling)], step.key + 1, ancestors)
            values, log_weights = values.take(ancestors, axis=1), np.full(count, -math.log(count))
        else:
            log_weights = belief.normalised_log_weights
        if motion.revealed:
            values = np.concatenate([values, self._offsets(roots, ancestors, step.key + 2)])
        return *self._predict(motion, values, roots, ancestors, step), log_weights

    def _predict(
        self, motion: Motion, old: Reals, old_roots: Reals, ancestors: Indices, step: Step
    ) -> tuple[Reals, Reals]:
        count = self._count
        terms = evaluate(motion.tape, step.scalars, count, old, step.key)
        values, roots = np.empty((len(self._angles), count)), np.empty((count, self._size**2))
        spread(
            predict, count, roots.size, old_roots, ancestors, terms, motion.entries, self._inner,
            motion.revealed, motion.sources, values, roots,
        )  # fmt: skip
        return values, roots

    def _weigh(self, values: Reals, roots: Reals, log_weights: Reals, step: Step) -> None:
        sensing, present = self._tapes.sensing, self._tapes.present(step.observed)
        terms = evaluate(sensing.tape, step.scalars, self._count, values)
        spread(
            update, self._count, roots.size, terms, sensing.entries, present, self._inner,
            values, roots, log_weights,
        )  # fmt: skip

    def _belief(self, values: Reals, roots: Reals, log_weights: Reals) -> Belief:
        weights, moments = np.zeros(self._count), np.zeros((2, len(values)))
        total, ess = summarise_mixture(
            values, roots, log_weights, self._inner, self._angles, weights, moments
        )
        mean, std = moments.tolist()
        return KalmanBank(total, ess, mean, std, values, roots, log_weights, weights, total)

    def _offsets(self, roots: Reals, ancestors: Indices, key: int) -> Reals:
        """Draw the inner columns' distances from their means, as (inner, ancestors)."""
        offsets = np.empty((self._size, len(ancestors)))
        deviate(roots, ancestors, standard_normals(self._size, len(ancestors), key), offsets)
        return offsets

    def weigh_widened(self, moved: Belief, step: Step, widening: Widening, key: int) -> Belief:
        old = _bank(moved)
        values, roots = old.values.copy(), old.roots.reshape(-1, self._size, self._size)
        roots = add_noise(np.nan_to_num(roots), widening.spread[self._inner])
        if self._count > 1:
            spread = np.where(continuous(values), widening.spread, 0)
            spread[self._inner] = 0
            values += spread[:, None] * standard_normals(len(values), self._count, key)
            fold(values, widening.bounds)
        wider = self._belief(
            values, roots.reshape(self._count, -1).copy(), old.normalised_log_weights
        )
        return self.step(wider, replace(step, motion=STAY)) if wider.loglik > -math.inf else wider

    def resampled(self, belief: Belief, change: Callable[[Reals], Reals], key: int) -> Belief:
        bank = _bank(belief)
        values, roots, weights = bank.values, bank.roots, bank.weights
        ancestors = np.empty(self._count, np.uint32)
        resample(weights, STRATIFIED, key, ancestors)
        log_weights = np.full(self._count, -math.log(self._count))
        return self._belief(change(values.take(ancestors, axis=1)), roots[ancestors], log_weights)

    def mixture(self, belief: Belief) -> GaussianMixture:
        bank = _bank(belief)
        values, roots, weights = bank.values, bank.roots, bank.weights
        alive = weights > 0
        full = np.zeros((alive.sum(), self._size, len(values)))
        full[:, :, self._inner] = roots[alive].reshape(len(full), self._size, self._size)
        return GaussianMixture(weights[alive], values[:, alive].T, full, self._angles != 0)

    def from_mixture(self, mixture: GaussianMixture, key: int = 0) -> Belief:
        """Draw each filter's outer columns, and give it the inner ones' Gaussian given those."""
        if self._count == 1:
            mixture = mixture.merged()
        varies = mixture.roots.any(axis=(0, 1)) & (self._count > 1)
        outer = np.setdiff1d(np.flatnonzero(varies), self._inner)
        order, drawn = np.concatenate([outer, self._inner]), len(outer)
        padding = np.zeros((len(mixture.weights), len(order), len(order)))
        roots = square_root(np.concatenate([mixture.roots[:, :, order], padding], axis=1))
        chosen = np.empty(self._count, np.uint32)
        resample(mixture.weights, STRATIFIED, key, chosen)
        steps, roots = np.zeros((len(self._angles), self._count)), roots[chosen]
        normals = standard_normals(drawn, self._count, key + 2)
        steps[order] = np.einsum("krc,rk->ck", roots[:, :drawn], normals)
        values = self.space.plus(mixture.means[chosen].T, steps)
        inner = np.ascontiguousarray(roots[:, drawn:, drawn:]).reshape(self._count, -1)
        return self._belief(values, inner, np.full(self._count, -math.log(self._count)))

    def covariance(self, belief: Belief) -> Reals:
        states = len(self.model.states)
        return self.mixture(belief).covariance(belief.mean, belief.std)[:states, :states]

    def sample(self, belief: Belief, count: int, key: int) -> Reals:
        return self.mixture(belief).sample(count, key)

    def export(self, belief: Belief) -> list[Reals]:
        bank = _bank(belief)
        return [bank.values, bank.roots, bank.log_weights]

    def rebuild(self, arrays: list[Reals]) -> Belief:
        count = self._count
        shapes = [(len(self._angles), count), (count, self._size**2), (count,)]
        if [array.shape for array in arrays] != shapes:
            raise ValueError("the Kalman filters have the wrong shape")
        belief = self._belief(*(np.array(array, np.float64, order="C") for array in arrays))
        if belief.loglik == -math.inf:
            raise ValueError("the Kalman filters have no weight")
        return belief


def linear_structure(model: Model, outer: Split = ()) -> LinearStructure:
    try:
        return find_linear(model, outer)
    except ModelError:
        problem = "the model's equations are too dense for a Kalman filter"
        raise SettingsError(f"filter.kind: {problem}; use {general_kind(model)}") from None


def has_inner_state(model: Model, structure: LinearStructure) -> bool:
    return not set(structure.inner).isdisjoint(model.states)


def obstacles(model: Model, structure: LinearStructure) -> str:
    """Say why some states are not linear and Gaussian."""
    blocked = [state for state in model.states if state in structure.obstacles]
    reasons = ", and ".join(f"{state} {structure.obstacles[state]}" for state in blocked[:3])
    return f"{reasons} (and {len(blocked) - 3} more)" if len(blocked) > 3 else reasons


def general_kind(model: Model) -> str:
    """Name a filter that takes any model."""
    return "la-dpf" if len(model.states) > 1 else "bootstrap"
