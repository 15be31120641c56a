"""Draw one target's true path, and its observations."""

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from nestrack.errors import ModelError
from nestrack.kernels.core.arrays import NO_MATRIX, Ints, Reals
from nestrack.model import Model
from nestrack.model.language.distributions import expand_draws
from nestrack.model.language.graph import Node, call, leaves, substitute
from nestrack.model.language.rotations import Quaternion
from nestrack.model.tapes.compiler import compile_tape
from nestrack.model.tapes.evaluation import evaluate
from nestrack.model.tapes.scalars import ScalarLayout
from nestrack.model.tapes.substeps import MOST_SUBSTEPS, Substeps

_PLACES = 5  # How many values an input such as a beacon's position takes in turn.
_JUDGED = 8  # Of several targets, so many decide the number of sub-steps.
_CANDIDATES = 256  # Of so many moves, one is chosen by how well it meets the constraints.
_ATTEMPTS = 200  # A draw that gives NaN has weight zero in a filter, so it is made again.


def _scalars_in(roots: Iterable[Node]) -> set[str]:
    return {node.value for node in leaves(roots, "scalar")}


def _is_timed(node: Node) -> bool:
    return any(x.op == "add" and str(x.args[1].value).startswith("lag:") for x in node.args)


class _Inputs:
    """Plausible values for a model's inputs and increments, judged by what reads them."""

    def __init__(self, model: Model, generator: np.random.Generator, dt: float) -> None:
        starts = _scalars_in(model.initial.values())
        moves = _scalars_in(model.transition.values())
        spreads = _scalars_in(law.scale() for law in model.marginals.values())
        self._cycles: dict[str, list[float]] = {}
        # One that is multiplied by its own elapsed time is a rate.
        rates = _scalars_in(x for x in leaves(model.transition.values(), "mul") if _is_timed(x))
        driven = {name: 1.0 if name in rates else dt for name in model.increments}
        for name, start in model.inputs.items():
            if name in model.fallbacks and start is not None:
                self._cycles[name] = [start]
            elif not start and name in moves and name not in starts:
                driven[name] = 1.0
            elif start is not None:
                self._cycles[name] = [start]
            else:
                low, high = (0.5, 2) if name in spreads else (-10, 10)
                count = 1 if name in starts else _PLACES
                self._cycles[name] = generator.uniform(low, high, count).round(2).tolist()
        # Each is smaller than the last, since a speed is usually listed before a turn rate.
        self._waves = [
            (name, size / (1 + 3 * k), 7 + 4 * k, generator.uniform(0, math.tau))
            for k, (name, size) in enumerate(driven.items())
        ]

    def at(self, step: int) -> dict[str, float]:
        values = {name: cycle[step % len(cycle)] for name, cycle in self._cycles.items()}
        for name, size, slowness, phase in self._waves:
            values[name] = size * (0.8 + 0.4 * math.sin(step / slowness + phase))
        return values


def draw_readings(model: Model) -> dict[str, Node]:
    """Return a draw of every observation that a row gives, each given the earlier ones."""
    graph = model.graph
    known = {graph.scalar(f"has:{name}"): graph.const(1) for name in model.observations}
    readings = {}
    for name, law in model.observe.items():
        if name not in model.predictable:
            continue
        draw = law.sample(("reading", name))
        if law is not model.marginals[name]:
            (draw,) = substitute([draw], known)
        readings[name] = known[graph.scalar(f"y:{name}")] = draw
    for left, right, offsets in model.reading_forms.values():
        if offsets.keys() <= readings.keys():
            unturned = dict.fromkeys(offsets.values(), graph.const(0))
            noise = substitute(
                [model.marginals[x].sample(("reading", x)) for x in offsets], unturned
            )
            turned = left @ Quaternion.from_vector(noise) @ right
            readings |= zip(offsets, turned.vector(), strict=True)
    return readings


def _with_held_inputs(model: Model) -> dict[str, Node]:
    held = {model.graph.scalar(x): model.graph.scalar(f"held:{x}") for x in model.inputs}
    return dict(zip(model.transition, substitute([*model.transition.values()], held), strict=True))


class Simulator:
    def __init__(self, model: Model, params: Mapping[str, float], seed: int, dt: float) -> None:
        self._generator = generator = np.random.default_rng(seed)
        self._model = model
        self._dt = dt
        self._keys = itertools.count(int(generator.integers(2**62)))
        self._inputs = _Inputs(model, generator, dt)
        self._layout = ScalarLayout(model)
        self._substeps = Substeps(model, model.rates, self._layout) if model.rates else None
        self._scalars = self._layout.vector({**model.params, **params})
        self._start = self._tape(model.initial, wrap=False)
        self._move = self._tape(_with_held_inputs(model), wrap=False)
        readings = draw_readings(model)
        self._sensors = list(readings)
        states = {name: model.graph.state(name) for name in model.states}
        self._report = self._tape(states, readings, wrap=True)
        fits = [
            model.marginals[x].log_density(model.graph.const(0), x in model.angles)
            for x in model.constraints
        ]
        self._fit = self._tape({"": model.graph.total(fits)}, wrap=False)
        self._columns = NO_MATRIX
        self._copied: dict[str, float] = {}

    def _tape(self, *sections: Mapping[str, Node], wrap: bool) -> Ints:
        nodes = [
            call("wrap", node) if wrap and name in self._model.angles else node
            for section in sections
            for name, node in section.items()
        ]
        return compile_tape(expand_draws(nodes), self._layout.places, self._model.columns)

    def _set(self, values: Mapping[str, float]) -> None:
        self._scalars = self._layout.vector(values, self._scalars)

    def _run(self, tape: Ints, scalars: Reals, columns: Reals) -> Reals:
        return evaluate(tape, scalars, max(columns.shape[1], 1), columns, next(self._keys))

    def _moved(self, moves: list[Reals]) -> Reals:
        count = _CANDIDATES if self._model.constraints else 1
        columns = np.repeat(self._columns, count, axis=1)
        for scalars in moves:
            columns = self._run(self._move, scalars, columns)
        if count == 1:
            return columns
        fits = np.nan_to_num(self._run(self._fit, self._scalars, columns)[0], nan=-np.inf)
        return columns[:, [np.argmax(fits + self._generator.gumbel(size=count))]].copy()

    def _begin(self, step: int) -> tuple[dict[str, float], list[Reals]]:
        """Set a row's scalars; return its inputs, and the scalars of each sub-step of its move."""
        model, t = self._model, step * self._dt
        given = self._inputs.at(step) | self._copied
        if not step:
            given.update(dict.fromkeys(model.increments, 0.0))
        self._set({"t": t, "dt": self._dt if step else 0.0})
        self._set({name: given[name] for name in model.increments})
        self._set({name: 1.0 for name, sources in model.restarts.items() if step and sources})
        self._scalars[self._layout.held] = self._scalars[self._layout.inputs]
        self._set(given)
        return given, self._moves(self._scalars) if step else [self._scalars]

    def row(self, step: int) -> dict[str, Any]:
        model, t = self._model, step * self._dt
        given, moves = self._begin(step)
        for _ in range(min(_ATTEMPTS, 1 + 10 * MOST_SUBSTEPS // len(moves))):
            columns = self._moved(moves) if step else self._run(self._start, moves[0], NO_MATRIX)
            numbers = self._run(self._report, self._scalars, columns).ravel().tolist()
            if all(map(math.isfinite, numbers)):
                break
        else:
            raise self._diverged(numbers, step)
        self._columns = columns
        readings = dict(zip(self._sensors, numbers[len(model.states) :], strict=True))
        self._copied = {name: readings[source] for name, source in model.fallbacks.items()}
        self._set(self._copied)
        truth = dict(zip(model.states, numbers, strict=False))
        return {"t": t, "values": given | self._copied | readings, "truth": truth}

    def _moves(self, scalars: Reals) -> list[Reals]:
        """Return the scalars of each sub-step."""
        if self._substeps is None:
            return [scalars]
        if not len(states := self._columns.T[:_JUDGED]):
            return [scalars]
        plan = self._substeps.plan(scalars, states, 0 * states)
        if plan.diverges:
            raise ModelError(f"{plan.note}, so the simulation ends", equation="rates")
        if plan.note:
            problem = plan.note.partition(";")[0]
            raise ModelError(f"{problem}; use a smaller dt", "limit", equation="max_step")
        return list(plan.scalars)

    def _diverged(self, numbers: list[float], step: int) -> ModelError:
        model, section = self._model, "transition" if step else "initial"
        places = [model.place_of(section, name) for name in model.states]
        places += [model.place_of("observe", name) for name in self._sensors]
        place = next(p for p, x in zip(places, numbers, strict=True) if not math.isfinite(x))
        detail = f"{place} gives NaN or infinity at t={step * self._dt:g}, so the simulation ends"
        return ModelError(detail, equation=place)
