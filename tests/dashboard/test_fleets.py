"""A fleet's page and its members' pages, in Chromium."""

import pytest
from playwright.sync_api import expect

from tests.dashboard.pages import MARKUP, box, press, start_page, tile, traces, upload, visit

ODD = f"../{MARKUP} #?%2F é"
PLACES = {"van 1": (-20, -10), "van 12": (20, 10), ODD: (10, -5)}
PIXEL_OF = """(plot, [x, y]) => {
    const [{ xaxis, yaxis }, box] = [plot._fullLayout, plot.getBoundingClientRect()];
    return [box.left + xaxis._offset + xaxis.l2p(x), box.top + yaxis._offset + yaxis.l2p(y)];
}"""


def fleet_of(server, places, steps=5):
    session = server.create(model="constant-velocity", fleet={}, seed=1)
    rows = [
        {"key": key, "t": t, "values": {"zx": x, "zy": y}}
        for t in range(steps)
        for key, (x, y) in places.items()
    ]
    return session, server.http.post(f"/v1/sessions/{session}/observations", json=rows).json()


def keys(page):
    return page.locator(".members tbody a")


def test_a_click_on_a_dot_opens_that_member_whatever_its_key(page, server):
    session, replies = fleet_of(server, PLACES)
    visit(page, session)
    expect(keys(page)).to_have_text(sorted(PLACES))
    traces(page, "Fleet")
    own = [reply["mean"] for reply in replies if reply["key"] == ODD]
    plot = page.locator(".fleet .js-plotly-plot")

    # After a zoom, the dot is still where Plotly's axes put it.
    for corner, act in (((0, 0), page.mouse.down), ((19, -9), page.mouse.up)):
        page.mouse.move(*plot.evaluate(PIXEL_OF, corner), steps=3)
        act()
    page.wait_for_function(
        "() => document.querySelector('.fleet .plot').layout.xaxis.range[0] > -10"
    )
    page.mouse.move(*plot.evaluate(PIXEL_OF, (own[-1]["x"], own[-1]["y"])), steps=2)
    expect(page.locator(".tip")).to_have_text(ODD)
    page.mouse.down()
    page.mouse.up()

    expect(page.get_by_role("heading", level=1)).to_have_text(ODD)
    assert traces(page, "States", "data[2].y.length == 5")[2]["y"] == [mean["x"] for mean in own]
    assert traces(page, "Readings", "data[3].y.length == 5")[3]["y"] == pytest.approx([10] * 5)
    box(page, "Smoothed").check()
    assert len(traces(page, "Track", "data[2].name == 'smoothed'")[2]["x"]) == 5
    assert page.locator("main img, main b").count() == 0
    press(page, "Forget")
    press(page, "Forget")
    expect(keys(page)).to_have_text(["van 1", "van 12"])


def test_the_search_covers_members_beyond_the_first_page(page, server):
    session, _ = fleet_of(server, {f"van {n}": (n % 20, n % 7) for n in range(3000)}, steps=1)
    visit(page, session)
    expect(tile(page, "Members")).to_have_text("3,000")
    expect(keys(page)).to_have_count(100)
    box(page, "Search members").fill("VAN 999")
    expect(keys(page)).to_have_text(["van 1999", "van 2999", "van 999"])
    keys(page).last.click()
    expect(page.get_by_role("heading", level=1)).to_have_text("van 999")
    expect(tile(page, "Status")).to_have_text("ok")  # Though its one row is far back in the log.


def test_a_fleet_is_started_and_fed_from_the_page(page, server):
    start_page(page, "constant-velocity")
    page.get_by_label("A fleet").check()
    page.get_by_label("Forget a member after").fill("600")
    box(page, "Name").fill("vans")
    press(page, "Start session")
    expect(tile(page, "Members")).to_have_text("0")
    assert server.http.get("/v1/sessions/vans").json()["fleet"]["idle"] == 600

    press(page, "Simulate")
    page.get_by_role("spinbutton", name="Members").fill("3")
    box(page, "Steps").fill("4")
    press(page, "Start")
    expect(tile(page, "Rows")).to_have_text("12")
    upload(page, "rows.csv", "key,t,zx\nown,1,0\n")
    expect(keys(page)).to_have_text(["own", "target-1", "target-2", "target-3"])
