"""What every distribution can do."""

from __future__ import annotations

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nestrack.model.language.graph import Node, Operand, call

LOG_ROOT_TAU = 0.5 * math.log(math.tau)
Array = NDArray[np.float64]


class Distribution(ABC):
    """A distribution whose arguments are nodes, in the order that the language takes them."""

    kind: str
    discrete = False
    wraps = False  # Whether it has a density on the circle.
    parts: tuple[Distribution, ...] = ()

    def __init__(self, *args: Node) -> None:
        self.args = args
        self.graph = args[0].graph

    @abstractmethod
    def sample(self, label: Hashable) -> Node:
        """Return a draw, made of `gauss` and `uniform` leaves that only this label gives."""

    @abstractmethod
    def log_density(self, value: Node, circular: bool = False) -> Node:
        """Return the log density or log probability: -inf outside the support."""

    @abstractmethod
    def location(self) -> Node:
        """Return the mean of a Gaussian stand-in."""

    @abstractmethod
    def scale(self) -> Node:
        """Return the sd of a Gaussian stand-in, finite even if the true sd is not."""

    def log_peak(self) -> Node:
        """Return the log of the highest density, or a close upper bound."""
        return self.log_density(self.location())

    def shifted(self, offset: Node, gain: Node) -> Distribution | None:
        """Return the distribution of offset + gain × this, if the language has it."""
        return self if offset.equals(0) and gain.equals(1) else None

    def draw(self, label: Hashable) -> Node:
        """Return a draw that keeps its law: made of a `gauss` leaf, or of a `draw` node."""
        return self.graph.node("draw", tuple(self.parameters()), (self.shape(), label))

    def shape(self) -> tuple[Any, ...]:
        """Return what, with `parameters`, is needed to make this distribution again."""
        return (self.kind, len(self.args), *(part.shape() for part in self.parts))

    def parameters(self) -> list[Node]:
        """Return the arguments, followed by those of a mixture's parts."""
        return [*self.args, *(node for part in self.parts for node in part.parameters())]

    def with_parameters(self, parameters: Sequence[Node]) -> Distribution:
        """Return the same kind of distribution with other `parameters`."""
        return type(self)(*parameters)

    def tails(
        self, value: float, parameters: Sequence[Array], circular: bool = False
    ) -> tuple[Array, Array]:
        """Return P(Y ≤ value) and P(Y ≥ value), given an array for each of `parameters`."""
        from nestrack.model.language.tails import (
            tails,  # SciPy is slow to import, and seldom needed.
        )

        with np.errstate(all="ignore"):
            return tails(self.kind, value, np.broadcast_arrays(*parameters), circular)


def within(inside: Node, log_density: Node) -> Node:
    return call("where", inside, log_density, -math.inf)


def largest(nodes: Sequence[Node]) -> Node:
    return functools.reduce(functools.partial(call, "max"), nodes)


def select(index: Node, options: Sequence[Operand]) -> Node:
    """Return the option with this number, or the last if there is none."""
    last = options[-1]
    result = last if isinstance(last, Node) else index.graph.const(last)
    for k in reversed(range(len(options) - 1)):
        result = call("where", call("eq", index, k), options[k], result)
    return result
