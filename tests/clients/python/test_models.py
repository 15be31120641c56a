"""Models that are given as files."""

import asyncio
import json

import numpy as np
import pytest

from nestrack_client import AsyncClient, InvalidError, LimitError
from nestrack_server.cli.arguments import find_model

WALK = {"initial": {"x": "normal(0, 1)"}, "params": {"sd": 0.1}, "observe": {"on": "normal(x, sd)"}}
YAML = "initial:\n  x: normal(0, 1)\nparams: {sd: 1e-1}\nobserve:\n  on: normal(x, sd)\n"


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("walk.yaml", YAML.encode()),
        ("walk.YML", YAML.encode("utf-16")),
        ("walk.json", json.dumps(WALK).encode()),
        ("walk.json", json.dumps(WALK).encode() + b" " * 2**20),
    ],
    ids=["yaml", "utf-16", "json", "large"],
)
def test_a_model_is_read_from_its_file(client, tmp_path, monkeypatch, name, content):
    (tmp_path / name).write_bytes(content)
    monkeypatch.chdir(tmp_path)
    for model in (name, tmp_path / name):
        assert client.create_session(model).info()["model"].items() >= WALK.items()
    assert client.check_model(name)["observations"] == ["on"]
    assert client.simulate(name, 2) == client.simulate(WALK, 2)


def test_the_asyncio_client_reads_files_too(open_server, tmp_path):
    async def states():
        async with AsyncClient(open_server.url) as client:
            return (await client.create_session(tmp_path / "walk")).states

    (tmp_path / "walk").write_text(YAML)
    assert asyncio.run(states()) == ["x"]


def test_a_fault_names_the_file_and_the_line(client, tmp_path):
    path = tmp_path / "walk.yaml"
    with pytest.raises(FileNotFoundError):
        client.create_session(str(path))
    path.write_text(YAML + "params: {}")
    with pytest.raises(InvalidError, match=r"walk\.yaml: line 6: 'params' is given twice"):
        client.create_session(path)


def test_aliases_work_unless_they_expand_without_bound(client, tmp_path):
    path = tmp_path / "walk.yaml"
    path.write_text("initial:\n  x: &prior normal(0, 1)\n  z: *prior\nobserve: {y: 'normal(x, 1)'}")
    assert client.check_model(path)["states"] == ["x", "z"]
    doubling = "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(22))
    for text in ("a0: &a0 1\n" + doubling, "a: &a [*a]"):
        path.write_text(text)
        with pytest.raises(LimitError, match="aliases"):
            client.check_model(path)


TABLES = {
    "pairs": ("h.csv", "charge,volts\n0,3\n1,4\n", {}, "h(0.5)", 3.5),
    "spreadsheet": ("h.csv", "\ufeff0;3,5\r\n1;4,5\r\n", {}, "h(0.5)", 4),
    "line": ("h.csv", "3,4,8\n", {"axes": [[0, 1, 2]]}, "h(1.5)", 6),
    "grid": ("h.csv", ",0,10\n0,1,2\n1,3,4\n", {}, "h(1, 0)", 3),
    "values": ("h.csv", "1,2\n3,4\n", {"axes": [[0, 1], [0, 10]]}, "h(0, 10)", 2),
    "map": ("h.csv", "n/e,10,0,\n1,4,3,\n0,2,1,\n", {}, "h(1, 0)", 3),
    "cube": ("h.csv", "1 2\n3 4\n5 6\n7 8\n", {"axes": [[0, 1]] * 3}, "h(1, 0, 1)", 6),
    "array": ("h.npy", [[1, 2], [3, 4]], {"axes": [[0, 1], [0, 10]]}, "h(1, 5)", 3.5),
}


@pytest.mark.parametrize("case", TABLES)
def test_a_table_is_read_from_beside_its_model_as_the_command_line_reads_it(client, tmp_path, case):
    name, content, rest, call, value = TABLES[case]
    if isinstance(content, str):
        (tmp_path / name).write_bytes(content.encode())
    else:
        np.save(tmp_path / name, content)
    path = tmp_path / "model.json"
    path.write_text(
        json.dumps({**WALK, "initial": {"x": call}, "tables": {"h": {"file": name, **rest}}})
    )
    assert client.simulate(path, 1)[0]["truth"] == {"x": value}
    assert client.simulate(find_model(str(path)), 1) == client.simulate(path, 1)


def test_a_damaged_table_names_its_line(client, tmp_path):
    (tmp_path / "h.csv").write_text("0,1\n1,oops\n")
    with pytest.raises(InvalidError, match="line 2: 'oops' is not a number"):
        client.check_model({**WALK, "tables": {"h": {"file": tmp_path / "h.csv"}}})
