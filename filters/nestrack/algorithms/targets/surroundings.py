"""The setting `targets` as equations: the chance of a detection, and the clutter."""

from collections.abc import Iterable, Sequence

import numpy as np

from nestrack.errors import ModelError, SettingsError
from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.model import Model, ModelLimits
from nestrack.model.language.graph import Node, call, leaves
from nestrack.model.language.names import suggestion
from nestrack.model.tapes.compiler import compile_tape
from nestrack.model.tapes.evaluation import evaluate
from nestrack.model.tapes.scalars import ScalarLayout
from nestrack.settings import TargetSettings

_DETECTION, _RATE = "targets_detection", "targets_clutter_rate"
_PLACES = {
    f"outputs.{_DETECTION}": "targets.detection",
    f"outputs.{_RATE}": "targets.clutter.rate",
    "observe.": "targets.clutter.observe.",
}


class Surroundings:
    """The equations are read as those of a second model, which has the first one's names."""

    def __init__(
        self,
        model: Model,
        settings: TargetSettings,
        layout: ScalarLayout,
        limits: ModelLimits | None = None,
    ) -> None:
        self._model, self._places = model, layout.places
        twin = _twin(model, settings, limits)
        detection, rate = twin.outputs[_DETECTION], twin.outputs[_RATE]
        self.laws = twin.marginals
        """What clutter reads, by observation."""
        self._check(detection, rate)
        self.chance, self.rate = _bounded(detection, 1), _bounded(rate, 1e100)
        self.columns = np.array([model.columns.index(x) for x in read_by([detection])], np.int64)
        """Those that the chance of a detection reads."""
        self.tape = compile_tape([self.chance, self.rate], self._places, model.columns)
        self._constant = self.chance.op == self.rate.op == "const"

    def _check(self, detection: Node, rate: Node) -> None:
        if detection.op == "const" and not 0 <= detection.value <= 1:
            raise SettingsError(f"targets.detection: {detection.value:g} is not from 0 to 1")
        if rate.op == "const" and rate.value < 0:
            raise SettingsError("targets.clutter.rate: can't be negative")
        equations = {f"observe.{name}": law.parameters() for name, law in self.laws.items()}
        for place, nodes in {"rate": [rate], **equations}.items():
            if read_by(nodes):
                problem = "clutter comes from no target, so it can't read a state or a shared draw"
                raise SettingsError(f"targets.clutter.{place}: {problem}")
        observations = self._model.observations
        for name, law in self.laws.items():
            place = f"targets.clutter.observe.{name}"
            if name not in observations:
                raise SettingsError(f"{place}: not an observation{suggestion(name, observations)}")
            if law.discrete != self._model.marginals[name].discrete:
                kind = "continuous" if law.discrete else "discrete"
                raise SettingsError(f"{place}: must be {kind}, as the model's sensor is")
        lacking = [name for name in observations if name not in self.laws]
        if lacking and (self.laws or not rate.equals(0)):
            example = f'such as "{lacking[0]}": "uniform(-500, 500)"'
            raise SettingsError(f"targets.clutter.observe: say what clutter reads, {example}")

    def levels(self, scalars: Reals) -> tuple[float, float]:
        """Return the chance of a detection, unless it reads the state, and the clutter's rate."""
        if self._constant:
            return self.chance.value, self.rate.value
        states = np.zeros((len(self._model.columns), 1))
        chance, rate = evaluate(self.tape, scalars, 1, states)[:, 0].tolist()
        return chance, rate

    def clutter_tape(self, names: Sequence[str]) -> Ints:
        """Return the tape of the clutter's log intensity, whose rows are these readings."""
        graph, total = self.rate.graph, call("log", self.rate)
        rows = {name: graph.state(f"reading:{name}") for name in names}
        for name, row in rows.items() if self.laws else ():
            total += self.laws[name].log_density(row, name in self._model.angles)
        total = call("where", call("lt", total, 1e100), total, -np.inf)  # NaN is no clutter.
        return compile_tape([total], self._places, [row.value for row in rows.values()])


def _bounded(node: Node, most: float) -> Node:
    """NaN counts as 0."""
    return call("where", call("lt", node.graph.const(0), node), call("min", node, most), 0)


def read_by(nodes: Iterable[Node]) -> list[str]:
    """Return the columns that some nodes read."""
    return [leaf.value for leaf in leaves(nodes, "state")]


def _twin(model: Model, settings: TargetSettings, limits: ModelLimits | None) -> Model:
    spec, clutter = model.spec, settings.clutter
    changes = {
        "observe": clutter.observe,
        "outputs": spec.outputs | {_DETECTION: settings.detection, _RATE: clutter.rate},
        "inputs": {name: None if isinstance(x, str) else x for name, x in spec.inputs.items()},
        "angles": [name for name in spec.angles if name in spec.initial or name in spec.outputs],
        "proposal": {},
    }
    try:
        twin = Model(spec.model_copy(update=changes), limits)
    except ModelError as error:
        for ours, theirs in _PLACES.items():
            if (error.equation or "").startswith(ours):
                error.equation = error.equation and error.equation.replace(ours, theirs, 1)
                error.detail = error.detail.replace(ours, theirs, 1)
                error.args = (error.detail,)
        raise
    for name, law in twin.marginals.items():
        if name in model.angles and not law.wraps:
            cure = "use uniform(-pi, pi), von_mises or normal"
            raise SettingsError(f"targets.clutter.observe.{name}: it is an angle; {cure}")
    return twin
