"""The time that an increment covers: that since the last row which gave it.

It is `dt` plus the scalar `lag:NAME`, which makes it 0 in a row without the increment.
"""

from collections.abc import Collection, Iterable

from nestrack.model.language.graph import Graph, Node, rewrite, walk


class Elapsed:
    """Makes those times, and remembers which increments need one."""

    def __init__(self, graph: Graph, increments: Collection[str]) -> None:
        self._graph, self._increments = graph, increments
        self._closed: set[Node] = set()
        self.timed: list[str] = []

    def of(self, increment: str) -> Node:
        if increment not in self.timed:
            self.timed.append(increment)
        elapsed = self._graph.scalar("dt") + self._graph.scalar(f"lag:{increment}")
        self.close([elapsed])
        return elapsed

    def close(self, nodes: Iterable[Node]) -> None:
        """Never look inside these nodes, such as a state's next value."""
        self._closed.update(node for node in nodes if node.args)

    def increment_in(self, roots: Iterable[Node]) -> str | None:
        """Return the first increment that some nodes read."""
        found = walk(roots, skip=self._closed)
        self._graph.charge(len(found) / 32)
        names = (node.value for node in found if node.op == "scalar")
        return next((name for name in names if name in self._increments), None)

    def beside(self, factor: Iterable[Node], other: Iterable[Node]) -> list[Node]:
        """Return a factor in which `dt` is the time of the increment that the other one reads."""
        factor, dt = list(factor), self._graph.scalar("dt")
        if dt not in walk(factor, skip=self._closed) or not (increment := self.increment_in(other)):
            return factor
        elapsed = self.of(increment)
        return rewrite(
            factor, lambda x, _: x if x in self._closed else elapsed if x is dt else None
        )
