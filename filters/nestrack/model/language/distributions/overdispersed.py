"""A count that is noisier than its stated distribution, as real ones nearly always are."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np

from nestrack.model.language.distributions.base import Array, Distribution
from nestrack.model.language.distributions.discrete import Count, NegativeBinomial
from nestrack.model.language.graph import Node, call


class Overdispersed(Distribution):
    """A count as stated; or, under a condition, a negative binomial with the same mean.

    The condition is the same for all particles, so a tape runs only one of the two.
    """

    discrete = True

    def __init__(self, stated: Distribution, wide: Distribution, is_wide: Node) -> None:
        super().__init__(*stated.args, *wide.args, is_wide)
        self.kind, self._stated, self._wide = stated.kind, stated, wide

    @classmethod
    def by(cls, stated: Count, level: Node) -> Overdispersed:
        """Return a count whose sd is multiplied by a level, if that is above 1."""
        mean, excess = stated.location(), level * level * stated.dispersion() - 1
        size = call("max", mean, 1e-30) / call("max", excess, 1e-3)
        return cls(stated, NegativeBinomial(mean, size), level.graph.apply("lt", 1, level))

    def _either(self, wide: Node, stated: Node) -> Node:
        return call("where", self.args[-1], wide, stated)

    def sample(self, label: Hashable) -> Node:
        return self._either(self._wide.sample(label), self._stated.sample(label))

    def log_density(self, value: Node, circular: bool = False) -> Node:
        return self._either(self._wide.log_density(value), self._stated.log_density(value))

    def log_peak(self) -> Node:
        return self._either(self._wide.log_peak(), self._stated.log_peak())

    def location(self) -> Node:
        return self._stated.location()

    def scale(self) -> Node:
        return self._either(self._wide.scale(), self._stated.scale())

    def with_parameters(self, parameters: Sequence[Node]) -> Overdispersed:
        *stated, mean, size, is_wide = parameters
        wide = NegativeBinomial(mean, size)
        return Overdispersed(self._stated.with_parameters(stated), wide, is_wide)

    def tails(
        self, value: float, parameters: Sequence[Array], circular: bool = False
    ) -> tuple[Array, Array]:
        *stated, mean, size, is_wide = parameters
        if np.any(is_wide):
            return self._wide.tails(value, [mean, size])
        return self._stated.tails(value, stated)
