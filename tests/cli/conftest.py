import csv
import io
from typing import NamedTuple

import pytest

from nestrack_server.cli import main
from tests.servers import Server


class Result(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def lines(self):
        return list(csv.DictReader(io.StringIO(self.out)))


@pytest.fixture
def nestrack(capsys, tmp_path, monkeypatch):
    """Run the command line in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*words):
        try:
            status = main([str(word) for word in words])
        except SystemExit as stop:
            status = stop.code
        return Result(status, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def demo_server(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("demo"), "--demo", keys=["secret"]) as server:
        yield server


@pytest.fixture
def url(demo_server, monkeypatch):
    monkeypatch.setenv("NESTRACK_API_KEY", demo_server.key)
    return demo_server.url
