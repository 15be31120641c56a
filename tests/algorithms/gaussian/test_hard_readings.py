"""Readings with no noise, equations that are undefined in places, and counts that are mostly 0."""

import numpy as np
import pytest
from scipy import signal, special, stats
from statsmodels.tsa.statespace.sarimax import SARIMAX

from nestrack import SettingsError, Tracker, track

ARMA = {
    "params": {"phi": 0.6, "theta": 0.4},
    "initial": {
        "e": "normal(0, 1)",
        "x": "e + normal(0, (phi + theta)/sqrt(1 - phi^2))",
    },
    "transition": {"e": "normal(0, 1)", "x": "phi*x + next(e) + theta*e"},
    "observe": {"y": "x"},
}


def moments(values, weights):
    mean = np.average(values, weights=weights)
    return mean, np.sqrt(np.average((values - mean) ** 2, weights=weights))


@pytest.mark.parametrize("kind", ["auto", "ukf", "gaussian-sum"])
@pytest.mark.parametrize("sensor", ["x", "normal(x, 0)"])
def test_an_arma_model_has_statsmodels_likelihood(sensor, kind):
    y = signal.lfilter([1, 0.4], [1, -0.6], np.random.default_rng(0).normal(size=80))
    y[20:24] = np.nan
    result = track(ARMA | {"observe": {"y": sensor}}, {"y": y}, True, filter={"kind": kind})
    exact = SARIMAX(y, order=(1, 0, 1)).smooth([0.6, 0.4, 1])
    assert result.loglik == pytest.approx(exact.llf, abs=1e-6)
    assert result.mean["x"] == pytest.approx(exact.smoothed_state[0], abs=1e-5)


def test_particles_refuse_a_reading_with_no_noise():
    with pytest.raises(SettingsError, match="y has no noise"):
        Tracker(ARMA, filter={"kind": "bootstrap"})


@pytest.mark.parametrize("kind", ["auto", "ukf"])
@pytest.mark.parametrize("centre", [-0.5, 0.1, 1.2])
def test_what_an_equation_is_undefined_for_is_ruled_out(centre, kind):
    grid, initial = np.linspace(1e-6, 8, 8000), {"x": f"normal({centre}, 1)"}
    prior = stats.norm.pdf(grid, centre)
    for more, rows, (mean, sd) in [
        ({"transition": {"x": "sqrt(x)"}}, [{}, {}], moments(np.sqrt(grid), prior)),
        (
            {"observe": {"y": "normal(log(x), 2)"}},
            [{"y": 0}],
            moments(grid, prior * stats.norm.pdf(np.log(grid), 0, 2)),
        ),
    ]:
        tracker = Tracker({"initial": initial, **more}, filter={"kind": kind}, seed=1)
        last = [tracker.update({"values": values}) for values in rows][-1]
        assert last["mean"]["x"] == pytest.approx(mean, abs=0.15 * sd)
        assert last["std"]["x"] == pytest.approx(sd, rel=0.15)


@pytest.mark.parametrize("events", [[], [0, 2], [40, 59]])
@pytest.mark.parametrize("sensor", ["poisson(exp(x))", "bernoulli(logistic(x))"])
def test_rare_events_get_the_right_posterior(sensor, events):
    y, grid = np.isin(np.arange(60), events) * 1.0, np.linspace(-20, 5, 5001)
    chances = (
        stats.poisson(np.exp(grid)) if "exp" in sensor else stats.bernoulli(special.expit(grid))
    )
    mean, sd = moments(grid, chances.pmf(y[:, None]).prod(axis=0) * stats.norm.pdf(grid, 0, 3))
    result = track({"initial": {"x": "normal(0, 3)"}, "observe": {"y": sensor}}, {"y": y})
    assert result.mean["x"][-1] == pytest.approx(mean, abs=0.2 * sd)
    assert result.std["x"][-1] == pytest.approx(sd, rel=0.2)
