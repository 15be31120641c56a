"""A model, checked and turned into graph nodes."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Mapping, Sequence
from functools import cached_property

from nestrack.errors import ModelError
from nestrack.model.language.dynamics import Lowering, noises_read
from nestrack.model.language.equations import Equations
from nestrack.model.language.graph import Graph, Node, call, substitute
from nestrack.model.language.indices import Declarations
from nestrack.model.language.names import suggestion
from nestrack.model.language.rates import Motion
from nestrack.model.language.sensors import Sensors, read_proposal
from nestrack.model.language.spec import ModelLimits, ModelSpec, TableSpec, check_size
from nestrack.model.language.tables import LARGE, read_tables


class Model:
    """A state-space model whose equations are nodes of one graph. Not thread-safe.

    Attributes:
        spec: The model as it was written. Every other attribute has its indices written out.
        large_tables: Those of `spec.tables` that are too large to copy or to write as JSON.
        fallbacks: The observation that an input copies, in a row that lacks the input.
        columns: What a particle holds: the states, then hidden columns (named `~...`) for the
            draws that observations share with the transition or with each other, and for values
            that a move with rates keeps from its start.
        initial, transition: Each column's value. In a transition, a `state` leaf is the previous
            value. With `rates`, a transition is one sub-step of a move.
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
        self.states = tuple(declared.equations["initial"])
        self.observations = tuple(declared.equations["observe"])
        self.params = declared.params
        self.inputs = declared.inputs
        self.fallbacks = declared.fallbacks
        self.increments = tuple(declared.increments)
        self.accumulators = tuple(declared.accumulators)
        self.graph = Graph()
        with self.graph.budget(limits.nodes):
            self._build(declared, limits)

    def _build(self, declared: Declarations, limits: ModelLimits) -> None:
        graph = self.graph
        equations = Equations(declared, self.tables, graph)
        initial = equations.section("initial")
        motion = Motion(
            {name: graph.state(name) for name in self.states},
            equations.section("transition"),
            equations.section("rates"),
            equations.section("diffusion"),
            frozenset(self.accumulators),
            self.spec.max_step,
        )
        self.rates = motion.rates
        moves = motion.moves | motion.kept
        initial |= dict.fromkeys(motion.kept, graph.const(0))
        sensors = Sensors(equations, moves, self.params, declared.angles, limits)
        self.angles = sensors.angles
        self.outputs = equations.section("outputs")
        self._written = {place: equation.written for place, equation in equations.parsed.items()}
        self.proposal = read_proposal(equations)
        equations.check_unused()
        self._checks = equations.checks
        self._checks.run(self.params)

        self._groups = equations.groups
        self._tiers = sensors.tiers
        self._moves = moves | sensors.hidden
        self.columns = tuple(self._moves)
        limits.require("states", len(self.columns), "states and draws that sensors share")
        self.transition = self.transition_for(())
        self.initial = Lowering(self._groups, self._tiers, self._tiers[0])(initial)
        # No move precedes the first row, so its hidden columns are drawn from the initial state.
        start = {graph.state(name): node for name, node in self.initial.items()}
        hidden = substitute([self.transition[column] for column in sensors.hidden], start)
        self.initial.update(zip(sensors.hidden, hidden, strict=True))

        self.marginals = sensors.marginals
        self.observe = sensors.conditionals
        self.log_likelihood = {name: self._log_likelihood(name) for name in self.observations}

    @cached_property
    def digest(self) -> bytes:
        """The same for models that are written the same."""
        tables = sorted((name, table.digest) for name, table in self.tables.items())
        return hashlib.sha256(
            ascii([self.spec.model_dump(exclude={"tables"}), tables]).encode()
        ).digest()

    def place_of(self, section: str, name: str) -> str:
        """Return the equation, as written, behind `initial`, `transition` or `observe` NAME."""
        sections = (section, "rates", "diffusion") if section == "transition" else (section,)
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

    def _log_likelihood(self, name: str) -> Node:
        value = self.graph.scalar(f"y:{name}")
        density = self.observe[name].log_density(value, name in self.angles)
        return call("where", self.graph.scalar(f"has:{name}"), density, 0)
