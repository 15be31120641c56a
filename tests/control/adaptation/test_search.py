"""Searches under each filter: what they widen, robust sensors, frozen ones, and the cap."""

import numpy as np
import pytest

from benchmarks.zoo.cases import CART, noise, series
from nestrack import Tracker, simulate
from nestrack.algorithms.base import MOST_EVALUATIONS
from nestrack.algorithms.particle import tempering
from nestrack.algorithms.particle.bootstrap import Bootstrap
from tests.streams import feed, statuses, walk

KINDS = ["kalman", "ukf", "gaussian-sum", "rbpf", "bootstrap", "la-dpf"]


def track(model, rows, kind="auto"):
    tracker = Tracker(model, seed=1, filter={"kind": kind})
    return [tracker.update(row) for row in rows]


@pytest.mark.parametrize("kind", KINDS)
def test_a_search_finds_the_target_and_leaves_what_the_sensor_cannot_see(kind):
    model = CART | {"initial": CART["initial"] | {"fuel": "normal(0.5, 0.05)"}}
    replies = track(model, series(y=np.r_[np.zeros(30), np.full(30, 900)] + noise(60, 0.5)), kind)
    last = replies[-1]
    assert replies[30]["status"] == "outlier" and "recovered" in statuses(replies[31:45])
    assert last["status"] == "ok"
    assert last["mean"]["p"] == pytest.approx(900, abs=2) and abs(last["mean"]["v"]) < 1
    assert (last["mean"]["fuel"], last["std"]["fuel"]) == pytest.approx((0.5, 0.05), abs=0.04)


@pytest.mark.parametrize("kind", ["auto", "bootstrap"])
def test_a_search_stays_within_the_priors_bounds(kind):
    model = {
        "initial": {"charge": "uniform(0, 1)"},
        "transition": {"charge": "normal(charge, 0.001)"},
        "observe": {"volts": "normal(3 + charge, 0.01)"},
    }
    volts = np.r_[np.full(20, 3.5), np.full(15, 9), np.full(20, 3.9)] + noise(55, 0.01)
    replies = track(model, series(volts=volts), kind)
    assert all(0 <= reply["mean"]["charge"] <= 1 for reply in replies)
    assert set(statuses(replies[23:35])) == {"lost"}
    assert replies[-1]["mean"]["charge"] == pytest.approx(0.9, abs=0.02)


ROBUST = ["student_t(3, x, 1)", "mixture(0.9, normal(x, 1), 0.1, uniform(-1000, 1000))"]


@pytest.mark.parametrize("kind", ["auto", "bootstrap"])
@pytest.mark.parametrize("sensor", ROBUST)
@pytest.mark.parametrize("before", [1, 20])
def test_a_target_is_found_in_a_robust_sensors_tails(sensor, kind, before):
    model = walk(sensor, 0.1) | {"initial": {"x": "normal(0, 3)"}}
    readings = np.r_[np.zeros(before), np.full(25, 300)] + noise(before + 25)
    replies = feed(Tracker(model, seed=1, filter={"kind": kind}), readings)
    assert replies[-1]["mean"]["x"] == pytest.approx(300, abs=1.5)
    assert replies[-1]["status"] == "ok" and {"lost", "recovered"} & set(statuses(replies))


@pytest.mark.parametrize("sensor", [*ROBUST, "student_t(1, x, 1)"])
def test_a_robust_sensors_own_outliers_start_no_search(sensor):
    assert "lost" not in statuses(track(walk(sensor), simulate(walk(sensor), 600, seed=1)))


TWO = CART | {"observe": {"a": "normal(p, 0.2)", "b": "normal(p, 0.5)"}}


@pytest.mark.parametrize("kind", ["auto", "la-dpf"])
@pytest.mark.parametrize("apart", [False, True], ids=["one row", "rows in turn"])
@pytest.mark.parametrize("stuck_at", [0.07, 50])
def test_a_frozen_sensor_is_set_aside_until_it_changes(kind, apart, stuck_at):
    truth = np.r_[np.zeros(30), 0.02 * np.arange(70) ** 2]
    a = truth + noise(100, 0.2)
    a[30:80] = stuck_at
    rows = series(a=a, b=truth + noise(101, 0.5)[1:])
    if apart:
        rows = [row | {"values": {name: x}} for row in rows for name, x in row["values"].items()]
    replies = track(TWO, rows, kind)
    frozen = next(reply for reply in replies if reply["t"] == 79)
    assert frozen["set_aside"] == ["a"] and frozen["mean"]["p"] == pytest.approx(truth[79], abs=4)
    assert all("set_aside" not in reply for reply in replies[-10:])


def test_a_gauge_at_rest_is_not_doubted():
    replies = track(TWO, series(a=np.zeros(200), b=noise(200, 0.5)))
    assert set(statuses(replies)) == {"ok"}


def test_no_row_evaluates_more_particles_than_the_cap(monkeypatch):
    work, step, evaluate = [], Bootstrap.step, tempering.evaluate

    def counted_step(self, belief, own):
        work[-1] += self.particle_count * own.effort
        return step(self, belief, own)

    def counted_round(tape, scalars, count, *rest):
        work[-1] += count
        return evaluate(tape, scalars, count, *rest)

    monkeypatch.setattr(Bootstrap, "step", counted_step)
    monkeypatch.setattr(tempering, "evaluate", counted_round)
    tracker = Tracker("growth", seed=1, filter={"particles": 30_000})
    for reading in np.random.default_rng(1).choice([0, 20, 60, -5], 25):
        work.append(0)
        tracker.update({"values": {"y": reading}})
    assert MOST_EVALUATIONS / 2 < max(work) <= 1.25 * MOST_EVALUATIONS


@pytest.mark.parametrize("particles", [500, 10_000, 30_000, 45_000, 62_500, 100_000])
def test_a_cloud_of_any_size_can_afford_a_jump(particles):
    tracker = Tracker(walk(), seed=1, filter={"kind": "bootstrap", "particles": particles})
    replies = tracker.update_many(series(z=np.r_[np.zeros(10), np.full(4, 100)]))
    assert replies[-1]["mean"]["x"] == pytest.approx(100, abs=1)


def test_a_raised_sensor_level_does_not_hide_a_change_of_speed_from_particles():
    truth = 12 * np.maximum(np.arange(140) - 80, 0)
    rows, worst = series(y=truth + noise(140, 15)), []
    for seed in range(9):
        replies = Tracker(CART, seed=seed, filter={"kind": "bootstrap"}).update_many(rows)
        worst.append(abs([x["mean"]["p"] for x in replies] - truth)[105:].max())
    assert np.median(worst) < 4 * 15
