"""Outputs, quantiles and modes of a rotation, whose spread is a turn about the world's axes."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from scipy.stats import norm

from nestrack import Tracker

MEAN, SDS = [1.0, -2.0, 1.5], [0.02, 0.05, 0.3]


@pytest.mark.parametrize("kind", ["ukf", "bootstrap"])
def test_outputs_and_quantiles_agree_with_scipy(kind):
    model = {
        "initial": {"r": f"rotation(normal([0, 0, 0], {SDS})) @ rotation({MEAN})"},
        "outputs": {"nose": "r @ [1, 0, 0]", "first": "r[0]"},
    }
    sizes = {"particles": 20_000} if kind == "bootstrap" else {}
    reply = Tracker(model, seed=1, filter={"kind": kind, **sizes}, quantiles=[0.9]).update({})
    turns = Rotation.from_rotvec(np.random.default_rng(0).normal(0, SDS, (50_000, 3)))
    draws = turns * Rotation.from_rotvec(MEAN)
    truths = dict(zip(("nose[0]", "nose[1]", "nose[2]"), draws.apply([1, 0, 0]).T, strict=True))
    for name, truth in (truths | {"first": draws.as_rotvec()[:, 0]}).items():
        expected = {"mean": truth.mean(), "std": truth.std()}
        assert reply["outputs"][name] == pytest.approx(expected, abs=0.05 * truth.std())
        assert reply["quantiles"][name] == pytest.approx([np.quantile(truth, 0.9)], abs=0.02)
    for axis, sd in enumerate(SDS):
        quantile = reply["quantiles"][f"r[{axis}]"][0]
        assert quantile - MEAN[axis] == pytest.approx(norm.ppf(0.9) * sd, abs=0.1 * sd + 0.01)


def test_two_headings_are_two_modes():
    heading = "normal(2*bernoulli(0.3) - 1, 0.05)"
    turn = f"rotation([normal(0, 0.02), normal(0, 0.02), {heading}])"
    model = {"initial": {"r": f"{turn} @ rotation({MEAN})"}}
    tracker = Tracker(model, seed=1, filter={"kind": "bootstrap", "particles": 4000})
    for mode, side in zip(tracker.modes(), (-1, 1), strict=True):
        truth = Rotation.from_rotvec([0, 0, side]) * Rotation.from_rotvec(MEAN)
        assert (Rotation.from_rotvec([*mode["mean"].values()]) * truth.inv()).magnitude() < 0.02


@pytest.mark.parametrize("kind", ["auto", "ukf", "bootstrap"])
def test_expected_readings_agree_with_scipy(kind):
    model = {
        "initial": {"r": f"rotation(normal([0, 0, 0], {SDS})) @ rotation({MEAN})"},
        "observe": {"nose": "normal(r @ [1, 0, 0], 0.01)"},
    }
    tracker = Tracker(model, seed=1, filter={"kind": kind}, innovations=True)
    generator = np.random.default_rng(0)
    draws = Rotation.from_rotvec(generator.normal(0, SDS, (50_000, 3))) * Rotation.from_rotvec(MEAN)
    noses = generator.normal(draws.apply([1, 0, 0]), 0.01)
    forecast = tracker.forecast(rows=[{"t": 0}])[0]["readings"]
    innovations = tracker.update({"values": {"nose": noses[0].tolist()}})["innovations"]
    for name, truth in zip(forecast, noses.T, strict=True):
        expected = pytest.approx([truth.mean(), truth.std()], abs=0.1 * truth.std())
        assert [forecast[name]["mean"], forecast[name]["std"]] == expected
        assert [innovations[name]["predicted"], innovations[name]["std"]] == expected
