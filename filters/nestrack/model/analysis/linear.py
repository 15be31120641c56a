"""Finds the part of a model that is linear and Gaussian once the rest is given.

The unknowns are the inner columns and the normal draws. Whatever stands under a nonlinear
operation can't be one: a column then becomes outer, and a draw is sampled.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass

from nestrack.model.analysis.memo import once_per_model
from nestrack.model.language.calculus import Affine, AffineForms, tangent
from nestrack.model.language.distributions import Normal, expand_draws
from nestrack.model.language.graph import SPECIAL, Node, readers, walk
from nestrack.model.language.model import Model

_BUDGET = 1_000_000  # Operations that the search may take.
_OPERATIONS = {
    "mul": "a power",
    "div": "a divisor",
    "pow": "a power",
    "where": "a condition",
    **dict.fromkeys(("lt", "le", "eq", "ne"), "a comparison"),
    **dict.fromkeys(("fetch", "cell", "linear", "bilinear"), "a table"),
    **dict.fromkeys(SPECIAL, "a draw"),
}


@dataclass
class LinearMap:
    """The initial values or the transition, as affine in the unknowns.

    A form's offset is its value when each inner column is at `mean:NAME` and each unknown draw is
    0. Offsets and slopes may read the outer columns' new values, and through those the unknowns.
    """

    values: dict[str, Node]
    """Each outer column's new value, and each inner column's offset."""
    inner: dict[str, Affine]
    revealing: dict[str, Affine]
    """The outer columns whose new values tell something about the inner ones."""


@dataclass
class LinearStructure:
    """A model, split for a Kalman filter over the `inner` columns."""

    outer: list[str]
    inner: list[str]
    start: LinearMap
    move: LinearMap
    sensors: dict[str, Affine]
    """The mean of each observation that reads an inner column. All these are normal."""
    obstacles: dict[str, str]
    """For each column that can't be inner, the reason."""
    sampled: str | None
    """The place of an equation that needs random draws; None if one Kalman filter is exact."""


class _Forms(AffineForms):
    """One section's forms. Where a node is not affine, notes the culprits and goes on."""

    _linear = ("neg", "wrap")  # Right up to whole turns, which is how angles are filtered.

    def __init__(
        self,
        roots: Mapping[str, Node],
        outer: Collection[str],
        sampled: Collection[Node],
        linearise: bool,
    ) -> None:
        super().__init__(
            lambda node: (
                (node.op == "state" and node.value not in outer)
                or (node.op == "gauss" and node not in sampled)
            )
        )
        self._linearise = linearise
        self._given = {node for name, node in roots.items() if name in outer}
        self._columns = {node: name for name, node in roots.items() if node.args}
        self._blamed: set[Node] = set()
        self.own: dict[Node, Affine] = {}
        self.nonlinear: list[tuple[Node, str]] = []
        self.products: list[tuple[Node, str]] = []
        self.place = ""

    def at(self, root: Node, place: str) -> Affine:
        """Return a root's form; for an outer column, the one from before it was given."""
        self.place = place
        form = self(root)
        return self.own.get(root) or form or Affine(root, {})

    def unknowns(self, node: Node) -> Collection[Node]:
        form = self._known.get(node)
        return form.slopes if form else ()

    def _form(self, node: Node) -> Affine:
        form = super()._form(node)
        forms = [self._known[x] or Affine(x, {}) for x in node.args] if self._linearise else []
        if any(known.offset is not x for known, x in zip(forms, node.args, strict=False)):
            form = tangent(node, forms)
        elif form is None:
            form = Affine(node, {})
            if node.op == "mul" and node.args[0] is not node.args[1]:
                self.products.append((node, self.place))
            else:
                args = {"div": node.args[1:], "where": node.args[:1]}.get(node.op, node.args)
                where = _OPERATIONS.get(node.op, f"{node.op.removesuffix('_quantile')}()")
                self.nonlinear += [(arg, f"is in {where} in {self.place}") for arg in args]
        elif node.op == "state" and form.slopes:
            form = Affine(node.graph.state(f"mean:{node.value}"), form.slopes)
        if node in self._given and (form.slopes or not self._linearise):
            self.own[node] = form
            return Affine(node, {})
        return form

    def culprits(self, node: Node) -> list[str | Node]:
        """Return the columns and draws that must be given, for this node to be known."""
        found: list[str | Node] = []
        stack = [node]
        while stack:
            node = stack.pop()
            if node in self._blamed or not self.unknowns(node):
                continue
            self._blamed.add(node)
            if node in self._columns or node.op == "state":
                found.append(self._columns.get(node, node.value))
            elif node.op == "gauss":
                found.append(node)
            else:
                stack.extend(node.args)
        return found


class _Search:
    def __init__(self, model: Model, outer: Collection[str]) -> None:
        self.model = model
        self.outer = set(outer)
        self.obstacles: dict[str, str] = {}
        self.sections = {
            section: dict(zip(nodes, expand_draws(list(nodes.values())), strict=True))
            for section, nodes in (("initial", model.initial), ("transition", model.transition))
        }
        self._size = len(walk([*model.transition.values(), *model.log_likelihood.values()]))
        self.sampled: dict[str, set[Node]] = {s: set() for s in (*self.sections, "observe")}

    def run(self) -> LinearStructure:
        while True:
            self.model.graph.charge(self._size)
            passes = {
                s: _Forms(self.sections.get(s, {}), self.outer, d, self.model.spec.linearise)
                for s, d in self.sampled.items()
            }
            forms = {
                section: {
                    c: passes[section].at(x, _place(self.model, section, c))
                    for c, x in roots.items()
                }
                for section, roots in self.sections.items()
            }
            sensors = self._sensors(passes["observe"])
            if self._give_nonlinear(passes) or self._give_factors(passes):
                continue
            if not self._give_certain(forms):
                break
        start, move = (self._map(section, forms[section]) for section in self.sections)
        return LinearStructure(
            [column for column in self.model.columns if column in self.outer],
            [column for column in self.model.columns if column not in self.outer],
            start,
            move,
            sensors,
            self.obstacles,
            _random_place(self.model, "transition", move)
            or _random_place(self.model, "initial", start),
        )

    def _sensors(self, forms: _Forms) -> dict[str, Affine]:
        means = {}
        for name, law in self.model.observe.items():
            place, parameters = self.model.place_of("observe", name), law.parameters()
            reason = f"is seen through {law.kind} noise in {place}"
            if isinstance(law, Normal):
                mean = forms.at(parameters.pop(0), place)
                reason = f"sets the noise level in {place}"
                if mean.slopes:
                    means[name] = mean
                if self.model.spec.linearise:  # The sd is read at the estimate.
                    continue
            forms.nonlinear += [(x, reason) for x in parameters if forms.at(x, place).slopes]
        return means

    def _give(self, section: str, culprits: Collection[str | Node], reason: str) -> bool:
        for culprit in culprits:
            if isinstance(culprit, Node):
                self.sampled[section].add(culprit)
            else:
                self.outer.add(culprit)
                self.obstacles.setdefault(culprit, reason)
        return bool(culprits)

    def _give_nonlinear(self, passes: Mapping[str, _Forms]) -> bool:
        changed = False
        for section, forms in passes.items():
            for node, reason in forms.nonlinear:
                changed |= self._give(section, forms.culprits(node), reason)
        return changed

    def _give_factors(self, passes: Mapping[str, _Forms]) -> bool:
        """Of each product, give the factor that loses the fewest Gaussian columns.

        Between equals, keep a constant: particles never renew their values of one.
        """
        roots = [pair for section in self.sections.values() for pair in section.items()]
        noisy = readers((root for _, root in roots), lambda node: node.op == "gauss")
        gaussian = {column for column, root in roots if root in noisy}

        def loss(unknowns: Collection[Node]) -> tuple[int, int]:
            left = [x for x in unknowns if x.op == "state" and x.value not in self.outer]
            lost = [x for x in left if x.value in gaussian]
            return len(lost), sum(self.model.transition[x.value] is x for x in lost)

        changed = False
        for section, forms in passes.items():
            for product, place in forms.products:
                a, b = product.args
                factor = b if loss(forms.unknowns(b)) < loss(forms.unknowns(a)) else a
                reason = f"is in a product of unknowns in {place}"
                changed |= self._give(section, forms.culprits(factor), reason)
        return changed

    def _give_certain(self, forms: Mapping[str, Mapping[str, Affine]]) -> bool:
        """Make outer the columns that no Gaussian noise reaches, such as a discrete mode."""
        inner = [column for column in self.model.columns if column not in self.outer]
        feeds: dict[str | None, list[str]] = {}
        for column in inner:
            for section in forms.values():
                for unknown in section[column].slopes:
                    feeds.setdefault(unknown.value if unknown.op == "state" else None, []).append(
                        column
                    )
        reached, pending = set(), feeds.pop(None, [])
        while pending:
            reached.add(column := pending.pop())
            pending += feeds.pop(column, [])
        certain = [column for column in inner if column not in reached]
        self.outer.update(certain)
        return bool(certain)

    def _map(self, section: str, forms: Mapping[str, Affine]) -> LinearMap:
        inner = {column: form for column, form in forms.items() if column not in self.outer}
        roots = self.sections[section]
        values = {c: inner[c].offset if c in inner else root for c, root in roots.items()}
        outer = [form for column, form in forms.items() if column not in inner]
        if self.model.spec.linearise:
            values |= {c: form.offset for c, form in forms.items() if not form.slopes}
        read = {unknown for form in inner.values() for unknown in form.slopes}
        # One outer column can reveal the noise of another, so all are kept or none.
        tells = any(x.op == "state" or x in read for form in outer for x in form.slopes)
        revealing = {
            c: form for c, form in forms.items() if tells and c not in inner and form.slopes
        }
        return LinearMap(values, inner, revealing)


def _place(model: Model, section: str, column: str) -> str:
    hidden = column.startswith("~")
    return "a draw that a sensor reads" if hidden else model.place_of(section, column)


def _random_place(model: Model, section: str, linear: LinearMap) -> str | None:
    seen: set[Node] = set()
    for column, value in linear.values.items():
        slopes = linear.inner[column].slopes.values() if column in linear.inner else ()
        nodes = walk([value, *slopes], skip=seen)
        if column in linear.revealing or any(node.op in ("gauss", "uniform") for node in nodes):
            return _place(model, section, column)
        seen.update(nodes)
    return None


def find_linear(model: Model, outer: Collection[str] = ()) -> LinearStructure:
    """Return the structure in which these states are outer, and as few others as can be found.

    Raises ModelError if the model is too dense to analyse.
    """
    return _search(model, outer) if outer else _search_freely(model)


def _search(model: Model, outer: Collection[str] = ()) -> LinearStructure:
    with model.graph.budget(_BUDGET):
        return _Search(model, outer).run()


_search_freely = once_per_model(_search)
