"""Finds the distribution that each equation of `observe` and `proposal` describes."""

from __future__ import annotations

import functools
from collections.abc import Collection, Mapping, Sequence

from nestrack.model.language.calculus import AffineForms
from nestrack.model.language.components import components
from nestrack.model.language.distributions import FAMILIES, Distribution, Mixture, Normal, law_of
from nestrack.model.language.dynamics import Lowering, noises_read
from nestrack.model.language.equations import Equations
from nestrack.model.language.functions import DISTRIBUTIONS
from nestrack.model.language.graph import Node, call, leaves, readers, rewrite, substitute
from nestrack.model.language.parser import Equation
from nestrack.model.language.spec import ModelLimits

_EXAMPLE = "write a distribution such as normal(mean, sd), or an expression plus a noise"


def _is_inline(node: Node) -> bool:
    """Tell whether this is a distribution written in an observation or a proposal itself."""
    if node.op != "draw" or node.value[0] not in DISTRIBUTIONS:
        return False
    return bool(node.value[1][0].startswith(("observe.", "proposal.")))


def _is_circular(law: Distribution) -> bool:
    return law.kind == "von_mises" or any(map(_is_circular, law.parts))


class _Laws:
    """Reads nodes as distributions. Their only random parts are inline draws and sensor noises."""

    def __init__(self, equations: Equations) -> None:
        self._equations = equations
        self.forms = AffineForms(lambda node: node.op in ("draw", "gauss"))

    def read(self, node: Node, place: str) -> Distribution:
        equation = self._equations.parsed[place]
        if node.varying and place.startswith("observe.") and self._is_plain(node):
            return Normal(node, node.graph.const(0))
        law = self._law(node, equation, 0)
        pending = [law]
        while pending:
            part = pending.pop()
            pending.extend(part.parts)
            if part is law and isinstance(law, Normal) and place.startswith("observe."):
                self._equations.checks.add(law.scale(), "not negative", "the sd", (place, 0))
            elif not part.discrete and not part.parts:
                self._equations.checks.add(part.scale(), "spread", "the spread", (place, 0))
        return law

    def _law(self, node: Node, equation: Equation, position: int) -> Distribution:
        form = self.forms(node)
        if form is not None and not form.slopes:
            shared = " (a draw in `let`, or a noise that moves a state, is already decided)"
            problem = f"this has no noise of its own{shared if node.varying else ''}"
            raise equation.error(f"{problem}; {_EXAMPLE}", position)
        law = None
        if form is not None:
            terms = [(self._term(draw, equation), gain) for draw, gain in form.slopes.items()]
            if all(isinstance(term, Normal) for term, _ in terms):
                mean = form.offset + node.graph.total(gain * t.args[0] for t, gain in terms)
                sds = [t.args[1] if g.equals(1) else call("abs", g) * t.args[1] for t, g in terms]
                return Normal(mean, functools.reduce(functools.partial(call, "hypot"), sds))
            if len(terms) == 1:
                law = terms[0][0].shifted(form.offset, terms[0][1])
        if law is None and node.op == "where" and self._is_plain(node.args[0]):
            test, *parts = node.args
            if all(_is_inline(part) for part in parts):
                weights = [call("ne", test, 0), call("eq", test, 0)]
                return self._mixture(weights, parts, equation, position)
        if law is None:
            problem = "the density of this combination of draws is not known"
            raise equation.error(f"{problem}; {_EXAMPLE}", position)
        return law

    def _is_plain(self, node: Node) -> bool:
        form = self.forms(node)
        return form is not None and not form.slopes

    def _term(self, draw: Node, equation: Equation) -> Distribution:
        if draw.op == "gauss":
            return Normal(draw.graph.const(0), draw.graph.const(1))
        kind, (_, position, *_) = draw.value
        args = draw.args[::2] if kind == "mixture" else draw.args
        if not all(self._is_plain(arg) for arg in args):
            problem = f"here, an argument of {kind} can't hold another draw"
            raise equation.error(f"{problem}; name that draw in `let`", position)
        if kind == "mixture":
            return self._mixture(args, draw.args[1::2], equation, position)
        return FAMILIES[kind](*args)

    def _mixture(
        self, weights: Sequence[Node], nodes: Sequence[Node], equation: Equation, position: int
    ) -> Mixture:
        parts = [self._law(node, equation, position) for node in nodes]
        if len({part.discrete for part in parts}) > 1:
            raise equation.error("discrete and continuous parts have no common density", position)
        return Mixture(weights, parts)


def read_proposal(equations: Equations) -> dict[str, Distribution]:
    """Return each proposed state's distribution, after those whose next() it reads."""
    raw = equations.section("proposal")
    shared = readers(raw.values(), lambda node: node.op == "draw" and not _is_inline(node))
    for name, root in raw.items():
        if root in shared:
            problem = (
                "a proposal can't read a noise or a draw in `let`; write its distribution here"
            )
            raise equations.parsed[f"proposal.{name}"].error(problem)
    laws = _Laws(equations)
    return {name: laws.read(raw[name], f"proposal.{name}") for name in equations.proposal_order()}


class _SensorLowering(Lowering):
    """Leaves inline draws raw, and reads from a hidden column whatever the transition drew."""

    def __init__(
        self,
        equations: Equations,
        transition: Mapping[str, Node],
        tiers: Sequence[Collection[str]],
        params: Collection[str],
    ) -> None:
        super().__init__(equations.groups, tiers, tiers[0])
        self._moved = {draw.value: draw for draw in leaves(transition.values(), "draw")}
        self._changing = readers(
            transition.values(),
            lambda node: (
                node.op == "state"
                or (node.op == "scalar" and node.value not in params)
                or (node.op == "draw" and node.value[0] != "group")
            ),
        )
        self.hidden: dict[str, Node] = {}

    def _hide(self, name: str, raw: Node) -> Node:
        self.hidden[f"~{name}"] = raw
        return raw.graph.state(f"~{name}")

    def _distribution(self, node: Node, args: tuple[Node, ...]) -> Node:
        if _is_inline(node):
            return node.graph.node("draw", args, node.value)
        if node.value in self._moved:
            return self._hide("@".join(map(str, node.value[1])), self._moved[node.value])
        return super()._distribution(node, args)

    def _noise(self, node: Node) -> Node:
        graph, name = node.graph, node.value[1]
        group = self._moved.get(node.args[0].value)
        if group is None:
            return super()._noise(node)
        row = self._factors[node.args[0]][name]
        rest = {other: row[other] for other in row if other not in self._process}
        if group in self._changing:  # The covariance that counts is the one at the move.
            for other in rest:
                weight = graph.node("draw", (group,), ("weight", (name, other)))
                rest[other] = self._hide(f"{name}:{other}", weight)
        explained = self._hide(name, graph.node("draw", (group,), ("explained", name)))
        return explained + self._combine(node, rest)


class Sensors:
    """A model's observations, and the raw transition of the hidden columns that they need.

    `tiers` are the noises that move states, then those that stand in a distribution's arguments.
    Both kinds are drawn; the rest are sensor noises, which are integrated out. `angles` adds the
    observations whose distributions are circular by nature.
    """

    def __init__(
        self,
        equations: Equations,
        transition: Mapping[str, Node],
        params: Collection[str],
        angles: Collection[str],
        limits: ModelLimits,
    ) -> None:
        raw = equations.section("observe")
        nested = noises_read([arg for draw in leaves(raw.values(), "draw") for arg in draw.args])
        self.tiers = (noises_read(transition.values()), nested)
        lowering = _SensorLowering(equations, transition, self.tiers, params)
        noises = {name for group in equations.groups for name in group.names}
        own = {("noise", name) for name in noises.difference(*self.tiers)}
        nodes = _expand_shared(list(lowering(raw).values()))
        self.hidden = {
            node.value: lowering.hidden[node.value]
            for node in leaves(nodes, "state")
            if node.value in lowering.hidden
        }
        drawn = [leaf for leaf in leaves(nodes, "gauss", "uniform") if leaf.value not in own]
        columns = {leaf: leaf.graph.state(f"~{k}") for k, leaf in enumerate(drawn)}
        self.hidden.update({column.value: leaf for leaf, column in columns.items()})
        roots = dict(zip(raw, substitute(nodes, columns), strict=True))

        laws = _Laws(equations)
        self.marginals = {name: laws.read(root, f"observe.{name}") for name, root in roots.items()}
        circular = [name for name, law in self.marginals.items() if _is_circular(law)]
        self.angles = angles = frozenset([*angles, *circular])
        for name, law in self.marginals.items():
            if name in angles and not law.wraps:
                families = "von_mises, normal, student_t, laplace, uniform"
                problem = f"an angle must be {families} or a mixture of them"
                raise equations.parsed[f"observe.{name}"].error(problem)
        self.conditionals = dict(self.marginals)
        loadings = {name: _loadings(laws.forms, root) for name, root in roots.items()}
        for names in _correlated(loadings):
            limits.require("correlated", len(names), "correlated sensors")
            self._condition(names, loadings, angles, equations)

    def _condition(
        self,
        names: Sequence[str],
        loadings: Mapping[str, Mapping[Node, Node]],
        angles: Collection[str],
        equations: Equations,
    ) -> None:
        """Condition each Gaussian sensor on the earlier ones that are present.

        This is a Cholesky factorisation in which an absent sensor's column is zero.
        """
        graph = equations.graph
        factor: dict[str, dict[str, Node]] = {}
        sds: dict[str, Node] = {}
        surprises: dict[str, Node] = {}
        for name in names:
            mean, sd = self.marginals[name].args
            row: dict[str, Node] = {}
            for other, earlier in factor.items():
                rest = graph.dot(loadings[name], loadings[other]) - graph.dot(row, earlier)
                weight = call("where", graph.scalar(f"has:{other}"), rest / sds[other], 0)
                if not weight.equals(0):
                    row[other] = weight
            if row:
                mean = mean + graph.dot(row, surprises)
                left = 1 - graph.dot(row, row) / (sd * sd)
                sd = sd * call("sqrt", call("where", call("lt", left, 1e-12), 0, left))
                what = "the spread that is left, given the sensors correlated with this one,"
                equations.checks.add(sd, "spread", what, (f"observe.{name}", 0))
            self.conditionals[name] = Normal(mean, sd)
            gap = graph.scalar(f"y:{name}") - mean
            gap = call("wrap", gap) if name in angles else gap
            surprises[name] = call("where", graph.scalar(f"has:{name}"), gap / sd, 0)
            factor[name], sds[name] = row, sd


def _expand_shared(roots: Sequence[Node]) -> list[Node]:
    """Write every draw but the inline ones in leaves."""

    def expand(node: Node, args: tuple[Node, ...]) -> Node | None:
        if node.op != "draw" or _is_inline(node):
            return None
        return law_of(node).with_parameters(args).sample(node.value[1])

    return rewrite(roots, expand)


def _loadings(forms: AffineForms, root: Node) -> dict[Node, Node]:
    """Return a sensor's weight on each standard draw of the noise groups."""
    form = forms(root)
    return {leaf: gain for leaf, gain in form.slopes.items() if leaf.op == "gauss"} if form else {}


def _correlated(loadings: Mapping[str, Mapping[Node, Node]]) -> list[list[str]]:
    names = list(loadings)
    first: dict[Node, int] = {}
    links = [(first.setdefault(leaf, i), i) for i, n in enumerate(names) for leaf in loadings[n]]
    return [[names[i] for i in group] for group in components(len(names), links) if len(group) > 1]
