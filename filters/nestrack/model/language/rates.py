"""Turns transitions, rates, diffusions and jumps into one move of the state.

Linear rates are solved exactly. If there are others, the move is one sub-step, which scalars place:
the share of `dt` that is `DONE` before it, that `LEFT` after it, its own `SHARE`, and whether it is
by the `STIFF` method. While all are 0, it is the whole move. Transitions and jumps apply in the
last sub-step, so the rates see the values from before them.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from nestrack.model.language.bounds import Bounds
from nestrack.model.language.calculus import is_affine
from nestrack.model.language.components import components
from nestrack.model.language.graph import Node, call, leaves, substitute, walk
from nestrack.model.language.integrators import Integrator, Jacobian, Values, jacobian
from nestrack.model.language.linear_rates import exact_move
from nestrack.model.language.switching_times import is_kinked, time_markers

DONE, LEFT, SHARE, STIFF = PLACING = "~done", "~left", "~share", "~stiff"
# The scalar that is 1 in a move before which the accumulators restart, if they are a list.
RESTART = "~restart"
# The stiff method couples every state to every other, and makes the graph three times as large.
MOST_STIFF, _MOST_STIFF_NODES = 32, 3000


@dataclass(frozen=True)
class Rates:
    """What is needed to cut a move into sub-steps."""

    max_step: float | None
    derivatives: Values
    """The rates themselves, as written."""
    flow: Values
    """Each state that has a rate, after one sub-step without noise."""
    moves: Values
    """The same with its noise."""
    levels: Values
    """The diffusion of each that has no exact move."""
    markers: list[Node]
    """As in `switching_times`, at the start of the sub-step."""
    at_start: Values
    """The rates at that time, if there are markers."""
    kinked: bool
    """Whether a rate may jump or have a corner as a state changes."""
    fastest: Node | None
    """The highest rate of decay, per second; None if the model has no stiff method."""
    longest: Node
    """The longest stiff step that follows the noise through the rates' curves, in seconds."""


class Motion:
    """A model's raw transition, over one sub-step if it has `rates`.

    In `transition`, the `state` leaf `next:NAME` is the new value of a state that has a rate.

    Attributes:
        moves: Each state's new value.
        kept: The same for hidden columns, which keep a value from the start of the move.
        rates: None unless a move takes sub-steps.
    """

    def __init__(
        self,
        states: Mapping[str, Node],
        equations: Mapping[str, Values],
        restarts: Mapping[str, str],
        bounds: Bounds,
        max_step: float | None,
    ) -> None:
        """`equations` is by section. `restarts` gives each accumulator's scalar."""
        self._states, self._bounds, self._max_step = states, bounds, max_step
        self._graph = graph = next(iter(states.values())).graph
        rates, diffusion = equations["rates"], equations["diffusion"]
        self._levels = {name: x for name, x in diffusion.items() if not x.equals(0)}
        flowing = [name for name in states if name in rates or name in diffusion]
        self._rates = {name: rates.get(name, graph.const(0)) for name in flowing}
        self._readers: dict[str, set[str]] = {name: set() for name in flowing}
        for name, rate in self._rates.items():
            read = leaves([rate], "state")
            graph.charge(len(read))
            for state in read:
                self._readers.get(state.value, set()).add(name)

        exact = [x for x in self._coupled() if self._is_linear(x) and not self._has_common_cause(x)]
        self.kept: Values = {}
        self.rates: Rates | None = None
        for in_steps in (False, True):
            self._place(in_steps, restarts)
            solved = self._solve(exact, self._levels)
            if len(solved) == len(flowing):
                break
        self.moves = self._before | solved
        if in_steps:
            self._integrate([x for x in flowing if x not in solved], self._solve(exact, {}))
        self.moves |= {name: bounds.clip(name, self.moves[name]) for name in flowing}
        self._add_transition(equations["transition"])
        jumped = after_jumps(self.moves, equations["jumps"], bounds)
        for name, value in jumped.items():
            self.moves[name] = call("where", self._last, value, self.moves[name])

    def _place(self, in_steps: bool, restarts: Mapping[str, str]) -> None:
        graph = self._graph
        done, left, share, self._stiff = (
            graph.scalar(name) if in_steps else graph.const(0) for name in PLACING
        )
        self._first, self._last = call("eq", done, 0), call("eq", left, 0)
        dt = graph.scalar("dt")
        self._step = dt * call("where", share, share, 1)
        self._start = graph.scalar("t") - dt * (1 - done)
        self._before = dict(self._states)
        for name, scalar in restarts.items():
            restart = graph.scalar(scalar) * self._first
            self._before[name] = call("where", restart, 0, self._states[name])
        self._integrator = Integrator(self._at, self._before, self._start, self._step)

    def _coupled(self) -> list[list[str]]:
        """Return the groups of states whose rates read each other."""
        names = list(self._rates)
        number = {name: at for at, name in enumerate(names)}
        links = ((number[a], number[b]) for a, others in self._readers.items() for b in others)
        return [[names[at] for at in sorted(group)] for group in components(len(names), links)]

    def _is_linear(self, names: Collection[str]) -> bool:
        """Tell whether a group is linear, with coefficients that hold through a move."""
        rates = [self._rates[name] for name in names]
        levels = [self._levels[name] for name in names if name in self._levels]
        return (
            is_affine(rates, [self._states[name] for name in names])
            and self._graph.scalar("t") not in leaves([*rates, *levels], "scalar")
            and not any(x.value in self._rates for x in leaves(levels, "state"))
            # What reads a bounded state must see it stop.
            and not any(self._bounds.stops(x) and self._readers[x] - {x} for x in names)
        )

    def _has_common_cause(self, names: list[str]) -> bool:
        """Tell whether some noisy states drive three or more parts that are otherwise apart.

        An exact move would tie the parts' noises together, and they could have no separate clouds.
        """
        causes = {x for x in names if len(self._readers[x] - {x}) >= 3}
        while drivers := {x for x in names if x not in causes and self._readers[x] & causes}:
            causes |= drivers
        if causes.isdisjoint(self._levels) or _depth(names, self._readers) < 3:
            return False
        number = {name: at for at, name in enumerate(x for x in names if x not in causes)}
        links = ((at, number[other]) for x, at in number.items() for other in self._readers[x])
        return len(components(len(number), links)) >= 3

    def _solve(self, groups: list[list[str]], levels: Values) -> Values:
        """Return the exact moves of those linear groups that have one."""
        solved: Values = {}
        chains: Values = {}
        for names in groups:
            rates = {name: self._rates[name] for name in names}
            own = {name: self._levels[name] for name in names if name in self._levels}
            if _depth(names, self._readers) < 3:  # One step of RK4 is exact, noise included.
                chains |= rates
            elif moved := exact_move(rates, own, self._before, self._step):
                noises = () if levels else leaves(moved.values(), "gauss")
                still = substitute(list(moved.values()), dict.fromkeys(noises, 0 * self._step))
                solved |= zip(moved, still, strict=True)
        draws = self._draws({name: x for name, x in levels.items() if name in chains}, ())
        return solved | self._integrator.runge_kutta(chains, draws)

    def _draws(self, levels: Values, masked: Collection[str]) -> dict[str, list[Node]]:
        # The state is that at the start of the step, which makes this Itô's integral.
        levels = self._at(levels, self._before, self._start + 0.5 * self._step)
        return {
            name: [
                level * call("sqrt", self._step) * self._graph.gauss(("diffusion", name, term))
                for term in range(1 + min(_depth([name], self._readers, masked), 2))
            ]
            for name, level in levels.items()
        }

    def _integrate(self, names: list[str], exact_flow: Values) -> None:
        graph, integrator = self._graph, self._integrator
        rates = {name: self._rates[name] for name in names}
        levels = {name: x for name, x in self._levels.items() if name in rates}
        linear = is_affine(list(rates.values()), [self._states[name] for name in names])
        # Within short steps, a state's own noise outweighs the detail of what it integrates.
        # Steps are short if the model says so, or if the state feeds back on itself.
        masked = {x for x in levels if not linear and (self._max_step or x in self._readers[x])}
        draws, stopped = self._draws(levels, masked), self._stopped(rates)
        moved, flow = (integrator.runge_kutta(stopped, noise) for noise in (draws, {}))
        fastest, longest = None, graph.const(math.inf)
        small = len(names) <= MOST_STIFF and len(walk(rates.values())) <= _MOST_STIFF_NODES
        if small and _depth(names, self._readers, most=len(names)) == len(names):  # Feedback.
            slopes = jacobian(rates, self._states)
            for values, noise in ((moved, draws), (flow, {})):
                for name, value in integrator.rosenbrock(stopped, slopes, noise).items():
                    values[name] = call("where", self._stiff, value, values[name])
            scales = self._at(self._time_scales(slopes, levels), self._before, self._start)
            fastest, longest = scales["fastest"], scales["longest"]
        self.moves |= moved
        moving = {self._states[name] for name in self._rates}
        markers = time_markers([*rates.values(), *levels.values()], moving)
        self.rates = Rates(
            self._max_step,
            self._rates,
            {name: self._bounds.clip(name, x) for name, x in (exact_flow | flow).items()},
            {name: self._bounds.clip(name, self.moves[name]) for name in self._rates},
            self._at(levels, self._before, self._start + 0.5 * self._step),
            substitute(markers, {graph.scalar("t"): self._start}),
            self._at(rates if markers else {}, {}, self._start),
            is_kinked(list(stopped.values()), moving),
            fastest,
            longest,
        )

    def _stopped(self, rates: Values) -> Values:
        """Return the rates, as they read states that a stage may have taken past their bounds."""
        bounds, states = self._bounds, self._states
        if not (
            clipped := {states[x]: bounds.clip(x, states[x]) for x in rates if bounds.stops(x)}
        ):
            return rates
        return dict(zip(rates, substitute(list(rates.values()), clipped), strict=True))

    def _time_scales(self, slopes: Jacobian, levels: Values) -> Values:
        """Return `fastest` and `longest` of `Rates`."""
        graph = self._graph
        decays = {name: call("abs", row[name]) for name, row in slopes.items() if name in row}
        swings = [
            call("sqrt", call("abs", x * slopes[column][name]))
            for name, row in slopes.items()
            for column, x in row.items()
            if column < name and name in slopes[column]
        ]
        fastest = functools.reduce(
            functools.partial(call, "max"), [*decays.values(), *swings], graph.const(0)
        )
        longest = graph.const(math.inf)
        for name in [name for name in levels if name in decays]:
            # Noise that carries a state to where it decays otherwise, as over a barrier.
            state, decay, slope = self._states[name], decays[name], slopes[name][name]
            reach = 3 * levels[name] / call("sqrt", 2 * decay + 1 / graph.scalar("dt"))
            ends = [substitute([slope], {state: state + x})[0] for x in (reach, -reach)]
            curve = graph.total(call("abs", end - slope) for end in ends)
            limit = call("where", call("lt", decay, curve), 0.5 / (decay + 0.1 * curve), math.inf)
            longest = call("min", longest, limit)
        return {"fastest": fastest, "longest": longest}

    def _at(self, nodes: Mapping[str, Node], point: Mapping[str, Node], t: Node) -> Values:
        replacements = {self._states[name]: value for name, value in point.items()}
        replacements[self._graph.scalar("t")] = t
        return dict(zip(nodes, substitute(list(nodes.values()), replacements), strict=True))

    def _add_transition(self, transition: Values) -> None:
        meaning = {self._states[name]: value for name, value in self._before.items()}
        for state in leaves(transition.values(), "state"):
            name = state.value.removeprefix("next:")
            if name != state.value:
                meaning[state] = self.moves[name]
            elif self.rates and name in self._rates:
                column = f"~from:{name}"
                kept = call("where", self._first, self._before[name], self._graph.state(column))
                meaning[state] = self.kept[column] = kept
        moved = substitute(list(transition.values()), meaning)
        for name, value in zip(transition, moved, strict=True):
            stopped = self._bounds.clip(name, value)
            self.moves[name] = call("where", self._last, stopped, self._before[name])


def after_jumps(values: Values, jumps: Values, bounds: Bounds) -> Values:
    """Return the states that jump, given every state's value just before."""
    amounts = substitute(list(jumps.values()), {x.graph.state(n): x for n, x in values.items()})
    return {n: bounds.clip(n, values[n] + x) for n, x in zip(jumps, amounts, strict=True)}


def _depth(
    names: Collection[str],
    readers: Mapping[str, set[str]],
    left_out: Collection[str] = (),
    most: int = 3,
) -> int:
    """Return through how many rates in a row these states act, counting up to `most`."""
    depth, reached = 0, set(names)
    while depth < most:
        reached = {reader for name in reached for reader in readers[name] if reader not in left_out}
        if not reached:
            break
        depth += 1
    return depth
