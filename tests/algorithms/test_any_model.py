"""Awkward models: with any split and proposal, the nested filters agree with a plain bootstrap."""

import functools

import numpy as np
import pytest

from nestrack import Tracker
from tests.algorithms import exact
from tests.streams import PLAIN

START = {"a": "normal(1, 0.5)", "b": "normal(0, 1)"}
SENSOR = {"y": "normal(a + b, 1)"}
MODELS = {
    "heavy tails": {
        "transition": {
            "a": "student_t(6, 0.5*a + b, 0.7)",
            "b": "laplace(0.5*b, 0.5) + 0.3*next(a)",
        }
    },
    "bounded noise": {
        "transition": {
            "a": "uniform(b - 1, b + 1)",
            "b": "0.5*a + mixture(3, normal(0, 0.3), 1, normal(1, 1))",
        }
    },
    "multiplied noise": {
        "initial": START | {"a": "lognormal(0, 0.3)"},
        "transition": {"a": "a*lognormal(0.2*b, 0.3)", "b": "normal(0.5*b, 0.2 + a/2)"},
    },
    "noise that vanishes for some": {
        "transition": {"a": "normal(a + b/2, max(b, 0))", "b": "normal(0.5*b - a/4, 1)"}
    },
    "noise inside a function": {
        "transition": {"a": "tanh(normal(b, 1)) + a/2", "b": "normal(0, 1)*normal(a, 0.5)"}
    },
    "modes and counts": {
        "initial": {"a": "bernoulli(0.5)", "b": "poisson(1)"},
        "transition": {"a": "bernoulli(where(b > 1, 0.9, 0.2))", "b": "poisson(0.5 + a + b/4)"},
    },
    "a draw that the sensor shares": {
        "let": {"gust": "normal(0, 1)"},
        "transition": {"a": "normal(a/2 + gust, 0.5)", "b": "b/2 - gust + a/3"},
        "observe": {"y": "normal(a + b + gust, 1)"},
    },
    "an angle across the seam": {
        "initial": START | {"a": "normal(3, 0.5)"},
        "transition": {"a": "normal(a + b/4, 0.4)", "b": "normal(b/2 + sin(a), 0.5)"},
        "observe": {"y": "student_t(4, b - cos(a), 1)"},
        "angles": ["a"],
    },
}
VARIANTS = {
    "dpf": {"filter": {"kind": "dpf", "outer": 1200, "inner": 5}},
    "gaussian": {"filter": {"kind": "dpf", "outer": 1200, "inner": 5, "proposal": "gaussian"}},
    "guided": {
        "filter": {"outer": 600, "inner": 5, "candidates": 2},
        "tuning": {"proposal": "guided"},
    },
    "ea-rbpf": {"filter": {"kind": "ea-rbpf", "outer": 1200, "inner": 5}},
}


def outcomes(name, **settings):
    """Return (runs, 5): the last means and spreads, and the total log-likelihood."""
    model = {"initial": START, "observe": SENSOR} | MODELS[name]
    tracker, results = Tracker(model, seed=1, **PLAIN | settings), []
    for _ in range(16):
        tracker.reset()
        replies = [tracker.update({"values": {"y": y}}) for y in (1.0, 2.5, 0.5, 1.5)]
        a, b = replies[-1]["mean"].values()
        a = a % (2 * np.pi) if "angles" in model else a
        results.append([a, b, *replies[-1]["std"].values(), sum(r["loglik"] for r in replies)])
    return np.array(results)


@functools.cache
def reference(name):
    return outcomes(name, filter={"particles": 30_000})


@pytest.mark.parametrize("split", [["a"], ["b"], ["a", "b"]], ids="".join)
@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("name", MODELS)
def test_any_split_agrees_with_bootstrap(name, variant, split):
    results = outcomes(name, ordering={"splits": [split]}, **VARIANTS[variant])
    exact.assert_close(results - reference(name), np.zeros(5), precision=0.04)
