"""A server behind a reverse proxy, under a prefix."""

import shutil
import subprocess

import httpx
import pytest
from playwright.sync_api import sync_playwright
from uvicorn.middleware.proxy_headers import ProxyHeadersMiddleware
from websockets.sync.client import connect

from nestrack_server.network.proxies import trusted_addresses
from tests.cluster.nodes import free_ports
from tests.external import unavailable
from tests.server.helpers import SMALL, eventually, receive
from tests.servers import Server

KEY = "proxied-key"
CONFIG = """
defaults
    mode http
    timeout connect 5s
    timeout client 60s
    timeout server 60s
    option forwardfor
    http-error status 503 content-type text/plain string down
listen strips
    bind 127.0.0.1:{0}
    http-request deny unless {{ path_beg /tools/tracker/ }}
    http-request replace-path /tools/tracker(.*) \\1
    server nestrack 127.0.0.1:{2}
listen keeps
    bind 127.0.0.1:{1}
    http-request deny unless {{ path_beg /tools/tracker }}
    server nestrack 127.0.0.1:{2}
"""


@pytest.fixture(scope="module")
def behind(tmp_path_factory):
    flags = "--root-path", "tools/tracker/", "--trusted-proxies", "127.0.0.0/31"
    with Server(tmp_path_factory.mktemp("behind"), *flags, keys=[KEY]) as server:
        yield server


@pytest.fixture(scope="module")
def urls(behind):
    """The server's address through a proxy that strips the prefix, and one that keeps it."""
    haproxy = shutil.which("haproxy") or shutil.which("haproxy", path="/usr/sbin")
    if not haproxy:
        unavailable("haproxy is not installed")
    ports, config = free_ports(2), behind.folder / "haproxy.cfg"
    config.write_text(CONFIG.format(*ports, behind.port))
    found = [f"http://127.0.0.1:{port}/tools/tracker" for port in ports]

    def listening():
        try:
            return all(behind.http.get(f"{url}/readyz").is_success for url in found)
        except httpx.TransportError:
            return False

    with subprocess.Popen([haproxy, "-db", "-f", config]) as proxy:
        try:
            eventually(listening)
            yield found
        finally:
            proxy.kill()


def test_routes_links_and_sockets_work_under_the_prefix(behind, urls):
    for url in urls:
        created = behind.http.post(f"{url}/v1/sessions", json=SMALL)
        address = created.url.join(created.headers["location"])
        assert behind.http.get(f"{address}/", follow_redirects=True).json() == created.json()
        path = f"ws{str(address).removeprefix('http')}/stream"
        with connect(path, proxy=None, additional_headers=behind.headers()) as socket:
            assert receive(socket)["type"] == "ready"
        described = behind.http.get(f"{url}/asyncapi.json").json()
        assert described["servers"]["this"]["pathname"] == "/tools/tracker"
    assert behind.http.get(urls[1], follow_redirects=True).url == f"{urls[1]}/"


def test_the_api_page_works_under_the_prefix_with_no_internet(urls, tmp_path):
    if not (chromium := shutil.which("chromium")):
        unavailable("chromium is not installed")
    asked = []
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium).new_page()
        page.on("request", lambda request: asked.append(request.url))
        page.goto(f"{urls[0]}/docs")
        page.get_by_text("/healthz").click()
        page.get_by_role("button", name="Try it out").click()
        with page.expect_response(f"{urls[0]}/healthz") as answer:
            page.get_by_role("button", name="Execute").click()
        assert answer.value.status == 200
        page.screenshot(path=tmp_path / "docs.png")
    assert [url for url in asked if not url.startswith((urls[0], "data:"))] == []


@pytest.mark.parametrize(("source", "logged"), [("127.0.0.1", "192.0.2.7"), ("127.0.0.2",) * 2])
def test_only_a_trusted_proxy_says_who_the_client_is(behind, source, logged):
    headers = {"X-Forwarded-For": "192.0.2.66, 192.0.2.7", "X-Forwarded-Proto": "https"}
    with httpx.Client(transport=httpx.HTTPTransport(local_address=source), headers=headers) as http:
        assert http.get(f"{behind.url}/v1/sessions").status_code == 401
        protocol = http.get(f"{behind.url}/asyncapi.json").json()["servers"]["this"]["protocol"]
    assert protocol == ("ws" if source == logged else "wss")
    eventually(lambda: f"Refused a request from {logged}:" in behind.output)


def test_a_proxy_is_known_on_a_socket_for_both_ip_versions():
    trusted = ProxyHeadersMiddleware(None, trusted_addresses(["10.0.0.0/8"])).trusted_hosts
    assert "::ffff:10.1.2.3" in trusted and "::ffff:11.1.2.3" not in trusted
