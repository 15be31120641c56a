"""How the dashboard's files are served, and the parts of it that need no browser."""

import subprocess
from pathlib import Path
from types import SimpleNamespace

import httpx
import pytest
from anyio.from_thread import start_blocking_portal
from fastapi import FastAPI

from nestrack_server import dashboard
from nestrack_server.common.options import Options
from tests.clients.js.node import node_command

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def http(server):
    with httpx.Client(base_url=server.url, trust_env=False, timeout=120) as without_a_key:
        yield without_a_key


def test_the_page_may_reach_only_its_server_and_the_tiles(http, tile_server):
    policy = http.get("/").headers["content-security-policy"].split("; ")
    reach = f"connect-src 'self' http://127.0.0.1:{tile_server.server_port}"
    assert {"default-src 'none'", "script-src 'self'", reach} <= set(policy)


def test_with_no_tiles_the_page_is_told_of_none_and_may_reach_no_other_server():
    app = FastAPI()
    app.state.service = SimpleNamespace(options=Options(tiles="none"))
    dashboard.install(app)
    client = httpx.AsyncClient(transport=httpx.ASGITransport(app), base_url="http://127.0.0.1")
    with start_blocking_portal() as portal:  # The browser's driver may hold this thread's loop.
        response = portal.call(client.get, "/static/server.js")
    assert response.text == "export const tiles = null;\n"
    assert "connect-src 'self';" in response.headers["content-security-policy"]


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
