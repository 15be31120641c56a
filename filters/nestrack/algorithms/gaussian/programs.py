"""Build the programs that the Gaussian kernels run, each when it is first needed."""

import functools
import itertools
import math
from collections.abc import Collection, Iterable, Sequence
from functools import cached_property, partial

import numpy as np

from nestrack.algorithms.base import MOVE, START
from nestrack.algorithms.gaussian.dependence import (
    curved_variables,
    innermost_index,
    known_columns,
    mode_columns,
    thresholds_noise,
)
from nestrack.algorithms.gaussian.draws import Branching, in_stages
from nestrack.algorithms.gaussian.equations import Equations
from nestrack.algorithms.gaussian.jacobian import jacobian
from nestrack.algorithms.state_space import StateSpace
from nestrack.errors import SettingsError
from nestrack.kernels.core.arrays import Ints
from nestrack.kernels.core.instructions import MEMORY
from nestrack.kernels.core.state_space import ANGLE, PLAIN, ROTATION_X
from nestrack.kernels.gaussian.programs import (
    CONSTANTS,
    CONSTANTS_END,
    DENSITY,
    HEADER_SIZE,
    READS_ANGLE,
    WIDTH,
)
from nestrack.model import Model
from nestrack.model.analysis.domains import domain_edges
from nestrack.model.language.calculus import derivative, is_affine
from nestrack.model.language.distributions import Categorical, Distribution, Mixture, Normal, select
from nestrack.model.language.distributions.discrete import ROUNDING_VARIANCE
from nestrack.model.language.graph import Node, call, leaves, readers, substitute, walk
from nestrack.model.language.rates import SHARE
from nestrack.model.tapes.cache import cache_of
from nestrack.model.tapes.compiler import compile_tape
from nestrack.model.tapes.scalars import ScalarLayout

NO_PROGRAM: Ints = np.empty(0, np.int64)
# Past this many sub-steps, a model has usually moved on to bend another way.
_MOST_ALIKE = 24
_PATTERNS_KEPT = 256
_MOST_TO_SPLIT_BY_NOISE = 12
# With fewer variables that are curved, and no rotation, sigma points cost little.
_FEWEST_FOR_JACOBIAN = 6
# For small counts, a Gaussian is split until the log of their rate has an sd of about 0.1 / _SKEW.
# Later counts may draw the belief far into its tail, so merges must be _FINE times as cheap.
_SKEW, _FINE = 0.4, 10
_WRAPPING = ("atan2", "wrap", "floor")


class Programs:
    """One model's programs. Raises SettingsError, with the cause alone, if it has none."""

    def __init__(self, model: Model, layout: ScalarLayout, most_branches: int) -> None:
        self._model, self._layout, self._most_branches = model, layout, most_branches
        self._cache = cache_of(model)
        self._sensing: dict[int, tuple[Ints, ...]] = {}
        graph, equations = model.graph, Equations(model)
        self._observe = equations.observe
        self.prior, *at_start = in_stages(model, equations.initial, True, most_branches)
        self.motion, *at_move = in_stages(model, equations.transition, False, most_branches)
        self._switches = {START: at_start, MOVE: at_move}
        self.has_switches = bool(at_start or at_move)
        stages = [self.prior, *at_start, *at_move, self.motion]
        sections = [stage.columns for stage in stages]
        modes = mode_columns(sections, {choice for stage in stages for choice in stage.choices})
        self.space = StateSpace.of(model, modes=modes)
        self.kinds = self.space.kinds
        self._continuous = {graph.state(column) for column in model.columns if column not in modes}
        if thresholds_noise([x for part in sections for x in part.values()], self._continuous):
            raise SettingsError("it rounds or compares a draw; write bernoulli or categorical")
        if model.rotations:
            # Elsewhere such a column may be a first guess, which recovery gives a spread.
            known = known_columns(sections).difference(*model.rotations.values())
            self._continuous -= set(map(graph.state, known))
        self._mixed = sum(
            1 << bit for bit, law in enumerate(self._observe.values()) if isinstance(law, Mixture)
        )

    @cached_property
    def start(self) -> Ints:
        return self._cache.get(("start", self._most_branches), partial(self._move, self.prior, ()))

    @cached_property
    def move(self) -> Ints:
        build = partial(self._move, self.motion, self._model.columns)
        return self._cache.get(("move", self._most_branches), build)

    @cached_property
    def least_count(self) -> Ints:
        """A tape from the columns to the least of the move's `count_variances`."""
        least = functools.reduce(partial(call, "min"), self.motion.count_variances)
        unknown = [*leaves([least], "gauss"), *self.motion.choices]
        at_mean = substitute([least], dict.fromkeys(unknown, self._model.graph.const(0)))
        return compile_tape(at_mean, self._layout.places, self._model.columns)

    def switches(self, motion: int) -> list[Ints]:
        """Return the programs that follow the `start` or the `move`."""
        columns, stages = self._model.columns, self._switches.get(motion, ())
        return [
            self._cache.get(("switch", motion, number), partial(self._move, stage, columns))
            for number, stage in enumerate(stages)
        ]

    @cached_property
    def joint_move(self) -> Ints:
        """Gives the columns after a move, and then those before it."""
        columns, state = self._model.columns, self._model.graph.state
        both = self.motion.columns | {f"before:{column}": state(column) for column in columns}
        build = partial(self._move, Branching(both, self.motion.choices), columns)
        return self._cache.get(("joint", self._most_branches), build)

    def sensing(self, observed: int) -> tuple[Ints, ...]:
        """Return a program for the plain sensors that a row has, then one for each mixture."""
        found = self._sensing.get(observed)
        if found is None:
            count, plain = len(self._model.observations), observed & ~self._mixed
            if count > 4 and (plain.bit_count() > 1 or (plain and count > 64)):
                plain = (1 << count) - 1 & ~self._mixed  # The kernel skips those that are absent.
            mixed = [1 << bit for bit in range(count) if (observed & self._mixed) >> bit & 1]
            if len(self._sensing) >= _PATTERNS_KEPT:
                self._sensing.clear()
            found = self._sensing[observed] = tuple(
                self._cache.get(("sense", bits), partial(self._sense, bits))
                for bits in filter(None, [plain, *mixed])
            )
        return found

    def expectation(self, names: tuple[str, ...]) -> Ints:
        """Return a program that expands these sensors' locations, and reads their scales."""
        return self._cache.get(("expect", names), partial(self._expect, names))

    def _expect(self, names: Sequence[str]) -> Ints:
        model = self._model
        builder = _Builder(model, self._layout, self._continuous, model.columns)
        for name in names:
            law = model.marginals[name]
            builder.expand(law.location(), name in model.angles)
            # A count may be off by one, however sure it is.
            builder.read_at_mean(call("hypot", law.scale(), 1) if law.discrete else law.scale())
        return builder.finish(Branching({}, {}))

    def _move(self, branching: Branching, inputs: Sequence[str]) -> Ints:
        builder = _Builder(self._model, self._layout, self._continuous, inputs)
        for root, kind in zip(branching.columns.values(), itertools.cycle(self.kinds)):
            builder.expand(root, kind == ANGLE, kind if kind >= ROTATION_X else PLAIN)
        builder.keep_defined(list(branching.columns.values()))
        if inputs and self._model.rates:
            share = self._model.graph.scalar(SHARE)
            count = 1 / call("where", share, share, 1)
            builder.read_at_mean(call("min", count, _MOST_ALIKE), count)
        return builder.finish(branching)

    def _sense(self, bits: int) -> Ints:
        model = self._model
        builder = _Builder(model, self._layout, self._continuous, model.columns)
        branching = Branching({}, {})
        # Angles come last, when the other sensors have left them fewer turns to be on.
        sensors = sorted(enumerate(self._observe.items()), key=lambda x: x[1][0] in model.angles)
        for bit, (name, law) in sensors:
            if bits >> bit & 1 and isinstance(law, Mixture):
                chances, parts = zip(*_flattened(law, model.graph.const(1)), strict=True)
                branching.choices[model.graph.state("choice:0")] = list(chances)
                for number, part in enumerate(parts):
                    builder.add_sensor(name, part, number)
            elif bits >> bit & 1:
                first = len(builder.expanded)
                builder.add_sensor(name, law, -1)
                builder.keep_defined(builder.expanded[first:], model.graph.scalar(f"has:{name}"))
        return builder.finish(branching)


def _flattened(law: Distribution, chance: Node) -> Iterable[tuple[Node, Distribution]]:
    if not isinstance(law, Mixture):
        return [(chance, law)]
    pairs = zip(law.parts, Categorical(*law.args).chances(), strict=True)
    return [pair for part, share in pairs for pair in _flattened(part, chance * share)]


class _Builder:
    """Collects one program's outputs and sensors, laid out as in `kernels.gaussian.programs`."""

    def __init__(
        self,
        model: Model,
        layout: ScalarLayout,
        continuous: Collection[Node],
        inputs: Sequence[str],
    ) -> None:
        self._model, self._graph, self._places = model, model.graph, layout.places
        self._continuous, self._inputs = continuous, inputs
        self.expanded: list[Node] = []
        self._wraps: list[int] = []
        self._edges: list[Node] = []
        self._frozen: list[Node] = []
        self._at_mean: list[Node] = []
        self._sensors: list[list[int]] = []
        self._densities: list[Ints] = []

    def expand(self, node: Node, angle: bool = False, kind: int = PLAIN) -> int:
        self.expanded.append(node)
        self._wraps.append(ANGLE if angle and leaves([node], *_WRAPPING) else kind)
        return len(self.expanded) - 1

    def keep_defined(self, roots: Sequence[Node], when: Node | None = None) -> None:
        """Rule out the states at which these are NaN; if there is a `when`, only while it holds."""
        if not self._model.rotations:
            uncertain = readers(roots, lambda x: x in self._continuous or x.op == "gauss")
            edges = domain_edges(roots, uncertain)
            self._edges += [call("where", when, x, 1) if when else x for x in edges]

    def read_at_mean(self, *nodes: Node) -> int:
        self._at_mean += nodes
        return len(self._at_mean) - len(nodes)

    def _spread(self, roots: Iterable[Node]) -> set[Node]:
        return readers(roots, self._continuous.__contains__)

    def add_sensor(self, name: str, law: Distribution, branch_number: int) -> None:
        circular, spread = name in self._model.angles, self._spread(law.parameters())
        read = {x.value for x in leaves([law.location()], "state")}
        turning = READS_ANGLE if circular and not read.isdisjoint(self._model.angles) else circular
        record = [self._places[f"y:{name}"], branch_number, turning]
        observation = self._model.observations.index(name)
        if isinstance(law, Normal) and (law.scale() not in spread or self._model.spec.linearise):
            location = law.location()
            while circular and location.op == "wrap":  # It would hide the slope from wide points.
                (location,) = location.args
            mean, sd = self.expand(location, circular), self.read_at_mean(law.scale())
            self._sensors.append([*record, -1, mean, -1, sd, 0, 0, observation])
            return

        graph, reading = self._graph, self._graph.scalar(f"y:{name}")
        index_row, mean_row, spread_row = rows = [graph.state(f"at:{k}") for k in range(3)]
        with_mean = isinstance(law, Normal) and law.location() in spread
        locating = set() if with_mean else set(walk([law.location()]))
        varying = [x for x in law.parameters()[with_mean:] if x in spread]
        leading = next((x for x in varying if x in locating), varying[0] if varying else None)
        index = innermost_index(leading, spread) if leading else graph.const(0)
        if circular and law.location() in spread and not with_mean:
            index = law.location()  # So that its turns are 2π apart.
        given = law.with_parameters(
            substitute(law.parameters(), {index: index_row} if leading else {})
        )
        number = self.expand(index, circular and not with_mean)
        if with_mean:
            given = Normal(mean_row, call("hypot", spread_row, given.scale()))
            mean, hints = self.expand(law.location(), circular), [law.scale(), index]
        else:
            mean = -1
            hints = substitute(
                _likelihood_shape(given, reading, index_row, circular), {index_row: index}
            )
        still_spread = self._spread(given.parameters())
        self._frozen += [
            math.sqrt(2) * call("log", call("abs", parameter))
            for parameter, left in zip(law.parameters(), given.parameters(), strict=True)
            if left in still_spread
        ]
        if with_mean and len(self._inputs) <= _MOST_TO_SPLIT_BY_NOISE:
            # One Gaussian can't say that the mean is known less well if the noise is larger.
            self._frozen.append(0.3 * call("log", call("abs", law.scale())))
        if law.discrete and leading:
            # What a small count tells depends on the state, so its posterior is skewed.
            variance = call("max", law.scale() ** 2 - ROUNDING_VARIANCE, 1e-9)
            self._frozen.append(_SKEW * call("log", variance / (1 + variance)))
        constants = [x for x in leaves(given.parameters(), "state") if x not in rows]
        outputs = [given.log_density(reading, circular), given.scale() if with_mean else index_row]
        tape = compile_tape(outputs, self._places, [x.value for x in (*rows, *constants)])
        width, first = self.read_at_mean(*hints), self.read_at_mean(*constants)
        start = sum(map(len, self._densities))
        last = first + len(constants)
        self._sensors.append([*record, start, mean, number, width, first, last, observation])
        self._densities.append(tape)

    def finish(self, branching: Branching) -> Ints:
        graph = self._graph
        chance = graph.const(1) * branching.chance()
        for choice, chances in branching.choices.items():
            if self._spread(chances) or leaves(chances, "gauss"):
                self._frozen.append(2 * call("sqrt", select(choice, chances)))
        for edge in self._edges:
            self.expand(edge)
        expanded = [*self.expanded, *self._frozen]
        outputs = [*expanded, chance, *self._at_mean]
        noises = {x: graph.state(f"noise:{k}") for k, x in enumerate(leaves(outputs, "gauss"))}
        variables = [*map(graph.state, self._inputs), *noises.values()]
        outputs = substitute(outputs, noises)
        tape = compile_tape(
            outputs, self._places, [x.value for x in (*variables, *branching.choices)]
        )

        # A frozen value's slopes count as bends, so whatever it reads is curved.
        judged = [
            *outputs[: len(self.expanded)],
            *(call("exp", x) for x in outputs[len(self.expanded) : len(expanded)]),
        ]
        modes = {x for x in variables[: len(self._inputs)] if x not in self._continuous}
        unread = graph.state("choice:")
        curved = curved_variables(judged, [unread if x in modes else x for x in variables])
        kinds = StateSpace.of(self._model, self._inputs).kinds.tolist() * bool(
            self._model.rotations
        )
        curved = sorted({*curved, *(at for at, kind in enumerate(kinds) if kind >= ROTATION_X)})
        linear = None
        normal = all(sensor[DENSITY] < 0 for sensor in self._sensors)
        costly = kinds or (self._inputs and len(curved) >= _FEWEST_FOR_JACOBIAN)
        if costly and normal and not (branching.choices or self._frozen or self._edges):
            linear = jacobian(outputs, self._wraps, variables, kinds, modes, self._places)
        for sensor in self._sensors:
            for field in (WIDTH, CONSTANTS, CONSTANTS_END):
                sensor[field] += len(expanded) + 1
        table = itertools.product(*(range(len(x)) for x in branching.choices.values()))
        sections: list[Sequence[int] | Ints] = [
            curved,
            [*self._wraps, *[PLAIN] * len(self._frozen)],
            [value for row in table for value in row],
            [field for sensor in self._sensors for field in sensor],
            tape,
            np.concatenate([NO_PROGRAM, *self._densities]),
            kinds,
            *(linear or ((), ())),
        ]
        header = [
            len(self._inputs), len(variables), len(branching.choices), len(branching),
            len(expanded), len(self._frozen), len(outputs),
            max(x[MEMORY] for x in (tape, *self._densities)), len(self._edges),
            _fineness(self._model),
            *np.cumsum([HEADER_SIZE, *map(len, sections)]),
        ]  # fmt: skip
        return np.concatenate([np.array(part, np.int64) for part in (header, *sections)])


def _fineness(model: Model) -> int:
    """A move that bends would undo the gain from fine merges."""
    counts = any(law.discrete for law in model.observe.values())
    columns = [model.graph.state(column) for column in model.columns]
    return _FINE if counts and is_affine(list(model.transition.values()), columns) else 1


def _likelihood_shape(law: Distribution, reading: Node, index: Node, circular: bool) -> list[Node]:
    """Return roughly how wide a likelihood is in its index, and where its peak lies."""
    location, scale = law.location(), law.scale()
    shift, growth = derivative([location, scale], index)
    gap = call("wrap", reading - location) if circular else reading - location
    width = scale / call("hypot", shift, math.sqrt(2) * growth)
    return [width, index + call("where", shift, gap / shift, 0)]
