"""Continuous distributions on a half-line or an interval. Each is drawn by its quantile."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Hashable, Sequence
from typing import ClassVar

import numpy as np

from nestrack.model.language.distributions.base import LOG_ROOT_TAU, Array, Distribution, within
from nestrack.model.language.functions import clip
from nestrack.model.language.graph import Node, call

# A draw keeps this far from a bound at which the density may be infinite.
_TINY, _ALMOST_ONE = 1e-300, 1 - 2.0**-53


class _Bounded(Distribution):
    """A family with no location of its own. After its `arity` arguments, an offset and a gain may
    follow, so that a sensor such as `x + exponential(2)` has a density.
    """

    arity: ClassVar[int]

    def __init__(self, *args: Node) -> None:
        super().__init__(*args)
        self._own = args[: self.arity]
        self._offset, self._gain = args[self.arity :] or map(self.graph.const, (0, 1))

    @abstractmethod
    def _quantile(self, probability: Node) -> Node: ...

    @abstractmethod
    def _log_density(self, value: Node) -> Node: ...

    @abstractmethod
    def _moments(self) -> tuple[Node, Node]:
        """Return the mean and the sd."""

    @abstractmethod
    def _mode(self) -> Node:
        """Return where the density is highest; or near there, if it is infinite."""

    def sample(self, label: Hashable) -> Node:
        return self._offset + self._gain * self._quantile(self.graph.uniform(label))

    def log_density(self, value: Node, circular: bool = False) -> Node:
        return self._log_density((value - self._offset) / self._gain) - self._log_gain()

    def log_peak(self) -> Node:
        return self._log_density(self._mode()) - self._log_gain()

    def _log_gain(self) -> Node:
        return call("log", call("abs", self._gain))

    def location(self) -> Node:
        return self._offset + self._gain * self._moments()[0]

    def scale(self) -> Node:
        return call("abs", self._gain) * self._moments()[1]

    def shifted(self, offset: Node, gain: Node) -> Distribution:
        offset, gain = offset + gain * self._offset, gain * self._gain
        return self if offset.equals(0) and gain.equals(1) else type(self)(*self._own, offset, gain)

    def tails(
        self, value: float, parameters: Sequence[Array], circular: bool = False
    ) -> tuple[Array, Array]:
        offset, gain = list(parameters[self.arity :]) or (np.zeros(()), np.ones(()))
        with np.errstate(all="ignore"):
            below, above = super().tails((value - offset) / gain, parameters[: self.arity])  # type: ignore[arg-type]
        return np.where(gain < 0, above, below), np.where(gain < 0, below, above)


class Exponential(_Bounded):
    kind = "exponential"
    arity = 1

    def _quantile(self, probability: Node) -> Node:
        return -_not_negative(self._own[0]) * call("log1p", -probability)

    def _log_density(self, value: Node) -> Node:
        mean = self._own[0]
        return within(self.graph.apply("le", 0, value), -value / mean - call("log", mean))

    def _moments(self) -> tuple[Node, Node]:
        return self._own[0], self._own[0]

    def _mode(self) -> Node:
        return self.graph.const(0)


class Gamma(_Bounded):
    kind = "gamma"
    arity = 2

    def _quantile(self, probability: Node) -> Node:
        shape, scale = self._own
        standard = call("max", call("gammaincinv", shape, probability), _TINY)
        # A gamma process has the shape 0 over no time.
        return _not_negative(scale) * call("where", shape, standard, 0)

    def _log_density(self, value: Node) -> Node:
        shape, scale = self._own
        z = value / scale
        power = _log_power(z, shape - 1)
        density = power - z - call("lgamma", shape) - call("log", scale)
        return within(self.graph.apply("le", 0, value) * self.graph.apply("lt", 0, shape), density)

    def _moments(self) -> tuple[Node, Node]:
        shape, scale = self._own
        return shape * scale, call("sqrt", shape) * scale

    def _mode(self) -> Node:
        return _excess(self._own[0]) * self._own[1]


class Beta(_Bounded):
    kind = "beta"
    arity = 2

    def _quantile(self, probability: Node) -> Node:
        return clip(call("betaincinv", *self._own, probability), _TINY, _ALMOST_ONE)

    def _log_density(self, value: Node) -> Node:
        a, b = self._own
        powers = _log_power(value, a - 1) + _log_power(1 - value, b - 1)
        inside = self.graph.apply("le", 0, value) * call("le", value, 1)
        valid = self.graph.apply("lt", 0, call("min", a, b))
        return within(inside * valid, powers - call("betaln", a, b))

    def _moments(self) -> tuple[Node, Node]:
        a, b = self._own
        return a / (a + b), call("sqrt", a * b / (a + b + 1)) / (a + b)

    def _mode(self) -> Node:
        a, b = map(_excess, self._own)
        return a / (a + b)


class TruncatedNormal(_Bounded):
    """The interval is mirrored to lie mostly below the mean, where logs of tails stay exact."""

    kind = "truncated_normal"
    arity = 4

    def __init__(self, *args: Node) -> None:
        super().__init__(*args)
        mean, sd, *ends = self._own
        a, b = (clip((end - mean) / sd, -1e100, 1e100) for end in ends)
        self._mirrored = call("lt", -a, b)
        self._low = call("where", self._mirrored, -b, a)
        self._high = call("where", self._mirrored, -a, b)
        self._stretch = call("where", self._mirrored, -sd, sd)
        self._log_below = call("log_ndtr", self._high)
        self._log_cut = call("log_ndtr", self._low) - self._log_below
        self._log_mass = self._log_below + call("log", -call("expm1", self._log_cut))

    def _placed(self, standard: Node) -> Node:
        mean, sd, low, high = self._own
        return clip(mean + call("where", sd, self._stretch * standard, 0), low, high)

    def _quantile(self, probability: Node) -> Node:
        above = call("where", self._mirrored, probability, 1 - probability)
        log_share = call("log1p", above * call("expm1", self._log_cut))
        return self._placed(call("ndtri_exp", self._log_below + log_share))

    def _log_density(self, value: Node) -> Node:
        mean, sd, low, high = self._own
        density = self._log_height((value - mean) / sd) - call("log", sd)
        return within(call("le", low, value) * call("le", value, high), density)

    def _log_height(self, z: Node) -> Node:
        return -0.5 * (z * z) - (self._log_mass + LOG_ROOT_TAU)

    def _moments(self) -> tuple[Node, Node]:
        low, high = self._low, self._high
        left, right = (call("exp", self._log_height(end)) for end in (low, high))
        mean = left - right
        sd = call("sqrt", 1 + low * left - high * right - mean * mean)
        # Those sums cancel where the shape is a box or a far tail.
        limit = call("min", (high - low) / math.sqrt(12), 1 / call("abs", high))
        extreme = call("max", call("lt", high - low, 1e-2), call("lt", high, -30))
        mean = call(
            "where", extreme, call("max", (low + high) / 2, high - 1 / call("abs", high)), mean
        )
        spread = self._own[1] * call("where", extreme, limit, sd)
        return self._placed(mean), call("where", self._own[1], spread, 0)

    def _mode(self) -> Node:
        return clip(self._own[0], *self._own[2:])


def _not_negative(size: Node) -> Node:
    return call("where", call("lt", size, 0), math.nan, size)


def _log_power(base: Node, exponent: Node) -> Node:
    """A reading of exactly 0 counts as a tiny one where the density there is infinite."""
    base = call("where", call("lt", exponent, 0), call("max", base, _TINY), base)
    return call("where", exponent, exponent * call("log", base), 0)


def _excess(shape: Node) -> Node:
    return call("where", call("lt", shape, 1), 1e-3 * shape, call("max", shape - 1, _TINY))
