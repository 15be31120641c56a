"""Plain models, and what really happens to their targets and sensors. No model knows of it."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np


@dataclass
class Plain:
    """One model twice: in the model language, and as functions for the truth."""

    spec: dict
    scored: list[str]
    mean: list[float]
    spread: list[float]
    move: Callable  # A state, dt and white noises to the next state.
    noises: int
    sense: Callable  # A state to its readings.
    sensor_sd: list[float]


def _vehicle(observe, sense, sensor_sd, x=0, y=0):
    initial = {"x": f"normal({x}, 30)", "y": f"normal({y}, 30)"}
    initial |= {"vx": "normal(0, 8)", "vy": "normal(0, 8)"}
    transition = {p: f"{p} + (v{p} + next(v{p}))/2*dt" for p in "xy"}
    transition |= {f"v{p}": f"normal(v{p}, accel_sd*sqrt(dt))" for p in "xy"}
    spec = {"params": {"accel_sd": 0.2}, "initial": initial, "transition": transition}

    def move(state, dt, white):
        velocity = state[2:] + 0.2 * np.sqrt(dt) * white
        return np.r_[state[:2] + (state[2:] + velocity) / 2 * dt, velocity]

    spec["observe"] = observe
    return Plain(spec, ["x", "y"], [x, y, 0, 0], [30, 30, 8, 8], move, 2, sense, sensor_sd)


CAR = _vehicle({"gx": "normal(x, 3)", "gy": "normal(y, 3)"}, lambda s: s[:2], [3, 3])
ROBUST_CAR = _vehicle({f"g{p}": f"student_t(4, {p}, 3)" for p in "xy"}, lambda s: s[:2], [3, 3])
RADAR = _vehicle(
    {"range": "normal(hypot(x, y), 5)", "bearing": "normal(atan2(y, x), 0.0005)"},
    lambda s: np.array([np.hypot(s[0], s[1]), np.arctan2(s[1], s[0])]), [5, 0.0005], 15000, 4000,
)  # fmt: skip
TANK = Plain(
    {
        "params": {"float_sd": 0.5},
        "initial": {"level": "normal(100, 5)", "leak": "normal(0, 0.5)"},
        "transition": {"level": "level - leak*dt", "leak": "normal(leak, 0.01*sqrt(dt))"},
        "observe": {
            "float": "normal(level, float_sd)",
            "sonar": "normal(level, 1)",
            "pressure": "normal(level, 1)",
        },
    },
    ["level"], [100, 0], [5, 0.5],
    lambda s, dt, w: np.array([s[0] - s[1] * dt, s[1] + 0.01 * np.sqrt(dt) * w[0]]), 1,
    lambda s: s[[0, 0, 0]], [0.5, 1, 1],
)  # fmt: skip
ROOM = Plain(
    {
        "initial": {"air": "normal(20, 2)", "heat": "normal(0, 0.05)"},
        "transition": {
            "air": "air + (heat - (air - 20)/30)*dt",
            "heat": "normal(heat, 0.002*sqrt(dt))",
        },
        "observe": {"thermistor": "normal(10*exp((20 - air)/25), 0.05)"},
    },
    ["air"], [20, 0], [2, 0.05],
    lambda s, dt, w: s + np.r_[(s[1] - (s[0] - 20) / 30) * dt, 0.002 * np.sqrt(dt) * w], 1,
    lambda s: 10 * np.exp((20 - s[:1]) / 25), [0.05],
)  # fmt: skip


def _grow(state, dt, white):
    size = 100 / (1 + (100 / state[0] - 1) * np.exp(-0.02 * dt))
    return size + 0.1 * np.sqrt(dt) * white


CULTURE = Plain(
    {
        "initial": {"cells": "normal(20, 2)"},
        "rates": {"cells": "0.02*cells*(1 - cells/100)"},
        "diffusion": {"cells": 0.1},
        "observe": {"density": "normal(cells, 1)"},
    },
    ["cells"], [20], [2], _grow, 1, lambda s: s, [1],
)  # fmt: skip


@dataclass
class Script:
    """What really happens, row by row. A surprise edits it."""

    rng: np.random.Generator
    gaps: np.ndarray  # (rows,): the time since the row before.
    process: np.ndarray  # (rows, noises): white noise, or more.
    kicks: np.ndarray  # (rows, states): added to the state.
    errors: np.ndarray  # (rows, readings): in units of the stated sd.
    copied: np.ndarray = field(init=False)  # (rows, readings): whether it repeats the last.

    def __post_init__(self):
        self.copied = np.zeros(self.errors.shape, bool)

    def spells(self, length, every):
        starts = range(every // 2, len(self.errors) - length, every)
        return [
            slice(k, k + length) for k in starts + self.rng.integers(every // 4, size=len(starts))
        ]

    def direction(self, size):
        white = self.rng.normal(size=size)
        return white / np.linalg.norm(white)


def manoeuvres(size, length=12, every=70):
    def edit(s):
        for spell in s.spells(length, every):
            s.process[spell] += size * s.direction(s.process.shape[1])

    return edit


def kicks(states, size, every=100):
    def edit(s):
        for spell in s.spells(1, every):
            s.kicks[spell, states] += size * s.direction(len(states))

    return edit


def spikes(size, share):
    def edit(s):
        s.errors *= np.where(s.rng.random(len(s.errors)) < share, size, 1)[:, None]

    return edit


def offsets(size, length, every, readings):
    def edit(s):
        for spell in s.spells(length, every):
            s.errors[spell, readings] += size * s.direction(len(readings))

    return edit


def noisy(times, rows=slice(None), readings=slice(None)):
    def edit(s):
        s.errors[rows, readings] *= times

    return edit


def restless(times):
    def edit(s):
        s.process *= times

    return edit


def drifts(reading, per_row, start):
    def edit(s):
        s.errors[start:, reading] += per_row * np.arange(len(s.errors) - start)

    return edit


def heavy_tails(s):
    s.errors = s.rng.standard_t(4, s.errors.shape)


def uneven(s):
    s.gaps = s.rng.exponential(size=len(s.gaps)) + 20 * (s.rng.random(len(s.gaps)) < 0.01)


def missing(share):
    def edit(s):
        s.errors[s.rng.random(s.errors.shape) < share] = np.nan

    return edit


def copies(rows, readings=slice(None)):
    def edit(s):
        s.copied[rows(np.arange(len(s.errors))), readings] = True

    return edit


RIGHT = {"car": (CAR,), "radar": (RADAR,), "tank": (TANK,), "room": (ROOM,), "culture": (CULTURE,)}
BROKEN = {
    "car, gentle turns": (CAR, manoeuvres(3)),
    "car, sharp turns": (CAR, manoeuvres(12)),
    "car, sudden stops": (CAR, kicks([2, 3], 12)),
    "car, spikes": (CAR, spikes(15, 0.04)),
    "car, turns and spikes": (CAR, manoeuvres(8), spikes(15, 0.04)),
    "car, a street canyon": (CAR, noisy(5, slice(150, 280))),
    "car, sensor sd 3 times too low": (CAR, noisy(3)),
    "car, sensor sd 4 times too high": (CAR, noisy(1 / 4)),
    "car, process sd 8 times too low": (CAR, restless(8)),
    "car, process sd 8 times too high": (CAR, restless(1 / 8)),
    "car, turns, uneven rows, half missing": (CAR, manoeuvres(8), uneven, missing(0.5)),
    "car, each fix sent four times": (CAR, copies(lambda k: k % 4 > 0)),
    "car, some fixes stale": (CAR, copies(lambda k: k % 17 == 16)),
    "car, turns, heavy-tailed sensor": (ROBUST_CAR, heavy_tails, manoeuvres(8)),
    "radar, turns": (RADAR, manoeuvres(10)),
    "tank, refills": (TANK, kicks([0], 10)),
    "tank, a valve opens": (TANK, kicks([1], 0.5)),
    "tank, one gauge is off for a while": (TANK, offsets(8, 50, 150, [0])),
    "tank, one gauge drifts": (TANK, drifts(0, 0.08, 100)),
    "tank, one gauge turns noisy": (TANK, noisy(6, slice(100, None), [0])),
    "tank, one gauge freezes": (TANK, copies(lambda k: k > 150, 0)),
    "room, a heater switches": (ROOM, kicks([1], 0.15)),
    "culture, sampled and refed": (CULTURE, kicks([0], 10)),
    "culture, sensor sd 3 times too low": (CULTURE, noisy(3)),
}


def simulate(model, *surprises, seed, rows=400):
    """Return the rows, and the true scored states as (rows, states)."""
    rng = np.random.default_rng(seed)
    white = rng.normal(size=(rows, model.noises)), rng.normal(size=(rows, len(model.sensor_sd)))
    script = Script(rng, np.ones(rows), white[0], np.zeros((rows, len(model.mean))), white[1])
    for surprise in surprises:
        surprise(script)
    truth = [rng.normal(model.mean, model.spread)]
    for dt, noises, kick in zip(script.gaps[1:], script.process[1:], script.kicks[1:], strict=True):
        truth.append(model.move(truth[-1], dt, noises) + kick)
    readings = np.array([*map(model.sense, truth)]) + script.errors * model.sensor_sd
    for row, sensor in np.argwhere(script.copied):
        readings[row, sensor] = readings[row - 1, sensor]
    names, states = list(model.spec["observe"]), list(model.spec["initial"])
    made = [
        {"t": t, "values": {name: x for name, x in zip(names, line, strict=True) if x == x}}
        for t, line in zip(np.cumsum(script.gaps).tolist(), readings.tolist(), strict=True)
    ]
    return made, np.array(truth)[:, [states.index(name) for name in model.scored]]
