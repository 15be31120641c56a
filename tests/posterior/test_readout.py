"""Outputs and quantiles, against the exact values of Gaussian beliefs."""

import math

import numpy as np
import pytest
from scipy import stats

from nestrack import SettingsError, Tracker, track
from nestrack.posterior.marginals import Marginals

LEVELS = [0.025, 0.5, 0.9]
SCORES = stats.norm.ppf(LEVELS)
GAUSSIAN = [{"kind": kind} for kind in ("auto", "kalman", "ukf", "gaussian-sum")]
SAMPLED = [
    {"kind": "bootstrap", "particles": 20_000},
    {"kind": "mpf", "particles": 20_000},
    {"kind": "dpf", "outer": 2000, "inner": 10},
    {"kind": "la-dpf", "outer": 2000, "inner": 10},
    {"kind": "ea-rbpf", "outer": 2000, "inner": 10},
    {"kind": "rbpf", "outer": 5000},
]
WALK = {
    "params": {"gain": 2},
    "inputs": {"offset": 0},
    "initial": {"x": "normal(1, 1)", "y": "normal(0, 1)"},
    "transition": {"x": "normal(x, sqrt(dt))", "y": "normal(y, sqrt(dt))"},
    "observe": {"zx": "normal(x, sqrt(2))", "zy": "normal(y, sqrt(2))"},
    "outputs": {
        "line": "gain*x - y + offset + t",
        "above": "line > 8",
        "energy": "x^2 + y^2",
        "inside": "hypot(x, y) < 2",
    },
}
# After these, x is N(2, 1) and y is N(-1, 1).
ROWS = [{"t": 0, "values": {"offset": 3}}, {"t": 1, "values": {"zx": 3, "zy": -2}}]


def tracker_for(model, kind, **settings):
    ordering = {"splits": [[next(iter(model["initial"]))]]} if kind["kind"] == "rbpf" else None
    return Tracker(model, seed=1, filter=kind, ordering=ordering, quantiles=LEVELS, **settings)


def check_walk(estimate, variance, t, exact):
    """The tolerances of samples are four standard errors of about 1,500 independent draws."""
    outputs, quantiles, sd = estimate["outputs"], estimate["quantiles"], math.sqrt(variance)
    error, rough = (1e-9, 0.01) if exact else (0.1, 0.1)
    line, energy = stats.norm(8 + t, sd * math.sqrt(5)), stats.ncx2(2, 5 / variance, scale=variance)
    for name, law, within in (("line", line, error), ("energy", energy, rough)):
        expected = {"mean": law.mean(), "std": law.std()}
        assert outputs[name] == pytest.approx(expected, abs=within * law.std())
        assert quantiles[name] == pytest.approx(law.ppf(LEVELS), abs=3 * within * law.std())
    for name, chance, within in (("above", line.sf(8), error), ("inside", energy.cdf(4), rough)):
        expected = {"mean": chance, "std": math.sqrt(chance * (1 - chance))}
        assert outputs[name] == pytest.approx(expected, abs=within / 2)
        assert quantiles[name] == [float(level > 1 - chance) for level in LEVELS]
    assert quantiles["x"] == pytest.approx(2 + sd * SCORES, abs=3 * error * sd)
    assert quantiles["y"] == pytest.approx(-1 + sd * SCORES, abs=3 * error * sd)


@pytest.mark.parametrize("kind", GAUSSIAN + SAMPLED, ids=lambda kind: kind["kind"])
def test_replies_and_forecasts_match_the_exact_values(kind):
    tracker = tracker_for(WALK, kind)
    *_, reply = map(tracker.update, ROWS)
    check_walk(reply, 1, 1, kind in GAUSSIAN)
    check_walk(tracker.forecast(2), 3, 3, kind in GAUSSIAN)
    row = {"t": 2, "values": {"zx": 1}}
    assert Tracker.restore(tracker.snapshot()).update(row) == tracker.update(row)


@pytest.mark.parametrize("kind", GAUSSIAN + SAMPLED, ids=lambda kind: kind["kind"])
def test_an_angle_near_pi_stays_in_one_piece(kind):
    model = {
        "initial": {"x": "normal(0, 1)", "heading": "normal(3.1, 0.2)"},
        "observe": {"z": "normal(x, 1)", "compass": "normal(heading, 1)"},
        "angles": ["heading", "compass", "course"],
        "outputs": {
            "degrees": "heading*180/pi",
            "course": "atan2(sin(heading), cos(heading))",
            "south": "heading < 0",
        },
    }
    reply = tracker_for(model, kind).update({"values": {}})
    outputs, quantiles = reply["outputs"], reply["quantiles"]
    error = 0.002 if kind in GAUSSIAN else 0.02
    assert outputs["course"] == pytest.approx({"mean": 3.1, "std": 0.2}, abs=error)
    radians = {key: math.radians(value) for key, value in outputs["degrees"].items()}
    assert radians == pytest.approx({"mean": 3.1, "std": 0.2}, abs=error)
    assert outputs["south"]["mean"] == pytest.approx(stats.norm(3.1, 0.2).sf(np.pi), abs=2 * error)
    for found in (quantiles["heading"], quantiles["course"], np.radians(quantiles["degrees"])):
        assert found == pytest.approx(3.1 + 0.2 * SCORES, abs=3 * error)


def test_quantiles_of_any_sum_of_gaussians_invert_its_distribution():
    random, levels = np.random.default_rng(1), np.array([1e-6, 0.025, 0.5, 0.9, 1 - 1e-6])
    for parts in (1, 2, 5, 48) * 10:
        centres = random.normal(0, 10 ** random.uniform(-1, 3), (1, parts))
        spreads, weights = 10 ** random.uniform(-2, 1, (1, parts)), random.dirichlet([1] * parts)
        sums = Marginals(centres, weights, np.zeros(1, int), spreads)
        found = sums.quantiles(levels, sums.moments()).T
        assert stats.norm.cdf(found, centres, spreads) @ weights == pytest.approx(levels, rel=1e-6)


def test_a_wide_angle_has_the_quantiles_of_the_whole_circle():
    wide = Marginals(np.array([[1.0]]), np.ones(1), np.ones(1, int), np.array([[30.0]]))
    found = wide.quantiles(np.array(LEVELS), np.array([[1.0, np.pi]]))
    assert found[0] == pytest.approx(1 + math.tau * (np.array(LEVELS) - 0.5), abs=1e-2)


@pytest.mark.parametrize("kind", ["gaussian-sum", "rbpf", "bootstrap"])
def test_a_discrete_state_has_whole_quantiles(kind):
    model = {
        "initial": {"on": "bernoulli(0.3)", "x": "normal(10*on, 1)"},
        "observe": {"z": "normal(x, 1)"},
        "outputs": {"is_on": "on == 1", "off": "on < 1", "at_most": "on <= 1"},
    }
    reply = Tracker(model, seed=1, filter={"kind": kind}, quantiles=LEVELS).update({"values": {}})
    assert reply["quantiles"]["on"] == [0, 0, 1]
    chances = [output["mean"] for output in reply["outputs"].values()]
    on = reply["mean"]["on"]
    assert chances == pytest.approx([on, 1 - on, 1]) and on == pytest.approx(0.3, abs=0.08)


@pytest.mark.parametrize("kind", ["kalman", "bootstrap"])
def test_an_output_without_a_value_is_null(kind):
    model = {
        "inputs": {"goal": None},
        "increments": ["step"],
        "initial": {"x": "normal(-5, 1)"},
        "transition": {"x": "normal(x + step, 0.1)"},
        "observe": {"z": "normal(x, 1)"},
        "outputs": {"left": "goal - x", "root": "sqrt(x)", "speed": "step/dt", "huge": "1e300*x"},
    }
    tracker, null = tracker_for(model, {"kind": kind}), {"mean": None, "std": None}
    first = tracker.update({"t": 0, "values": {}})
    assert list(first["outputs"].values()) == [null] * 4
    assert first["quantiles"]["root"] == [None] * 3
    outputs = tracker.update({"t": 2, "values": {"goal": 20, "step": 14}})["outputs"]
    means = [output["mean"] for output in outputs.values()]
    assert means == pytest.approx([11, 3, 7, None], abs=0.1)


def test_a_late_row_describes_the_newest_time():
    tracker = Tracker(WALK, late=5)
    for row in (*ROWS, {"t": 4, "values": {"offset": 10}}, {"t": 2, "values": {"offset": -50}}):
        reply = tracker.update(row)
    assert reply["outputs"]["line"]["mean"] == pytest.approx(5 + 10 + 4)
    assert "quantiles" not in reply


@pytest.mark.parametrize("levels", [[0], [1], [95], [math.nan], ["median"], 0.5])
def test_levels_must_be_chances(levels):
    with pytest.raises(SettingsError, match="quantiles"):
        Tracker(WALK, quantiles=levels)


@pytest.mark.parametrize("kind", ["kalman", "bootstrap", "la-dpf"])
@pytest.mark.parametrize("settings", [{}, {"quantiles": [0.5]}, {"fleet": {}}])
def test_outputs_and_alerts_read_a_rows_own_attributes(kind, settings):
    model = {
        "attributes": {"scale": 1, "read": "z"},
        "initial": {"x": "normal(0, 1)"},
        "transition": {"x": "normal(x, 1)"},
        "observe": {"z": "normal(x, scale)"},
        "outputs": {"own": "scale*dt + where(defined(read), read, 0)"},
    }
    settings = settings | {"seed": 1, "filter": {"kind": kind}}
    key = {"key": "a"} if "fleet" in settings else {}
    values = [{}, {"z": 1}, {"z": 2, "scale": 3}, {"scale": 5}, {"z": -1}]
    rows = [{"t": 2 * t, "values": x, **key} for t, x in enumerate(values)]
    right = pytest.approx([0, 3, 8, 10, 1])
    assert [
        x["outputs"]["own"]["mean"] for x in map(Tracker(model, **settings).update, rows)
    ] == right
    assert track(model, rows, smooth=True, **settings).extras["own"] == right
    tracker = Tracker(
        model | {"outputs": {}}, alerts={"vague": {"when": "scale*dt > 4"}}, **settings
    )
    events = [x for row in rows for x in tracker.update(row).get("events", ())]
    assert [(x["t"], x["state"]) for x in events] == [(4, "on"), (8, "off")]
    assert tracker.configure(model=model) == []
    ahead = tracker.forecast(rows=[{"t": 9, "values": {"scale": 7}}], **key)
    assert ahead[0]["outputs"]["own"]["mean"] == pytest.approx(7)


@pytest.mark.parametrize("kind", ["kalman", "bootstrap", "enkf"])
def test_a_lagged_state_wraps(kind):
    model = {
        "initial": {"lon": "normal(179, 0.01)"},
        "transition": {"lon": "normal(lon + 1, 0.01)"},
        "observe": {"z": "normal(lon, 1)"},
        "bounds": {"lon": [-180, 180, "wrap"]},
    }
    reply = Tracker(model, seed=1, filter={"kind": kind}, lag=1).update_many([{}] * 5)[-1]
    assert reply["lagged"]["mean"]["lon"] == pytest.approx(-178, abs=0.1)
