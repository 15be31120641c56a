"""What a model's numbers must satisfy, tested at creation and whenever parameters are overridden.

Only what is sure to fail is refused. A value that depends on a state or an input is passed over,
and one that depends on `dt` must fail for short and long steps alike.
"""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from nestrack.errors import ModelError
from nestrack.model.language.calculus import Matrix
from nestrack.model.language.graph import OPERATIONS, Node, walk
from nestrack.model.language.noise import NoiseGroup
from nestrack.model.language.parser import Equation

Site = tuple[str, int]  # An equation's place, and a position in its text.

_STEPS = (1.0, 1e-2, 1e2, 1e-6, 1e-12)
_ROUNDING = 1e-10
_RULES: dict[str, tuple[Callable[[float], bool], str]] = {
    "finite": (math.isfinite, "must be a finite number"),
    "size": (lambda x: 0 <= x < math.inf, "must be finite and not negative"),
    "not negative": (lambda x: x >= 0, "must not be negative"),
    "positive": (lambda x: 0 < x < math.inf, "must be finite and above 0"),
    "probability": (lambda x: 0 <= x <= 1, "must be between 0 and 1"),
    "number": (lambda x: not math.isnan(x), "must be a number"),
    "count": (lambda x: x >= 0 and x.is_integer(), "must be a whole number, 0 or more"),
    "above": (lambda x: x > 0, "must be above 0"),
    "spread": (lambda x: 0 < x < math.inf, "must be above 0, or there is no density to weigh by"),
}
_ARGUMENTS = {
    "normal": (("mean", "finite"), ("sd", "size")),
    "student_t": (("df", "positive"), ("loc", "finite"), ("scale", "size")),
    "laplace": (("loc", "finite"), ("scale", "size")),
    "uniform": (("lo", "finite"), ("hi", "finite")),
    "lognormal": (("mu", "finite"), ("sigma", "size")),
    "truncated_normal": (("mean", "finite"), ("sd", "size"), ("lo", "number"), ("hi", "number")),
    "von_mises": (("mean", "finite"), ("kappa", "size")),
    "exponential": (("mean", "size"),),
    "gamma": (("shape", "positive"), ("scale", "size")),
    "beta": (("a", "positive"), ("b", "positive")),
    "binomial": (("n", "count"), ("p", "probability")),
    "negative_binomial": (("mean", "size"), ("size", "positive")),
    "poisson": (("rate", "size"),),
    "bernoulli": (("p", "probability"),),
}


class _Values:
    """The numbers that nodes come to, given those of some leaves; None where others are needed."""

    def __init__(self, leaf: Callable[[Node], float | None]) -> None:
        self._leaf = leaf
        self._known: dict[Node, float | None] = {}

    def __call__(self, root: Node) -> float | None:
        if root.op == "const":
            return float(root.value)
        known = self._known
        for node in walk([root], skip=known):
            if fold := OPERATIONS.get(node.op):
                args = [known[arg] for arg in node.args]
                known[node] = None if None in args else float(fold(*args))
            else:
                known[node] = node.value if node.op == "const" else self._leaf(node)
        return known[root]


class Checks:
    """Collects conditions while a model is built, and tests them for given parameters."""

    def __init__(self, equations: Mapping[str, Equation]) -> None:
        self._equations = equations
        self._numbers: dict[tuple[Node, str], tuple[str, Site]] = {}
        self._covariances: list[tuple[NoiseGroup, Matrix]] = []

    def add(self, node: Node, rule: str, what: str, site: Site) -> None:
        if not node.varying:
            self._numbers.setdefault((node, rule), (what, site))

    def add_distribution(self, kind: str, args: Sequence[Node], site: Site) -> None:
        if kind in _ARGUMENTS:
            for arg, (name, rule) in zip(args, _ARGUMENTS[kind], strict=True):
                self.add(arg, rule, f"{kind}'s {name}", site)
            if kind == "uniform":
                self.add(args[1] - args[0], "size", "uniform's hi - lo", site)
            if kind == "truncated_normal":
                self.add(args[3] - args[2], "above", "truncated_normal's hi - lo", site)
            return
        weights = args[::2] if kind == "mixture" else args
        for weight in weights:
            self.add(weight, "size", f"a weight of {kind}", site)
        self.add(args[0].graph.total(weights), "positive", f"the sum of {kind}'s weights", site)

    def add_covariance(self, group: NoiseGroup, matrix: Matrix) -> None:
        self._covariances.append((group, matrix))

    def run(self, params: Mapping[str, float]) -> None:
        """Raise ModelError for the first condition that these parameters break."""

        def given(dt: float) -> _Values:
            scalars = {**params, "dt": dt}
            return _Values(lambda leaf: _scalar(leaf, scalars))

        probes = [given(dt) for dt in _STEPS]
        with np.errstate(all="ignore"):
            for (node, rule), (what, (place, position)) in self._numbers.items():
                holds, demand = _RULES[rule]
                if not any((x := probe(node)) is None or holds(x) for probe in probes):
                    problem = f"{what} is {probes[0](node):g}{_blame([node], params)}; it {demand}"
                    raise self._equations[place].error(problem, position)
            anywhere = _Values(lambda leaf: _scalar(leaf, params) or _arbitrary(leaf))
            for group, matrix in self._covariances:
                flaw = _asymmetry(group, matrix, anywhere)
                if not flaw and all(_indefinite(group, matrix, probe) for probe in probes):
                    flaw = _indefinite(group, matrix, probes[0])
                if flaw:
                    blame = _blame([entry for row in matrix for entry in row], params)
                    raise ModelError(f"{group.place}: {flaw}{blame}", equation=group.place)


def _scalar(leaf: Node, scalars: Mapping[str, float]) -> float | None:
    if leaf.op != "scalar":
        return None
    return 1.0 if leaf.value.startswith("has:") else scalars.get(leaf.value)


def _arbitrary(leaf: Node) -> float:
    return 0.25 + zlib.crc32(ascii(leaf.value).encode()) / 2**33


def _blame(roots: Sequence[Node], params: Mapping[str, float]) -> str:
    read = [node.value for node in walk(roots) if node.op == "scalar" and node.value in params]
    return f" (with {', '.join(f'{p} = {params[p]:g}' for p in read[:5])})" if read else ""


def _asymmetry(group: NoiseGroup, matrix: Matrix, value: _Values) -> str | None:
    for i, row in enumerate(matrix):
        for j in range(i):
            if row[j] is matrix[j][i]:
                continue
            a, b = value(row[j]) or 0, value(matrix[j][i]) or 0
            scale = math.prod(math.sqrt(abs(value(matrix[k][k]) or 0)) for k in (i, j))
            if abs(a - b) > _ROUNDING * max(abs(a), scale):
                pair = f"{group.names[j]!r} and {group.names[i]!r}"
                return f"the covariance is not symmetric: its two entries for {pair} differ"
    return None


def _indefinite(group: NoiseGroup, matrix: Matrix, value: _Values) -> str | None:
    kept: list[int] = []  # A part of the matrix in which every entry is known.
    for i, row in enumerate(matrix):
        variance = value(row[i])
        if variance is not None and not 0 <= variance < math.inf:
            return f"the variance of {group.names[i]!r} is {variance:g}; it must not be negative"
        if all(value(row[j]) is not None for j in (*kept, i)):
            kept.append(i)
    if len(kept) < 2:
        return None
    cov = np.array([[value(matrix[max(i, j)][min(i, j)]) for j in kept] for i in kept])
    sd = np.sqrt(np.diag(cov))
    correlation = np.where(cov == 0, 0, cov / sd / sd[:, None])  # So that units don't matter.
    if np.isfinite(correlation).all() and np.linalg.eigvalsh(correlation)[0] >= -_ROUNDING:
        return None
    return (
        "the covariance is indefinite (not positive semi-definite): "
        "the entries off its diagonal are too large for the variances"
    )
