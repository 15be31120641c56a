"""Exp3 and Hedge find the better split. The long runs are in benchmarks/controllers."""

import numpy as np
import pytest

from benchmarks.controllers.ordering import DPF, swapping
from nestrack import Tracker, simulate
from nestrack.kernels.controllers.controller_state import TALLY
from tests.streams import PLAIN, follow, rms


def chances(replies, arm):
    return np.array([reply["ordering"]["probabilities"][arm] for reply in replies])


@pytest.mark.parametrize("policy", ["exp3", "hedge"])
@pytest.mark.parametrize("splits", [[["x"], ["z"]], [["z"], ["x"]]])
def test_the_better_split_wins_whichever_is_listed_first(policy, splits):
    settings = PLAIN | {"filter": DPF, "ordering": {"policy": policy, "splits": splits}}
    runs = [follow("dpf-2d", 100, run, **settings)[0] for run in range(10)]
    assert sum(chances(replies, splits.index(["x"]))[-1] >= 0.8 for replies in runs) >= 8
    used = [reply["ordering"]["outer"] for replies in runs for reply in replies]
    assert 0.7 < used.count(["x"]) / len(used) < 1


@pytest.mark.parametrize("run", range(3))
def test_exp3_follows_when_the_states_trade_roles(run):
    ordering = {"splits": [["a"], ["b"]]}
    second = chances(follow(swapping(300), 600, run, filter=DPF, ordering=ordering)[0], 1)
    assert np.median(second[200:300]) < 0.2
    assert second[300:].max() > 0.8


@pytest.mark.parametrize("policy", ["exp3", "hedge"])
def test_observations_in_later_rows_count_for_the_move_before_them(policy):
    ordering = {"policy": policy, "splits": [["z"], ["x"]]}
    params = {"x_sd": 10, "z_sd": 0.3}
    tracker = Tracker("johansen-toy", seed=1, params=params, filter=DPF, ordering=ordering)
    for t in range(150):
        tracker.update({"t": t})
        reply = tracker.update({"t": t, "values": {"yx": 0, "yz": 0}})
    assert reply["ordering"]["probabilities"][1] > 0.9


@pytest.mark.parametrize("policy", ["exp3", "hedge"])
@pytest.mark.parametrize("reward", ["likelihood", "prediction"])
def test_the_other_rewards_move_the_probabilities(policy, reward):
    replies, _ = follow("dpf-2d", 60, 1, filter=DPF, ordering={"policy": policy, "reward": reward})
    assert sum(replies[-1]["ordering"]["probabilities"]) == pytest.approx(1)
    assert len(set(chances(replies, 0))) > 30


def test_a_fixed_policy_keeps_the_first_split():
    replies, _ = follow("dpf-2d", 10, 1, ordering={"policy": "fixed", "splits": [["z"], ["x"]]})
    assert [r["ordering"] for r in replies] == [{"outer": ["z"], "probabilities": [1, 0]}] * 10


def test_a_group_shares_its_outer_state():
    tracker = Tracker("dpf-2d", seed=1, filter=DPF, ordering={"splits": [["x"]]}, **PLAIN)
    for _ in range(3):
        tracker.update({})
    sample = tracker.particles(5000)
    assert (len(set(sample["x"])), len(set(sample["z"]))) == (40, 40 * 19)


def test_looking_ahead_beats_the_dpf_at_equal_size():
    """Were they equally good, winning 27 of 40 runs would have a chance of 2%."""
    rmse = {}
    for kind in ("dpf", "la-dpf"):
        sizes = {"kind": kind, "outer": 20, "inner": 9}
        settings = PLAIN | {"filter": sizes, "ordering": {"splits": [["x"]]}}
        rmse[kind] = rms([follow("dpf-2d", 250, run, **settings)[1][:, 0] for run in range(40)], 1)
    assert sum(rmse["la-dpf"] < rmse["dpf"]) >= 27


def test_hedge_takes_the_substeps_of_a_move_under_every_split():
    stiff = {
        "initial": {"a": "normal(0, 1)", "b": "normal(0, 1)"},
        "rates": {"a": "-9*a", "b": "-9*b"},
        "diffusion": {"a": 4, "b": 4},
        "observe": {"y": "normal(a + b, 1)"},
    }
    ordering = {"policy": "hedge", "reward": "likelihood", "splits": [["a"], ["b"]]}
    tracker = Tracker(stiff, filter=DPF, ordering=ordering, seed=1, **PLAIN)
    for row in simulate(stiff, 3):
        reply = tracker.update(row)
    tallies = tracker._engine.target.stepped.controllers.by_split[:, TALLY]
    assert tallies == pytest.approx([reply["loglik"]] * 2, abs=0.3)
