"""Separate inner clouds, against exact answers and together with the controllers."""

import copy

import numpy as np
import pytest
from scipy import stats

from benchmarks.block_models import common_cause, herds, linear, two_causes, unlike
from nestrack import Tracker, simulate
from nestrack.algorithms.base import START, Step
from nestrack.algorithms.nested.blocks.clouds import latin_normals
from nestrack.kernels import set_threads
from nestrack.kernels.core.threads import thread_count
from nestrack.model import load_model
from nestrack.resolution import resolve
from nestrack.settings import Settings

LA_DPF = {"kind": "la-dpf"}


def run(spec, rows, **settings):
    tracker = Tracker(spec, **{"seed": 1, "filter": LA_DPF} | settings)
    return [tracker.update(row) for row in rows]


def table(replies, key):
    return np.array([list(reply[key].values()) for reply in replies])


def floats(sampled):
    """Return a linear model, and the same written so that some blocks must be sampled."""
    spec = linear(3)
    spec["observe"] |= {"gauge": "normal(x, 2)", "speed": "normal(v0, 1)", "log": "normal(v2, 1)"}
    disguised = copy.deepcopy(spec)
    for k in range(sampled):
        disguised["observe"][f"y{k}"] = f"normal(max(p{k}, -1e9) + x, 1)"
    return spec, disguised


def ragged(spec, count, seed=2):
    """Return rows in which sensors are missing, some times have two rows, and some none."""
    rng, rows = np.random.default_rng(seed), []
    for row in simulate(spec, count, seed=seed):
        kept = [item for item in row["values"].items() if rng.random() < 0.7]
        kept = kept if rng.random() < 0.9 else []
        cut = rng.integers(len(kept) + 1) if rng.random() < 0.3 else 0
        rows += [{"t": row["t"], "values": dict(part)} for part in (kept[:cut], kept[cut:])][
            not cut :
        ]
    return rows


def assert_near(replies, exact, error):
    """`error` bounds the RMS gap in the means, in standard deviations, and that in each loglik."""
    std = table(exact, "std")
    assert np.sqrt(np.mean(((table(replies, "mean") - table(exact, "mean")) / std) ** 2)) < error
    assert np.sqrt(np.mean((table(replies, "std") / std - 1) ** 2)) < error
    gaps = [ours["loglik"] - right["loglik"] for ours, right in zip(replies, exact, strict=True)]
    assert np.sqrt(np.mean(np.square(gaps))) < 2 * error


@pytest.mark.parametrize("sampled", [0, 1, 3])
@pytest.mark.parametrize(
    "sizes",
    [
        {"kind": "dpf", "outer": 1000},
        {"kind": "ea-rbpf", "outer": 1000, "resample_below": 0.5, "resampling": "residual"},
        {"kind": "la-dpf", "outer": 250},
        {"kind": "la-dpf", "outer": 1000, "candidates": 2, "candidate_inner": 21},
    ],
)
def test_mean_and_likelihood_match_the_kalman_filter(sizes, sampled):
    spec, disguised = floats(sampled)
    rows = ragged(spec, 15)
    replies = run(disguised, rows, filter=sizes | {"inner": 61})
    # Some 300 effective groups give an error of 0.06 in the outer state, and less in the others.
    assert_near(replies, run(spec, rows, filter={"kind": "kalman"}), 0.06)


def test_the_guided_proposal_keeps_the_answer_and_raises_the_ess():
    spec, disguised = floats(3)
    rows, sizes = ragged(spec, 15), LA_DPF | {"outer": 250, "inner": 61}
    guided = run(disguised, rows, filter=sizes, tuning={"proposal": "guided"})
    assert_near(guided, run(spec, rows, filter={"kind": "kalman"}), 0.06)
    sharp = common_cause(4)
    ess = {
        name: np.mean([x["ess"] for x in run(sharp, simulate(sharp, 10, seed=1), tuning=tuning)])
        for name, tuning in (("guided", {"proposal": "guided"}), ("prior", {"proposal": "prior"}))
    }
    assert ess["guided"] > 1.5 * ess["prior"]


def test_noise_shared_with_the_outer_state_is_exact():
    spec = {
        "initial": dict.fromkeys(("a", "b", "c", "x"), "normal(0, 1)"),
        "noise": [{"names": ["e", "w"], "cov": [[1, 0.8], [0.8, 1]]}],
        "transition": {
            "a": "a/2 + e",
            "b": "normal(b/2 + w, 1)",
            "c": "normal(x, 1)",
            "x": "x/2 + w",
        },
        "observe": {"ya": "normal(a + x, 1)", "yb": "normal(b, 1)", "yc": "normal(c + w, 1)"},
    }
    rows = list(simulate(spec, 15, seed=1))
    replies = run(spec, rows, filter=LA_DPF | {"outer": 1000, "blocks": [["a"], ["b"], ["c"]]})
    assert_near(replies, run(spec, rows, filter={"kind": "kalman"}), 0.06)


@pytest.mark.parametrize("sampled", [0, 2])
def test_draws_and_covariance_are_those_of_the_joint_posterior(sampled):
    spec, disguised = floats(sampled)
    rows = list(simulate(spec, 6, seed=1))
    exact = np.array(run(spec, rows, filter={"kind": "kalman"}, covariance=True)[-1]["cov"])
    tracker = Tracker(disguised, seed=1, filter=LA_DPF | {"outer": 500}, covariance=True)
    reply = [tracker.update(row) for row in rows][-1]
    scale = np.sqrt(np.outer(exact.diagonal(), exact.diagonal()))
    for found in (reply["cov"], np.cov(list(tracker.particles(40_000).values()))):
        assert np.abs((found - exact) / scale).max() < 0.12


def test_blocks_pair_at_random_within_a_group():
    tracker = Tracker(common_cause(3), seed=1, filter={"kind": "dpf", "outer": 1, "inner": 8})
    draws = tracker.particles(4000)
    assert len(set(zip(draws["z0"], draws["z1"], strict=True))) == 64


@pytest.mark.parametrize("policy", ["exp3", "hedge"])
def test_the_bandit_switches_between_splits_with_different_blocks(policy):
    spec, disguised = floats(1)
    rows = list(simulate(spec, 16, seed=1))
    splits = [["x"], ["x", "v0", "v1"], ["p0"]]
    ordering = {"policy": policy, "splits": splits, "eta": 0.01}
    sizes = LA_DPF | {"outer": 250, "inner": 40}
    tracker = Tracker(
        disguised, seed=1, filter=sizes, ordering=ordering, tuning={"proposal": "prior"}
    )
    replies = [tracker.update(row) for row in rows]
    assert {tuple(reply["ordering"]["outer"]) for reply in replies} == set(map(tuple, splits))
    assert_near(replies, run(spec, rows, filter={"kind": "kalman"}), 0.15)
    assert Tracker.restore(tracker.snapshot()).particles(9) == tracker.particles(9)


@pytest.mark.parametrize("width", [1, 7, 72])
def test_any_run_of_a_clouds_noise_has_one_draw_from_each_stratum(width):
    sets = latin_normals(4096, width, key=width)
    edges = np.sort(sets[:, :width].ravel())[:: len(sets)]
    for start in range(width):
        strata = np.searchsorted(edges, sets[:, start : start + width], "right") - 1
        assert (np.sort(strata) == np.arange(width)).all()
    assert stats.kstest(sets[:, 0], "norm").pvalue > 1e-3


@pytest.mark.parametrize("spec", [common_cause(24), herds(8), unlike(8), two_causes(12)])
def test_the_default_band_holds_the_truth(spec):
    rows = list(simulate(spec, 50, seed=3))
    replies = run(spec, rows)
    errors = table(replies, "mean") - table(rows, "truth")
    assert 0.9 < np.mean(np.abs(errors) < 1.96 * table(replies, "std")) < 0.99


def test_threads_and_snapshots_change_nothing():
    spec, threads = unlike(8), thread_count()
    rows = ragged(spec, 8)
    try:
        set_threads(1)
        alone = run(spec, rows)
        set_threads(3)
        tracker = Tracker(spec, seed=1, filter=LA_DPF)
        for row, reply in zip(rows, alone, strict=True):
            assert tracker.update(row) == reply
            tracker = Tracker.restore(tracker.snapshot())
    finally:
        set_threads(threads)


def test_a_late_row_and_a_forecast_are_right():
    spec, disguised = floats(1)
    rows = list(simulate(spec, 8, seed=1))
    rows[4], rows[6] = rows[6], rows[4]
    ours = Tracker(disguised, seed=1, late=5, filter=LA_DPF | {"outer": 250})
    exact = Tracker(spec, late=5, filter={"kind": "kalman"})
    assert_near([ours.update(row) for row in rows], [exact.update(row) for row in rows], 0.06)
    assert_near(*([x.forecast(3) | {"loglik": 0}] for x in (ours, exact)), 0.06)


@pytest.mark.parametrize("damage", [np.negative, lambda x: x * np.nan, lambda x: x[..., 1:]])
@pytest.mark.parametrize("array", [0, 1, 3, 5])
def test_damaged_blocks_are_refused(array, damage):
    asked = Settings(model=unlike(4), filter=LA_DPF | {"outer": 2, "inner": 5})
    _, algorithm = resolve(asked, load_model(asked.model))
    start = Step(START, algorithm.layout.vector({}), 0, 1, algorithm.splits[0])
    arrays = algorithm.export(belief := algorithm.step(None, start))
    assert algorithm.rebuild(arrays).mean == belief.mean
    arrays[array] = damage(arrays[array])
    with pytest.raises(ValueError, match="blocks"):
        algorithm.rebuild(arrays)


def test_particles_outside_the_domain_get_no_weight():
    spec = common_cause(3)
    spec["transition"]["z0"] = "sqrt(normal(1 + x, 1))"
    rows = [{"values": {"y0": 0.5, "y1": 1.0}}] * 5
    assert all(0 < reply["mean"]["z0"] < 2 for reply in run(spec, rows)[1:])


@pytest.mark.parametrize("sensor", ["y0", "y1", "y3"])
def test_an_outlier_in_one_block_disturbs_no_other(sensor):
    spec = unlike(24)
    rows = list(simulate(spec, 8, seed=1))
    spoilt, missing = copy.deepcopy(rows), copy.deepcopy(rows)
    spoilt[5]["values"][sensor] = 1e4
    del missing[5]["values"][sensor]
    replies = run(spec, spoilt, recovery=False)
    assert (replies[5]["status"], replies[5]["set_aside"]) == ("outlier", [sensor])
    assert replies[5]["mean"] == run(spec, missing, recovery=False)[5]["mean"]


@pytest.mark.parametrize("sampled", [False, True])
def test_a_lost_block_is_found_and_the_others_stay_as_they_are(sampled):
    spec = linear(14)
    rows = list(simulate(spec, 40, seed=1))
    exact = run(spec, rows, filter={"kind": "kalman"})
    for row in rows[10:]:
        row["values"]["y0"] += 200
    if sampled:
        spec["observe"]["y0"] = "normal(max(p0, -1e9) + x, 1)"
    replies = run(spec, rows, filter=LA_DPF | {"outer": 64})
    gaps = (table(replies, "mean") - table(exact, "mean")) / table(exact, "std")
    assert abs(replies[-1]["mean"]["p0"] - exact[-1]["mean"]["p0"] - 200) < 1
    assert replies[-1]["status"] == "ok"
    assert np.abs(gaps[:, 3:]).max() < 1
    assert (table(replies, "std") / table(exact, "std"))[:, 3:].max() < 1.3


def test_a_common_cause_that_jumps_is_found_again():
    spec = two_causes(10)
    rows = list(simulate(spec, 40, seed=1))
    for number, row in enumerate(rows[10:]):
        shift = 150 * 0.9**number
        row["values"] = {name: value + shift for name, value in row["values"].items()}
        row["truth"]["x"] += shift
    errors = table(run(spec, rows), "mean") - table(rows, "truth")
    assert np.abs(errors[-8:, 0]).max() < 1


def test_rates_tables_and_inputs_work_with_blocks():
    spec = {
        "indices": {"k": 3},
        "inputs": {"u": 0.5},
        "tables": {"same": {"axes": [[-100, 100]], "values": [-100, 100]}},
        "initial": {"x": "normal(0, 1)", "z[k]": "normal(0, 1)"},
        "rates": {"x": "u - x/2", "z[k]": "x - z[k]"},
        "diffusion": {"x": 0.5, "z[k]": 1},
        "max_step": 0.25,
        "observe": {"y[k]": "normal(z[k], 1)"},
    }
    rows = list(simulate(spec, 10, seed=1))
    rows[4]["values"]["u"] = 3
    exact = run(spec, rows, filter={"kind": "kalman"})
    spec["observe"]["y[1]"] = "normal(same(z[1]), 1)"
    assert len(Tracker(spec, filter=LA_DPF).settings.filter.blocks) == 3
    assert_near(run(spec, rows), exact, 0.12)
