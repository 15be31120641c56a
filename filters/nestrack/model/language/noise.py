"""Groups of jointly Gaussian noises."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from nestrack.errors import ModelError
from nestrack.model.language.calculus import cholesky
from nestrack.model.language.components import components
from nestrack.model.language.graph import Node
from nestrack.model.language.names import spelled
from nestrack.model.language.parser import Equation
from nestrack.model.language.spec import ModelLimits

# For each noise, its weight on each standard draw. A draw is named after the first noise to use it.
Factor = dict[str, dict[str, Node]]


@dataclass
class NoiseGroup:
    """Noises that are correlated with each other, and their covariance as it was written."""

    place: str
    names: list[str]
    entries: list[list[Equation | float]]

    def equations(self) -> dict[str, Equation]:
        return {e.place: e for row in self.entries for e in row if isinstance(e, Equation)}

    def factor(self, triangle: Sequence[Node], order: Sequence[str]) -> Factor:
        """Return the Cholesky factor for the names in this order, given the lower triangle."""
        index = {name: i for i, name in enumerate(self.names)}

        def entry(a: str, b: str) -> Node:
            column, row = sorted((index[a], index[b]))
            return triangle[row * (row + 1) // 2 + column]

        lower = cholesky([[entry(a, b) for b in order[: i + 1]] for i, a in enumerate(order)])
        return {
            name: {draw: x for draw, x in zip(order, row, strict=False) if not x.equals(0)}
            for name, row in zip(order, lower, strict=True)
        }


def split_group(
    place: str,
    names: Sequence[str],
    cov: Sequence[Sequence[str | float]],
    bindings: Mapping[str, int],
    limits: ModelLimits,
) -> Iterator[NoiseGroup]:
    """Yield a declared group, cut apart wherever zeros make its noises independent."""
    size = len(names)
    if len(cov) != size or any(len(row) != size for row in cov):
        detail = f"{place}: must be {size} by {size}, with a row and a column for each name"
        raise ModelError(detail, equation=place)

    def entry(i: int, j: int) -> Equation | float:
        if not isinstance(source := cov[i][j], str):
            return source
        written = Equation(f"{place}.{i}.{j}", source, limits)
        return written.instance(spelled(written.place, list(bindings.values())), bindings)

    links = ((i, j) for i, row in enumerate(cov) for j, x in enumerate(row) if x and x != "0")
    for members in components(size, links):
        limits.require("correlated", len(members), "correlated noises", place)
        entries = [[entry(i, j) for j in members] for i in members]
        yield NoiseGroup(place, [names[i] for i in members], entries)
