"""What the rivals' kernel needs of a model: its tapes, and the parts of an explanation."""

from functools import cached_property

from nestrack.algorithms.one_gaussian import OneGaussian
from nestrack.algorithms.state_space import StateSpace
from nestrack.algorithms.support import discrete_columns
from nestrack.kernels.core.arrays import Ints
from nestrack.kernels.core.plans import bundle
from nestrack.kernels.rows import target_record as places
from nestrack.model.analysis.levels import LevelledModel, core_of
from nestrack.model.language.distributions import Normal, law_of
from nestrack.model.language.graph import Node, leaves, rewrite, substitute
from nestrack.model.tapes.cache import cache_of
from nestrack.model.tapes.compiler import compile_tape
from nestrack.model.tapes.scalars import ScalarLayout

# A rival's row takes cubic time in both.
_MOST_STATES, _MOST_SENSORS = 40, 64
_BELL_SHAPED = ("normal", "student_t", "laplace", "von_mises")


class Linearised:
    def __init__(self, model: LevelledModel, layout: ScalarLayout, gaussian: OneGaussian | None):
        self._model, self._layout, self._gaussian = model, layout, gaussian
        count = len(model.observations)
        self.devices = model.devices
        alone = set(range(count - len(model.constraints))).difference(*self.devices)
        groups = [*self.devices, *([sorted(alone)] if len(alone) > 1 else [])]
        self.parts = 1 + len(groups) + count - len(model.constraints)
        group_of = {at: 1 + number for number, group in enumerate(groups) for at in group}
        in_devices = set().union(*self.devices)
        self.fixes = [device for device in self.devices if model.is_one_fix(device)]
        """The groups of sensors that are wild together, at first."""
        in_fixes = set().union(*self.fixes)
        self.sensor_fields: dict[int, list[int]] = {
            places.FAMILY: model.families,
            places.GROUP: [group_of.get(at, self.parts) for at in range(count)],
            places.OWN: [min(1 + len(groups) + at, self.parts) for at in range(count)],
            places.DEVICE: [at in in_devices for at in range(count)],
            places.FAILS_WHOLE: [at in in_fixes for at in range(count)],
        }

    @cached_property
    def is_possible(self) -> bool:
        """Whether Gaussians can stand in for the model's noise, and it is small enough."""
        model, gaussian = self._model, self._gaussian
        if not gaussian or not 0 < len(gaussian.inner) <= _MOST_STATES:
            return False
        draws = leaves(model.transition.values(), "draw", "uniform")
        return (
            len(model.observations) <= _MOST_SENSORS
            and all(core_of(law).kind in _BELL_SHAPED for law in model.observe.values())
            and all(x.op == "draw" and not law_of(x).discrete for x in draws)
            and (gaussian.is_linear or not self._has_modes())
        )

    def _has_modes(self) -> bool:
        model = self._model
        return any(model.initial[column].varying for column in discrete_columns(model))

    def plan(self, process_has_level: bool) -> Ints:
        """Return the bundle of `kernels.rows.linearisation`."""
        assert self._gaussian
        space, cache = StateSpace.of(self._model), cache_of(self._model)
        move = cache.get("linearised move", self._move_tape)
        process = process_has_level, self._model.may_fall[0]
        sizes = move[-1], self._gaussian.is_linear, space.flat, self.parts, *process
        sensors = cache.get("linearised sensors", self._sensor_tape)
        return bundle(sizes, space.kinds, self._gaussian.inner, move[:-1], sensors)

    def _move_tape(self) -> Ints:
        """The number of its noises follows it."""
        model, graph = self._model.stated, self._model.graph

        def stand_in(node: Node, args: tuple[Node, ...]) -> Node | None:
            if node.op != "draw":
                return None
            law = law_of(node).with_parameters(args)
            return law.location() + law.scale() * graph.gauss(("stand-in", node.value[1]))

        moves = rewrite([model.transition[column] for column in model.columns], stand_in)
        noises = {x: graph.state(f"noise:{k}") for k, x in enumerate(leaves(moves, "gauss"))}
        held = {graph.scalar(name): graph.scalar(f"held:{name}") for name in model.inputs}
        rows = [*model.columns, *(noise.value for noise in noises.values())]
        tape = compile_tape(substitute(moves, noises | held), self._layout.places, rows)
        return bundle(tape, [len(noises)])[3:]

    def _sensor_tape(self) -> Ints:
        model, outputs = self._model.stated, list[Node]()
        for name, law in model.observe.items():
            own = model.graph.const(0) if isinstance(law, Normal) else model.log_likelihood[name]
            outputs += [core_of(law).location(), core_of(law).scale(), own]
        return compile_tape(outputs, self._layout.places, model.columns)
