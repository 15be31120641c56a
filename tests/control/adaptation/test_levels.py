"""Noise levels of sensors that aren't normal, and of models with a constraint."""

import numpy as np
import pytest
from scipy import stats

from benchmarks.surprises.scores import TEXTBOOK
from nestrack import Tracker, simulate
from nestrack.model import load_model
from nestrack.model.analysis.levels import LevelledModel
from nestrack.model.tapes.compiler import compile_tape
from nestrack.model.tapes.evaluation import evaluate
from nestrack.model.tapes.scalars import ScalarLayout

SLOW = {"initial": {"x": "normal(0, 0.3)"}, "transition": {"x": "normal(0.98*x, 0.04)"}}


def scored(model, streams, **settings):
    """Return the RMS error of `x`, the share of its truth in the band, and the last tracker."""
    errors, sds = [], []
    for rows in streams:
        tracker = Tracker(model, seed=1, **settings)
        for row, reply in list(zip(rows, tracker.update_many(rows), strict=True))[40:]:
            errors.append(reply["mean"]["x"] - row["truth"]["x"])
            sds.append(reply["std"]["x"])
    covered = np.mean(np.abs(errors) < 1.96 * np.array(sds))
    return np.sqrt(np.mean(np.square(errors))), covered, tracker


@pytest.mark.parametrize("kind", ["auto", "bootstrap"])
@pytest.mark.parametrize(
    ("stated", "real"),
    [
        ("poisson(30*exp(x))", "negative_binomial(30*exp(x), 4*exp(x))"),
        ("binomial(5000, 0.006*exp(x))", "negative_binomial(30*exp(x), 4*exp(x))"),
        ("gamma(90, exp(x)/90)", "gamma(10, exp(x)/10)"),
        ("beta(180*logistic(x), 180*logistic(-x))", "beta(20*logistic(x), 20*logistic(-x))"),
        ("truncated_normal(x, 0.1, -2, 3)", "truncated_normal(x, 0.3, -2, 3)"),
    ],
)
def test_a_sensor_that_is_three_times_as_noisy_gets_that_level(kind, stated, real):
    right, wrong = (SLOW | {"observe": {"z": sensor}} for sensor in (real, stated))
    streams = [list(simulate(right, 200, seed=seed)) for seed in range(6)]
    best = scored(right, streams, filter={"kind": kind}, **TEXTBOOK)[0]
    error, covered, tracker = scored(wrong, streams, filter={"kind": kind})
    # These hold about 100 independent errors, so coverage scatters by 0.025.
    assert error < 1.3 * best and covered > 0.86
    is_count = real.startswith("negative")
    assert ("negative_binomial" in " ".join(tracker.diagnostics()["advice"])) == is_count


@pytest.mark.parametrize(
    ("sensor", "law"),
    [
        ("poisson(x)", stats.poisson(12)),
        ("binomial(40, x/40)", stats.binom(40, 0.3)),
        ("negative_binomial(x, 6)", stats.nbinom(6, 1 / 3)),
    ],
)
@pytest.mark.parametrize("level", [1, 3])
def test_a_counts_level_keeps_its_mean_and_multiplies_its_sd(sensor, law, level):
    model = LevelledModel(load_model({"initial": {"x": 12}, "observe": {"z": sensor}}))
    own, layout = model.observe["z"], ScalarLayout(model)
    nodes = [own.log_density(model.graph.const(20)), *own.parameters()]
    tape = compile_tape(nodes, layout.places, ["x"])
    scalars = layout.vector(model.params | {model.levels[1]: level})
    density, *parameters = evaluate(tape, scalars, 1, np.array([[12.0]]))
    if level > 1:
        chance = 12 / (level**2 * law.var())
        law = stats.nbinom(12 * chance / (1 - chance), chance)
    assert density == pytest.approx(law.logpmf(20))
    assert np.ravel(own.tails(20, parameters)) == pytest.approx([law.cdf(20), law.sf(19)])


@pytest.mark.parametrize("kind", ["auto", "bootstrap"])
def test_a_constraint_is_no_evidence_for_less_process_noise(kind):
    model = {
        "initial": {"x": "normal(0, 1)", "side": "normal(0, 0.3)"},
        "transition": {"x": "normal(x, 0.1)", "side": "normal(side, 1)"},
        "observe": {"z": "normal(x, 1)"},
        "constraints": {"rail": "normal(side, 0.1)"},
    }
    streams = [list(simulate(model, 200, seed=seed)) for seed in range(4)]
    for rows in streams:
        for row in rows[20:23]:
            row["values"]["z"] += 30
    assert scored(model, streams, filter={"kind": kind})[1] > 0.87


def test_a_raised_process_level_gives_way_to_the_sensors():
    """With equal noises, the first alarm blames the process in about one stream of five."""
    right, wrong = (SLOW | {"observe": {"z": f"normal(x, {sd})"}} for sd in (0.12, 0.04))
    finals = []
    for seed in range(20):
        tracker = Tracker(wrong, seed=1, filter={"kind": "bootstrap"})
        finals.append(tracker.update_many(list(simulate(right, 300, seed=seed)))[-1].get("adapted"))
    assert finals.count({"sensors": {"z": 3}}) >= 19


def test_the_process_level_counts_in_a_stiff_move():
    wrong = {
        "initial": {"x": "normal(1, 0.1)", "u": 1},
        "rates": {"x": "0.1*(1 - u^3)", "u": "2000*(x - u)"},
        "diffusion": {"x": 0.03},
        "observe": {"z": "normal(u, 0.05)"},
    }
    right = wrong | {"diffusion": {"x": 0.12}}
    _, covered, tracker = scored(wrong, [list(simulate(right, 150, seed=x)) for x in range(2)])
    assert covered > 0.87 and tracker.latest["adapted"] == {"process": 4}
