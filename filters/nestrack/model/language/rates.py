"""Turns rates and diffusions into one sub-step of a move: a Runge-Kutta step with its noise.

Two scalars place the sub-step within its move: the share of `dt` that is `DONE` before it, and the
share that is `LEFT` after it. While both are 0, the sub-step is the whole move. States that have an
ordinary transition move in the last sub-step, so the rates see the values that they had before.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from nestrack.model.language.calculus import is_affine
from nestrack.model.language.graph import Node, call, leaves, substitute

DONE, LEFT = "~done", "~left"
# The scalar that is 1 in a move before which the accumulators restart.
RESTART = "~restart"

# White noise over a step is a series of Legendre polynomials with standard normal coefficients.
# Each row holds the weights of the first three in the noise that drives one of RK4's first three
# stages. For linear rates they give the noise's first, second and third integrals over the step
# their exact share of each coefficient. The step itself takes just the first.
_STAGE_NOISE = (
    (1, 0.6 * math.sqrt(3), 1 / math.sqrt(5)),
    (1, 0.4 * math.sqrt(3), 0),
    (1, 0, -1 / math.sqrt(5)),
)
_STAGE_TIMES = (0.5, 0.5, 1)
_WEIGHTS = (1, 2, 2, 1)


@dataclass(frozen=True)
class Rates:
    """What is needed to cut a move into sub-steps."""

    max_step: float | None
    """Infinite if one step is exact; None if each move must find its own."""
    flow: dict[str, Node]
    """Each state that has a rate, after one sub-step without noise."""
    kicks: dict[str, Node]
    """The sd of the noise that each of them is given directly in one sub-step."""


class Motion:
    """A model's raw transition, over one sub-step if it has rates.

    In `transition`, the `state` leaf `next:NAME` is the new value of a state that has a rate.

    Attributes:
        moves: Each state's new value.
        kept: The same for hidden columns, which keep a value from the start of the move.
    """

    def __init__(
        self,
        states: Mapping[str, Node],
        transition: Mapping[str, Node],
        rates: Mapping[str, Node],
        diffusion: Mapping[str, Node],
        accumulators: Collection[str],
        max_step: float | None,
    ) -> None:
        self._states = states
        self._graph = graph = next(iter(states.values())).graph
        self._first = call("eq", graph.scalar(DONE), 0)
        restart = graph.scalar(RESTART) * self._first
        self._before = {
            name: call("where", restart, 0, state) if name in accumulators else state
            for name, state in states.items()
        }
        self.moves = dict(self._before)
        self.kept: dict[str, Node] = {}
        self.rates: Rates | None = None
        if rates or diffusion:
            flowing = [name for name in states if name in rates or name in diffusion]
            zero = graph.const(0)
            self._integrate({name: rates.get(name, zero) for name in flowing}, diffusion, max_step)
        self._add_transition(transition)

    def _integrate(
        self, rates: Mapping[str, Node], diffusion: Mapping[str, Node], max_step: float | None
    ) -> None:
        graph = self._graph
        dt, done = graph.scalar("dt"), graph.scalar(DONE)
        step, start = dt * (1 - done - graph.scalar(LEFT)), graph.scalar("t") - dt * (1 - done)
        # The state is that at the start of the step, which makes this Itô's integral.
        levels = self._at(diffusion, self._before, start + 0.5 * step)
        kicks = {name: x * call("sqrt", step) for name, x in levels.items() if not x.equals(0)}

        readers: dict[str, set[str]] = {name: set() for name in rates}
        for name, rate in rates.items():
            read = leaves([rate], "state")
            graph.charge(len(read))
            for state in read:
                readers.get(state.value, set()).add(name)
        linear = is_affine(list(rates.values()), [self._states[name] for name in rates])
        timed = graph.scalar("t") in leaves([*rates.values(), *diffusion.values()], "scalar")
        steady = not any(x.value in rates for x in leaves(diffusion.values(), "state"))
        # Chains of up to three integrators are solved exactly, noise included.
        if max_step is None and linear and steady and not timed and _depth(rates, readers) < 3:
            max_step = math.inf

        # Within short steps, a state's own noise outweighs the detail of what it integrates.
        # Steps are short if the model says so, or if the state feeds back on itself.
        masked = {name for name in kicks if not linear and (max_step or name in readers[name])}
        draws = {
            name: [
                kick * graph.gauss(("diffusion", name, term))
                for term in range(1 + min(_depth([name], readers, masked), 2))
            ]
            for name, kick in kicks.items()
        }
        self.moves |= self._runge_kutta(rates, draws, start, step)
        self.rates = Rates(max_step, self._runge_kutta(rates, {}, start, step), kicks)

    def _at(self, nodes: Mapping[str, Node], point: Mapping[str, Node], t: Node) -> dict[str, Node]:
        replacements = {self._states[name]: value for name, value in point.items()}
        replacements[self._graph.scalar("t")] = t
        return dict(zip(nodes, substitute(list(nodes.values()), replacements), strict=True))

    def _runge_kutta(
        self,
        rates: Mapping[str, Node],
        draws: Mapping[str, Sequence[Node]],
        start: Node,
        step: Node,
    ) -> dict[str, Node]:
        total, before = self._graph.total, self._before
        slopes = [self._at(rates, before, start)]
        for share, weights in zip(_STAGE_TIMES, _STAGE_NOISE, strict=True):
            point = dict(before)
            for name, slope in slopes[-1].items():
                terms = zip(weights, draws.get(name, ()), strict=False)
                point[name] += (share * step) * slope + total((share * w) * x for w, x in terms)
            slopes.append(self._at(rates, point, start + share * step))
        return {
            name: before[name]
            + (step / 6) * total(w * each[name] for w, each in zip(_WEIGHTS, slopes, strict=True))
            + total(draws.get(name, ())[:1])
            for name in rates
        }

    def _add_transition(self, transition: Mapping[str, Node]) -> None:
        graph, flowing = self._graph, self.rates.flow if self.rates else {}
        several = self.rates is not None and self.rates.max_step != math.inf
        meaning = {self._states[name]: value for name, value in self._before.items()}
        for state in leaves(transition.values(), "state"):
            name = state.value.removeprefix("next:")
            if name != state.value:
                meaning[state] = self.moves[name]
            elif several and name in flowing:
                column = f"~from:{name}"
                kept = call("where", self._first, self._before[name], graph.state(column))
                meaning[state] = self.kept[column] = kept
        moved = substitute(list(transition.values()), meaning)
        last = call("eq", graph.scalar(LEFT), 0) if several else graph.const(1)
        for name, value in zip(transition, moved, strict=True):
            self.moves[name] = call("where", last, value, self._before[name])


def _depth(
    names: Collection[str], readers: Mapping[str, set[str]], left_out: Collection[str] = ()
) -> int:
    """Return through how many rates in a row these states act, counting up to 3."""
    depth, reached = 0, set(names)
    while depth < 3:
        reached = {reader for name in reached for reader in readers[name] if reader not in left_out}
        if not reached:
            break
        depth += 1
    return depth
