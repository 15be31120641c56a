"""Long gaps, stiff rates, pulses and divergence, against exact solutions and SciPy's Radau."""

import math

import numpy as np
import pytest
from scipy.linalg import expm, solve_continuous_lyapunov
from scipy.spatial.transform import Rotation

from benchmarks.stiff import follow, radau, tracker_for
from nestrack import Tracker, simulate
from nestrack.model import load_model
from nestrack.model.tapes.scalars import ScalarLayout
from nestrack.model.tapes.substeps import Substeps
from tests.model.language.test_rates import after

DAY = 86_400


@pytest.mark.parametrize("seed", range(6))
def test_linear_rates_are_exact_for_any_gap_and_any_units(seed):
    rng, size = np.random.default_rng(seed), 2 + seed % 3
    basis = np.eye(size) + 0.3 * rng.normal(size=(size, size))
    matrix = basis * -(10.0 ** rng.uniform(-3, 3, size)) @ np.linalg.inv(basis)
    force, levels, gap = rng.normal(size=size), rng.random(size), 10 ** rng.uniform(-3, 9)
    units = 10.0 ** rng.integers(-6, 7, size)
    spec = {
        "indices": {"i": size, "j": size},
        "params": {"A": matrix * units[:, None] / units, "b": force * units, "s": levels * units},
        "initial": {f"x[{i}]": unit for i, unit in enumerate(units)},
        "rates": {"x[i]": "sum(j, A[i,j]*x[j]) + b[i]"},
        "diffusion": {"x[i]": "s[i]"},
    }
    assert load_model(spec).rates is None
    estimate, move, rest = after(spec, gap), expm(matrix * gap), -np.linalg.solve(matrix, force)
    steady = solve_continuous_lyapunov(matrix, -np.diag(levels**2))
    cov = steady - move @ steady @ move.T
    sd = np.sqrt(cov.diagonal())
    assert abs((estimate["cov"] / np.outer(units, units) - cov) / np.outer(sd, sd)).max() < 1e-6
    assert [*estimate["mean"].values()] / units == pytest.approx(rest + move @ (1 - rest), rel=1e-6)


@pytest.mark.parametrize("days", [0.5, 14, 100])
def test_an_idle_battery_keeps_its_charge(days):
    tracker = Tracker("battery", seed=0)
    for t in range(20):
        before = tracker.update({"t": t, "values": {"voltage": 3.82, "current": 0}})
    idle = tracker.update({"t": days * DAY})
    sd = math.hypot(before["std"]["charge"], 0.05 / 9000 * math.sqrt(days * DAY))
    assert idle["mean"]["charge"] == pytest.approx(before["mean"]["charge"], abs=1e-4)
    assert idle["std"] == pytest.approx(
        {"charge": sd, "rc_voltage": 2e-4 * math.sqrt(15)}, rel=0.01
    )


@pytest.mark.parametrize("name", ["robertson", "van-der-pol"])
def test_stiff_rates_agree_with_radau(name):
    exact = radau(name, 1e-7)
    mean, _, statuses = follow(tracker_for(name, 0), name, exact)
    assert mean == pytest.approx(exact, rel=1e-4, abs=1e-10) and statuses == {"ok"}
    mean, std, statuses = follow(tracker_for(name, 0.01), name, exact)
    assert (abs(mean - exact) <= 0.3 * std + 1e-10).all() and statuses == {"ok"}
    assert 0.001 < std[1, 0] < 0.01


@pytest.mark.parametrize("kind", ["kalman", "ukf"])
def test_a_stiff_move_gives_fast_and_slow_states_their_variance(kind):
    matrix, levels = np.array([[-1e5, 0], [1e5, -0.5]]), np.array([100, 0.2])
    spec = {
        "initial": {"x": 0, "z": 0},
        "rates": {"x": "1e5*((t > -1) - x)", "z": "1e5*(x - 1) - 0.5*z"},
        "diffusion": {"x": 100, "z": 0.2},
    }
    steady, move = solve_continuous_lyapunov(matrix, -np.diag(levels**2)), expm(3 * matrix)
    found = after(spec, 3, filter={"kind": kind})
    sd = np.sqrt((steady - move @ steady @ move.T).diagonal())
    assert [*found["std"].values()] == pytest.approx(sd, rel=0.02)
    assert [*found["mean"].values()] == pytest.approx([1, 0] + move @ [-1, 0], abs=1e-3)


@pytest.mark.parametrize("start", [0, 1.8e9])
@pytest.mark.parametrize(
    ("pulse", "area"),
    [
        ("mod(s, 12) < 0.05", 0.2),
        ("(s > 17.3)*(s < 17.31)", 0.01),
        ("(s - 5)^2 < 1e-4", 0.02),
        ("exp(-((s - 31)/0.01)^2)", 0.01 * math.sqrt(math.pi)),
        ("max(0, 1 - abs(s - 7)/0.02)", 0.02),
        ("logistic((s - 9)/0.001) - logistic((s - 9.03)/0.001)", 0.03),
        ("sin(s/10) > 0.99999", 20 * math.acos(0.99999)),
        ("spike(s)", 0.01),
    ],
)
def test_a_pulse_is_not_stepped_over(pulse, area, start):
    spec = {
        "tables": {"spike": {"axes": [[0, 20, 20.01, 20.02, 50]], "values": [0, 0, 1, 0, 0]}},
        "let": {"s": f"t - {start}"},
        "initial": {"x": 0},
        "rates": {"x": pulse},
    }
    tracker = Tracker(spec | ({"max_step": 10} if "<" in pulse else {}))
    tracker.update({"t": start})
    assert tracker.update({"t": start + 47.9})["mean"]["x"] == pytest.approx(area, rel=2e-3)


@pytest.mark.parametrize("kind", ["auto", "ukf", "bootstrap"])
@pytest.mark.parametrize(("rate", "gap"), [("x^2", 2), ("x", 1000), ("exp(x)", 5)])
def test_a_move_that_diverges_is_lost(rate, gap, kind):
    spec = {"initial": {"x": "normal(1, 0.01)"}, "rates": {"x": rate}}
    tracker = Tracker(spec, filter={"kind": kind}, seed=1)
    assert [tracker.update({"t": t})["status"] for t in (0, 0.1, gap)] == ["ok", "ok", "lost"]


def test_a_move_over_the_limit_of_steps_is_lost():
    spec = {"initial": {"x": 1, "v": 0}, "rates": {"x": "v", "v": "-sin(x)"}}
    estimate = after(spec, 1, 900, 1e5)
    assert estimate["status"] == "lost" and "the rates were followed for only" in estimate["note"]


def test_friction_that_switches_with_the_state_comes_to_rest():
    spec = {"initial": {"x": 0, "v": "normal(1, 0.01)"}, "rates": {"x": "v", "v": "-sign(v)"}}
    estimate = after(spec, 3, filter={"kind": "ukf"})
    assert estimate["status"] == "ok"
    assert estimate["mean"] == pytest.approx({"x": 0.5, "v": 0}, abs=0.01)
    assert [*simulate(spec, 2, dt=3)][-1]["truth"] == pytest.approx({"x": 0.5, "v": 0}, abs=0.04)


def test_explicit_steps_stay_stable_at_an_exact_equilibrium():
    spec = {
        "indices": {"k": 40},
        "initial": {"x[k]": "normal(0.3, 0.02)"},
        "rates": {"x[k]": "3000*(0.3 - x[k]) - x[mod(k + 1, 40)]^3"},
    }
    rest = pytest.approx(0.3 - 0.3**3 / 3000, abs=1e-8)
    assert list(simulate(spec, 4))[-1]["truth"]["x[0]"] == rest
    found = after(spec, 1, 2, filter={"kind": "bootstrap", "particles": 8})
    assert (found["status"], found["mean"]["x[0]"]) == ("ok", rest)


@pytest.mark.parametrize("kind", ["auto", "bootstrap"])
def test_a_stiff_state_may_drive_a_rotation(kind):
    spec = {
        "initial": {"r": "rotation([1, 0, 0])", "spin": 0},
        "rates": {"r": "[0, 0, spin]", "spin": "1e6*(8 - spin^3)"},
    }
    found = after(spec, 1, 5, filter={"kind": kind})
    *turn, spin = found["mean"].values()
    right = Rotation.from_rotvec([1, 0, 0]) * Rotation.from_rotvec([0, 0, 10])
    assert (found["status"], spin) == ("ok", pytest.approx(2))
    assert turn == pytest.approx(right.as_rotvec(), abs=1e-4)


@pytest.mark.parametrize(
    ("rate", "side"),
    [
        ("20*(mod(t, 3) < 1e-4) - x", "normal(bernoulli(0.3), 0.01)"),
        ("2e6*(1 - x^3)", "normal(bernoulli(0.3), 0.01)"),
        ("40*sin(900*t) - x^3", "bernoulli(0.3)"),
    ],
)
def test_short_steps_keep_the_peaks_of_a_sum_apart(rate, side):
    spec = {"initial": {"x": "normal(1, 0.1)", "side": side}, "rates": {"x": rate}}
    found = after(spec | {"outputs": {"far": "side > 0.9"}}, 3, 4, filter={"kind": "gaussian-sum"})
    assert found["outputs"]["far"]["mean"] == pytest.approx(0.3, abs=1e-3)


def test_noisy_states_at_their_bounds_need_few_steps():
    spec = {
        "indices": {"k": 40},
        "initial": {"x[k]": "normal(0.9, 0.2)"},
        "rates": {"x[k]": "0.3*(x[mod(k + 1, 40)] - x[k]) + 0.1*x[k]*(1 - x[k])"},
        "diffusion": {"x[k]": 0.1},
        "bounds": {"x[k]": [0.8, None]},
    }
    model = load_model(spec)
    layout = ScalarLayout(model)
    substeps, scalars = Substeps(model, model.rates, layout), layout.vector({"t": 1, "dt": 1})
    for state in np.maximum(np.random.default_rng(1).normal(0.9, 0.2, (20, 40)), 0.8):
        assert len(substeps.plan(scalars, state, 0 * state).scalars) < 20
