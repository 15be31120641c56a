"""A model with rates bends little in each sub-step, and much over a move."""

import numpy as np

from nestrack import Tracker, simulate


def errors_and_spreads(model, rows, **settings):
    tracker = Tracker(model, seed=1, **settings)
    pairs = [(tracker.update(row), row["truth"]) for row in rows]
    errors = [[reply["mean"][s] - x for s, x in truth.items()] for reply, truth in pairs]
    return np.array(errors), np.array([list(reply["std"].values()) for reply, _ in pairs])


def test_a_sum_follows_a_state_that_hops_between_two_wells():
    model = {
        "initial": {"x": "normal(0, 1)"},
        "rates": {"x": "4*x*(1 - x^2)"},
        "diffusion": {"x": 0.9},
        "max_step": 0.04,
        "observe": {"y": "normal(x, 1)"},
    }
    rows = list(simulate(model, 100, seed=1))
    errors, spreads = errors_and_spreads(model, rows, filter={"kind": "gaussian-sum"})
    best, right = errors_and_spreads(model, rows, filter={"particles": 5000})
    assert np.sqrt(np.mean(errors**2)) < 1.1 * np.sqrt(np.mean(best**2))
    assert abs(spreads.mean() / right.mean() - 1) < 0.15


def test_chaos_that_is_seen_too_seldom_does_not_look_sure():
    errors, spreads = errors_and_spreads("lorenz-96", list(simulate("lorenz-96", 6, seed=1)))
    assert np.mean(abs(errors) < 1.96 * spreads) > 0.88


def test_a_double_well_in_short_steps_goes_to_particles():
    model = {
        "initial": {"x": "normal(1, 0.1)"},
        "transition": {"x": "normal(x + 4*x*(1 - x^2)*dt, 0.9*sqrt(dt))"},
        "observe": {"y": "normal(x, 4)"},
    }
    errors, spreads = errors_and_spreads(model, list(simulate(model, 4000, seed=1, dt=0.02)))
    assert np.mean(abs(errors) < 1.96 * spreads) > 0.88
