"""The map, regions, alerts and events, in Chromium, with tiles from a server on loopback."""

import json
import math

import pytest
from playwright.sync_api import expect

from tests.dashboard.pages import (
    MARKUP,
    PHONE,
    box,
    cut_off,
    exported,
    info,
    press,
    send,
    tile,
    traces,
    visit,
)

ALERTING, ESTIMATE, REGION = (0xD1, 0x21, 0x7F), (0x3B, 0x63, 0xE6), (0x0B, 0x8A, 0x7D)


def fix(key, t, lon, lat, **fields):
    return {"key": key, "t": t, "values": {"lon": lon, "lat": lat}, **fields}


def mercator(lon, lat):
    """Return the place as shares of the world's width, from its north-west corner."""
    return 0.5 + lon / 360, 0.5 - math.asinh(math.tan(math.radians(lat))) / math.tau


def pixel(page, lon, lat):
    """Return where a place is in the map, by the centre and zoom of MapLibre's own camera."""
    chart = page.locator(".map")
    *centre, zoom = map(float, chart.get_attribute("data-view").split(","))
    size = chart.bounding_box()
    pairs = zip(mercator(lon, lat), mercator(*centre), ("width", "height"), strict=True)
    x, y = (size[side] / 2 + 512 * 2**zoom * (own - middle) for own, middle, side in pairs)
    return {"x": x, "y": y}


def await_colour(page, lon, lat, colour):
    """Wait until the canvas above the map has about that colour at a place."""
    page.wait_for_function(
        """([{ x, y }, wanted]) => {
            const canvas = document.querySelector(".overlay").getContext("2d");
            const { data } = canvas.getImageData(x, y, 1, 1);
            return data[3] && wanted.every((value, n) => Math.abs(data[n] - value) < 14);
        }""",
        arg=[pixel(page, lon, lat), colour],
    )


def test_a_region_is_drawn_and_its_alert_marks_the_ship_that_enters(page, server, tile_server):
    session = server.create(model="gps", fleet={})
    rows = [fix("quiet", 0, -1.13, 50.81), fix("moored", 700, -1.08, 50.81)]
    rows += [fix("ferry", 700 + 60 * n, -1.13 + 0.005 * n, 50.79, label=MARKUP) for n in range(4)]
    send(server, session, rows)
    tile_server.asked.clear()
    visit(page, session)
    expect(page.locator(".members .status")).to_have_text(["ok", "ok", "silent"])
    chart = page.locator(".map[data-view^='-1.10']")
    chart.wait_for()
    await_colour(page, -1.08, 50.81, ESTIMATE)
    await_colour(page, -1.1225, 50.79, ESTIMATE)  # On the trail, between two fixes.
    chart.hover(position=pixel(page, -1.13, 50.81))
    expect(page.locator(".tip")).to_have_text("quiet · silent")

    press(page, "Draw a region")
    corners = [(-1.11, 50.787), (-1.09, 50.787), (-1.09, 50.80), (-1.11, 50.80)]
    for corner in corners:
        chart.click(position=pixel(page, *corner))
    press(page, "Finish")
    box(page, "Name").fill("the port")
    press(page, "Add")
    expect(page.locator(".rules strong")).to_have_text(["in_the_port", "the_port"])
    (ring,) = info(server, session)["regions"]["the_port"]["coordinates"]
    assert ring == [pytest.approx(corner, abs=2e-4) for corner in [*corners, corners[0]]]
    await_colour(page, -1.095, 50.797, REGION)

    send(server, session, [fix("ferry", 940 + 60 * n, -1.11 + 0.005 * n, 50.79) for n in range(3)])
    expect(page.locator(".events tbody td:nth-child(2)")).to_have_text(["on in_the_port"])
    expect(page.locator(".events tbody a")).to_have_text(MARKUP)
    expect(tile(page, "Alerting")).to_have_text("1")
    await_colour(page, -1.10, 50.79, ALERTING)
    assert page.locator("main img, main b").count() == 0
    zoom = max(z for z, _, _ in tile_server.asked)
    assert (zoom, *(int(2**zoom * x) for x in mercator(-1.1, 50.8))) in tile_server.asked

    press(page, "Add an alert")
    page.get_by_label("Alert when").select_option("silent")
    press(page, "Add")
    expect(page.locator(".rules")).to_contain_text("no reading for 5 min")
    press(page, "Remove silent")
    press(page, "Remove")
    expect(page.locator(".rules strong")).to_have_text(["in_the_port", "the_port"])
    text = exported(page, lambda: box(page, "Export as").select_option("geojson"))
    assert json.loads(text)["type"] == "FeatureCollection"

    # On a phone, with the tiles' server down, the ship is still in view and opens its page.
    page.set_viewport_size(PHONE)
    tile_server.failing = True
    try:
        press(page, "Zoom out")
        expect(page.locator(".credit")).to_have_text("The tiles can't be loaded")
    finally:
        tile_server.failing = False
    assert not cut_off(page)
    press(page, "Show all")
    page.locator(".map").click(position=pixel(page, -1.10, 50.79))
    expect(page.get_by_role("heading", level=1)).to_have_text("ferry")
    expect(page.locator(".session > .caution")).to_have_text("Alerts that are on: in_the_port.")


def test_targets_in_longitude_and_latitude_are_on_the_map_with_their_ellipses(page, server):
    model = {
        "initial": {"lon": "normal(10, 0.1)", "lat": "normal(60, 0.1)"},
        "observe": {"lon": "normal(lon, 0.02)", "lat": "normal(lat, 0.01)"},
    }
    session = server.create(model=model, targets={"at_start": 2})
    scan = [{"lon": 9.9, "lat": 59.95}, {"lon": 10.1, "lat": 60.05}]
    track = send(server, session, [{"detections": scan}] * 3)[-1]["tracks"][0]
    visit(page, session)
    page.locator(".map[data-view*=',60.'], .map[data-view*=',59.']").wait_for()
    (lon, lat), sd = track["mean"].values(), track["std"]["lon"]
    page.locator(".map").hover(position=pixel(page, lon, lat))
    expect(page.locator(".tip")).to_have_text(str(track["id"]))
    inward = math.copysign(sd, 10 - lon)
    painted = "(x, { x: left, y }) => x.getContext('2d').getImageData(left, y, 1, 1).data[3] > 0"
    places = [pixel(page, lon + reach * inward, lat - 0.002) for reach in (2.1, 2.7)]
    assert [page.locator(".overlay").evaluate(painted, at) for at in places] == [True, False]


def test_ten_thousand_members_across_the_180th_meridian_are_found_and_opened(page, server):
    session = server.create(model="gps", fleet={}, durable=False)
    places = {f"buoy {n}": ((n % 100 / 50 + 359) % 360 - 180, n // 100 / 50) for n in range(10_000)}
    send(server, session, [fix(key, 0, *place) for key, place in places.items()])
    visit(page, session)
    expect(page.locator(".members [role=status]")).to_have_text("10,000")
    page.wait_for_function("() => document.querySelector('.map').dataset.view?.split(',')[2] > 6")
    box(page, "Search members").fill("buoy 5025")
    expect(page.locator(".members tbody a")).to_have_count(1)
    lon, lat = places["buoy 5025"]
    lon -= 360 * page.locator(".map").get_attribute("data-view").startswith("-")
    page.locator(".map").click(position=pixel(page, lon, lat))
    expect(page.get_by_role("heading", level=1)).to_have_text("buoy 5025")


def test_a_sessions_model_is_changed_and_its_states_carry_over(page, server):
    model = {"initial": {"x": "normal(0, 9)"}, "observe": {"y": "normal(x, sd)"}}
    session = server.create(model=model | {"params": {"sd": 1}}, params={"sd": 2})
    send(server, session, [{"t": t, "values": {"y": 5}} for t in range(4)])
    visit(page, session)
    page.get_by_role("link", name="Change the model").click()
    box(page, "params.sd").fill("3")
    press(page, "Add to Initial state")
    box(page, "Name in initial").last.fill("offset")
    box(page, "initial.offset").fill("normal(0, 1)")
    expect(page.locator(".terms dd")).to_have_text(["x", "offset", "none"])
    press(page, "Change the model")
    expect(page.locator(".table tbody th")).to_have_text(["x", "offset"])
    expect(box(page, "sd")).to_have_value("3")
    send(server, session, {"t": 4, "values": {}})
    assert traces(page, "States", "data[2].y.length == 5")[2]["y"][-1] == pytest.approx(5, abs=0.1)
