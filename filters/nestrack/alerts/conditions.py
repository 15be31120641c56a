"""Turn the text of conditions into nodes. They read what outputs may, and call regions."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from nestrack.errors import ModelError, SettingsError
from nestrack.kernels.posterior.polygons import EAST, NORTH, SOUTH, WEST
from nestrack.model import Model, ModelLimits
from nestrack.model.language.equations import Equations
from nestrack.model.language.functions import DISTRIBUTIONS, SIGNATURES
from nestrack.model.language.graph import Graph, Node, call, leaves, rewrite
from nestrack.model.language.indices import Declarations
from nestrack.model.language.names import NAME
from nestrack.model.language.scope import Scope
from nestrack.model.language.spec import TableSpec
from nestrack.posterior.intervals import is_condition
from nestrack.posterior.regions import REGION, Region

# How far a coordinate of that name may go. Longitudes may also run from 0 to 360.
_RANGES = {"lat": ("latitude", 90), "lon": ("longitude", 360)}
_OUTPUT = "condition_{}_"


def read_conditions(
    model: Model,
    regions: Mapping[str, Region],
    texts: Mapping[str, str],
    limits: ModelLimits | None = None,
) -> list[Node]:
    """Return a node for each text: 1 where the text is not 0. Its key names it in errors."""
    limits, spec, graph = limits or ModelLimits(), model.spec, Graph()
    _check_names(Scope(Declarations(spec, limits)), regions)
    places = {_OUTPUT.format(at): place for at, place in enumerate(texts)}
    # To the language, conditions are more outputs, and regions are more tables.
    outputs = spec.outputs | dict(zip(places, texts.values(), strict=True))
    tables: dict[str, Any] = {**model.tables, **regions}
    spec = spec.model_copy(
        update={"outputs": outputs, "tables": dict.fromkeys(tables, TableSpec())}
    )
    try:
        with graph.budget(limits.nodes):
            found = Equations(Declarations(spec, limits), tables, graph).section("outputs")
    except ModelError as error:
        for name, place in places.items():
            if error.equation == f"outputs.{name}":
                detail = error.detail.replace(f"outputs.{name}", place, 1)
                detail = detail.replace("is a table; to look a value up,", "is a function;")
                where = {"equation": place, "position": error.position, "text": error.text}
                raise ModelError(detail, error.code, **where) from None  # type: ignore[arg-type]
        raise

    nodes = []
    for name, place in places.items():
        if (node := found.get(name)) is None:
            raise SettingsError(f"{place}: must be one number, such as a comparison")
        if not leaves([node], "state", "scalar"):
            raise SettingsError(f"{place}: reads nothing that can change")
        if leaves([side for each in leaves([node], REGION) for side in each.args], REGION):
            raise SettingsError(f"{place}: a region's coordinates can't read a region")
        nodes.append(node if is_condition(node) else call("ne", node, 0))
    return rewrite(nodes, lambda node, args: _with_period(model, node, args))


def _check_names(scope: Scope, regions: Mapping[str, Region]) -> None:
    for name in regions:
        if not NAME.fullmatch(name):
            problem = "a name must start with a letter, and go on with letters, digits and _"
        elif name in scope.sections:
            problem = "the model already has this name"
        elif name in SIGNATURES or name in DISTRIBUTIONS or name == "next":
            problem = "this is a word of the model language; choose another name"
        else:
            continue
        raise SettingsError(f"regions.{name}: {problem}")


def _state_name(node: Node) -> str | None:
    return node.value if node.op == "state" else None


def _with_period(model: Model, node: Node, args: tuple[Node, ...]) -> Node | None:
    """Let a region that is called with a longitude or an angle repeat round the circle."""
    if node.op != REGION:
        return None
    name = _state_name(args[0])
    is_longitude = name == "lon" and _state_name(args[1]) == "lat"
    period = math.tau if name in model.angles else 360.0 if is_longitude else 0.0
    region: Region = node.value[0]
    return region(args[0], args[1], period)


def check_ranges(model: Model, regions: Mapping[str, Region], nodes: Sequence[Node]) -> None:
    """Refuse regions that lie off the Earth. One that no node calls is taken to be on the map."""
    calls = [(x.value[0], tuple(map(_state_name, x.args))) for x in leaves(nodes, REGION)]
    if {"lat", "lon"} <= set(model.states):
        called = {region for region, _ in calls}
        calls += [(region, ("lon", "lat")) for region in regions.values() if region not in called]
    for region, names in calls:
        if set(names) != {"lat", "lon"} or model.angles & {"lat", "lon"}:
            continue
        for at, (name, ends) in enumerate(zip(names, ((WEST, EAST), (SOUTH, NORTH)), strict=True)):
            word, most = _RANGES[str(name)]
            if abs(worst := max(region.tree[0, list(ends)], key=abs)) > most:
                raise SettingsError(
                    f"regions.{region.name}: its {('first', 'second')[at]} coordinate is the {word}"
                    f" in {region.name}({names[0]}, {names[1]}), and {worst:g} is out of range;"
                    " are they swapped? GeoJSON has [longitude, latitude]"
                )
