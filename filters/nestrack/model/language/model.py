"""A model, checked and turned into graph nodes."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property

from nestrack.errors import ModelError
from nestrack.model.language.angular_rates import AngularRates
from nestrack.model.language.bounds import Bounds, number_of
from nestrack.model.language.distributions import Normal
from nestrack.model.language.dynamics import Lowering, noises_read
from nestrack.model.language.equations import Equations
from nestrack.model.language.graph import Graph, Node, call, leaves, substitute, walk
from nestrack.model.language.indices import Declarations
from nestrack.model.language.names import DECLARED, suggestion
from nestrack.model.language.rates import RESTART, Motion, after_jumps
from nestrack.model.language.sensors import Sensors, read_proposal
from nestrack.model.language.spec import ModelLimits, ModelSpec, TableSpec, check_size
from nestrack.model.language.tables import LARGE, read_tables


class Model:
    """A state-space model whose equations are nodes of one graph. Not thread-safe.

    Attributes:
        spec: The model as it was written. Every other attribute has its indices written out.
        large_tables: Those of `spec.tables` that are too large to copy or to write as JSON.
        fallbacks: The observation that an input copies, in a row that lacks the input.
        constraints: The last of the observations, which are 0 in each row that moves.
        rotations, rotation_readings: The three columns of each state, and the three observations
            of each sensor, that are a rotation's vector. `reading_forms` has the sensors' forms.
        timed: The increments whose own elapsed time is read, as `dt` plus the scalar `lag:NAME`.
        attributes: The default of each value that belongs to one row.
        copied: The observations that attributes copy.
        restarts: For each scalar that restarts accumulators, the observations that set it.
        restarted_by_null: The observations that set theirs even when a row gives them as null.
        unused_at_start: The increments that have no effect on the first row.
        columns: What a particle holds: the states, the `internal` ones, then hidden columns (named
            `~...`) for the draws that observations share with the transition or with each other,
            and for values that a move with rates keeps from its start.
        initial, transition: Each column's value. In a transition, a `state` leaf is the previous
            value. With `rates`, a transition is one sub-step of a move. It reads an input as held
            before the row, or by the scalar `now:NAME` as the row leaves it.
        outputs: Each output, in which a `state` leaf is the current value. They hold no draws.
        marginals: Each observation's distribution, in which a `state` leaf is the current value.
        observe: The same, given the earlier observations that are present, so that the densities
            multiply. The scalar `y:NAME` is an observed value, and `has:NAME` is 1 if it is there.
        log_likelihood: Each observation's log density under `observe`, or 0 if it is absent.
        proposal: The distribution of each proposed state, in an order in which they can be drawn.
            The `state` leaf `next:NAME` is the value proposed for an earlier one.
    """

    def __init__(self, spec: ModelSpec, limits: ModelLimits | None = None) -> None:
        limits = limits or ModelLimits()
        check_size(spec, limits)
        declared = Declarations(spec, limits)
        self.tables = read_tables(spec.tables, limits)
        arrays = {
            name: TableSpec(axes=table.axes, values=table.values, method=spec.tables[name].method)
            for name, table in self.tables.items()
        }
        self.spec = spec.model_copy(update={"tables": arrays}) if arrays else spec
        self.large_tables = {x: table for x, table in arrays.items() if table.values.size > LARGE}
        _declare_jump_amounts(declared)
        self.params = declared.params
        self.inputs = declared.inputs
        self.fallbacks = declared.fallbacks
        self.increments = tuple(declared.increments)
        self.attributes = declared.attributes
        self.copied = frozenset(declared.copies.values())
        self.graph = Graph()
        with self.graph.budget(limits.nodes):
            self._build(declared, limits)

    def _build(self, declared: Declarations, limits: ModelLimits) -> None:
        graph = self.graph
        equations = Equations(declared, self.tables, graph)
        self.states = _reported_states(declared)
        self.observations = tuple(declared.equations["observe"])
        self.accumulators = tuple(declared.accumulators)
        self.constraints = tuple(declared.constraints)
        self.rotations, self.rotation_readings = declared.rotations, declared.rotation_readings
        states = list(dict.fromkeys([*self.states, *declared.internal]))
        self.bounds = bounds = Bounds(
            declared.bounds, equations, states, self.observations, self.params, self.spec.linearise
        )
        initial = bounds.prior(equations.section("initial"))
        sections = {x: equations.section(x) for x in ("transition", "rates", "diffusion", "jumps")}
        initial = {x: initial[x] for x in states} | after_jumps(initial, sections["jumps"], bounds)
        now = {graph.scalar(name): graph.scalar(f"now:{name}") for name in self.inputs}
        jumps = substitute(list(sections["jumps"].values()), now)
        sections["jumps"] = dict(zip(sections["jumps"], jumps, strict=True))
        angular = AngularRates(self.rotations, sections, graph)
        motion = Motion(
            {name: graph.state(name) for name in states},
            angular.restated(),
            self._find_restarts(declared),
            bounds,
            self.spec.max_step,
        )
        angular.finish(motion)
        self.rates = motion.rates
        moves = motion.moves | motion.kept
        initial |= dict.fromkeys(motion.kept, graph.const(0))
        sensors = Sensors(equations, moves, self.params, declared.angles, limits)
        self.angles = sensors.angles
        self.outputs = bounds.as_reported(equations.section("outputs"))
        self._advice = dict(
            zip(self.spec.advice, equations.section("advice").values(), strict=True)
        )
        self._written = {place: equation.written for place, equation in equations.parsed.items()}
        self.proposal = read_proposal(equations)
        self.timed, self.reading_forms = equations.timed, equations.rotation_readings
        equations.check_unused()
        self._checks = equations.checks
        self._checks.run(self.params)

        self._groups = equations.groups
        self._tiers = sensors.tiers
        self._moves = moves | sensors.hidden
        self.columns = tuple(self._moves)
        bounds.set_columns(self.columns)
        limits.require("states", len(self.columns), "states and draws that sensors share")
        self.transition = self.transition_for(())
        self.initial = Lowering(self._groups, self._tiers, self._tiers[0])(initial)
        # No move precedes the first row, so its hidden columns are drawn from the initial state.
        start = {graph.state(name): node for name, node in self.initial.items()}
        hidden = substitute([self.transition[column] for column in sensors.hidden], start)
        self.initial.update(zip(sensors.hidden, hidden, strict=True))
        read = {x.value for x in leaves(self.initial.values(), "scalar")}
        self.unused_at_start = frozenset(self.increments) - read

        self.marginals = sensors.marginals
        self.observe = sensors.conditionals
        self.log_likelihood = {name: self._log_likelihood(name) for name in self.observations}

    def _find_restarts(self, declared: Declarations) -> dict[str, str]:
        """Set `restarts`, and return the scalar of each accumulator."""
        named = declared.restarted_by
        for name, source in named.items():
            if source not in self.observations:
                problem = f"is restarted by {source!r}, which is no observation"
                problem += suggestion(source, self.observations)
                raise ModelError(
                    f"accumulators: {name!r} {problem}", equation=f"accumulators.{name}"
                )
        self.restarted_by_null = frozenset(named.values())
        self.restarts: dict[str, tuple[str, ...]] = {
            f"{RESTART}:{source}": (source,) for source in named.values()
        } or ({RESTART: self.observations} if self.accumulators else {})
        return {x: f"{RESTART}:{named[x]}" if named else RESTART for x in self.accumulators}

    def start_note(self, names: Iterable[str]) -> str:
        """Return what to say of a first row that gives these of `unused_at_start`."""
        if self.timed:  # They are rates, and a first sample covers no time.
            return ""
        return (
            f"{', '.join(sorted(names))} on the first row moved nothing, since `initial` is the "
            "state at that time; an amount in `jumps` is added there too"
        )

    def advice(
        self, means: Sequence[float], params: Mapping[str, float] | None = None
    ) -> list[str]:
        """Return the texts of `advice` whose conditions hold at these means of the columns."""
        values = {**self.params, **(params or {}), **dict(zip(self.columns, means, strict=False))}
        return [text for text, test in self._advice.items() if abs(number_of(test, values)) > 0]

    @cached_property
    def digest(self) -> bytes:
        """The same for models that are written the same."""
        tables = sorted((name, table.digest) for name, table in self.tables.items())
        return hashlib.sha256(
            ascii([self.spec.model_dump(exclude={"tables"}), tables]).encode()
        ).digest()

    def place_of(self, section: str, name: str) -> str:
        """Return the equation, as written, behind `initial`, `transition` or `observe` NAME."""
        sections = (
            (section, "rates", "diffusion", "jumps") if section == "transition" else (section,)
        )
        places = (self._written.get(f"{each}.{name}") for each in sections)
        return next(filter(None, places), f"{section}.{name}")

    def transition_for(self, first: Sequence[str]) -> dict[str, Node]:
        """Return the same transition, written so that these states read as few draws as can be."""
        leading = noises_read([self._moves[name] for name in first])
        return Lowering(self._groups, (leading, *self._tiers), self._tiers[0])(self._moves)

    def check_params(self, params: Mapping[str, float]) -> None:
        """Raise ModelError unless the model is still valid with these parameters overridden."""
        for name, value in params.items():
            if name not in self.params:
                hint = suggestion(name, self.params) or "; it has none"
                raise ModelError(f"params: the model has no parameter {name[:128]!r}{hint}")
            if not math.isfinite(value):
                raise ModelError(f"params: {name!r} must be finite", equation=f"params.{name}")
        if params:
            self._checks.run({**self.params, **params})

    def noise_free(self, params: Mapping[str, float]) -> list[str]:
        """Return the observations that have no noise, with these parameters overridden."""
        values = {**self.params, **params}
        normal = {x: law.scale() for x, law in self.marginals.items() if isinstance(law, Normal)}
        return [x for x, sd in normal.items() if not sd.varying and number_of(sd, values) == 0]

    @cached_property
    def self_weighted(self) -> frozenset[str]:
        """The constraints, and the sensors whose sd the model works out in `internal` states.

        Such an sd is a weight, which allows for errors that last. Their misses show no fault.
        """
        internal = {self.graph.state(name) for name in self.spec.internal}
        laws = self.marginals.items() if internal else ()
        own = (name for name, law in laws if not internal.isdisjoint(walk([law.scale()])))
        return frozenset([*own, *self.constraints])

    @cached_property
    def predictable(self) -> tuple[str, ...]:
        """The observations that can be forecast or simulated.

        That leaves out constraints, and those whose own value decides whether they are used.
        """
        graph, left_out = self.graph, set(self.constraints)
        for name in self.copied:
            read = set(walk([self.marginals[name].scale()]))
            if {graph.scalar(f"y:{name}"), graph.const(math.inf)} <= read:
                left_out.add(name)
        return tuple(name for name in self.observations if name not in left_out)

    def _log_likelihood(self, name: str) -> Node:
        value = self.graph.scalar(f"y:{name}")
        density = self.observe[name].log_density(value, name in self.angles)
        if self.graph.const(math.inf) in walk([self.observe[name].scale()]):
            density = call("where", call("eq", self.observe[name].scale(), math.inf), 0, density)
        return call("where", self.graph.scalar(f"has:{name}"), density, 0)


def _reported_states(declared: Declarations) -> tuple[str, ...]:
    states = declared.equations["initial"]
    for name in declared.internal:
        if name not in states:
            problem = f"{name!r} is not a state{suggestion(name, states)}"
            raise ModelError(f"internal: {problem}", equation=f"internal.{name}")
    if not (reported := tuple(name for name in states if name not in declared.internal)):
        raise ModelError("internal: at least one state must be left to report", equation="internal")
    return reported


def _declare_jump_amounts(declared: Declarations) -> None:
    """A jump that is just a new name, as in `{amount: dose}`, declares that as an increment."""
    sections = [declared.equations[x] for x in ("initial", "let", "observe", "outputs")]
    noises = (name for group in declared.noise for name in group.names)
    known = {"t", "dt", "pi", "π", *noises, *declared.indices, *declared.tables}
    known.update(declared.increments, declared.params, declared.inputs, *sections)
    known.update(declared.attributes, declared.copies)
    stems = {name.partition("[")[0] for name in known}
    for equation in declared.equations["jumps"].values():
        name = equation.text.strip()
        if DECLARED.fullmatch(name) and "[" not in name and name not in stems:
            declared.increments.append(name)
            stems.add(name)
