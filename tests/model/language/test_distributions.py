import math

import numpy as np
import pytest
from scipy import stats

from nestrack.model import load_model
from nestrack.model.language.distributions import law_of
from nestrack.model.language.graph import leaves
from tests.model.helpers import log_likelihood, run


class Blend:
    """A mixture of SciPy distributions."""

    def __init__(self, *pairs):
        self.pairs = pairs

    def __getattr__(self, method):
        return lambda x: sum(weight * getattr(part, method)(x) for weight, part in self.pairs)


# Every case has x = 2.
CONTINUOUS = {
    "normal(x, 3)": stats.norm(2, 3),
    "normal(x, 1e-150)*1e150 - 2e150": stats.norm(0, 1),
    "1 - x*normal(1, 3) + normal(0, 8)": stats.norm(-1, 10),
    "where(x > 1, normal(x, 3), normal(0, 1))": stats.norm(2, 3),
    "where(x > 1, laplace(x, 3), normal(log(-x), 1))": stats.laplace(2, 3),
    "student_t(1, x, 0.5)": stats.t(1, 2, 0.5),
    "x - 2*student_t(4.5, 1, 1)": stats.t(4.5, 0, 2),
    "student_t(1e15, x, 1)": stats.norm(2, 1),
    "laplace(x, 0.7)": stats.laplace(2, 0.7),
    "uniform(-1, x)": stats.uniform(-1, 3),
    "x - uniform(0, 3)": stats.uniform(-1, 3),
    "lognormal(x, 0.5)": stats.lognorm(0.5, scale=math.exp(2)),
    "x*lognormal(0, 0.5)": stats.lognorm(0.5, scale=2),
    "x + mixture(3, normal(0, 1), 1, mixture(1, uniform(0, 9), 1, laplace(-4, 1)))": Blend(
        (0.75, stats.norm(2, 1)), (0.125, stats.uniform(2, 9)), (0.125, stats.laplace(-2, 1))
    ),
}
DISCRETE = {
    "poisson(x)": stats.poisson(2),
    "poisson(x - 2)": stats.poisson(0),
    "poisson(30*x)": stats.poisson(60),
    "bernoulli(x/5)": stats.bernoulli(0.4),
    "categorical(x, 0, 5, 3)": stats.rv_discrete(values=([0, 2, 3], [0.2, 0.5, 0.3])),
    "mixture(1, bernoulli(0), 3, poisson(x))": Blend(
        (0.25, stats.bernoulli(0)), (0.75, stats.poisson(2))
    ),
}
LAWS = CONTINUOUS | DISCRETE
POINTS = [-20, -1.5, 0, 0.5, 1, 1.9, 2, 3, 7, 30, 60]


def sensor(text, **more):
    return load_model({"initial": {"x": 2}, "observe": {"y": text}, **more})


@pytest.mark.parametrize("text", LAWS)
def test_densities_and_tails_match_scipy(text):
    model, reference = sensor(text), LAWS[text]
    law = model.observe["y"]
    parameters = run(model, law.parameters(), states={"x": 2})
    peak, centre, spread = run(model, [law.log_peak(), law.location(), law.scale()], 1, {"x": 2})
    assert np.isfinite(centre) and 0 < spread < math.inf
    for y in POINTS:
        density = reference.pmf(y) if text in DISCRETE else reference.pdf(y)
        found = log_likelihood(model, {"x": 2}, {"y": y}).item()
        assert math.exp(found) == pytest.approx(density, rel=1e-9, abs=1e-300)
        assert found <= peak + 1e-12
        below, above = law.tails(y, parameters)
        at_least = reference.sf(math.ceil(y) - 1 if text in DISCRETE else y)
        assert below == pytest.approx(reference.cdf(y), rel=1e-8, abs=1e-300)
        assert above == pytest.approx(at_least, rel=1e-8, abs=1e-300)
    assert log_likelihood(model, {"x": 2}, {}) == 0


@pytest.mark.parametrize("text", [text for text in LAWS if "1e-150" not in text])
def test_draws_follow_the_distribution_in_a_transition_and_in_a_sensor(text):
    model, count = sensor(text, transition={"x": text}), 40_000
    nodes = [model.transition["x"], model.observe["y"].sample("label")]
    for draws in run(model, nodes, count, {"x": 2}):
        for y in POINTS:
            assert np.mean(draws <= y) == pytest.approx(LAWS[text].cdf(y), abs=2 / count**0.5)


@pytest.mark.parametrize("scale", [0.05, 0.39, 0.41, 1, 2.79, 2.81, 10, 300])
@pytest.mark.parametrize(
    ("text", "reference", "tolerance"),
    [
        ("normal(x, s)", lambda s: stats.norm(0, s), 2e-6),
        ("laplace(x, s)", lambda s: stats.laplace(0, s), 1e-9),
        ("uniform(x - s, x + s)", lambda s: stats.uniform(-s, 2 * s), 1e-9),
        ("student_t(1, x, s)", lambda s: stats.t(1, 0, s), 0.02),
        ("student_t(6, x, s)", lambda s: stats.t(6, 0, s), 0.02),
    ],
)
def test_an_angle_has_the_density_summed_over_all_turns(text, reference, tolerance, scale):
    model = sensor(text, params={"s": scale}, angles=["y"])
    x = np.linspace(-9, 9, 25)
    turns = math.tau * np.arange(-2000, 2001)[:, None]
    expected = reference(scale).pdf(3 - x + turns).sum(axis=0)
    expected += 2 * reference(scale).sf(math.tau * 2000.5) / math.tau
    found = np.exp(log_likelihood(model, {"x": x}, {"y": 3}, len(x)))
    assert found == pytest.approx(expected, rel=tolerance, abs=1e-13)


def test_an_angle_s_tails_go_the_short_way_round():
    law = sensor("normal(x, 0.1)", angles=["y"]).observe["y"]
    _, above = law.tails(3.2 - math.tau, [np.array([3.0]), np.array([0.1])], circular=True)
    assert above == pytest.approx(stats.norm.sf(2))


@pytest.mark.parametrize("unit", [1e-200, 1e200])
@pytest.mark.parametrize("text", ["normal(x, u)", "x + normal(0, 0.6*u) + normal(0, 0.8*u)"])
def test_extreme_units_only_shift_the_log_density(text, unit):
    found = log_likelihood(sensor(text, params={"u": unit}), {"x": unit}, {"y": 3 * unit})
    assert found == pytest.approx(stats.norm.logpdf(2) - math.log(unit))


def test_a_draw_in_a_transition_keeps_its_law():
    model = sensor("normal(x, 1)", transition={"x": "mixture(1, normal(x, 1), 1, laplace(0, 2))"})
    (draw,) = leaves(model.transition.values(), "draw")
    found = run(model, [law_of(draw).log_density(model.graph.const(1))], states={"x": 2})
    assert np.exp(found) == pytest.approx((stats.norm.pdf(1) + stats.laplace.pdf(1, 0, 2)) / 2)


def test_a_mixture_in_a_transition_may_choose_between_any_expressions():
    model = sensor("normal(x, 1)", transition={"x": "mixture(0.9, x, 0.1, x + poisson(100))"})
    draws = run(model, model.transition.values(), 20_000, {"x": 2})
    assert np.mean(draws == 2) == pytest.approx(0.9, abs=0.01)
