"""The built-in models. All are written in the model language; most are files in `builtin/`."""

import json
from importlib import resources
from typing import Any

from nestrack.errors import ModelError
from nestrack.model.language.names import suggestion

_NAMES = (
    "constant-velocity",
    "coordinated-turn",
    "radar",
    "radar-scans",
    "boxes",
    "beacon-ranging",
    "wheeled-robot",
    "gps",
    "imu-gnss",
    "ahrs",
    "ins",
    "terrain",
    "battery",
    "epidemic",
    "stochastic-volatility",
    "lorenz-96",
    "common-cause",
    "dpf-2d",
    "dpf-2d-ahmed",
    "dpf-4d",
    "growth",
    "johansen-toy",
    "ring-linear",
    "ring-nonlinear",
)


def builtin_names() -> list[str]:
    """Return the names of the built-in models."""
    return list(_NAMES)


def builtin_spec(name: str) -> dict[str, Any]:
    """Return a built-in model as a new JSON-safe object, or raise ModelError."""
    if name not in _NAMES:
        raise ModelError(f"no built-in model is called {name[:60]!r}{suggestion(name, _NAMES)}")
    if name.startswith("ring-"):
        return ring(50, nonlinear=name == "ring-nonlinear")
    file = resources.files(__package__) / "builtin" / f"{name}.json"
    return dict(json.loads(file.read_text(encoding="utf-8")))


def ring(size: int, nonlinear: bool = False) -> dict[str, Any]:
    """Return a ring of coupled states, from Djurić and Bugallo (2015)."""
    if nonlinear:
        sensor = "normal(x{after}, sensor_sd*exp(x{i}/2))"
        seen = "Each sensor sees one state, with a noise level set by its neighbour"
    else:
        sensor = "normal(2*x{i} + x{after}, sensor_sd)"
        seen = "Each sensor sees a weighted sum of two neighbours"
    places = range(1, size + 1)
    return {
        "description": f"A ring of {size} coupled states (Djurić and Bugallo, 2015). {seen}.",
        "params": {"process_sd": 1, "sensor_sd": 1},
        "initial": {f"x{i}": "normal(0, 1)" for i in places},
        "transition": {
            f"x{i}": f"normal(0.7*x{i} - 0.3*x{i - 1 or size}, process_sd)" for i in places
        },
        "observe": {f"y{i}": sensor.format(i=i, after=i % size + 1) for i in places},
    }
