"""Smoothing and the fixed lag, against statsmodels and against exact answers on a grid."""

import contextlib
import json
import math

import numpy as np
import pytest
from statsmodels.tsa.statespace.mlemodel import MLEModel

import nestrack
from nestrack import SnapshotError, Tracker, simulate
from nestrack.posterior import trail

# One noise drives both states, so the transition has no density.
MOVING = {
    "params": {"q": 0.3, "r": 2.0},
    "initial": {"x": "normal(0, 10)", "v": "normal(1, 2)"},
    "let": {"a": "normal(0, q)"},
    "transition": {"x": "x + v + a/2", "v": "v + a"},
    "observe": {"y": "normal(x, r)"},
}


def readings(count, seed=0):
    rng = np.random.default_rng(seed)
    y = np.cumsum(1 + np.cumsum(rng.normal(0, 0.3, count))) + rng.normal(0, 2, count)
    y[rng.random(count) < 0.1] = np.nan
    return y


def exact(y, q=0.3, r=2.0):
    """Return the (2, rows) means and sds. `q` may have a value for the move after each row."""
    model = MLEModel(y, k_states=2, k_posdef=1)
    model["design"], model["transition"] = [[1, 0]], [[1, 1], [0, 1]]
    model["selection"], model["obs_cov"] = [[0.5], [1]], [[r**2]]
    model["state_cov"] = np.broadcast_to(np.square(q), (1, 1, len(y))).copy()
    model.ssm.initialize_known(np.array([0.0, 1]), np.diag([100.0, 4]))
    model.ssm.tolerance = 0
    result = model.ssm.smooth()
    return result.smoothed_state, np.sqrt(np.einsum("iik->ik", result.smoothed_state_cov))


def rows_of(y):
    return [{"t": float(t), "values": {"y": float(x)}} for t, x in enumerate(y)]


def as_arrays(estimates):
    estimates = sorted(estimates, key=lambda x: x["t"])
    return [np.array([[*x[key].values()] for x in estimates]).T for key in ("mean", "std")]


def smoothed(rows, model=MOVING, **settings):
    tracker = Tracker(model, seed=1, **settings)
    with tracker.smoother() as smoother:
        replies = [tracker.update(row) for row in rows]
        return replies, list(smoother.estimates())


@pytest.mark.parametrize("kind", ["auto", "ukf", "gaussian-sum"])
def test_a_linear_model_is_smoothed_exactly(kind):
    y = readings(1500)
    found = as_arrays(smoothed(rows_of(y), filter={"kind": kind})[1])
    np.testing.assert_allclose(found, exact(y), rtol=0, atol=1e-8)


@pytest.mark.parametrize("kind", ["bootstrap", "dpf", "la-dpf", "ea-rbpf", "mpf"])
def test_particles_are_smoothed_within_their_monte_carlo_error(kind):
    y = readings(120)
    (filtered, _), (mean, std) = map(as_arrays, smoothed(rows_of(y), filter={"kind": kind}))
    (kalman, spread), (true_mean, true_std) = as_arrays(smoothed(rows_of(y))[0]), exact(y)

    def distance(first, second):
        return np.sqrt(np.mean(((first - second) / spread) ** 2))

    # Smoothing can't undo the filter's own error, and should add little to it.
    assert (
        distance(mean, true_mean) < 1.5 * distance(filtered, kalman) < distance(kalman, true_mean)
    )
    assert abs(np.log(std / true_std).mean()) < (0.05 if kind == "bootstrap" else 0.3)


@pytest.mark.parametrize("kind", ["auto", "bootstrap"])
def test_a_belief_with_two_peaks_is_smoothed_as_on_a_grid(kind):
    model = {
        "initial": {"x": "normal(0, 2)"},
        "transition": {"x": "x/2 + 25*x/(1 + x^2) + 8*cos(1.2*t) + normal(0, 3)"},
        "observe": {"y": "normal(x^2/20, 1)"},
    }
    rows = [{"t": x["t"], "values": x["values"]} for x in nestrack.simulate(model, 60, seed=2)]
    grid = np.linspace(-35, 35, 701)
    forward, moves = [], []
    for row in rows:
        centre = grid / 2 + 25 * grid / (1 + grid**2) + 8 * math.cos(1.2 * row["t"])
        moves.append(np.exp(-((grid - centre[:, None]) ** 2) / 18))
        belief = forward[-1] @ moves[-1] if forward else np.exp(-(grid**2) / 8)
        belief = belief * np.exp(-((row["values"]["y"] - grid**2 / 20) ** 2) / 2)
        forward.append(belief / belief.sum())
    backward = [forward[-1]]
    for belief, move in zip(forward[-2::-1], moves[:0:-1], strict=True):
        backward.insert(0, belief * (move @ (backward[0] / (belief @ move + 1e-300))))
    true_mean = np.array(backward) @ grid
    true_std = np.sqrt(np.array(backward) @ grid**2 - true_mean**2)

    replies, estimates = smoothed(rows, model, filter={"kind": kind})
    (mean,), (std,) = as_arrays(estimates)
    assert np.sqrt(np.mean(((mean - true_mean) / true_std) ** 2)) < 0.2
    assert np.median(abs(np.log(std / true_std))) < 0.1
    assert np.sqrt(np.mean(((as_arrays(replies)[0][0] - true_mean) / true_std) ** 2)) > 1


def test_late_withdrawn_and_impossible_rows_leave_the_clean_streams_answer(monkeypatch):
    monkeypatch.setattr(trail, "_LONGEST_STRETCH", 16)
    monkeypatch.setattr(trail, "_UNSETTLED", 90)
    y = readings(300)
    rows = rows_of(y)
    y[100], rows[100]["values"]["y"] = np.nan, 1e7
    for at in range(3, 290, 7):
        rows.insert(at + 3, rows.pop(at))
    rows.insert(0, rows.pop(1))
    rows.insert(199, {"t": 1e9, "values": {"y": 0.0}})
    replies, estimates = smoothed(rows, late=3)
    assert replies[200]["withdrawn"] == [200]
    assert [x["index"] for x in estimates] == [x for x in range(1, 302) if x != 200]
    assert [x["t"] for x in estimates] == [x["t"] for x in rows if x["t"] < 1e9]
    np.testing.assert_allclose(as_arrays(estimates), exact(y), rtol=0, atol=1e-8)


@pytest.mark.parametrize("kind", ["auto", "la-dpf", "rbpf", "mpf"])
def test_stretches_that_wait_in_a_file_give_the_same_result(kind, monkeypatch):
    model = "dpf-2d" if kind == "auto" else "common-cause" if kind == "la-dpf" else MOVING
    rows = list(nestrack.simulate(model, 30, seed=1))
    monkeypatch.setattr(trail, "_LONGEST_STRETCH", 8)
    in_memory = smoothed(rows, model, filter={"kind": kind}, recovery=False)
    monkeypatch.setattr(trail, "_UNSETTLED", 0)
    assert smoothed(rows, model, filter={"kind": kind}, recovery=False) == in_memory


@pytest.mark.parametrize("seed", range(8))
def test_wild_streams_give_finite_figures_and_the_same_after_a_snapshot(seed):
    rng = np.random.default_rng(seed)
    model = ["growth", "dpf-2d", MOVING, "stochastic-volatility"][seed % 4]
    kind = "bootstrap" if seed > 3 else "auto"
    settings = {"lag": 3, "late": 4, "innovations": True, "gate": seed % 3 * 1e-9}
    tracker = Tracker(model, seed=seed, filter={"kind": kind}, **settings)
    twin, replies = tracker, []
    with tracker.smoother() as smoother:
        for at in range(40):
            y = rng.choice(
                [rng.normal(), 1e3, -1e150, 1e308, np.nan], p=[0.7, 0.1, 0.05, 0.05, 0.1]
            )
            t = at + rng.choice([0, -1, -3, 1e12], p=[0.7, 0.15, 0.1, 0.05])
            row = {"t": t, "values": {tracker.model.observations[0]: y}}
            twin = Tracker.restore(tracker.snapshot()) if at % 10 == 0 else twin
            with contextlib.suppress(nestrack.RowError):
                replies.append(tracker.update(row))
                assert twin.update(row) == replies[-1]
        estimates = list(smoother.estimates())
    assert twin.diagnostics() == tracker.diagnostics()
    json.dumps([replies, tracker.diagnostics()], allow_nan=False)
    assert np.isfinite(as_arrays(estimates)).all()
    assert len(estimates) == len(replies) - sum(len(x.get("withdrawn", ())) for x in replies)


def test_a_reset_cuts_the_stream_and_a_changed_parameter_counts_from_its_row():
    first, second, tracker = readings(40), readings(60, 1), Tracker(MOVING, late=5)
    rows = rows_of(second)
    rows[30:33] = rows[32], rows[30], rows[31]
    with tracker.smoother() as smoother:
        [*map(tracker.update, rows_of(first))]
        tracker.reset()
        [*map(tracker.update, rows[:30])]
        tracker.configure(params={"q": 1.5})
        [*map(tracker.update, rows[30:])]
        estimates = list(smoother.estimates())
    np.testing.assert_allclose(as_arrays(estimates[:40]), exact(first), atol=1e-8)
    q = np.where(np.arange(60) < 29, 0.3, 1.5)
    np.testing.assert_allclose(as_arrays(estimates[40:]), exact(second, q), atol=1e-8)


@pytest.mark.parametrize("kind", ["auto", "bootstrap"])
def test_an_angle_is_smoothed_across_the_cut(kind):
    def model(angles):
        return {
            "initial": {"h": "normal(3.1, 0.3)"},
            "transition": {"h": "h + 0.2 + normal(0, 0.1)"},
            "observe": {"y": "normal(h, 0.3)"},
            "angles": angles,
        }

    y = 3.1 + 0.2 * np.arange(80) + np.random.default_rng(0).normal(0, 0.3, 80)
    plain = as_arrays(smoothed(rows_of(y), model([]))[1])
    wrapped = rows_of(np.angle(np.exp(1j * y)))
    mean, std = as_arrays(smoothed(wrapped, model(["h", "y"]), filter={"kind": kind})[1])
    tolerance = 1e-6 if kind == "auto" else 0.04
    assert abs(mean).max() <= math.pi
    assert abs(np.angle(np.exp(1j * (mean - plain[0])))).max() < tolerance
    np.testing.assert_allclose(std, plain[1], atol=tolerance)


def test_constants_and_outputs_are_known_from_the_first_row():
    model = {
        "initial": {"c": "normal(0, 5)", "k": 2},
        "transition": {"c": "c", "k": "k + 1"},
        "observe": {"y": "normal(c, 1)"},
        "outputs": {"twice": "2*c + t"},
    }
    replies, estimates = smoothed(rows_of(np.linspace(0, 1, 20)), model, quantiles=[0.5])
    last = replies[-1]["mean"]["c"]
    assert estimates[0]["mean"] == pytest.approx({"c": last, "k": 2})
    assert estimates[3]["outputs"]["twice"]["mean"] == pytest.approx(2 * last + 3)
    assert estimates[0]["quantiles"]["c"] == pytest.approx([last])


def test_sub_steps_are_smoothed_as_one_move():
    both = {"initial": {"x": "normal(0, 2)"}, "observe": {"y": "normal(x, 1)"}}
    fine = both | {"rates": {"x": 0.5}, "diffusion": {"x": 0.4}, "max_step": 0.25}
    whole = both | {"transition": {"x": "x + 0.5*dt + normal(0, 0.4*sqrt(dt))"}}
    rows = rows_of(0.5 * np.arange(30) + np.random.default_rng(0).normal(0, 1, 30))
    found, expected = (as_arrays(smoothed(rows, model)[1]) for model in (fine, whole))
    np.testing.assert_allclose(found, expected, atol=1e-8)


@pytest.mark.parametrize("kind", ["auto", "bootstrap"])
def test_a_target_that_was_lost_and_found_is_smoothed_on_both_sides(kind):
    model = {
        "initial": {"x": "normal(0, 1)"},
        "transition": {"x": "x + normal(0, 0.1)"},
        "observe": {"y": "normal(x, 0.5)"},
    }
    truth = np.where(np.arange(120) < 60, 0, 50.0)
    rows = rows_of(truth + np.random.default_rng(0).normal(0, 0.5, 120))
    replies, estimates = smoothed(rows, model, filter={"kind": kind})
    assert "recovered" in {x["status"] for x in replies}
    (mean,), _ = as_arrays(estimates)
    assert abs(mean - truth).max() < 1


@pytest.mark.parametrize("kind", ["auto", "la-dpf"])
def test_smoothing_changes_no_reply_and_can_go_on_after_more_rows(kind):
    rows = rows_of(readings(60))
    tracker, plain = (Tracker(MOVING, seed=1, filter={"kind": kind}) for _ in range(2))
    with tracker.smoother() as smoother:
        for part in (rows[:30], rows[30:]):
            assert [*map(tracker.update, part)] == [*map(plain.update, part)]
            estimates = list(smoother.estimates())
        assert not list(smoother.smooth())
        assert list(smoother.estimates(40)) == estimates[40:]
    assert estimates == smoothed(rows, filter={"kind": kind})[1]


def test_lagged_is_the_newest_row_that_is_old_enough_given_all_since():
    y = readings(70)
    rows, tracker = rows_of(y), Tracker(MOVING, lag=7.5, late=3)
    rows[20:23] = rows[22], rows[20], rows[21]
    rows.insert(40, {"t": 1e9, "values": {}})
    known = np.full(70, np.nan)
    for row in rows:
        reply = tracker.update(row)
        if row["t"] == 1e9:
            continue
        known[int(row["t"])], now = row["values"]["y"], int(reply["t"])
        if now < 8:
            assert "lagged" not in reply
        elif now != 22 or row["t"] == 21:
            assert reply["lagged"]["t"] == now - 8
            expected = np.array(exact(known[: now + 1]))[:, :, [now - 8]]
            np.testing.assert_allclose(as_arrays([reply["lagged"]]), expected, atol=1e-8)


@pytest.mark.parametrize("kind", ["auto", "bootstrap"])
def test_a_lag_goes_on_from_a_snapshot_bit_for_bit(kind):
    y = readings(50)
    rows, tracker = rows_of(y), Tracker(MOVING, lag=6, seed=3, filter={"kind": kind})
    [*map(tracker.update, rows[:24])]
    copy = Tracker.restore(tracker.snapshot())
    replies = [*map(tracker.update, rows[24:])]
    assert replies == [*map(copy.update, rows[24:])]
    mean, std = exact(y)
    assert replies[-1]["lagged"]["mean"]["x"] == pytest.approx(mean[0, -7], abs=0.25 * std[0, -7])


def test_a_snapshots_lag_is_checked():
    tracker = Tracker(MOVING, lag=6)
    [*map(tracker.update, rows_of(readings(10)))]
    tracker._engine.detach().now.lag.rows[0].values = np.zeros((2, 3))
    with pytest.raises(SnapshotError, match="within its lag"):
        Tracker.restore(tracker.snapshot())


JUMPING = {
    "a lap": {
        "initial": {"s": "uniform(0, 400)", "v": "normal(20, 1)"},
        "transition": {"s": "mod(s + v, 400)", "v": "normal(v, 0.1)"},
        "observe": {"a": "normal(64*cos(pi*s/200), 3)", "b": "normal(64*sin(pi*s/200), 3)"},
    },
    "a culture that runs out of food": {
        "initial": {
            "cells": "lognormal(-2, 0.5)",
            "food": "normal(10, 1)",
            "mu": "uniform(0.3, 0.6)",
        },
        "let": {"growth": "mu*cells*max(food, 0)/(0.3 + max(food, 0))"},
        "rates": {"cells": "growth/2", "food": "-growth"},
        "observe": {"y": "normal(cells, 0.1)"},
    },
}


@pytest.mark.parametrize("name", JUMPING)
def test_the_way_back_over_a_jump_or_a_kink_stays_within_what_the_filter_allowed(name):
    widths = np.zeros((2, len(JUMPING[name]["initial"])))
    for seed in range(3):
        tracker = Tracker(JUMPING[name], seed=1)
        with tracker.smoother() as smoother:
            filtered = [tracker.update(row) for row in simulate(JUMPING[name], 40, seed=seed)]
            both = filtered, list(smoother.estimates())
        widths += [np.sum([np.square([*x["std"].values()]) for x in each], axis=0) for each in both]
    assert (widths[1] < widths[0]).all()


def test_particles_of_many_states_are_smoothed_part_by_part():
    rows = list(simulate("ring-linear", 30, seed=1))
    kalman, (true_mean, true_std) = map(as_arrays, smoothed(rows, "ring-linear"))
    filtered, (mean, std) = map(as_arrays, smoothed(rows, "ring-linear", filter={"kind": "mpf"}))
    own_error = np.std(filtered[0] - kalman[0])
    assert np.std(mean - true_mean) < min(1.5 * own_error, np.std(filtered[0] - true_mean))
    assert abs(np.log(std / true_std).mean()) < 0.1
