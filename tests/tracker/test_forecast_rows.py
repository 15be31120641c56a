"""Forecasts along known inputs."""

import math

import pytest

from nestrack import NestrackError, Tracker
from nestrack_client import Client
from nestrack_server.protocol.messages import ForecastPath
from tests.servers import Server

HEATED = {
    "inputs": {"power": 0, "spot": None},
    "attributes": {"sd": 0.5},
    "initial": {"heat": "normal(10, 2)"},
    "rates": {"heat": "power - 0.1*heat"},
    "diffusion": {"heat": 0.3},
    "jumps": {"heat": "boost"},
    "observe": {"y": "normal(2*heat + power, sd)", "far": "normal(heat - spot, 1)"},
    "outputs": {"hot": "heat > 20"},
}
PLAN = [
    {"t": 1, "values": {"power": 3}},
    {"t": 11, "values": {"boost": 5, "sd": 4}},
    {"values": {"power": 0, "y": 1e3}},
]


def started(**settings):
    tracker = Tracker(HEATED, seed=1, **settings)
    tracker.update({"t": 0, "values": {"y": 21}})
    return tracker


@pytest.mark.parametrize(("kind", "error"), [("kalman", 1e-12), ("ukf", 1e-9), ("bootstrap", 0.1)])
def test_a_path_is_what_the_same_rows_would_give(kind, error):
    tracker, twin = started(filter={"kind": kind}), started()
    before, items = tracker.snapshot(), tracker.forecast(rows=PLAN)
    assert tracker.snapshot() == before
    for item, row, power, sd in zip(items, PLAN, (3, 3, 0), (0.5, 4, 0.5), strict=True):
        sent = twin.update(row | {"values": row["values"] | {"y": None}})
        mean, std = sent["mean"]["heat"], sent["std"]["heat"]
        assert (item["t"], list(item["readings"])) == (sent["t"], ["y"])
        assert (item["mean"]["heat"], item["std"]["heat"]) == pytest.approx((mean, std), abs=error)
        reading = {"mean": 2 * mean + power, "std": math.hypot(2 * std, sd)}
        assert item["readings"]["y"] == pytest.approx(reading, abs=2 * error)
        assert item["outputs"]["hot"] == pytest.approx(sent["outputs"]["hot"], abs=0.01)


def test_counts_are_expected_per_report():
    spec = {
        "initial": {"new": 0, "dead": 0},
        "rates": {"new": 9, "dead": 1},
        "accumulators": {"new": "cases", "dead": "deaths"},
        "observe": {"cases": "poisson(new)", "deaths": "poisson(dead)"},
    }
    rows = [{"values": {"deaths": None} if day % 4 == 0 else {}} for day in range(7)]
    readings = [item["readings"] for item in Tracker(spec).forecast(rows=rows)][1:]
    assert [x["cases"] for x in readings] == [pytest.approx({"mean": 9, "std": 3})] * 6
    assert [x["deaths"]["mean"] for x in readings] == pytest.approx([1, 2, 3, 4, 1, 2])


@pytest.mark.parametrize(
    ("asked", "words"),
    [
        ({"rows": [{"t": 5}, {"t": 4}]}, "rows.1: t=4 is before 5"),
        ({"rows": [{"values": {"power": "high"}}]}, "rows.0: values.power"),
        ({"rows": [{}] * 10_001}, "at most 10,000"),
        ({"rows": [], "horizon": 1}, "either a horizon or rows"),
    ],
)
def test_bad_plans_are_refused(asked, words):
    with pytest.raises(NestrackError, match=words):
        started().forecast(**asked)


def test_a_misspelt_input_is_named():
    assert started().forecast(rows=[{"values": {"powr": 1}}])[0]["ignored"] == ["powr"]


def test_a_server_gives_a_members_path(tmp_path):
    with Server(tmp_path) as server, Client(server.url) as client:
        fleet = client.create_session(HEATED, fleet={}, seed=1)
        fleet.update(key="a", t=0, y=21)
        items = fleet.forecast(rows=PLAN, key="a")
        refused = server.http.post(f"/v1/sessions/{fleet.id}/forecast", json={"rows": PLAN})
    assert items == started().forecast(rows=PLAN)
    assert ForecastPath(items=items).model_dump(exclude_unset=True) == {"items": items}
    assert refused.is_client_error and "key" in refused.json()["detail"]
