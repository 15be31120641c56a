"""The built-in `gps`, on fixes as receivers, phones and ships really send them."""

import numpy as np
import pytest

from nestrack import Tracker, track

EARTH = 6_371_000
DEGREE = np.radians(EARTH)


def metres(result, lat, lon):
    a, b, c, d = map(np.radians, (result.mean["lat"], result.mean["lon"], lat, lon))
    chord = np.sin((a - c) / 2) ** 2 + np.cos(a) * np.cos(c) * np.sin((b - d) / 2) ** 2
    return 2 * EARTH * np.arcsin(np.sqrt(chord))


def drive(speed=12.0, dt=1.0, count=200, lon=11.0):
    """Return fixes good to 5 m along a bend, their speeds and courses, and the true places."""
    rng, t = np.random.default_rng(0), dt * np.arange(count)
    course = 1.0 + 2 * t / t[-1]
    place = np.cumsum(speed * dt * np.exp(1j * (course - 1 / (count - 1))))
    seen = place + rng.normal(0, 5, count) + 1j * rng.normal(0, 5, count)
    velocity = speed * np.exp(1j * course) + rng.normal(0, 0.2, (count, 2)) @ [1, 1j]

    def degrees(x):
        return 48 + x.real / DEGREE, lon + x.imag / DEGREE / np.cos(np.radians(48))

    fixes = {"t": t, **dict(zip(("lat", "lon"), degrees(seen), strict=True))}
    doppler = {"speed": abs(velocity), "course": np.angle(velocity, deg=True) % 360}
    return fixes, doppler, degrees(place)


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


@pytest.mark.parametrize(
    ("given", "gain"), [(["speed", "course"], 0.6), (["speed"], 0.92), (["course"], 0.92)]
)
def test_speed_and_course_sharpen_the_track(given, gain):
    fixes, doppler, truth = drive()
    plain, sharp = track("gps", fixes), track("gps", fixes | {x: doppler[x] for x in given})
    assert rms(metres(sharp, *truth)) < gain * rms(metres(plain, *truth))
    assert np.mean(abs(sharp.mean["lat"] - truth[0]) < 2 * sharp.std["lat"]) > 0.85
    assert not any("set aside" in text for text in sharp.diagnostics["advice"])


@pytest.mark.parametrize(("speed", "dt"), [(12, 1), (1.4, 1), (6, 10)])
@pytest.mark.parametrize(("unit", "factor"), [("knots", 1.944), ("km/h", 3.6)])
def test_a_speed_in_another_unit_changes_nothing_and_is_named(unit, factor, speed, dt):
    fixes, doppler, _ = drive(speed, dt)
    plain = track("gps", fixes)
    wrong = track("gps", fixes | doppler | {"speed": factor * doppler["speed"]})
    assert metres(wrong, plain.mean["lat"], plain.mean["lon"]).max() < 0.01
    (advice,) = [text for text in wrong.diagnostics["advice"] if text.startswith("speed")]
    assert unit in advice


@pytest.mark.parametrize("kind", ["ukf", "bootstrap"])
def test_other_filters_take_an_unused_speed_too(kind):
    fixes, doppler, truth = drive(count=30)
    data = fixes | doppler | {"speed": 3.6 * doppler["speed"]}
    result = track("gps", data, filter={"kind": kind}, params={"start_speed_sd": 15})
    assert metres(result, *truth).max() < 20 and set(result.status) == {"ok"}


def test_a_stated_accuracy_is_that_of_one_fix():
    tracker = Tracker("gps")
    rows = [{"lat": 48, "lon": 11, "accuracy": 900}, {"lat": 48, "lon": 11}]
    sds = [tracker.update({"values": values})["std"]["lat"] * DEGREE for values in rows]
    assert sds == pytest.approx([900, 5], rel=0.03)


@pytest.mark.parametrize(
    "missing", [{"lat": 91, "lon": 181}, {"lon": 181}, {"lat": 1e9, "lon": 1e9}]
)
def test_impossible_fixes_are_not_followed(missing):
    fixes, _, truth = drive(5, 10, 50)
    for name, value in missing.items():
        fixes[name][20:26] = value
    assert metres(track("gps", fixes), *truth).max() < 200


@pytest.mark.parametrize("west", [0, 360])
@pytest.mark.parametrize("smooth", [False, True])
def test_longitudes_are_reported_within_180(west, smooth):
    fixes, _, truth = drive(lon=179.99)
    fixes["lon"] = np.where(fixes["lon"] > 180, fixes["lon"] - west, fixes["lon"])
    result = track("gps", fixes, smooth)
    assert abs(result.mean["lon"]).max() <= 180 and metres(result, *truth).max() < 15


def test_a_forecast_crosses_the_antimeridian():
    tracker = Tracker("gps")
    for t in range(5):
        tracker.update({"t": t, "values": {"lat": 0, "lon": 179.99 + 0.001 * t}})
    assert tracker.forecast(10)["mean"]["lon"] == pytest.approx(-179.996, abs=2e-4)


@pytest.mark.parametrize(("pole", "miss"), [(1, 20_000), (1, 300), (-1, 0)])
def test_a_flight_passes_a_pole(pole, miss):
    rng, t = np.random.default_rng(0), np.arange(0.0, 600, 10)
    path = 250 * (t - 303) + 1j * miss
    seen = path + rng.normal(0, 5, (len(t), 2)) @ [1, 1j]

    def degrees(x):
        return pole * (90 - abs(x) / DEGREE), np.angle(x, deg=True)

    result = track("gps", {"t": t, **dict(zip(("lat", "lon"), degrees(seen), strict=True))})
    assert metres(result, *degrees(path)).max() < 25 and set(result.status) == {"ok"}


@pytest.mark.parametrize("fleet", [None, {}])
def test_an_impossible_fix_does_not_start_a_track(fleet):
    tracker, key = Tracker("gps", fleet=fleet), {} if fleet is None else {"key": "a"}
    fixes = [{"lat": 91, "lon": 181}] * 2 + [{"lat": 50, "lon": 1}] * 2
    *refused, _, last = tracker.update_many([{"values": fix, **key} for fix in fixes])
    assert all("outside its bounds" in error.detail for error in refused)
    assert (last["status"], last["mean"]["lat"]) == ("ok", pytest.approx(50))
