"""Models of hundreds of states, each with simulated rows and a reference filter in NumPy."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

DT = 0.05
Moments = tuple[np.ndarray, np.ndarray]


class Problem(NamedTuple):
    spec: dict[str, Any]
    readings: np.ndarray
    """(rows, sensors); NaN is missing."""
    truth: np.ndarray
    """(rows, states)"""
    reference: Callable[[], Moments]
    pace: float = DT

    def rows(self) -> list[dict[str, Any]]:
        return [
            {"t": k * self.pace, "values": {f"y[{j}]": y for j, y in enumerate(row) if y == y}}
            for k, row in enumerate(self.readings.tolist())
        ]

    def score(self, moments: Moments, burn: int = 40) -> tuple[float, float]:
        """Return the RMSE, and how often the truth lies in the 95% band."""
        states = self.truth.shape[1]
        errors, stds = (moments[0][:, :states] - self.truth)[burn:], moments[1][burn:, :states]
        return float(np.sqrt((errors**2).mean())), float((abs(errors) <= 1.96 * stds).mean())


def _lorenz_move(x: np.ndarray, noise: float, rng: np.random.Generator) -> np.ndarray:
    def rate(x: np.ndarray) -> np.ndarray:
        return (np.roll(x, -1, 0) - np.roll(x, 2, 0)) * np.roll(x, 1, 0) - x + 8

    a = rate(x)
    b = rate(x + DT / 2 * a)
    c = rate(x + DT / 2 * b)
    moved = x + DT / 6 * (a + 2 * b + 2 * c + rate(x + DT * c))
    return moved + noise * DT**0.5 * rng.normal(size=x.shape)


def lorenz96(size: int, seed: int, steps: int = 150, every: int = 2, noise: float = 0.1) -> Problem:
    """Lorenz-96, with one state in `every` observed. The start is known to within 1."""
    rng = np.random.default_rng(seed)
    start = rng.normal(2, 1, size)
    for _ in range(200):
        start = _lorenz_move(start, noise, rng)
    ahead, back, last = (f"x[mod(k {shift}, {size})]" for shift in ("+ 1", "- 2", "- 1"))
    spec = {
        "indices": {"k": size, "j": size // every},
        "params": {"start": start.tolist()},
        "initial": {"x[k]": "normal(start[k], 1)"},
        "rates": {"x[k]": f"({ahead} - {back})*{last} - x[k] + 8"},
        "diffusion": {"x[k]": noise} if noise else {},
        "max_step": DT * 1.001,
        "observe": {"y[j]": f"normal(x[{every}*j], 1)"},
    }
    truth = [rng.normal(start, 1)]
    for _ in range(steps - 1):
        truth.append(_lorenz_move(truth[-1], noise, rng))
    readings = rng.normal(np.array(truth)[:, ::every], 1)
    return Problem(spec, readings, np.array(truth), lambda: _ring(start, readings, every, noise))


def _ring(start: np.ndarray, readings: np.ndarray, every: int, noise: float) -> Moments:
    """A serial square-root filter of 40 members, which is told its reach and its inflation."""
    members, reach, inflation = 40, 7.0, 1.015
    rng, out = np.random.default_rng(0), []
    cloud = start[:, None] + rng.normal(size=(len(start), members))
    most = min(3 * int(reach), (len(start) - 1) // 2)
    offsets = np.arange(-most, most + 1)
    taper = np.exp(-((offsets / reach) ** 2) / 2)
    for k, row in enumerate(readings.tolist()):
        cloud = _lorenz_move(cloud, noise, rng) if k else cloud
        mean = cloud.mean(1)
        apart = (cloud - mean[:, None]) * inflation
        for j, reading in enumerate(row):
            near, seen = (every * j + offsets) % len(start), apart[every * j].copy()
            spread = seen @ seen / (members - 1) + 1
            gain = taper * (apart[near] @ seen) / (members - 1) / spread
            mean[near] += gain * (reading - mean[every * j])
            apart[near] -= np.outer(gain, seen) / (1 + spread**-0.5)
        cloud = mean[:, None] + apart
        out.append((mean, apart.std(1, ddof=1)))
    means, stds = np.moveaxis(out, 1, 0)
    return means, stds


def plate(
    side: int,
    seed: int,
    steps: int = 150,
    sensors: int = 40,
    wind: float = 0.15,
    keep: float = 0.98,
    smooth: bool = False,
    sd: float = 0.2,
) -> Problem:
    """Heat that spreads and drifts over a square plate, with a few thermometers at random places.

    With `smooth`, each cell shares its noise with its neighbours. The reference is exact.
    """
    rng, size, mixing, kick = np.random.default_rng(seed), side * side, 0.15, 0.3
    cells = np.arange(size).reshape(side, side)
    padded = np.pad(cells, 1, "edge")
    around = [padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:]]
    shares = keep * np.array([1 - 4 * mixing - wind, mixing + wind, mixing, mixing, mixing])
    stencil = np.stack([cells, *around], axis=2).reshape(size, 5)
    places = rng.choice(size, sensors, replace=False)
    kicks = [kick / 5**0.5] * 5 if smooth else [kick]
    move, noise = np.zeros((size, size)), np.zeros((size, size))
    transition = {}
    for cell, near in enumerate(stencil):
        np.add.at(move[cell], near, shares)
        np.add.at(noise[cell], near[: len(kicks)], kicks)
        terms = [f"{share}*c{other}" for share, other in zip(shares, near, strict=True)]
        terms += [f"{share}*w{other}" for share, other in zip(kicks, near, strict=False)]
        transition[f"c{cell}"] = " + ".join(terms)
    spec = {
        "noise": [{"names": [f"w{cell}"], "cov": [[1]]} for cell in range(size)],
        "indices": {"j": sensors},
        "initial": dict.fromkeys(transition, "normal(0, 1)"),
        "transition": transition,
        "observe": {f"y[{j}]": f"normal(c{cell}, {sd})" for j, cell in enumerate(places)},
    }
    truth = [rng.normal(size=size)]
    for _ in range(steps - 1):
        truth.append(move @ truth[-1] + noise @ rng.normal(size=size))
    readings = rng.normal(np.array(truth)[:, places], sd)

    def kalman() -> Moments:
        mean, covariance, out, added = np.zeros(size), np.eye(size), [], noise @ noise.T
        for k, row in enumerate(readings):
            if k:
                for _ in range(2):
                    covariance = np.einsum("s,csk->kc", shares, covariance[stencil])
                mean, covariance = move @ mean, covariance + added
            total = covariance[np.ix_(places, places)] + sd**2 * np.eye(sensors)
            gain = np.linalg.solve(total, covariance[places]).T
            mean = mean + gain @ (row - mean[places])
            covariance = covariance - gain @ covariance[places]
            out.append((mean, np.sqrt(covariance.diagonal())))
        means, stds = np.moveaxis(out, 1, 0)
        return means, stds

    return Problem(spec, readings, np.array(truth), kalman, 1.0)
