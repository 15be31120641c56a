"""The values that a state can take: within its own bounds and its prior's, or whole numbers."""

from collections.abc import Callable, Collection
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.model import Model
from nestrack.model.language.calculus import is_affine
from nestrack.model.language.distributions import expand_draws, law_of
from nestrack.model.language.graph import Node, leaves, readers, substitute, walk
from nestrack.model.tapes.compiler import compile_tape
from nestrack.model.tapes.evaluation import evaluate, uniforms
from nestrack.model.tapes.scalars import ScalarLayout

_CORNERS = 128
_STEPS = ("lt", "le", "eq", "ne", "sign", "floor", "round")
_KEEP_WHOLE = ("add", "sub", "neg", "mul", "min", "max", "abs", "where")
# Two ever more extreme values of each kind of draw. A bound is where they give the same.
_FAR = {"gauss": (30.0, 60.0), "uniform": (1e-10, 1e-15)}


class Support:
    def __init__(self, model: Model, layout: ScalarLayout, constants_only: bool = False) -> None:
        self._model, self._layout = model, layout
        roots = dict(zip(model.initial, expand_draws(list(model.initial.values())), strict=True))
        # A prior that reads an input has no bounds that a later row could know.
        unknown = readers(
            roots.values(), lambda x: x.op == "scalar" and x.value not in model.params
        )
        self.columns = {
            number: root
            for number, state in enumerate(model.states)
            if (root := roots[state]).varying
            and root not in unknown
            and state not in model.angles
            and not (constants_only and model.transition[state] is not model.graph.state(state))
            and (leaves([root], "uniform") or not is_affine([root], leaves([root], "gauss")))
        }
        """The initial value of each column that may be bounded."""
        self._stated = any(map(model.bounds.stops, model.columns))
        self.has_bounds = self._stated or bool(self.columns)
        self._draws = leaves(self.columns.values(), *_FAR)
        read = [x.value for x in leaves(self.columns.values(), "scalar")]
        self._params = [layout.places[name] for name in (*read, *model.bounds.params_read)]
        self._known: tuple[list[float], Reals] | None = None

    @cached_property
    def _tape(self) -> Ints:
        rows = {draw: draw.graph.state(f"draw:{k}") for k, draw in enumerate(self._draws)}
        roots = substitute(list(self.columns.values()), rows)
        return compile_tape(roots, self._layout.places, [row.value for row in rows.values()])

    def bounds(self, scalars: Reals) -> Reals:
        """Return (columns, 2), infinite where there is no bound. Don't write to it."""
        params = [scalars[place] for place in self._params]
        if self._known is None or self._known[0] != params:
            found, stated = self._find(scalars), self._model.bounds
            if self._stated:
                ends, stops = stated.states(self._layout.params(scalars)), ~stated.wraps
                found[stops] = found.clip(ends[:, :1], ends[:, 1:])[stops]
            self._known = params, found
        return self._known[1]

    def _find(self, scalars: Reals) -> Reals:
        bounds = np.tile([-np.inf, np.inf], (len(self._model.columns), 1))
        if not self.columns:
            return bounds
        points = uniforms(len(self._draws), _CORNERS, 0).clip(1e-3, 1 - 1e-3)
        normal = np.array([[draw.op == "gauss"] for draw in self._draws])
        corners = [
            np.where(
                normal, np.where(points < 0.5, -far, far), np.where(points < 0.5, tail, 1 - tail)
            )
            for far, tail in zip(*_FAR.values(), strict=True)
        ]
        usual = np.where(normal, 4 * points - 2, points)
        usual, far, farther = (
            evaluate(self._tape, scalars, _CORNERS, x) for x in (usual, *corners)
        )
        with np.errstate(all="ignore"):
            ends = [np.stack([x.min(axis=1), x.max(axis=1)], axis=1) for x in (far, farther)]
            settled = abs(ends[0] - ends[1]) <= 1e-2 * usual.std(axis=1, keepdims=True)
            # A periodic function of a draw has bounds that its extremes don't show.
            settled &= (ends[1][:, :1] <= usual).all(axis=1, keepdims=True)
            settled &= (ends[1][:, 1:] >= usual).all(axis=1, keepdims=True)
        bounds[list(self.columns)] = np.where(settled, ends[1], [-np.inf, np.inf])
        return bounds


def fold(particles: Reals, bounds: Reals) -> None:
    """Reflect (columns, count) particles back within their bounds, in place."""
    for column in np.flatnonzero(np.isfinite(bounds).any(axis=1)):
        values, (low, high) = particles[column], bounds[column]
        if low > -np.inf and high < np.inf:
            outside, width = (values < low) | (values > high), max(high - low, 1e-300)
            values[outside] = high - abs((values[outside] - low) % (2 * width) - width)
        else:
            values += 2 * (np.clip(values, low, high) - values)


def continuous(particles: Reals) -> NDArray[np.bool_]:
    """Tell which columns may be shaken: not modes or counts, which are whole numbers."""
    whole = (particles == np.rint(particles)) & (np.abs(particles) < 2**31)
    return np.asarray(~whole.all(axis=1))


def discrete_columns(model: Model) -> set[str]:
    """Return the columns that no continuous draw reaches, whether their values are whole or not."""
    return _closed_under(model, lambda node: node.op not in ("state", "draw", "gauss", "uniform"))


def whole_columns(model: Model, params: Collection[str]) -> set[str]:
    """Return the columns that hold whole numbers, given that these parameters do."""

    def keeps_whole(node: Node) -> bool:
        if node.op == "const":
            return float(node.value).is_integer()
        return node.op in _KEEP_WHOLE or (node.op == "scalar" and node.value in params)

    return _closed_under(model, keeps_whole)


def _closed_under(model: Model, allowed: Callable[[Node], bool]) -> set[str]:
    """Return the columns that are made of counts, steps and each other by allowed operations."""
    found = set(model.columns)
    order = walk([*model.initial.values(), *model.transition.values()])
    while True:
        made = {model.graph.state(column) for column in found}
        for node in order:
            values = node.args[1:] if node.op == "where" else node.args
            counts = node.op in _STEPS or (node.op == "draw" and law_of(node).discrete)
            if counts or (allowed(node) and made.issuperset(values)):
                made.add(node)
        kept = {x for x in found if {model.initial[x], model.transition[x]} <= made}
        if kept == found:
            return found
        found = kept
