"""Restate a model so that each draw is one that Gaussians can follow.

A draw that is only compared or rounded becomes a choice. Another that sensors share is a uniform
column, which a Gaussian can't be: the column gets a normal of the same mean and variance, and the
sensors read that normal's probability.
"""

import math
from collections.abc import Mapping

from nestrack.algorithms.gaussian.thresholds import intervals, normal_cdf
from nestrack.errors import SettingsError
from nestrack.model import Model
from nestrack.model.language.distributions import Categorical, Distribution, Mixture, law_of, select
from nestrack.model.language.graph import Node, leaves, substitute, walk

# With more choices that each serve one sensor, each is weighed as a mixture, one after another.
_MOST_OWN_CHOICES = 3
_UNIFORM_SD = 1 / math.sqrt(12)
_JUMPS = ("lt", "le", "sign", "floor", "round")
_DRAWS = ("gauss", "uniform", "draw")


class Equations:
    """`initial`, `transition` and `observe`, as in a model. A move reads the inputs held before."""

    def __init__(self, model: Model) -> None:
        self._model, graph = model, model.graph
        held = {graph.scalar(name): graph.scalar(f"held:{name}") for name in model.inputs}
        self.observe: dict[str, Distribution] = dict(model.observe)
        self._coded = self._code_shared_draws()
        self.initial = self._restated(model.initial)
        self.transition = self._restated(_replaced(model.transition, held))

    def _code_shared_draws(self) -> dict[str, Node]:
        """Return the uniform columns that stay continuous, and make the sensors read them so."""
        model, coded, own = self._model, {}, {}
        for column, draw in model.transition.items():
            if draw.op != "uniform":
                continue
            state = model.graph.state(column)
            users = [name for name, law in model.observe.items() if state in walk(law.parameters())]
            found = intervals(self._parameters(), state, normal=False)
            if found is None:
                coded[column], noise = draw, (state - 0.5) / _UNIFORM_SD
                for name in users:
                    self.observe[name] = self._given(name, state, normal_cdf(noise))
            elif len(users) == 1:
                own[column] = users[0], any(chance.varying for chance in found.chances)
            elif any(chance.varying for chance in found.chances):
                raise SettingsError("its sensors share a choice whose chances depend on a state")
        for column, (name, varying) in own.items():
            if varying or len(own) > _MOST_OWN_CHOICES:
                state, coded[column] = model.graph.state(column), model.transition[column]
                found = intervals(self.observe[name].parameters(), state, normal=False)
                assert found is not None
                parts = [self._given(name, state, middle) for middle in found.middles]
                self.observe[name] = Mixture(found.chances, parts)
        return coded

    def _parameters(self) -> list[Node]:
        return [node for law in self.observe.values() for node in law.parameters()]

    def _given(self, name: str, state: Node, value: Node) -> Distribution:
        law = self.observe[name]
        return law.with_parameters(substitute(law.parameters(), {state: value}))

    def _restated(self, section: Mapping[str, Node]) -> dict[str, Node]:
        graph = self._model.graph
        columns = dict(section) | {
            column: 0.5 + _UNIFORM_SD * graph.gauss(draw.value)
            for column, draw in self._coded.items()
        }
        hidden = [column for column in columns if column not in self._model.states]
        if not (hidden or leaves(columns.values(), *_JUMPS)):
            return columns
        compared = leaves(leaves(columns.values(), *_JUMPS), "gauss", "draw")
        shared = [x for x in map(columns.__getitem__, hidden) if x.op in _DRAWS]
        for number, draw in enumerate(dict.fromkeys([*compared, *shared])):
            if draw.op == "draw" and law_of(draw).kind != "uniform":
                continue
            copies = {graph.state(column): draw for column in hidden if columns[column] is draw}
            uses = [root for column, root in columns.items() if graph.state(column) not in copies]
            sensed = self._parameters() if copies else []
            found = intervals([*uses, *substitute(sensed, copies)], draw, draw.op == "gauss")
            # A sensor's edge is one of the new state, which the move has yet to draw.
            if found and not (copies and any(chance.varying for chance in found.chances)):
                choice = Categorical(*found.chances).draw(("interval", number))
                columns = _replaced(columns, {draw: select(choice, found.middles)})
        return columns


def _replaced(columns: Mapping[str, Node], nodes: Mapping[Node, Node]) -> dict[str, Node]:
    return dict(zip(columns, substitute(list(columns.values()), nodes), strict=True))
