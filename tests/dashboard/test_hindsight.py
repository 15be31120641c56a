"""Readings, diagnostics, refusals, smoothing and parameters on a session's page, in Chromium."""

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.dashboard.pages import MARKUP, box, press, tile, traces, visit

MODEL = {
    "params": {"sensor_sd": 1, "gains": [1, 2]},
    "initial": {"x": "normal(0, 3)"},
    "transition": {"x": "normal(x, 0.1)"},
    "observe": {"range": "normal(gains[0]*x, sensor_sd)"},
}


def start(page, server, values, **settings):
    path = f"/v1/sessions/{(session := server.create(model=MODEL, **settings))}"
    rows = [{"t": t, "values": {"range": value}} for t, value in enumerate(values)]
    server.http.post(f"{path}/observations", json=rows)
    visit(page, session)
    return path


def test_readings_lie_over_their_predictions_and_refusals_are_listed(page, server):
    path = start(page, server, [1, 2, 1, 900, 2])
    predicted = [
        x["innovations"]["range"] for x in server.http.get(f"{path}/innovations").json()["items"]
    ]
    drawn = {x["name"]: x for x in traces(page, "Readings", "data[2].y.length == 5")}
    assert drawn["prediction"]["y"] == [x["predicted"] for x in predicted]
    assert drawn["reading"]["y"] == pytest.approx([1, 2, 1, 2]) and drawn["set aside"]["x"] == [3]
    expect(page.locator(".refused")).to_be_hidden()

    rows = [{"t": 1}, {"t": 5, "values": {"range": MARKUP}}, {"t": 6, "values": {"range": 3}}]
    server.http.post(f"{path}/observations", json=rows)
    expect(page.locator(".refused tbody strong")).to_have_text(["invalid", "late"])
    expect(page.locator(".refused")).to_contain_text("<b>bold</b>")
    box(page, "Plot readings as").select_option("residuals")
    last = server.http.get(f"{path}/innovations").json()["items"][-1]["innovations"]["range"]
    found = traces(page, "Readings", "data[2].y.length == 6 && data[2].y[5] == 0")[3]["y"]
    assert found[-1] == pytest.approx((3 - last["predicted"]) / last["std"])


def test_the_smoothed_track_is_drawn_while_it_is_asked_for(page, server):
    path = start(page, server, [1, 2, 3, 4])
    box(page, "Smoothed").check()
    smoothed = [row["mean"]["x"] for row in server.http.get(f"{path}/smoothed").json()["items"]]
    assert traces(page, "States", "data.at(-1).name == 'smoothed'")[-1]["y"] == pytest.approx(
        smoothed
    )
    box(page, "Smoothed").uncheck()
    assert len(traces(page, "States", "data.length == 3")) == 3


def test_advice_names_a_wrong_noise_level_which_is_then_changed_live(page, server):
    path = start(page, server, np.random.default_rng(1).normal(0, 3, 200).tolist(), gate=0)
    advice = server.http.get(f"{path}/diagnostics").json()["advice"]
    assert advice
    expect(page.locator(".advice .caution")).to_have_text(advice)
    expect(tile(page, "Rows")).to_have_text("200")

    box(page, "sensor_sd").fill("-1")
    press(page, "Apply")
    expect(page.locator(".parameters .alert")).to_contain_text("observe.range")
    box(page, "sensor_sd").fill("3")
    box(page, "gains[1]").fill("5")
    press(page, "Apply")
    expect(page.locator(".parameters")).to_contain_text("In force from row 201")
    assert server.http.get(path).json()["params"] == {"sensor_sd": 3, "gains[1]": 5}
    expect(page.locator(".advice .caution")).to_have_count(0)

    server.http.patch(path, json={"params": {"sensor_sd": 4}})
    expect(box(page, "sensor_sd")).to_have_value("4")


def test_predictions_that_jump_between_beacons_are_not_joined_by_a_line(page, server):
    model = MODEL | {"inputs": {"at": 0}, "observe": {"range": "normal(at - x, 1)"}}
    session = server.create(model=model)
    rows = [{"values": {"at": at, "range": at}} for at in (10, 90) * 15]
    server.http.post(f"/v1/sessions/{session}/observations", json=rows)
    visit(page, session)
    drawn = traces(page, "Readings", "data[0].y.length == 30")
    assert [trace["name"] for trace in drawn] == ["prediction", "reading", "set aside"]
