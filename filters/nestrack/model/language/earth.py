"""Distances on the Earth."""

import math

from nestrack.model.language.graph import Node, call

# The WGS 84 ellipsoid.
_RADIUS, _FLATTENING = 6_378_137.0, 1 / 298.257223563
_HALF_DEGREE = math.pi / 360


def distance(lat1: Node, lon1: Node, lat2: Node, lon2: Node) -> Node:
    """Return the metres between two places in degrees, by Andoyer and Lambert's formula.

    It corrects the great circle to first order in the flattening.
    """
    halves = [_HALF_DEGREE * x for x in (lat1 + lat2, lat1 - lat2, lon1 - lon2)]
    sin_mid, sin_lat, sin_lon = (call("sin", x) ** 2 for x in halves)
    cos_mid, cos_lat, cos_lon = (call("cos", x) ** 2 for x in halves)
    near = sin_lat * cos_lon + cos_mid * sin_lon
    far = cos_lat * cos_lon + sin_mid * sin_lon
    angle = call("atan2", call("sqrt", near), call("sqrt", far))
    thrice = 3 * call("sqrt", near * far)
    correction = (thrice - angle) * sin_mid * cos_lat / call("max", far, 1e-300)
    correction -= (thrice + angle) * cos_mid * sin_lat / call("max", near, 1e-300)
    return _RADIUS * (2 * angle + _FLATTENING * correction)
