"""The tapes that give each particle's Kalman filter its means, matrices and residuals."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nestrack.kernels.core.arrays import Ints
from nestrack.model import Model
from nestrack.model.analysis.linear import LinearMap, LinearStructure
from nestrack.model.language.graph import Node, call, substitute
from nestrack.model.tapes.compiler import compile_tape
from nestrack.model.tapes.scalars import ScalarLayout

_PATTERNS_KEPT = 64


@dataclass(frozen=True)
class Motion:
    """What `kernels.gaussian.kalman.predict` needs."""

    tape: Ints
    entries: Ints
    revealed: int
    sources: int


@dataclass(frozen=True)
class Sensing:
    """What `kernels.gaussian.kalman.update` needs. `sensors` has a row for each bit in `bits`."""

    tape: Ints
    entries: Ints
    sensors: Ints
    bits: list[int]


class _Terms:
    """A tape's outputs, among which equal entries of a matrix share one."""

    def __init__(self, leading: Sequence[Node]) -> None:
        self.nodes = list(leading)
        self._numbers: dict[Node, int] = {}

    def number(self, node: Node) -> int:
        if node not in self._numbers:
            self._numbers[node] = len(self.nodes)
            self.nodes.append(node)
        return self._numbers[node]


class KalmanTapes:
    """Builds one structure's tapes when they are first needed.

    A tape reads a particle's columns: outer values and inner means. Where outer states depend on
    inner ones, it also reads a draw of each inner column's distance from its mean.
    """

    def __init__(self, model: Model, structure: LinearStructure, layout: ScalarLayout) -> None:
        self._model = model
        self._structure = structure
        self._layout = layout
        graph = model.graph
        self._inner = {graph.state(column): at for at, column in enumerate(structure.inner)}
        self._means = {graph.state(f"mean:{x.value}"): x for x in self._inner}
        self._offsets = {x: graph.state(f"offset:{x.value}") for x in self._inner}
        self._present: dict[int, Ints] = {}

    def _compile(self, outputs: Sequence[Node], replacements: Mapping[Node, Node]) -> Ints:
        rows = [*self._model.columns, *(offset.value for offset in self._offsets.values())]
        nodes = substitute(outputs, {**self._means, **replacements})
        return compile_tape(nodes, self._layout.places, rows)

    @cached_property
    def start(self) -> Motion:
        return self._motion(self._structure.start, {})

    @cached_property
    def move(self) -> Motion:
        graph = self._model.graph
        held = {graph.scalar(name): graph.scalar(f"held:{name}") for name in self._model.inputs}
        drawn = {x: x + offset for x, offset in self._offsets.items()}
        return self._motion(self._structure.move, held | drawn)

    def _motion(self, linear: LinearMap, replacements: Mapping[Node, Node]) -> Motion:
        model = self._model
        values = [call("wrap", x) if c in model.angles else x for c, x in linear.values.items()]
        gaps = [
            model.graph.total(slope * self._offsets.get(x, x) for x, slope in form.slopes.items())
            for form in linear.revealing.values()
        ]
        terms, sources, entries = _Terms([*values, *gaps]), dict(self._inner), []
        for target, form in enumerate([*linear.revealing.values(), *linear.inner.values()]):
            for unknown, slope in form.slopes.items():
                entries += [target, sources.setdefault(unknown, len(sources)), terms.number(slope)]
        tape = self._compile(terms.nodes, replacements)
        return Motion(tape, np.array(entries, np.int64), len(gaps), len(sources))

    @cached_property
    def sensing(self) -> Sensing:
        model, graph, linear = self._model, self._model.graph, self._structure.sensors
        others = graph.total(x for name, x in model.log_likelihood.items() if name not in linear)
        terms = _Terms([others])
        entries: list[int] = []
        sensors = []
        for name, form in linear.items():
            first = len(entries)
            for unknown, slope in form.slopes.items():
                entries += [0, self._inner[unknown], terms.number(slope)]
            residual = terms.number(graph.scalar(f"y:{name}") - form.offset)
            sd = terms.number(model.observe[name].scale())
            sensors.append([residual, sd, name in model.angles, first, len(entries)])
        bits = [bit for bit, name in enumerate(model.observations) if name in linear]
        tape = self._compile(terms.nodes, {})
        return Sensing(tape, np.array(entries, np.int64), np.array(sensors, np.int64), bits)

    def present(self, observed: int) -> Ints:
        """Return the flat rows of `sensing.sensors` for the observations that a row has."""
        if observed not in self._present:
            if len(self._present) >= _PATTERNS_KEPT:
                self._present.clear()
            rows = [row for row, bit in enumerate(self.sensing.bits) if observed >> bit & 1]
            self._present[observed] = self.sensing.sensors[rows].ravel()
        return self._present[observed]
