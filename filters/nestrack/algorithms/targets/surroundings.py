"""The setting `targets` as equations: the chance of a detection, the odds, and the clutter."""

import json
import math
from collections.abc import Iterable, Sequence

import numpy as np

from nestrack.errors import ModelError, SettingsError
from nestrack.kernels.core.arrays import NO_MATRIX, Ints, Reals
from nestrack.model import Model, ModelLimits
from nestrack.model.language.distributions import expand_draws
from nestrack.model.language.graph import Node, call, leaves, substitute
from nestrack.model.language.names import suggestion
from nestrack.model.tapes.compiler import compile_tape
from nestrack.model.tapes.evaluation import evaluate
from nestrack.model.tapes.scalars import ScalarLayout
from nestrack.settings import HiddenSettings, TargetSettings

# One detection's attributes never make a target more than so many times as likely, or as unlikely.
_MOST_ODDS = 1e12
_DRAWS = 1000
_DETECTION, _RATE, _ODDS = "targets_detection", "targets_clutter_rate", "targets_odds"
_PLACES = {
    f"outputs.{_DETECTION}": "targets.detection",
    f"outputs.{_RATE}": "targets.clutter.rate",
    f"outputs.{_ODDS}": "targets.odds",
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
        self._model, self._layout, self._places = model, layout, layout.places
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
        self.odds = twin.outputs[_ODDS]
        self.odds_tape = self._odds_tape()
        """Of the log odds, whose rows are the attributes; empty if they are always even."""
        self.shifted = self._shifted(settings.shift or [])
        """The columns that shift."""

    def _odds_tape(self) -> Ints:
        if read_by([self.odds]):
            raise SettingsError("targets.odds: reads a detection's `attributes`, and no state")
        if self.odds.op == "const" and not self.odds.value > 0:
            raise SettingsError("targets.odds: must be above 0")
        if self.odds.equals(1):
            return np.empty(0, np.int64)
        graph, odds = self.odds.graph, self.odds
        odds = call("where", call("eq", odds, odds), odds, 1)  # NaN tells nothing.
        log = call("log", call("min", call("max", odds, 1 / _MOST_ODDS), _MOST_ODDS))
        rows = {graph.scalar(x): graph.state(f"attribute:{x}") for x in self._model.attributes}
        return compile_tape(substitute([log], rows), self._places, [x.value for x in rows.values()])

    def _shifted(self, names: Sequence[str]) -> Ints:
        model = self._model
        sensed = read_by(law.location() for law in model.marginals.values())
        for name in names:
            if name not in model.states:
                hint = suggestion(name[:128], model.states)
                raise SettingsError(f"targets.shift: {name[:128]!r} is not a state{hint}")
            if name not in sensed:
                raise SettingsError(f"targets.shift: no sensor reads {name}, so no scan shows it")
        return np.array([model.columns.index(name) for name in dict.fromkeys(names)], np.int64)

    def _check(self, detection: Node, rate: Node) -> None:
        if detection.op == "const" and not 0 <= detection.value <= 1:
            raise SettingsError(f"targets.detection: {detection.value:g} is not from 0 to 1")
        if rate.op == "const" and rate.value < 0:
            raise SettingsError("targets.clutter.rate: can't be negative")
        for place, node in {"detection": detection, "clutter.rate": rate}.items():
            if read := {x.value for x in leaves([node], "scalar")} & self._model.attributes.keys():
                problem = f"holds for a whole scan, so it can't read the attribute {min(read)}"
                raise SettingsError(f"targets.{place}: {problem}; use an input, or `odds`")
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
            example = json.dumps(self._likely_laws(lacking[:8]), ensure_ascii=False)
            raise SettingsError(
                "targets.clutter.observe: say what clutter reads, over all that the sensors can "
                f"give. New targets read about {example}"
            )

    def _likely_laws(self, names: Sequence[str]) -> dict[str, str]:
        """Return distributions that cover the readings of targets drawn from `initial`."""
        model = self._model
        known = {name: math.nan if x is None else x for name, x in model.inputs.items()}
        scalars = self._layout.vector(model.params | model.attributes | known)
        start = compile_tape(expand_draws([*model.initial.values()]), self._places, model.columns)
        draws = expand_draws([model.marginals[name].sample(("reading", name)) for name in names])
        tape, laws = compile_tape(draws, self._places, model.columns), {}
        readings = evaluate(tape, scalars, _DRAWS, evaluate(start, scalars, _DRAWS, NO_MATRIX), 1)
        for name, values in zip(names, readings, strict=True):
            values = values[np.isfinite(values)]
            if name in model.angles:
                laws[name] = "uniform(-pi, pi)"
            elif model.marginals[name].discrete:
                mean = max(values.mean(), 0.1) if len(values) else 1
                laws[name] = f"negative_binomial({mean:.2g}, 1)"
            else:
                laws[name] = _covering(values) if len(values) else "uniform(LOW, HIGH)"
        return laws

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


def _covering(values: Reals) -> str:
    """Return a uniform distribution with round ends, and room for the targets to move out."""
    low, high = np.quantile(values, [0.002, 0.998]).tolist()
    room = (high - low) / 2 or abs(high) or 1.0
    step = 10.0 ** math.floor(math.log10(room))
    lowest = max(low - room, 0) if low >= 0 else low - room
    return f"uniform({step * (lowest // step):.12g}, {-step * (-(high + room) // step):.12g})"


def sight_over(hidden: HiddenSettings | None, elapsed: float) -> tuple[float, float]:
    """Return the chance of being in sight so much later: if in sight now, and if hidden now."""
    if hidden is None or not hidden.rate or not elapsed:
        return 1.0, 0.0
    usual = 1 / (1 + hidden.rate * hidden.lasts)
    memory = math.exp(-(hidden.rate + 1 / hidden.lasts) * elapsed)
    return usual + (1 - usual) * memory, usual * (1 - memory)


def _bounded(node: Node, most: float) -> Node:
    """NaN counts as 0."""
    return call("where", call("lt", node.graph.const(0), node), call("min", node, most), 0)


def read_by(nodes: Iterable[Node]) -> list[str]:
    """Return the columns that some nodes read."""
    return [leaf.value for leaf in leaves(nodes, "state")]


def _twin(model: Model, settings: TargetSettings, limits: ModelLimits | None) -> Model:
    spec, clutter = model.spec, settings.clutter
    equations = {_DETECTION: settings.detection, _RATE: clutter.rate, _ODDS: settings.odds or 1}
    given = spec.inputs | spec.attributes  # An output may read an input, wherever it comes from.
    changes = {
        "observe": clutter.observe,
        "outputs": spec.outputs | equations,
        "inputs": {name: None if isinstance(x, str) else x for name, x in given.items()},
        "attributes": {},
        "bounds": {},
        "advice": {},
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
