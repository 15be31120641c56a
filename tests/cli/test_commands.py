import io
import itertools
import json
import re
import time
from pathlib import Path

import pytest

from nestrack.files import read_document
from nestrack.model import builtin_names, builtin_spec
from nestrack_client import Client


@pytest.mark.parametrize("command", ["serve", "replay", "simulate", "models"])
def test_each_command_has_help(nestrack, command):
    assert command in nestrack().out
    assert nestrack(command, "--help").out.startswith(f"usage: nestrack {command}")


def test_a_simulation_depends_only_on_its_seed(nestrack):
    first, again, other = (
        nestrack("simulate", "--model", "growth", "--steps", 3, "--dt", 0.5, "--seed", seed)
        for seed in (1, 1, 2)
    )
    assert first.out == again.out != other.out
    assert [list(line) for line in first.lines] == [["t", "y", "truth_x"]] * 3
    assert [line["t"] for line in first.lines] == ["0.0", "0.5", "1.0"]


def test_the_built_in_models_are_listed(nestrack):
    listed = re.findall(r"^[a-z]\S+", nestrack("models").out, re.M)
    assert listed == builtin_names()
    assert [item["name"] for item in json.loads(nestrack("models", "--json").out)] == listed


@pytest.mark.parametrize("name", builtin_names())
def test_a_model_printed_as_yaml_reads_back_the_same(nestrack, name):
    text = nestrack("models", name, "--yaml").out
    assert read_document(io.BytesIO(text.encode())) == builtin_spec(name)


def test_a_mistake_in_a_model_is_pointed_at(nestrack):
    Path("model.yaml").write_text(
        "initial:\n  level: normal(0, 1)\nobserve:\n  y: normal(levle, 1)\n"
    )
    result = nestrack("models", "model.yaml")
    assert result.status == 1
    assert "observe.y" in result.err and "'level'" in result.err
    assert result.err.endswith("    normal(levle, 1)\n           ^\n")


def test_the_demo_tracks_its_robot_through_the_socket_and_prints_it(demo_server):
    with Client(demo_server.url, api_key=demo_server.key) as client:
        while "Demo:" not in demo_server.output:
            time.sleep(0.1)
        estimates = list(itertools.islice(client.session("demo").watch(after=0), 25))
    last = estimates[-1]
    assert abs(last.mean["x"] - last["truth"]["x"]) < 5 * last.std["x"] < 1.5
    shown = estimates[10]
    numbers = [values[key] for values in (shown.mean, shown["truth"]) for key in "xy"]
    assert re.search(
        r"1\.0 +" + " +".join(f"{number:.3f}" for number in numbers), demo_server.output
    )


def test_a_report_says_which_filters_and_splits_suit_a_model(nestrack):
    suited, unsuited = nestrack("models", "dpf-2d").out.split("Filters that don't")
    assert re.search(r"auto +the default; ", suited)
    assert re.search(r"la-dpf +.*\n +outer states: \[\w\], \[\w\]", suited)
    assert re.search(r"kalman +.*linear", unsuited)
    report = json.loads(nestrack("models", "dpf-2d", "--json").out)
    assert report["filters"]["kalman"]["suitable"] is False
