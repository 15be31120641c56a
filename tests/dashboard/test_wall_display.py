"""The dashboard with a read-only key, behind a path prefix."""

from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect

from nestrack_client import AuthError, Client
from tests.dashboard.pages import PATIENCE, QUICK, enter_key, feed, send, traces, visit
from tests.servers import Server


def test_a_read_only_key_watches_under_a_prefix_and_is_offered_no_change(tmp_path, browser):
    keys = tmp_path / "keys"
    keys.write_text("writing-key lab\nlooking-key lab read\n")
    flags = ("--api-keys-file", keys, "--root-path", "/tracker")
    with Server(tmp_path, *flags) as server, browser.new_page() as page:
        server.http.headers.update(server.headers("writing-key"))
        url, addresses = f"http://127.0.0.1:{server.port}/tracker", []
        session = server.create(**QUICK)
        page.set_default_timeout(PATIENCE)
        page.on("request", lambda request: addresses.append(request.url))
        page.on("websocket", lambda socket: addresses.append(socket.url))
        page.goto(url + "/")
        enter_key(page, "looking-key")
        expect(page.locator("#connection")).to_have_text("Read-only")
        feed(server, session, 3)
        assert traces(page, "States", "data[0].x.length == 3")[0]["x"] == [0, 1, 2]
        expect(page.locator("main").get_by_role("button")).to_have_text(["Pause", "Export CSV"])
        expect(page.get_by_role("link")).to_have_count(2)  # Home, and the session.

        # By default tiles are offered, but none is asked for.
        fix = {"values": {"lat": 50.8, "lon": -1.1}}
        send(server, placed := server.create(model="gps"), fix)
        visit(page, placed)
        page.locator(".map[data-view^='-1.']").wait_for()
        expect(page.get_by_label("OpenStreetMap")).not_to_be_checked()
        expect(page.get_by_role("button", name="Draw a region")).to_have_count(0)
        addresses = [address for address in addresses if not address.startswith("blob:")]
        assert {urlsplit(address).port for address in addresses} == {server.port}
        assert {urlsplit(address).path.split("/")[1] for address in addresses} == {"tracker"}

        with Client(url, api_key="looking-key") as client, pytest.raises(AuthError):
            client.session(session).update(y=1)

        # A revoked key's sessions leave the list, and the key can be dropped.
        page.route("**/v1/**", lambda route: route.continue_(headers=server.headers("revoked")))
        expect(page.locator("#connection")).to_have_text("Key needed")
        expect(page.locator("nav a")).to_have_count(0)
        with page.expect_event("load"):
            page.get_by_role("button", name="Forget the present key").click()
        assert page.evaluate("sessionStorage.length") == 0
