"""Distances between sensors and states, as found in the equations."""

import numpy as np

from benchmarks.large_models import lorenz96, plate
from nestrack.algorithms.ensemble.locality import Locality
from nestrack.model import load_model

SIZE = 60


def _heard(spec, radius):
    """Return each state's distance from each sensor in its reach, and the hubs."""
    model = load_model(spec)
    locality = Locality(model)
    order, _, (starts, targets, distances, _) = locality.reach(radius, 60)
    sensors = np.array(model.observations)[order[targets]].tolist()
    heard = {
        name: dict(zip(sensors[first:last], distances[first:last].tolist(), strict=True))
        for name, first, last in zip(model.columns, starts, starts[1:], strict=False)
    }
    return heard, [name for name, hub in zip(model.columns, locality.hubs, strict=True) if hub]


def _chain(extra="", **sections):
    spec = {
        "indices": {"k": SIZE},
        "initial": {"x[k]": "normal(0, 1)"},
        "transition": {"x[k]": f"normal(0.5*x[k] + 0.3*x[max(k - 1, 0)]{extra}, 1)"},
        "observe": {"y[k]": "normal(x[k], 1)"},
    }
    return spec | {name: spec.get(name, {}) | more for name, more in sections.items()}


NEAR_THE_MIDDLE = {"y[28]": 2, "y[29]": 1, "y[30]": 0, "y[31]": 1, "y[32]": 2}


def test_a_step_is_what_a_rate_reads_however_many_stages_solve_it():
    heard, hubs = _heard(lorenz96(SIZE, 0, 1).spec, 3)
    assert heard["x[0]"] == {"y[0]": 0, "y[1]": 1, "y[2]": 2, "y[29]": 1, "y[28]": 2}
    assert not hubs


def test_on_a_grid_the_distance_is_that_along_its_lines():
    spec = plate(7, 0, 1, sensors=1).spec | {"observe": {"y": "normal(c24, 1)"}}
    heard, _ = _heard(spec, 4)
    for cell in range(49):
        distance = abs(cell // 7 - 3) + abs(cell % 7 - 3)
        assert heard[f"c{cell}"] == ({"y": distance} if distance < 4 else {})


def test_a_state_that_all_read_hears_every_sensor_and_brings_nothing_near():
    heard, hubs = _heard(_chain(" + sin(push)", initial={"push": "normal(0, 1)"}), 3)
    assert hubs == ["push"] and len(heard["push"]) == SIZE
    assert heard["x[30]"] == NEAR_THE_MIDDLE


def test_a_mean_field_brings_nothing_near():
    heard, hubs = _heard(_chain(" + 0.001*total", let={"total": "sum(k, x[k])"}), 3)
    assert heard["x[30]"] == NEAR_THE_MIDDLE and not hubs


def test_a_reading_of_the_total_reaches_all_and_brings_nothing_near():
    heard, _ = _heard(_chain(observe={"all": "normal(sum(k, x[k]), 1)"}), 3)
    assert heard["x[30]"] == NEAR_THE_MIDDLE | {"all": 0}
