"""The ranges that states can't leave, and that observations must lie in to be used."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from nestrack.errors import ModelError
from nestrack.kernels.core.arrays import Reals
from nestrack.model.language.equations import Equations
from nestrack.model.language.graph import OPERATIONS, Node, call, leaves, substitute, walk
from nestrack.model.language.names import suggestion

# A normal prior with so many sds to each bound is left as it is.
_FAR = 6
_FINE = 2.0**60


def number_of(root: Node, values: Mapping[str, float]) -> float:
    """Return what an expression comes to, given its scalars and states; NaN if it needs more."""
    known: dict[Node, float] = {}
    with np.errstate(all="ignore"):
        for node in walk([root]):
            if fold := OPERATIONS.get(node.op):
                known[node] = float(fold(*(known[arg] for arg in node.args)))
            else:
                known[node] = node.value if node.op == "const" else values.get(node.value, math.nan)
    return known[root]


class Bounds:
    """A model's `bounds`. Their ends may read parameters, so the methods take those in force.

    Attributes:
        limits_states: Whether any state has bounds.
        params_read: The parameters that the ends read.
        wraps: For each column, whether it is reported modulo its range, and never stopped.
    """

    def __init__(
        self,
        written: Mapping[str, Sequence[Any]],
        equations: Equations,
        states: Sequence[str],
        observations: Sequence[str],
        params: Mapping[str, float],
        linearise: bool,
    ) -> None:
        graph, ends = equations.graph, equations.section("bounds")
        self._observations, self._params, self._linearise = observations, params, linearise
        self._ends: dict[str, tuple[Node, Node]] = {}
        self._wrapping: set[str] = set()
        for key, node in ends.items():
            if node.varying or any(x.value not in params for x in leaves([node], "scalar")):
                raise equations.parsed[f"bounds.{key}"].error("a bound may read only parameters")
        known = dict.fromkeys([*states, *observations])
        # The name of a vector stands for each of its entries that has no bounds of its own.
        for name, (*given, kind) in ((n, [*x, None][:3]) for n, x in written.items()):
            entries = [x for x in known if x.startswith(f"{name}[") and x not in written]
            if name not in known and not entries:
                problem = f"is neither a state nor an observation{suggestion(name, known)}"
                raise ModelError(f"bounds: {name!r} {problem}", equation=f"bounds.{name}")
            if kind is not None and (kind != "wrap" or None in given):
                problem = 'must be [lo, hi], or [lo, hi, "wrap"] with both ends given'
                raise ModelError(f"bounds: {name!r} {problem}", equation=f"bounds.{name}")
            low = ends.get(f"{name}.0", graph.const(-math.inf))
            high = ends.get(f"{name}.1", graph.const(math.inf))
            if None not in given:
                equations.checks.add(high - low, "above", "hi - lo", (f"bounds.{name}.1", 0))
            for each in [name] if name in known else entries:
                self._ends[each] = low, high
                self._wrapping.update([each] if kind else ())
        self.limits_states = not self._ends.keys().isdisjoint(states)
        self.params_read = [x.value for x in leaves(ends.values(), "scalar")]
        self.set_columns(states)

    def set_columns(self, columns: Sequence[str]) -> None:
        """Say what the columns are, once the hidden ones are known."""
        self._columns = columns
        self.wraps = np.array([name in self._wrapping for name in columns])
        self._known: tuple[list[float], Reals, Reals] | None = None

    def stops(self, name: str) -> bool:
        """Tell whether a state stops at a bound."""
        return name in self._ends and name not in self._wrapping

    def clip(self, name: str, value: Node) -> Node:
        """Return a state's value, stopped at its bounds."""
        if not self.stops(name):
            return value
        stopped = value
        for op, end in zip(("max", "min"), self._ends[name], strict=True):
            if not (end.op == "const" and math.isinf(end.value)):
                stopped = call(op, stopped, end)
        if self._linearise:
            # Rounding has no slope. A stop's own slope of 0 would make the estimate certain.
            return value + call("round", (stopped - value) * _FINE) / _FINE
        return stopped

    def prior(self, initial: Mapping[str, Node]) -> dict[str, Node]:
        """Return the raw initial values within their bounds.

        A normal prior is truncated, since clipping a vague one would put all its mass at the ends.
        """
        replacements, inside = {}, set()
        for name, root in initial.items():
            if self.stops(name) and root.op == "draw" and not self._linearise:
                (kind, site), ends = root.value, self._ends[name]
                if kind in ("normal", "uniform"):
                    inside.add(name)
                    replacements[root] = _cut(root, kind, site, ends)
        cut = substitute(list(initial.values()), replacements)
        pairs = zip(initial, cut, strict=True)
        return {name: x if name in inside else self.clip(name, x) for name, x in pairs}

    def as_reported(self, nodes: Mapping[str, Node]) -> dict[str, Node]:
        """Return expressions that read each wrapping state within its range."""
        wrapped = {}
        for name in self._wrapping:
            low, high = self._ends[name]
            state = low.graph.state(name)
            wrapped[state] = state - (high - low) * call("floor", (state - low) / (high - low))
        return dict(zip(nodes, substitute(list(nodes.values()), wrapped), strict=True))

    def states(self, params: Mapping[str, float]) -> Reals:
        """Return (columns, 2), infinite where there is no bound. Don't write to it."""
        return self._numbers(params)[1]

    def readings(self, params: Mapping[str, float]) -> Reals:
        """Return (observations, 2) likewise. One that wraps may be half its range outside."""
        return self._numbers(params)[2]

    def confine(self, means: Reals, params: Mapping[str, float]) -> None:
        """Bring values within their bounds, in place. The last axis has the leading columns."""
        bounds = self.states(params)[: means.shape[-1]]
        for column in np.flatnonzero(np.isfinite(bounds).any(axis=1)):
            values, (low, high) = means[..., column], bounds[column]
            inside = np.clip(values, low, high)
            if self.wraps[column]:
                inside = np.where(inside == values, values, low + (values - low) % (high - low))
            means[..., column] = inside

    def _numbers(self, params: Mapping[str, float]) -> tuple[list[float], Reals, Reals]:
        read, known = [params.get(x, self._params[x]) for x in self.params_read], self._known
        if known is None or known[0] != read:
            values, free = dict(zip(self.params_read, read, strict=True)), [-math.inf, math.inf]
            ends = {name: [number_of(x, values) for x in pair] for name, pair in self._ends.items()}
            states = [ends.get(name, free) for name in self._columns]
            for name in self._wrapping:
                low, high = ends[name]
                ends[name] = [low - (high - low) / 2, high + (high - low) / 2]
            readings = [ends.get(name, free) for name in self._observations]
            known = self._known = read, np.array(states), np.array(readings).reshape(-1, 2)
        return known


def _cut(draw: Node, kind: str, site: Any, ends: tuple[Node, Node]) -> Node:
    graph, (low, high) = draw.graph, ends
    if kind == "uniform":
        inside = tuple(call("min", call("max", x, low), high) for x in draw.args)
        return graph.node("draw", inside, draw.value)
    mean, sd = draw.args
    if all(
        gap.op == "const" and gap.value > 0
        for gap in (mean - _FAR * sd - low, high - mean - _FAR * sd)
    ):
        return draw
    finite = (call("max", low, -1e300), call("min", high, 1e300))
    return graph.node("draw", (mean, sd, *finite), ("truncated_normal", site))
