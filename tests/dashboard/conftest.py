import re

import pytest
from playwright.sync_api import expect

from tests.dashboard.browser import chromium
from tests.dashboard.pages import DESKTOP, PATIENCE, enter_key
from tests.dashboard.tiles import TileServer
from tests.servers import Server

KEY = "first-key"


@pytest.fixture(scope="session")
def tile_server():
    with TileServer() as tiles:
        yield tiles


@pytest.fixture(scope="session")
def server(tmp_path_factory, tile_server):
    folder, flags = tmp_path_factory.mktemp("dashboard"), ("--tiles", tile_server.template)
    with Server(folder, *flags, keys=[KEY, "second-key"]) as server:
        yield server


@pytest.fixture(scope="package")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture(scope="package")
def tab(browser, server, tile_server):
    """Return one tab for all tests, since loading Plotly is slow, and a list of its faults."""
    faults = []

    def check_address(address):
        own = rf"data:|(blob:)?(http|ws)://127.0.0.1:({server.port}|{tile_server.server_port})/"
        if not re.match(own, address) or KEY in address:
            faults.append(f"request to {address}")

    page = browser.new_page(viewport=DESKTOP)
    page.set_default_timeout(PATIENCE)
    page.on("pageerror", lambda error: faults.append(error.stack))
    page.on("console", lambda line: "Policy" in line.text and faults.append(line.text))
    page.on("request", lambda request: check_address(request.url))
    page.on("websocket", lambda socket: check_address(socket.url))
    page.goto(server.url)
    enter_key(page, KEY)
    expect(page.locator("#connection")).to_have_text("Connected")
    return page, faults


@pytest.fixture
def page(tab, server):
    """Every test also shows that the page works offline, and inside its security policy."""
    page, faults = tab
    yield page
    page.keyboard.press("Escape")
    page.set_viewport_size(DESKTOP)
    page.evaluate("location.hash = '#/sessions/none'")
    expect(page.get_by_role("heading", name="Not found")).to_be_visible()
    for item in server.http.get("/v1/sessions").json()["items"]:  # The sidebar lists only 50.
        server.http.delete(f"/v1/sessions/{item['id']}")
    page.evaluate("import('./static/drafts.js').then((x) => x.drafts.forEach(x.dropDraft))")
    found = faults.copy()
    faults.clear()
    assert not found
