"""Counts, bounded distributions and von Mises against SciPy, over a wide range of arguments."""

import math

import numpy as np
import pytest
from scipy import stats

from nestrack import Tracker, simulate
from nestrack.model import load_model
from nestrack.model.language.calculus import derivative
from nestrack.model.language.graph import leaves, substitute
from tests.model.helpers import log_likelihood, refusal, run


def truncated(mean, sd, low, high):
    return stats.truncnorm((low - mean) / sd, (high - mean) / sd, mean, sd)


def negative_binomial(mean, size):
    return stats.nbinom(size, size / (size + mean))


def circular_moments(mean, kappa):
    angles = np.linspace(-math.pi, math.pi, 2001)
    return mean, math.sqrt(np.average(angles**2, weights=np.exp(kappa * np.cos(angles))))


FAMILIES = {
    "binomial": (
        stats.binom,
        [(1, 0.5), (20, 0.3), (50, 0.97), (399, 0.5), (500, 0.45), (1e7, 1e-6), (1e9, 0.8)],
    ),
    "negative_binomial": (negative_binomial, [(0.3, 0.2), (7, 2.5), (40, 1e6), (1e7, 12)]),
    "gamma": (lambda a, s: stats.gamma(a, scale=s), [(0.05, 2), (1, 3), (4.5, 1e-9), (1e6, 2)]),
    "beta": (stats.beta, [(0.3, 0.7), (1, 1), (2, 5), (0.5, 300), (4e5, 1e6)]),
    "exponential": (lambda mean: stats.expon(scale=mean), [(1e-9,), (2,), (1e12,)]),
    "von_mises": (lambda m, k: stats.vonmises(k, m), [(0, 0.01), (1, 1), (-2, 7), (0.5, 45)]),
    "truncated_normal": (
        truncated,
        [(1, 2, 0, 4), (0, 1, 8, 1e9), (5, 0.1, -3, 1), (0, 1, -1e300, 0.5), (0, 10, 1, 1.01)],
    ),
}
CASES = [(kind, args) for kind, (_, sets) in FAMILIES.items() for args in sets]
LEVELS = np.array([1e-6, 1e-3, 0.1, 0.37, 0.5, 0.9, 0.999])


def sensor(kind, args):
    """The arguments are states, so that they are worked out on the tape."""
    states = dict(zip("abcd", args, strict=False))
    model = load_model({"initial": states, "observe": {"y": f"{kind}({', '.join(states)})"}})
    return model, model.observe["y"], states


@pytest.mark.filterwarnings("ignore:overflow encountered in square")
@pytest.mark.parametrize(("kind", "args"), CASES)
def test_densities_tails_and_moments_match_scipy(kind, args):
    (model, law, states), exact = sensor(kind, args), FAMILIES[kind][0](*args)
    peak, centre, spread = run(model, [law.log_peak(), law.location(), law.scale()], 1, states)[
        :, 0
    ]
    parameters = run(model, law.parameters(), states=states)
    # SciPy takes seconds to find a quantile of von Mises.
    near = args[0] + np.array([-3, -1, 0, 0.5, 2]) / math.sqrt(1 + args[-1]) if law.wraps else None
    for y in exact.ppf(LEVELS) if near is None else near:
        found = log_likelihood(model, states, {"y": y}).item()
        log = exact.logpmf(y) if law.discrete else exact.logpdf(y)
        assert found == pytest.approx(log, abs=1e-5)
        assert found <= peak + 1e-5 or (kind in ("gamma", "beta") and min(args) < 1)
        below, above = law.tails(y, parameters)
        assert below == pytest.approx(exact.cdf(y), rel=1e-5)
        assert above == pytest.approx(exact.sf(y - law.discrete), rel=1e-5)
    low, high = exact.support()
    outside = [low - 1, high + 1, *([0.5] * law.discrete)] if kind != "von_mises" else []
    for y in outside:
        if abs(y) < 1e9:
            assert log_likelihood(model, states, {"y": y}).item() == -math.inf
    mean, sd = circular_moments(*args) if law.wraps else (exact.mean(), exact.std())
    assert abs(centre - mean) < 0.01 * sd
    assert spread == pytest.approx(math.hypot(sd, law.discrete / math.sqrt(12)), rel=0.06)


@pytest.mark.parametrize(("kind", "args"), [c for c in CASES if c[0] != "negative_binomial"])
def test_a_draw_is_the_quantile_of_one_leaf(kind, args):
    (model, law, states), exact = sensor(kind, args), FAMILIES[kind][0](*args)
    draw = law.sample("label")
    (leaf,) = leaves([draw], "gauss", "uniform")
    levels = np.concatenate([LEVELS + 1e-7, np.random.default_rng(1).uniform(size=50)])
    states["leaf"] = stats.norm.ppf(levels) if leaf.op == "gauss" else levels
    (found,) = run(model, substitute([draw], {leaf: model.graph.state("leaf")}), 57, states)
    if law.discrete:
        slack = 1e-4 * np.minimum(levels, 1 - levels) ** 0.5
        assert (exact.cdf(found - 1) - slack < levels).all()
        assert (levels <= exact.cdf(found) + slack).all()
    else:
        assert exact.cdf(found) == pytest.approx(levels, abs=2e-5 if kind == "von_mises" else 1e-8)


@pytest.mark.parametrize("args", FAMILIES["negative_binomial"][1])
def test_negative_binomial_draws_match_scipy(args):
    (model, law, states), exact = sensor("negative_binomial", args), negative_binomial(*args)
    (draws,) = run(model, [law.sample("label")], 20_000, states)
    for edge in exact.ppf(LEVELS[1:]):
        share = exact.cdf(edge)
        assert abs(np.mean(draws <= edge) - share) < 4.5 * math.sqrt(share * (1 - share) / 20_000)


@pytest.mark.parametrize(
    ("kind", "args", "y"),
    [
        ("gamma", (2.5, 2), 3),
        ("beta", (2, 5), 0.2),
        ("exponential", (2,), 1),
        ("von_mises", (1, 4.1), 2),
        ("truncated_normal", (1, 2, 0.5, 4), 2),
        ("negative_binomial", (7, 2.5), 4),
    ],
)
def test_densities_and_draws_have_derivatives(kind, args, y):
    model, law, states = sensor(kind, args)
    nodes = [law.log_density(model.graph.const(y)), *([] if law.discrete else [law.sample(0)])]
    for name, value in states.items():
        slopes = run(model, derivative(nodes, model.graph.state(name)), 1, states)
        up, down = (run(model, nodes, 1, states | {name: value + h}) for h in (1e-6, -1e-6))
        assert slopes == pytest.approx((up - down) / 2e-6, rel=1e-4, abs=1e-7)


def test_a_bounded_draw_can_be_shifted_and_scaled_in_a_sensor():
    model = load_model({"initial": {"x": 5}, "observe": {"y": "x - 2*gamma(3, 1)"}})
    law, exact = model.observe["y"], stats.gamma(3, scale=2)
    assert log_likelihood(model, {"x": 5}, {"y": 1}) == pytest.approx(exact.logpdf(4))
    below, above = law.tails(1, run(model, law.parameters(), states={"x": 5}))
    assert (below, above) == (pytest.approx(exact.sf(4)), pytest.approx(exact.cdf(4)))


def test_a_von_mises_observation_is_an_angle():
    spec = {
        "initial": {"a": "von_mises(3, 2)"},
        "observe": {"y": "von_mises(a, 5)"},
        "angles": ["a"],
    }
    tracker = Tracker(spec, filter={"kind": "bootstrap", "particles": 20_000}, seed=1)
    assert "y" in tracker.model.angles
    estimate = tracker.update({"values": {"y": -3}})
    exact = np.angle(2 * np.exp(3j) + 5 * np.exp(-3j))
    assert estimate["mean"]["a"] == pytest.approx(exact, abs=0.02)
    assert all(abs(row["values"]["y"]) <= math.pi for row in simulate(spec, 20))


@pytest.mark.parametrize(
    ("prior", "seen", "y", "posterior"),
    [
        ("beta(2, 3)", "binomial(20, x)", 14, stats.beta(16, 9)),
        ("gamma(3, 2)", "poisson(x)", 4, stats.gamma(7, scale=2 / 3)),
        ("truncated_normal(0, 1, 0, 9)", "normal(x, 1)", 1, truncated(0.5, 0.5**0.5, 0, 9)),
    ],
)
@pytest.mark.parametrize("kind", ["bootstrap", "la-dpf"])
def test_conjugate_pairs_give_their_posteriors(prior, seen, y, posterior, kind):
    spec = {
        "initial": {"x": prior, "z": 0},
        "transition": {"x": prior, "z": "normal(z, 1)"},
        "observe": {"y": seen},
    }
    size = {"particles": 8000} if kind == "bootstrap" else {"outer": 1000, "inner": 2}
    tracker = Tracker(spec, filter={"kind": kind, **size}, seed=2)
    for _ in range(2):
        estimate = tracker.update({"values": {"y": y}})
        assert abs(estimate["mean"]["x"] - posterior.mean()) < 0.12 * posterior.std()
        assert estimate["std"]["x"] == pytest.approx(posterior.std(), rel=0.1)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("binomial(2.5, 0.5)", "binomial's n is 2.5; it must be a whole number"),
        ("binomial(3, 1.5)", "between 0 and 1"),
        ("negative_binomial(3, 0)", "size is 0"),
        ("gamma(-1, 1)", "shape is -1"),
        ("beta(1, 0)", "b is 0"),
        ("exponential(-2)", "mean is -2"),
        ("von_mises(0, -1)", "kappa is -1"),
        ("truncated_normal(0, 1, 2, 2)", "hi - lo is 0"),
    ],
)
def test_impossible_arguments_are_refused(text, words):
    assert words in refusal({"transition": {"x": text}}).detail


@pytest.mark.parametrize(
    "text", ["binomial(x, 0.5)", "gamma(x, 1)", "gamma(1, x)", "beta(x, 1)", "von_mises(0, x/2)"]
)
def test_an_argument_that_goes_wrong_at_run_time_gives_nan(text):
    model = load_model({"initial": {"x": 1}, "transition": {"x": text}})
    assert np.isnan(run(model, model.transition.values(), 4, {"x": -1})).all()
