import json
import math
from pathlib import Path

import numpy as np
import pytest

from nestrack import RowError, Tracker, simulate
from tests.algorithms.linear import exact

CASES = json.loads((Path(__file__).parents[1] / "cases.json").read_text())
RANK_ONE = np.outer([0.5, 1, -0.25], [0.5, 1, -0.25])


def kalman(model, **settings):
    return Tracker(model, filter={"kind": "kalman"}, **{"gate": 0, **settings})


def scalar(initial="normal(0, 1)", move="x", sensor="normal(x, 1)", **more):
    return {"initial": {"x": initial}, "transition": {"x": move}, "observe": {"y": sensor}, **more}


def assert_exact(reply, answer):
    assert list(reply["mean"].values()) == pytest.approx(answer.mean, abs=1e-9)
    assert list(reply["std"].values()) == pytest.approx(np.sqrt(answer.cov.diagonal()), abs=1e-9)
    assert np.array(reply["cov"]) == pytest.approx(answer.cov, abs=1e-9)
    assert reply["loglik"] == pytest.approx(answer.loglik, abs=1e-9)


@pytest.mark.parametrize("q", [exact.Q, RANK_ONE, 0 * exact.Q], ids=["full", "singular", "none"])
def test_it_matches_the_textbook_on_uneven_rows_with_missing_channels(q):
    tracker, rows = kalman(exact.coupled(q), covariance=True), exact.coupled_rows(200, q)
    for row, answer in zip(rows, exact.coupled_answers(rows, q), strict=True):
        assert_exact(tracker.update(row), answer)


def test_it_matches_the_textbook_on_the_fifty_state_ring():
    tracker, eye = kalman("ring-linear", covariance=True), np.eye(50)
    f, h = 0.7 * eye - 0.3 * np.roll(eye, -1, axis=1), 2 * eye + np.roll(eye, 1, axis=1)
    belief = exact.Gaussian(np.zeros(50), eye)
    for row in simulate("ring-linear", 10):
        belief = belief.moved(f, 0, eye) if row["t"] else belief
        belief = belief.seen(h, np.array(list(row["values"].values())), eye)
        assert_exact(tracker.update(row), belief)


@pytest.mark.parametrize("dt", ["1", "dt"])
def test_a_sensor_may_share_noise_with_the_process(dt):
    cov = [[f"1*{dt}", f"0.6*{dt}"], [f"0.6*{dt}", 2]]
    model = scalar(move="0.9*x + w", sensor="x + e", noise=[{"names": ["w", "e"], "cov": cov}])
    tracker, belief = kalman(model), exact.Gaussian(np.zeros(2), np.diag([1.0, 2.0]))
    for k, y in enumerate([0.5, -1, 2, 0.3]):
        belief = belief.moved(np.diag([0.9, 0]), 0, np.array([[1, 0.6], [0.6, 2]])) if k else belief
        belief = belief.seen(np.ones((1, 2)), np.array([y]), 0)
        reply = tracker.update({"values": {"y": y}})
        found = reply["mean"]["x"], reply["std"]["x"] ** 2, reply["loglik"]
        assert found == pytest.approx((belief.mean[0], belief.cov[0, 0], belief.loglik), abs=1e-9)


@pytest.mark.parametrize("unit", [1e-200, 1e-9, 1e9, 1e200])
def test_units_do_not_matter(unit):
    model = scalar("normal(0, u)", "normal(x, u)", "normal(x, u)", params={"u": unit})
    tracker = kalman(model)
    tracker.update({})
    reply = tracker.update({"values": {"y": 3 * unit}})
    assert (reply["mean"]["x"] / unit, reply["std"]["x"] / unit) == pytest.approx(
        (2, (2 / 3) ** 0.5)
    )


def test_a_very_vague_prior_loses_no_precision():
    tracker = kalman(
        {
            "initial": {"p": "normal(0, 1e8)", "v": "normal(0, 1e8)"},
            "transition": {"p": "p + v*dt"},
            "observe": {"y": "normal(p, 0.001)"},
        }
    )
    tracker.update({"values": {"y": 5}})
    reply = tracker.update({"values": {"y": 7}})
    assert reply["mean"] == pytest.approx({"p": 7, "v": 2}, rel=1e-9)
    assert reply["std"] == pytest.approx({"p": 1e-3, "v": 1e-3 * 2**0.5}, rel=1e-6)


def test_angles_wrap():
    tracker = kalman(scalar("normal(3.1, 0.1)", "wrap(x + 1)", "normal(x, 0.1)", angles=["x", "y"]))
    reply = tracker.update({"values": {"y": -3.0}})
    mean = (3.1 - math.tau - 3) / 2
    assert (reply["mean"]["x"], reply["std"]["x"]) == pytest.approx((mean, 0.1 / 2**0.5))
    assert all(abs(x) <= math.pi for x in tracker.particles(500)["x"])
    for _ in range(7):
        reply = tracker.update({})
    assert reply["mean"]["x"] == pytest.approx(mean + 7 - math.tau)


@pytest.mark.parametrize("sd", [2, 50])
def test_an_unknown_angle_has_a_wrapped_predictive_density(sd):
    tracker = kalman(scalar(f"normal(0, {sd})", sensor="normal(x, 0.1)", angles=["x", "y"]))
    variance, images = sd**2 + 0.01, 3 + math.tau * np.arange(-200, 200)
    density = np.exp(-(images**2) / (2 * variance)).sum() / math.sqrt(math.tau * variance)
    assert tracker.update({"values": {"y": 3}})["loglik"] == pytest.approx(math.log(density))


def test_a_state_that_is_known_for_sure_may_enter_in_any_way():
    model = scalar(move="cos(n)*x + normal(0, n)", sensor="normal(x, 1)")
    model["initial"]["n"], model["transition"]["n"] = 2, "n^2"
    tracker = kalman(model)
    tracker.update({})
    assert tracker.update({})["std"] == pytest.approx({"x": math.hypot(math.cos(2), 2), "n": 0})


def test_a_model_with_no_uncertainty_runs():
    tracker = kalman(scalar(1, "2*x"), covariance=True)
    tracker.update({})
    reply = tracker.update({"values": {"y": 2}})
    assert (reply["mean"], reply["cov"]) == ({"x": 2}, [[0]])
    assert reply["loglik"] == pytest.approx(-0.5 * math.log(math.tau))
    assert Tracker.restore(tracker.snapshot()).particles(2) == {"x": [2, 2]}


def test_samples_and_forecasts_have_the_exact_moments():
    tracker, rows = kalman(exact.coupled()), exact.coupled_rows(5)
    *_, answer = exact.coupled_answers(rows)
    for row in rows:
        tracker.update(row)
    assert np.cov(list(tracker.particles(10_000).values())) == pytest.approx(answer.cov, abs=0.05)
    walk = kalman(scalar(move="normal(x, sqrt(dt))"))
    walk.update({})
    assert walk.forecast(8)["std"]["x"] == pytest.approx(3)


def test_a_wild_reading_is_set_aside_and_a_late_row_is_exact():
    tracker = kalman(scalar(move="normal(x, sqrt(dt))"), gate=1e-9, late=5)
    tracker.update({"t": 1, "values": {"y": 0}})
    assert tracker.update({"t": 1, "values": {"y": 1e6}})["status"] == "outlier"
    tracker.update({"t": 3, "values": {"y": 3}})
    assert tracker.update({"t": 2, "values": {"y": 1}})["mean"]["x"] == pytest.approx(27 / 13)


def test_overflow_never_reaches_a_reply():
    tracker = kalman(scalar(move="1e200*x"))
    for y in (1e300, 1, None, None, -1e308, 1):
        json.dumps(tracker.update({"values": {"y": y}}), allow_nan=False)


def test_gps_crosses_the_antimeridian_and_a_gap_of_hours():
    tracker = kalman("gps", gate=1e-9, adapt=False)
    step = 10 / 55_800  # 10 m/s east, at 60° north.

    def fix(t, lat, lon):
        lon = math.remainder(lon, 360)
        reply = tracker.update(
            {"t": t, "values": {"lat": lat, "lon": lon, "lat0": lat, "lon0": lon}}
        )
        assert reply["status"] == "ok"
        assert abs(math.remainder(reply["mean"]["lon"] - lon, 360)) < step
        return reply["mean"]

    for t in range(40):
        mean = fix(t, 60, 180 + (t - 20.5) * step)
    assert mean["lon"] < -179
    assert mean["v_east"] == pytest.approx(10, abs=0.2)
    assert fix(10_000, 60.5, -179)["lat"] == pytest.approx(60.5, abs=1e-6)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_the_cases_with_known_answers(case):
    tracker, replies = Tracker.from_settings(case["session"] | {"filter": {"kind": "kalman"}}), []
    for row in case["rows"]:
        try:
            replies.append(tracker.update(row))
        except RowError as error:
            replies.append({"code": error.code})
    for number, path, expected, tolerance in case["expect"]:
        value = replies[number]
        for part in path.split("."):
            value = value[part]
        assert value == (pytest.approx(expected, abs=tolerance) if tolerance else expected), path
