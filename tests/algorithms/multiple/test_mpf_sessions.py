"""The multiple particle filter in a tracker: its blocks, its refusals and the row rules."""

import os

import numpy as np
import pytest

from nestrack import SettingsError, Tracker, simulate
from nestrack.algorithms.auto import particle_kind
from nestrack.algorithms.base import START, Step
from nestrack.algorithms.multiple.mpf import MultipleFilter
from nestrack.kernels import set_threads
from nestrack.kernels.core.jit import KERNELS
from nestrack.model import load_model
from nestrack.model.catalog import ring
from nestrack.settings import FilterSettings
from nestrack.suitability import check_model

MPF = {"kind": "mpf"}


def formation(size):
    """Vehicles with a position and a velocity on each of two axes, ranging to one another."""
    model = {"initial": {}, "transition": {}, "observe": {}}
    for i in range(size):
        for axis in "xy":
            model["initial"] |= {
                f"{axis}{i}": f"normal({20 * i}, 1)",
                f"v{axis}{i}": "normal(0, 1)",
            }
            model["transition"] |= {
                f"{axis}{i}": f"{axis}{i} + v{axis}{i}*dt",
                f"v{axis}{i}": f"normal(0.9*v{axis}{i}, 0.3)",
            }
            model["observe"][f"gps_{axis}{i}"] = f"normal({axis}{i}, 3)"
        if i:
            model["observe"][f"range{i}"] = f"normal(hypot(x{i} - x{i - 1}, y{i} - y{i - 1}), 1)"
    return model


def dense(size, function=""):
    states = [f"x{i}" for i in range(size)]
    return {
        "initial": dict.fromkeys(states, "normal(0, 1)"),
        "let": {"m": f"({' + '.join(states)}) / {size}"},
        "transition": {x: f"normal(0.5*{x} + 0.3*{function}(m), 1)" for x in states},
        "observe": {f"y{x}": f"normal({x} + m, 1)" for x in states},
    }


def with_shared_noise(model, states):
    moved = {state: f"{model['transition'][state]} + gust" for state in states}
    return model | {"let": {"gust": "normal(0, 1)"}, "transition": model["transition"] | moved}


def blocks_of(model):
    return Tracker(model, filter=MPF).settings.filter.blocks


def test_a_ring_gets_a_block_per_state_by_default():
    settings = Tracker("ring-nonlinear", filter=MPF).settings
    assert (settings.filter.kind, settings.filter.particles) == ("mpf", 100)
    assert settings.filter.blocks == [[f"x{i}"] for i in range(1, 51)]
    assert (settings.recovery, settings.tuning.proposal) == (False, "prior")
    assert check_model("ring-nonlinear").filters["mpf"].blocks == settings.filter.blocks


def test_an_unobserved_state_joins_the_state_that_it_drives():
    assert blocks_of(formation(4)) == [[f"{a}{i}", f"v{a}{i}"] for i in range(4) for a in "xy"]


def test_states_that_share_noise_share_a_block():
    assert ["x2", "x7"] in blocks_of(with_shared_noise(ring(9), ["x2", "x7"]))


def test_a_small_independent_part_is_one_block():
    assert blocks_of("dpf-4d") == [["x1", "x2", "z1", "z2"]]
    assert blocks_of("johansen-toy") == [["x"], ["z"]]


def test_a_formation_is_tracked_better_than_by_one_cloud():
    model = formation(8)
    rows = list(simulate(model, 40, seed=3))

    def error(**settings):
        tracker = Tracker(model, seed=1, gate=0, **settings)
        means = [tracker.update(row)["mean"] for row in rows]
        pairs = zip(rows, means, strict=True)
        return np.mean([(m[x] - row["truth"][x]) ** 2 for row, m in pairs for x in m])

    plain = {"recovery": False, "tuning": {"proposal": "prior"}}
    assert error(filter=MPF) < 0.6 * error(filter={"kind": "bootstrap", "particles": 6400}, **plain)


@pytest.mark.parametrize(
    ("model", "kind"),
    [
        (ring(12), "la-dpf"),
        (ring(13), "mpf"),
        (dense(16, "sin"), "la-dpf"),
        (dense(30), "bootstrap"),
        (dense(30, "sin"), "bootstrap"),
        (with_shared_noise(ring(30, True), ring(30)["initial"]), "bootstrap"),
    ],
)
def test_every_size_of_model_gets_a_default_that_runs(model, kind):
    tracker = Tracker(model, seed=1)
    assert particle_kind(tracker.model) == kind
    assert [tracker.update(row)["index"] for row in simulate(model, 2)] == [1, 2]


@pytest.mark.parametrize(
    ("model", "settings", "message"),
    [
        (dense(80), {}, "needs a sparse model.*use bootstrap"),
        (with_shared_noise(ring(20), ring(20)["initial"]), {}, "share process noise.*bootstrap"),
        ("dpf-2d", {"blocks": [["x"], ["z"]]}, "x and z share process noise.*one block"),
        ("johansen-toy", {"blocks": [["x"]]}, "add z"),
        ("johansen-toy", {"blocks": []}, "add x, z"),
        ("johansen-toy", {"blocks": [["x", "z"], []]}, "at least one state"),
        ("johansen-toy", {"blocks": [["x", "z"], ["z"]]}, "z is listed twice"),
        ("johansen-toy", {"blocks": [["x"], ["zz"]]}, "'zz' is not a state"),
    ],
)
def test_what_does_not_suit_is_refused_with_the_reason(model, settings, message):
    with pytest.raises(SettingsError, match=message):
        Tracker(model, filter=MPF | settings)


@pytest.mark.parametrize("asked", [{"recovery": True}, {"tuning": {"proposal": "guided"}}])
def test_controllers_that_need_one_cloud_are_refused(asked):
    with pytest.raises(SettingsError, match=r"mpf has no.*bootstrap"):
        Tracker(ring(8), filter=MPF, **asked)


@pytest.mark.parametrize("value", [40.0, 1e9, 1e200])
def test_the_gate_sets_one_sensor_aside_and_keeps_the_rest(value):
    *rows, last = simulate(ring(20), 6)
    spoilt, clean = (Tracker(ring(20), seed=1, filter=MPF) for _ in range(2))
    for row in rows:
        assert spoilt.update(row) == clean.update(row)
    reply = spoilt.update({"values": last["values"] | {"y4": value}})
    assert (reply["status"], reply["set_aside"]) == ("outlier", ["y4"])
    assert reply["mean"] == clean.update({"values": last["values"] | {"y4": None}})["mean"]


def test_conflicting_outliers_give_a_low_likelihood():
    tracker = Tracker(ring(8), seed=1, filter=MPF, gate=0)
    assert tracker.update({"values": {"y1": 1e3, "y2": -1e3, "y3": 1e3}})["loglik"] < -1e5


def test_a_row_that_no_particle_survives_leaves_the_stream_going():
    model = ring(8) | {"inputs": {"u": 1}}
    model["transition"]["x3"] += " + sqrt(u)"
    tracker = Tracker(model, seed=1, filter=MPF)
    tracker.update({"values": {"u": -1}})
    assert tracker.update({"values": {"u": 1, "y1": 0}})["status"] == "lost"
    assert tracker.update({"values": {"y1": 0}})["status"] == "ok"


def test_a_late_row_is_fused_at_its_own_time():
    rows = list(simulate(ring(8), 6))

    def final(order):
        tracker = Tracker(ring(8), seed=1, filter=MPF | {"particles": 5000}, late=5)
        return np.array([*[tracker.update(rows[at]) for at in order][-1]["mean"].values()])

    in_order = final(range(6))
    assert np.abs(final([0, 1, 2, 3, 5, 4]) - in_order).max() < 0.08
    assert np.abs(final([0, 1, 2, 3, 5]) - in_order).max() > 0.15


def test_a_forecast_follows_the_dynamics_and_changes_nothing():
    tracker = Tracker(ring(8), seed=1, filter=MPF | {"particles": 20_000})
    reply = tracker.update(next(simulate(ring(8))))
    mean, std = (np.array([*reply[part].values()]) for part in ("mean", "std"))
    before, ahead, sample = tracker.snapshot(), tracker.forecast(1), tracker.particles(5000)
    assert [*ahead["mean"].values()] == pytest.approx(0.7 * mean - 0.3 * np.roll(mean, 1), abs=0.04)
    variance = 1 + (0.7 * std) ** 2 + (0.3 * np.roll(std, 1)) ** 2
    assert [*ahead["std"].values()] == pytest.approx(np.sqrt(variance), abs=0.03)
    assert np.mean([*sample.values()], axis=1) == pytest.approx(mean, abs=0.04)
    assert abs(np.corrcoef(sample["x1"], sample["x2"])[0, 1]) < 0.07
    assert tracker.snapshot() == before


def test_a_noise_level_is_learned_from_the_likelihood():
    settings = {"params": {"process_sd": 3}, "tuning": {"params": {"process_sd": [0.1, 10]}}}
    tracker = Tracker(ring(8), seed=1, filter=MPF, **settings)
    replies = [tracker.update(row) for row in simulate(ring(8), 500)]
    assert replies[-1]["tuning"]["process_sd"] == pytest.approx(1, abs=0.25)


HIDDEN = ring(8) | {"angles": ["x5"], "let": {"haze": "normal(0, 1)"}}
HIDDEN["observe"] |= {"p": "normal(x1 + haze, 1)", "q": "normal(x6 + haze, 1)"}


@pytest.mark.parametrize("model", [ring(8, True), formation(3), HIDDEN])
@pytest.mark.parametrize("below", [0.3, 1])
def test_a_restored_tracker_goes_on_bit_for_bit(model, below):
    rows = list(simulate(model, 9))
    sizes = MPF | {"particles": 75, "resample_below": below}
    tracker = Tracker(model, seed=1, filter=sizes, late=3, covariance=True)
    for row in rows[:5]:
        tracker.update(row)
    restored = Tracker.restore(tracker.snapshot())
    assert restored.forecast(0) == tracker.forecast(0)
    for at in (6, 5, 7, 7, 8):
        assert restored.update(rows[at]) == tracker.update(rows[at])


@pytest.mark.parametrize(
    "damage",
    [
        lambda cloud, logs: [cloud],
        lambda cloud, logs: [cloud[:, 1:], logs[:, 1:]],
        lambda cloud, logs: [cloud[1:], logs],
        lambda cloud, logs: [cloud * np.nan, logs],
        lambda cloud, logs: [cloud + 100, logs],
        lambda cloud, logs: [cloud, logs + 1],
        lambda cloud, logs: [cloud, logs * np.nan],
        lambda cloud, logs: [cloud, logs - np.inf],
    ],
)
def test_damaged_arrays_are_refused(damage):
    sizes = FilterSettings(particles=10, resampling="systematic")
    algorithm = MultipleFilter(load_model(HIDDEN), sizes, [])
    belief = algorithm.step(None, Step(START, algorithm.layout.vector({}), 0, 1))
    assert algorithm.rebuild(algorithm.export(belief)).mean == belief.mean
    with pytest.raises(ValueError, match=r"shape|weight"):
        algorithm.rebuild(damage(*algorithm.export(belief)))


def test_replies_are_the_same_for_any_number_of_threads():
    def replies(threads):
        set_threads(threads)
        tracker = Tracker(ring(14, True), seed=1, filter=MPF | {"particles": 10_001, "sweeps": 2})
        return [tracker.update(row) for row in simulate(ring(14, True), 2)], tracker.particles(3000)

    try:
        assert replies(1) == replies(3)
    finally:
        set_threads(os.cpu_count())


def test_a_new_model_compiles_nothing():
    tracker = Tracker(HIDDEN, filter=MPF, covariance=True)
    for row in simulate(HIDDEN, 3):
        tracker.update(row)
    tracker.particles(5)
    ours = [pair for pair in KERNELS if pair[0].__module__.endswith("mpf")]
    assert ours
    assert all(kernel.signatures == [signature] for kernel, signature in ours)
