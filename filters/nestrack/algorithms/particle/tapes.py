"""The tapes that the particle filters run, each built from the model when first needed."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial

from nestrack.algorithms.base import LOOSE, MOVE, START, STAY, Split
from nestrack.errors import SettingsError
from nestrack.kernels.core.arrays import Ints
from nestrack.model import Model
from nestrack.model.analysis.conditioning import invert
from nestrack.model.analysis.guide import guide, residuals_of
from nestrack.model.analysis.splitting import SplitTransition, split_transition
from nestrack.model.language.distributions import expand_draws
from nestrack.model.language.graph import Node, leaves, substitute
from nestrack.model.tapes.cache import cache_of
from nestrack.model.tapes.compiler import compile_tape
from nestrack.model.tapes.scalars import ScalarLayout

_ANY = -1
_LOG_WEIGHT = "log:weight"


class OuterTapes:
    """The tapes that a nested step runs before the inner particles move."""

    def __init__(self, tapes: "Tapes", split: Split) -> None:
        self._tapes = tapes
        self._split = split

    @cached_property
    def parts(self) -> SplitTransition:
        states = [state for state in self._split if state != LOOSE]
        return split_transition(self._tapes.transition(states), states, LOOSE in self._split)

    def _tape(self, name: str, outputs: Callable[[SplitTransition], list[Node]]) -> Ints:
        def build() -> Ints:
            return self._tapes.compile(outputs(self.parts), list(self.parts.shared))

        return self._tapes.cache.get((name, self._split), build)

    @cached_property
    def draw(self) -> Ints:
        """From an anchor particle to what its group shares."""
        return self._tape("draw", lambda parts: list(parts.shared.values()))

    @cached_property
    def density(self) -> Ints:
        """From a particle and what is shared to the log density of that."""
        return self._tape("density", lambda parts: [parts.log_density])

    @cached_property
    def weigh(self) -> Ints:
        """The same, plus the particle's log weight."""
        return self._tape("weigh", lambda x: [x.smooth.graph.state(_LOG_WEIGHT) + x.log_density])

    @cached_property
    def smooth(self) -> Ints:
        return self._tape("smooth", lambda parts: [parts.smooth])


class Tapes:
    """Builds and keeps one model's tapes."""

    def __init__(self, model: Model, layout: ScalarLayout) -> None:
        self._model = model
        self._layout = layout
        self.cache = cache_of(model)
        graph = model.graph
        self._held = {graph.scalar(name): graph.scalar(f"held:{name}") for name in model.inputs}
        self._advance: dict[tuple[int, int, Split, bool], Ints] = {}
        self._outer: dict[Split, OuterTapes] = {}
        if model.proposal:
            self._check_proposal()

    def compile(self, outputs: Sequence[Node], shared: Sequence[str] = ()) -> Ints:
        """Compile expressions over a cloud's rows."""
        rows = (*self._model.columns, _LOG_WEIGHT)
        return compile_tape(expand_draws(outputs), self._layout.places, rows, shared)

    def outer(self, split: Split) -> OuterTapes:
        if split not in self._outer:
            self._outer[split] = OuterTapes(self, split)
        return self._outer[split]

    def advance(self, motion: int, observed: int, split: Split = (), guided: bool = False) -> Ints:
        """Return the tape that moves and weighs a particle, for the kernels' `store_block`."""
        tape = self._advance.get((motion, observed, split, guided))
        if tape is None:
            key = (motion, self._pattern(observed), split, guided)
            tape = self._advance[key] = self.cache.get(key, partial(self._build, *key))
        return tape

    def _pattern(self, observed: int) -> int:
        """Common sets of observations get a tape that skips the rest; others share one tape."""
        channels, present = len(self._model.observations), observed.bit_count()
        few = channels <= 4 or present == 0 or (present == 1 and channels <= 64)
        return observed if few or present == channels else _ANY

    def transition(self, split: Sequence[str]) -> dict[str, Node]:
        """Return the move, written for a split, that reads the inputs held before the row."""
        transition = self._model.transition_for(split) if split else self._model.transition
        return _replaced(transition, self._held)

    def _build(self, motion: int, pattern: int, split: Split, guided: bool) -> Ints:
        model, graph = self._model, self._model.graph
        flags = {
            graph.scalar(f"has:{name}"): graph.const(pattern >> bit & 1)
            for bit, name in enumerate(model.observations)
            if pattern != _ANY
        }
        shared: list[str] = []
        if motion == STAY:
            columns = {name: graph.state(name) for name in model.columns}
        elif motion == START:
            columns = dict(model.initial)
        elif split:
            parts = self.outer(split).parts
            columns, shared = parts.columns, list(parts.shared)
        else:
            columns = self.transition(())

        correction = graph.const(0)
        if motion == MOVE and model.proposal and pattern and not guided:
            columns, correction = self._propose(columns, split, flags)
        elif motion != STAY and guided and pattern:
            columns, correction = self._guide(columns, flags)

        new = {
            name: graph.apply("wrap", columns[name])
            if name in model.angles and motion != STAY
            else columns[name]
            for name in model.columns
        }
        likelihood = substitute(list(model.log_likelihood.values()), flags)
        likelihood = substitute(likelihood, {graph.state(name): x for name, x in new.items()})
        # An angle is summarised by its cosine, in its own place, and its sine, at the end.
        features = [graph.apply("cos", x) if c in model.angles else x for c, x in new.items()]
        features += [graph.apply("sin", x) for c, x in new.items() if c in model.angles]
        factor = graph.total([*likelihood, correction])
        return self.compile([*new.values(), factor, *features], shared)

    def _guide(
        self, columns: dict[str, Node], flags: Mapping[Node, Node]
    ) -> tuple[dict[str, Node], Node]:
        model, graph = self._model, self._model.graph
        columns = dict(zip(columns, expand_draws(list(columns.values())), strict=True))
        residuals = [x for x in substitute(residuals_of(model), flags) if x.varying]
        found = guide(substitute(residuals, {graph.state(c): x for c, x in columns.items()}))
        return (_replaced(columns, found[0]), found[1]) if found else (columns, graph.const(0))

    def _propose(
        self, columns: dict[str, Node], split: Split, flags: Mapping[Node, Node]
    ) -> tuple[dict[str, Node], Node]:
        """Draw from the model's own proposal the inner states that it names."""
        model, graph = self._model, self._model.graph
        moved_by = set(leaves(self.transition(()).values(), "scalar"))
        known = {now: held for now, held in self._held.items() if held in moved_by}
        known |= {graph.state(f"next:{state}"): columns[state] for state in split if state != LOOSE}
        values: dict[str, Node] = {}
        log_proposal, usable = graph.const(0), graph.const(1)
        for state, law in model.proposal.items():
            if state not in split:
                draw = law.sample(("proposal", state))
                density = law.log_density(draw, state in model.angles)
                values[state], density = substitute([draw, density], known)
                known[graph.state(f"next:{state}")] = values[state]
                log_proposal += density
        for scalar in leaves([log_proposal], "scalar"):
            if scalar.value.startswith("y:"):
                usable *= graph.scalar(f"has:{scalar.value[2:]}")

        equations = [columns[state] for state in values]
        angles = [at for at, state in enumerate(values) if state in model.angles]
        inverse = invert(equations, list(values.values()), angles)
        if inverse is None:  # The group's shared draws leave these states no freedom.
            return columns, graph.const(0)
        (usable,) = substitute([usable * inverse.regular], flags)
        proposed = _replaced(columns, inverse.draws) | values
        mixed = {c: graph.apply("where", usable, proposed[c], x) for c, x in columns.items()}
        return mixed, graph.apply("where", usable, inverse.log_density - log_proposal, 0)

    def _check_proposal(self) -> None:
        states = list(self._model.proposal)
        equations = [self._model.transition[state] for state in states]
        if invert(equations, [self._model.graph.state(f"next:{s}") for s in states]) is None:
            raise SettingsError(
                f"proposal: the transition of {', '.join(states)} has no density to weigh it by. "
                "Give each of at most 12 proposed states noise of its own, added or multiplied, "
                "or remove `proposal`: the built-in guided proposal needs no density"
            )


def _replaced(columns: Mapping[str, Node], replacements: Mapping[Node, Node]) -> dict[str, Node]:
    return dict(zip(columns, substitute(list(columns.values()), replacements), strict=True))
