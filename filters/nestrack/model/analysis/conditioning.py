"""Run a transition backwards: given the new values of some states, find the noise behind them.

That gives the density of those values, and the distribution of the other states given them.
The nested filters need both, and so does a model's own proposal.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from nestrack.model.language.calculus import (
    cholesky,
    derivative,
    is_affine,
    solve_lower,
    solve_upper,
)
from nestrack.model.language.distributions import law_of
from nestrack.model.language.graph import Node, leaves, substitute, walk

DRAWS = ("gauss", "uniform", "draw")
# The symbolic factorisation is cubic in the number of states.
_MOST_STATES = 12


@dataclass(frozen=True)
class Inverse:
    """What the new values imply. It holds wherever `regular` is 1; elsewhere the noise vanishes."""

    draws: dict[Node, Node]
    """Draws that the values determine, each with an expression for it given those values."""
    log_density: Node
    """The values' density, given the old state and any draws that are not in `draws`."""
    regular: Node
    discrete: bool


def invert(
    equations: Sequence[Node], values: Sequence[Node], circular: Collection[int] = ()
) -> Inverse | None:
    """Condition on each equation having its value, or return None if they have no density.

    The equations may be jointly linear in Gaussian draws, and each may instead be linear in one
    other draw of its own, a lognormal one included. Positions in `circular` are angles.
    """
    if not 0 < len(equations) <= _MOST_STATES:
        return None
    graph = equations[0].graph
    solved: dict[Node, Node] = {}
    log_density, regular, discrete = graph.const(0), graph.const(1), False
    gaussian: list[tuple[Node, Node, bool]] = []
    unsolved: list[Node] = []  # The density reads these, so the draws in them must stay as drawn.

    for position, (equation, value) in enumerate(zip(equations, values, strict=True)):
        if _linear_draws([equation], ()):
            gaussian.append((equation, value, position in circular))
            continue
        others = set(walk([*equations[:position], *equations[position + 1 :]]))
        pivot = _own_pivot(equation, others)
        if pivot is None:
            return None
        (slope,), (rest,) = derivative([equation], pivot), _at_zero([equation], [pivot])
        gap = graph.apply("wrap", value - rest) if position in circular else value - rest
        inner = gap / slope
        regular *= graph.apply("ne", slope, 0)
        log_density -= graph.apply("log", graph.apply("abs", slope))
        unsolved += [slope, rest]
        if pivot.op == "exp":
            log_density -= graph.apply("log", inner)
            gaussian.append((pivot.args[0], graph.apply("log", inner), False))
        else:
            law = law_of(pivot)
            solved[pivot], discrete = inner, discrete or law.discrete
            log_density += law.log_density(inner)
            unsolved += pivot.args

    if gaussian:
        part = _invert_gaussian(gaussian, set(walk(unsolved)))
        if part is None:
            return None
        solved |= part.draws
        log_density, regular = log_density + part.log_density, regular * part.regular
    return Inverse(solved, log_density, regular, discrete)


def _at_zero(roots: Sequence[Node], variables: Sequence[Node]) -> list[Node]:
    return substitute(roots, {variable: variable.graph.const(0) for variable in variables})


def _linear_draws(equations: Sequence[Node], excluded: Collection[Node]) -> list[Node]:
    """Choose Gaussian draws in which the equations are jointly linear; added noise comes first."""
    candidates = [draw for draw in leaves(equations, "gauss") if draw not in excluded]
    if is_affine(equations, candidates):
        return candidates
    chosen: list[Node] = []
    for draw in reversed(candidates):
        if is_affine(equations, [draw, *chosen]):
            chosen.insert(0, draw)
    return chosen


def _own_pivot(equation: Node, others: Collection[Node]) -> Node | None:
    for node in reversed(leaves([equation], "draw", "exp")):
        if node.op == "exp":
            usable = bool(_linear_draws(node.args, ()))
        else:
            # Solving for a discrete draw is exact only if nothing was added to it.
            usable = node not in others and (node is equation or not law_of(node).discrete)
        if usable and is_affine([equation], [node]):
            return node
    return None


def _invert_gaussian(
    system: Sequence[tuple[Node, Node, bool]], excluded: Collection[Node]
) -> Inverse | None:
    """For values m + A g, the draws given the values are g + A'(AA')^-1 (values - m - A g)."""
    equations = [equation for equation, _, _ in system]
    graph = equations[0].graph
    draws = _linear_draws(equations, excluded)
    if len(draws) < len(equations):
        return None
    slopes = [derivative(equations, draw) for draw in draws]
    rows = range(len(equations))
    factor = cholesky([[graph.total(a[i] * a[j] for a in slopes) for j in rows] for i in rows])
    regular = graph.const(1)
    for row in factor:
        regular *= graph.apply("finite", 1 / row[-1]) * graph.apply("finite", row[-1])
    if regular.equals(0):
        return None

    gaps = [
        graph.apply("wrap", value - mean) if circular else value - mean
        for (_, value, circular), mean in zip(system, _at_zero(equations, draws), strict=True)
    ]
    whitened = solve_lower(factor, gaps)
    constant = graph.total(graph.apply("log", row[-1] * math.sqrt(math.tau)) for row in factor)
    log_density = -0.5 * graph.total(z * z for z in whitened) - constant

    # With as many draws as values, nothing is left to chance.
    fresh = draws if len(draws) > len(equations) else [graph.const(0)] * len(draws)
    pairs = list(zip(slopes, fresh, strict=True))
    misses = [gap - graph.total(a[i] * g for a, g in pairs) for i, gap in enumerate(gaps)]
    pull = solve_upper(factor, solve_lower(factor, misses))
    given = [g + graph.total(a[i] * pull[i] for i in rows) for a, g in pairs]
    return Inverse(dict(zip(draws, given, strict=True)), log_density, regular, False)
