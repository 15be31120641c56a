"""Polygons as functions of two coordinates, which an expression may call."""

from collections.abc import Sequence

import numpy as np

from nestrack.kernels.core.arrays import NO_MATRIX, Reals
from nestrack.kernels.posterior.polygons import NODE_SIZE, build_tree
from nestrack.model.language.graph import Node

REGION = "region"
"""The operation of a call. Its node's value is the region, and the period of x or else 0."""


class Region:
    """The area within some rings, each (vertices, 2) and closed, that have it on their left."""

    axes = ("x", "y")

    def __init__(self, name: str, rings: Sequence[Reals]) -> None:
        self.name = name
        edges = np.concatenate([np.hstack([ring[:-1], ring[1:]]) for ring in rings])
        owners = np.repeat(np.arange(len(rings)), [len(ring) - 1 for ring in rings])
        self.tree = np.empty((2 * len(edges) - 1, NODE_SIZE))
        build_tree(edges, owners, self.tree)

    def __call__(self, x: Node, y: Node, period: float = 0.0) -> Node:
        node = x.graph.node(REGION, (x, y), (self, period))
        node.varying = True  # No tape computes it, so it is always a row that is given to one.
        return node


def forest(calls: Sequence[Node]) -> tuple[Reals, dict[Region, int]]:
    """Return the trees of some calls' regions in one matrix, and the row at which each begins."""
    regions = list(dict.fromkeys(call.value[0] for call in calls))
    if not regions:
        return NO_MATRIX, {}
    roots = np.cumsum([0, *(len(region.tree) for region in regions)]).tolist()
    return np.concatenate([x.tree for x in regions]), dict(zip(regions, roots, strict=False))
