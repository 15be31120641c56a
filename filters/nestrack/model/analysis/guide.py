"""The guided proposal: draw a particle's noise from where this row's observations put it.

It works on the Gaussian draws, so it needs no transition density and suits any model. A few
Gauss-Newton steps find the most likely draws; two starts find both modes of a sensor such as x².
The proposal mixes a Gaussian at each mode with the prior, which keeps the weights bounded. All of
it is built as expressions, so it runs on the tape like the model itself.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from nestrack.model.language.calculus import (
    Matrix,
    cholesky,
    derivative,
    is_affine,
    solve_lower,
    solve_upper,
)
from nestrack.model.language.graph import Node, leaves, substitute, walk
from nestrack.model.language.model import Model

GUIDE_SCALE, GUIDE_SHARE = "guide:scale", "guide:share"
MOST_DRAWS = 8
_MOST_NODES = 1500
_START = 1.5
_LONGEST_STEP = 1.5
_ITERATIONS = 4


@dataclass(frozen=True)
class _Mode:
    centre: list[Node]
    factor: Matrix
    """The Cholesky factor of the precision."""
    log_evidence: Node


def residuals_of(model: Model) -> list[Node]:
    """Return each observation's error in its sensor's standard deviations, 0 if it is absent."""
    graph, residuals = model.graph, []
    for name, law in model.observe.items():
        gap = graph.scalar(f"y:{name}") - law.location()
        gap = graph.apply("wrap", gap) if name in model.angles else gap
        residuals.append(graph.apply("where", graph.scalar(f"has:{name}"), gap / law.scale(), 0))
    return residuals


def guide(residuals: Sequence[Node]) -> tuple[dict[Node, Node], Node] | None:
    """Return a replacement for each Gaussian draw, and the log weight that corrects for them.

    `residuals` are the observations' errors in standard deviations, as functions of the draws.
    There is no guide if they read no draw, or so many that it would cost more than it saves.
    """
    candidates = leaves(residuals, "gauss")
    if not candidates or len(candidates) > 4 * MOST_DRAWS or len(walk(residuals)) > _MOST_NODES:
        return None
    graph = residuals[0].graph
    slopes = {draw: derivative(residuals, draw) for draw in candidates}
    draws = [draw for draw in candidates if not all(slope.equals(0) for slope in slopes[draw])]
    if not 0 < len(draws) <= MOST_DRAWS:
        return None
    problem = _Problem(draws, residuals, [slopes[draw] for draw in draws])

    origin = [graph.const(0)] * len(draws)
    if is_affine(residuals, draws):
        modes = [problem.descend(origin, 1, math.inf)]
    else:
        start = problem.steepest(origin)
        starts = ([_START * x for x in start], [-_START * x for x in start])
        modes = [problem.descend(point, _ITERATIONS, _LONGEST_STEP) for point in starts]
    return _mix(draws, modes)


@dataclass(frozen=True)
class _Problem:
    """Minimise half the squared length of the draws plus that of the residuals."""

    draws: list[Node]
    residuals: Sequence[Node]
    slopes: Matrix

    def linearise(self, point: Sequence[Node]) -> tuple[list[Node], Matrix]:
        size = len(self.residuals)
        flat = [*self.residuals, *(slope for row in self.slopes for slope in row)]
        flat = substitute(flat, dict(zip(self.draws, point, strict=True)))
        return flat[:size], [flat[at : at + size] for at in range(size, len(flat), size)]

    def steepest(self, point: Sequence[Node]) -> list[Node]:
        """Return a unit vector along which the residuals change."""
        graph = point[0].graph
        if len(point) == 1:
            return [graph.const(1)]
        residuals, slopes = self.linearise(point)
        # The small term gives a direction where the slope is zero.
        direction = [_dot(row, residuals) + 1e-9 for row in slopes]
        inverse_length = 1 / graph.apply("sqrt", _dot(direction, direction))
        return [x * inverse_length for x in direction]

    def descend(self, point: list[Node], iterations: int, longest: float) -> _Mode:
        graph = point[0].graph
        for _ in range(iterations):
            residuals, slopes = self.linearise(point)
            precision = [
                [_dot(a, b) + float(i == j) for j, b in enumerate(slopes[: i + 1])]
                for i, a in enumerate(slopes)
            ]
            factor = cholesky(precision, definite=True)
            gradient = [x + _dot(row, residuals) for x, row in zip(point, slopes, strict=True)]
            if len(point) == 1:
                step = [gradient[0] / precision[0][0]]
            else:
                step = solve_upper(factor, solve_lower(factor, gradient))
            cost = _dot(point, point) + _dot(residuals, residuals) - _dot(gradient, step)
            if longest < math.inf:
                step = [graph.apply("max", graph.apply("min", x, longest), -longest) for x in step]
            point = [x - change for x, change in zip(point, step, strict=True)]
        return _Mode(point, factor, -0.5 * cost - _log_determinant(factor))


def _dot(a: Sequence[Node], b: Sequence[Node]) -> Node:
    return a[0].graph.total(x * y for x, y in zip(a, b, strict=True))


def _log_determinant(factor: Matrix) -> Node:
    return factor[0][0].graph.apply("log", _determinant(factor))


def _determinant(factor: Matrix) -> Node:
    product = factor[0][0]
    for row in factor[1:]:
        product = product * row[-1]
    return product


def _mix(draws: list[Node], modes: list[_Mode]) -> tuple[dict[Node, Node], Node]:
    graph = draws[0].graph
    apply, scale = graph.apply, graph.scalar(GUIDE_SCALE)
    first, second = modes[0], modes[-1]
    # The even split keeps a mode alive that the linearisation underrates.
    odds = apply("exp", second.log_evidence - first.log_evidence)
    shares = [graph.const(1)] if first is second else [0.01 + 0.98 / (1 + odds)]
    shares += [1 - shares[0]] * (len(modes) - 1)
    # Where the search failed, as on the edge of a function's domain, the prior alone is used.
    found = apply("finite", graph.total(x for m in modes for x in (m.log_evidence, *m.centre)))
    prior_share = graph.scalar(GUIDE_SHARE)
    choice = (graph.uniform("guide") - prior_share) / (1 - prior_share)
    guided = found * apply("lt", 0, choice)

    def chosen(a: Node, b: Node) -> Node:
        return a if a is b else apply("where", apply("lt", choice, shares[0]), a, b)

    factor = [list(map(chosen, a, b)) for a, b in zip(first.factor, second.factor, strict=True)]
    centre = map(chosen, first.centre, second.centre)
    offsets = solve_upper(factor, [scale * draw for draw in draws])
    new = [
        apply("where", guided, middle + offset, draw)
        for middle, offset, draw in zip(centre, offsets, draws, strict=True)
    ]

    # The weight is prior over mixture: the reciprocal of the mixture's ratio to the prior.
    ratio = graph.const(0)
    for mode, share in zip(modes, shares, strict=True):
        gap = [x - middle for x, middle in zip(new, mode.centre, strict=True)]
        size = range(len(gap))
        whitened = [graph.total(mode.factor[j][i] * gap[j] for j in size[i:]) for i in size]
        exponent = 0.5 * (_dot(new, new) - _dot(whitened, whitened) / (scale * scale))
        ratio += share * _determinant(mode.factor) * apply("exp", apply("min", exponent, 600))
    mixture = prior_share + (1 - prior_share) / scale ** len(draws) * ratio
    correction = apply("where", found, -apply("log", mixture), 0)
    return dict(zip(draws, new, strict=True)), correction
