"""The functions that an equation may call, and the arguments of each."""

import functools
from collections.abc import Callable, Sequence

from nestrack.model.language.earth import distance
from nestrack.model.language.graph import Node, call

_UNARY = (
    "sin cos tan asin acos atan sinh cosh tanh exp expm1 log log10 log1p sqrt erf logistic "
    "abs sign floor ceil round wrap defined"
)
SIGNATURES = {
    **dict.fromkeys(_UNARY.split(), "x"),
    **dict.fromkeys(("hypot", "min", "max"), "a, b, ..."),
    "atan2": "y, x",
    "mod": "a, b",
    "clip": "x, lo, hi",
    "distance": "lat1, lon1, lat2, lon2",
    "where": "condition, a, b",
    "sum": "index, expression",
}
DISTRIBUTIONS = {
    "normal": "mean, sd",
    "student_t": "df, loc, scale",
    "laplace": "loc, scale",
    "uniform": "lo, hi",
    "lognormal": "mu, sigma",
    "truncated_normal": "mean, sd, lo, hi",
    "von_mises": "mean, kappa",
    "exponential": "mean",
    "gamma": "shape, scale",
    "beta": "a, b",
    "poisson": "rate",
    "binomial": "n, p",
    "negative_binomial": "mean, size",
    "bernoulli": "p",
    "categorical": "p0, ...",
    "mixture": "w1, d1, ...",
}


def clip(x: Node, low: Node | float, high: Node | float) -> Node:
    return call("min", call("max", x, low), high)


_COMPOSED: dict[str, Callable[..., Node]] = {
    "clip": clip,
    "defined": lambda x: call("finite", x),
    "distance": distance,
    "mod": lambda a, b: a - b * call("floor", a / b),
    "ceil": lambda x: -call("floor", -x),
    "sinh": lambda x: 0.5 * (call("expm1", x) - call("expm1", -x)),
    "cosh": lambda x: 0.5 * (call("exp", x) + call("exp", -x)),
}


def applied(name: str, args: Sequence[Node]) -> Node:
    """Return the value of a function that is not a distribution."""
    if name in _COMPOSED:
        return _COMPOSED[name](*args)
    if name in ("hypot", "min", "max"):
        return functools.reduce(functools.partial(call, name), args)
    return call(name, *args)
