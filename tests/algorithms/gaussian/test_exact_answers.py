"""`ukf` and `gaussian-sum`, against Kalman's equations, grids and enumeration."""

import itertools
import math

import numpy as np
import pytest
from scipy import stats

from nestrack import SettingsError, Tracker, simulate
from tests.algorithms import exact

KINDS = ["ukf", "gaussian-sum"]
SINGULAR = np.outer([1, 0.5, -0.3], [1, 0.5, -0.3])


def tracker(model, kind="gaussian-sum", **settings):
    return Tracker(model, filter={"kind": kind}, seed=1, gate=0, **settings)


@pytest.mark.parametrize("noise", [exact.NOISE, SINGULAR], ids=["correlated", "singular"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_linear_model_gets_kalmans_answer(kind, noise):
    track = tracker(exact.coupled(noise), kind, covariance=True)
    replies = [track.update(row) for row in exact.rows()]
    mean, cov, loglik = exact.kalman(noise=noise)
    assert list(replies[-1]["mean"].values()) == pytest.approx(mean, abs=1e-10)
    assert np.array(replies[-1]["cov"]) == pytest.approx(cov, abs=1e-10)
    assert sum(reply["loglik"] for reply in replies) == pytest.approx(loglik, abs=1e-10)
    draws = np.array(list(track.particles(20_000).values()))
    assert np.cov(draws) == pytest.approx(cov, abs=5 * cov.max() * math.sqrt(2 / 20_000))


def test_sigma_points_get_the_moments_of_a_quadratic_and_of_a_product():
    initial = {"a": "normal(1, 0.5)", "b": "normal(-2, 0.3)", "square": 0, "product": 0}
    track = tracker({"initial": initial, "transition": {"square": "a^2", "product": "a*b"},
                     "observe": {"y": "normal(a, 1)"}}, "ukf")  # fmt: skip
    track.update({})
    ahead = track.forecast(1)
    assert (ahead["mean"]["square"], ahead["mean"]["product"]) == pytest.approx((1.25, -2))
    assert ahead["std"]["square"] ** 2 == pytest.approx(4 * 0.25 + 2 * 0.25**2)
    assert ahead["std"]["product"] ** 2 == pytest.approx(0.09 + 4 * 0.25 + 0.25 * 0.09)


SENSORS = {
    "student_t(3, x, 0.3)": (1.7, lambda y, x: stats.t.pdf(y, 3, x, 0.3)),
    "student_t(2, x, 0.001)": (-0.4, lambda y, x: stats.t.pdf(y, 2, x, 0.001)),
    "laplace(2*x, 1.5)": (4.0, lambda y, x: stats.laplace.pdf(y, 2 * x, 1.5)),
    "poisson(exp(x))": (0, lambda y, x: stats.poisson.pmf(y, np.exp(x))),
    "poisson(exp(x + 6))": (900, lambda y, x: stats.poisson.pmf(y, np.exp(x + 6))),
    "bernoulli(logistic(3*x))": (1, lambda y, x: 1 / (1 + np.exp(-3 * x))),
    "lognormal(x, 0.4)": (3.0, lambda y, x: stats.lognorm.pdf(y, 0.4, scale=np.exp(x))),
    "gamma(3, exp(x))": (0.7, lambda y, x: stats.gamma.pdf(y, 3, scale=np.exp(x))),
    "normal(0, exp(x/2))": (4.0, lambda y, x: stats.norm.pdf(y, 0, np.exp(x / 2))),
    "normal(x + 9, 0.05*(x + 9))": (10.2, lambda y, x: stats.norm.pdf(y, x + 9, 0.05 * (x + 9))),
    "mixture(0.7, normal(x, 0.1), 0.3, normal(-x, 0.2))": (
        1.0,
        lambda y, x: 0.7 * stats.norm.pdf(y, x, 0.1) + 0.3 * stats.norm.pdf(y, -x, 0.2),
    ),
    "normal(x^2, 0.2)": (2.0, lambda y, x: stats.norm.pdf(y, x * x, 0.2)),
    "normal(sin(4*x), 0.2)": (0.6, lambda y, x: stats.norm.pdf(y, np.sin(4 * x), 0.2)),
}


@pytest.mark.parametrize("sensor", SENSORS)
def test_one_reading_gives_the_posterior_of_a_fine_grid(sensor):
    reading, likelihood = SENSORS[sensor]
    grid, spacing = np.linspace(-8, 8, 400_001, retstep=True)
    weights = stats.norm.pdf(grid, 0.3) * likelihood(reading, grid)
    mean = np.average(grid, weights=weights)
    sd = np.sqrt(np.average((grid - mean) ** 2, weights=weights))
    model = {"initial": {"x": "normal(0.3, 1)"}, "observe": {"y": sensor}}
    reply = tracker(model).update({"values": {"y": reading}})
    assert reply["mean"]["x"] == pytest.approx(mean, abs=0.05 * sd)
    assert reply["std"]["x"] == pytest.approx(sd, rel=0.05)
    assert reply["loglik"] == pytest.approx(math.log(weights.sum() * spacing), abs=0.1)


def test_modes_get_the_probabilities_of_enumerating_every_path():
    model = {
        "initial": {"x": "normal(0, 1)", "on": "bernoulli(0.3)"},
        "transition": {"on": "bernoulli(where(on, 0.8, 0.1))",
                       "x": "normal(x + 2*next(on), where(next(on), 1, 0.2))"},
        "observe": {"y": "normal(x, 0.7)"},
    }  # fmt: skip
    readings, paths = [0.2, 0.1, 1.9, 2.6, 3.4], []
    for modes in itertools.product((0, 1), repeat=len(readings)):
        weight, mean, variance = 0.3 if modes[0] else 0.7, 0.0, 1.0
        for k, y in enumerate(readings):
            if k:
                chance = 0.8 if modes[k - 1] else 0.1
                weight *= chance if modes[k] else 1 - chance
                mean, variance = mean + 2 * modes[k], variance + (1 if modes[k] else 0.04)
            weight *= stats.norm.pdf(y, mean, math.sqrt(variance + 0.49))
            gain = variance / (variance + 0.49)
            mean, variance = mean + gain * (y - mean), variance * (1 - gain)
        paths.append((weight, mean, modes[-1]))
    weights, means, last = np.transpose(paths)
    track = tracker(model)
    replies = [track.update({"values": {"y": y}}) for y in readings]
    assert replies[-1]["mean"]["on"] == pytest.approx(np.average(last, weights=weights), abs=0.01)
    assert replies[-1]["mean"]["x"] == pytest.approx(np.average(means, weights=weights), abs=0.01)
    assert sum(r["loglik"] for r in replies) == pytest.approx(math.log(weights.sum()), abs=0.05)
    assert set(track.particles(500)["on"]) == {0, 1}


@pytest.mark.parametrize("prior", ["uniform(2, 5)", "gamma(4, 0.5)", "lognormal(0, 0.6)"])
def test_a_prior_that_is_not_gaussian_keeps_its_moments(prior):
    law = {"u": stats.uniform(2, 3), "g": stats.gamma(4, scale=0.5), "l": stats.lognorm(0.6)}
    law = law[prior[0]]
    reply = tracker({"initial": {"x": prior}, "observe": {"y": "normal(x, 1)"}}).update({})
    assert (reply["mean"]["x"], reply["std"]["x"]) == pytest.approx((law.mean(), law.std()), 0.02)


@pytest.mark.parametrize(
    ("draw", "mean", "variance"),
    [("poisson(0.05)", 0.05, 0.05), ("poisson(40)", 40, 40), ("binomial(5, 0.4)", 2, 1.2)],
)
def test_counts_that_arrive_from_outside_keep_their_moments(draw, mean, variance):
    model = {
        "initial": {"x": 0},
        "transition": {"x": f"x + {draw}"},
        "observe": {"y": "normal(x, 1)"},
    }
    ahead = tracker(model).forecast(3)
    assert (ahead["mean"]["x"], ahead["std"]["x"] ** 2) == pytest.approx(
        (3 * mean, 3 * variance), 1e-4
    )


def test_a_constant_stays_within_its_priors_bounds():
    track = tracker({"initial": {"x": "uniform(0, 1)"}, "observe": {"y": "normal(x, 0.5)"}})
    replies = [track.update({"values": {"y": 1.3}}) for _ in range(40)]
    assert all(0 < reply["mean"]["x"] < 1 for reply in replies)
    assert replies[-1]["mean"]["x"] > 0.95 and replies[-1]["std"]["x"] > 0.005


def test_a_vague_prior_finds_a_target_from_one_range_and_bearing():
    model = {
        "initial": {"x": "normal(0, 1e5)", "y": "normal(0, 1e5)"},
        "observe": {"r": "normal(hypot(x, y), 5)", "b": "normal(atan2(y, x), 0.01)"},
        "angles": ["b"],
    }
    reply = tracker(model).update({"values": {"r": 3000, "b": math.pi}})
    assert (reply["mean"]["x"], reply["mean"]["y"]) == pytest.approx((-3000, 0), abs=5)
    assert reply["std"]["y"] == pytest.approx(30, rel=0.2) and 4 < reply["std"]["x"] < 12


@pytest.mark.parametrize("kind", KINDS)
def test_a_late_row_gives_what_the_rows_in_order_give(kind):
    rows = list(simulate("coordinated-turn", 12, seed=2))
    in_order, late = (tracker("coordinated-turn", kind, late=5) for _ in range(2))
    expected = [in_order.update(row) for row in rows][-1]
    got = [late.update(row) for row in [*rows[:8], *rows[9:], rows[8]]][-1]
    assert (got["mean"], got["std"]) == (expected["mean"], expected["std"])


@pytest.mark.parametrize("kind", KINDS)
def test_spsa_learns_a_noise_level(kind):
    learn = {"params": {"range_sd": 50}, "tuning": {"params": {"range_sd": [1, 100]}}}
    track = tracker("coordinated-turn", kind, **learn)
    replies = [track.update(row) for row in simulate("coordinated-turn", 600, seed=3)]
    assert replies[-1]["tuning"]["range_sd"] == pytest.approx(10, rel=0.25)


@pytest.mark.parametrize(
    ("kind", "move", "cause"),
    [
        ("ukf", "bernoulli(0.5)", "discrete draws"),
        ("gaussian-sum", "floor(exponential(3))", "rounds or compares a draw"),
    ],
)
def test_what_no_gaussian_can_follow_is_refused_with_the_cause(kind, move, cause):
    model = {"initial": {"x": 0}, "transition": {"x": move}, "observe": {"y": "normal(x, 1)"}}
    with pytest.raises(SettingsError, match=cause):
        tracker(model, kind)
    assert Tracker(model).update({"values": {"y": 0}})["status"] == "ok"


PHASES = {
    "normal(2*pi*x, 0.3)": lambda gap: stats.norm.pdf(gap, 0, 0.3),
    "normal(wrap(2*pi*x), 0.3)": lambda gap: stats.norm.pdf(gap, 0, 0.3),
    "von_mises(2*pi*x, 10)": lambda gap: stats.vonmises.pdf(gap, 10),
}


@pytest.mark.parametrize("sensor", PHASES)
def test_by_default_every_turn_that_a_phase_may_be_on_keeps_its_chance(sensor):
    observe = {"phase": sensor, "code": "normal(x, 1.5)"}
    model = {"initial": {"x": "normal(0, 5)"}, "observe": observe, "angles": ["phase"]}
    track, (grid, spacing) = Tracker(model), np.linspace(-30, 30, 120_001, retstep=True)
    density = stats.norm.pdf(grid, 0, 5)
    for row in simulate(model, 25, seed=2):
        reply, (phase, code) = track.update(row), row["values"].values()
        gaps = (phase - math.tau * grid + math.pi) % math.tau - math.pi
        density *= PHASES[sensor](gaps) * stats.norm.pdf(code, grid, 1.5)
        assert reply["loglik"] == pytest.approx(math.log(density.sum() * spacing), abs=0.05)
        density /= density.sum() * spacing
        mean = np.average(grid, weights=density)
        sd = np.sqrt(np.average((grid - mean) ** 2, weights=density))
        assert reply["mean"]["x"] == pytest.approx(mean, abs=0.05 * sd)
        assert reply["std"]["x"] == pytest.approx(sd, rel=0.05)


@pytest.mark.parametrize(("angles", "sd"), [(["x", "y"], 0.1), (["y"], 1e4)])
def test_too_many_turns_to_keep_settle_an_angle_and_say_nothing_of_a_distance(angles, sd):
    model = {"initial": {"x": "normal(0, 1e4)"}, "observe": {"y": "normal(x, 0.1)"}}
    reply = Tracker(model | {"angles": angles}).update({"values": {"y": 1}})
    assert reply["std"]["x"] == pytest.approx(sd, rel=0.01)
    assert reply["loglik"] == pytest.approx(-math.log(math.tau))


@pytest.mark.parametrize(
    ("draw", "law"),
    [
        ("uniform(0, 1) < 0.01", stats.bernoulli(0.01)),
        ("rare > uniform(-1, 3)", stats.bernoulli(1.01 / 4)),
        ("normal(1, 2) >= 6", stats.bernoulli(stats.norm.sf(2.5))),
        ("(sign(normal(1, 1)) + 1)/2", stats.bernoulli(stats.norm.cdf(1))),
        ("floor(uniform(2, 7))", stats.randint(2, 7)),
        ("ceil(-3*uniform(0, 1))", stats.randint(-2, 1)),
        ("round(uniform(0, 2))", stats.binom(2, 0.5)),
        ("(u > 0.75) + (u > 0.25)", stats.binom(2, 0.5)),
    ],
)
def test_a_draw_that_is_only_compared_or_rounded_is_a_choice(draw, law):
    model = {
        "params": {"rare": 0.01},
        "let": {"u": "uniform(0, 1)"} if "u >" in draw else {},
        "initial": {"x": 0},
        "transition": {"x": draw},
        "observe": {"y": "normal(x, 0.5)"},
    }
    values = np.arange(law.support()[0], law.support()[1] + 1)
    weights = law.pmf(values) * stats.norm.pdf(0.8, values, 0.5)
    reply = Tracker(model, gate=0).update_many([{}, {"values": {"y": 0.8}}])[-1]
    assert reply["filter"] == "gaussian-sum"
    assert reply["mean"]["x"] == pytest.approx(np.average(values, weights=weights))
    assert reply["loglik"] == pytest.approx(math.log(weights.sum()))


@pytest.mark.parametrize(
    ("delay", "law"),
    [("exponential(2)", stats.expon(0, 2)), ("uniform(0, 3)", stats.uniform(0, 3))],
)
def test_sensors_that_share_a_skewed_or_bounded_draw_get_the_posterior_of_a_grid(delay, law):
    model = {
        "let": {"delay": delay},
        "initial": {"x": "normal(0, 1)"},
        "observe": {"a": "normal(x + delay, 0.5)", "b": "normal(delay - x/2, 0.5)"},
    }
    x, delays = np.linspace(-5, 5, 501), law.ppf(np.arange(0.5, 2000) / 2000)[:, None]
    weights = stats.norm.pdf(1.5, x + delays, 0.5) * stats.norm.pdf(0.6, delays - x / 2, 0.5)
    weights = weights.mean(axis=0) * stats.norm.pdf(x)
    mean = np.average(x, weights=weights)
    sd = np.sqrt(np.average((x - mean) ** 2, weights=weights))
    reply = Tracker(model).update({"values": {"a": 1.5, "b": 0.6}})
    assert reply["filter"] == "gaussian-sum"
    assert reply["mean"]["x"] == pytest.approx(mean, abs=0.05 * sd)
    assert reply["std"]["x"] == pytest.approx(sd, rel=0.05)


@pytest.mark.parametrize("section", ["let", "transition"])
def test_a_fault_for_each_of_eight_sensors_gets_the_posterior_of_a_grid(section):
    model = {
        "indices": {"k": 8},
        "initial": {"x": "normal(0, 3)"} | ({} if section == "let" else {"bad[k]": 0}),
        section: {"bad[k]": "uniform(0, 1) < 0.05"},
        "observe": {"y[k]": "normal(x, where(bad[k], 20, 1))"},
    }
    readings, (x, spacing) = [1, 31, 0, 2, 1.5, -9, 1, 0], np.linspace(-9, 9, 9001, retstep=True)
    weights = stats.norm.pdf(x, 0, 3)
    for y in readings:
        weights *= 0.95 * stats.norm.pdf(y, x, 1) + 0.05 * stats.norm.pdf(y, x, 20)
    mean = np.average(x, weights=weights)
    sd = np.sqrt(np.average((x - mean) ** 2, weights=weights))
    track, row = Tracker(model, seed=1), {"values": {f"y[{k}]": y for k, y in enumerate(readings)}}
    track.update({})
    reply = Tracker.restore(track.snapshot()).update(row)
    assert (reply["filter"], reply["status"]) == ("gaussian-sum", "ok")
    assert reply["mean"]["x"] == pytest.approx(mean, abs=0.02 * sd)
    assert reply["std"]["x"] == pytest.approx(sd, rel=0.02)
    assert reply["loglik"] == pytest.approx(math.log(weights.sum() * spacing), abs=0.05)
