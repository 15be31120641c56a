"""Rotations, indexed states, boxes, forecasts and adapted noise levels, in Chromium."""

import numpy as np
import pytest
from playwright.sync_api import expect
from scipy.spatial.transform import Rotation

from tests.dashboard.pages import PHONE, box, feed, press, send, start_page, tile, traces, visit


def named(drawn, name):
    return [trace for trace in drawn if trace.get("name") == name]


def test_a_rotation_is_shown_as_roll_pitch_and_yaw_with_bands(page, server):
    model = {
        "initial": {"body": "from_euler([0.3, 0.5, 2]) @ rotation(normal([0, 0, 0], 0.1))"},
        "observe": {"up": "normal(inverse(body) @ [0, 0, 1], 0.05)"},
    }
    session = server.create(model=model, covariance=True, seed=1)
    up = Rotation.from_euler("xyz", [0.3, 0.5, 2]).inv().apply([0, 0, 1])
    values = {f"up[{axis}]": value for axis, value in enumerate(up.tolist())}
    last = send(server, session, [{"values": values}] * 3)[-1]
    mean = Rotation.from_rotvec(list(last["mean"].values()))
    turns = np.random.default_rng(1).multivariate_normal(np.zeros(3), last["cov"], 20_000)
    spread = (Rotation.from_rotvec(turns) * mean).as_euler("xyz", degrees=True).std(axis=0)
    visit(page, session)
    ends = np.array([x["y"][-1] for x in traces(page, "Rotation body", "data[0].y.length == 3")])
    low, high, middle = ends.reshape(3, 3).T
    assert middle == pytest.approx(mean.as_euler("xyz", degrees=True))
    assert (high - low) / 3.92 == pytest.approx(spread, rel=0.03)


def test_an_indexed_state_is_a_heat_map_and_a_profile_and_has_a_forecast(page, server):
    model = {
        "indices": {"k": 12},
        "initial": {"u[k]": "normal(k, 1)"},
        "transition": {"u[k]": "normal(u[k] + dt, sqrt(dt))"},
        "observe": {"y[k]": "normal(u[k], 1)"},
    }
    session = server.create(model=model)
    _, replies = feed(server, session, 6, model)
    visit(page, session)
    (heat,) = traces(page, "Heat map", "data[0].x.length == 6")
    assert heat["z"] == [[reply["mean"][f"u[{k}]"] for reply in replies] for k in range(12)]
    low, high, *_ = (np.array(trace["y"]) for trace in traces(page, "Latest profile"))
    assert (high - low) / 3.92 == pytest.approx(list(replies[-1]["std"].values()))

    box(page, "Forecast").check()
    box(page, "s ahead").fill("8")
    page.keyboard.press("Enter")
    ahead = server.http.get(f"/v1/sessions/{session}/forecast?horizon=8").json()
    low, high, middle = traces(page, "States", "data.at(-1).x.at(-1) == 13")[-3:]
    assert middle["y"][-1] == pytest.approx(ahead["mean"]["u[3]"])
    assert high["y"][-1] - low["y"][-1] == pytest.approx(3.92 * ahead["std"]["u[3]"])


def test_boxes_start_by_name_and_are_drawn_in_the_image_with_ids_that_never_overlap(page, server):
    start_page(page, "boxes")
    expect(page.get_by_label("Several targets in clutter")).to_be_checked()
    box(page, "Name").fill("camera")
    press(page, "Start session")
    expect(tile(page, "Status")).to_have_text("waiting")
    seen = [
        {"left": 100 + 30 * n, "top": 200, "width": 20, "height": 60, "score": 0.99}
        for n in range(8)
    ]
    tracks = send(server, "camera", [{"t": n / 30, "detections": seen} for n in range(9)])[-1]
    expect(tile(page, "Tracks")).to_have_text("8")
    drawn = traces(page, "Targets", "data.at(-1).text.length == 8")
    assert drawn[-1]["text"] == [str(track["id"]) for track in tracks["tracks"]]
    lefts = sorted(x for trace in named(drawn, "boxes") for x in trace["x"][::6])
    assert lefts == pytest.approx([each["left"] for each in seen], abs=1)
    assert page.locator(".targets .plot").evaluate("x => x.layout.yaxis.range") == [1080, 0]

    page.set_viewport_size(PHONE)
    page.wait_for_function("""() => {
        const boxes = [...document.querySelectorAll(".targets .textpoint")]
            .filter((x) => !x.style.visibility).map((x) => x.getBoundingClientRect());
        boxes.sort((a, b) => a.left - b.left);
        return boxes.length > 1 && boxes.length < 8
            && boxes.slice(1).every((box, n) => box.left >= boxes[n].right);
    }""")


def test_a_sensor_that_turns_noisy_is_seen_adapted_and_in_the_recent_figures(page, server):
    model = {
        "params": {"sensor_sd": 1},
        "initial": {"x": "normal(0, 1)"},
        "transition": {"x": "normal(x, 0.01)"},
        "observe": {"y": "normal(x, sensor_sd)"},
    }
    noise = np.random.default_rng(1).normal(size=600) * np.repeat([1, 5], [450, 150])
    session = server.create(model=model)
    last = send(server, session, [{"values": {"y": y}} for y in noise.tolist()])[-1]
    visit(page, session)
    (factors,) = named(traces(page, "Adapted", "data[0].x.at(-1) == 599"), "sensor y")
    assert (factors["y"][0], factors["y"][-1]) == (1, last["adapted"]["sensors"]["y"])
    expect(page.locator(".states .shapelayer path").last).to_be_attached()
    found = server.http.get(f"/v1/sessions/{session}/diagnostics").json()
    recent = found["sensors"]["y"]["recent"]["nis"]
    expect(page.locator(".diagnostics td small").nth(3)).to_have_text(f"{recent:.2f}")
    expect(page.locator(".advice .caution")).to_have_text(found["advice"])
