"""A choice among distributions."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np

from nestrack.model.language.distributions.base import Array, Distribution, largest, select, within
from nestrack.model.language.distributions.discrete import Categorical
from nestrack.model.language.graph import Node, call


class Mixture(Distribution):
    """One of the `parts`, with chances in proportion to the `args`."""

    kind = "mixture"

    def __init__(self, weights: Sequence[Node], parts: Sequence[Distribution]) -> None:
        super().__init__(*weights)
        self.parts = tuple(parts)
        self.discrete = all(part.discrete for part in parts)
        self.wraps = all(part.wraps for part in parts)
        self._choice = Categorical(*weights)

    def sample(self, label: Hashable) -> Node:
        draws = [part.sample((label, "part", k)) for k, part in enumerate(self.parts)]
        return select(self._choice.sample((label, "choice")), draws)

    def log_density(self, value: Node, circular: bool = False) -> Node:
        return self._log_average([part.log_density(value, circular) for part in self.parts])

    def log_peak(self) -> Node:
        return self._log_average([part.log_peak() for part in self.parts])

    def location(self) -> Node:
        return self._average([part.location() for part in self.parts])

    def scale(self) -> Node:
        mean = self.location()
        squares = [part.scale() ** 2 + (part.location() - mean) ** 2 for part in self.parts]
        return call("sqrt", self._average(squares))

    def shifted(self, offset: Node, gain: Node) -> Distribution | None:
        parts = [moved for part in self.parts if (moved := part.shifted(offset, gain))]
        return Mixture(self.args, parts) if len(parts) == len(self.parts) else None

    def with_parameters(self, parameters: Sequence[Node]) -> Distribution:
        rest = iter(parameters)
        weights = [next(rest) for _ in self.args]
        parts = [p.with_parameters([next(rest) for _ in p.parameters()]) for p in self.parts]
        return Mixture(weights, parts)

    def tails(
        self, value: float, parameters: Sequence[Array], circular: bool = False
    ) -> tuple[Array, Array]:
        arrays = np.broadcast_arrays(*parameters)
        start = len(self.parts)
        both = np.zeros((2, *arrays[0].shape))
        with np.errstate(all="ignore"):
            for weight, part in zip(arrays, self.parts, strict=False):
                end = start + len(part.parameters())
                tails = np.array(part.tails(value, arrays[start:end], circular))
                both += np.where(weight == 0, 0, weight * tails)
                start = end
            both /= np.sum(arrays[: len(self.parts)], axis=0)
        return both[0], both[1]

    def _average(self, values: Sequence[Node]) -> Node:
        pairs = zip(self._choice.chances(), values, strict=True)
        return self.graph.total(call("where", p, p * value, 0) for p, value in pairs)

    def _log_average(self, logs: Sequence[Node]) -> Node:
        pairs = zip(self._choice.chances(), logs, strict=True)
        terms = [within(p, call("log", p) + log) for p, log in pairs]
        top = call("max", largest(terms), -1e300)  # Finite, even if every term is -inf.
        return top + call("log", self.graph.total(call("exp", term - top) for term in terms))
