"""The tape's operations against NumPy, over the whole range of floats."""

import itertools
import math

import numpy as np
import pytest
from scipy import stats

from nestrack.kernels.core.arrays import NO_VECTOR
from nestrack.model.language import graph as graph_module
from nestrack.model.language.graph import OPERATIONS, Graph
from nestrack.model.tapes.compiler import compile_tape
from nestrack.model.tapes.evaluation import evaluate

SIZES = [0, 5e-324, 1e-310, 2.3e-308, 1e-160, 0.5, 1, 2, 3, math.pi / 2, math.pi, 709.7, 745.1]
SIZES += [1e12, 1e22, 1e160, 1.7e308, math.inf]
SPECIAL = [*SIZES, *(-float(size) for size in SIZES), math.nan]
BINARY = ["add", "sub", "mul", "div", "pow", "atan2", "hypot", "min", "max", "lt", "le", "eq", "ne"]
FOLDED = {op for op, fold in OPERATIONS.items() if fold and op not in graph_module.SPECIAL}
UNARY = sorted(FOLDED - {*BINARY, "where"})


def run(op, *columns):
    graph, names = Graph(), "abc"[: len(columns)]
    tape = compile_tape([graph.apply(op, *map(graph.state, names))], {}, names)
    return evaluate(tape, NO_VECTOR, len(columns[0]), np.array(columns, float))[0]


def arguments(seed):
    rng = np.random.default_rng(seed)
    sizes = [10.0 ** rng.uniform(-reach, reach, 3000) for reach in (1, 3, 14, 308)]
    sizes += [rng.uniform(0, 1, 3000), 1 - 10.0 ** rng.uniform(-16, 0, 500)]
    sizes += [np.arange(500) * math.pi / 2, rng.uniform(700, 750, 500)]
    return np.concatenate(sizes) * rng.choice([-1, 1], 16500)


def check(op, *columns):
    with np.errstate(all="ignore"):
        exact = np.float_power if op == "pow" else OPERATIONS[op]
        expected = [exact(*args) for args in zip(*columns, strict=True)]
    # exp(b log a) magnifies the logarithm's rounding; lgamma has zeros, where error is absolute.
    relative, absolute = {"pow": (2e-14, 0), "lgamma": (1e-13, 1e-14)}.get(op, (1e-15, 1e-323))
    np.testing.assert_allclose(run(op, *columns), expected, rtol=relative, atol=absolute)


@pytest.mark.parametrize("op", UNARY)
def test_a_function_of_one_argument_matches_numpy(op):
    check(op, np.concatenate([arguments(1), SPECIAL]))


@pytest.mark.parametrize("op", BINARY)
def test_a_function_of_two_arguments_matches_numpy(op):
    check(op, arguments(2), arguments(3))
    check(op, *np.array(list(itertools.product(SPECIAL, repeat=2))).T)


def test_where_ignores_the_branch_not_taken_but_not_a_nan_condition():
    result = run("where", [1, 0, math.nan, -2], [1, math.nan, 1, 5], [math.nan, 2, 2, 6])
    np.testing.assert_array_equal(result, [1, 2, math.nan, 5])


@pytest.mark.parametrize("rate", [0, 1e-3, 3, 80, 999, 1001, 1e6])
def test_poisson_quantiles_match_scipy(rate):
    probabilities = np.random.default_rng(4).uniform(size=5000)
    gaps = run("poisson_quantile", probabilities, np.full(5000, rate))
    gaps -= stats.poisson.ppf(probabilities, rate)
    assert np.abs(gaps).max() <= 1
    assert np.count_nonzero(gaps) <= (2 if rate > 1000 else 0)


def test_count_quantiles_are_exact_wherever_they_pass_from_the_series_to_the_sum():
    rng = np.random.default_rng(5)
    levels, means = stats.norm.cdf(rng.normal(0, 1.3, 20_000)), rng.uniform(5, 200, 20_000)
    chances = rng.uniform(0.01, 0.99, 20_000)
    trials = np.floor(means / np.minimum(chances, 1 - chances))
    assert (run("poisson_quantile", levels, means) == stats.poisson.ppf(levels, means)).all()
    found = run("binomial_quantile", levels, trials, chances)
    assert (found == stats.binom.ppf(levels, trials, chances)).all()


def test_division_stays_exact_where_it_feeds_a_rounding():
    graph = Graph()
    tape = compile_tape([graph.apply("floor", graph.state("a") / 49)], {}, "a")
    whole = np.arange(1000.0)
    np.testing.assert_array_equal(evaluate(tape, NO_VECTOR, 1000, 49 * whole[None])[0], whole)
