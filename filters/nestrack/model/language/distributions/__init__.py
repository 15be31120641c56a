"""The language's distributions. Densities and samples are graph nodes, so they run on the tape."""

from collections.abc import Iterator, Sequence
from typing import Any

from nestrack.model.language.distributions.base import Distribution, select
from nestrack.model.language.distributions.bounded import Beta, Exponential, Gamma, TruncatedNormal
from nestrack.model.language.distributions.continuous import (
    Laplace,
    LogNormal,
    Normal,
    StudentT,
    Uniform,
)
from nestrack.model.language.distributions.discrete import (
    Bernoulli,
    Binomial,
    Categorical,
    NegativeBinomial,
    Poisson,
)
from nestrack.model.language.distributions.mixture import Mixture
from nestrack.model.language.distributions.von_mises import VonMises
from nestrack.model.language.graph import Node, rewrite

__all__ = [
    "FAMILIES",
    "Bernoulli",
    "Beta",
    "Binomial",
    "Categorical",
    "Distribution",
    "Exponential",
    "Gamma",
    "Laplace",
    "LogNormal",
    "Mixture",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "StudentT",
    "TruncatedNormal",
    "Uniform",
    "VonMises",
    "expand_draws",
    "law_of",
    "select",
]

FAMILIES: dict[str, type[Distribution]] = {
    family.kind: family
    for family in (
        *(Normal, StudentT, Laplace, Uniform, LogNormal, VonMises),
        *(TruncatedNormal, Exponential, Gamma, Beta),
        *(Poisson, Binomial, NegativeBinomial, Bernoulli, Categorical),
    )
}


def _assemble(shape: tuple[Any, ...], parameters: Iterator[Node]) -> Distribution:
    kind, count, *parts = shape
    args = [next(parameters) for _ in range(count)]
    if parts:
        return Mixture(args, [_assemble(part, parameters) for part in parts])
    return FAMILIES[kind](*args)


def law_of(draw: Node) -> Distribution:
    """Return the distribution of a `draw` node."""
    return _assemble(draw.value[0], iter(draw.args))


def expand_draws(roots: Sequence[Node]) -> list[Node]:
    """Return the roots with each `draw` node written in leaves: always the same for one draw."""

    def expand(node: Node, args: tuple[Node, ...]) -> Node | None:
        if node.op != "draw":
            return None
        shape, label = node.value
        return _assemble(shape, iter(args)).sample(label)

    return rewrite(roots, expand)
