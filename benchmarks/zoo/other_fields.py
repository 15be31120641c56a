"""More models, from other fields, with priors and noise that are not Gaussian.

Nestrack simulates them. The expert is its bootstrap filter, made very large and left to itself.
"""

from dataclasses import dataclass

import numpy as np

from benchmarks.zoo.problems import Problem
from nestrack import Tracker, simulate
from nestrack.model import builtin_spec


def estimates(model, rows, **settings):
    """Return a tracker's means and standard deviations, (rows, states), and its replies."""
    replies = list(map(Tracker(model.spec, seed=1, **settings).update, rows))
    arrays = [[list(reply[key].values()) for reply in replies] for key in ("mean", "std")]
    return *np.array(arrays), replies


def many_particles(model, rows):
    plain = {"tuning": {"proposal": "prior"}, "recovery": False, "gate": 0}
    return estimates(model, rows, filter={"particles": 100_000}, **plain)[:2]


@dataclass
class Simulated(Problem):
    def simulate(self, seed):
        rows = list(simulate(self.spec, self.steps, seed=seed, dt=self.dt))
        return rows, np.array([list(row.pop("truth").values()) for row in rows])


def problem(scored, steps=60, dt=1.0, settle=0, **spec):
    return Simulated(spec, many_particles, scored.split(), steps, dt, settle=settle)


OTHER_FIELDS = {
    "volatility": problem("h", 100, **builtin_spec("stochastic-volatility")),
    "beacon-ranging": problem("x y", settle=5, **builtin_spec("beacon-ranging")),
    "pendulum": problem(
        "angle", 100, 0.05,
        initial={"angle": "normal(1.2, 0.4)", "spin": "normal(0, 0.5)"},
        transition={"spin": "normal(spin - 9.81*sin(angle)*dt, 0.2*sqrt(dt))",
                    "angle": "angle + next(spin)*dt"},
        observe={"y": "normal(sin(angle), 0.3)"},
    ),
    "bearings-only": problem(
        "x y",
        initial={"x": "normal(3000, 800)", "y": "normal(3000, 800)",
                 "vx": "normal(0, 4)", "vy": "normal(0, 4)"},
        transition={"x": "x + vx*dt", "y": "y + vy*dt",
                    "vx": "normal(vx, 0.3)", "vy": "normal(vy, 0.3)"},
        observe={"b": "normal(atan2(y - 900*sin(t/15), x - 900*cos(t/15)), 0.03)"},
        angles=["b"],
    ),
    "drug-dose": problem(
        "clearance", 30, 0.5,
        initial={"gut": 100, "blood": 1, "uptake": "lognormal(0, 0.5)",
                 "clearance": "lognormal(-1.6, 0.5)"},
        transition={"gut": "gut*exp(-uptake*dt)",
                    "blood": "blood*exp(-clearance*dt) + gut - next(gut)"},
        observe={"level": "lognormal(log(blood), 0.2)"},
    ),
    "ranges-through-walls": problem(
        "x y", settle=5,
        inputs={"bx": None, "by": None},
        initial={"x": "uniform(-8, 8)", "y": "uniform(-8, 8)"},
        transition={"x": "normal(x, 0.2)", "y": "normal(y, 0.2)"},
        let={"d": "hypot(x - bx, y - by)"},
        observe={"r": "mixture(0.8, normal(d, 0.15), 0.2, normal(d + 2, 1.5))"},
    ),
    "level-shifts": problem(
        "level", 100,
        initial={"level": "normal(0, 3)"},
        transition={"level": "student_t(2, level, 0.15)"},
        observe={"y": "normal(level, 1)"},
    ),
    "unknown-noise": problem(
        "log_sd", 100,
        initial={"x": "normal(0, 3)", "log_sd": "normal(0, 1)"},
        transition={"x": "normal(x, 0.3)"},
        observe={"y": "normal(x, exp(log_sd))"},
    ),
    "coarse-gauge": problem(
        "x",
        initial={"x": "normal(0, 3)", "v": "normal(0, 0.2)"},
        transition={"x": "x + v", "v": "normal(0.95*v, 0.05)"},
        observe={"y": "uniform(x - 1, x + 1)"},
    ),
    "lost-robot": problem(
        "x y", 50, settle=10,
        inputs={"bx": None, "by": None},
        initial={"x": "uniform(-10, 10)", "y": "uniform(-10, 10)", "heading": "uniform(-pi, pi)"},
        transition={"x": "normal(x + 0.5*cos(heading), 0.1)",
                    "y": "normal(y + 0.5*sin(heading), 0.1)",
                    "heading": "normal(heading + 0.1, 0.03)"},
        observe={"r": "normal(hypot(x - bx, y - by), 0.4)"},
        angles=["heading"],
    ),
    "predator-prey": problem(
        "prey hunters", 80, 0.25,
        initial={"prey": "lognormal(3.5, 0.4)", "hunters": "lognormal(2, 0.4)"},
        transition={"prey": "lognormal(log(prey) + (0.6 - 0.05*hunters)*dt, 0.04)",
                    "hunters": "lognormal(log(hunters) + (0.02*next(prey) - 0.7)*dt, 0.04)"},
        observe={"trapped": "poisson(0.3*prey)"},
    ),
    "three-regimes": problem(
        "x", 100,
        initial={"regime": "categorical(1, 1, 1)", "x": "normal(0, 1)"},
        transition={"regime": "categorical(1 + 30*(regime == 0), 1 + 30*(regime == 1), "
                              "1 + 30*(regime == 2))",
                    "x": "normal(0.7*x + next(regime) - 1, 0.2 + 0.2*next(regime))"},
        observe={"y": "laplace(x, 0.7)"},
    ),
    "click-rate": problem(
        "base slope", 150,
        initial={"base": "normal(0, 2)", "slope": "normal(0, 2)"},
        transition={"base": "normal(base, 0.05)"},
        observe={"click": "bernoulli(1/(1 + exp(-base - slope*sin(t))))"},
    ),
    "carrier-phase": problem(
        "pitch", 120, settle=30,
        initial={"phase": "uniform(-pi, pi)", "pitch": "uniform(0.3, 1.2)"},
        transition={"phase": "normal(phase + pitch, 0.02)", "pitch": "normal(pitch, 0.003)"},
        observe={"y": "normal(cos(phase), 0.4)"},
        angles=["phase"],
    ),
    "double-well": problem(
        "x", 100, 0.2,
        initial={"x": "normal(0, 1)"},
        transition={"x": "normal(x + (tanh(3*x) - x)*3*dt, 0.9*sqrt(dt))"},
        observe={"y": "normal(x, 1.5)"},
    ),
    "glitches": problem(
        "p",
        initial={"p": "normal(0, 20)", "v": "normal(0, 1)"},
        let={"glitch": "bernoulli(0.1)"},
        transition={"p": "p + v", "v": "normal(v, 0.1)"},
        observe={"y": "normal(p, where(glitch, 20, 1))"},
    ),
    "far-outliers": problem(
        "x",
        initial={"x": "normal(0, 30)"},
        transition={"x": "normal(x, 0.3)"},
        observe={"y": "student_t(1, x, 0.5)"},
    ),
    "bounded-gain": problem(
        "gain",
        initial={"x": "normal(0, 1)", "gain": "uniform(0.7, 1)", "sd": "gamma(3, 0.2)"},
        transition={"x": "normal(gain*x, sd)"},
        observe={"y": "normal(x, 0.3)"},
    ),
    "dead-band": problem(
        "x",
        initial={"x": "normal(0, 1)"},
        transition={"x": "normal(max(0.9*x + 0.3*sin(t/5), 0), 0.2)"},
        observe={"y": "normal(clip(x, 0.2, 1), 0.05)"},
    ),
}  # fmt: skip
