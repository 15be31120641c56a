"""The page of several targets, in Chromium."""

import math

import pytest
from playwright.sync_api import expect

from nestrack import simulate
from tests.algorithms.targets.scenes import AROUND_A_RADAR, LINE, ON_A_LINE
from tests.dashboard.pages import box, press, tile, traces, visit
from tests.server.helpers import post


def test_the_page_shows_labelled_tracks_among_the_detections(page, server):
    session = server.create(model="radar", targets=AROUND_A_RADAR)
    rows = list(simulate("radar", 30, seed=1, targets=AROUND_A_RADAR))
    tracks = post(server, session, rows)[-1]["tracks"]
    visit(page, session)
    expect(tile(page, "Time")).to_have_text("29")
    expect(tile(page, "Detections")).to_have_text(str(len(rows[-1]["detections"])))
    expect(page.locator(".tracks tbody th")).to_have_text([str(x["id"]) for x in tracks])
    drawn = {trace.get("name"): trace for trace in traces(page, "Targets")}
    labels = page.locator(".targets .textpoint").all_text_contents()
    assert {str(track["id"]) for track in tracks} <= set(labels)
    assert drawn["tracks"]["x"] == [track["mean"]["x"] for track in tracks]
    places = [z["range"] * math.sin(z["bearing"]) for z in rows[-1]["detections"]]
    assert drawn["detections"]["y"] == pytest.approx(places)
    assert drawn["truth"]["x"] == [target["x"] for target in rows[-1]["truth"]]
    clutter, tracked = traces(page, "Detections")
    assert len(clutter["x"] + tracked["x"]) == sum(len(row["detections"]) for row in rows[-10:])

    box(page, "Smoothed").check()
    items = server.http.get(f"/v1/sessions/{session}/smoothed").json()["items"]
    wanted = sorted(track["mean"]["x"] for item in items for track in item["tracks"])
    drawn = traces(page, "Targets", f"data.some(({{ x }}) => x.includes({wanted[0]}))")
    trails = [x for trace in drawn if not trace.get("name") for x in trace["x"] if x is not None]
    assert sorted(trails) == wanted


def test_simulating_feeds_scans(page, server):
    visit(page, server.create(model=LINE, targets=ON_A_LINE))
    expect(page.locator(".start pre")).to_contain_text('"detections"')
    press(page, "Simulate")
    box(page, "Steps").fill("12")
    press(page, "Start")
    expect(page.locator(".feed")).to_contain_text("Tracked 12 rows")
    expect(tile(page, "Time")).to_have_text("11")
    assert traces(page, "Number of targets")[0]["x"][0] == 0
