"""Which states each equation reads, and the splits that follow from that."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from nestrack.model.analysis.independence import find_cut, leaves_read
from nestrack.model.language.components import components
from nestrack.model.language.graph import Node, readers
from nestrack.model.language.model import Model

DRAWS = ("gauss", "uniform", "draw")


def _columns_read(model: Model, roots: Mapping[str, Sequence[Node]]) -> dict[str, list[str]]:
    found = leaves_read(roots, [model.graph.state(column) for column in model.columns])
    return {name: [node.value for node in nodes] for name, nodes in found.items()}


def transition_reads(model: Model) -> dict[str, list[str]]:
    """Return the columns whose previous values each column's transition reads."""
    return _columns_read(model, {name: [node] for name, node in model.transition.items()})


def observation_reads(model: Model) -> dict[str, list[str]]:
    """Return the columns that each observation's factor of the likelihood reads."""
    return _columns_read(model, {name: law.parameters() for name, law in model.observe.items()})


def derive_splits(model: Model) -> list[list[str]]:
    """Return a few lists of outer states; none if there is only one state.

    The states are cut between subsystems that move independently, and between those that drive
    others and the rest; failing both, down the middle. Either side of a cut can be outer.
    A split that leaves independent blocks comes first.
    """
    states = model.states
    if len(states) < 2:
        return []
    index = {name: i for i, name in enumerate(states)}
    read = transition_reads(model)
    random = readers(model.transition.values(), lambda node: node.op in DRAWS)
    noisy = {name for name in states if model.transition[name] in random}
    others = {name: [x for x in read[name] if x != name and x in index] for name in states}
    links = [(index[name], index[other]) for name in states for other in others[name]]

    cuts: list[set[str]] = []
    # A state that never gets noise is a constant of its own subsystem, not a subsystem.
    parts = [p for p in components(len(states), links) if any(states[i] in noisy for i in p)]
    if len(parts) > 1:
        cuts.append({states[i] for part in parts[: len(parts) // 2] for i in part})
    drivers = {states[i] for _, i in links if states[i] in noisy and not others[states[i]]}
    if drivers and (not cuts or len(states) <= 3 * len(drivers) <= 2 * len(states)):
        cuts.append(drivers)
    splits = [outer] if (outer := find_cut(model)) else []
    for cut in cuts or [set(states[: len(states) // 2])]:
        for side in (True, False):
            split = [name for name in states if (name in cut) == side]
            if split not in splits:
                splits.append(split)
    return splits
