"""The options of `nestrack serve`, and what it says when it can't start."""

import os
import re
import signal
import socket
from concurrent.futures import ThreadPoolExecutor
from dataclasses import fields
from pathlib import Path

import httpx
import pytest

from nestrack_server.cli import main
from nestrack_server.common.options import Options
from nestrack_server.host import compiling, running
from tests.server.helpers import eventually, refusal
from tests.servers import Server


@pytest.fixture
def parse(monkeypatch):
    """Return a function that gives the options which the command would serve with."""
    for name in [name for name in os.environ if name.startswith("NESTRACK_")]:
        monkeypatch.delenv(name)

    def parsed(*flags, **variables):
        seen = []
        monkeypatch.setattr(running, "serve", lambda options, keys: seen.append(options))
        for name, value in variables.items():
            monkeypatch.setenv(f"NESTRACK_{name}", value)
        return seen[0] if main(["serve", *flags]) == 0 else None

    return parsed


def test_the_defaults_are_local_and_durable(parse):
    options = parse()
    assert (options.host, options.port, options.store) == ("127.0.0.1", 8000, "nestrack-data")
    assert not (options.no_sync or options.no_auth)


def test_variables_set_options_and_flags_override_them(parse):
    options = parse("--port", "1", PORT="2", MAX_BODY="1.5 MiB", NO_SYNC="yes", DEMO="0", HOST="")
    assert options == Options(port=1, max_body=3 * 2**19, no_sync=True)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("PORT", "70000"),
        ("IDLE", "nan"),
        ("MAX_MEMORY", "lots"),
        ("NO_AUTH", "maybe"),
        ("ALLOW_ORIGINS", "example.com"),
        ("ROOT_PATH", "https://example.com/tracker"),
        ("TRUSTED_PROXIES", "proxy.example.com"),
    ],
)
def test_a_bad_value_is_named(parse, capsys, name, value):
    assert parse(**{name: value}) is None
    assert f"NESTRACK_{name}: {value!r}" in capsys.readouterr().err


def test_the_variable_that_kubernetes_sets_for_a_service_is_not_the_port(parse):
    assert parse(PORT="tcp://10.96.0.12:80").port == 8000


def test_an_empty_host_does_not_mean_every_address(parse, capsys):
    assert parse("--host", "") is None
    assert "--host: it is empty" in capsys.readouterr().err


def test_the_manual_has_every_option_and_metric(server):
    pages = (Path(__file__).parents[3] / "docs").glob("*.md")
    page = "".join(path.read_text(encoding="utf-8") for path in pages)
    flags = ["--" + field.name.replace("_", "-") for field in fields(Options)]
    names = re.findall(r"# TYPE (nestrack_\w+)", server.http.get("/metrics").text)
    assert [word for word in flags + names if f"`{word}" not in page] == []


def test_a_port_in_use_is_reported_in_one_line(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        server = Server(tmp_path, port=taken.getsockname()[1])
        with pytest.raises(RuntimeError, match="Address already in use; see --host and --port"):
            server.start()
    assert len(server.output.splitlines()) == 1


@pytest.mark.parametrize("cached", [True, False])
def test_progress_in_a_log_is_brief_and_true_about_the_cache(monkeypatch, capsys, cached):
    def warm_up(progress):
        for done in range(101):
            progress(done, 100, "inner_name")

    monkeypatch.setattr(compiling, "warm_usual_first", warm_up)
    monkeypatch.setattr(compiling, "set_threads", lambda count: None)
    monkeypatch.setattr(compiling, "is_cached", lambda: cached)
    monkeypatch.setattr(compiling, "_QUIET_SECONDS", 0)
    compiling.load_kernels(1)
    shown = capsys.readouterr().err
    assert "inner_name" not in shown and len(shown.splitlines()) == 7
    assert ("are cached" in shown, "NESTRACK_CACHE" in shown) == (cached, not cached)


def test_while_compiling_it_shows_progress_is_alive_is_not_ready_and_can_be_stopped(tmp_path):
    server = Server(tmp_path, env={"NESTRACK_CACHE": str(tmp_path / "empty")})
    with ThreadPoolExecutor() as threads, httpx.Client(trust_env=False, timeout=60) as http:
        starting = threads.submit(server.start)
        try:
            eventually(lambda: re.search(r"\] \d+%\n", server.output), 200)
            url = re.search(r"Listening on (\S+)", server.output)[1]
            assert http.get(f"{url}/healthz").status_code == 200
            assert refusal(http.get(f"{url}/readyz")) == (503, "unavailable")
        finally:
            status = server.stop(signal.SIGINT)
        assert isinstance(starting.exception(), RuntimeError)
    assert status == 0 and "Traceback" not in server.output
