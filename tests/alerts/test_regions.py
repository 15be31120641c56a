"""The probability of being in a region, and of other conditions."""

import numpy as np
import pytest
import shapely
from scipy.stats import norm

from nestrack import ModelError, SettingsError, Tracker
from nestrack.alerts.conditions import read_conditions
from nestrack.alerts.geojson import read_regions
from nestrack.model import load_model
from nestrack.model.tapes.scalars import ScalarLayout
from nestrack.posterior.beliefs import Beliefs
from nestrack.posterior.expectations import Expectations
from tests.alerts.ships import star

PLANE = load_model({"initial": {"x": "normal(0, 1)", "y": "normal(0, 1)"}})


def box(*corners):
    return shapely.box(*corners).__geo_interface__


ISLANDS = shapely.MultiPolygon([star(300) - star(40, size=0.3), star(9, 3, 1, 0.5)])


def chances(texts, means, covariances, shape=ISLANDS, model=PLANE):
    regions = read_regions(Tracker(model.spec, regions={"zone": shape}).settings.regions)
    nodes = read_conditions(model, regions, {text: text for text in texts})
    scalars = np.zeros((len(means), len(ScalarLayout(model).places)))
    beliefs = Beliefs.of_gaussians(np.array(means, float), np.array(covariances, float), scalars)
    return Expectations(model, nodes).chances(beliefs)


def test_a_narrow_belief_agrees_with_shapely():
    places = np.random.default_rng(1).uniform(-2, 4, (20_000, 2))
    (found,) = chances(["zone(x, y)"], places, np.zeros((len(places), 2, 2)))
    assert found.sum() > 1000
    assert np.array_equal(found, shapely.contains_xy(ISLANDS, *places.T))


def test_wide_beliefs_agree_with_sampling():
    rng, count = np.random.default_rng(2), 60
    means = rng.uniform(-1.5, 1.5, (count, 2))
    roots = rng.normal(size=(count, 2, 2)) * 10 ** rng.uniform(-2, 0.5, (count, 1, 1))
    roots[::10, :, 1] = 0  # A belief that lies on a line.
    x, y = (means[:, :, None] + roots @ rng.normal(size=(2, 20_000))).transpose(1, 0, 2)
    inside = shapely.contains_xy(ISLANDS, x, y)
    truths = {
        "zone(x, y)": inside,
        "1 - zone(x, y)": ~inside,
        "zone(x, y)*(x > 0.2)": inside & (x > 0.2),
        "zone(x, y) + (hypot(x, y) < 0.2)": inside | (np.hypot(x, y) < 0.2),
        "zone(x*y, y)": shapely.contains_xy(ISLANDS, x * y, y),
        "-0.5 < x - y < 1": (x - y > -0.5) & (x - y < 1),
        "where(x > 0, sin(3*y), x^2/(y + 2)) > 0.3": np.where(x > 0, np.sin(3 * y), x**2 / (y + 2))
        > 0.3,
    }
    found = chances(truths, means, roots @ roots.transpose(0, 2, 1))
    for row, (text, truth) in zip(found, truths.items(), strict=True):
        assert abs(row - truth.mean(axis=1)).max() < 0.02, text
    alone = chances(truths, means[7:8], (roots @ roots.transpose(0, 2, 1))[7:8])
    assert np.array_equal(alone[:, 0], found[:, 7])


@pytest.mark.parametrize("mean", [(0, 0), (1, 0), (2, 1), (0, 0.5), (1, 0.5), (2.5, -0.3)])
def test_a_rectangle_is_exact_also_from_its_corners_and_edges(mean):
    x, y = norm(mean[0], 0.7), norm(mean[1], 0.2)
    found = chances(["zone(x, y)"], [mean], [np.diag([0.49, 0.04])], box(0, 0, 2, 1))
    assert found[0, 0] == pytest.approx((x.cdf(2) - x.cdf(0)) * (y.cdf(1) - y.cdf(0)), abs=2e-5)


def test_overlapping_parts_count_once():
    parts = [box(0, 0, 2, 2)["coordinates"], box(1, 0, 3, 2)["coordinates"]]
    shape = {"type": "MultiPolygon", "coordinates": parts}
    assert chances(["zone(x, y)"], [(1.5, 0)], [np.eye(2) / 100], shape) == pytest.approx(0.5, 1e-4)


def test_longitude_goes_round_the_earth():
    model = load_model({"initial": {"lon": "normal(0, 1)", "lat": "normal(0, 1)"}})
    means, covariances = [(-180, 0), (-175, 0), (175, 0)], [np.eye(2) / 100] * 3
    found = chances(["zone(lon, lat)"], means, covariances, box(170, -5, 180, 5), model)
    assert found[0] == pytest.approx([0.5, 0, 1], abs=1e-4)


def polygon(*rings):
    return {"regions": {"port": {"type": "Polygon", "coordinates": list(rings)}}}


SQUARE = [[0, 0], [4, 0], [4, 4], [0, 4], [0, 0]]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (polygon(SQUARE[:-1]), r"regions.port.coordinates.0: the ring is open"),
        (polygon([[0, 0], [2, 2], [2, 0], [0, 2], [0, 0]]), r"crosses itself at \[1, 1\]"),
        (polygon(SQUARE, [[5, 5], [6, 5], [6, 6], [5, 5]]), "a hole lies outside"),
        (polygon([[0, 0], [1, "a"], [1, 1], [0, 0]]), r"coordinates.0.1: must be a position"),
        (polygon([[0, 0], [1, np.nan], [1, 1], [0, 0]]), "coordinates.0.1: must be a position"),
        (polygon(SQUARE * 10_001), "50,005 vertices; the limit is 50,000"),
        (polygon(*SQUARE), "must be a ring"),
        ({"regions": {"port": box(37, -122.5, 38, -122)}}, "regions.port: .*latitude.*swapped"),
        ({"regions": {"port": {"type": "Point"}}}, "regions.port.type"),
        ({"regions": {"lat": box(0, 0, 1, 1)}}, "already has this name"),
        ({"regions": {"my port": box(0, 0, 1, 1)}}, "regions.my port: a name must"),
        ({"alerts": {"a": {}}}, "alerts.a: a rule needs exactly one"),
        ({"alerts": {"a": {"silent": 5, "chance": 0.9}}}, "only with `when`"),
        ({"alerts": {"a": {"when": "1 > 0"}}}, "alerts.a.when: reads nothing"),
        ({"alerts": {"a": {"when": "lat > normal(0, 1)"}}}, "alerts.a.when, position 6"),
        ({"alerts": {"a": {"sensor": "latt"}}}, "alerts.a.sensor: .*did you mean 'lat'"),
        (
            polygon(SQUARE) | {"alerts": {"a": {"when": "prot(lon, lat)"}}},
            "alerts.a.when, position 0: unknown function 'prot'; did you mean 'port'",
        ),
        ({"alerts": {str(n): {"silent": 1} for n in range(1001)}}, "at most 1000"),
    ],
)
def test_bad_input_says_where(settings, message):
    with pytest.raises((SettingsError, ModelError), match=message):
        Tracker("gps", **settings)
