import csv
import gzip
import json
import subprocess
import sys
from pathlib import Path

import pytest

from nestrack import Tracker, simulate
from tests.built_ins import OF_ONE_TARGET

WALK = """
initial: {x: "normal(0, 1)"}
transition: {x: "normal(x, sqrt(dt))"}
observe: {z: "normal(x, 1)"}
"""
SMALL = {"filter": {"kind": "bootstrap", "particles": 100}}


@pytest.fixture
def replay(nestrack):
    Path("walk.yaml").write_text(WALK)

    def run(content, *options):
        Path("rows.csv").write_text(content)
        return nestrack("replay", "rows.csv", "--model", "walk.yaml", *options)

    return run


@pytest.mark.parametrize("file", ["rows.csv", "rows.jsonl"])
def test_a_simulation_replays_to_the_librarys_estimates(nestrack, file):
    Path("settings.json").write_text(
        json.dumps({"model": "wheeled-robot", "durable": False, **SMALL})
    )
    nestrack("simulate", "--model", "wheeled-robot", "--steps", 20, "--seed", 3, "--out", file)
    result = nestrack(
        "replay", file, "--settings", "settings.json", "--seed", 5, "--param", "slip_sd=0.1"
    )
    tracker = Tracker("wheeled-robot", seed=5, params={"slip_sd": 0.1}, **SMALL)
    replies = map(tracker.update, simulate("wheeled-robot", 20, seed=3))
    assert result.out.splitlines() == [
        "t,x,y,theta,x_std,y_std,theta_std,ess,loglik,status",
        *(
            ",".join(
                map(
                    str,
                    [
                        r["t"],
                        *r["mean"].values(),
                        *r["std"].values(),
                        r["ess"],
                        r["loglik"],
                        r["status"],
                    ],
                )
            )
            for r in replies
        ),
    ]
    assert "Against truth at 20 times" in result.err


@pytest.mark.parametrize("model", OF_ONE_TARGET)
def test_every_built_in_model_replays_its_own_simulation(nestrack, model):
    nestrack("simulate", "--model", model, "--steps", 4, "--out", "rows.csv")
    result = nestrack("replay", "rows.csv", "--model", model)
    assert result.status == 0
    assert [line["ess"] != "" for line in result.lines] == [True] * 4
    assert "Against truth at 4 times" in result.err and "ignoring" not in result.err


def test_a_server_gives_the_same_output_and_keeps_the_session(replay, url, demo_server):
    content = "t,z,truth_x\n0,1,1\n2,,1\n1,5,1\n" + "".join(f"{t},1.5,1\n" for t in range(3, 300))
    served = replay(content, "--url", url, "--session", "replayed")
    assert served.out == replay(content).out
    assert "rows.csv, line 4: refused" in served.err
    assert demo_server.http.get("/v1/sessions/replayed").json()["index"] == 299


def test_a_missing_key_is_explained(replay, url, monkeypatch):
    monkeypatch.delenv("NESTRACK_API_KEY")
    result = replay("z\n1\n", "--url", url)
    assert result.status == 1 and "NESTRACK_API_KEY" in result.err


def test_a_chosen_filter_is_scored_against_a_file_of_truth(replay):
    Path("truth.tsv").write_text("Time\tplace\n0\t1.25\n")
    options = ("--filter", "kalman", "--truth", "truth.tsv", "--truth-column", "x=place")
    result = replay("t,z\n0,2\n", *options, "--out", "out.csv")
    assert result.out.split()[-3:] == ["x", "0.25", "100.0%"]
    assert "has no truth for the times" in replay("t,z\n9,2\n", *options).err


def test_a_refused_row_keeps_its_line_and_is_counted(replay):
    result = replay("t,z\n1,1\n0,1\n2,1\n")
    assert result.out.splitlines()[2] == "0.0,,,,,late"
    assert result.status == 0 and "3 rows: 2 ok, 1 refused as late" in result.err


def test_a_file_in_no_order_fails(replay):
    result = replay("t,z\n9,1\n2,1\n5,1\n1,1\n")
    assert result.status == 1 and "sort the file by time" in result.err


def test_the_options_for_unclear_files_reach_the_reader(replay):
    options = ("--column", "z=height", "--column", "t=1", "--decimal", ",", "--time-unit", "ms")
    assert replay("when\theight\n500\t1,250\n", *options).out == replay("t,z\n0.5,1.25\n").out


def test_a_compressed_file_is_read(replay, nestrack):
    packed = gzip.compress(b"z\n1\n2\n")
    Path("rows.gz").write_bytes(packed)
    Path("cut.gz").write_bytes(packed[:-9])
    assert nestrack("replay", "rows.gz", "--model", "walk.yaml").out == replay("z\n1\n2\n").out
    assert "damaged" in nestrack("replay", "cut.gz", "--model", "walk.yaml").err


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--model", "growth"], "no column matches the model"),
        (["--model", "grwoth"], "did you mean growth?"),
        (["--param", "nope=1"], "no parameter 'nope'"),
        (["--seed", "-1"], "seed"),
        (["--settings", "absent.json"], "absent.json: No such file"),
        (["--settings", "walk.yaml"], "unknown key"),
        (["--out", "./rows.csv"], "would be overwritten"),
        (["--plot", "kept.csv"], "would be overwritten"),
        (["--plot", "absent/report.html"], "no such folder"),
        (["--plot", "report.png"], "*.html"),
        (["--session", "a"], "needs --url"),
    ],
)
def test_a_mistake_is_one_line_and_overwrites_nothing(replay, options, cause):
    Path("kept.csv").write_text("kept")
    result = replay("t,z\n0,1\n", "--out", "kept.csv", *options)
    assert result.status == 1
    assert result.err.startswith("nestrack: error: ") and cause in result.err
    assert (Path("kept.csv").read_text(), Path("rows.csv").read_text()) == ("kept", "t,z\n0,1\n")


def test_the_report_stands_alone_and_shows_names_as_text(nestrack):
    name = "<img src=x>.csv"
    nestrack("simulate", "--model", "constant-velocity", "--steps", 5, "--out", name)
    nestrack("replay", name, "--model", "constant-velocity", "--plot", "report.html")
    page = Path("report.html").read_text(encoding="utf-8")
    assert "<h1>&lt;img src=x&gt;.csv tracked" in page and name not in page
    assert "<script src" not in page and "position RMSE" in page
    assert page.count('class="plotly-graph-div"') == 9  # Track, error, 4 states, 2 sensors, ESS.


def test_standard_input_is_answered_row_by_row():
    command = [sys.executable, "-m", "nestrack_server.cli", "replay", "-", "--model", "growth"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, text=True, **pipes) as process:
        print("t,y\n0,1.5", file=process.stdin, flush=True)
        assert process.stdout.readline().startswith("t,x,x_std,")
        assert process.stdout.readline().startswith("0.0,")
        process.stdout.close()  # As `head` does.
        print("1,2", file=process.stdin, flush=True)
        assert (process.wait(), process.stderr.read()) == (0, "")


def test_a_file_of_many_things_stops_unless_it_is_said_to_be_of_one(replay):
    content = "t,van,z\n" + "".join(f"{n // 2},{'ab'[n % 2]},{n % 2}\n" for n in range(20))
    result = replay(content)
    assert (result.status, result.out) == (1, "")
    assert "column 'van' looks like an id" in result.err and "--by 'van'" in result.err
    result = replay(content, "--one-target")
    assert (result.status, len(result.lines)) == (0, 20)


def test_a_replay_that_explains_few_of_its_readings_fails_and_says_why(replay):
    def readings(is_wild):
        return "t,z\n" + "".join(f"{t},{(-1) ** t * 1e5 * t * is_wild(t)}\n" for t in range(30))

    result = replay(readings(lambda t: t > 3))
    assert (result.status, len(result.lines)) == (1, 30)
    assert "most rows" in result.err and "doesn't explain this file" in result.err
    assert replay(readings(lambda t: t % 10 == 9)).status == 0


def test_a_name_that_is_a_formula_is_written_as_text_and_replays(nestrack):
    Path("odd.yaml").write_text(WALK.replace("{z:", '{"=1+1":'))
    nestrack("simulate", "--model", "odd.yaml", "--steps", 3, "--out", "rows.csv")
    assert Path("rows.csv").read_text().startswith("t,'=1+1,truth_x\n")
    result = nestrack("replay", "rows.csv", "--model", "odd.yaml")
    assert result.status == 0 and all(float(line["loglik"]) < 0 for line in result.lines)


def test_indexed_names_go_from_simulate_to_replay(nestrack):
    model = {
        "indices": {"i": 2, "j": 2},
        "initial": {"p[i,j]": "normal(10*i + j, 1)"},
        "observe": {"z[i,j]": "normal(p[i,j], 0.01)"},
    }
    Path("grid.json").write_text(json.dumps(model))
    nestrack("simulate", "--model", "grid.json", "--steps", 3, "--out", "rows.csv")
    result = nestrack("replay", "rows.csv", "--model", "grid.json", "--filter", "kalman")
    truth = next(csv.DictReader(Path("rows.csv").read_text().splitlines()))
    assert float(result.lines[-1]["p[1,0]"]) == pytest.approx(
        float(truth["truth_p[1,0]"]), abs=0.05
    )
    assert "ignoring" not in result.err


def test_a_wild_time_is_withdrawn_from_the_output_and_the_score(replay):
    Path("truth.csv").write_text("t,x\n" + "".join(f"{t},0\n" for t in range(30)))
    content = "t,z\n" + "".join(f"{1e9 if t == 20 else t},0\n" for t in range(30))
    result = replay(content, "--truth", "truth.csv")
    assert [line["status"] for line in result.lines] == ["ok"] * 20 + ["withdrawn"] + ["ok"] * 9
    assert "line 22: withdrawn" in result.err and "Against truth at 29 times" in result.err


def test_a_files_times_are_scaled_once_whatever_the_settings_unit(replay):
    Path("settings.yaml").write_text("time_unit: ms")
    for content in ("t,z\n0,1\n1500,1\n", "t (s),z\n0,1\n1.5,1\n", "t,z\n0:00:00,1\n0:00:01.5,1\n"):
        assert replay(content, "--settings", "settings.yaml").lines[-1]["t"] == "1.5"


def test_outputs_and_quantiles_follow_the_usual_columns(replay):
    Path("walk.yaml").write_text(WALK + "outputs: {twice: 2*x}")
    Path("settings.yaml").write_text("quantiles: [0.5, 0.975]")
    (line,) = replay("z\n2\n", "--settings", "settings.yaml", "--filter", "kalman").lines
    expected = {"twice": 2, "twice_std": 2**0.5, "x_q0.5": 1, "x_q0.975": 2.386, "twice_q0.5": 2}
    assert list(line)[5:-1] == ["status", *expected]
    assert {name: float(line[name]) for name in expected} == pytest.approx(expected, abs=0.1)
