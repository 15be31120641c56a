"""Small cases whose posterior is known, in closed form or on a fine grid."""

import math

import numpy as np
import pytest
from scipy.stats import norm, t

from nestrack import Tracker, simulate
from nestrack.recordings.gospa import TargetScore
from tests.algorithms.targets.scenes import LINE, ON_A_LINE, scan

ANY = {"confirm": 1e-6}
PLANE = {"x": "normal(-300, 250)", "y": "normal(100, 250)"}


def test_with_no_detection_the_count_follows_births_deaths_and_misses():
    tracker = Tracker(LINE, targets=ON_A_LINE)
    assert tracker.update({"t": 0})["count"] == 3
    empty = tracker.update(scan(0))
    assert (empty["count"], empty["tracks"]) == (pytest.approx(0.6), [])
    assert empty["loglik"] == pytest.approx(-2 - 3 * 0.8)
    assert tracker.update({"t": 1})["count"] == pytest.approx(0.6 * 0.95 + 0.2)
    ahead = tracker.forecast(2)["count"]
    tracker.update({"t": 1.3})
    assert tracker.update({"t": 3})["count"] == pytest.approx(ahead)
    assert tracker.update({"t": 1e6})["count"] == pytest.approx(0.2 / 0.05)


def test_two_scans_give_the_bernoulli_filters_answer():
    tracker, clutter = Tracker(LINE, targets=ON_A_LINE | ANY), 2 / 80
    first = tracker.update(scan(0, 4.0))
    new = 3 * 0.8 * norm.pdf(4, 0, 101**0.5)
    existence, mean, variance = new / (new + clutter), 4 * 100 / 101, 100 / 101
    assert first["tracks"] == [
        {
            "id": 1,
            "existence": pytest.approx(existence),
            "mean": {"x": pytest.approx(mean)},
            "std": {"x": pytest.approx(variance**0.5)},
            "detection": 0,
        }
    ]
    assert first["loglik"] == pytest.approx(math.log(new + clutter) - 2 - 2.4)

    second = tracker.update(scan(1, -30.0, 5.0))
    existence, variance = 0.95 * existence, variance + 0.25
    new = 0.8 * (0.57 * norm.pdf(5, 0, 101.25**0.5) + 0.2 * norm.pdf(5, 0, 101**0.5))
    hit = existence * 0.8 * norm.pdf(5, mean, (variance + 1) ** 0.5) / (clutter + new)
    miss, gain = existence * 0.2, variance / (variance + 1)
    share, shift = hit / (hit + miss), gain * (5 - mean)
    spread = variance * (1 - share * gain) + share * (1 - share) * shift**2
    track = second["tracks"][0]
    assert (track["id"], track["detection"]) == (1, 1)
    assert track["existence"] == pytest.approx((hit + miss) / (hit + 1 - 0.8 * existence), 1e-5)
    assert track["mean"]["x"] == pytest.approx(mean + share * shift, 1e-5)
    assert track["std"]["x"] == pytest.approx(spread**0.5, 1e-5)


def angle(a):
    return (a + math.pi) % math.tau - math.pi


RANGE, BEARING = "normal(hypot(x, y), 5)", "normal(atan2(y, x), 0.02)"
SENSORS = {
    "radar": (
        {"r": RANGE, "b": BEARING},
        lambda x, y, z: (
            norm.pdf(z["r"], np.hypot(x, y), 5)
            * norm.pdf(angle(z["b"] - np.arctan2(y, x)), 0, 0.02)
        ),
        0.05,
    ),
    "heavy-tailed radar": (
        {"r": "student_t(4, hypot(x, y), 5)", "b": BEARING},
        lambda x, y, z: (
            t.pdf(z["r"], 4, np.hypot(x, y), 5)
            * norm.pdf(angle(z["b"] - np.arctan2(y, x)), 0, 0.02)
        ),
        0.25,
    ),
    "bearing": (
        {"b": BEARING},
        lambda x, y, z: norm.pdf(angle(z["b"] - np.arctan2(y, x)), 0, 0.02),
        0.5,
    ),
    "range": ({"r": RANGE}, lambda x, y, z: norm.pdf(z["r"], np.hypot(x, y), 5), 0.5),
}


@pytest.mark.parametrize("sensor", SENSORS)
@pytest.mark.parametrize("place", [(500, 3.14), (500, -3.1), (150, 0.3), (300, 1.8)])
def test_a_new_track_has_the_posterior_of_the_wide_prior(sensor, place):
    observe, likelihood, tolerance = SENSORS[sensor]
    z = {name: value for name, value in zip("rb", place, strict=True) if name in observe}
    model = {"initial": PLANE, "observe": observe, "angles": ["b"] * ("b" in observe)}
    reply = Tracker(model, targets={"detection": 1, "at_start": 1}).update({"detections": [z]})
    r, b = np.meshgrid(np.arange(1, 1500, 3.0), np.arange(0, math.tau, math.tau / 400))
    x, y = r * np.cos(b), r * np.sin(b)
    weights = norm.pdf(x, -300, 250) * norm.pdf(y, 100, 250) * likelihood(x, y, z) * r
    evidence = weights.sum() * 3 * math.tau / 400
    assert reply["loglik"] + 1 == pytest.approx(math.log(evidence), abs=tolerance)
    (track,) = reply["tracks"]
    assert track["existence"] == pytest.approx(1)
    for name, values in (("x", x), ("y", y)):
        mean = np.average(values, weights=weights)
        std = np.average((values - mean) ** 2, weights=weights) ** 0.5
        assert track["mean"][name] == pytest.approx(mean, abs=tolerance * std)
        assert math.log(track["std"][name] / std) == pytest.approx(0, abs=tolerance)


def test_a_reading_that_two_places_give_is_not_pinned_to_one():
    model = {"initial": {"x": "normal(1, 10)"}, "observe": {"z": "normal(x^2, 1)"}}
    (track,) = Tracker(model, targets={}).update(scan(0, 64.0))["tracks"]
    assert track["std"]["x"] == pytest.approx(8, rel=0.1)


def test_a_miss_moves_the_undetected_out_of_the_field_of_view():
    model = {"initial": {"x": "normal(0, 10)"}, "observe": LINE["observe"], "params": {"sd": 1}}
    seen = {"detection": "0.9*(x > 0)", "survival": 1, "births": 0, "at_start": 4}
    tracker = Tracker(model, targets=ON_A_LINE | seen | ANY)
    for time in range(2):
        reply = tracker.update(scan(time))
    assert reply["count"] == pytest.approx(2 + 2 * 0.1**2, rel=0.1)
    (track,) = tracker.update(scan(2, 10.0))["tracks"]
    new = 4 * 0.1**2 * 0.9 * norm.pdf(10, 0, 101**0.5)
    assert track["existence"] == pytest.approx(new / (new + 2 / 80), rel=0.3)


def test_a_detection_that_clutter_cannot_give_is_a_target():
    (track,) = Tracker(LINE, targets=ON_A_LINE).update(scan(0, 70.0))["tracks"]
    assert track["existence"] == 1


def test_a_detection_that_nothing_can_give_changes_nothing():
    tracker = Tracker(LINE, targets=ON_A_LINE | {"at_start": 0, "births": 0})
    reply = tracker.update(scan(0, 70.0, 1e300))
    assert (reply["count"], reply["tracks"]) == (0, [])
    assert math.isfinite(reply["loglik"])


def test_the_scenes_match_the_plain_reference():
    from benchmarks.crowds.reference import reference
    from benchmarks.crowds.scenes import SCENES

    for name in ("crossing", "faint", "radar"):
        scene = SCENES[name]
        rows, tracker = scene.simulate(7)[:50], Tracker.from_settings(scene.session)
        scores = [TargetScore(("x", "y"), (), cutoff=scene.cutoff) for _ in range(2)]
        for row, plain in zip(rows, reference(scene, rows), strict=True):
            scores[0].add(tracker.update(row), row["truth"])
            scores[1].add(plain, row["truth"])
        ours, theirs = (score.result() for score in scores)
        assert np.mean(ours.gospas) < 1.03 * np.mean(theirs.gospas)
        assert ours.switches <= theirs.switches + 1


@pytest.mark.parametrize(
    "name", ["radar amid its targets", "manoeuvres by a mode", "two sensors", "rates"]
)
def test_tracks_hold_the_truth_in_their_bands(name):
    from benchmarks.crowds.others import OTHERS

    scene = OTHERS[name]._replace(scans=40)
    inside, counts = [], []
    for seed in range(3):
        tracker = Tracker.from_settings(scene.session)
        score = TargetScore(("x", "y"), (), cutoff=scene.cutoff)
        for row in scene.simulate(seed):
            counts.append((len(row["truth"]), (reply := tracker.update(row))["count"]))
            score.add(reply, row["truth"])
        result = score.result()
        inside += [*(abs(np.concatenate(result.errors)) < 1.96 * np.concatenate(result.stds)).flat]
    # About 1,000 errors, of which some 150 are independent: an sd of 0.018.
    assert np.mean(inside) == pytest.approx(0.95, abs=0.045)
    assert np.divide(*np.sum(counts, axis=0)) == pytest.approx(1, abs=0.1)


def test_a_simulation_has_the_rates_that_it_was_given():
    rows = list(simulate(LINE, 3000, seed=1, dt=2, targets=ON_A_LINE))
    targets, detections = (
        np.mean([len(row[key]) for row in rows]) for key in ("truth", "detections")
    )
    assert targets == pytest.approx(0.2 / 0.05, abs=0.5)  # The mean's sd is 0.16.
    assert detections - 0.8 * targets == pytest.approx(2, abs=0.1)
    assert rows[:5] == list(simulate(LINE, 5, seed=1, dt=2, targets=ON_A_LINE))


def test_a_range_alone_begins_a_track_on_its_arc_and_not_on_a_tangent():
    model = {"initial": PLANE, "observe": {"range": "normal(hypot(x - 300, y - 100), 3)"}}
    (track,) = Tracker(model, targets=ANY).update({"detections": [{"range": 600}]})["tracks"]
    turns = np.linspace(-math.pi, math.pi, 10_000)
    x, y = 300 + 600 * np.cos(turns), 100 + 600 * np.sin(turns)
    weights = norm.pdf(x, -300, 250) * norm.pdf(y, 100, 250)
    mean = np.average(x, weights=weights)
    sd = np.sqrt(np.average((x - mean) ** 2, weights=weights))
    assert track["mean"]["x"] == pytest.approx(mean, abs=0.2 * sd)
    assert track["std"]["x"] == pytest.approx(sd, rel=0.25)
