"""The normal distribution, its heavy-tailed kin, and the uniform."""

from __future__ import annotations

import math
from collections.abc import Hashable

from nestrack.model.language import circular as wrapped
from nestrack.model.language.distributions.base import LOG_ROOT_TAU, Distribution, within
from nestrack.model.language.graph import Node, call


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
        return -LOG_ROOT_TAU - call("log", self.args[1])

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
        return call("where", call("lt", df, 1e4), exact, -LOG_ROOT_TAU - 0.25 / df)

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
        return within(call("le", low, value) * call("le", value, high), self.log_peak())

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
        return within(self.graph.apply("lt", 0, value), Normal(*self.args).log_density(log) - log)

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
