"""Rates, diffusions and accumulators, against exact solutions."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from nestrack import ModelError, NestrackError, Tracker, simulate
from nestrack.model import builtin_spec
from tests.model.helpers import refusal

KALMAN = {"filter": {"kind": "kalman"}, "covariance": True}
DECAY = {"initial": {"x": 2}, "rates": {"x": "-x"}, "diffusion": {"x": 1}}
CUBIC = {"initial": {"x": 2}, "rates": {"x": "-x^3"}}


def after(spec, *times, **settings):
    tracker = Tracker(spec, **(settings or KALMAN))
    return [tracker.update({"t": t, "values": {}}) for t in (0, *times)][-1]


def last(spec, dt):
    return list(simulate(spec, 2, dt=dt))[-1]["truth"]


@pytest.mark.parametrize("step", [{}, {"max_step": 0.005}])
@pytest.mark.parametrize("seed", range(3))
def test_lorenz_96_without_noise_matches_solve_ivp(step, seed):
    rows = simulate(builtin_spec("lorenz-96") | step, 2, seed=seed, params={"process_sd": 0})
    start, end = (np.array(list(row["truth"].values())) for row in rows)

    def rates(_, x):
        return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8

    exact = solve_ivp(rates, (0, 1), start, "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]
    assert np.abs(end - exact).max() < 1e-5


@pytest.mark.parametrize(
    ("matrix", "levels", "more", "span", "tolerance"),
    [
        ([[0, 1], [0, 0]], [0, 2], {}, 1e5, 1e-12),
        ([[0, 1], [0, 0]], [0, 2], {"max_step": 0.3}, 2, 1e-12),
        ([[0, 1, 0], [0, 0, 1], [0, 0, 0]], [0.5, 0, 2], {}, 7, 1e-12),
        ([[0, 1], [-4, -0.4]], [0, 1], {"max_step": 0.02}, 3, 1e-12),
        ([[0, 1], [-4, -0.4]], [0, 1], {}, 3, 1e-12),
        ([[-50]], [3], {}, 0.2, 1e-12),
    ],
)
def test_linear_rates_give_the_exact_gaussian(matrix, levels, more, span, tolerance):
    size = len(levels)
    spec = {
        "indices": {"i": size, "j": size},
        "params": {"A": matrix, "level": levels},
        "initial": {"x[i]": 1},
        "rates": {
            f"x[{i}]": " + ".join(f"{a}*x[{j}]" for j, a in enumerate(row))
            for i, row in enumerate(matrix)
        },
        "diffusion": {"x[i]": "level[i]"},
    }
    estimate = after(spec | more, span)
    # Van Loan's method.
    a, noise = np.array(matrix, float), np.diag(np.square(levels))
    both = expm(np.block([[-a, noise], [0 * a, a.T]]) * span)
    move = both[size:, size:].T
    cov = move @ both[:size, size:]
    sd = np.sqrt(np.diag(cov))
    assert np.abs((estimate["cov"] - cov) / np.outer(sd, sd)).max() < tolerance
    assert np.abs((list(estimate["mean"].values()) - move.sum(axis=1)) / sd).max() < tolerance
    assert "note" not in estimate


@pytest.mark.parametrize("kind", ["bootstrap", "dpf", "la-dpf", "ea-rbpf", "rbpf", "mpf"])
def test_every_filter_takes_sub_steps(kind):
    spec = {
        "initial": {"x": "normal(2, 1)", "z": "normal(0, 1)"},
        "rates": {"x": "(t < -1) - x", "z": "(t > -1) - z"},
        "diffusion": {"x": 1, "z": 1},
        "max_step": 0.25,
        "observe": {"y": "normal(x, 1)", "w": "normal(z, 1)"},
    }
    split = {"ordering": {"splits": [["x"]]}} if kind == "rbpf" else {}
    exact, tracker = Tracker(spec, **KALMAN), Tracker(spec, filter={"kind": kind}, seed=1, **split)
    errors, ratios = [], []
    for row in simulate(spec, 12, dt=1.3):
        right, found = exact.update(row), tracker.update(row)
        errors += [(found["mean"][x] - right["mean"][x]) / right["std"][x] for x in "xz"]
        ratios += [found["std"][x] / right["std"][x] for x in "xz"]
    assert math.sqrt(np.mean(np.square(errors))) < 0.2
    assert np.mean(ratios) == pytest.approx(1, abs=0.06)


def test_a_diffusion_that_reads_the_state_is_itos():
    spec = {"initial": {"x": 1}, "diffusion": {"x": "0.5*x"}, "max_step": 0.02}
    estimate = after(spec, 1, filter={"kind": "bootstrap", "particles": 40_000}, seed=1)
    assert estimate["mean"]["x"] == pytest.approx(1, abs=0.012)
    assert estimate["std"]["x"] == pytest.approx(math.sqrt(math.expm1(0.25)), rel=0.04)


@pytest.mark.parametrize(
    ("rate", "span", "exact", "tolerance"),
    [
        ("cos(10*t)", 3, math.sin(30) / 10, 1e-6),
        ("t^6", 1, 1 / 7, 1e-6),
        ("t < 0.37", 1, 0.37, 1e-12),
        ("1 - x^2", 40, 1, 1e-6),
        ("cos(2*pi*t)", 4, 0, 1e-6),
    ],
)
def test_without_max_step_a_move_finds_its_own(rate, span, exact, tolerance):
    found = last({"initial": {"x": 0}, "rates": {"x": rate}}, span)["x"]
    assert found == pytest.approx(exact, abs=tolerance)


def test_transitions_and_increments_apply_once_and_rates_see_the_held_values():
    spec = {
        "inputs": {"u": 1},
        "increments": ["push"],
        "initial": {"x": 1, "gain": 2, "moved": 0, "span": 0},
        "rates": {"x": "gain*u*(t > -1)"},
        "transition": {"gain": "gain + 1 + push", "moved": "next(x) - x", "span": "dt"},
        "max_step": 0.1,
    }
    tracker = Tracker(spec, seed=1)
    tracker.update({"t": 0, "values": {"u": 3}})
    mean = tracker.update({"t": 2, "values": {"u": 100, "push": 10}})["mean"]
    assert mean == pytest.approx({"x": 13, "gain": 13, "moved": 12, "span": 2})
    mean = tracker.update({"t": 2, "values": {"push": 1}})["mean"]
    assert mean == pytest.approx({"x": 13, "gain": 15, "moved": 0, "span": 0})


@pytest.mark.parametrize(
    "moves", [{"rates": {"c": "3*(t > -1)"}, "max_step": 0.3}, {"transition": {"c": "c + 3*dt"}}]
)
def test_an_accumulator_restarts_after_each_time_with_an_observation(moves):
    spec = {"initial": {"c": 0}, "accumulators": ["c"], "observe": {"y": "normal(c, 1)"}, **moves}
    tracker, counts = Tracker(spec, seed=1, late=5), []
    for t, y in ((0, None), (1, None), (2, 6), (2, None), (3, 3), (5, 1e9), (6, None), (7, None)):
        counts.append(tracker.update({"t": t, "values": {"y": y}})["mean"]["c"])
        tracker = Tracker.restore(tracker.snapshot())
    assert counts == pytest.approx([0, 3, 6, 6, 3, 6, 3, 6])
    assert tracker.update({"t": 6.5, "values": {"y": 4.5}})["mean"]["c"] == pytest.approx(1.5)
    assert [row["truth"]["c"] for row in simulate(spec, 3)] == pytest.approx([0, 3, 3])


def test_past_the_limit_steps_get_longer():
    spec = CUBIC | {"max_step": 0.001}
    longer = after(spec, 100)
    assert "it took longer ones" in longer["note"]
    assert longer["mean"]["x"] == pytest.approx(2 / math.sqrt(801))
    with pytest.raises(ModelError, match="over 10,000 steps"):
        last(spec, 100)


def test_a_forecast_takes_sub_steps_within_a_limit():
    tracker = Tracker(CUBIC | {"max_step": 0.01}, **KALMAN)
    assert tracker.forecast(3)["mean"]["x"] == pytest.approx(0.4)
    with pytest.raises(NestrackError) as caught:
        tracker.forecast(1e6)
    assert caught.value.code == "limit"


@pytest.mark.parametrize(
    ("more", "place", "words"),
    [
        ({"transition": {"x": "x"}}, "rates.x", "has a transition too"),
        ({"rates": {"z": 1}}, "rates.z", "is not a state"),
        ({"rates": {"x": "normal(0, 1)"}}, "rates.x", "`diffusion`"),
        ({"rates": {"x": "w"}, "let": {"w": "2*dt"}}, "let.w", "belongs to a whole move"),
        ({"rates": {"x": "d"}, "increments": ["d"]}, "rates.x", "belongs to a whole move"),
        ({"rates": {"x": "next(x)"}}, "rates.x", "can't read next()"),
        ({"diffusion": {"x": -1}}, "diffusion.x", "not negative"),
        ({"max_step": 0}, "max_step", "greater than 0"),
        ({"proposal": {"x": "normal(x, 1)"}}, "rates.x", "`proposal`"),
        ({"accumulators": ["z"]}, "accumulators.z", "is not a state"),
    ],
)
def test_mistakes_are_refused(more, place, words):
    error = refusal(DECAY | more)
    assert error.equation == place
    assert words in error.detail
