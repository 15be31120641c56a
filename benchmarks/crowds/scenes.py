"""Many targets in clutter, drawn by NumPy alone.

Rows are one second apart. Clutter fills a box of sensor readings. A target that leaves the box
is still detected, and the clutter density there is zero: such a detection must be a target.
"""

# ruff: noqa: B905
import itertools
from dataclasses import dataclass

import numpy as np

MOVE = np.kron([[1.0, 1.0], [0.0, 1.0]], np.eye(2))  # One second of (x, y, vx, vy).


@dataclass
class Scene:
    """Targets of nearly constant velocity, seen by a position sensor or a radar at the origin."""

    scans: int = 100
    at_start: float = 5
    births: float = 0.05
    survival: float = 0.99
    detection: float = 0.9
    clutter: float = 10
    reach: float = 500  # Half the side of the clutter square, or clutter's longest range.
    centre: tuple = (0, 0)  # New targets' mean position,
    spread: float = 150  # its sd,
    speed: float = 3  # and the sd of their velocity on each axis.
    diffusion: float = 0.05  # Velocity variance gained per second.
    sensor_sd: tuple = (5, 5)
    radar: bool = False
    crossing: bool = False  # Exactly `at_start` targets meet halfway; none is born or dies.
    cutoff: float = 30

    def __post_init__(self):
        self.names = ("range", "bearing") if self.radar else ("zx", "zy")
        self.low = np.array([0, -np.pi] if self.radar else [-self.reach] * 2, float)
        self.high = np.array([self.reach, np.pi if self.radar else self.reach], float)
        self.birth_mean = np.array([*self.centre, 0, 0], float)
        self.birth_cov = np.diag(np.repeat([self.spread, self.speed], 2) ** 2.0)
        self.process_cov = self.diffusion * np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(2))
        self.sensor_cov = np.diag(np.square(self.sensor_sd, dtype=float))

    @property
    def session(self):
        """The settings of a Nestrack session for this scene."""
        q, (x, y) = self.diffusion, self.centre
        cov = [[f"{q}*dt^3/3", f"{q}*dt^2/2"], [f"{q}*dt^2/2", f"{q}*dt"]]
        readings = ("hypot(x, y)", "atan2(y, x)") if self.radar else ("x", "y")
        sensors = zip(self.names, readings, self.sensor_sd)
        model = {
            "initial": {"x": f"normal({x}, {self.spread})", "y": f"normal({y}, {self.spread})"}
            | dict.fromkeys(("vx", "vy"), f"normal(0, {self.speed})"),
            "noise": [{"names": [f"w{axis}", f"wv{axis}"], "cov": cov} for axis in "xy"],
            "transition": {axis: f"{axis} + v{axis}*dt + w{axis}" for axis in "xy"}
            | {f"v{axis}": f"v{axis} + wv{axis}" for axis in "xy"},
            "observe": {name: f"normal({reading}, {sd})" for name, reading, sd in sensors},
        } | ({"angles": ["bearing"]} if self.radar else {})
        side = f"uniform({-self.reach}, {self.reach})"
        box = (f"uniform(0, {self.reach})", "uniform(-pi, pi)") if self.radar else (side, side)
        rates = {key: getattr(self, key) for key in ("detection", "survival", "births", "at_start")}
        clutter = {"rate": self.clutter, "observe": dict(zip(self.names, box))}
        return {"model": model, "targets": rates | {"clutter": clutter}}

    def wrap(self, readings):
        """Readings or residuals (..., 2), with any bearing brought within ±π."""
        if not self.radar:
            return readings
        return np.stack([readings[..., 0], (readings[..., 1] + np.pi) % (2 * np.pi) - np.pi], -1)

    def sense(self, positions):
        """Noiseless readings (n, 2) of positions, and their Jacobians (n, 2, 2)."""
        if not self.radar:
            return positions, np.tile(np.eye(2), (len(positions), 1, 1))
        (x, y), distance = positions.T, np.hypot(*positions.T)
        slopes = np.array([[x, y], [-y / distance, x / distance]]) / distance
        return np.column_stack([distance, np.arctan2(y, x)]), slopes.transpose(2, 0, 1)

    def locate(self, readings):
        """The positions (m, 2) that would give these readings."""
        distance, bearing = readings[:, :1], readings[:, 1:]
        return distance * np.hstack([np.cos(bearing), np.sin(bearing)]) if self.radar else readings

    def simulate(self, seed):
        """Rows of shuffled detections, each with its true targets."""
        rng = np.random.default_rng(seed)
        truth, rows = self._meet(rng) if self.crossing else self._roam(rng), []
        for scan, targets in enumerate(truth):
            positions = np.reshape(list(targets.values()), (-1, 2))
            seen = self.sense(positions[rng.random(len(positions)) < self.detection])[0]
            seen = self.wrap(rng.normal(seen, self.sensor_sd))
            false = rng.uniform(self.low, self.high, (rng.poisson(self.clutter), 2))
            mixed = rng.permutation(np.vstack([seen, false])).tolist()
            rows.append({"t": float(scan), "detections": [dict(zip(self.names, z)) for z in mixed]})
            rows[-1]["truth"] = [{"id": k, "x": x, "y": y} for k, (x, y) in targets.items()]
        return rows

    def _move(self, states, rng):
        noise = rng.normal(size=states.shape) @ np.linalg.cholesky(self.process_cov).T
        return states @ MOVE.T + noise

    def _roam(self, rng):
        ids, states, truth, fresh_ids = np.zeros(0, int), np.zeros((0, 4)), [], itertools.count()
        for scan in range(self.scans):
            alive = rng.random(len(ids)) < self.survival
            count = rng.poisson(self.births if scan else self.at_start)
            born = self.birth_mean + rng.normal(size=(count, 4)) @ np.sqrt(self.birth_cov)
            ids = np.append(ids[alive], np.fromiter(fresh_ids, int, count))
            states = np.vstack([self._move(states[alive], rng), born])
            truth.append(by_id(ids, states))
        return truth

    def _meet(self, rng):
        """Paths grown both ways in time from the meeting, so that they keep the process noise."""
        ids = np.arange(int(self.at_start))
        headings = 2 * np.pi * (ids + rng.random()) / len(ids)
        velocities = 2**0.5 * self.speed * np.column_stack([np.cos(headings), np.sin(headings)])
        path = [np.hstack([rng.normal(self.centre, 5, (len(ids), 2)), velocities])]
        reverse = np.array([1, 1, -1, -1])
        while len(path) <= self.scans // 2:
            path.insert(0, self._move(path[0] * reverse, rng) * reverse)
        while len(path) < self.scans:
            path.append(self._move(path[-1], rng))
        return [by_id(ids, states) for states in path]


def by_id(ids, states):
    return dict(zip(ids.tolist(), map(tuple, states[:, :2].tolist())))


SCENES = {
    "sparse": Scene(),
    "crossing": Scene(crossing=True, at_start=8, clutter=20, births=0.01, survival=0.999),
    "faint": Scene(at_start=6, births=0.06, detection=0.6, clutter=40),
    "radar": Scene(  # Targets lie to the west, where the bearing wraps.
        radar=True, at_start=8, births=0.08, clutter=20, reach=1500, centre=(-600, 0), spread=250,
        sensor_sd=(5, 0.02), cutoff=50,
    ),
    "swarm": Scene(scans=30, at_start=300, births=3, clutter=300, reach=3000, spread=900),
}  # fmt: skip
