"""Particles keep a true spread in states that get no noise."""

import numpy as np
import pytest

from nestrack import Tracker, simulate

LINE = {
    "initial": {"a": "normal(0, 50)", "b": "normal(0, 5)"},
    "observe": {"y": "normal(a + b*t/100, 1)"},
}
DRIVEN = {
    "initial": {"x": "normal(0, 1)", "decay": "normal(0.6, 0.15)", "drive": "normal(0, 1)"},
    "transition": {"x": "normal(decay*x + drive*cos(t/3), 0.5)"},
    "observe": {"y": "normal(x, 0.3)"},
}


def last(model, rows, kind):
    tracker = Tracker(model, filter={"kind": kind}, seed=1)
    return [tracker.update(row) for row in rows][-1]


@pytest.mark.parametrize(
    ("model", "kind"),
    [
        *((LINE, kind) for kind in ("bootstrap", "la-dpf", "ea-rbpf")),
        *((DRIVEN, kind) for kind in ("bootstrap", "la-dpf", "dpf", "rbpf", "mpf")),
    ],
)
def test_constants_end_near_the_gaussian_filters_mean_and_spread(model, kind):
    rows = list(simulate(model, 300, seed=4))
    got, right = last(model, rows, kind), last(model, rows, "gaussian-sum")
    for state, sd in right["std"].items():
        assert 0.4 < got["std"][state] / sd < 2
        assert abs(got["mean"][state] - right["mean"][state]) < 3 * sd


def test_renewed_particles_stay_within_their_bounds_and_whole_numbers_whole():
    model = {
        "initial": {"x": "uniform(0, 1)", "n": "categorical(1, 1, 1)"},
        "observe": {"y": "normal(x + n/100, 0.5)"},
    }
    tracker = Tracker(model, filter={"kind": "bootstrap"}, seed=1)
    for _ in range(200):
        tracker.update({"values": {"y": 1.2}})
    draws = tracker.particles(2000)
    assert len(np.unique(draws["x"])) > 500 and 0 <= min(draws["x"]) < max(draws["x"]) <= 1
    assert set(draws["n"]) <= {0, 1, 2}


@pytest.mark.parametrize("move", ["x", "normal(x, 0.002)"])
@pytest.mark.parametrize("kind", ["bootstrap", "la-dpf"])
def test_two_narrow_peaks_are_not_blurred(kind, move):
    model = {
        "initial": {"x": "normal(0, 5)", "noisy": "normal(0, 1)"},
        "transition": {"x": move, "noisy": "normal(0, 1)"},
        "observe": {"y": "normal(abs(x), 0.5)", "z": "normal(noisy, 0.5)"},
    }
    tracker = Tracker(model, filter={"kind": kind}, seed=1)
    for _ in range(25):
        tracker.update({"values": {"y": 4, "z": 0.5}})
    draws = np.array(tracker.particles(2000)["x"])
    assert 0.1 < np.mean(draws > 0) < 0.9
    assert abs(draws).std() == pytest.approx(0.5 / 5, rel=0.5)


def test_a_slow_state_in_each_block_keeps_its_spread():
    model = {
        "indices": {"k": 4},
        "initial": {"x": "normal(0, 1)", "bias[k]": "normal(0, 1)"},
        "transition": {"x": "normal(x/2, 1)", "bias[k]": "normal(bias[k], 1e-5)"},
        "observe": {"y[k]": "normal(x + max(bias[k], -1e9), 1)", "gauge": "normal(x, 1)"},
    }
    rows = list(simulate(model, 100, seed=4))
    assert len(Tracker(model, filter={"kind": "la-dpf"}).settings.filter.blocks) == 4
    got, right = last(model, rows, "la-dpf"), last(model, rows, "gaussian-sum")
    for state, sd in right["std"].items():
        assert 0.4 < got["std"][state] / sd < 2
        assert abs(got["mean"][state] - right["mean"][state]) < 3 * sd
