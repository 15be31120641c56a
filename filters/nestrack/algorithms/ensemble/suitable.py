"""Which models an ensemble, which updates by regression, can serve."""

from nestrack.algorithms.support import discrete_columns
from nestrack.model import Model
from nestrack.model.analysis.levels import LevelledModel
from nestrack.model.analysis.structure import DRAWS
from nestrack.model.language.distributions import law_of
from nestrack.model.language.graph import leaves, walk


def stated(model: Model) -> Model:
    """Return a model without the factors by which other filters scale its noise."""
    return model.stated if isinstance(model, LevelledModel) else model


def obstacle(model: Model) -> str:
    """Say why regression can't update a model's states, if it can't."""
    if model.rotations or model.rotation_readings:
        return f"{next(iter(model.rotations or model.rotation_readings))} is a rotation"
    if not any(law.location().varying for law in model.observe.values()):
        return "no sensor's mean depends on the state"
    draws = leaves([*model.initial.values(), *model.transition.values()], "draw")
    discrete = discrete_columns(model) if any(law_of(x).discrete for x in draws) else ()
    for name in filter(discrete.__contains__, model.states):
        if leaves([model.initial[name], model.transition[name]], *DRAWS):
            return f"{name} takes whole numbers"
    return ""


def sees_by_regression(model: Model) -> bool:
    """Tell whether the sensors show the state in their means, and can't confuse two values."""
    for law in model.observe.values():
        nodes = walk([law.location()])
        if not set(leaves([law.scale()], "state")) <= set(nodes):
            return False
        for node in nodes:
            square = node.op == "mul" and node.args[0] is node.args[1]
            if node.varying and (square or node.op in ("abs", "sin", "cos", "hypot")):
                return False
    return True
