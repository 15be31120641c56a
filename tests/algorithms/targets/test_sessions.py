"""A tracker with `targets`: its rows, its ids, time, snapshots, and what it refuses."""

import json
import math

import numpy as np
import pytest

from nestrack import ModelError, NestrackError, RowError, SettingsError, Tracker, simulate
from tests.algorithms.targets.scenes import AROUND_A_RADAR, LINE, ON_A_LINE, scan
from tests.built_ins import OF_ONE_TARGET

ROWS = list(simulate("radar", 40, seed=3, targets=AROUND_A_RADAR))


def radar(**settings):
    return Tracker("radar", targets=AROUND_A_RADAR, **settings)


def ids(reply):
    return [track["id"] for track in reply["tracks"]]


def followed(**settings):
    tracker = Tracker(LINE, targets=ON_A_LINE, **settings)
    for t in range(4):
        tracker.update(scan(t, -8.0, 8.0))
    return tracker


@pytest.mark.parametrize("late", [0, 5])
def test_a_snapshot_goes_on_bit_for_bit(late):
    tracker = radar(late=late, covariance=True)
    for seq, row in enumerate(ROWS[:20]):
        tracker.update(row | {"seq": seq})
    copy = Tracker.restore(tracker.snapshot())
    assert copy.update(ROWS[19] | {"seq": 19}) == tracker.latest
    tracker.forecast(3)
    for row in [*[ROWS[17] | {"t": 16.5}] * bool(late), *ROWS[20:]]:
        assert copy.update(row) == tracker.update(row)


def test_a_late_scan_gives_what_it_would_have_in_its_turn():
    in_order, tracker = radar(), radar(late=3)
    for row in ROWS:
        expected = in_order.update(row)
    for number in range(0, len(ROWS), 2):
        newer, late = tracker.update(ROWS[number + 1]), tracker.update(ROWS[number])
        assert number == 0 or late["t"] == newer["t"]
        for track in late["tracks"]:
            if track["detection"] is not None:
                own = ROWS[number]["detections"][track["detection"]]["range"]
                assert math.hypot(track["mean"]["x"], track["mean"]["y"]) == pytest.approx(
                    own, abs=60
                )
    assert late["count"] == pytest.approx(expected["count"])
    means = ([sorted(x["mean"]["x"] for x in reply["tracks"])] for reply in (late, expected))
    assert np.allclose(*means)


def test_a_track_keeps_its_id_when_a_late_scan_saw_it_first():
    tracker = Tracker(LINE, targets=ON_A_LINE, late=10)
    tracker.update({"t": 0})
    for t in (3, 4):
        before = tracker.update(scan(t, 8.0))
    assert ids(tracker.update(scan(2, 8.2))) == ids(before) == [1]
    with pytest.raises(RowError, match="before the newest"):
        tracker.update(scan(-7, 1.0))


def test_ids_are_never_used_again():
    tracker = followed()
    assert ids(tracker.latest) == [1, 2]
    tracker.reset()
    tracker = Tracker.restore(tracker.snapshot())
    assert ids(tracker.update(scan(0, 1.0))) == [3]


def test_tracks_come_back_when_a_wild_time_is_withdrawn():
    tracker = followed()
    assert ids(tracker.update(scan(1e9))) == []
    reply = tracker.update(scan(4, -8.0, 8.0))
    assert (reply["withdrawn"], ids(reply)) == ([5], [1, 2])


def test_a_row_without_detections_is_no_scan_and_a_forecast_is_the_same():
    tracker = followed()
    ahead, moved = tracker.forecast(1), tracker.update({"t": 4})
    assert ahead == {key: moved[key] for key in ("t", "count", "tracks")}
    assert [track["detection"] for track in moved["tracks"]] == [None, None]
    assert tracker.update(scan(4))["count"] < moved["count"] - 0.3


def test_sensors_with_no_name_in_common_are_separate_scans_even_in_one_row():
    model = LINE | {"observe": {"z": "normal(x, 1)", "w": "normal(2*x, 1)"}}
    clutter = {"rate": 1, "observe": {"z": "uniform(-40, 40)", "w": "uniform(-80, 80)"}}
    together, apart = (Tracker(model, targets=ON_A_LINE | {"clutter": clutter}) for _ in range(2))
    both = together.update({"t": 0, "detections": [{"z": 3.0}, {"w": 6.2}]})
    apart.update(scan(0, 3.0))
    second = apart.update({"t": 0, "detections": [{"w": 6.2}]})
    assert both["tracks"] == [second["tracks"][0] | {"detection": 1}]
    together.reset()  # With a name in common they are one sensor's, which sees a target once.
    assert (
        len(together.update({"detections": [{"z": 3, "w": 6}, {"z": 3, "w": None}]})["tracks"]) == 2
    )


def test_inputs_reach_the_sensor_the_field_of_view_and_the_clutter():
    model = LINE | {"inputs": {"at": None, "on": None}, "observe": {"z": "normal(x - at, 1)"}}
    clutter = {"rate": "2*on", "observe": {"z": "uniform(-40 - at, 40 - at)"}}
    tracker = Tracker(model, targets=ON_A_LINE | {"detection": "0.8*on", "clutter": clutter})
    with pytest.raises(RowError, match="needs a value for on"):
        tracker.update(scan(0, 1.0, at=0))
    for t in range(4):
        reply = tracker.update(scan(t, -8.0 - 100 * t, 8.0 - 100 * t, at=100 * t, on=1))
    assert reply["count"] == pytest.approx(followed().latest["count"])
    assert tracker.update(scan(3, on=0))["count"] == pytest.approx(reply["count"])


def test_each_track_has_the_covariance_outputs_and_quantiles_that_were_asked_for():
    model = LINE | {"outputs": {"right": "x > 0"}}
    tracker = Tracker(model, targets=ON_A_LINE, covariance=True, quantiles=[0.5, 0.975])
    (track,) = tracker.update(scan(0, 1.0))["tracks"]
    mean, std = track["mean"]["x"], track["std"]["x"]
    assert track["cov"] == [[pytest.approx(std**2)]]
    assert track["outputs"]["right"]["mean"] == pytest.approx(math.erfc(-mean / std / 2**0.5) / 2)
    assert track["quantiles"]["x"] == pytest.approx([mean, mean + 1.96 * std], abs=1e-3)


def test_the_faintest_tracks_go_at_the_limit_and_the_reply_says_so():
    tracker = Tracker(LINE, targets=ON_A_LINE | {"max_tracks": 2, "confirm": 0.01})
    reply = tracker.update(scan(0, 20.0, 1.0, -15.0, 5.0))
    assert [track["detection"] for track in reply["tracks"]] == [1, 3]
    assert "max_tracks" in reply["note"]


def test_a_parameter_can_be_changed_on_the_way():
    tracker, twin = followed(), followed()
    tracker.configure(params={"sd": 3}, late=2)
    wide, narrow = (x.update(scan(4, -8.0, 8.0))["tracks"][0] for x in (tracker, twin))
    assert wide["id"] == narrow["id"] and wide["std"]["x"] > 1.2 * narrow["std"]["x"]
    assert Tracker.restore(tracker.snapshot()).update(scan(3.5)) == tracker.update(scan(3.5))
    with pytest.raises(SettingsError, match="gate"):
        tracker.configure(gate=0.01)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ({"detections": {"z": 1}}, "must be a list"),
        ({"detections": [1.0]}, "detections.0: must be an object"),
        ({"detections": [{"z": 1}, {"z": "2"}]}, "detections.1.z: '2' is not a finite number"),
        ({"detections": [{"z": math.inf}]}, "not a finite number"),
        ({"detections": [{"z": 1}, {"zz": 1}]}, "detections.1 has none of"),
        ({"detections": [{"z": 1}] * 10_001}, "the limit is 10,000"),
        ({"values": {"z": 1}}, "this session tracks several targets"),
        ({"key": "a", "detections": []}, "fleet"),
    ],
)
def test_a_bad_row_is_refused_and_changes_nothing(row, cause):
    tracker = followed(late=2)
    before = tracker.snapshot()
    with pytest.raises(RowError, match=cause):
        tracker.update({"t": 5, **row})
    assert tracker.snapshot() == before


def test_other_names_are_reported_and_one_target_takes_no_detections():
    row = {"values": {"gain": 1}, "detections": [{"z": np.float32(1), "label": "car"}]}
    assert Tracker(LINE, targets=ON_A_LINE).update(row)["ignored"] == ["gain", "label"]
    with pytest.raises(RowError, match="tracks one target"):
        Tracker(LINE).update(row)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"filter": {"kind": "bootstrap"}}, "made of Gaussians"),
        ({"filter": {"particles": 100}}, "filter.particles"),
        ({"fleet": {}}, "fleet: does not apply"),
        ({"lag": 2}, "lag: does not apply"),
        ({"innovations": True}, "innovations: does not apply"),
        ({"tuning": {"params": {"sd": [0.1, 2]}}}, "tuning"),
        ({"targets": {"detection": 1.5}}, "targets.detection"),
        ({"targets": {"detection": "0.9*(y > 0)"}}, "targets.detection, position 5: unknown name"),
        ({"targets": {"clutter": {"rate": 3}}}, "say what clutter reads"),
        ({"targets": {"clutter": {"observe": {"z": "normal(x, 1)"}}}}, "can't read a state"),
        ({"targets": {"clutter": {"observe": {"z": "poisson(3)"}}}}, "must be continuous"),
        ({"targets": {"clutter": {"observe": {"z": "3"}}}}, "targets.clutter.observe.z"),
        ({"model": "epidemic", "targets": {}}, "Gaussians can't follow this model: it"),
    ],
)
def test_settings_that_cannot_work_are_refused(settings, cause):
    with pytest.raises((SettingsError, ModelError), match=cause):
        Tracker.from_settings({"model": LINE, "targets": ON_A_LINE} | settings)


@pytest.mark.parametrize("verb", ["particles", "modes", "diagnostics"])
def test_what_is_one_targets_alone_is_refused(verb):
    with pytest.raises(NestrackError, match="target"):
        getattr(followed(), verb)()


@pytest.mark.parametrize("kind", ["kalman", "ukf", "gaussian-sum"])
def test_every_gaussian_kind_agrees_on_a_linear_model(kind):
    reply = followed(filter={"kind": kind}).latest
    assert reply["filter"] == kind
    assert reply["count"] == pytest.approx(followed().latest["count"])


UNSUITED = ("ring-", "lorenz", "common-cause", "epidemic", "ahrs", "ins")


@pytest.mark.parametrize("name", [x for x in OF_ONE_TARGET if not x.startswith(UNSUITED)])
def test_any_model_that_gaussians_can_run_tracks_a_lone_target(name):
    tracker = Tracker(name, targets={"detection": 1, "survival": 1, "births": 0})
    observations = set(tracker.model.observations)
    for row in simulate(name, 8, seed=2):
        inputs = {k: x for k, x in row["values"].items() if k not in observations}
        detection = {k: x for k, x in row["values"].items() if k in observations}
        reply = tracker.update({"t": row["t"], "values": inputs, "detections": [detection]})
    json.dumps(reply, allow_nan=False)
    (track,) = reply["tracks"]
    assert (track["id"], track["detection"], track["existence"]) == (1, 0, pytest.approx(1))
    for state, truth in row["truth"].items():
        gap = track["mean"][state] - truth
        gap = math.remainder(gap, math.tau) if state in tracker.model.angles else gap
        assert abs(gap) <= 5 * track["std"][state] + 1e-9


def test_a_forecast_before_any_scan_counts_the_targets_at_the_start():
    tracker = Tracker(LINE, targets=ON_A_LINE)
    assert tracker.forecast(0) == {"t": 0, "count": pytest.approx(3), "tracks": []}


def test_a_long_lived_track_keeps_its_id_while_hundreds_come_and_go():
    clutter = {"rate": 0.01, "observe": {"z": "uniform(-4000, 4000)"}}
    wide = LINE | {"initial": {"x": "normal(0, 1000)"}}
    tracker = Tracker(wide, targets=ON_A_LINE | {"births": 1, "clutter": clutter})
    seen, steady = set(), set()
    for t in range(300):
        tracks = tracker.update(scan(t, 0.0, 100.0 + 5 * t * (-1) ** t + 0.5))["tracks"]
        steady |= {track["id"] for track in tracks if track["detection"] == 0}
        seen |= {track["id"] for track in tracks}
    assert len(steady) == 1 and len(seen) > 250


def test_rates_move_tracks_as_their_exact_transition_does():
    by_rates = {"rates": {"x": "-0.1*x"}, "diffusion": {"x": 0.5}, "max_step": 0.05}
    solved = {"transition": {"x": "normal(exp(-0.1*dt)*x, 0.5*sqrt((1 - exp(-0.2*dt))/0.2))"}}
    common = {key: LINE[key] for key in ("params", "initial", "observe")}
    trackers = [Tracker(common | move, targets=ON_A_LINE) for move in (by_rates, solved)]
    for t in (0, 1, 1.5, 4):
        ours, exact = (x.update(scan(t, 9 * math.exp(-0.1 * t))) for x in trackers)
    for key in ("mean", "std"):
        assert ours["tracks"][0][key] == pytest.approx(exact["tracks"][0][key], rel=5e-3)
