"""The fixed-lag smoother: an earlier row's estimate, given all rows since.

The window keeps each row's filtered marginal, and the link back from it. A run of Gaussian links
is composed, half from each end, so that a row costs the same however long the lag.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from nestrack.algorithms.base import Belief
from nestrack.algorithms.smoothing.links import GaussianLink, Link, SameState
from nestrack.algorithms.smoothing.marginals import Marginal
from nestrack.control.linking import RowLinker
from nestrack.control.stepping import FilterState, Reading, Stepper
from nestrack.kernels.core.arrays import Reals
from nestrack.kernels.rows.bank import HINDSIGHT

MOST_BYTES = 24 * 2**20
_ROW_BYTES = 1500
_DRAWS = 1024
_SOME_BELIEF = Belief(0.0, 1.0, [], [])


@dataclass(slots=True)
class LagRow:
    reading: Reading
    scalars: Reals
    after: FilterState
    """Without its belief."""
    values: Reals
    is_gaussian: bool
    link: Link | None = None
    """Back to the row before."""
    span: Link | None = None
    """Up to the pivot, the link back from the pivot to this row; later, from this row to it."""

    @property
    def marginal(self) -> Marginal:
        return Marginal(self.values, self.is_gaussian)

    @property
    def size(self) -> int:
        return int(_ROW_BYTES + self.values.nbytes * (5 if self.is_gaussian else 2))

    def __deepcopy__(self, memo: object) -> "LagRow":
        return replace(self)


@dataclass(slots=True)
class LagState:
    rows: list[LagRow] = field(default_factory=list)
    pivot: int = 0
    """The position among the rows at which the two halves meet."""
    size: int = 0
    """In bytes, about."""
    sampled: int = 0
    """How many rows' marginals are draws."""
    earlier: list[LagRow] = field(default_factory=list)
    """The last few Gaussian rows that left the window, which a rival may yet explain otherwise."""


class Lag:
    def __init__(self, stepper: Stepper, seconds: float, revised: bool) -> None:
        """Rows may be `revised` by the rivals' kernel."""
        self.state, self._revised = LagState(), revised
        self._stepper, self._seconds = stepper, seconds
        self._linker = RowLinker(stepper, _DRAWS)

    def add(self, reading: Reading, scalars: Reals, after: FilterState) -> None:
        marginal = self._linker.marginal(reading, after)
        row = LagRow(replace(reading), scalars, replace(after, belief=None), *marginal)
        self.state.rows.append(row)
        self._count(row, 1)

    def undo(self, count: int) -> None:
        state = self.state
        del state.earlier[max(len(state.earlier) + len(state.rows) - count, 0) :]
        for _ in range(min(count, len(state.rows))):
            self._count(state.rows.pop(), -1)
        if state.pivot >= len(state.rows):
            self._move_pivot(0)

    def recall(self) -> list[LagRow]:
        """Bring the earlier rows back into the window until the next estimate, and return all."""
        state = self.state
        for row in state.earlier:
            self._count(row, 1)
        state.rows[:0], state.earlier = state.earlier, []
        self._move_pivot(0)
        return state.rows.copy()

    def _count(self, row: LagRow, sign: int) -> None:
        self.state.size += sign * row.size
        self.state.sampled += sign * (not row.is_gaussian)

    def _move_pivot(self, position: int) -> None:
        self.state.pivot = position
        for row in self.state.rows:
            row.span = None

    def estimate(self, now: FilterState) -> dict[str, Any]:
        """Return the keys to add to a reply: none, until a row is old enough."""
        state, rows = self.state, self.state.rows
        # Rounding in the rows' times must not make one too young.
        oldest = now.t - self._seconds + 4 * np.spacing(max(abs(now.t), self._seconds))
        while len(rows) > 1 and (rows[1].after.t <= oldest or state.size > MOST_BYTES):
            self._count(gone := rows.pop(0), -1)
            kept = gone.is_gaussian and self._revised
            state.earlier = (
                [*state.earlier[-HINDSIGHT:], replace(gone, link=None, span=None)] if kept else []
            )
            state.pivot -= 1
        if state.pivot < 0:
            self._move_pivot(len(rows) - 1)
        keys: dict[str, Any] = {}
        if rows[0].after.t > oldest:
            if state.size + 2 * max(rows[0].size, rows[-1].size) <= MOST_BYTES:
                return keys
            keys["note"] = f"`lagged` is younger than `lag`: only {len(rows):,} rows can be kept"

        assert now.belief is not None
        newest = rows[-1].marginal
        with np.errstate(all="ignore"):
            smoothed = self._smooth(newest)
            moments = smoothed.moments(self._linker.space)
            if not np.isfinite(moments).all():
                moments = rows[0].marginal.moments(self._linker.space)
        mean, std = (
            (now.belief.mean, now.belief.std)
            if smoothed is newest
            else np.nan_to_num(moments).tolist()
        )
        states, bounds = self._stepper.model.states, self._stepper.model.bounds
        if bounds.limits_states:
            bounds.confine(
                within := np.array(mean), self._stepper.filter.layout.params(rows[0].scalars)
            )
            mean = within.tolist()
        keys["lagged"] = {
            "t": rows[0].after.t,
            "mean": dict(zip(states, mean, strict=False)),
            "std": dict(zip(states, std, strict=False)),
        }
        return keys

    def _smooth(self, marginal: Marginal) -> Marginal:
        spans = [] if self.state.sampled else [self._later_span(), self._earlier_span()]
        if not spans or None in spans:
            spans = [self._link(at) for at in range(len(self.state.rows) - 1, 0, -1)]
        for link in spans:
            assert link is not None
            marginal = link.back(marginal)
        return marginal

    def _link(self, at: int) -> Link:
        earlier, row = self.state.rows[at - 1 : at + 1]
        if row.link is None:
            before = replace(earlier.after, belief=_SOME_BELIEF)
            ends = earlier.marginal, row.marginal
            row.link = self._linker.link(before, row.reading, row.scalars, ends)
        return row.link

    def _earlier_span(self) -> Link | None:
        rows, pivot = self.state.rows, self.state.pivot
        known = next((at for at in range(pivot) if rows[at].span), pivot)
        span = rows[known].span if known < pivot else SameState()
        for at in reversed(range(known)):
            span = rows[at].span = _joined(self._link(at + 1), span)
        return span

    def _later_span(self) -> Link | None:
        rows, pivot = self.state.rows, self.state.pivot
        known = next((at for at in range(len(rows) - 1, pivot, -1) if rows[at].span), pivot)
        span = rows[known].span if known > pivot else SameState()
        for at in range(known + 1, len(rows)):
            span = rows[at].span = _joined(span, self._link(at))
        return span

    def check(self) -> None:
        state, stepper = self.state, self._stepper
        size, rows = len(stepper.model.columns), state.rows
        shapes = {True: (1 + size, size), False: (size, self._linker.count)}
        sound = (
            state.pivot < max(len(rows), 1)
            and state.size == sum(row.size for row in rows)
            and state.sampled == sum(not row.is_gaussian for row in rows)
            and all(
                row.values.shape == shapes[row.is_gaussian]
                and row.scalars.shape == stepper.scalars.shape
                and stepper.could_take(row.reading)
                for row in (*state.earlier, *rows)
            )
        )
        if not sound:
            raise ValueError("the rows within its lag don't fit its model")


def _joined(earlier: Link | None, later: Link | None) -> Link | None:
    """Return the link across two in a row, if they can be composed."""
    if isinstance(earlier, SameState) or isinstance(later, SameState):
        return later if isinstance(earlier, SameState) else earlier
    if isinstance(earlier, GaussianLink) and isinstance(later, GaussianLink):
        return earlier.then(later)
    return None
