"""The multiple particle filter, against exact answers.

On one row, with independent priors and blocks that form a tree, it is exact in the limit.
"""

import math

import numpy as np
import pytest
from scipy import stats

from nestrack import Tracker, simulate
from nestrack.model.catalog import ring
from tests.algorithms import exact

GRID = np.linspace(-7, 7, 1401)
PRIOR = stats.norm.pdf(GRID) / stats.norm.pdf(GRID).sum()


def apart(model, **sizes):
    """Settings with a block for each state."""
    blocks = [[state] for state in model["initial"]]
    return {"filter": {"kind": "mpf", "blocks": blocks, "particles": 3000, **sizes}, "gate": 0}


def check(model, readings, expected, precision=0.02, **sizes):
    rows = [{"values": values} for values in readings]
    exact.assert_close(exact.repeat(model, rows, 24, **apart(model, **sizes)), expected, precision)


def kalman(model, readings):
    rows = [{"values": values} for values in readings]
    return exact.repeat(model, rows, 1, filter={"kind": "kalman"}, gate=0)[0]


def on_grid(likelihood):
    """Return the means, spreads and log evidence of two standard normal states."""
    joint = np.outer(PRIOR, PRIOR) * likelihood(GRID[:, None], GRID[None, :])
    marginals = np.array([joint.sum(axis=1), joint.sum(axis=0)]) / joint.sum()
    means = marginals @ GRID
    return [*means, *np.sqrt(marginals @ GRID**2 - means**2), math.log(joint.sum())]


def mean_squared_error(name, **settings):
    errors = []
    for seed in range(2):
        tracker = Tracker(name, seed=seed, gate=0, **settings)
        for row in simulate(name, 100, seed=seed):
            mean = tracker.update({"values": row["values"]})["mean"]
            errors += [(mean[state] - x) ** 2 for state, x in row["truth"].items()]
    return np.mean(errors)


@pytest.mark.parametrize(("name", "most"), [("ring-linear", 0.52), ("ring-nonlinear", 0.92)])
def test_one_sweep_tracks_the_rings_as_the_paper_does(name, most):
    assert mean_squared_error(name, filter={"kind": "mpf", "sweeps": 1}) <= most


def test_the_default_is_near_kalman_on_the_linear_ring():
    best = mean_squared_error("ring-linear", filter={"kind": "kalman"})
    assert best < mean_squared_error("ring-linear", filter={"kind": "mpf"}) <= 1.2 * best


def test_the_default_beats_one_sweep_on_the_nonlinear_ring():
    assert mean_squared_error("ring-nonlinear", filter={"kind": "mpf"}) <= 0.82


def test_sweeps_settle_where_the_sensors_form_short_loops():
    cells = {(i, j): f"x{i}{j}" for i in range(4) for j in range(4)}
    corners = [(0, 0), (0, 1), (1, 0), (1, 1)]
    sums = [" + ".join(cells[(i + a) % 4, (j + b) % 4] for a, b in corners) for i, j in cells]
    grid = {
        "initial": dict.fromkeys(cells.values(), "normal(0, 1)"),
        "transition": {x: f"normal(0.7*{x}, 1)" for x in cells.values()},
        "observe": {f"y{k}": f"normal({total}, 1)" for k, total in enumerate(sums)},
    }
    assert mean_squared_error(grid) < 1.15 * mean_squared_error(grid, filter={"kind": "kalman"})


CHAIN = {
    "initial": dict.fromkeys("abcd", "normal(0, 1)"),
    "observe": {
        "ab": "normal(2*a + b, 1)",
        "bcd": "normal(b - c + 0.5*d, 0.7)",
        "d": "normal(d, 0.8)",
        "none": "normal(3, 2)",
    },
}
FULL = {"ab": 1.5, "bcd": -0.8, "d": 0.9, "none": 2.0}


@pytest.mark.parametrize("missing", [(), ("ab",), ("bcd",), ("d", "none"), ("ab", "bcd", "d")])
def test_sweeps_are_exact_on_a_tree_whatever_is_missing(missing):
    readings = [{name: x for name, x in FULL.items() if name not in missing}]
    check(CHAIN, readings, kalman(CHAIN, readings))


def test_one_sweep_hears_only_the_neighbours_predictions():
    reply = Tracker(CHAIN, seed=1, **apart(CHAIN, sweeps=1, particles=50_000)).update(
        {"values": FULL}
    )
    assert reply["mean"]["a"] == pytest.approx(2 * 1.5 / 6, abs=0.012)
    assert abs(kalman(CHAIN, [FULL])[0] - 2 * 1.5 / 6) > 0.03


@pytest.mark.parametrize("scheme", ["systematic", "stratified", "residual", "multinomial"])
@pytest.mark.parametrize("below", [0, 1])
def test_one_block_converges_to_kalman_with_correlated_noise(scheme, below):
    mean, cov, loglik = exact.kalman()
    sizes = {"kind": "mpf", "particles": 10_001, "resampling": scheme, "resample_below": below}
    results = exact.repeat(exact.coupled(), exact.rows(), 12, filter=sizes, gate=0)
    exact.assert_close(results, [*mean, *np.sqrt(cov.diagonal()), loglik], precision=0.035)


PAIR = {
    "noise": [{"names": ["u", "v"], "cov": [[1, 0.9], [0.9, 1]]}],
    "initial": {"a": "1 + u", "b": "2*v", "c": "normal(0, 0.5)"},
    "transition": {"c": "normal(c + 2*a - b, 0.1)"},
    "observe": {"y": "normal(c + 2*a - b, 0.3)"},
}


@pytest.mark.parametrize("readings", [[{"y": 3.0}], [{}, {}]], ids=["sensor", "move"])
def test_blocks_exchange_covariances(readings):
    check(PAIR, readings, kalman(PAIR, readings), blocks=[["a", "b"], ["c"]])


def test_covariance_is_kept_within_blocks():
    settings = apart(PAIR, blocks=[["c"], ["b", "a"]], particles=40_000)
    reply = Tracker(PAIR, seed=1, covariance=True, **settings).update({})
    expected = [[1, 1.8, 0], [1.8, 4, 0], [0, 0, 0.25]]
    assert np.array(reply["cov"]) == pytest.approx(np.array(expected), rel=0.04)
    assert np.diagonal(reply["cov"]) == pytest.approx(np.square([*reply["std"].values()]))


SENSORS = {
    "normal(b, exp(a/2))": (2.5, lambda a, b: stats.norm.pdf(2.5, b, np.exp(a / 2))),
    "normal(a*b + a, 1)": (2.0, lambda a, b: stats.norm.pdf(2, a * b + a)),
    "poisson(exp(a - b/2))": (4.0, lambda a, b: stats.poisson.pmf(4, np.exp(a - b / 2))),
    "student_t(3, a + b, 0.5)": (2.0, lambda a, b: stats.t.pdf(2, 3, a + b, 0.5)),
    "uniform(a + b - 0.505, a + b + 0.505)": (1.0, lambda a, b: (abs(a + b - 1) < 0.505) / 1.01),
    "normal(a + sqrt(b + 0.995), 1)": (
        2.0,
        lambda a, b: stats.norm.pdf(2, a + np.sqrt(abs(b + 0.995))) * (b > -0.995),
    ),
}


@pytest.mark.parametrize("sensor", SENSORS)
def test_noise_need_not_be_added_or_gaussian(sensor):
    value, likelihood = SENSORS[sensor]
    model = {"initial": dict.fromkeys("ab", "normal(0, 1)"), "observe": {"y": sensor}}
    check(model, [{"y": value}], on_grid(likelihood))


def test_a_sensor_far_sharper_than_the_neighbours_leaves_the_weights_even():
    sensor = "normal(hypot(a - b + 10, 1), 0.001)"
    model = {"initial": dict.fromkeys("ab", "normal(0, 1)"), "observe": {"range": sensor}}
    reply = Tracker(model, seed=1, **apart(model)).update({"values": {"range": math.hypot(11, 1)}})
    assert reply["ess"] > 0.5
    assert reply["mean"] == pytest.approx({"a": 0.5, "b": -0.5}, abs=0.08)
    assert reply["std"] == pytest.approx(dict.fromkeys("ab", 0.5**0.5), abs=0.05)


def test_a_neighbours_modes_stay_apart():
    model = {
        "initial": {"mode": "bernoulli(0.5)", "x": "normal(0, 1)"},
        "transition": {"x": "x + 10*mode"},
        "observe": {"y": "normal(x + 10*mode, 1)"},
    }
    reply = Tracker(model, seed=1, **apart(model)).update({"values": {"y": 11.0}})
    assert reply["mean"] == pytest.approx({"mode": 1, "x": 0.5}, abs=0.06)
    tracker = Tracker(model, seed=1, **apart(model))
    tracker.update({})
    tracker.update({})
    assert np.mean(np.abs(np.array(tracker.particles(2000)["x"]) - 5) < 1) < 0.005


def test_angles_wrap_within_and_between_blocks():
    model = {
        "initial": {"a": "normal(pi, 0.2)", "b": "normal(0.1, 0.2)"},
        "transition": {"b": "b + a"},
        "observe": {"y": "normal(a - b, 0.2)"},
        "angles": ["a", "b", "y"],
    }
    tracker = Tracker(model, seed=1, **apart(model, particles=20_000))
    reply = tracker.update({"values": {"y": -math.pi + 0.2}})
    assert reply["mean"] == pytest.approx({"a": -math.pi + 0.1, "b": 0}, abs=0.01)
    assert reply["std"] == pytest.approx(dict.fromkeys("ab", 0.2 * (2 / 3) ** 0.5), abs=0.01)
    assert reply["loglik"] == pytest.approx(stats.norm.logpdf(0.3, 0, 0.2 * 3**0.5), abs=0.03)
    moved = tracker.update({})
    assert moved["mean"]["b"] == pytest.approx(-math.pi + 0.1, abs=0.01)
    assert moved["std"]["b"] == pytest.approx(0.2 * (4 / 3) ** 0.5, abs=0.01)


def test_sensor_noise_that_is_correlated_with_the_move_is_kept():
    model = {
        "initial": dict.fromkeys("ab", "normal(0, 1)"),
        "noise": [{"names": ["w", "e"], "cov": [[1, 0.8], [0.8, 1]]}],
        "transition": {"a": "0.5*a + w", "b": "normal(b, 1)"},
        "observe": {"y": "a + b + e"},
    }
    readings = [{}, {"y": 2.0}]
    check(model, readings, kalman(model, readings))


@pytest.mark.parametrize("reading", [{"p": 1.0, "q": -1.0}, {"q": -1.0}])
def test_sensors_of_different_blocks_may_be_correlated(reading):
    model = {
        "initial": dict.fromkeys("ab", "normal(0, 1)"),
        "noise": [{"names": ["e", "f"], "cov": [[1, 0.7], [0.7, 1]]}],
        "observe": {"p": "a + e", "q": "b + f"},
    }
    check(model, [reading], kalman(model, [reading]))


def test_moves_use_held_inputs_increments_and_elapsed_time():
    model = {
        "inputs": {"speed": 0},
        "increments": ["jump"],
        "initial": {"a": 0, "b": 5},
        "transition": {"a": "a + speed*dt + jump", "b": "b + a"},
    }
    tracker = Tracker(model, **apart(model, particles=3))
    tracker.update({"t": 0, "values": {"speed": 2}})
    tracker.update({"t": 1.5, "values": {"speed": 7, "jump": 0.5}})
    assert tracker.update({"t": 2.5})["mean"] == pytest.approx({"a": 10.5, "b": 8.5})


def test_rows_at_one_time_multiply():
    model = CHAIN | {"transition": {state: f"normal({state}, 1)" for state in "abcd"}}
    rows = [{"t": 0, "values": {"d": 0.9}}, {"t": 0, "values": {"ab": 1.5}}]
    results = exact.repeat(model, rows, 24, **apart(model))
    exact.assert_close(results, kalman(model, [{"d": 0.9, "ab": 1.5}]), 0.02)


@pytest.mark.parametrize("unit", [1e-150, 1e150])
def test_units_change_nothing(unit):
    def estimate(scale):
        model = ring(8) | {"params": {"process_sd": scale, "sensor_sd": scale}}
        model["initial"] = dict.fromkeys(model["initial"], "normal(0, process_sd)")
        tracker = Tracker(model, seed=1, filter={"kind": "mpf"})
        for row in simulate(ring(8), 3):
            reply = tracker.update({"values": {y: x * scale for y, x in row["values"].items()}})
        return np.array([*reply["mean"].values(), *reply["std"].values()]) / scale

    assert estimate(unit) == pytest.approx(estimate(1), abs=1e-6)


@pytest.mark.parametrize("count", [1, 7, 257])
@pytest.mark.parametrize("nonlinear", [False, True])
def test_any_number_of_particles_runs(count, nonlinear):
    tracker = Tracker(ring(8, nonlinear), seed=1, filter={"kind": "mpf", "particles": count})
    for row in simulate(ring(8, nonlinear), 5):
        reply = tracker.update(row)
        assert 1 / count - 1e-12 <= reply["ess"] <= 1
        assert np.isfinite([reply["loglik"], *reply["mean"].values()]).all()
