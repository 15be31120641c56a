"""Does the dashboard stay as light late in a long stream as early in it?

    python -m benchmarks.dashboard [--rows 60000] [--rate 1000] [--members 10000] [--map]

Streams rows at a steady rate to a session that Chromium shows, and reports on each third. With
`--members` the session is a fleet of that many, whose rows come in turn. `--map` puts them
on the map, with tiles from a server on loopback.
"""

import argparse
import json
import random
import tempfile
import time

from nestrack_client import Client
from tests.dashboard.browser import chromium
from tests.dashboard.pages import tile
from tests.dashboard.tiles import TileServer
from tests.servers import Server

MODEL = "constant-velocity"
BATCH = 50
TRACED = ["disabled-by-default-devtools.timeline", "__metadata"]


def longest_task(trace):
    """Return the most milliseconds of CPU time for which the page didn't respond."""
    events = json.loads(trace)["traceEvents"]
    own = {x["tid"] for x in events if x.get("args", {}).get("name") == "CrRendererMain"}
    return max(x.get("tdur", 0) for x in events if x["name"] == "RunTask" and x["tid"] in own) / 1e3


def fleet_rows(members, count, on_map):
    gauss = random.Random(1).gauss
    places = [(gauss(0, 8), gauss(0, 8)) for _ in range(members)]

    def values(x, y):
        if on_map:
            return {"lon": gauss(x / 100, 5e-5), "lat": gauss(y / 100, 5e-5)}
        return {"zx": gauss(x, 1), "zy": gauss(y, 1)}

    return [
        {"key": f"van {number % members}", "values": values(x, y)}
        for number in range(count)
        for x, y in [places[number % members]]
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=60_000)
    parser.add_argument("--rate", type=float, default=1000, help="rows a second")
    parser.add_argument("--span", default="10000", help="rows on show")
    parser.add_argument("--members", type=int, default=0)
    parser.add_argument("--map", action="store_true", help="with --members")
    options = parser.parse_args()
    with (
        tempfile.TemporaryDirectory() as folder,
        TileServer() as tiles,
        Server(folder, "--tiles", tiles.template) as server,
        Client(server.url) as client,
        chromium() as browser,
    ):
        fleet = {"fleet": {}} if options.members else {}
        model = "gps" if fleet and options.map else MODEL
        session = client.create_session(model, id="long", filter={"kind": "kalman"}, **fleet)
        if fleet:
            rows = fleet_rows(options.members, options.rows // 3, options.map)
            session.send(rows[: options.members])
        else:
            rows = [
                {"values": row["values"], "truth": row["truth"]}
                for row in client.simulate(MODEL, steps=options.rows // 3)
            ]
        page = browser.new_page(viewport={"width": 1440, "height": 900})
        page.goto(server.url)
        if not fleet:
            page.get_by_label("Rows on show").select_option(options.span)
        page.locator(".js-plotly-plot, .map[data-view]" if fleet else ".summary").first.wait_for()
        tools = page.context.new_cdp_session(page)
        tools.send("Performance.enable", {"timeDomain": "threadTicks"})

        def metrics():
            return {x["name"]: x["value"] for x in tools.send("Performance.getMetrics")["metrics"]}

        print("   rows  rows/s  page's CPU share  longest task   behind   heap  DOM nodes")
        for _ in range(3):
            browser.start_tracing(page=page, categories=TRACED)
            before, start = metrics(), time.monotonic()
            for place in range(0, len(rows), BATCH):
                time.sleep(max(0, start + place / options.rate - time.monotonic()))
                index = session.send(rows[place : place + BATCH])[-1].index
            seconds = time.monotonic() - start
            busy = (metrics()["TaskDuration"] - before["TaskDuration"]) / seconds
            shown = int(tile(page, "Rows").inner_text().replace(",", ""))
            pause = longest_task(browser.stop_tracing())
            tools.send("HeapProfiler.collectGarbage")
            after, rate = metrics(), len(rows) / seconds
            print(
                f"{index:7} {rate:7.0f} {busy:17.0%} {pause:11.0f} ms"
                f" {(index - shown) / rate:5.1f} s {after['JSHeapUsedSize'] / 1e6:3.0f} MB"
                f" {after['Nodes']:10.0f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
