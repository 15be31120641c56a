"""Ways to get numbers out of a model's nodes."""

import numpy as np
import pytest

from nestrack import ModelError
from nestrack.model import load_model
from nestrack.model.language.distributions import expand_draws
from nestrack.model.language.graph import leaves
from nestrack.model.language.rates import DONE, LEFT, RESTART
from nestrack.model.tapes.compiler import compile_tape
from nestrack.model.tapes.evaluation import evaluate


def run(model, nodes, count=1, states=None, key=1, **scalars):
    """Evaluate nodes on the tape. `y` holds the observations that are present."""
    seen = scalars.pop("y", {})
    given = {
        "t": 0,
        "dt": 1,
        DONE: 0,
        LEFT: 0,
        RESTART: 0,
        **model.params,
        **model.inputs,
        **model.attributes,
        **scalars,
    }
    given |= {f"y:{name}": value for name, value in seen.items()}
    given |= {f"has:{name}": name in seen for name in model.observations}
    nodes = expand_draws(list(nodes))
    names = [node.value for node in leaves(nodes, "scalar")]
    states = states or {}
    own = np.array([np.broadcast_to(x, count) for x in states.values()], float).reshape(-1, count)
    tape = compile_tape(nodes, {name: i for i, name in enumerate(names)}, list(states))
    return evaluate(tape, np.array([given.get(n) for n in names], float), count, own, key)


def log_likelihood(model, states, y, count=1, **scalars):
    return run(model, model.log_likelihood.values(), count, states, y=y, **scalars).sum(axis=0)


def refusal(spec, limits=None):
    with pytest.raises(ModelError) as caught:
        load_model({"initial": {"x": "normal(0, 1)"}, **spec}, limits)
    return caught.value
