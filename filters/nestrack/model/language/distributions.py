"""The language's distributions. Densities and samples are graph nodes, so they run on the tape."""

from __future__ import annotations

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from nestrack.model.language import circular as wrapped
from nestrack.model.language.graph import Node, Operand, call, rewrite

_LOG_ROOT_TAU = 0.5 * math.log(math.tau)
Array = NDArray[np.float64]


class Distribution(ABC):
    """A distribution whose arguments are nodes, in the order that the language takes them."""

    kind: ClassVar[str]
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
        return _assemble(self.shape(), iter(parameters))

    def tails(
        self, value: float, parameters: Sequence[Array], circular: bool = False
    ) -> tuple[Array, Array]:
        """Return P(Y ≤ value) and P(Y ≥ value), given an array for each of `parameters`."""
        from nestrack.model.language.tails import (
            tails,  # SciPy is slow to import, and seldom needed.
        )

        with np.errstate(all="ignore"):
            return tails(self.kind, value, np.broadcast_arrays(*parameters), circular)


class _LocationScale(Distribution):
    """A symmetric family whose last two arguments are a location and a scale."""

    wraps = True

    def location(self) -> Node:
        return self.args[-2]

    def shifted(self, offset: Node, gain: Node) -> Distribution:
        *rest, location, scale = self.args
        return type(self)(*rest, offset + gain * location, call("abs", gain) * scale)

    def draw(self, label: Hashable) -> Node:
        *rest, location, scale = self.args
        standard = type(self)(*rest, self.graph.const(0), self.graph.const(1))
        return location + scale * Distribution.draw(standard, label)


class Normal(_LocationScale):
    kind = "normal"

    def sample(self, label: Hashable) -> Node:
        return self.args[0] + self.args[1] * self.graph.gauss(label)

    def draw(self, label: Hashable) -> Node:
        return self.sample(label)

    def log_density(self, value: Node, circular: bool = False) -> Node:
        mean, sd = self.args
        if circular:
            return wrapped.normal(value - mean, sd)
        z = (value - mean) / sd if sd.varying else (value - mean) * (1 / sd)
        return self.log_peak() - 0.5 * (z * z)

    def log_peak(self) -> Node:
        return -_LOG_ROOT_TAU - call("log", self.args[1])

    def scale(self) -> Node:
        return self.args[1]


class StudentT(_LocationScale):
    kind = "student_t"

    def sample(self, label: Hashable) -> Node:
        """Use the polar formula of Bailey (1994), which needs no rejection."""
        df, location, scale = self.args
        radial, turn = self.graph.uniform((label, 0)), self.graph.uniform((label, 1))
        radius = call("sqrt", df * call("expm1", -2 / df * call("log", radial)))
        return location + scale * (radius * call("cos", math.tau * turn))

    def log_density(self, value: Node, circular: bool = False) -> Node:
        df, location, scale = self.args
        if circular:
            return wrapped.student_t(value - location, df, scale, self._log_height())
        z = (value - location) / scale
        return self.log_peak() - 0.5 * (df + 1) * call("log1p", z * z / df)

    def _log_height(self) -> Node:
        df = self.args[0]
        gammas = call("lgamma", (df + 1) / 2) - call("lgamma", df / 2)
        exact = gammas - 0.5 * call("log", math.pi * df)
        # For a large df the two gammas cancel, and the series is the more accurate.
        return call("where", call("lt", df, 1e4), exact, -_LOG_ROOT_TAU - 0.25 / df)

    def log_peak(self) -> Node:
        return self._log_height() - call("log", self.args[2])

    def scale(self) -> Node:
        """Match the Fisher information, which exists for every df."""
        df, _, scale = self.args
        return scale * call("sqrt", (df + 3) / (df + 1))


class Laplace(_LocationScale):
    kind = "laplace"

    def sample(self, label: Hashable) -> Node:
        centred = 2 * self.graph.uniform(label) - 1
        standard = call("sign", centred) * call("log1p", -call("abs", centred))
        return self.args[0] - self.args[1] * standard

    def log_density(self, value: Node, circular: bool = False) -> Node:
        location, scale = self.args
        if circular:
            return wrapped.laplace(value - location, scale)
        return self.log_peak() - call("abs", value - location) / scale

    def log_peak(self) -> Node:
        return -call("log", 2 * self.args[1])

    def scale(self) -> Node:
        return math.sqrt(2) * self.args[1]


class Uniform(Distribution):
    kind = "uniform"
    wraps = True

    def sample(self, label: Hashable) -> Node:
        low, high = self.args
        return low + (high - low) * self.graph.uniform(label)

    def draw(self, label: Hashable) -> Node:
        low, high = self.args
        standard = Uniform(self.graph.const(0), self.graph.const(1))
        return low + (high - low) * Distribution.draw(standard, label)

    def log_density(self, value: Node, circular: bool = False) -> Node:
        low, high = self.args
        if circular:
            return wrapped.uniform(value, low, high)
        return _within(call("le", low, value) * call("le", value, high), self.log_peak())

    def log_peak(self) -> Node:
        return -call("log", self.args[1] - self.args[0])

    def location(self) -> Node:
        return (self.args[0] + self.args[1]) / 2

    def scale(self) -> Node:
        return (self.args[1] - self.args[0]) / math.sqrt(12)

    def shifted(self, offset: Node, gain: Node) -> Distribution:
        a, b = (offset + gain * end for end in self.args)
        return Uniform(a, b) if gain.equals(1) else Uniform(call("min", a, b), call("max", a, b))


class LogNormal(Distribution):
    kind = "lognormal"

    def sample(self, label: Hashable) -> Node:
        return call("exp", Normal(*self.args).sample(label))

    def draw(self, label: Hashable) -> Node:
        return self.sample(label)

    def log_density(self, value: Node, circular: bool = False) -> Node:
        log = call("log", value)
        return _within(self.graph.apply("lt", 0, value), Normal(*self.args).log_density(log) - log)

    def log_peak(self) -> Node:
        mu, sigma = self.args
        return Normal(mu, sigma).log_peak() - mu + 0.5 * sigma * sigma

    def location(self) -> Node:
        return call("exp", self.args[0])

    def scale(self) -> Node:
        return self.location() * self.args[1]

    def shifted(self, offset: Node, gain: Node) -> Distribution | None:
        mu, sigma = self.args
        return LogNormal(mu + call("log", gain), sigma) if offset.equals(0) else None


class Poisson(Distribution):
    kind = "poisson"
    discrete = True

    def sample(self, label: Hashable) -> Node:
        return call("poisson_quantile", self.graph.uniform(label), self.args[0])

    def log_density(self, value: Node, circular: bool = False) -> Node:
        rate = self.args[0]
        count = call("eq", call("abs", call("floor", value)), value)
        power = call("where", value, value * call("log", rate), 0)
        possible = count * self.graph.apply("le", 0, rate)
        return _within(possible, power - rate - call("lgamma", value + 1))

    def log_peak(self) -> Node:
        return self.log_density(call("floor", self.args[0]))

    def location(self) -> Node:
        return self.args[0]

    def scale(self) -> Node:
        return call("sqrt", self.args[0] + _ROUNDING_VARIANCE)


class Categorical(Distribution):
    """The outcomes 0, 1, ..., with chances in proportion to the arguments."""

    kind = "categorical"
    discrete = True

    def chances(self) -> list[Node]:
        total = self.graph.total(self.args)
        return [weight / total for weight in self.args]

    def sample(self, label: Hashable) -> Node:
        point, edge, passed = self.graph.uniform(label), self.graph.const(0), []
        for chance in self.chances()[:-1]:
            edge = edge + chance
            passed.append(call("le", edge, point))
        return self.graph.total(passed)

    def log_density(self, value: Node, circular: bool = False) -> Node:
        return call("log", select(value, [*self.chances(), 0]))

    def log_peak(self) -> Node:
        return call("log", _largest(self.chances()))

    def location(self) -> Node:
        return self.graph.total(k * chance for k, chance in enumerate(self.chances()))

    def scale(self) -> Node:
        mean = self.location()
        variance = self.graph.total(p * (k - mean) ** 2 for k, p in enumerate(self.chances()))
        return call("sqrt", variance + _ROUNDING_VARIANCE)


class Bernoulli(Categorical):
    kind = "bernoulli"

    def chances(self) -> list[Node]:
        chance = call("min", call("max", self.args[0], 0), 1)
        return [1 - chance, chance]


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
        terms = [_within(p, call("log", p) + log) for p, log in pairs]
        top = call("max", _largest(terms), -1e300)  # Finite, even if every term is -inf.
        return top + call("log", self.graph.total(call("exp", term - top) for term in terms))


# Added to a discrete distribution's variance, so that its stand-in always has some width.
_ROUNDING_VARIANCE = 1 / 12
FAMILIES: dict[str, type[Distribution]] = {
    family.kind: family
    for family in (Normal, StudentT, Laplace, Uniform, LogNormal, Poisson, Bernoulli, Categorical)
}


def _within(inside: Node, log_density: Node) -> Node:
    return call("where", inside, log_density, -math.inf)


def _largest(nodes: Sequence[Node]) -> Node:
    return functools.reduce(functools.partial(call, "max"), nodes)


def select(index: Node, options: Sequence[Operand]) -> Node:
    """Return the option with this number, or the last if there is none."""
    last = options[-1]
    result = last if isinstance(last, Node) else index.graph.const(last)
    for k in reversed(range(len(options) - 1)):
        result = call("where", call("eq", index, k), options[k], result)
    return result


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
