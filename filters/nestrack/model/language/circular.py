"""Log densities of distributions wrapped round the circle. `gap` is the angle from the centre."""

import math

from nestrack.model.language.graph import Node, call

_LOG_TAU = math.log(math.tau)


def normal(gap: Node, sd: Node) -> Node:
    """Sum the nearest turns while `sd` is small, and the Fourier series once it is large."""
    wrapped = call("wrap", gap)
    z = wrapped * (1 / sd)
    nearest = (-0.5 * _LOG_TAU - call("log", sd)) - 0.5 * (z * z)
    rate = -math.tau / (sd * sd)
    left, right = (call("exp", rate * side) for side in (math.pi - wrapped, math.pi + wrapped))
    turns = left + right + call("exp", math.tau * rate) * (left * left + right * right)
    harmonic = 2 * call("exp", -0.5 * sd * sd) * call("cos", wrapped)
    few = call("lt", sd, 2.8)  # Either sum is right to 1e-6 here.
    wide = call("where", few, nearest, -_LOG_TAU) + call(
        "log1p", call("where", few, turns, harmonic)
    )
    # Below this, other turns matter only where the density is under 1e-13 of its peak.
    return call("where", call("lt", sd, 0.4), nearest, wide)


def laplace(gap: Node, scale: Node) -> Node:
    distance = call("abs", call("wrap", gap))
    other_way = call("log1p", call("exp", (2 * distance - math.tau) / scale))
    return other_way - distance / scale - call("log", -2 * scale * call("expm1", -math.tau / scale))


def uniform(value: Node, low: Node, high: Node) -> Node:
    turns = call("floor", (high - value) / math.tau) - call("floor", (low - value) / math.tau)
    return call("log", turns) - call("log", high - low)


def student_t(gap: Node, df: Node, scale: Node, log_height: Node) -> Node:
    """Sum three turns, and spread the mass beyond them evenly: right to about 2%.

    That mass comes from the density, by an approximation of Mills' ratio that is exact at 0 and
    far out. `log_height` is the standard distribution's log density at 0.
    """

    def log_shape(z: Node) -> Node:
        return -0.5 * (df + 1) * call("log1p", z * z / df)

    wrapped = call("wrap", gap)
    nearest = log_shape(wrapped / scale)
    blend = call("min", 0.32 + 0.28 / df, 1)
    others = []
    for side in (wrapped, -wrapped):
        others.append(call("exp", log_shape((math.tau + side) / scale) - nearest))
        z = (3 * math.pi + side) / scale
        hazard = (1 - blend) * z + call("hypot", blend * z, 2 * call("exp", log_height))
        beyond = call("exp", log_shape(z) - nearest) * (1 + z * z / df) / hazard
        others.append(beyond * (scale / math.tau))
    return log_height - call("log", scale) + nearest + call("log1p", gap.graph.total(others))
