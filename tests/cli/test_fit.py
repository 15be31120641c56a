"""`nestrack fit` and `nestrack replay --smooth`."""

import json
import re
from pathlib import Path

import pytest

import nestrack as library
from tests.external import recording

PLAZA = Path(__file__).resolve().parents[2] / "examples" / "models" / "plaza2.json"
WALK = {
    "params": {"q": 0.3, "sd": [1.0, 2.0]},
    "initial": {"x": "normal(0, 3)"},
    "transition": {"x": "x + normal(0, q)"},
    "observe": {"a": "normal(x, sd[0])", "b": "normal(x, sd[1])"},
}


@pytest.fixture
def walk(nestrack):
    Path("walk.json").write_text(json.dumps(WALK))
    Path("rows.csv").write_text(nestrack("simulate", "--model", "walk.json", "--steps", 300).out)
    return "rows.csv", "--model", "walk.json"


@pytest.mark.parametrize("name", ["fitted.json", "fitted.yaml"])
def test_fit_prints_its_result_and_writes_the_model(nestrack, walk, name):
    learn = "--learn", "sd[1]=0.1:10", "--learn", "sd[0]=0.1:0.8"
    result = nestrack("fit", *walk, *learn, "--param", "q=0.4", "--out", name)
    found = json.loads(result.out)
    assert list(found) == ["params", "std", "loglik", "aic", "count"]
    assert found["params"]["sd[1]"] == pytest.approx(2, abs=4 * found["std"]["sd[1]"])
    assert "sd[0] sits on its upper bound, 0.8" in result.err
    assert "pass 1: loglik" in result.err
    assert library.track(name, "rows.csv", gate=0, recovery=False).loglik == pytest.approx(
        found["loglik"]
    )


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--learn", "q=1"], "is not NAME=LOW:HIGH"),
        (["--learn", "qq=0:1"], "learn.qq: not a parameter"),
        (["--learn", "q=2:1"], "low below high"),
        (["--learn", "q=0:1", "--out", "walk.json"], "would be overwritten"),
    ],
)
def test_fit_says_what_is_wrong(nestrack, walk, words, cause):
    result = nestrack("fit", *walk, *words)
    assert result.status and cause in result.err and not result.out


def test_a_smoothed_replay_has_the_same_columns_here_and_on_a_server(nestrack, walk, url):
    lines = Path("rows.csv").read_text().splitlines(keepends=True)
    Path("rows.csv").write_text("".join([*lines[:100], lines[5], *lines[100:]]))
    plain, smooth = nestrack("replay", *walk), nestrack("replay", *walk, "--smooth")
    assert smooth.out == nestrack("replay", *walk, "--smooth", "--url", url).out
    assert [(x["t"], x["status"]) for x in smooth.lines] == [
        (x["t"], x["status"]) for x in plain.lines
    ]
    with pytest.warns(UserWarning, match="1 refused as late"):
        expected = library.track(WALK, "rows.csv", smooth=True).mean["x"]
    assert [float(x["x"] or "nan") for x in smooth.lines] == pytest.approx(expected, nan_ok=True)


def test_replay_passes_the_advice_on(nestrack, walk):
    assert "Advice" not in nestrack("replay", *walk).err
    assert "Advice: b misses by" in nestrack("replay", *walk, "--param", "sd[1]=1").err


def test_a_real_robots_track_is_smoothed_and_its_radio_calibrated(nestrack):
    events, truth = (recording("plaza2") / name for name in ("events.csv", "truth.csv"))
    result = nestrack("replay", events, "--model", PLAZA, "--smooth", "--truth", truth)
    assert float(re.search(r"position RMSE (\S+)", result.err)[1]) <= 0.29
    start = "--param", "range_scale=1", "--param", "range_sd=3"
    learn = "--learn", "range_scale=0.5:2", "--learn", "range_sd=0.1:5"
    found = json.loads(nestrack("fit", events, "--model", PLAZA, *start, *learn).out)["params"]
    assert found["range_scale"] == pytest.approx(1.069, abs=0.005)
    assert found["range_sd"] == pytest.approx(0.57, abs=0.05)


def test_fit_takes_several_series(nestrack, walk):
    header, *lines = Path("rows.csv").read_text().splitlines()
    both = [f"{tank},{line}" for line in lines[:40] for tank in "ab"]
    Path("both.csv").write_text("\n".join([f"tank,{header}", *both]))
    Path("one.csv").write_text("\n".join([header, *lines[:40]]))
    options = "--model", "walk.json", "--learn", "q=0.01:10"
    one = json.loads(nestrack("fit", "one.csv", *options).out)
    two = json.loads(nestrack("fit", "both.csv", *options, "--by", "tank").out)
    assert two["params"] == pytest.approx(one["params"], rel=1e-2)
    assert (two["count"], two["loglik"]) == (160, pytest.approx(2 * one["loglik"], abs=1e-2))
