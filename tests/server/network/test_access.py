"""API keys, and the checks of Host and Origin."""

import base64
import re
import ssl
import subprocess

import httpx
import pytest
from websockets.exceptions import InvalidStatus

from nestrack_server.common.errors import Forbidden, StartupError, Unauthorized
from nestrack_server.common.options import Options
from nestrack_server.network.access import Browsers, read_keys
from tests.server.helpers import SMALL, ending, eventually, history, post, receive, refusal
from tests.servers import Server

ALICE, BOB, OLD, NEW = "alice-k3y/+=", "bob-k3y", "team-old-k3y", "team-new-k3y"
WALL = "wall-k3y"
APP = "https://app.example.com"


@pytest.fixture(scope="module")
def keyed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("keyed")
    (folder / "keys").write_text(
        f"# The team\r\n{OLD} team\r\n\r\n{NEW}\tteam  # new\r\n{WALL} team read"
    )
    flags = ["--api-keys-file", "keys", "--allow-origins", f"{APP}/", "--log-level", "debug"]
    env = {"NESTRACK_ALLOW_HOSTS": "tracker.example.com"}
    with Server(folder, *flags, keys=[ALICE, BOB], env=env) as server:
        yield server


def operations(server):
    paths = server.http.get("/openapi.json").json()["paths"]
    return [(method, path) for path, methods in paths.items() for method in methods]


def offer(key):
    return [
        "nestrack.v1",
        "nestrack.key." + base64.urlsafe_b64encode(key.encode()).decode().rstrip("="),
    ]


@pytest.mark.parametrize(
    "header", [None, "Bearer wrong", "Bearer", f"Basic {BOB}", f"Bearer {BOB}x"]
)
def test_every_route_with_data_needs_a_key(keyed, header):
    id = keyed.create(**SMALL)
    with httpx.Client(headers={"Authorization": header} if header else {}, trust_env=False) as http:
        for method, path in operations(keyed):
            response = http.request(method, keyed.url + path.format(id=id, name="growth", key="a"))
            if path in ("/healthz", "/readyz", "/asyncapi.json"):
                assert response.status_code == 200
            else:
                assert refusal(response) == (401, "unauthorized"), path
                assert response.headers["www-authenticate"] == "Bearer"
        assert http.get(keyed.url).status_code == 200


@pytest.mark.parametrize("durable", [True, False])
def test_a_key_sees_only_its_own_sessions(keyed, durable):
    id, bob = keyed.create(durable=durable, **SMALL), keyed.headers(BOB)
    mine = [post(keyed, id, {})]
    for method, path in operations(keyed):
        if "{id}" in path:
            address = path.format(id=id, key="a") + "?key=a"
            response = keyed.http.request(method, address, headers=bob, json={})
            assert refusal(response) == (404, "not_found"), path
    for name in ("stream", "watch"):
        with keyed.socket(f"/v1/sessions/{id}/{name}", key=BOB) as socket:
            assert ending(socket) == ("not_found", 4404)
    assert id not in keyed.http.get("/v1/sessions", headers=bob).text
    assert keyed.http.post("/v1/sessions", json=SMALL | {"id": id}, headers=bob).status_code == 201
    assert keyed.http.delete(f"/v1/sessions/{id}", headers=bob).status_code == 204
    assert history(keyed, id) == mine


def test_keys_with_one_name_share_their_sessions(keyed):
    created = keyed.http.post("/v1/sessions", json=SMALL, headers=keyed.headers(OLD))
    assert keyed.http.get(created.headers["location"], headers=keyed.headers(NEW)).is_success


def test_a_read_only_key_may_look_and_watch_and_change_nothing(keyed):
    team, wall = keyed.headers(OLD), keyed.headers(WALL)
    id = keyed.http.post("/v1/sessions", json=SMALL, headers=team).json()["id"]
    session = f"/v1/sessions/{id}"
    keyed.http.post(f"{session}/observations", json={}, headers=team)
    before = keyed.http.get(session, headers=team)
    assert "nestrack-access" not in before.headers
    for method, path in operations(keyed):
        if path.startswith("/v1/"):
            address = re.sub(r"{\w+}", "growth", path.replace("{id}", id))
            response = keyed.http.request(method, address, headers=wall, json={})
            harmless = method == "get" or path.startswith("/v1/models/") or "forecast" in path
            assert (response.status_code == 403) != harmless, (method, path)
            assert response.headers["nestrack-access"] == "read"
    with keyed.socket(f"{session}/stream", key=WALL) as socket:
        assert ending(socket) == ("forbidden", 4403)
    with keyed.socket(f"{session}/watch?after=0", key=WALL) as socket:
        assert receive(socket)["index"] == 1
    assert keyed.http.get(session, headers=wall).json() == before.json()


@pytest.mark.parametrize("name", ["stream", "watch"])
def test_a_socket_needs_a_key_in_a_header_or_a_subprotocol(keyed, name):
    id = keyed.create(**SMALL)
    post(keyed, id, {})
    path = f"/v1/sessions/{id}/{name}?after=0&api_key={BOB}"
    for protocols in (None, offer("wrong"), ["nestrack.v1", "nestrack.key.a"]):
        with keyed.socket(path, additional_headers={}, subprotocols=protocols) as socket:
            assert ending(socket) == ("unauthorized", 4401)
    with keyed.socket(path, additional_headers={}, subprotocols=offer(ALICE)) as socket:
        assert (socket.subprotocol, receive(socket)["index"]) == ("nestrack.v1", 1)


def test_no_key_reaches_the_log_or_the_store(keyed):
    id = keyed.create(**SMALL)
    with keyed.socket(f"/v1/sessions/{id}/stream?key={BOB}", subprotocols=offer(ALICE)) as socket:
        receive(socket)
    keyed.http.get(f"/v1/sessions/{id}/particles?key={BOB}", headers=keyed.headers("wrong-k3y"))
    eventually(lambda: f"/v1/sessions/{id}/particles' 401" in keyed.output)
    assert "k3y" not in keyed.output and offer(ALICE)[1] not in keyed.output
    assert not any(b"k3y" in file.read_bytes() for file in keyed.store.iterdir())


def test_a_foreign_host_is_refused(keyed):
    for host in ("localhost:1", "[::1]:1", "Tracker.example.com"):
        assert keyed.http.get("/v1/models", headers={"host": host}).status_code == 200
    for host in ("evil.example", "localhost.evil.example", "127.0.0.1.evil.example"):
        for path in ("/v1/models", "/"):
            assert refusal(keyed.http.get(path, headers={"host": host})) == (403, "forbidden")
    assert keyed.http.get("/readyz", headers={"host": "balancer"}).status_code == 200


@pytest.mark.parametrize(
    "origin", ["https://evil.example", "null", "http://127.0.0.1:1", f"{APP}.evil"]
)
def test_a_foreign_page_can_neither_post_nor_open_a_socket(keyed, server, origin):
    for target in (keyed, server):
        id = target.create(**SMALL)
        response = target.http.post(f"/v1/sessions/{id}/reset", headers={"origin": origin})
        assert refusal(response) == (403, "forbidden")
        assert "access-control-allow-origin" not in response.headers
        for name in ("stream", "watch"):
            with pytest.raises(InvalidStatus, match="403"):
                target.socket(f"/v1/sessions/{id}/{name}", origin=origin).__enter__()


def test_the_dashboard_and_listed_pages_are_let_in(keyed):
    id = keyed.create(**SMALL)
    for origin in (keyed.url, APP):
        with keyed.socket(f"/v1/sessions/{id}/stream", origin=origin) as socket:
            assert receive(socket)["type"] == "ready"
    asks = {
        "access-control-request-method": "POST",
        "access-control-request-headers": "authorization",
    }
    preflight = httpx.options(
        f"{keyed.url}/v1/sessions", headers=asks | {"origin": APP}, trust_env=False
    )
    refused = keyed.http.get("/v1/sessions", headers={"origin": APP} | keyed.headers("wrong"))
    for response, status in ((preflight, 200), (refused, 401)):
        assert (response.status_code, response.headers["access-control-allow-origin"]) == (
            status,
            APP,
        )


def test_listening_beyond_loopback_generates_a_key_that_outlives_a_restart(tmp_path):
    with Server(tmp_path, "--host", "0.0.0.0") as server:
        assert refusal(server.http.get("/v1/sessions")) == (401, "unauthorized")
        server.key = server.output.partition("API key: ")[2].split()[0]
        created = server.http.post("/v1/sessions", json=SMALL, headers=server.headers())
        server.kill()
        server.start()
        assert server.http.get(created.headers["location"], headers={"host": "any.name"}).is_success


def test_tls_serves_requests_and_sockets(tmp_path):
    make = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test"
    names = "-addext subjectAltName=IP:127.0.0.1 -keyout key.pem -out cert.pem"
    subprocess.run(f"{make} {names}".split(), cwd=tmp_path, check=True, capture_output=True)
    trust = ssl.create_default_context(cafile=tmp_path / "cert.pem")
    with Server(tmp_path, "--tls-cert", "cert.pem", "--tls-key", "key.pem") as server:
        path = f"/v1/sessions/{server.create(**SMALL)}/stream"
        with server.socket(path, ssl=trust, origin=server.url) as socket:
            socket.send("{}")
            assert [receive(socket)["type"] for _ in range(2)] == ["ready", "estimate"]
    assert server.url.startswith("https://")


def test_without_keys_a_public_server_still_checks_the_host():
    options = Options(host="0.0.0.0", allow_hosts=("*.example.com",))
    browsers = Browsers(options, keyed_and_public=False)
    browsers.check_host("192.0.2.7:8000")
    browsers.check_host("a.example.com")
    with pytest.raises(Forbidden):
        browsers.check_host("anexample.com")


def test_keys_that_were_meant_but_not_given_stop_the_start(tmp_path):
    (tmp_path / "empty").write_text("# none yet\n")
    (tmp_path / "typo").write_text("k3y team readonly\n")
    for listed, file in [
        (" , ", None),
        ("a b", None),
        ("", tmp_path / "empty"),
        ("", tmp_path / "typo"),
        ("", tmp_path / "no"),
    ]:
        with pytest.raises(StartupError):
            read_keys(listed, file)
    keys, _ = read_keys(" a , b,", None)
    assert keys.grant(b"a") != keys.grant(b"b")
    with pytest.raises(Unauthorized):
        keys.grant(b"")
