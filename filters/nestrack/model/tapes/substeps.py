"""Cuts the move of a model with rates into sub-steps, and chooses their method."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.gaussian.stiff_flow import follow_points
from nestrack.kernels.tape.step_errors import (
    AS_STATED,
    DIVERGED,
    EXPLICIT,
    FOLLOWED,
    IMPLICIT,
    PARTLY_DIVERGED,
    UNFINISHED,
    choose_steps,
)
from nestrack.model.language.graph import Node, leaves, substitute
from nestrack.model.language.model import Model
from nestrack.model.language.rates import DONE, STIFF, Rates
from nestrack.model.tapes.cache import cache_of
from nestrack.model.tapes.compiler import compile_tape
from nestrack.model.tapes.scalars import ELAPSED, ScalarLayout

MOST_SUBSTEPS = 10_000
# The stiff method is tried on a move that needs more explicit steps than this.
_FEW = 48
_INSTANT = 1e-300
_NO_TAPE: Ints = np.empty(0, np.int64)


class Plan(NamedTuple):
    """How to take one move."""

    scalars: Reals
    """(sub-steps, scalars)"""
    note: str = ""
    """What is wrong with it, if anything."""
    lost: bool = False
    """Whether its result can't be trusted."""
    diverges: bool = False
    """Whether the mean itself runs off to infinity, so that the steps lead nowhere."""
    stiff: bool = False
    reach: float = math.inf
    """The largest size that any column had on the trial paths."""


class _Steps(NamedTuple):
    spans: Reals
    """(steps, 2): each one's start and length, as shares of the move."""
    outcome: int
    stiff: bool = False
    reach: float = math.inf


class Substeps:
    """Plans one model's moves."""

    def __init__(self, model: Model, rates: Rates, layout: ScalarLayout) -> None:
        self._model = model
        self._rates = rates
        self._layout = layout
        self._kinked = int(rates.kinked)
        self._bounded = int(any(map(model.bounds.stops, rates.flow)))
        self._flows = np.array([column in rates.flow for column in model.columns], float)
        self._place = layout.places[DONE]

    def plan(
        self,
        scalars: Reals,
        mean: Sequence[float] | Reals,
        std: Sequence[float] | Reals,
        most: int = MOST_SUBSTEPS,
    ) -> Plan:
        """Plan a move from a belief; or from several at once, given a row of moments for each."""
        elapsed, max_step = float(scalars[ELAPSED]), self._rates.max_step
        if not elapsed > 0:
            return Plan(scalars[None])
        moments = np.array([mean, std], float)
        if moments.ndim == 3:
            moments = np.ascontiguousarray(moments.swapaxes(0, 1)).reshape(-1, moments.shape[2])
        # Rounding in the rows' times must not add a step.
        stated = (
            max(math.ceil(min(elapsed / max_step * (1 - 1e-6), most + 1)), 1) if max_step else 0
        )
        steps = self._as_stated(scalars, moments, stated, most) if 0 < stated <= most else None
        if steps is None or steps.outcome != FOLLOWED:
            steps = self._adapted(scalars, moments, 1 / stated if steps else 1.0, most)
        if steps.outcome == FOLLOWED and stated <= most:
            return Plan(self._placed(scalars, steps), stiff=steps.stiff, reach=steps.reach)

        move, spans = f"a move of {elapsed:g} s", steps.spans
        note = f"{move} needs over {most:,} steps, the limit; "
        if steps.outcome == FOLLOWED:
            note += "it took longer ones than `max_step`"
        elif steps.outcome == UNFINISHED:
            note += f"the rates were followed for only {elapsed * spans[:, 1].sum():.3g} s"
        else:
            part = " for part of the belief" if steps.outcome == PARTLY_DIVERGED else ""
            note = f"the rates diverge in {move}{part}"
        if not len(spans):
            steps = steps._replace(spans=np.array([[0.0, _INSTANT]]))
        lost = steps.outcome != FOLLOWED
        return Plan(self._placed(scalars, steps), note, lost, steps.outcome == DIVERGED)

    def instants(self, scalars: Reals) -> Reals:
        """Return the scalars of a first and a last sub-step in which the rates have no time."""
        return self._placed(scalars, _Steps(np.array([[0, _INSTANT], [1, _INSTANT]]), FOLLOWED))

    def follow(self, scalars: Reals, mean: Reals, offsets: Reals) -> tuple[Reals, Reals] | None:
        """Take points about a mean through a whole move's rates by the stiff method.

        `offsets` is (points, columns), and begins with zeros. Returns the points, and the root of
        the noise's covariance; or None if they go astray, or the noise is far from linear.
        """
        spread = abs(offsets).max(axis=0) / math.sqrt(2)
        directions = np.ascontiguousarray((offsets / np.where(spread, spread, 1)).T)
        spans, scalars = np.empty((MOST_SUBSTEPS, 2)), scalars.copy()
        longest = min((self._rates.max_step or math.inf) / scalars[ELAPSED], 1.0)
        count, outcome, _ = choose_steps(
            self._tape, self._markers, scalars, self._place, np.array([mean, spread]), directions,
            self._flows, IMPLICIT, self._kinked, self._bounded, longest, spans,
        )  # fmt: skip
        points, root = np.ascontiguousarray((mean + offsets).T), np.empty((len(mean), len(mean)))
        tape, noises = self._stiff_step
        mild = outcome == FOLLOWED and follow_points(
            tape, scalars, self._place, spans[:count], noises, points, root
        )
        return (points.T, root) if mild and np.isfinite(points.sum() + root.sum()) else None

    def _as_stated(self, scalars: Reals, moments: Reals, count: int, most: int) -> _Steps:
        if self._rates.markers or self._rates.fastest:
            room = most if self._rates.markers else count
            return self._choose(scalars, moments, AS_STATED, 1 / count, room)
        return _Steps(np.array([(k / count, 1 / count) for k in range(count)]), FOLLOWED)

    def _adapted(self, scalars: Reals, moments: Reals, longest: float, most: int) -> _Steps:
        """Take the explicit method, unless the stiff one needs under half as many steps."""
        steps = self._choose(scalars, moments, EXPLICIT, longest, min(_FEW, most))
        if steps.outcome != UNFINISHED:
            return steps
        if not self._rates.fastest:
            return self._choose(scalars, moments, EXPLICIT, longest, most)
        stiff = self._choose(scalars, moments, IMPLICIT, longest, most)
        followed = stiff.outcome == FOLLOWED
        if followed and 8 * len(stiff.spans) * steps.spans[:, 1].max(initial=0) < 1:
            return stiff
        room = min(2 * len(stiff.spans), most) if followed else most
        steps = self._choose(scalars, moments, EXPLICIT, longest, room)
        if followed or steps.outcome != UNFINISHED:
            return stiff if followed and steps.outcome != FOLLOWED else steps
        if stiff.outcome != UNFINISHED:
            return stiff
        return max(steps, stiff, key=lambda each: each.spans[:, 1].sum())

    def _choose(
        self, scalars: Reals, moments: Reals, method: int, longest: float, room: int
    ) -> _Steps:
        spans = np.empty((room, 2))
        count, outcome, reach = choose_steps(
            self._tape, self._markers, scalars.copy(), self._place, moments, self._directions,
            self._flows, method, self._kinked, self._bounded, longest, spans,
        )  # fmt: skip
        return _Steps(spans[:count], outcome, method == IMPLICIT, reach)

    def _placed(self, scalars: Reals, steps: _Steps) -> Reals:
        spans, at = steps.spans, self._place
        if len(spans) == 1 and spans[0, 1] == 1 and not steps.stiff:
            return scalars[None]
        placed = scalars[None].repeat(len(spans), axis=0)
        placed[:, at : at + 3 : 2], placed[:, at + 3] = spans, steps.stiff
        placed[:-1, at + 1] = np.maximum(1 - spans[1:, 0], 1e-300)
        return placed

    def _compile(self, name: str, roots: Sequence[Node], more: Sequence[str] = ()) -> Ints:
        model, places = self._model, self._layout.places
        places = places | {name: places[f"held:{name}"] for name in model.inputs}
        return cache_of(model).get(
            name, lambda: compile_tape(roots, places, [*model.columns, *more])
        )

    @cached_property
    def _tape(self) -> Ints:
        """Laid out as `choose_steps` takes it."""
        rates, graph, columns = self._rates, self._model.graph, self._model.columns
        values = [rates.flow.get(column) or graph.state(column) for column in columns]
        levels = [rates.levels.get(column) or graph.const(0) for column in columns]
        scales = [rates.fastest or graph.const(0), rates.longest]
        return self._compile("sub-step", [*values, *levels, *scales])

    @cached_property
    def _stiff_step(self) -> tuple[Ints, int]:
        """Laid out as `follow_points` takes it; and the number of its noises."""
        rates, graph = self._rates, self._model.graph
        values = [rates.moves.get(column) or graph.state(column) for column in self._model.columns]
        values = substitute(values, {graph.scalar(STIFF): graph.const(1)})
        noises = {x: graph.state(f"noise:{k}") for k, x in enumerate(leaves(values, "gauss"))}
        roots, rows = (
            [*substitute(values, noises), rates.longest],
            [x.value for x in noises.values()],
        )
        return self._compile("stiff step", roots, rows), len(noises)

    @cached_property
    def _markers(self) -> Ints:
        if not self._rates.markers:
            return _NO_TAPE
        zero = self._model.graph.const(0)
        rates = [self._rates.at_start.get(column, zero) for column in self._model.columns]
        return self._compile("markers", [*rates, *self._rates.markers])

    @cached_property
    def _directions(self) -> Reals:
        """(columns, 5): none, and two opposite pairs, which between them stir most modes."""
        turns = np.arange(1, len(self._model.columns) + 1) ** 2 * 2.4
        first, second = math.sqrt(2) * np.cos(turns), math.sqrt(2) * np.sin(turns)
        return np.stack([0 * first, first, -first, second, -second], axis=1)
