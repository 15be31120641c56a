"""Odds, classes, hidden spells, a common shift, and noise that scales with the state."""

import math

import numpy as np
import pytest
from scipy.stats import multivariate_normal, norm

from nestrack import ModelError, RowError, SettingsError, Tracker, simulate
from nestrack.kernels.targets.linear_maps import mapped_roots
from tests.algorithms.targets.scenes import LINE, ON_A_LINE, box, ids, scan

ANY = {"confirm": 1e-6}
SCORED = LINE | {"attributes": {"score": 0.5}}
HIDDEN = ON_A_LINE | {"hidden": {"rate": 0.2, "lasts": 4}, "detection": 0.95}
STILL = {"x": "normal(0, 300)", "y": "normal(0, 300)"}
SENSORS = {
    "linear": ({"a": "normal(x, 1)", "b": "normal(y, 1)"}, lambda x, y: {"a": x, "b": y}),
    "radar": (
        {"a": "normal(hypot(x + 900, y), 1)", "b": "normal(atan2(y, x + 900), 0.001)"},
        lambda x, y: {"a": np.hypot(x + 900, y), "b": np.arctan2(y, x + 900)},
    ),
}


@pytest.mark.parametrize(
    ("row", "odds"),
    [
        ({"detections": [{"z": 4, "score": 0.9}]}, 9),
        ({"detections": [{"z": 4}]}, 1),
        ({"detections": [{"z": 4}], "values": {"score": 0.2}}, 0.25),
        ({"detections": [{"z": 4, "score": 1}]}, 1e12),
    ],
)
def test_odds_weigh_a_new_target_against_clutter(row, odds):
    reply = Tracker(SCORED, targets=ON_A_LINE | ANY | {"odds": "score/(1 - score)"}).update(row)
    new = odds * 3 * 0.8 * norm.pdf(4, 0, 101**0.5)
    assert reply["tracks"][0]["existence"] == pytest.approx(new / (new + 2 / 80))
    assert "ignored" not in reply and abs(reply["loglik"]) < 30


def test_each_detection_is_weighed_by_its_own_stated_accuracy():
    model = LINE | {"attributes": {"error": 2}, "observe": {"z": "normal(x, error)"}}
    found = [{"z": -9, "error": 0.1}, {"z": 0}, {"z": 9, "error": 5}]
    tracks = Tracker(model, targets={}).update({"detections": found})["tracks"]
    stds = {track["detection"]: track["std"]["x"] for track in tracks}
    assert stds == {k: pytest.approx((sd**-2 + 0.01) ** -0.5) for k, sd in enumerate((0.1, 2, 5))}


def test_a_sensor_may_read_its_own_reading_and_bounds_hold():
    model = LINE | {"attributes": {"size": "z"}, "observe": {"z": "normal(x, 0.01*abs(size))"}}
    model |= {"bounds": {"z": [None, 50]}}
    tracks = Tracker(model, targets={}).update(scan(0, 91.0, 10.0, -20.0))["tracks"]
    assert [(x["detection"], round(x["std"]["x"], 2)) for x in tracks] == [(1, 0.1), (2, 0.2)]
    (track,) = Tracker(LINE | {"bounds": {"x": [0, None]}}, targets={}).update(scan(0, -3.0))[
        "tracks"
    ]
    assert track["mean"]["x"] >= 0


def test_misses_give_the_existence_of_a_chain_of_in_sight_hidden_and_gone():
    tracker = Tracker(LINE, targets=HIDDEN | ANY)
    existence = tracker.update(scan(0, 4.0))["tracks"][0]["existence"]
    rates = np.array([[-0.2, 0.2], [0.25, -0.25]])
    move = 0.95 * np.linalg.matrix_power(np.eye(2) + rates / 2**20, 2**20)
    chances, gone = np.array([existence, 0]), 1 - existence
    for t in range(1, 5):
        gone, chances = gone + 0.05 * chances.sum(), chances @ move * [0.05, 1]
        (track,) = tracker.update(scan(t))["tracks"]
        assert track["existence"] == pytest.approx(chances.sum() / (chances.sum() + gone), 1e-5)


@pytest.mark.parametrize("detection", [0.95, "0.95*(x < 30)"])
def test_a_hidden_track_is_not_reported_and_comes_back_with_its_id(detection):
    scans = [scan(t, *[4.0] * (not 4 <= t < 10)) for t in range(13)]
    hidden, plain = (
        [ids(tracker.update(row)) for row in scans]
        for tracker in (
            Tracker(LINE, targets=HIDDEN | {"detection": detection}),
            Tracker(LINE, targets=ON_A_LINE | {"detection": 0.95}),
        )
    )
    assert hidden[5:10] == [[]] * 5 and hidden[-1] == hidden[3] == [1]
    assert plain[-1] == [2]


def test_a_simulations_misses_come_in_runs():
    lone = {"detection": 1, "survival": 1, "births": 0, "hidden": {"rate": 0.1, "lasts": 5}}
    rows = list(simulate(LINE, 1500, seed=1, targets=lone | {"at_start": 8}))
    seen = np.array([len(row["detections"]) / len(row["truth"]) for row in rows])
    assert seen.mean() == pytest.approx(1 / 1.5, abs=0.05)  # The mean's sd is 0.012.
    assert np.corrcoef(seen[1:], seen[:-1])[0, 1] == pytest.approx(math.exp(-0.3), abs=0.07)


@pytest.mark.parametrize("sensor", SENSORS)
@pytest.mark.parametrize("jolt", [1, 40])
def test_tracks_keep_their_ids_and_their_bands_when_all_shift(sensor, jolt):
    observe, read = SENSORS[sensor]
    model = {"initial": STILL, "diffusion": {"x": 0.1, "y": 0.1}, "observe": observe}
    tracker = Tracker(model, targets={"at_start": 8, "shift": ["x", "y"]})
    rng, inside = np.random.default_rng(0), []
    places = rng.normal(0, 200, (2, 8))
    for t in range(30):
        places += rng.normal(0, jolt, (2, 1)) + rng.normal(0, 0.1, (2, 8))
        reply = tracker.update({"t": t, "detections": read(*rng.normal(places, 1))})
        assert [(x["id"], x["detection"]) for x in reply["tracks"]] == [
            (k + 1, k) for k in range(8)
        ]
        for track, (x, _) in zip(reply["tracks"], places.T, strict=True):
            inside.append(abs(track["mean"]["x"] - x) < 1.96 * track["std"]["x"])
    assert np.mean(inside) > 0.85  # Some 30 of these are independent: an sd of 0.04.


def test_a_track_outlasts_a_wrong_class_but_not_a_run_of_another():
    tracker = Tracker("boxes")
    labels = ["Fußgänger"] * 10 + [3] + ["Fußgänger"] * 10 + [3] * 10
    replies = [
        tracker.update({"t": k / 30, "detections": [box(500, 400) | {"class": label}]})
        for k, label in enumerate(labels)
    ]
    found = [[(x["id"], x["class"]) for x in reply["tracks"]] for reply in replies]
    assert found[:21] == [[(1, "Fußgänger")]] * 21 and found[-1] == [(2, 3)]
    assert type(found[-1][0][1]) is int
    assert Tracker.restore(tracker.snapshot()).update({"t": 1.1}) == tracker.update({"t": 1.1})


def test_classes_keep_apart_two_targets_that_meet_and_turn_back():
    tracker = Tracker(LINE, targets=ON_A_LINE)
    for t, gap in enumerate([3, 2, 1, 0, 0, 0, 1, 2, 3]):
        found = {"z": [gap, -gap], "class": ["a", "b"]}
        tracks = tracker.update({"t": t, "detections": found})["tracks"]
        assert [(x["id"], x["class"], x["detection"]) for x in tracks] == [(1, "a", 0), (2, "b", 1)]
    assert tracker.update({"detections": [{"z": 1, "class": 0.5}]})["ignored"] == ["class"]


def test_columns_of_any_kind_give_what_a_list_does():
    pandas = pytest.importorskip("pandas")
    found = [box(100, 200, score=0.75) | {"class": 2}, box(900, 300, score=1) | {"class": 0}]
    frame = pandas.DataFrame(found)
    arrays = {name: frame[name].to_numpy() for name in frame}
    forms = frame, frame.to_dict("list"), frame.to_records(index=False), arrays
    tracker = Tracker("boxes")
    right = tracker.update({"seq": 1, "detections": found})
    assert [x["class"] for x in right["tracks"]] == [2, 0]
    for form in (*forms, {name: x.astype(np.float32) for name, x in arrays.items()}):
        assert Tracker("boxes").update({"seq": 1, "detections": form}) == right
        assert tracker.update({"seq": 1, "detections": form}) == right  # It is a resent row.
    assert (
        tracker.update({"detections": {x: np.empty(0) for x in arrays}})["count"] < right["count"]
    )


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"z": np.ones(2), "score": np.ones(3)}, "'score' has 3 values, and 'z' has 2"),
        ({"z": np.ones((2, 2))}, "detections.0.z: .* is not a finite number"),
        ({"z": np.array([1, np.inf])}, "detections.1.z"),
        ({"z": [1], "score": ["high"]}, "detections.0.score"),
        ({"z": np.ones(10_001)}, "the limit is 10,000"),
        (np.ones((2, 1)), "an object of lists"),
    ],
)
def test_bad_columns_are_refused(columns, cause):
    with pytest.raises(RowError, match=cause):
        Tracker(SCORED, targets={}).update({"detections": columns})


@pytest.mark.parametrize(
    ("targets", "cause"),
    [
        ({"odds": "scor"}, "targets.odds, position 0: unknown name 'scor'"),
        ({"odds": "x"}, "targets.odds: reads a detection's `attributes`"),
        ({"detection": "score"}, "can't read the attribute score"),
        ({"shift": ["y"]}, "'y' is not a state"),
        ({"hidden": {"rate": -1, "lasts": 1}}, "hidden.rate"),
    ],
)
def test_settings_that_cannot_work_are_refused(targets, cause):
    with pytest.raises((SettingsError, ModelError), match=cause):
        Tracker(SCORED, targets=targets)


def test_a_session_replaces_only_the_keys_of_its_models_targets_that_it_gives():
    own = Tracker("boxes").settings.targets
    tracker = Tracker("boxes", targets={"hidden": None, "births": 2, "clutter": {"rate": 9}})
    changed = Tracker.restore(tracker.snapshot()).settings.targets
    assert (changed.hidden.rate, changed.births, changed.clutter.rate) == (0, 2, 9)
    assert (changed.odds, changed.clutter.observe) == (own.odds, own.clutter.observe)
    assert (own.per_scan, changed.per_scan) == (["survival", "births"], ["survival"])


@pytest.mark.parametrize("height", [25, 120, 900])
def test_a_new_box_has_the_correlated_noise_of_its_own_height(height):
    tracker = Tracker("boxes", covariance=True)
    (track,) = tracker.update({"detections": [box(700, 100, height)]})["tracks"]
    sds = [
        tracker.model.params[f"{x}_sd"] * height for x in ("centre", "centre", "width", "height")
    ]
    assert np.array(track["cov"])[:4, :4] / np.outer(sds, sds) == pytest.approx(np.eye(4), abs=0.25)


def test_noise_that_is_too_uneven_to_take_as_known_is_weighed_in_full():
    model = {"initial": {"x": "normal(0, 10)"}, "observe": {"z": "normal(x, 0.05 + abs(x)/2)"}}
    tracks = Tracker(model, targets={}).update(scan(0, 20.0, 0.5, -15.0))["tracks"]
    grid = np.linspace(-40, 40, 40_001)
    for track in tracks:
        z = (20, 0.5, -15)[track["detection"]]
        weights = norm.pdf(grid, 0, 10) * norm.pdf(z, grid, 0.05 + abs(grid) / 2)
        mean = np.average(grid, weights=weights)
        sd = np.average((grid - mean) ** 2, weights=weights) ** 0.5
        assert track["mean"]["x"] == pytest.approx(mean, abs=0.5 * sd)
        assert track["std"]["x"] == pytest.approx(sd, rel=0.5)
    assert len(tracks) == 3


def test_correlated_sensors_give_the_kalman_filters_answer():
    model = {
        "initial": {"x": "normal(0, 10)"},
        "noise": [{"names": ["d", "e"], "cov": [[1, 1.2], [1.2, 4]]}],
        "observe": {"a": "x + d", "b": "2*x + e"},
    }
    single = Tracker(model, filter={"kind": "kalman"}).update({"values": {"a": 3, "b": 5}})
    reply = Tracker(model, targets={"detection": 1}).update({"detections": [{"a": 3, "b": 5}]})
    for key in ("mean", "std"):
        assert reply["tracks"][0][key] == pytest.approx(single[key])
    density = multivariate_normal.logpdf([3, 5], cov=[[101, 201.2], [201.2, 404]])
    assert reply["loglik"] == pytest.approx(density - 1)


@pytest.mark.parametrize("seed", range(6))
def test_mapped_roots_are_those_of_the_covariance_however_sparse_singular_or_vague(seed):
    rng, count = np.random.default_rng(seed), 70
    slopes = np.vstack([rng.normal(size=(2, 4)) * (rng.random((2, 4)) < 0.6), np.eye(4)])
    gaussians = rng.normal(size=(count, 5, 4)) * (rng.random((5, 4)) < 0.6)
    gaussians *= 10.0 ** rng.integers(0, 7, (count, 1, 1))
    noise = rng.normal(size=(count, 1 + seed % 2, 2))
    tall = np.concatenate([gaussians[:, 1:] @ slopes.T, np.pad(noise, [(0, 0), (0, 0), (0, 4)])], 1)
    roots = mapped_roots(slopes, gaussians, np.einsum("nki,nkj->ijn", noise, noise).copy())
    for root, rows in zip(roots, tall, strict=True):
        assert root.T @ root == pytest.approx(rows.T @ rows, abs=1e-12 * (rows**2).sum())
        assert not np.tril(root, -1).any()
        if seed % 2:  # The second reading given the first, which a covariance would lose.
            assert abs(root[1, 1]) == pytest.approx(abs(np.linalg.qr(rows, "r")[1, 1]), 1e-5)
