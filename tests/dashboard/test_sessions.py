"""Finding, changing and starting sessions in Chromium, without harm to any other."""

import pytest
from playwright.sync_api import expect

from tests.dashboard.pages import (
    QUICK,
    box,
    feed,
    info,
    press,
    start_page,
    traces,
    visit,
)

YAML = """# A comment.
initial:
  x: normal(0, 1)
params: {sd: 1e-1}
observe:
  on: normal(x, sd)
"""


@pytest.mark.parametrize("action", ["Reset", "Delete", "Simulate", "Upload file"])
def test_a_dialog_closes_when_its_session_is_left(page, server, action):
    first, second = server.create(**QUICK), server.create(**QUICK)
    visit(page, first)
    visit(page, second)
    press(page, action)
    expect(page.locator("dialog")).to_be_visible()
    page.go_back()
    expect(page.get_by_role("heading", name=first, exact=True)).to_be_visible()
    assert page.locator("dialog").count() == 0


def test_a_page_that_was_left_does_nothing_while_the_next_one_loads(page, server):
    first, second, held = server.create(**QUICK), server.create(**QUICK), []
    visit(page, first)
    place = page.get_by_role("button", name="Delete").bounding_box()
    page.route(f"**/v1/sessions/{second}", lambda route: held.append(route), times=1)
    with page.expect_request(f"**/v1/sessions/{second}"):
        page.locator("nav").get_by_text(second).click()
    page.mouse.click(place["x"] + 5, place["y"] + 5)
    assert page.locator("dialog").count() == 0
    held[0].continue_()
    expect(page.get_by_role("heading", name=second, exact=True)).to_be_visible()


def test_only_an_accepted_upload_resets_the_session(page, server):
    session = server.create(**QUICK)
    feed(server, session, 5)
    visit(page, session)
    for text, outcome, t in (("t,y\n0,1\n1,oops\n", "oops", 4), ("t,y\n0,1\n", "Tracked 1 row", 0)):
        press(page, "Upload file")
        box(page, "File").set_input_files({"name": "a", "mimeType": "", "buffer": text.encode()})
        box(page, "Reset the session first").check()
        press(page, "Upload")
        expect(page.locator(".feed")).to_contain_text(outcome)
        assert info(server, session)["latest"]["t"] == t


def test_the_search_finds_a_session_beyond_the_first_page(page, server):
    names = [f"van-{number:03}" for number in range(60)]
    for name in names:
        server.create(**QUICK, id=name, durable=False)
    search = box(page, "Search sessions")
    search.fill("VAN 059")
    expect(page.locator("nav strong")).to_have_text(["van-059"])
    search.fill("no such van")
    expect(page.locator("nav")).to_have_text("No session matches")
    search.fill("")
    expect(page.locator("nav strong")).to_have_count(50)
    for name in names:
        server.http.delete(f"/v1/sessions/{name}")


def test_a_model_in_yaml_starts_under_a_name_with_spaces(page, server):
    start_page(page, "")
    press(page, "YAML or JSON")
    text = box(page, "Model as YAML or JSON")
    text.fill(YAML + "observe: {}")
    expect(page.locator(".editor > .alert")).to_contain_text("line 7: 'observe' is given twice")
    text.fill(YAML)
    press(page, "Equations")
    expect(box(page, "observe.on")).to_have_value("normal(x, sd)")
    press(page, "YAML or JSON")
    expect(text).to_be_visible()
    expect(text).to_have_value(YAML)
    box(page, "Name").fill("my first tank")
    press(page, "Start session")
    expect(page.get_by_text("No rows yet")).to_be_visible()
    assert info(server, "my-first-tank")["model"]["params"] == {"sd": 0.1}


def test_on_a_phone_an_equation_has_the_width_of_the_page(page):
    start_page(page, "")
    page.set_viewport_size({"width": 360, "height": 700})
    widths = [
        box(page, label).bounding_box()["width"] for label in ("transition.x", "Name", "Seed")
    ]
    overall = page.evaluate("document.documentElement.scrollWidth")
    assert min(widths) > 290 and overall == 360


def test_outputs_are_plotted_and_separate_modes_are_drawn_apart(page, server):
    model = {
        "initial": {"x": "normal(0, 1)", "y": "normal(0, 4)"},
        "observe": {"height": "normal(abs(y), 0.3)"},
        "outputs": {"north": "y > 0"},
    }
    session = server.create(model=model, seed=1, filter={"kind": "bootstrap", "particles": 5000})
    path = f"/v1/sessions/{session}/observations"
    replies = server.http.post(path, json=[{"values": {"height": 4}}] * 2).json()
    visit(page, session)
    means = [reply["outputs"]["north"]["mean"] for reply in replies]
    assert traces(page, "Outputs", "data[0].y.length == 2")[-1]["y"] == means
    modes = traces(page, "Track", "data.at(-1).name == 'modes'")[-1]
    assert sorted(modes["y"]) == pytest.approx([-4, 4], abs=0.2)
