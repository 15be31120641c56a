"""Rates and diffusions of rotations, by the method of Munthe-Kaas (1998).

Within a sub-step, a rotation is the one at its start times `rotation(u)`. The vector u starts at 0
and has an ordinary rate, so it is integrated like any other state, under the rotation's own names.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

from nestrack.model.language.graph import Graph, Node, call, leaves, substitute
from nestrack.model.language.rates import DONE, Motion
from nestrack.model.language.rotations import Quaternion
from nestrack.model.language.values import cross

# Begins the name of a hidden column that keeps a state's value from the start of a move.
KEPT = "~from:"
_Values = dict[str, Node]


class AngularRates:
    """Restates a model's equations for `Motion`, and then what that makes of them."""

    def __init__(
        self, rotations: Mapping[str, Sequence[str]], equations: Mapping[str, _Values], graph: Graph
    ) -> None:
        self._graph, self._equations = graph, equations
        flowing = {*equations["rates"], *equations["diffusion"]}
        self._turning = [columns for columns in rotations.values() if columns[0] in flowing]

    def _leaves(self, prefix: str, columns: Sequence[str]) -> list[Node]:
        return [self._graph.state(prefix + column) for column in columns]

    def _turned(self, start: Sequence[Node], turn: Sequence[Node]) -> list[Node]:
        return (Quaternion.from_vector(start) @ Quaternion.from_vector(turn)).vector()

    def restated(self) -> dict[str, _Values]:
        """Return the equations by section, in terms of u."""
        during: dict[Node, Node] = {}
        across: dict[Node, Node] = {}
        for columns in self._turning:
            start, own, after = (self._leaves(x, columns) for x in ("start:", "", "next:"))
            during |= zip(own, self._turned(start, own), strict=True)
            across |= zip(own, self._leaves("old:", columns), strict=True)
            across |= zip(after, self._turned(start, after), strict=True)
        sections = {
            section: _replaced(values, across if section == "transition" else during)
            for section, values in self._equations.items()
        }
        rates = sections["rates"]
        for columns in self._turning:
            if columns[0] in rates:
                u, velocity = self._leaves("", columns), [rates[x] for x in columns]
                once = cross(u, velocity)
                for column, a, b in zip(columns, once, cross(u, once), strict=True):
                    rates[column] += a / 2 + b / 12
        return sections

    def finish(self, motion: Motion) -> None:
        """Put a motion in terms of the rotations again."""
        graph, meaning = self._graph, dict[Node, Node]()
        read = set(leaves(motion.moves.values(), "state")) if self._turning else set()
        for columns in self._turning:
            own, old = self._leaves("", columns), self._leaves("old:", columns)
            meaning |= dict.fromkeys(own, graph.const(0))
            meaning |= zip(self._leaves("start:", columns), own, strict=True)
            meaning |= zip(old, own, strict=True)
        kept = {}
        for columns in self._turning if motion.rates else ():
            if not read.isdisjoint(self._leaves("old:", columns)):
                first = call("eq", graph.scalar(DONE), 0)
                for column in columns:
                    value = call("where", first, graph.state(column), graph.state(KEPT + column))
                    meaning[graph.state(f"old:{column}")] = kept[KEPT + column] = value

        def as_rotations(values: _Values) -> _Values:
            values = _replaced(values, meaning)
            for columns in self._turning:
                turned = self._turned(self._leaves("", columns), [values[x] for x in columns])
                values |= zip(columns, turned, strict=True)
            return values

        motion.moves = as_rotations(motion.moves)
        motion.kept = _replaced(motion.kept, meaning) | kept
        if (rates := motion.rates) and self._turning:
            motion.rates = replace(
                rates,
                flow=as_rotations(rates.flow),
                levels=_replaced(rates.levels, meaning),
                markers=substitute(rates.markers, meaning),
                moves=as_rotations(rates.moves),
                fastest=rates.fastest and substitute([rates.fastest], meaning)[0],
                longest=substitute([rates.longest], meaning)[0],
            )


def _replaced(values: _Values, nodes: Mapping[Node, Node]) -> _Values:
    if not nodes:
        return dict(values)
    return dict(zip(values, substitute(list(values.values()), nodes), strict=True))
