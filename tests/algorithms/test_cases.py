"""Small inputs with known answers. Each is a fault that users of particle filters have met."""

import json
from pathlib import Path

import pytest

from nestrack import RowError, Tracker

CASES = json.loads((Path(__file__).parent / "cases.json").read_text())
# The tolerances suit 50,000 independent particles.
FILTERS = {
    "default": {},
    "ukf": {"kind": "ukf"},
    "gaussian-sum": {"kind": "gaussian-sum"},
    "bootstrap": {"kind": "bootstrap", "particles": 50_000},
    "dpf": {"kind": "dpf", "outer": 50_000, "inner": 2},
    "la-dpf": {"kind": "la-dpf", "outer": 25_000, "inner": 2, "candidates": 2},
    "ea-rbpf": {"kind": "ea-rbpf", "outer": 50_000, "inner": 2},
}


def answer(tracker, row):
    try:
        return tracker.update(row)
    except RowError as error:
        return {"code": error.code}


@pytest.mark.parametrize("kind", FILTERS)
@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_case(case, kind):
    tracker = Tracker.from_settings(case["session"] | {"seed": 1, "filter": FILTERS[kind]})
    replies = [answer(tracker, row) for row in case["rows"]]
    for number, path, expected, tolerance in case["expect"]:
        value = replies[number]
        for part in path.split("."):
            value = value[part]
        assert value == (pytest.approx(expected, abs=tolerance) if tolerance else expected), path
