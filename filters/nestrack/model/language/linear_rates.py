"""The exact move of rates that are linear and don't read the time, noise included."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping

from nestrack.model.language.calculus import AffineForms
from nestrack.model.language.graph import Node, call

# The move of so many coupled states is a dense matrix.
_MOST_COUPLED = 64


def exact_move(
    rates: Mapping[str, Node],
    levels: Mapping[str, Node],
    before: Mapping[str, Node],
    step: Node,
) -> dict[str, Node] | None:
    """Return the values of some coupled states after a step, or None if there is no closed form.

    The rates must be affine in those states. `levels` are their diffusions, and may be empty.
    """
    graph, names = step.graph, list(rates)
    zero = graph.const(0)
    read = AffineForms(lambda node: node.op == "state" and node.value in rates)
    forms = {name: form for name, rate in rates.items() if (form := read(rate))}
    slopes = {name: {x.value: a for x, a in form.slopes.items()} for name, form in forms.items()}
    if len(names) == 1:
        (name,) = names
        growth = slopes[name].get(name, zero) * step
        kick = levels.get(name, zero) * call("sqrt", step * _mean_growth(2 * growth))
        forced = forms[name].offset * (step * _mean_growth(growth))
        noise = kick * graph.gauss(("diffusion", name, 0))
        return {name: call("exp", growth) * before[name] + forced + noise}

    if len(names) > _MOST_COUPLED:
        return None
    matrix = [slopes[row].get(column, zero) for row in names for column in names]
    arguments = (*matrix, *(levels.get(name, zero) for name in names), step)
    if any(argument.varying for argument in arguments):
        return None
    graph.charge(len(matrix))
    # Its entries are those of `kernels.tape.matrix_exponential`.
    routine, size = graph.node("discretised", arguments, len(names)), len(names)

    def entry(part: int, row: int, column: int) -> Node:
        return graph.node("entry", (routine,), (part * size + row) * size + column)

    sources = {name: _reached([name], slopes) for name in names}
    noisy = {name for name in names if not sources[name].isdisjoint(levels)}
    moved = {}
    for i, name in enumerate(names):
        terms = []
        for j, other in enumerate(names):
            if other in sources[name]:
                terms += [entry(0, i, j) * before[other], entry(1, i, j) * forms[other].offset]
            if j <= i and name in noisy and other in noisy:
                terms.append(entry(2, i, j) * graph.gauss(("diffusion", other, 0)))
        moved[name] = graph.total(terms)
    return moved


def _mean_growth(exponent: Node) -> Node:
    """Return the mean of exp(x) for x from 0 to the exponent."""
    return call("where", exponent, call("expm1", exponent) / exponent, 1)


def _reached(names: Iterable[str], links: Mapping[str, Collection[str]]) -> set[str]:
    found, pending = set(names), list(names)
    while pending:
        new = [name for name in links[pending.pop()] if name not in found]
        found.update(new)
        pending += new
    return found
