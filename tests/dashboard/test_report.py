"""The page that `replay --plot` writes, in Chromium."""

import csv

import numpy as np
import pytest
from playwright.sync_api import expect

from nestrack_server.cli import main
from tests.dashboard.pages import MARKUP

MODEL = f"""
initial: {{x: "normal(0, 3)"}}
transition: {{x: "normal(x, 0.1)"}}
observe: {{'{MARKUP}': "normal(x, 1)"}}
outputs: {{above: x > 0}}
"""


def drawn(page, heading):
    plot = page.get_by_role("heading", name=heading, exact=True).locator("+ div .js-plotly-plot")
    found = plot.evaluate("plot => plot.data.map(({name, x, y}) => [name, {x, y}])")
    return plot, dict(found)


def test_the_report_has_advice_refusals_readings_outputs_and_both_estimates(tmp_path, browser):
    values = np.random.default_rng(1).normal(0, 1.6, 300).tolist()
    rows = [("t", MARKUP), *enumerate(values), (300, 900), (5, 0), (301, 0)]
    data, model, out, report = (tmp_path / x for x in ("a.csv", "m.yaml", "b.csv", "r.html"))
    with data.open("w", newline="") as file:
        csv.writer(file).writerows(rows)
    model.write_text(MODEL)
    command = ["replay", data, "--model", model, "--smooth", "--out", out]
    assert main([*map(str, command)]) == 0
    plain = out.read_text()
    assert main([*map(str, command), "--plot", str(report)]) == 0 and out.read_text() == plain
    lines = [line for line in csv.DictReader(plain.splitlines()) if line["x"]]

    with browser.new_page() as page:
        page.goto(report.as_uri())
        expect(page.locator(".advice").first).to_contain_text(MARKUP)
        expect(page.get_by_role("row").filter(has_text="before the newest")).to_contain_text("303")
        assert page.locator("img, b").count() == 0
        state = drawn(page, "x")[1]
        assert state["smoothed"]["y"] == [float(line["x"]) for line in lines]
        assert state["estimate"]["y"][0] == pytest.approx(0.9 * values[0])
        assert "95% band" not in drawn(page, "above")[1]

        plot, readings = drawn(page, f"Readings of {MARKUP}")
        assert readings["reading"]["y"] == pytest.approx([*values, 0])
        assert readings["set aside"]["x"] == [300] and readings["set aside"]["y"][0] < 10
        plot.locator(".updatemenu-button", has_text="Residuals").click()
        residuals = drawn(page, f"Readings of {MARKUP}")[1]["reading"]["y"]
        assert residuals[0] == pytest.approx(values[0] / 10**0.5)
