"""Take draws of the state through a row as the model says, with no filter in the way."""

from collections.abc import Iterator, Sequence
from functools import cached_property

from nestrack.algorithms.base import MOVE, START, Filter, Step
from nestrack.algorithms.support import discrete_columns
from nestrack.kernels.core import interrupts
from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.model.language.distributions import Normal, expand_draws
from nestrack.model.language.graph import Node, leaves, substitute
from nestrack.model.tapes.cache import cache_of
from nestrack.model.tapes.compiler import compile_tape
from nestrack.model.tapes.evaluation import evaluate

# The keys of nearby rows are near each other, so sub-steps take theirs from far away.
_SUBSTEP_STRIDE = 0x1F83D9ABFB41BD6B


class Simulator:
    """Draws are (columns, count)."""

    def __init__(self, algorithm: Filter) -> None:
        self._filter, self._model = algorithm, algorithm.model
        self._cache = cache_of(algorithm.model)

    def _compile(self, name: str, roots: Sequence[Node]) -> Ints:
        places, columns = self._filter.layout.places, self._model.columns
        return self._cache.get(
            ("simulate", name), lambda: compile_tape(expand_draws(roots), places, columns)
        )

    @cached_property
    def _start(self) -> Ints:
        return self._compile("start", [self._model.initial[x] for x in self._model.columns])

    @cached_property
    def move_tape(self) -> Ints:
        model, graph = self._model, self._model.graph
        held = {graph.scalar(name): graph.scalar(f"held:{name}") for name in model.inputs}
        return self._compile("move", substitute([model.transition[x] for x in model.columns], held))

    @cached_property
    def normal(self) -> list[bool]:
        """For each sensor, whether a mean and an sd describe it.

        One whose sd is set by a mode or by a shared draw has tails as heavy as a mixture's.
        """
        model = self._model
        reads = [{x.value for x in leaves([y.scale()], "state")} for y in model.marginals.values()]
        smooth = set(model.states) - discrete_columns(model) if any(reads) else set()
        pairs = zip(model.marginals.values(), reads, strict=True)
        return [isinstance(law, Normal) and read <= smooth for law, read in pairs]

    @cached_property
    def sensor_tape(self) -> Ints:
        roots = [
            node
            for (name, law), normal in zip(self._model.marginals.items(), self.normal, strict=True)
            for node in (
                law.location(),
                law.scale(),
                law.location() if normal else law.sample(("reading", name)),
            )
        ]
        return self._compile("sensors", roots)

    def substeps(self, step: Step, mean: Sequence[float], std: Sequence[float]) -> Iterator[Reals]:
        """Yield the scalars of each sub-step that a row takes from a belief with these moments."""
        substeps = self._filter.substeps
        if step.motion == MOVE and substeps is None:
            yield step.scalars
        elif step.motion == MOVE and substeps:
            yield from substeps.plan(step.scalars, mean, std).scalars

    def start(self, step: Step, count: int, key: int) -> Reals:
        assert step.motion == START
        return evaluate(self._start, step.scalars, count, key=key)

    def move(self, draws: Reals, substeps: Iterator[Reals], key: int) -> Reals:
        for scalars in substeps:
            interrupts.check()
            draws = evaluate(self.move_tape, scalars, draws.shape[1], draws, key)
            key = (key + _SUBSTEP_STRIDE) % 2**62
        return draws

    def sense(self, draws: Reals, step: Step, key: int) -> Reals:
        """Return (observations, 3, count): a mean, an sd, and if that isn't all, a reading."""
        table = evaluate(self.sensor_tape, step.scalars, draws.shape[1], draws, key)
        return table.reshape(-1, 3, draws.shape[1])
