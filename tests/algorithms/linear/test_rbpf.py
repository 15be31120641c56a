import itertools
import math

import numpy as np
import pytest
from scipy import integrate, stats

from nestrack import SettingsError, Tracker, simulate
from nestrack.kernels.core import threads
from nestrack.suitability import check_model
from tests.algorithms.linear import exact
from tests.built_ins import OF_ONE_TARGET

COUNT = 20_000
SPLITS = [list(s) for size in (1, 2) for s in itertools.combinations(exact.STATES, size)]


def rbpf(model, split=None, outer=COUNT, seed=1, scheme="systematic", **settings):
    ordering = {"ordering": {"splits": [split]}} if split else {}
    chosen = {"kind": "rbpf", "outer": outer, "resampling": scheme}
    return Tracker(model, filter=chosen, seed=seed, gate=0, **ordering, **settings)


def feed(tracker, ys):
    replies = [tracker.update({"values": {"y": y}}) for y in ys]
    return replies[-1], sum(reply["loglik"] for reply in replies)


@pytest.mark.parametrize(
    "q", [exact.Q, np.outer([0.5, 1, -0.25], [0.5, 1, -0.25])], ids=["", "rank1"]
)
@pytest.mark.parametrize("split", SPLITS, ids="".join)
def test_every_split_of_the_coupled_model_converges_to_kalman(split, q):
    tracker, rows = rbpf(exact.coupled(q), split, covariance=True), exact.coupled_rows(15, q)
    for row, answer in zip(rows, exact.coupled_answers(rows, q), strict=True):
        reply, sd = tracker.update(row), np.sqrt(answer.cov.diagonal())
        tolerance = 6 / math.sqrt(COUNT * reply["ess"])
        assert np.abs((list(reply["mean"].values()) - answer.mean) / sd).max() < tolerance
        assert np.abs((reply["cov"] - answer.cov) / np.outer(sd, sd)).max() < tolerance
        assert reply["loglik"] == pytest.approx(answer.loglik, abs=tolerance)


def test_the_inner_states_carry_no_sampling_error():
    tracker, reference = (
        rbpf("johansen-toy", ["x"], 10),
        Tracker("johansen-toy", filter={"kind": "kalman"}),
    )
    for row in simulate("johansen-toy", 20):
        reply, answer = tracker.update(row), reference.update(row)
        assert reply["mean"]["z"] == pytest.approx(answer["mean"]["z"], abs=1e-12)
        assert reply["std"]["z"] == pytest.approx(answer["std"]["z"], abs=1e-12)


def test_an_outer_draw_is_a_measurement_of_the_inner_state():
    model = {"initial": {"p": 0, "v": "normal(0, 2)"}, "transition": {"p": "normal(p + v, 1)"}}
    tracker = rbpf(model, ["p"], outer=1)
    tracker.update({})
    reply = tracker.update({})
    assert reply["mean"]["v"] == pytest.approx(0.8 * reply["mean"]["p"])
    assert reply["std"]["v"] == pytest.approx(math.sqrt(0.8))


@pytest.mark.parametrize("scheme", ["systematic", "stratified", "residual", "multinomial"])
def test_a_jump_markov_model_matches_the_sum_over_all_paths(scheme):
    model = {
        "initial": {"x": "normal(0, 1)", "mode": 0},
        "transition": {
            "mode": "bernoulli(where(mode == 1, 0.7, 0.2))",
            "x": "x*(1 - 0.5*next(mode)) + where(next(mode), normal(0, 3), normal(0, 0.3))",
        },
        "observe": {"y": "normal(x, 0.5 + mode)"},
    }
    ys = [0.2, 0.1, 4, -3, -2.5, -2.4, 0]
    tracker = rbpf(model, scheme=scheme)
    assert tracker.settings.ordering.splits == [["mode"]]
    reply, total = feed(tracker, ys)
    found = reply["mean"]["x"], reply["std"]["x"], reply["mean"]["mode"], total
    chances = [[0.8, 0.2], [0.3, 0.7]]
    answer = exact.switching_answer(ys, chances, [1, 0.5], [0.3, 3], [0.5, 1.5])
    assert found == pytest.approx(answer, abs=0.05)


def test_a_mixture_of_normals_needs_only_its_choice_sampled():
    model = {
        "initial": {"x": "normal(0, 1)"},
        "transition": {"x": "x + mixture(0.8, normal(0, 0.3), 0.2, normal(0, 3))"},
        "observe": {"y": "normal(x, 0.01)"},
    }
    ys = [0.2, 0.1, 4, 4.2]
    reply, total = feed(rbpf(model), ys)
    mean, sd, _, loglik = exact.switching_answer(ys, [[0.8, 0.2]] * 2, [1, 1], [0.3, 3], [0.01] * 2)
    assert (reply["mean"]["x"], reply["std"]["x"]) == pytest.approx((mean, sd), abs=1e-4)
    assert total == pytest.approx(loglik, abs=0.06)


def test_inner_states_may_read_the_new_outer_value_nonlinearly():
    model = {
        "initial": {"angle": 0, "rate": "normal(0.5, 0.6)", "x": "normal(1, 0.5)"},
        "transition": {"angle": "angle + rate + normal(0, 0.8)", "x": "x*cos(next(angle))"},
        "observe": {"y": "normal(x, 0.3)"},
    }
    tracker = rbpf(model)
    assert tracker.settings.ordering.splits == [["angle"]]
    reply, total = feed(tracker, [None, 0.2])

    def expected(function):
        def weighted(a):
            seen = stats.norm.pdf(0.2, math.cos(a), math.hypot(0.5 * math.cos(a), 0.3))
            return function(a) * stats.norm.pdf(a, 0.5, 1) * seen

        return integrate.quad(weighted, -7, 8)[0]

    evidence = expected(lambda a: 1)
    rate = expected(lambda a: 0.5 + 0.36 * (a - 0.5)) / evidence
    assert (reply["mean"]["rate"], total) == pytest.approx((rate, math.log(evidence)), abs=0.02)


def test_nonlinear_outer_dynamics_and_sensors_agree_with_a_large_bootstrap_filter():
    model = {
        "initial": {"u": "uniform(-1, 1)", "x": "normal(u, 1)"},
        "transition": {"u": "sin(u) + 0.3*x*cos(u) + laplace(0, 0.3)", "x": "normal(0.8*x, 0.5)"},
        "observe": {"count": "poisson(exp(u))", "y": "normal(x + u^2, 1 + abs(u))"},
    }
    tracker = rbpf(model)
    plain = Tracker(model, filter={"kind": "bootstrap", "particles": 100_000}, seed=2)
    for row in simulate(model, 8, seed=3):
        reply, answer = tracker.update(row), plain.update(row)
        for key in ("mean", "std", "loglik"):
            assert reply[key] == pytest.approx(answer[key], abs=0.04)


def test_an_outer_angle_is_averaged_round_the_circle_and_dead_particles_are_dropped():
    model = {
        "initial": {"a": "normal(3.1, 0.1)", "x": "normal(0, 1)", "k": "sqrt(normal(0, 1))"},
        "observe": {"y": "normal(a, 0.1)", "z": "normal(x + k, 1)"},
        "angles": ["a", "y"],
    }
    reply, _ = feed(rbpf(model, ["a", "k"]), [-3.0])
    assert (reply["mean"]["a"], reply["std"]["a"]) == pytest.approx((-3.0916, 0.0707), abs=0.005)
    assert reply["mean"]["k"] == pytest.approx(0.822, abs=0.03)


@pytest.mark.parametrize("kind", ["rbpf", "kalman"])
def test_a_restored_tracker_goes_on_bit_for_bit(kind):
    model, rows = exact.coupled(), exact.coupled_rows(12)
    tracker = rbpf(model, ["b"], 50) if kind == "rbpf" else Tracker(model, filter={"kind": kind})
    for row in rows:
        twin = Tracker.restore(tracker.snapshot())
        assert twin.update(row) == tracker.update(row)


def test_threads_change_nothing(monkeypatch):
    def replies(count):
        monkeypatch.setattr(threads, "_threads", count)
        tracker = rbpf(exact.coupled(), ["a"])
        return [tracker.update(row) for row in exact.coupled_rows(4)]

    assert replies(1) == replies(3)


@pytest.mark.parametrize(
    ("transition", "outer"),
    [
        ({"x": "x*k + normal(0, 1)", "k": "bernoulli(0.5)"}, ["k"]),
        ({"x": "k*x + normal(0, 1)", "k": "bernoulli(0.5)"}, ["k"]),
        ({"x": "x/k + normal(0, 1)", "k": "normal(k, 1)"}, ["k"]),
        ({"x": "normal(x, exp(k))", "k": "normal(k, 1)"}, ["k"]),
        ({"x": "x + poisson(k)", "k": "normal(k, 1)"}, ["k"]),
        ({"x": "x*normal(1, 0.1)", "k": "tanh(k)"}, ["k"]),
    ],
)
def test_the_split_is_found_from_the_equations(transition, outer):
    model = {"initial": {"x": "normal(0, 1)", "k": "uniform(0, 1)"}, "transition": transition}
    assert check_model(model).filters["rbpf"].splits == [outer]


@pytest.mark.parametrize(
    ("model", "kind", "split", "words"),
    [
        ("dpf-2d", "kalman", None, r"x is in atan\(\) in observe.y.*use la-dpf"),
        ("dpf-2d", "rbpf", None, r"z is in a power in transition.x; use la-dpf"),
        ("dpf-4d", "kalman", None, "use rbpf"),
        ("growth", "rbpf", None, "use bootstrap"),
        ("dpf-4d", "rbpf", ["z1", "z2"], r"x1 is in .* the split \['x1', 'z1', 'z2'\]"),
        ("johansen-toy", "rbpf", ["x", "z"], "leaves none; use kalman"),
        ({"initial": {"x": "uniform(0, 1)"}}, "kalman", None, "initial.x has noise that is not"),
        ({"observe": {"y": "laplace(x, 1)"}}, "kalman", None, "through laplace noise in observe.y"),
        ({"observe": {"y": "normal(0, x)"}}, "kalman", None, "sets the noise level in observe.y"),
        ({"transition": {"x": "x*normal(1, 1)"}}, "kalman", None, "transition.x has noise"),
        ({"transition": {"x": "x + laplace(0, 1)"}}, "kalman", None, "transition.x has noise"),
        ({"transition": {"x": "x + lognormal(0, 1)"}}, "kalman", None, "transition.x has noise"),
    ],
)
def test_an_unsuitable_model_is_refused_with_the_reason_and_what_fits(model, kind, split, words):
    model = model if isinstance(model, str) else {"initial": {"x": "normal(0, 1)"}, **model}
    ordering = {"ordering": {"splits": [split]}} if split else {}
    with pytest.raises(SettingsError, match=words):
        Tracker(model, filter={"kind": kind}, **ordering)


@pytest.mark.parametrize("name", OF_ONE_TARGET)
def test_the_report_says_what_sessions_do(name):
    report, rows = check_model(name), list(simulate(name, 2))
    linear = name in ("constant-velocity", "gps", "johansen-toy", "ring-linear")
    assert report.filters["kalman"].suitable == linear
    partly = name in ("dpf-4d", "coordinated-turn", "imu-gnss", "battery", "common-cause", "radar")
    assert report.filters["rbpf"].suitable == (linear or partly)
    assert Tracker(name).settings.filter.kind == report.default_filter
    plain = {"tuning": {"proposal": "prior"}, "recovery": False, "gate": 0}
    for kind, verdict in report.filters.items():
        if verdict.suitable:
            tracker = Tracker(name, filter={"kind": kind}, seed=1, **plain)
            assert [tracker.update(row)["index"] for row in rows] == [1, 2]
        else:
            with pytest.raises(SettingsError) as refusal:
                Tracker(name, filter={"kind": kind})
            assert refusal.value.detail == verdict.reason
