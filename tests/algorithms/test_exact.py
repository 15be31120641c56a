"""Each particle filter, with each split, converges to the Kalman filter."""

import numpy as np
import pytest

from nestrack import Tracker
from tests.algorithms import exact
from tests.streams import PLAIN

NESTED = {
    "dpf": {"kind": "dpf", "outer": 1500, "inner": 6},
    "dpf-lazy": {"kind": "dpf", "outer": 1500, "inner": 6, "resample_below": 0.5},
    "dpf-gaussian": {"kind": "dpf", "outer": 1000, "inner": 8, "proposal": "gaussian"},
    "la-dpf": {"kind": "la-dpf", "outer": 700, "inner": 5, "candidates": 3},
    "la-dpf-trials": {"kind": "la-dpf", "outer": 1000, "inner": 6, "candidate_inner": 3},
    "ea-rbpf": {"kind": "ea-rbpf", "outer": 1500, "inner": 6},
}
RANK_ONE = np.outer([1.0, 0.5, -0.4], [1.0, 0.5, -0.4])


def check(noise=exact.NOISE, model=None, **settings):
    mean, cov, loglik = exact.kalman(noise=noise)
    results = exact.repeat(model or exact.coupled(noise), exact.rows(), 16, **PLAIN | settings)
    exact.assert_close(results, [*mean, *np.sqrt(cov.diagonal()), loglik], precision=0.035)


@pytest.mark.parametrize("scheme", ["systematic", "stratified", "residual", "multinomial"])
@pytest.mark.parametrize("below", [0, 0.5, 1])
def test_bootstrap_converges(scheme, below):
    check(filter={"particles": 20_000, "resampling": scheme, "resample_below": below})


@pytest.mark.parametrize("split", exact.SPLITS, ids="".join)
@pytest.mark.parametrize("name", NESTED)
def test_a_nested_filter_converges_with_any_split(name, split):
    check(filter=NESTED[name], ordering={"splits": [split]})


@pytest.mark.parametrize("scheme", ["stratified", "residual", "multinomial"])
@pytest.mark.parametrize("name", ["la-dpf", "ea-rbpf"])
def test_a_nested_filter_converges_with_any_scheme(name, scheme):
    check(filter=NESTED[name] | {"resampling": scheme}, ordering={"splits": [["b"]]})


@pytest.mark.parametrize("split", [["a"], ["b", "c"]], ids="".join)
@pytest.mark.parametrize("name", NESTED)
def test_outer_states_need_no_density(name, split):
    check(RANK_ONE, filter=NESTED[name], ordering={"splits": [split]})


@pytest.mark.parametrize("policy", ["exp3", "hedge"])
@pytest.mark.parametrize("name", ["dpf", "la-dpf", "ea-rbpf"])
def test_the_split_can_change_between_steps(name, policy):
    check(filter=NESTED[name], ordering={"policy": policy, "splits": exact.SPLITS[:6]})


@pytest.mark.parametrize("name", ["bootstrap", "dpf", "la-dpf", "ea-rbpf"])
def test_the_guided_proposal_is_corrected_for(name):
    check(filter=NESTED.get(name, {"particles": 5000}), tuning={"proposal": "guided"})


@pytest.mark.parametrize("split", [None, ["a"], ["c"]])
def test_a_models_own_proposal_is_corrected_for(split):
    proposal = {"a": "student_t(5, 0.3*a + 0.5*y0, 1.2)", "b": "normal(0.5*next(a), 1.5)"}
    nested = {"filter": NESTED["dpf"], "ordering": {"splits": [split]}}
    model = exact.coupled() | {"proposal": proposal}
    check(model=model, **nested if split else {"filter": {"particles": 20_000}})


@pytest.mark.parametrize("name", ["dpf", "la-dpf"])
def test_covariance_matches_kalman_and_the_spreads(name):
    results = []
    for seed in range(16):
        tracker = Tracker(exact.coupled(), seed=seed, filter=NESTED[name], covariance=True)
        reply = [tracker.update(row) for row in exact.rows()][-1]
        results.append(np.ravel(reply["cov"]))
        assert np.diagonal(reply["cov"]) == pytest.approx(np.square([*reply["std"].values()]))
    exact.assert_close(np.array(results), exact.kalman()[1].ravel(), precision=0.03)


@pytest.mark.parametrize("inner", [1, 2, 5])
@pytest.mark.parametrize("kind", ["ea-rbpf", "dpf"])
def test_the_likelihood_is_unbiased_for_any_inner_size(kind, inner):
    """Not in logs, and with so few groups that a merely consistent estimate would fail."""
    readings = [[0.6, -0.4], [1.5, 0.2], [0.2, 1.1]]
    sizes = {"kind": kind, "outer": 4, "inner": inner}
    tracker = Tracker(exact.coupled(), seed=1, filter=sizes, ordering={"splits": [["a"]]}, **PLAIN)
    ratios, expected = [], exact.kalman(readings)[2]
    for _ in range(3000):
        tracker.reset()  # The index goes on, so each run has its own random numbers.
        loglik = sum(tracker.update(row)["loglik"] for row in exact.rows(readings))
        ratios.append([np.exp(loglik - expected)])
    exact.assert_close(np.array(ratios), [1], precision=0.03)
