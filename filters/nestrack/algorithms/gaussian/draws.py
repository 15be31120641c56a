"""Write a model's draws as standard normal noises and discrete choices.

Each combination of choices is a *branch*, which every component follows with its probability.
A mode is a choice. So is the scale of a heavy-tailed noise, and the part of a uniform prior.
"""

import math
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field

from nestrack.algorithms.gaussian.any_rotation import TILTS, any_rotation, is_part
from nestrack.algorithms.gaussian.thresholds import normal_cdf
from nestrack.errors import SettingsError
from nestrack.model import Model
from nestrack.model.language.distributions import (
    Categorical,
    Distribution,
    Laplace,
    Mixture,
    StudentT,
    Uniform,
    law_of,
    select,
)
from nestrack.model.language.distributions.discrete import ROUNDING_VARIANCE
from nestrack.model.language.graph import Node, call, leaves, rewrite, substitute
from nestrack.model.language.rotations import Quaternion

MOST_BRANCHES = 64
_DRAWS = ("gauss", "uniform", "draw")
_MOST_SCALES, _MOST_BOXES, _EXACT_COUNTS = 5, 9, 3
# Where a heavy-tailed noise's scales lie, in standard deviations of their logarithm.
_SCALE_POINTS = {
    2: (-0.3, 2.2),
    3: (-0.6, 1.3, 3.6),
    4: (-0.9, 0.6, 2.3, 4.6),
    5: (-1.0, 0.4, 1.8, 3.6, 6.0),
}


@dataclass
class Branching:
    """Equations whose only random leaves are `gauss`, and which read choices as `state` leaves."""

    columns: dict[str, Node]
    choices: dict[Node, list[Node]]
    """The chance of each value of each choice."""
    count_variances: list[Node] = field(default_factory=list)
    """Those of the counts that a Gaussian stands in for only while they are large."""

    def chance(self) -> Node | float:
        """Return the probability of the branch that the choices name."""
        return math.prod(select(choice, chances) for choice, chances in self.choices.items())

    def __len__(self) -> int:
        return math.prod(map(len, self.choices.values()))


def in_stages(model: Model, columns: Mapping[str, Node], prior: bool, most: int) -> list[Branching]:
    """Return `branch` of the equations, followed by the switches that there was no room for.

    A switch is a discrete column that moves by itself, such as one sensor's fault. Each can take
    its turn after the others, and then costs only its own branches.
    """
    if not any(x.op != "gauss" or is_part(x) for x in leaves(columns.values(), *_DRAWS)):
        return [Branching(dict(columns), {})]
    if most == 1 or len(_Lowering(model, prior, 1)(columns)) <= most:
        return [branch(model, columns, prior, most)]
    graph = model.graph
    drawn = {column: leaves([root], "draw", "gauss") for column, root in columns.items()}
    uses = Counter(draw for draws in drawn.values() for draw in draws)
    switches = {
        column: root
        for column, root in columns.items()
        if drawn[column]
        and all(uses[x] == 1 and x.op == "draw" and law_of(x).discrete for x in drawn[column])
        and set(leaves([root], "state")) <= {graph.state(column)}
    }
    staying = {column: graph.state(column) for column in columns}
    waiting = {column: graph.const(0) if prior else staying[column] for column in switches}
    later = [branch(model, staying | {x: root}, False, most) for x, root in switches.items()]
    return [branch(model, {**columns, **waiting}, prior, most), *later]


def branch(model: Model, columns: Mapping[str, Node], prior: bool, most: int) -> Branching:
    """Return the equations with at most `most` branches, or raise SettingsError."""
    needed = _Lowering(model, prior, 1)(columns)
    if len(needed) > most:
        many = "discrete draws" if most == 1 else f"{len(needed)} combinations of discrete draws"
        raise SettingsError(f"its {'initial state' if prior else 'transition'} has {many}")
    for levels in range(_MOST_BOXES, 1, -1):
        if len(finer := _Lowering(model, prior, levels)(columns)) <= max(most // 2, len(needed)):
            return finer
    return needed


class _Lowering:
    def __init__(self, model: Model, prior: bool, levels: int) -> None:
        self._model = model
        self._graph = model.graph
        self._prior = prior
        self._levels = levels
        self._choices: dict[Node, list[Node]] = {}
        self._variances: list[Node] = []
        self._rotations: dict[Hashable, Quaternion] = {}

    def __call__(self, columns: Mapping[str, Node]) -> Branching:
        roots = rewrite(list(columns.values()), self._rule)
        return Branching(dict(zip(columns, roots, strict=True)), self._choices, self._variances)

    def _rule(self, node: Node, args: tuple[Node, ...]) -> Node | None:
        if node.op == "uniform":
            raise SettingsError("its sensors share a draw that is neither continuous nor a choice")
        if is_part(node):
            if node.value[:-1] not in self._rotations:
                tilts = math.ceil(TILTS * self._levels / _MOST_BOXES) if self._levels > 1 else 1
                self._rotations[node.value[:-1]] = any_rotation(node, tilts, self._choose)
            return self._rotations[node.value[:-1]][node.value[-1]]
        if node.op != "draw":
            return None
        return self._draw(law_of(node).with_parameters(args), node.value[1])

    def _choose(self, chances: Sequence[Node]) -> Node:
        choice = self._graph.state(f"choice:{len(self._choices)}")
        self._choices[choice] = list(chances)
        return choice

    def _draw(self, law: Distribution, label: Hashable) -> Node:
        if isinstance(law, Categorical):
            return self._choose(law.chances())
        if isinstance(law, Mixture):
            parts = [self._draw(part, (label, k)) for k, part in enumerate(law.parts)]
            return select(self._choose(Categorical(*law.args).chances()), parts)
        noise = self._graph.gauss(label)
        if law.discrete:
            return self._count(law, noise)
        if isinstance(law, Uniform):
            boxes = self._levels if self._prior else 1
            if boxes == 1:
                return law.location() + law.scale() * noise
            box = self._choose([self._graph.const(1 / boxes)] * boxes)
            width = (law.args[1] - law.args[0]) / boxes
            # The boxes overlap, so as to leave no dips, and draw in, so as to keep the variance.
            spacing = math.sqrt(1 - 2 / (boxes**2 - 1))
            return law.location() + width * (spacing * (box - (boxes - 1) / 2) + 0.5 * noise)
        if isinstance(law, StudentT | Laplace):
            return law.location() + self._heavy_scale(law) * noise
        sample = law.sample(label)
        normals = {x: normal_cdf(self._graph.gauss(x.value)) for x in leaves([sample], "uniform")}
        return substitute([sample], normals)[0]

    def _count(self, law: Distribution, noise: Node) -> Node:
        """Each of the smallest counts is a choice, and one more is a Gaussian for all the rest.

        That suits events that arrive from outside. A population, whose counts depend on its
        size, gets one Gaussian, as in the diffusion approximation.
        """
        variance = call("max", law.scale() ** 2 - ROUNDING_VARIANCE, 0)
        sizes = [y.args[0] for y in self._model.observe.values() if y.kind == "binomial"]
        if any(node.varying for node in (*law.parameters(), *sizes)):
            self._variances.append(variance)
        if any(node.varying for node in law.parameters()):
            return law.location() + call("sqrt", variance) * noise
        counts = [self._graph.const(k) for k in range(_EXACT_COUNTS)]
        chances = [call("exp", law.log_density(count)) for count in counts]
        rest = call("max", 1 - self._graph.total(chances), 1e-9)
        mean = law.location()
        square = variance + mean * mean
        first = (mean - self._graph.total(k * p for k, p in enumerate(chances))) / rest
        second = (square - self._graph.total(k * k * p for k, p in enumerate(chances))) / rest
        first = call("max", first, _EXACT_COUNTS)
        others = first + call("sqrt", call("max", second - first * first, 0)) * noise
        chances.append(call("where", call("le", rest, 1e-9), 0, rest))
        return select(self._choose(chances), [*counts, others])

    def _heavy_scale(self, law: StudentT | Laplace) -> Node:
        """Both are normals of a random variance v: inverse gamma, and exponential."""
        scale, points = law.args[-1], _SCALE_POINTS.get(min(self._levels, _MOST_SCALES))
        if isinstance(law, Laplace):
            if points is None:
                return law.scale()
            logs = [self._graph.const(0.75 * point - 0.1) for point in _SCALE_POINTS[3]]
            logs, points = logs[: len(points)], _SCALE_POINTS[3][: len(points)]
            densities = [log - call("exp", log) / 2 for log in logs]
        else:
            df = law.args[0]
            if points is None:
                return scale * call("sqrt", df / call("max", df - 2, 0.25))
            logs = [point * call("sqrt", 2 / df + 2 / (df * df)) for point in points]
            densities = [df / 2 * (1 - log - call("exp", -log)) for log in logs]
        edges = [2 * points[0] - points[1], *points, 2 * points[-1] - points[-2]]
        weights = [(edges[k + 2] - edges[k]) * call("exp", x) for k, x in enumerate(densities)]
        choice = self._choose(Categorical(*weights).chances())
        return scale * select(choice, [call("exp", log / 2) for log in logs])
