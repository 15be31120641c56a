"""Distributions of counts and choices."""

from abc import abstractmethod
from collections.abc import Hashable

from nestrack.model.language.distributions.base import Distribution, largest, select, within
from nestrack.model.language.functions import clip
from nestrack.model.language.graph import Node, call

# Added to a discrete distribution's variance, so that its stand-in always has some width.
ROUNDING_VARIANCE = 1 / 12


class Count(Distribution):
    discrete = True

    @abstractmethod
    def dispersion(self) -> Node:
        """Return the variance over the mean."""


class Poisson(Count):
    kind = "poisson"

    def dispersion(self) -> Node:
        return self.graph.const(1)

    def sample(self, label: Hashable) -> Node:
        return call("poisson_quantile", self.graph.uniform(label), self.args[0])

    def log_density(self, value: Node, circular: bool = False) -> Node:
        rate = self.args[0]
        power = _power(value, call("log", rate))
        possible = _is_count(value) * self.graph.apply("le", 0, rate)
        return within(possible, power - rate - call("lgamma", value + 1))

    def log_peak(self) -> Node:
        return self.log_density(call("floor", self.args[0]))

    def location(self) -> Node:
        return self.args[0]

    def scale(self) -> Node:
        return call("sqrt", self.args[0] + ROUNDING_VARIANCE)


class Binomial(Count):
    """The number of trials is rounded, and the chance is clipped to 0..1 as Bernoulli's is."""

    kind = "binomial"

    def dispersion(self) -> Node:
        return 1 - clip(self.args[1], 0, 1)

    def _trials_and_chance(self) -> tuple[Node, Node]:
        return call("round", self.args[0]), clip(self.args[1], 0, 1)

    def sample(self, label: Hashable) -> Node:
        return call("binomial_quantile", self.graph.uniform(label), *self._trials_and_chance())

    def log_density(self, value: Node, circular: bool = False) -> Node:
        trials, chance = self._trials_and_chance()
        rest = trials - value
        ways = -call("log1p", trials) - call("betaln", rest + 1, value + 1)
        powers = _power(value, call("log", chance)) + _power(rest, call("log1p", -chance))
        return within(_is_count(value) * call("le", value, trials), ways + powers)

    def log_peak(self) -> Node:
        trials, chance = self._trials_and_chance()
        return self.log_density(call("min", call("floor", (trials + 1) * chance), trials))

    def location(self) -> Node:
        return self.args[0] * clip(self.args[1], 0, 1)

    def scale(self) -> Node:
        variance = call("max", self.location(), 0) * (1 - clip(self.args[1], 0, 1))
        return call("sqrt", variance + ROUNDING_VARIANCE)


class NegativeBinomial(Count):
    """A Poisson count whose rate is gamma. Its variance is mean + mean²/size."""

    kind = "negative_binomial"

    def dispersion(self) -> Node:
        return 1 + self.args[0] / self.args[1]

    def sample(self, label: Hashable) -> Node:
        mean, size = self.args
        rate = call("gammaincinv", size, self.graph.uniform((label, 0))) * (mean / size)
        return Poisson(rate).sample((label, 1))

    def log_density(self, value: Node, circular: bool = False) -> Node:
        mean, size = self.args
        ways = -call("log", value + size) - call("betaln", size, value + 1)
        powers = _power(value, -call("log1p", size / mean)) - size * call("log1p", mean / size)
        return within(_is_count(value) * self.graph.apply("le", 0, mean), ways + powers)

    def log_peak(self) -> Node:
        mean, size = self.args
        return self.log_density(call("floor", mean * call("max", size - 1, 0) / size))

    def location(self) -> Node:
        return self.args[0]

    def scale(self) -> Node:
        mean, size = self.args
        return call("sqrt", mean + mean * mean / size + ROUNDING_VARIANCE)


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
        return call("log", largest(self.chances()))

    def location(self) -> Node:
        return self.graph.total(k * chance for k, chance in enumerate(self.chances()))

    def scale(self) -> Node:
        mean = self.location()
        variance = self.graph.total(p * (k - mean) ** 2 for k, p in enumerate(self.chances()))
        return call("sqrt", variance + ROUNDING_VARIANCE)


class Bernoulli(Categorical):
    kind = "bernoulli"

    def chances(self) -> list[Node]:
        chance = clip(self.args[0], 0, 1)
        return [1 - chance, chance]


def _is_count(value: Node) -> Node:
    return call("eq", call("abs", call("floor", value)), value)


def _power(count: Node, log: Node) -> Node:
    """Return the log of a power, in which 0^0 is 1."""
    return call("where", count, count * log, 0)
