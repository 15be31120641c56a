"""The tapes that start, move and read an ensemble."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from nestrack.kernels.core.arrays import Ints
from nestrack.model import Model
from nestrack.model.language.distributions import expand_draws
from nestrack.model.language.graph import Node, call, rewrite
from nestrack.model.tapes.cache import cache_of
from nestrack.model.tapes.compiler import compile_tape
from nestrack.model.tapes.scalars import ScalarLayout

_NOISE = "noise:factor"


class EnsembleTapes:
    """They are built at once, since for a large model that takes as long as a hundred rows.

    Attributes:
        start, move: These read each lane's factor on the noise from a shared row.
        predict: Each sensor's prediction, in the given order.
        noises: The sds that depend on the state.
        even_noises: For one lane, each sensor's sd; or minus one minus its row in `noises`.
    """

    def __init__(self, model: Model, layout: ScalarLayout, order: Ints, lanes: int) -> None:
        self._model, self._layout, self._lanes = model, layout, lanes
        graph, every = model.graph, list(model.observe.values())
        laws = [every[number] for number in order]
        self.start = self._tape("start", [model.initial[x] for x in model.columns], {})
        held = {graph.scalar(name): graph.scalar(f"held:{name}") for name in model.inputs}
        self.move = self._tape("move", [model.transition[x] for x in model.columns], held)
        self.predict = self._tape("predict", [law.location() for law in laws], {})
        sds = [law.scale() for law in laws]
        rows = {sd: row for row, sd in enumerate(dict.fromkeys(x for x in sds if x.varying))}
        self.noises = self._tape("noises", list(rows), {})
        even = [graph.const(-1 - rows[sd]) if sd.varying else call("abs", sd) for sd in sds]
        distinct = {node: row for row, node in enumerate(dict.fromkeys(even))}
        self.even_noises = self._tape("even", list(distinct), {})
        self.kinds = np.array([distinct[node] for node in even], np.int64)
        """Each sensor's output of `even_noises`. Sensors that state the same sd share one."""

    def _tape(self, name: str, roots: Sequence[Node], replacements: dict[Node, Node]) -> Ints:
        build = partial(self._compile, roots, replacements)
        return cache_of(self._model).get(("enkf", name, self._lanes), build)

    def _compile(self, roots: Sequence[Node], replacements: dict[Node, Node]) -> Ints:
        factor = self._model.graph.state(_NOISE)

        def scaled(node: Node, args: tuple[Node, ...]) -> Node | None:
            if node.op == "gauss":
                return node * factor
            if node.op == "uniform":
                return call("where", factor, node, 0.5)
            if node.op == "draw":
                (drawn,) = expand_draws([node])
                return rewrite([drawn], scaled)[0]
            return replacements.get(node)

        places, columns = self._layout.places, self._model.columns
        return compile_tape(rewrite(roots, scaled), places, columns, [_NOISE], self._lanes)
