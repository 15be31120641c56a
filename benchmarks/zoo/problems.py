"""Everyday models as their users would write them, each with an expert's filter."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from benchmarks.zoo.equations import Equations, wrap
from benchmarks.zoo.references import particles, sigma_point


@dataclass
class Problem:
    spec: dict
    expert: Callable
    scored: list[str]
    steps: int = 100
    dt: float = 1.0
    inputs: Callable = lambda t: {}
    every: int = 1  # Rows between observations.
    settle: int = 0  # Rows left out of the score.

    def __post_init__(self):
        self.model = Equations(self.spec)

    def simulate(self, seed):
        """Rows, and the true states as (rows, states)."""
        rng, model = np.random.default_rng(seed), self.model
        rows = [
            {"t": round(k * self.dt, 9), "values": self.inputs(k * self.dt)}
            for k in range(self.steps)
        ]
        state, truth = model.start(rng.normal(size=(len(model.states), 1)), rng), []
        draw = {
            "normal": rng.normal,
            "poisson": rng.poisson,
            "student_t": lambda df, m, s: m + s * rng.standard_t(df),
        }
        for k, (moving, known, _) in enumerate(list(model.events(rows))):
            state = (
                model.move(state, rng.normal(size=(model.draws, 1)), moving, rng)
                if moving
                else state
            )
            names = list(self.spec["observe"]) if k % self.every == 0 else []
            for name, (kind, *arguments) in zip(
                names, model.sense(state, known, names), strict=True
            ):
                rows[k]["values"][name] = float(np.ravel(draw[kind](*arguments))[0])
            truth.append(state[:, 0])
        return rows, np.array(truth)

    def score(self, means, stds, truth):
        """RMSE over the scored states, and the share of all states' errors within 1.96 sd."""
        errors, states = (means - truth)[self.settle :], self.model.states
        errors = np.where([s in self.model.angles for s in states], wrap(errors), errors)
        scored = errors[:, [states.index(s) for s in self.scored]]
        return float(np.sqrt((scored**2).mean())), float(
            (abs(errors) <= 1.96 * stds[self.settle :] + 1e-12).mean()
        )


def kinematic(order):
    """A point in space with constant velocity (order 2) or acceleration (3)."""
    initial, transition = {}, {}
    for x in "xyz":
        initial |= {x: "normal(0, 50)", f"v{x}": "normal(0, 5)"}
        transition |= {x: f"{x} + (v{x} + next(v{x}))/2*dt", f"v{x}": f"normal(v{x}, 0.5*sqrt(dt))"}
        if order == 3:
            initial[f"a{x}"] = "normal(0, 1)"
            transition |= {f"v{x}": f"v{x} + a{x}*dt", f"a{x}": f"normal(a{x}, 0.05*sqrt(dt))"}
    return {
        "initial": initial,
        "transition": transition,
        "observe": {f"m{x}": f"normal({x}, 2)" for x in "xyz"},
    }


def lorenz96(size):
    def rate(x, i):
        return f"({x}{(i + 1) % size} - {x}{(i - 2) % size})*{x}{(i - 1) % size} - {x}{i} + 8"

    return {
        "initial": {f"x{i}": f"normal({2 + 3 * np.sin(1.3 * i):.2f}, 1)" for i in range(size)},
        "let": {f"h{i}": f"x{i} + dt/2*({rate('x', i)})" for i in range(size)},
        "transition": {
            f"x{i}": f"normal(x{i} + dt*({rate('h', i)}), 0.1*sqrt(dt))" for i in range(size)
        },
        "observe": {f"y{i}": f"normal(x{i}, 1)" for i in range(0, size, 2)},
    }


TURN = {
    "initial": {
        "x": "normal(3000, 100)",
        "y": "normal(2000, 100)",
        "speed": "normal(30, 5)",
        "course": "normal(1, 0.3)",
        "rate": "normal(0, 0.03)",
    },
    "transition": {
        "x": "x + speed*cos(course + rate*dt/2)*dt",
        "y": "y + speed*sin(course + rate*dt/2)*dt",
        "speed": "normal(speed, 0.3*sqrt(dt))",
        "course": "course + rate*dt",
        "rate": "normal(rate, 0.004*sqrt(dt))",
    },
    "observe": {"range": "normal(hypot(x, y), 10)", "bearing": "normal(atan2(y, x), 0.005)"},
    "angles": ["bearing", "course"],
}
CAR = {
    "inputs": {"accel": 0, "gyro": 0},
    "initial": {
        "x": "normal(0, 5)",
        "y": "normal(0, 5)",
        "speed": "normal(10, 1)",
        "heading": "normal(0.5, 0.1)",
        "accel_bias": "normal(0, 0.1)",
        "gyro_bias": "normal(0, 0.01)",
    },
    "transition": {
        "x": "x + speed*cos(heading)*dt",
        "y": "y + speed*sin(heading)*dt",
        "speed": "normal(speed + (accel - accel_bias)*dt, 0.03*sqrt(dt))",
        "heading": "normal(heading + (gyro - gyro_bias)*dt, 0.002*sqrt(dt))",
        "accel_bias": "normal(accel_bias, 0.0005*sqrt(dt))",
        "gyro_bias": "normal(gyro_bias, 0.00005*sqrt(dt))",
    },
    "observe": {"gx": "normal(x, 1.5)", "gy": "normal(y, 1.5)"},
    "angles": ["heading"],
}
TWO_MODES = {
    "initial": {"p": "normal(0, 10)", "v": "normal(0, 2)", "agile": 0},
    "transition": {
        "agile": "bernoulli(where(agile, 0.85, 0.04))",
        "v": "normal(v, where(next(agile), 2, 0.05)*sqrt(dt))",
        "p": "p + next(v)*dt",
    },
    "observe": {"y": "normal(p, 2)"},
}
LORENZ63 = {
    "initial": {"x": "normal(-5, 2)", "y": "normal(-7, 2)", "z": "normal(20, 2)"},
    "transition": {
        "x": "normal(x + 10*(y - x)*dt, 0.5*sqrt(dt))",
        "y": "normal(y + (x*(28 - z) - y)*dt, 0.5*sqrt(dt))",
        "z": "normal(z + (x*y - 8/3*z)*dt, 0.5*sqrt(dt))",
    },
    "observe": {"seen": "normal(x, 2)"},
}
EPIDEMIC = {
    "initial": {"s": 0.999, "i": "exp(normal(-7, 0.5))", "log_beta": "normal(-1, 0.2)"},
    "let": {"new": "s*(1 - exp(-exp(log_beta)*i*dt))"},
    "transition": {
        "s": "s - new",
        "i": "i + new - 0.15*i*dt",
        "log_beta": "normal(log_beta, 0.04*sqrt(dt))",
    },
    "observe": {"cases": "poisson(1 + 5000*exp(log_beta)*s*i)"},
}
TERRAIN = {
    "initial": {"x": "normal(0, 200)", "y": "normal(0, 200)"},
    "transition": {"x": "normal(x + 20*dt, 2*sqrt(dt))", "y": "normal(y + 8*dt, 2*sqrt(dt))"},
    "observe": {
        "height": "normal(40*sin(x/130)*cos(y/170) + 20*sin(x/47 + y/83) + 10*cos(y/31 - x/210), 3)"
    },
}
STATIC = {
    "initial": {"x": "normal(0, 1)", "decay": "normal(0.6, 0.15)", "drive": "normal(0, 1)"},
    "transition": {"x": "normal(decay*x + drive*cos(t/3), 0.5)"},
    "observe": {"y": "normal(x, 0.3)"},
}
MIRROR = {
    "inputs": {"bx": 0, "by": 0},
    "initial": {"x": "normal(0, 15)", "y": "normal(0, 15)"},
    "transition": {"x": "normal(x, 0.05*sqrt(dt))", "y": "normal(y, 0.05*sqrt(dt))"},
    "observe": {"range": "normal(hypot(x - bx, y - by), 0.3)"},
}
GROWTH = {
    "initial": {"x": "normal(0, 2)"},
    "transition": {"x": "normal(x/2 + 25*x/(1 + x^2) + 8*cos(1.2*t), sqrt(10))"},
    "observe": {"y": "normal(x^2/20, 1)"},
}
SPIKES = kinematic(3) | {"observe": {f"m{x}": f"student_t(3, {x}, 2)" for x in "xyz"}}


def beacons(t):
    """Two beacons on a line, which can't tell the two sides apart; a third from t = 40."""
    return dict(
        zip(("bx", "by"), [(-20, 0), (20, 0), (0, 25)][int(t) % (2 if t < 40 else 3)], strict=True)
    )


def as_gaussian(model, rows):
    """For heavy tails, a floor and not the best: the Kalman filter with the sensor's variance."""
    return sigma_point(
        Equations(model.spec | {"observe": {f"m{x}": f"normal({x}, 2*sqrt(3))" for x in "xyz"}}),
        rows,
    )


ZOO = {
    "constant-velocity-3d": Problem(kinematic(2), sigma_point, list("xyz")),
    "constant-acceleration-3d": Problem(kinematic(3), sigma_point, list("xyz")),
    "heavy-tailed-fixes": Problem(SPIKES, as_gaussian, list("xyz")),
    "turning-on-radar": Problem(TURN, sigma_point, list("xy")),
    "car-imu-gnss": Problem(
        CAR,
        sigma_point,
        list("xy"),
        600,
        0.1,
        lambda t: {"accel": np.sin(t / 4), "gyro": 0.1 * np.sin(t / 7)},
        10,
    ),
    "two-modes": Problem(TWO_MODES, particles, ["p"]),
    "lorenz-63": Problem(LORENZ63, particles, list("xyz"), 300, 0.01, every=10),
    "lorenz-96": Problem(
        lorenz96(20), sigma_point, [f"x{i}" for i in range(20)], 150, 0.025, every=2
    ),
    "epidemic": Problem(EPIDEMIC, particles, ["log_beta"], 60),
    "terrain": Problem(TERRAIN, particles, list("xy"), 80, settle=20),
    "unknown-constants": Problem(STATIC, sigma_point, ["decay", "drive"], 400, settle=100),
    "mirror-image": Problem(MIRROR, particles, list("xy"), 80, inputs=beacons, settle=45),
    "growth": Problem(GROWTH, particles, ["x"]),
}
