"""What a newcomer runs into: resets, exports, copies, drafts, refusals and small screens."""

import csv
import json

import pytest
from playwright.sync_api import expect

from tests.dashboard.pages import (
    PHONE,
    QUICK,
    box,
    cut_off,
    exported,
    info,
    press,
    send,
    start_page,
    tile,
    traces,
    upload,
    visit,
)

WALK = {
    "params": {"sd": 1, "gains": [1, 2]},
    "initial": {"x": "normal(0, 100)"},
    "transition": {"x": "normal(x, 1)"},
    "observe": {"y": "normal(gains[0]*x, sd)"},
}


def rows(times, y, **fields):
    return [{"t": t, "values": {"y": y + t % 2}, "truth": {"x": 0}, **fields} for t in times]


def test_a_reset_starts_the_charts_again_and_exports_hold_what_is_on_show(page, server):
    session = server.create(model=WALK)
    send(server, session, rows(range(4), 50))
    assert "Loading" in server.http.get("/").text
    held = []
    page.route("**/diagnostics*", lambda route: held.append(route), times=1)
    with page.expect_request("**/diagnostics*"):
        visit(page, session)
    traces(page, "States", "data[0].x.length == 4")
    expect(page.locator(".advice")).to_have_text("Loading")
    held[0].continue_()
    text = "t,y,truth_x\n10,0,0\n11,1,0\n12,0,0\n"
    path = f"/v1/sessions/{session}"
    replies = server.http.post(f"{path}/observations?reset=true", content=text).json()
    assert traces(page, "States", "data[0].x.at(-1) == 12")[0]["x"] == [10, 11, 12]
    rmse = (sum(reply["mean"]["x"] ** 2 for reply in replies) / 3) ** 0.5
    expect(page.locator(".table tbody td").nth(3)).to_have_text(f"{rmse:.3f}")

    box(page, "Smoothed").check()
    lines = list(csv.DictReader(exported(page, lambda: press(page, "Export CSV")).splitlines()))
    smoothed = server.http.get(f"{path}/smoothed").json()["items"]
    assert [float(line["x"]) for line in lines] == [item["mean"]["x"] for item in smoothed]
    assert [line["run"] for line in lines] == list("1111222")
    expect(page.locator(".settings dt:text-is('Late rows') + dd")).to_have_text("refused")
    assert "{" not in page.locator(".settings").inner_text()


def test_a_fleet_keeps_its_filter_and_a_members_reset_stays_on_its_own_page(page, server):
    session = server.create(model=WALK, fleet={})
    for key in ("a", "b", "wild"):
        send(server, session, rows(range(1_700_000_000, 1_700_000_020), 1, key=key))
    assert send(server, session, rows([1_700_000_020], 9e3, key="wild"))[0]["status"] != "ok"
    visit(page, session)
    members = page.locator(".members tbody a")
    box(page, "Status of members").select_option("not ok")
    expect(members).to_have_text(["wild"])
    members.click()
    traces(page, "States", "data[0].x.length == 21")
    press(page, "Reset")
    press(page, "Reset")
    expect(page.locator(".feed")).to_contain_text("wild is back at its prior")
    expect(page.locator(".states .placeholder")).to_have_text("Waiting for rows")
    page.go_back()
    expect(box(page, "Status of members")).to_have_value("not ok")
    box(page, "Status of members").select_option("")
    members.first.click()
    traces(page, "States", "data[0].x.length == 20")
    expect(page.locator(".feed")).to_be_hidden()

    page.go_back()
    expect(tile(page, "Rows a second")).to_have_text("0")
    page.route("**/v1/**", lambda route: route.abort())
    try:
        expect(tile(page, "Most members")).to_have_text("offline")
        expect(tile(page, "Rows a second")).to_have_text("–")
    finally:
        page.unroute_all()


def test_a_copy_keeps_parameters_and_the_fleet(page, server):
    session = server.create(model=WALK, fleet={"idle": 60}, late=3)
    server.http.patch(f"/v1/sessions/{session}", json={"params": {"sd": 4, "gains[1]": 5}})
    visit(page, session)
    page.get_by_text("Edit a copy of the model").click()
    expect(box(page, "params.sd")).to_have_value("4")
    box(page, "Name").fill("copied")
    press(page, "Start session")
    expect(tile(page, "Members")).to_have_text("0")
    copy = info(server, "copied")
    assert copy["model"]["params"] == {"sd": 4, "gains": [1, 5]}
    assert (copy["fleet"]["idle"], copy["late"]) == (60, 3)


def test_targets_are_set_up_and_copied_without_json(page, server):
    start_page(page, "constant-velocity")
    page.get_by_label("Several targets in clutter").check()
    box(page, "False detections a scan").fill("4")
    box(page, "Name").fill("crowd")
    press(page, "Start session")
    expect(page.locator("form .alert")).to_contain_text("Say where false detections lie")
    for name in ("zx", "zy"):
        box(page, f"Where a false {name} lies").fill("-50 to 50")
    press(page, "Start session")
    expect(box(page, "late, in seconds")).to_be_visible()
    expect(box(page, "gate")).to_have_count(0)
    box(page, "sensor_sd").fill("2")
    press(page, "Apply")
    expect(page.locator(".parameters")).to_contain_text("In force")
    page.get_by_text("Edit a copy of the model").click()
    box(page, "Name").fill("crowd-2")
    press(page, "Start session")
    expect(page.get_by_role("heading", name="crowd-2")).to_be_visible()
    first, copy = info(server, "crowd"), info(server, "crowd-2")
    everywhere = dict.fromkeys(("zx", "zy"), "uniform(-50, 50)")
    assert first["targets"]["clutter"] == {"rate": 4, "observe": everywhere}
    for key in ("model", "params", "targets"):
        assert copy[key] == first[key]


def test_a_pasted_model_outlasts_the_picker_and_the_page_and_its_faults_have_lines(page, server):
    start_page(page, "")
    press(page, "YAML or JSON")
    text, marked = box(page, "Model as YAML or JSON"), page.locator(".line-numbers mark")
    text.fill('{"initial": {"x": 0,\n"x": 1},\n"observe": {"y": "normal(x, 1)"}}')
    expect(page.locator(".editor > .alert")).to_contain_text("line 2: 'x' is given twice")
    expect(marked).to_have_text("2")
    pasted = "# Mine\ninitial:\n  x: normal(0, 1)\nobserve:\n  y: normal(z, 1)"
    text.fill(pasted)
    expect(marked).to_have_text("5")
    assert page.locator(".line-numbers").inner_text().split() == list("12345")

    draft = box(page, "Start from").input_value()
    box(page, "Start from").select_option("radar")
    expect(page.locator(".verdict")).to_have_text("Valid")
    box(page, "Start from").select_option(draft)
    expect(text).to_have_value(pasted)
    visit(page, server.create(**QUICK))
    page.get_by_role("link", name="New session").click()
    expect(text).to_have_value(pasted)


def test_a_refused_upload_leaves_a_simulation_running_and_can_skip_its_bad_row(page, server):
    session = server.create(model=WALK)
    visit(page, session)
    press(page, "Simulate")
    page.locator("dialog select").select_option("5")
    press(page, "Start")
    expect(page.locator("dialog")).to_have_count(0)
    upload(page, "run.csv", "t,y\n2000,1\n2001,oops\n1,1\n2003,1\n")
    expect(page.locator(".feed")).to_contain_text("line 3: 'oops'")
    expect(page.locator(".feed")).to_contain_text("Simulating")
    with server.socket(f"/v1/sessions/{session}/watch") as socket:
        assert json.loads(socket.recv(60))["t"] < 1000
    press(page, "Skip such rows")
    expect(page.locator(".feed")).to_contain_text("Refused 1, first line 4")
    expect(page.locator(".feed")).to_contain_text("The simulation was stopped")
    estimates = server.http.get(f"/v1/sessions/{session}/estimates").json()["items"]
    before = next(item["index"] for item in estimates if item["t"] == 2000)
    expect(page.locator(".refused tbody td").first).to_have_text(str(before))


@pytest.mark.parametrize("fleet", [{}, None])
def test_no_column_is_cut_off_and_a_phone_folds_the_sidebar_away(page, server, fleet):
    session = server.create(model="constant-velocity", fleet=fleet)
    values = {"zx": -1.2345678, "zy": 5.2345678}
    named = {"key": "a rather long name of a ship"} if fleet is not None else {}
    fixes = [{"t": 1.7e9 + t, "values": values, "truth": {"x": -1}, **named} for t in range(9)]
    send(server, session, [*fixes, fixes[0]])
    visit(page, session)
    page.locator(".members tbody tr" if named else ".diagnostics tbody tr").first.wait_for()
    page.locator(".refused tbody tr").wait_for()
    assert not cut_off(page)
    page.set_viewport_size(PHONE)
    assert page.locator(".sidebar").bounding_box()["height"] < 60
    page.wait_for_function("() => document.documentElement.scrollWidth == innerWidth")
    assert not cut_off(page)
    press(page, "Sessions")
    expect(page.locator("nav").get_by_text(session)).to_be_visible()
