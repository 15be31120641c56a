"""What `auto` runs: by the model's structure, and as the stream goes."""

import itertools

import numpy as np
import pytest
from scipy import stats

from nestrack import Tracker, simulate
from nestrack.model import ring
from tests.streams import follow, rms, walk

# With g at 1 this is the growth model, which bends hard; at 0 it is linear.
BENDING = {
    "inputs": {"g": 1},
    "initial": {"x": "normal(0, 2)", "v": "normal(0, 1)"},
    "transition": {
        "x": "normal(x/2 + g*(25*x/(1 + x^2) + 8*cos(1.2*t)), 3)",
        "v": "normal(v/2, 1)",
    },
    "observe": {"y": "normal(g*x^2/20 + (1 - g)*x + v, 1)"},
}
JUMPS = {
    "initial": {"p": "normal(0, 1)", "v": "normal(0, 1)", "n": 0},
    "transition": {"p": "p + v", "v": "normal(v + n, 0.1)", "n": "poisson(0.1 + n/2)"},
    "observe": {"y": "normal(p, 1)"},
}


def bending_rows():
    spells = [
        simulate(BENDING | {"inputs": {"g": g}}, n, seed=n)
        for g, n in ((1, 20), (1e-12, 70), (1, 30))
    ]
    return [row | {"t": t} for t, row in enumerate(itertools.chain(*spells))]


@pytest.mark.parametrize(
    ("model", "kind"),
    [
        ("constant-velocity", "kalman"),
        ("ring-linear", "kalman"),
        ("coordinated-turn", "gaussian-sum"),
        ("stochastic-volatility", "gaussian-sum"),
        (JUMPS, "rbpf"),
        ("growth", "bootstrap"),
        ("dpf-2d", "la-dpf"),
        ("dpf-2d-ahmed", "la-dpf"),
        ("dpf-4d", "la-dpf"),
    ],
)
def test_a_model_ends_up_on_the_filter_that_suits_it(model, kind):
    tracker = Tracker(model, seed=1)
    replies = [tracker.update(row) for row in simulate(model, 60, seed=1)]
    assert {reply["filter"] for reply in replies[10:]} == {kind}
    if kind == "la-dpf":
        assert len({tuple(reply["ordering"]["probabilities"]) for reply in replies}) > 10


def test_while_nothing_is_sampled_a_reply_still_has_every_key():
    reply = Tracker("constant-velocity").update({"values": {"zx": 1}})
    assert (reply["ess"], reply["ordering"]["outer"], reply["tuning"]) == (1, [], {})
    assert sum(reply["ordering"]["probabilities"]) == pytest.approx(1)
    assert Tracker(walk()).settings.filter.particles == 2000


def test_it_changes_in_both_directions_and_a_snapshot_at_any_row_goes_on_alike():
    tracker, twin, kinds = Tracker(BENDING, seed=1), Tracker(BENDING, seed=1), []
    for row in bending_rows():
        reply = tracker.update(row)
        assert twin.update(row) == reply
        twin = Tracker.restore(twin.snapshot())
        kinds.append(reply["filter"])
    order = [kind for kind, _ in itertools.groupby(kinds)]
    assert order == ["gaussian-sum", "la-dpf", "gaussian-sum", "la-dpf"]


def test_late_rows_and_forecasts_cross_a_change():
    rows = bending_rows()
    rows[1::4], rows[2::4] = rows[2::4], rows[1::4]
    tracker, inside, ahead = Tracker(BENDING, seed=1, late=3), 0, []
    for row in rows:
        reply = tracker.update(row)
        truth = next(x["truth"]["x"] for x in rows if x["t"] == reply["t"])
        inside += abs(reply["mean"]["x"] - truth) < 2.6 * reply["std"]["x"]
        ahead.append(tracker.forecast(1)["std"]["x"])
    assert inside >= 0.9 * len(rows)
    assert sorted(ahead)[len(rows) // 20] > 2.8  # The move's own noise is 3.


def test_a_large_sparse_model_that_bends_goes_to_the_multiple_filter():
    model = {
        "indices": {"k": 26},
        "initial": {"x[k]": "normal(0, 2)"},
        "transition": {
            "x[k]": "normal(x[k]/2 + 25*x[k]/(1 + x[k]^2) + x[mod(k + 1, 26)]/10 + 8*cos(1.2*t), 3)"
        },
        "observe": {"y[k]": "normal(x[k]^2/20, 1)"},
    }
    tracker = Tracker(model, seed=1)
    assert [tracker.update(row)["filter"] for row in simulate(model, 6)][-1] == "mpf"


@pytest.mark.parametrize("count", [40, 170])
def test_many_slow_parts_under_one_cause_get_the_sigma_point_filters_answer(count):
    cells = {
        "indices": {"k": count},
        "initial": {"current": "normal(1, 0.3)", "charge[k]": "normal(0.8, 0.05)"},
        "transition": {
            "current": "normal(current, 0.05)",
            "charge[k]": "normal(charge[k] - current/360, 0.0001)",
        },
        "observe": {"v[k]": "normal(3.3 + 0.6*charge[k] + 0.3*charge[k]^3 - current/50, 0.002)"},
    }
    (ours, errors), (_, textbook) = (follow(cells, 8, 1, filter=x) for x in ({}, {"kind": "ukf"}))
    assert rms(errors[:, 1:]) < 1.05 * rms(textbook[:, 1:])
    assert 0.5 < rms(errors / [list(reply["std"].values()) for reply in ours]) < 1.5


def test_a_large_linear_model_keeps_the_kalman_filter():
    assert Tracker(ring(320, False)).update({"values": {"y1": 0}})["filter"] == "kalman"


def test_a_population_is_gaussian_while_it_is_large_and_whole_when_it_is_small():
    model = {
        "params": {"start": 400, "unit": 0.3},
        "initial": {"n": "poisson(start)", "mass": "unit*n", "gear": "unit*categorical(1, 1, 1)"},
        "transition": {"n": "binomial(n, 0.8)", "mass": "unit*next(n)"},
        "observe": {"seen": "binomial(n, 0.5)"},
    }
    tracker, sizes, kinds = Tracker(model, seed=1), np.arange(600), []
    chances, survival = stats.poisson.pmf(sizes, 400), stats.binom.pmf(sizes, sizes[:, None], 0.8)
    for row in simulate(model, 24, seed=1):
        reply = tracker.update(row)
        chances *= stats.binom.pmf(row["values"]["seen"], sizes, 0.5)
        mean = np.average(sizes, weights=chances)
        sd = np.sqrt(np.average((sizes - mean) ** 2, weights=chances))
        assert reply["mean"]["n"] == pytest.approx(mean, abs=0.2 * sd)
        assert reply["std"]["n"] == pytest.approx(sd, rel=0.15)
        chances, kinds = chances @ survival, [*kinds, reply["filter"]]
    assert set(kinds[:10]) == {"gaussian-sum"} and kinds[-1] == "la-dpf"
    draws = tracker.particles(500)
    assert (np.array(draws["n"]) % 1 == 0).all()
    assert draws["mass"] == pytest.approx(0.3 * np.array(draws["n"]))
    assert set(np.round(draws["gear"], 6)) == {0, 0.3, 0.6}
