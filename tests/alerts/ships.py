"""The real ships of the Solent, and fences for them. The benchmark uses these too."""

import csv
from collections import defaultdict

import numpy as np
import shapely

from nestrack import Tracker
from tests.external import recording

METRE = 1 / 111_000


def fixes():
    with (recording("solent-ais") / "fixes.csv").open() as file:
        return [
            {
                "key": x["key"],
                "t": float(x["t"]),
                "values": {k: float(x[k]) for k in ("lat", "lon")},
            }
            for x in csv.DictReader(file)
        ]


def star(count, x=0.0, y=0.0, size=1.0, seed=0):
    """Return a ragged polygon with seven arms."""
    angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
    ragged = np.random.default_rng(seed).uniform(0, 0.1, count)
    radii = size * (1 + 0.3 * np.sin(7 * angles) + ragged)
    return shapely.Polygon(np.c_[x + radii * np.cos(angles), y + radii * np.sin(angles)])


def harbour():
    """Return a polygon with two holes, whose borders many of the ships cross."""
    holes = star(100, -1.11, 50.79, 0.004) | star(100, -1.10, 50.778, 0.004)
    return star(800, -1.11, 50.785, 0.03) - holes


def membership(rows, **params):
    """Return each row's chance of being in the harbour, and the mean and covariance of lon, lat."""
    from nestrack.alerts.conditions import read_conditions
    from nestrack.alerts.geojson import read_regions
    from nestrack.model.tapes.scalars import ScalarLayout
    from nestrack.posterior.beliefs import Beliefs
    from nestrack.posterior.expectations import Expectations

    tracker = Tracker("gps", params=params, fleet={}, covariance=True, regions={"h": harbour()})
    replies, model = tracker.update_many(rows), tracker.model
    nodes = read_conditions(model, read_regions(tracker.settings.regions), {"h": "h(lon, lat)"})
    means = np.array([list(reply["mean"].values()) for reply in replies])
    covariances = np.array([reply["cov"] for reply in replies])
    scalars = np.zeros((len(rows), len(ScalarLayout(model).places)))
    chances = Expectations(model, nodes).chances(Beliefs.of_gaussians(means, covariances, scalars))
    at = [model.states.index("lon"), model.states.index("lat")]
    return chances[0], means[:, at], covariances[:, at][:, :, at]


def moored(rows):
    """Return the rows of each ship that has many fixes and stays within 30 m."""
    by_key = defaultdict(list)
    for row in rows:
        by_key[row["key"]].append(row)
    return [x for x in by_key.values() if len(x) >= 20 and np.ptp(_places(x), 0).max() < 30 * METRE]


def _places(rows):
    return np.array([[row["values"]["lon"], row["values"]["lat"]] for row in rows])


def chatter(rows):
    """Return the crossings of a ship's raw fixes, and its events, on a fence through its berth."""
    places = _places(rows)
    lon, lat = places.mean(axis=0)
    fence = shapely.box(lon - 0.01, lat, lon + 0.01, lat + 0.01)
    raw = np.count_nonzero(np.diff(shapely.contains_xy(fence, *places.T), prepend=False))
    alerts = {"inside": {"when": "fence(lon, lat)"}}
    tracker = Tracker("gps", seed=1, fleet={}, regions={"fence": fence}, alerts=alerts)
    tracker.update_many(rows)
    return raw, tracker.event_count
