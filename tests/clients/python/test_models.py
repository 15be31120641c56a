"""Models that are given as files."""

import asyncio
import json

import pytest

from nestrack_client import AsyncClient, InvalidError, LimitError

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
