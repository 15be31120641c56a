"""The built-in models, and simulating them."""

import itertools
import json
import math

import numpy as np
import pytest

from nestrack import ModelError, NestrackError
from nestrack.model import builtin_spec, load_model
from nestrack.rows import read_row
from nestrack.simulation import simulate
from tests.built_ins import OF_ONE_TARGET
from tests.model.helpers import log_likelihood, run


@pytest.mark.parametrize("name", OF_ONE_TARGET)
def test_every_built_in_model_simulates_rows_that_fit_it(name):
    model = load_model(json.loads(json.dumps(builtin_spec(name))))
    assert model.spec.description
    rows = list(simulate(name, 30, dt=0.5))
    assert [read_row(row).t for row in rows] == [0.5 * step for step in range(30)]
    for row in rows:
        assert set(row["values"]) == {*model.predictable, *model.inputs, *model.increments}
        assert tuple(row["truth"]) == model.states
    last = rows[-1]
    if model.spec.internal:  # A truth lacks those states, which its sensors read.
        return
    inputs = {key: last["values"][key] for key in model.inputs}
    for key, law in model.marginals.items():
        mean, sd = run(model, [law.location(), law.scale()], states=last["truth"], **inputs)
        gap = last["values"][key] - mean.item()
        assert abs(math.remainder(gap, math.tau) if key in model.angles else gap) < 5 * sd


def test_an_unknown_built_in_name_gets_the_nearest():
    with pytest.raises(ModelError, match="did you mean 'constant-velocity'"):
        load_model("constant_velocity")


@pytest.mark.parametrize(
    ("name", "start", "inputs", "span"),
    [
        ("constant-velocity", [0, 0, 3, -1], {}, 6),
        ("coordinated-turn", [0, 0, 10, 0, 0], {"turn_sd": 0}, 6),
        ("coordinated-turn", [0, 0, 10, 0, 0.3], {"turn_sd": 0, "turn_time": 1e12}, 6),
        ("beacon-ranging", [1, 2], {}, 6),
        ("wheeled-robot", [0, 0, 1], {"v": 2, "omega": 0.4, "turn_sd": 0, "speed_sd": 0}, 6),
        *[
            ("gps", [60, 10, 5, -9, 0, 0], {"lat0": 60, "lon0": 10}, span)
            for span in (0.01, 1, 900)
        ],
    ],
)
def test_one_long_step_equals_three_short_ones(name, start, inputs, span):
    model, count = load_model(name), 20_000
    if start[-1] == 0.3:
        inputs = inputs | {
            "accel_sd": 0
        }  # The path is exact, but noise is not turned within a step.

    def move(steps):
        cloud = start
        for key in range(steps):
            states = dict(zip(model.columns, cloud, strict=True))
            nodes = model.transition.values()
            cloud = run(model, nodes, count, states, key + 9 * steps, dt=span / steps, **inputs)
        return cloud

    long, short = move(1), move(3)
    assert (np.abs(long.mean(1) - short.mean(1)) <= 0.05 * long.std(1) + 1e-9).all()
    assert long.std(1) == pytest.approx(short.std(1), rel=0.05, abs=1e-12)


def test_gps_measures_in_metres_across_the_antimeridian():
    model = load_model("gps")
    metre = 1 / 55_800  # Of longitude, at 60° north.
    states = {"lat": 60, "lon": np.array([-180 + 5 * metre, 180 - 5 * metre])}
    states |= dict.fromkeys(model.columns[2:], 0)
    fix = {"lon": -180 + 5 * metre}
    here, across = log_likelihood(model, states, fix, 2, lat0=60, lon0=fix["lon"])
    assert here - across == pytest.approx(0.5 * (10 / 5) ** 2, rel=1e-3)


def test_a_seed_decides_the_rows():
    endless = list(itertools.islice(simulate("dpf-2d", None, seed=3), 20))
    assert endless == list(simulate("dpf-2d", 20, seed=3))
    assert endless != list(simulate("dpf-2d", 20, seed=4))


def test_simulation_follows_the_rules_for_rows():
    transition = {"x": "x + gain*u*dt + d", "clock": "t"}
    spec = {"initial": {"x": 0, "clock": "t"}, "transition": transition, "params": {"gain": 1}}
    rows = list(
        simulate(spec | {"inputs": {"u": 0}, "increments": ["d"]}, dt=2, params={"gain": 3})
    )
    for before, row in itertools.pairwise(rows):
        moved = 6 * before["values"]["u"] + row["values"]["d"]
        assert moved > 0
        assert row["truth"] == pytest.approx({"x": before["truth"]["x"] + moved, "clock": row["t"]})


def test_the_simulated_robot_drives_among_its_landmarks():
    rows = list(simulate("wheeled-robot", 300))
    assert len({(row["values"]["beacon_x"], row["values"]["beacon_y"]) for row in rows}) == 5
    assert 2 < np.std([row["truth"]["x"] for row in rows]) < 20
    assert all(abs(row["truth"]["theta"]) <= math.pi for row in rows)


def test_an_impossible_draw_is_made_again_and_a_diverging_path_is_reported():
    rows = simulate({"initial": {"x": 1}, "transition": {"x": "sqrt(normal(0, 1))"}})
    assert all(row["truth"]["x"] > 0 for row in rows)
    with pytest.raises(ModelError, match=r"transition\.x gives NaN or infinity at t=4"):
        list(simulate({"initial": {"x": 1}, "transition": {"x": "1e100*x"}}))


@pytest.mark.parametrize(
    "options",
    [{"steps": -1}, {"seed": -1}, {"dt": 0}, {"dt": math.nan}, {"params": {"sensor_sd": -1}}],
)
def test_bad_options_are_refused_before_the_first_row(options):
    with pytest.raises(NestrackError, match=next(iter(options)).replace("params", "sensor_sd")):
        simulate("growth", **options)
