"""Writes the raw draws of `initial` and `transition` as `gauss` leaves and `draw` nodes."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence

from nestrack.model.language.distributions import (
    FAMILIES,
    Categorical,
    Distribution,
    Mixture,
    select,
)
from nestrack.model.language.graph import Node, leaves, rewrite
from nestrack.model.language.noise import Factor, NoiseGroup


def noises_read(roots: Collection[Node]) -> set[str]:
    """Return the noise names under raw nodes."""
    return {node.value[1] for node in leaves(roots, "draw") if node.value[0] == "noise"}


class Lowering:
    """One rewriting of raw nodes.

    In each noise group, the names in the first of the `tiers` take the first standard draws, and
    so on. Besides the raw kinds that equations give, two serve sensors that are correlated with
    the `process` noises: `explained`, the part of a noise that those decide, and `weight`, one
    entry of the group's factor.
    """

    def __init__(
        self,
        groups: Sequence[NoiseGroup],
        tiers: Sequence[Collection[str]],
        process: Collection[str],
    ) -> None:
        self._groups = groups
        self._tiers = tiers
        self._process = process
        self._factors: dict[Node, Factor] = {}
        self._laws: dict[Node, Distribution] = {}

    def __call__(self, raw: Mapping[str, Node]) -> dict[str, Node]:
        return dict(zip(raw, rewrite(list(raw.values()), self._rule), strict=True))

    def _rule(self, node: Node, args: tuple[Node, ...]) -> Node | None:
        if node.op != "draw":
            return None
        kind, label = node.value
        if kind == "group":
            group = self._groups[label]
            order = sorted(group.names, key=lambda name: [name not in t for t in self._tiers])
            self._factors[node] = group.factor(args, order)
            return node
        if kind == "weight":
            return self._factors[args[0]][label[0]].get(label[1], node.graph.const(0))
        if kind == "explained":
            row = self._factors[args[0]][label]
            return self._combine(node, {name: row[name] for name in row if name in self._process})
        return self._noise(node) if kind == "noise" else self._distribution(node, args)

    def _combine(self, node: Node, weights: Mapping[str, Node]) -> Node:
        graph = node.graph
        return graph.total(weight * graph.gauss(("noise", n)) for n, weight in weights.items())

    def _noise(self, node: Node) -> Node:
        return self._combine(node, self._factors[node.args[0]][node.value[1]])

    def _distribution(self, node: Node, args: tuple[Node, ...]) -> Node:
        kind, site = node.value
        if kind != "mixture":
            law = FAMILIES[kind](*args)
        else:
            # A part written elsewhere is shared with its other uses, so it must stay its own draw.
            own = [p for p in node.args[1::2] if p in self._laws and p.value[1][0] == site[0]]
            parts = [self._laws[part] for part in own]
            if 2 * len(parts) != len(args) or len({part.discrete for part in parts}) > 1:
                return select(Categorical(*args[::2]).draw(site), args[1::2])
            law = Mixture(args[::2], parts)
        self._laws[node] = law
        return law.draw(site)
