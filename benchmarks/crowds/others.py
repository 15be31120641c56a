"""Scenes beyond a flat position sensor, drawn by `simulate`. The reference can't run these."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from nestrack import simulate

Rows = list[dict[str, Any]]


class Other(NamedTuple):
    model: dict[str, Any]
    targets: dict[str, Any]
    cutoff: float = 30
    scans: int = 80
    dt: float = 1.0
    edit: Callable[[Rows, np.random.Generator], Rows] = lambda rows, _: rows

    @property
    def session(self) -> dict[str, Any]:
        return {"model": self.model, "targets": self.targets}

    def simulate(self, seed: int) -> Rows:
        rows = simulate(self.model, self.scans, seed=seed, dt=self.dt, targets=self.targets)
        return self.edit(list(rows), np.random.default_rng(seed))


def moving(places: dict[str, str], speed: str = "normal(0, 3)", **sections: Any) -> dict[str, Any]:
    """Return a model of nearly constant velocity along the axes of `places`."""
    cov = [["0.05*dt^3/3", "0.05*dt^2/2"], ["0.05*dt^2/2", "0.05*dt"]]
    return {
        "initial": places | {f"v{axis}": speed for axis in places},
        "noise": [{"names": [f"w{axis}", f"wv{axis}"], "cov": cov} for axis in places],
        "transition": {axis: f"{axis} + v{axis}*dt + w{axis}" for axis in places}
        | {f"v{axis}": f"v{axis} + wv{axis}" for axis in places},
        "observe": {f"z{axis}": f"normal({axis}, 5)" for axis in places},
    } | sections


def among(rate: float, observe: dict[str, str], **others: Any) -> dict[str, Any]:
    usual = {"detection": 0.9, "survival": 0.99, "births": 0.05, "at_start": 5}
    return usual | {"clutter": {"rate": rate, "observe": observe}} | others


def _at_uneven_times(rows: Rows, generator: np.random.Generator) -> Rows:
    return [row for row in rows if generator.random() < 0.25]


def _in_turn(rows: Rows, _: np.random.Generator) -> Rows:
    """Let a radar and a position sensor take every other scan."""
    for number, row in enumerate(rows):
        names = ("range", "bearing") if number % 2 else ("zx", "zy")
        row["detections"] = [{name: z[name] for name in names} for z in row["detections"]]
    return rows


_NEAR = dict.fromkeys("xy", "normal(0, 150)")
_ANYWHERE = dict.fromkeys("xy", "uniform(-500, 500)")
_SQUARE = dict.fromkeys(("zx", "zy"), "uniform(-700, 700)")
_RADAR = {"range": "normal(hypot(x, y), 5)", "bearing": "normal(atan2(y, x), 0.02)"}
_DISC = {"range": "uniform(0, 1000)", "bearing": "uniform(-pi, pi)"}
_CIRCLING = {"sx": "400*cos(t/10)", "sy": "400*sin(t/10)"}
_TURNING = {
    "initial": _NEAR | {"speed": "normal(8, 1)", "heading": "uniform(-pi, pi)", "mode": "0"},
    "let": {"turn": "0.2*((next(mode) == 1) - (next(mode) == 2))"},
    "transition": {
        "mode": "categorical(where(mode == 0, 18, 3), where(mode == 1, 17, mode == 0), "
        "where(mode == 2, 17, mode == 0))",
        "heading": "heading + turn*dt + normal(0, 0.01)",
        "speed": "normal(speed, 0.1)",
        "x": "x + speed*cos(heading + turn*dt/2)*dt",
        "y": "y + speed*sin(heading + turn*dt/2)*dt",
    },
    "observe": {"zx": "normal(x, 3)", "zy": "normal(y, 3)"},
    "angles": ["heading"],
}
_DRIFTING = {
    "initial": _NEAR | dict.fromkeys(("vx", "vy"), "normal(0, 3)"),
    "rates": {"x": "vx", "y": "vy", "vx": "-0.05*vy", "vy": "0.05*vx - 0.002*vy*abs(vy)"},
    "diffusion": {"vx": 0.2, "vy": 0.2},
    "observe": {"zx": "normal(x, 5)", "zy": "normal(y, 5)"},
}

OTHERS = {
    "uniform priors": Other(moving(_ANYWHERE, "uniform(-5, 5)"), among(10, _SQUARE)),
    "radar amid its targets": Other(
        moving(_ANYWHERE, observe=_RADAR, angles=["bearing"]), among(20, _DISC), 50
    ),
    "radar in 3-D": Other(
        moving(
            _NEAR | {"z": "normal(300, 50)"},
            observe={
                "range": "normal(sqrt(x^2 + y^2 + z^2), 5)",
                "bearing": _RADAR["bearing"],
                "elevation": "normal(atan2(z, hypot(x, y)), 0.02)",
            },
            angles=["bearing"],
        ),
        among(30, _DISC | {"elevation": "uniform(0, pi/2)"}),
    ),
    "bearings from a moving sensor": Other(
        moving(
            _NEAR,
            "normal(0, 1)",
            let=_CIRCLING,
            observe={"bearing": "normal(atan2(y - sy, x - sx), 0.01)"},
            angles=["bearing"],
        ),
        among(2, {"bearing": _DISC["bearing"]}, at_start=3, births=0.02),
        100,
    ),
    "ranges from a moving sensor": Other(
        moving(
            _NEAR,
            "normal(0, 1)",
            let=_CIRCLING,
            observe={"range": "normal(hypot(x - sx, y - sy), 3)"},
        ),
        among(1, {"range": _DISC["range"]}, at_start=2, births=0.02),
        100,
    ),
    "a moving field of view": Other(
        moving(dict.fromkeys("xy", "normal(0, 300)"), let={"sx": "200*sin(t/20)"}),
        among(
            10,
            {"zx": "uniform(sx - 270, sx + 270)", "zy": "uniform(-270, 270)"},
            detection="0.9*(hypot(x - sx, y) < 250)",
            at_start=15,
            births=0.15,
        ),
    ),
    "manoeuvres by a mode": Other(_TURNING, among(10, _SQUARE)),
    "two sensors": Other(
        moving(_NEAR, observe=moving(_NEAR)["observe"] | _RADAR, angles=["bearing"]),
        among(10, _SQUARE | _DISC),
        scans=160,
        dt=0.5,
        edit=_in_turn,
    ),
    "uneven times": Other(moving(_NEAR), among(10, _SQUARE), 30, 320, 0.5, _at_uneven_times),
    "heavy tails": Other(
        moving(_NEAR, observe={"zx": "student_t(3, x, 4)", "zy": "student_t(3, y, 4)"}),
        among(10, _SQUARE),
    ),
    "rates": Other(_DRIFTING, among(10, _SQUARE)),
}
