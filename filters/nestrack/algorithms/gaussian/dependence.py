"""How expressions depend on the variables that a Gaussian is spread over."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence

from nestrack.model import Model
from nestrack.model.language.graph import Node, readers, walk

_LINEAR = ("add", "sub", "neg")
_JUMPS = frozenset({"lt", "le", "eq", "ne", "sign", "floor"})
_MONOTONE = frozenset(
    {"add", "sub", "mul", "div", "neg", "min", "max", "sqrt"}
    | {"exp", "expm1", "log", "log1p", "tanh", "atan", "erf", "logistic"}
)


def curved_variables(
    roots: Iterable[Node], variables: Sequence[Node], linear_ops: Collection[str] = _LINEAR
) -> list[int]:
    """Return the numbers of the variables that the roots are not linear in."""
    masks = {variable: 1 << number for number, variable in enumerate(variables)}
    curved = 0
    for node in walk(roots):
        read = [masks[arg] for arg in node.args]
        masks.setdefault(node, 0)
        for mask in read:
            masks[node] |= mask
        linear = (
            node.op in linear_ops
            or (node.op == "mul" and not all(read))
            or (node.op == "div" and not read[1])
            or (node.op == "where" and not read[0])
        )
        curved |= masks[node] if read and not linear else 0
    return [number for number in range(len(variables)) if curved >> number & 1]


def is_plainly_nonlinear(model: Model) -> bool:
    """Tell whether a state that starts uncertain enters nonlinearly. A full search takes longer."""
    if model.spec.linearise:
        return False
    uncertain = [model.graph.state(name) for name, root in model.initial.items() if root.varying]
    sensed = [node for law in model.observe.values() for node in law.parameters()]
    roots = [*model.transition.values(), *sensed]
    return bool(curved_variables(roots, uncertain, (*_LINEAR, "wrap")))


def _reached(sections: Sequence[Mapping[str, Node]], is_source: Callable[[Node], bool]) -> set[str]:
    """Return the columns that read a source, at once or through other columns."""
    bits = {column: 2 << number for number, column in enumerate(sections[-1])}
    masks: dict[Node, int] = {}
    for node in walk(root for section in sections for root in section.values()):
        mask = is_source(node) | (bits.get(node.value, 0) if node.op == "state" else 0)
        for arg in node.args:
            mask |= masks[arg]
        masks[node] = mask
    found, earlier = 1, 0
    while found != earlier:
        earlier = found
        for section in sections:
            for column, root in section.items():
                found |= bits[column] if masks[root] & found else 0
    return {column for column, bit in bits.items() if found & bit}


def mode_columns(sections: Sequence[Mapping[str, Node]], chosen: Collection[Node]) -> set[str]:
    """Return the columns that choices reach and no noise does, other than running totals."""
    modes = _reached(sections, chosen.__contains__) if chosen else set()
    if modes := modes and modes - _reached(sections, lambda node: node.op == "gauss"):
        totals = {root for column, root in sections[-1].items() if _accumulates(column, root)}
        modes -= _reached(sections, totals.__contains__)
    return modes


def known_columns(sections: Sequence[Mapping[str, Node]]) -> set[str]:
    """Return the columns that no draw reaches, such as a running average of an input."""
    columns = set(sections[-1])
    return columns - _reached(
        sections, lambda x: x.varying and not x.args and x.value not in columns
    )


def _accumulates(column: str, root: Node) -> bool:
    carrying = {root.graph.state(column)}
    for node in walk([root]):
        values = node.args[1:] if node.op == "where" else () if node.op in _JUMPS else node.args
        if not carrying.isdisjoint(values):
            if node.op in ("add", "sub") and all(arg.op != "const" for arg in node.args):
                return True
            carrying.add(node)
    return False


def thresholds_noise(roots: Collection[Node], continuous: Collection[Node]) -> bool:
    """Tell whether pure noise is compared or rounded, which is a discrete draw in disguise."""
    noisy = readers(roots, lambda node: node.op == "gauss")
    spread = readers(roots, continuous.__contains__)
    return any(node.op in _JUMPS and node not in spread for node in noisy)


def innermost_index(node: Node, spread: Collection[Node]) -> Node:
    """Return the deepest number that a node is a monotone function of, given which nodes vary."""
    while node.op in _MONOTONE:
        varying = [arg for arg in node.args if arg in spread]
        if len(varying) != 1:
            break
        (node,) = varying
    return node
