"""`simulate` and `replay` with several targets, and GOSPA."""

import itertools
import json
import math
from pathlib import Path

import pytest

from nestrack import Tracker, simulate
from nestrack.recordings.gospa import TargetScore
from nestrack_client import Client
from tests.algorithms.targets.scenes import LINE, ON_A_LINE, scan
from tests.server.helpers import eventually
from tests.servers import Server

RADAR = Path(__file__).parents[2] / "examples" / "radar.json"


@pytest.fixture
def line(nestrack):
    Path("line.json").write_text(json.dumps({"model": LINE, "targets": ON_A_LINE}))
    return "--settings", "line.json"


@pytest.mark.parametrize("name", ["scans.csv", "scans.jsonl"])
def test_a_simulation_replays_to_the_librarys_tracks(nestrack, name):
    assert nestrack("simulate", "--settings", RADAR, "--steps", 20, "--out", name).status == 0
    result = nestrack("replay", name, "--settings", RADAR, "--plot", "report.html")
    settings = json.loads(RADAR.read_text())
    tracker = Tracker.from_settings(settings)
    replies = map(tracker.update, simulate("radar", 20, targets=settings["targets"]))
    assert [(float(x["t"]), int(x["id"]), float(x["y"])) for x in result.lines] == [
        (reply["t"], x["id"], x["mean"]["y"]) for reply in replies for x in reply["tracks"]
    ]
    assert "GOSPA" in result.err and "track 1" in Path("report.html").read_text()


def test_through_a_server_is_the_same(nestrack, line, url):
    nestrack("simulate", *line, "--steps", 15, "--out", "scans.csv")
    here, there = (nestrack("replay", "scans.csv", *line, *how) for how in ((), ("--url", url)))
    assert here.lines and here.out == there.out


def test_lines_of_one_time_are_a_scan_and_the_truth_may_be_in_any_order(nestrack, line):
    Path("scans.csv").write_text("Time;Z\n0;-8,0\n0;8,0\n1;\n2;8,0\n2;-8,0\n")
    Path("truth.csv").write_text("t,target,x\n0,a,-8\n2,a,-8\n0,b,8\n2,b,8\n2,c,30\n")
    result = nestrack("replay", "scans.csv", *line, "--truth", "truth.csv", "--cutoff", 4)
    tracker = Tracker(LINE, targets=ON_A_LINE)
    replies = [tracker.update(row) for row in (scan(0, -8.0, 8.0), scan(1), scan(2, 8.0, -8.0))]
    assert [(x["id"], x["detection"]) for x in result.lines] == [*zip("1212", "0110", strict=True)]
    assert float(result.lines[-1]["count"]) == replies[-1]["count"]
    first, last = (abs(replies[k]["tracks"][1]["mean"]["x"] - 8) for k in (0, 2))
    gospa = (math.sqrt(2) * first + math.sqrt(2 * last**2 + 4**2 / 2)) / 2
    assert f"GOSPA {gospa:.4g} (x; cutoff 4)" in result.err
    assert "0.50 missed and 0.00 false at a time; identity switches: 0" in result.err


def test_what_needs_one_target_is_refused(nestrack, line):
    Path("scans.csv").write_text("t,z,car\n0,1,a\n")
    for words in (
        ("replay", "--by", "car"),
        ("fit", "--learn", "sd=0.1:2"),
    ):
        result = nestrack(words[0], "scans.csv", *line, *words[1:])
        assert result.status and "target" in result.err and "Traceback" not in result.err


def test_gospa_caps_a_distance_at_the_cutoff_and_counts_a_switch():
    score = TargetScore(["x"], (), cutoff=10)
    for t, (id, x) in enumerate([(1, 3), (2, 4), (2, 50)]):
        tracks = [{"id": id, "mean": {"x": x}, "std": {"x": 2}}]
        score.add({"t": t, "tracks": tracks}, [{"id": "a", "x": 0}])
    result = score.result()
    assert (result.gospas, result.switches, result.missed, result.false) == ([3, 4, 10], 1, 1, 1)


def test_the_demo_streams_a_radars_scans_and_prints_the_tracks(tmp_path):
    with Server(tmp_path, "--demo-targets") as server, Client(server.url) as client:
        eventually(lambda: "tracks:" in server.output)
        first, *_ = itertools.islice(client.session("demo-targets").watch(after=0), 3)
        assert first["tracks"]
        assert "tracks: " + " ".join(str(track["id"]) for track in first["tracks"]) in server.output
