"""Maximum likelihood, against statsmodels."""

import math

import numpy as np
import pytest
from scipy.optimize import minimize
from statsmodels.tsa.statespace.structural import UnobservedComponents

from nestrack import SettingsError, fit, simulate, track

LEVEL = {
    "params": {"q": 1.0, "r": 1.0, "gain": 1.0, "spare": 1.0},
    "initial": {"x": "normal(0, 100)"},
    "transition": {"x": "x + normal(0, q)"},
    "observe": {"y": "normal(x, gain*r)", "other": "normal(x, spare)"},
}
BOTH = {"q": (0.001, 100), "r": (0, 50)}


def readings(count=400, q=0.4, r=3.0):
    rng = np.random.default_rng(0)
    return np.cumsum(rng.normal(0, q, count)) + rng.normal(0, r, count)


def optimum(y):
    """Return q and r, their standard errors, and the log-likelihood."""
    model = UnobservedComponents(y, "llevel")
    model.ssm.initialize_known(np.zeros(1), np.array([[1e4]]))
    model.loglikelihood_burn = 0
    found = model.fit(
        disp=False, method="nm", xtol=1e-9, ftol=1e-12, cov_type="approx", maxiter=999
    )
    sds = np.sqrt(found.params[::-1])
    return sds, found.bse[::-1] / (2 * sds), found.llf


def quietly(y, learn=BOTH, **settings):
    data = {"y": y, "other": np.full(len(y), np.nan)}
    return fit(LEVEL, data, learn, progress=lambda *_: None, **settings)


@pytest.mark.parametrize("start", [{}, {"q": 0.001, "r": 0.01}, {"q": 90, "r": 50}])
def test_a_linear_model_gets_statsmodels_optimum_from_anywhere(start):
    found, (values, errors, loglik) = quietly(readings(), params=start), optimum(readings())
    assert [*found.params.values()] == pytest.approx(values, rel=1e-3)
    assert [*found.std.values()] == pytest.approx(errors, rel=0.02)
    assert found.loglik == pytest.approx(loglik, abs=1e-5)
    assert found.notes == found.advice == []


def test_particles_find_it_within_its_standard_error():
    found = quietly(readings(150), filter={"kind": "bootstrap", "particles": 1000})
    values, errors, _ = optimum(readings(150))
    assert (abs([*found.params.values()] - values) < 0.7 * errors).all()
    assert [*found.std.values()] == pytest.approx(errors, rel=0.5)


def test_wild_readings_are_left_out_and_late_rows_put_in_place():
    y = readings()
    rows = [
        {"t": t, "seq": t, "values": {"y": 1e6 if t % 100 == 50 else x}} for t, x in enumerate(y)
    ]
    rows[10]["t"], rows[11]["t"], y[10], y[11] = 11, 10, y[11], y[10]
    y[50::100] = np.nan
    with pytest.warns(UserWarning, match="4 readings were left out"):
        found = fit(LEVEL, iter(rows), BOTH, late=2)
    assert [*found.params.values()] == pytest.approx(optimum(y)[0], rel=1e-3)


def test_it_says_when_a_value_sits_on_its_bound():
    found = quietly(readings(), {"q": (0.001, 100), "r": (0.1, 2)})
    assert found.params["r"] == pytest.approx(2)
    assert found.notes == ["r sits on its upper bound, 2; the best value may lie beyond"]


def test_it_says_what_the_data_leave_open():
    found = quietly(
        readings(), {"q": (0.01, 9), "r": (0.1, 9), "gain": (0.1, 9), "spare": (0.1, 9)}
    )
    assert found.params["r"] * found.params["gain"] == pytest.approx(
        optimum(readings())[0][1], 1e-2
    )
    assert [name for name, std in found.std.items() if math.isinf(std)] == ["r", "gain", "spare"]
    assert "don't determine spare" in found.notes[0] and "r and gain apart" in found.notes[1]


@pytest.mark.parametrize(
    "learn", [{}, {"s": (0, 1)}, {"q": (1, 1)}, {"q": (0, math.inf)}, {"q": 3}]
)
def test_what_to_learn_is_checked(learn):
    with pytest.raises(SettingsError, match="learn"):
        quietly(readings(), learn)


@pytest.mark.parametrize(("unit", "low"), [(1e-9, 0), (1e-6, 1e-12), (5e3, 0), (1e9, 1e-3)])
def test_it_works_in_any_units(unit, low):
    model = LEVEL | {"initial": {"x": f"normal(0, {100 * unit})"}}
    y, learn = readings(100), dict.fromkeys("qr", (low, 1e12))
    found = fit(model, {"y": unit * y}, learn, progress=lambda *_: None)
    values, errors, loglik = optimum(y)
    assert [*found.params.values()] == pytest.approx(unit * values, rel=5e-3)
    assert [*found.std.values()] == pytest.approx(unit * errors, rel=0.05)
    assert found.loglik == pytest.approx(loglik - len(y) * math.log(unit), abs=1e-3)


def test_several_series_share_one_fit():
    series = readings(300).reshape(3, 100) + np.array([[0], [80], [-50]])
    series[1, 7] = np.nan
    data = {"tank": np.tile(["a", "b", "c"], 100), "y": series.T.ravel()}
    found = fit(LEVEL, data, BOTH, by="tank", progress=lambda *_: None)

    def loglik(q, r):
        models = [UnobservedComponents(y, "llevel", loglikelihood_burn=0) for y in series]
        for model in models:
            model.ssm.initialize_known(np.zeros(1), np.array([[1e4]]))
        return sum(model.loglike([r * r, q * q]) for model in models)

    best = minimize(lambda x: -loglik(*x), [0.4, 3], method="Nelder-Mead", tol=1e-6)
    assert [*found.params.values()] == pytest.approx(best.x, rel=2e-3)
    assert (found.count, found.aic) == (299, pytest.approx(2 * best.fun + 4, abs=1e-3))


def test_the_first_readings_after_a_jump_are_not_taken_for_wild():
    y = np.random.default_rng(1).normal(0, 1, 100) + 30 * (np.arange(100) >= 50)
    found = quietly(y)
    assert [*found.params.values()] == pytest.approx(optimum(y)[0], rel=1e-2)
    assert found.count == 100 and "the state jumps at 1 of the rows" in found.notes[0]


@pytest.mark.parametrize("mean", ["x", "x + 0.02*x^2"])
def test_the_likelihood_is_the_trackers_with_uneven_rows_and_missing_readings(mean):
    rng = np.random.default_rng(2)
    model = LEVEL | {
        "initial": {"x": "normal(0, 1)"},
        "transition": {"x": "normal(x*exp(-dt/9), q*sqrt(dt))"},
        "observe": {"y": f"normal({mean}, r)"},
    }
    y = np.where(rng.random(300) < 0.2, np.nan, readings(300, 0.2, 0.5))
    data = {"t": np.cumsum(rng.integers(0, 4, 300) / 2), "y": y}
    found = fit(model, data, BOTH, progress=lambda *_: None)
    tracked = track(model, data, params=found.params, gate=0, recovery=False)
    assert found.loglik == pytest.approx(tracked.loglik, abs=1e-8)


def test_outputs_and_what_refers_to_them_change_no_fit():
    model = {
        "params": {"sd": 0.3},
        "initial": {"heading": "normal(3, 0.2)"},
        "transition": {"heading": "normal(heading, 0.1)"},
        "observe": {"compass": "normal(heading, sd)"},
        "angles": ["heading", "compass"],
    }
    rows, learn = list(simulate(model, 300, seed=1)), {"sd": (0.01, 2)}
    more = {"outputs": {"astern": "heading + pi"}, "angles": [*model["angles"], "astern"]}
    plain, found = fit(model, rows, learn), fit(model | more, rows, learn)
    assert found.params == plain.params == pytest.approx({"sd": 0.3}, abs=4 * plain.std["sd"])
