"""Recognise a linear move or linear sensors whose noise is correlated, or scales with the state.

The noise is then taken as known within each Gaussian. That would lose what the size of a noise
says about the state, so it may read only columns that the sensors measure anyway: those that they
read linearly, and in a move also those that drive these, as a speed does.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from nestrack.algorithms.targets.surroundings import read_by
from nestrack.kernels.targets.linear_maps import NO_NOISE, Noise
from nestrack.model import Model
from nestrack.model.language.calculus import derivative, is_affine
from nestrack.model.language.distributions import Normal
from nestrack.model.language.graph import Node, leaves, substitute
from nestrack.model.tapes.compiler import compile_tape

# The covariance has a node for each pair of outputs that share a noise.
_LARGEST = 32


def move_noise(model: Model, moves: Sequence[Node], places: Mapping[str, int]) -> Noise:
    """Return the noise of the columns' moves, if they are of that kind."""
    if len(moves) > _LARGEST:
        return NO_NOISE
    zero = model.graph.const(0)
    drifts = substitute(moves, dict.fromkeys(leaves(moves, "gauss"), zero))
    if not _is_linear(model, drifts):
        return NO_NOISE
    measured = _measured(model)
    measured |= {
        *read_by(x for name, x in zip(model.columns, drifts, strict=True) if name in measured)
    }
    noise = _noise(model, moves, measured, places)
    return noise if len(noise[1]) else NO_NOISE


def sensor_noise(model: Model, names: Sequence[str], places: Mapping[str, int]) -> Noise:
    """Return the noise of some sensors, if they are of that kind."""
    laws, graph = [model.marginals[name] for name in names], model.graph
    if len(model.observations) > _LARGEST or not all(isinstance(law, Normal) for law in laws):
        return NO_NOISE
    if not _is_linear(model, [law.location() for law in laws]) or not model.angles.isdisjoint(
        names
    ):
        return NO_NOISE
    known = {graph.scalar(f"has:{x}"): graph.const(x in names) for x in model.observations}
    for name in (name for name in model.observations if name in names):
        law = model.observe[name]
        draw = law.location() + law.scale() * graph.gauss(("reading", name))
        (known[graph.scalar(f"y:{name}")],) = substitute([draw], known)
    draws = [known[graph.scalar(f"y:{name}")] for name in names]
    return _noise(model, draws, _measured(model), places)


def _is_linear(model: Model, nodes: Sequence[Node]) -> bool:
    return is_affine(nodes, [model.graph.state(column) for column in model.columns])


def _measured(model: Model) -> set[str]:
    locations = [law.location() for law in model.marginals.values()]
    return {*read_by(node for node in locations if _is_linear(model, [node]))}


def _noise(
    model: Model, draws: Sequence[Node], measured: set[str], places: Mapping[str, int]
) -> Noise:
    gains: list[dict[Node, Node]] = [{} for _ in draws]
    for leaf in leaves(draws, "gauss"):
        for own, gain in zip(gains, derivative(draws, leaf), strict=True):
            if not gain.equals(0):
                own[leaf] = gain
    entries = {
        row * len(draws) + column: model.graph.dot(gains[row], gains[column])
        for row in range(len(draws))
        for column in range(row, len(draws))
        if gains[row].keys() & gains[column].keys()
    }
    read = read_by(entries.values())
    if not entries or leaves(entries.values(), "gauss", "uniform") or set(read) - measured:
        return NO_NOISE
    columns = np.array([model.columns.index(name) for name in read], np.int64)
    return compile_tape([*entries.values()], places, read), columns, np.array([*entries], np.int64)
