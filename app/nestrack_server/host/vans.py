"""The demo's fleet: vans that drive round a grid of streets, with noisy GPS fixes."""

import math
import random
from collections.abc import Iterator
from itertools import count
from typing import Any

# The middle of Salt Lake City, whose streets run north and east, a block apart.
_LAT, _LON = 40.7606, -111.8911
_BLOCK = 241.0  # Metres.
_REACH = (4, 3)  # Blocks that a van may go east or west, and north or south.
_METRES_PER_DEGREE = 111_050.0
_VANS, _FIX_SD, _PERIOD = 12, 5.0, 2.0  # The last in seconds between a van's fixes.
_DIRECTIONS = ((1, 0), (0, 1), (-1, 0), (0, -1))


def _place(east: float, north: float) -> tuple[float, float]:
    """Return the longitude and latitude of a point so many metres from the middle."""
    shrink = math.cos(math.radians(_LAT))
    return _LON + east / (_METRES_PER_DEGREE * shrink), _LAT + north / _METRES_PER_DEGREE


_CORNERS = [(-1.5, -1.5), (1.5, -1.5), (1.5, 0.5), (0.5, 1.5), (-1.5, 1.5), (-1.5, -1.5)]
SETTINGS: dict[str, Any] = {
    "model": "gps",
    "fleet": {},
    "regions": {
        "centre": {
            "type": "Polygon",
            "coordinates": [[list(_place(x * _BLOCK, y * _BLOCK)) for x, y in _CORNERS]],
        }
    },
    "alerts": {"in_centre": {"when": "centre(lon, lat)"}, "no_signal": {"silent": 20}},
}


def _route(draw: random.Random) -> Iterator[tuple[float, float]]:
    """Yield a van's place in metres at each fix. It slows down at every crossing."""
    crossing = [draw.randint(-reach, reach) for reach in _REACH]
    direction, covered, top_speed = (0, 0), draw.uniform(0, _BLOCK), draw.uniform(9, 14)
    while True:
        allowed = [
            way
            for way in _DIRECTIONS
            if way != (-direction[0], -direction[1])
            and all(abs(crossing[axis] + way[axis]) <= _REACH[axis] for axis in (0, 1))
        ]
        direction = draw.choice(allowed)
        while covered < _BLOCK:
            east, north = (crossing[axis] * _BLOCK + covered * direction[axis] for axis in (0, 1))
            yield east, north
            covered += _PERIOD * top_speed * (0.3 + 0.7 * math.sin(math.pi * covered / _BLOCK))
        covered -= _BLOCK
        crossing = [crossing[axis] + direction[axis] for axis in (0, 1)]


def drive(start: float) -> Iterator[tuple[float, list[dict[str, Any]]]]:
    """Yield each time from `start` on, with its rows. One van's signal comes and goes."""
    draw = random.Random(1)
    routes = [_route(draw) for _ in range(_VANS)]
    for step in count():
        t, rows = round(start + step * _PERIOD, 3), []
        for number, route in enumerate(routes, 1):
            east, north = next(route)
            if number == _VANS and step * _PERIOD % 150 > 90:
                continue
            fix = _place(draw.gauss(east, _FIX_SD), draw.gauss(north, _FIX_SD))
            values, truth = ({"lon": lon, "lat": lat} for lon, lat in (fix, _place(east, north)))
            names = {"key": f"van-{number:02}", "label": f"Van {number}"}
            rows.append({**names, "t": t, "values": values, "truth": truth})
        yield t, rows
