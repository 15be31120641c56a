"""Use the dashboard as a person would, in Chromium, against a real server that needs a key."""

import json

import pytest
from playwright.sync_api import expect

from tests.dashboard.conftest import KEY
from tests.dashboard.pages import (
    MARKUP,
    QUICK,
    box,
    enter_key,
    feed,
    press,
    start_page,
    tile,
    traces,
    upload,
    visit,
)


def test_the_charts_hold_the_servers_numbers(page, server):
    session = server.create(
        model="dpf-2d", seed=1, filter={"kind": "la-dpf"}, tuning={"params": {"z_var": [1, 100]}}
    )
    rows, replies = feed(server, session, 30)
    visit(page, session)
    low, high, truth, mean = traces(page, "States", "data[0].y.length == 30")[:4]
    assert mean["x"] == [reply["t"] for reply in replies]
    assert mean["y"] == pytest.approx([reply["mean"]["x"] for reply in replies])
    assert truth["y"] == pytest.approx([row["truth"]["x"] for row in rows])
    widths = [(b - a) / 3.92 for a, b in zip(low["y"], high["y"], strict=True)]
    assert widths == pytest.approx([reply["std"]["x"] for reply in replies])

    whole = "data[0].y.length == 30"
    assert traces(page, "ESS", whole)[0]["y"] == [reply["ess"] for reply in replies]
    shares = [trace["y"][-1] for trace in traces(page, "Outer states by Exp3", whole)]
    assert shares == replies[-1]["ordering"]["probabilities"]
    tuned = {trace["name"]: trace["y"][-1] for trace in traces(page, "Tuned by SPSA", whole)}
    assert tuned["z_var"] == replies[-1]["tuning"]["z_var"]
    track = {trace["name"]: trace for trace in traces(page, "Track", "data[2].x.length")}
    assert track["estimate"]["y"] == [replies[-1]["mean"]["z"]]
    assert len(track["particles"]["x"]) == 300

    errors = [
        row["truth"]["x"] - reply["mean"]["x"] for row, reply in zip(rows, replies, strict=True)
    ]
    rmse = (sum(error**2 for error in errors) / 30) ** 0.5
    expect(page.locator(".table tbody td").nth(3)).to_have_text(f"{rmse:#.3g}")
    for offset in range(50):  # A redraw clears the label until the pointer moves again.
        page.locator(".states .plot").hover(position={"x": 200 + offset, "y": 60})
        if "truth" in page.locator(".states .hoverlayer").text_content():
            break
    else:
        pytest.fail("pointing at the chart shows no label")
    box(page, "Plot").select_option("errors")
    assert traces(page, "States", "data[3].y[0] == 0")[2]["y"] == pytest.approx(errors)


def test_a_mistake_shows_at_its_equation_and_the_mended_model_runs(page, server):
    start_page(page, "")
    equation = box(page, "transition.x")
    equation.fill("x + normal(0, step_sdd)")
    problem = page.locator(".equation", has=equation).get_by_role("alert")
    expect(problem).to_contain_text("did you mean 'step_sd'")
    expect(problem.locator("mark")).to_have_text("step_sdd")
    press(page, "YAML or JSON")
    expect(page.locator(".editor > .alert mark")).to_have_text("step_sdd")
    press(page, "Equations")
    equation.fill("x + normal(0, step_sd)")
    box(page, "sensor_sd").check()
    box(page, "Name").fill("mine")
    press(page, "Start session")
    expect(page.get_by_text("No rows yet")).to_be_visible()
    info = server.http.get("/v1/sessions/mine").json()
    assert info["model"]["transition"] == {"x": "x + normal(0, step_sd)"}
    assert info["tuning"]["params"] == {"sensor_sd": [0.1, 10]}

    press(page, "Simulate")
    box(page, "Steps").fill("12")
    press(page, "Start")
    expect(page.locator(".feed")).to_contain_text("Tracked 12 rows of the simulation")
    assert len(traces(page, "Particle cloud", "data[0].x.length")[0]["x"]) == 300
    page.get_by_text("Edit a copy of the model").click()
    expect(equation).to_have_value("x + normal(0, step_sd)")


def test_the_form_keeps_every_built_in_model_whole(page, server):
    for item in server.http.get("/v1/models").json()["items"]:
        spec = server.http.get(f"/v1/models/{item['name']}").json()
        read = page.evaluate(
            """async (text) => {
                const editor = new (await import("./static/model-editor.js")).ModelEditor(() => {});
                editor.load(text);
                return [editor.element.querySelector("textarea").hidden, await editor.read()];
            }""",
            json.dumps(spec),
        )
        assert read == [True, {key: value for key, value in spec.items() if value}]


def test_an_unedited_built_in_keeps_its_name_and_bad_settings_are_explained(page, server):
    start_page(page, "dpf-2d")
    expect(page.locator("option[value=kalman]")).to_be_disabled()
    box(page, "Name").fill("named")
    box(page, "More settings").fill('{"gait": 0}')
    press(page, "Start session")
    expect(page.locator("form .alert")).to_contain_text("gait")
    box(page, "More settings").fill('{"late": 2}')
    page.locator("form select").first.select_option("dpf")
    press(page, "Start session")
    expect(page.get_by_text("No rows yet")).to_be_visible()
    info = server.http.get("/v1/sessions/named").json()
    assert (info["model"], info["late"], info["filter"]["kind"]) == ("dpf-2d", 2, "dpf")


def test_a_file_is_tracked_and_exported_or_its_fault_is_named(page, server):
    visit(page, server.create(**QUICK))
    table = "t;Sensor\n0;1,5\n2;2,5\n1;3,5\n"
    upload(page, "run.csv", table)
    expect(page.locator(".feed.failed")).to_contain_text("Sensor")
    upload(page, "run.csv", table, "y = Sensor")
    expect(page.locator(".feed")).to_contain_text(
        "Tracked 2 rows of run.csv. Refused 1, first line 4"
    )
    with page.expect_download() as download:
        press(page, "Export CSV")
    assert len(download.value.path().read_text().splitlines()) == 3


def test_what_users_wrote_stays_text(page, server):
    visit(page, server.create(**QUICK))
    upload(page, MARKUP, json.dumps({"values": {"y": 1, MARKUP: 2}}))
    expect(page.locator(".feed")).to_contain_text(f"Tracked 1 row of {MARKUP}")
    expect(page.locator("main img, main b")).to_have_count(0)
    start_page(page, "")
    box(page, "observe.y").fill(MARKUP)
    expect(page.locator(".equation pre")).to_have_text(MARKUP)
    expect(page.locator("main img, main b")).to_have_count(0)


def test_a_simulation_and_its_charts_go_on_after_the_server_is_killed(page, server):
    visit(page, server.create(**QUICK))
    press(page, "Simulate")
    box(page, "Steps").fill("30")
    page.locator("dialog select").select_option("5")
    press(page, "Start")
    expect(tile(page, "Rows")).not_to_have_text("0")
    server.kill()
    try:
        expect(tile(page, "Status")).to_have_text("offline")
        expect(page.locator("#connection")).to_have_text("Reconnecting")
    finally:
        server.start()
    expect(page.locator(".feed")).to_contain_text("Tracked 30 rows")
    assert traces(page, "States", "data[0].x.length >= 30")[0]["x"] == list(range(30))
    expect(page.locator("#connection")).to_have_text("Connected")


def test_a_long_session_opens_at_its_end_and_can_be_paused_reset_and_deleted(page, server):
    session = server.create(**QUICK, tuning={"proposal": "prior"})
    feed(server, session, 1200)
    visit(page, session)
    assert traces(page, "States", "data[0].x.at(-1) == 1199")[0]["x"] == list(range(900, 1200))
    press(page, "Pause")
    server.http.post(f"/v1/sessions/{session}/observations", json={})
    expect(page.locator("nav [aria-current]")).to_contain_text("1,201 rows")
    expect(tile(page, "Rows")).to_have_text("1,200")
    press(page, "Resume")
    expect(tile(page, "Rows")).to_have_text("1,201")

    page.get_by_role("button", name="Reset").evaluate("x => { x.click(); x.click() }")
    page.locator("dialog").first.wait_for()
    page.evaluate("fetch('/v1/sessions').then(x => x.text())")  # After both clicks' requests.
    expect(page.locator("dialog")).to_have_count(1)
    press(page, "Reset")
    expect(tile(page, "Status")).to_have_text("waiting")
    feed(server, session, 3)
    assert traces(page, "States", "data[0].x.length == 3")[0]["x"] == [0, 1, 2]
    press(page, "Delete")
    press(page, "Delete")
    expect(page.locator("nav").get_by_text(session)).to_have_count(0)
    assert server.http.get(f"/v1/sessions/{session}").status_code == 404


def test_a_session_that_comes_back_is_shown_again(page, server):
    visit(page, server.create(**QUICK, id="again"))
    server.http.delete("/v1/sessions/again")
    expect(page.get_by_role("heading", name="Not found")).to_be_visible()
    feed(server, server.create(**QUICK, id="again"), 2)
    expect(tile(page, "Rows")).to_have_text("2")


def test_a_wrong_key_is_refused_and_another_sees_none_of_the_sessions(page, server):
    session = server.create(**QUICK)
    expect(page.locator("nav").get_by_text(session)).to_be_visible()
    press(page, "API key")
    enter_key(page, "wrong")
    expect(page.locator("dialog")).to_contain_text("does not accept this key")
    with page.expect_event("load"):
        enter_key(page, "second-key")
    expect(page.locator("#connection")).to_have_text("Connected")
    page.locator(".brand").click()
    expect(page.get_by_text("No sessions yet")).to_be_visible()
    press(page, "API key")
    with page.expect_event("load"):
        enter_key(page, KEY)


def test_the_home_page_does_not_redirect_someone_who_has_just_left_it(page, server):
    server.create(**QUICK)
    page.evaluate("location.hash = '#/sessions/absent'")
    expect(page.get_by_role("heading", name="Not found")).to_be_visible()
    # replaceState stands for a navigation whose hashchange event is still on its way.
    address = page.evaluate("""() => new Promise((resolve) => {
        const watcher = new MutationObserver(() => resolve(location.hash));
        addEventListener("hashchange", () => {
            history.replaceState(null, "", "#/new");
            watcher.observe(document.getElementById("view"), { childList: true });
        }, { once: true });
        location.hash = "#/";
    })""")
    assert address == "#/new"
