"""Split a transition into the part that a group shares and the part that each particle draws."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from nestrack.model.analysis.conditioning import DRAWS, invert
from nestrack.model.language.distributions import expand_draws
from nestrack.model.language.graph import Node, leaves, substitute


@dataclass(frozen=True)
class SplitTransition:
    """One move in three pieces. The last two read `shared` by its names, as `state` leaves."""

    shared: dict[str, Node]
    """What one particle draws for its whole group; the outer states come first, if included."""
    log_density: Node
    """How likely each particle of the group was to draw the same, up to a factor common to all."""
    columns: dict[str, Node]
    """The new value of each column, given what is shared."""
    smooth: Node
    """A scalar: 1 at steps where the outer states have a continuous density for every particle."""


def split_transition(
    transition: Mapping[str, Node], outer: Sequence[str], loose: bool
) -> SplitTransition:
    """Share the outer states' new values; or their noise, if `loose` or if they have no density.

    Angles are shared before they are wrapped, which keeps the density exact.
    """
    equations = [transition[state] for state in outer]
    graph = equations[0].graph
    values = [graph.state(f"outer:{state}") for state in outer]
    inverse = None if loose else invert(equations, values)
    solved = inverse.draws if inverse else {}
    # A non-Gaussian draw that can't be solved for is shared as the uniform numbers behind it,
    # since its parameters may differ between particles.
    unsolved = [draw for draw in leaves(equations, *DRAWS) if draw not in solved]
    expanded = dict(zip(unsolved, expand_draws(unsolved), strict=True))
    sources = leaves(expanded.values(), "gauss", "uniform")
    common = {leaf: graph.state(f"noise:{number}") for number, leaf in enumerate(sources)}
    replace = dict(zip(unsolved, substitute(list(expanded.values()), common), strict=True))
    shared = {name.value: leaf for leaf, name in common.items()}
    names, columns = list(transition), list(transition.values())
    if inverse is None:
        moved, zero = substitute(columns, replace), graph.const(0)
        return SplitTransition(shared, zero, dict(zip(names, moved, strict=True)), zero)

    # Where the noise vanishes, as when dt is 0, the anchor's draws are shared instead.
    log_density, regular, *given = substitute(
        [inverse.log_density, inverse.regular, *solved.values()], replace
    )
    shared = {value.value: new for value, new in zip(values, equations, strict=True)} | shared
    if regular.varying:
        shared["regular"] = inverse.regular
    for number, (draw, solution) in enumerate(zip(solved, given, strict=True)):
        if draw.op == "gauss" and not regular.equals(1):
            shared[f"spare:{number}"] = draw
            fallback = graph.state(f"spare:{number}")
        else:
            (fallback,) = substitute([draw], replace)
        replace[draw] = graph.apply("where", regular, solution, fallback)
    for equation, value, own in zip(equations, values, substitute(equations, replace), strict=True):
        replace[equation] = graph.apply("where", regular, value, own)

    log_density = graph.apply("where", regular, log_density, 0)
    if regular.varying:
        alike = graph.apply("eq", regular, graph.state("regular"))
        log_density = graph.apply("where", alike, log_density, -float("inf"))
    moved = substitute(columns, replace)
    smooth = graph.const(0) if inverse.discrete or regular.varying else regular
    return SplitTransition(shared, log_density, dict(zip(names, moved, strict=True)), smooth)
