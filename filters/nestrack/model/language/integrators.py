"""One step of a system of rates, written out in the graph: explicit, or for stiff rates."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence

from nestrack.model.language.calculus import derivative
from nestrack.model.language.graph import Node

Values = dict[str, Node]
# Sparse: for each row, its entries by column.
Jacobian = dict[str, Values]
# Reads expressions of the states and the time at other values of those.
Reader = Callable[[Mapping[str, Node], Mapping[str, Node], Node], Values]

# White noise over a step is a series of Legendre polynomials with standard normal coefficients.
# Each row holds the weights of the first three in the noise that drives one of RK4's first three
# stages. For linear rates they give the noise's first, second and third integrals over the step
# their exact share of each coefficient. The step itself takes just the first.
_STAGE_NOISE = (
    (1, 0.6 * math.sqrt(3), 1 / math.sqrt(5)),
    (1, 0.4 * math.sqrt(3), 0),
    (1, 0, -1 / math.sqrt(5)),
)
_STAGE_TIMES = (0.5, 0.5, 1)
_WEIGHTS = (1, 2, 2, 1)

# RODAS (Hairer and Wanner, 1996), of order 4 and L-stable. For each stage: its share of the step,
# the weight of the rates' derivative by time, and those of the earlier stages in its point and in
# its right-hand side. The step ends at the last point plus the last stage.
_GAMMA = 0.25
_LAST = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895)
_RODAS: tuple[tuple[float, float, tuple[float, ...], tuple[float, ...]], ...] = (
    (0, 0.25, (), ()),
    (0.386, -0.1043, (1.544,), (-5.6688,)),
    (0.21, 0.1035, (0.9466785280815826, 0.2557011698983284),
     (-2.430093356833875, -0.2063599157091915)),
    (0.63, -0.0362, (3.314825187068521, 2.896124015972201, 0.9986419139977817),
     (-0.1073529058151375, -9.594562251023355, -20.47028614809616)),
    (1, 0, _LAST, (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616)),
    (1, 0, (*_LAST, 1),
     (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136,
      -6.058818238834054)),
)  # fmt: skip


def jacobian(rates: Mapping[str, Node], states: Mapping[str, Node]) -> Jacobian:
    """Return the derivatives of the rates by the states that have them."""
    columns = {name: derivative(list(rates.values()), states[name]) for name in rates}
    return {
        row: {name: column[at] for name, column in columns.items() if not column[at].equals(0)}
        for at, row in enumerate(rates)
    }


class Integrator:
    """Takes one step from `before`, at the time `start`."""

    def __init__(self, read: Reader, before: Mapping[str, Node], start: Node, step: Node) -> None:
        self._read, self._before, self._start, self._step = read, before, start, step
        self._total = step.graph.total

    def runge_kutta(self, rates: Mapping[str, Node], draws: Mapping[str, Sequence[Node]]) -> Values:
        """The classical method. `draws` has the terms of each noise over the step."""
        total, before, start, step = self._total, self._before, self._start, self._step
        slopes = [self._read(rates, before, start)]
        for share, weights in zip(_STAGE_TIMES, _STAGE_NOISE, strict=True):
            point = dict(before)
            for name, slope in slopes[-1].items():
                terms = zip(weights, draws.get(name, ()), strict=False)
                point[name] += (share * step) * slope + total((share * w) * x for w, x in terms)
            slopes.append(self._read(rates, point, start + share * step))
        return {
            name: before[name]
            + (step / 6) * total(w * each[name] for w, each in zip(_WEIGHTS, slopes, strict=True))
            + total(draws.get(name, ())[:1])
            for name in rates
        }

    def rosenbrock(
        self, rates: Mapping[str, Node], slopes: Jacobian, draws: Mapping[str, Sequence[Node]]
    ) -> Values:
        """A linearly implicit method, which is stable in steps of any length.

        It needs no iteration, so linear rates give a linear step. Each noise acts as a constant
        force over the step.
        """
        total, before, start, step = self._total, self._before, self._start, self._step
        scale, clock = _GAMMA * step, step.graph.scalar("t")
        matrix = {}
        for name, row in slopes.items():
            matrix[name] = {c: -scale * x for c, x in self._read(row, before, start).items()}
            matrix[name][name] = matrix[name].get(name, step.graph.const(0)) + 1
        solver = _Solver(matrix)
        by_time = dict(zip(rates, derivative(list(rates.values()), clock), strict=True))
        by_time = self._read(by_time, before, start)
        stages: list[Values] = []
        point = dict(before)
        for share, drift, reach, carried in _RODAS:
            for name in rates:
                terms = zip(reach, stages, strict=True)
                point[name] = before[name] + total(w * stage[name] for w, stage in terms)
            side = self._read(rates, point, start + share * step)
            for name in rates:
                terms = zip(carried, stages, strict=True)
                side[name] = total((_GAMMA * w) * stage[name] for w, stage in terms) + (
                    scale * (side[name] + (drift * step) * by_time[name])
                    + _GAMMA * total(draws.get(name, ())[:1])
                )
            stages.append(solver.solve(side))
        return {name: point[name] + stages[-1][name] for name in rates}


class _Solver:
    """Sparse Gaussian elimination. It can't pivot, but a short step is near the identity."""

    def __init__(self, matrix: Jacobian) -> None:
        self._upper = upper = {name: dict(row) for name, row in matrix.items()}
        self._lower: Jacobian = {name: {} for name in matrix}
        self._inverses: Values = {}
        names = list(matrix)
        for at, pivot in enumerate(names):
            self._inverses[pivot] = inverse = 1 / upper[pivot].pop(pivot)
            for name in names[at + 1 :]:
                if entry := upper[name].pop(pivot, None):
                    self._lower[name][pivot] = factor = entry * inverse
                    for column, x in upper[pivot].items():
                        upper[name][column] = upper[name].get(column, 0) - factor * x

    def solve(self, side: Mapping[str, Node]) -> Values:
        solution = dict(side)
        for name, row in self._lower.items():
            solution[name] -= side[name].graph.dot(row, solution)
        for name, row in reversed(self._upper.items()):
            rest = solution[name] - side[name].graph.dot(row, solution)
            solution[name] = rest * self._inverses[name]
        return solution
