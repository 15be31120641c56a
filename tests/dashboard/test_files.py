"""How the dashboard's files are served, and the parts of it that need no browser."""

import subprocess
from pathlib import Path

import httpx
import pytest

from tests.clients.js.node import node_command

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def http(server):
    with httpx.Client(base_url=server.url, trust_env=False, timeout=120) as without_a_key:
        yield without_a_key


def test_the_page_may_run_only_the_servers_own_scripts(http):
    policy = http.get("/").headers["content-security-policy"].split("; ")
    assert {"default-src 'none'", "script-src 'self'", "connect-src 'self'"} <= set(policy)


def test_the_client_is_served_from_its_one_source(http):
    response = http.get("/static/nestrack.js")
    assert response.content == (ROOT / "clients/js/nestrack.js").read_bytes()
    assert response.headers["content-type"].startswith("text/javascript")


def test_plotly_is_downloaded_only_once(http):
    tag = http.head("/static/plotly.min.js").headers["etag"]
    assert http.get("/static/plotly.min.js", headers={"If-None-Match": tag}).status_code == 304


@pytest.mark.parametrize("name", ["absent.js", "__init__.py", "..%2F__init__.py", "%00"])
def test_no_other_file_is_served(http, name):
    assert http.get(f"/static/{name}").status_code == 404


def test_history_and_formatting():
    script = Path(__file__).with_name("logic.mjs")
    command = [*node_command(), script]
    result = subprocess.run(command, capture_output=True, text=True, timeout=200)
    assert result.returncode == 0, result.stdout + result.stderr
