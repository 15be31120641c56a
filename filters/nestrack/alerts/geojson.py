"""Read and check the GeoJSON polygons of the setting `regions`."""

import hashlib
import re
from collections.abc import Mapping
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import orjson

from nestrack.errors import SettingsError
from nestrack.kernels.core.arrays import Reals
from nestrack.posterior.regions import Region
from nestrack.settings import MOST_VERTICES

_FAULTS = {
    "Self-intersection": "it crosses itself",
    "Ring Self-intersection": "a ring touches itself",
    "Hole lies outside shell": "a hole lies outside the first ring",
    "Holes are nested": "a hole lies within another",
    "Interior is disconnected": "its holes cut it in two",
    "Too few points in geometry component": "a ring has no area",
}
_MOST_IN_A_POLYGON = 50_000  # Checking that a jagged one doesn't cross itself takes quadratic time.
# A change of one rule, and a second tracker of a session, find its regions already built.
_built: WeakValueDictionary[bytes, Region] = WeakValueDictionary()


def read_regions(given: Mapping[str, Mapping[str, Any]]) -> dict[str, Region]:
    regions, count = {}, 0
    for name, shape in given.items():
        digest = hashlib.sha256(orjson.dumps([name, shape])).digest()
        if (region := _built.get(digest)) is None:
            parts = _polygons(f"regions.{name}", shape)
            sizes = {place: sum(map(len, rings)) for place, rings in parts.items()}
            for place, size in sizes.items():
                _check_size(place, size, _MOST_IN_A_POLYGON)
            _check_size("regions", count + sum(sizes.values()), MOST_VERTICES)
            region = _built[digest] = Region(name, _rings_of_union(parts))
        regions[name], count = region, count + (len(region.tree) + 1) // 2
        _check_size("regions", count, MOST_VERTICES)
    return regions


def _check_size(place: str, vertices: int, most: int) -> None:
    if vertices > most:
        raise SettingsError(f"{place}: {vertices:,} vertices; the limit is {most:,}", "limit")


def _polygons(place: str, shape: Any, depth: int = 0) -> dict[str, list[Reals]]:
    """Return the rings of each polygon in a GeoJSON object, by the polygon's place."""
    kind = shape.get("type") if isinstance(shape, Mapping) else None
    if kind == "Feature" and depth < 2:
        return _polygons(f"{place}.geometry", shape.get("geometry"), 2)
    if kind == "FeatureCollection" and not depth:
        features = _listed(f"{place}.features", shape.get("features"), "features")
        found = (_polygons(at, feature, 1) for at, feature in features.items())
        return {at: rings for polygons in found for at, rings in polygons.items()}
    if kind not in ("Polygon", "MultiPolygon"):
        raise SettingsError(f'{place}.type: must be "Polygon" or "MultiPolygon"')
    place, coordinates = f"{place}.coordinates", shape.get("coordinates")
    parts = {place: coordinates} if kind == "Polygon" else _listed(place, coordinates, "polygons")
    return {
        at: [_ring(*each) for each in _listed(at, rings, "rings").items()]
        for at, rings in parts.items()
    }


def _listed(place: str, items: Any, what: str) -> dict[str, Any]:
    if not isinstance(items, list) or not items:
        raise SettingsError(f"{place}: must be a list of {what}")
    return {f"{place}.{at}": item for at, item in enumerate(items)}


def _ring(place: str, positions: Any) -> Reals:
    if not isinstance(positions, list) or len(positions) < 4:
        raise SettingsError(
            f"{place}: must be a ring: 4 or more positions [x, y], the last the same as the first"
        )
    for at, position in enumerate(positions):
        is_pair = isinstance(position, list) and len(position) >= 2
        if not (is_pair and all(type(x) in (int, float) and abs(x) < 1e100 for x in position[:2])):
            raise SettingsError(f"{place}.{at}: must be a position [x, y], of two finite numbers")
    if positions[0][:2] != positions[-1][:2]:
        raise SettingsError(
            f"{place}: the ring is open; end it with its first position, {positions[0][:2]}"
        )
    return np.array([position[:2] for position in positions], float)


def _rings_of_union(parts: Mapping[str, list[Reals]]) -> list[Reals]:
    """Return rings that have the area on their left. Polygons may overlap, and run either way."""
    import shapely  # Most sessions have no regions.

    polygons = [shapely.Polygon(rings[0], rings[1:]) for rings in parts.values()]
    for place, polygon in zip(parts, polygons, strict=True):
        if not polygon.is_valid:
            reason = shapely.is_valid_reason(polygon)
            if found := re.fullmatch(r"(.*)\[(\S+) (\S+)\]", reason):
                reason = f"{_FAULTS.get(found[1], found[1].lower())} at [{found[2]}, {found[3]}]"
            raise SettingsError(f"{place}: {reason}")
    if len(polygons) > 1:
        polygons = list(shapely.get_parts(shapely.union_all(polygons)))
    return [
        np.array(ring.coords)[:: 1 if ring.is_ccw == (at == 0) else -1]
        for polygon in polygons
        for at, ring in enumerate([polygon.exterior, *polygon.interiors])
    ]
