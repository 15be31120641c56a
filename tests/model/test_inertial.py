"""The built-in `ahrs` and `ins`, by default, on a physical path that neither model describes."""

import warnings

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import nestrack
from tests.imu import carried

IMU, MAG, FIX = (
    ["t", "gx", "gy", "gz", "ax", "ay", "az"],
    ["mx", "my", "mz"],
    ["east", "north", "up"],
)
LOG, ATTITUDES, POSITIONS = carried(30, seed=1)
SETTLED = LOG["t"] > 15


def vector(columns, name):
    return np.column_stack([columns[f"{name}[{axis}]"] for axis in range(3)])


def track(model, names, scaled=(), by=1, **settings):
    return nestrack.track(
        model, {x: LOG[x] * (by if x in scaled else 1) for x in names}, **settings
    )


def turns(found):
    return (ATTITUDES * Rotation.from_rotvec(vector(found.mean, "attitude")).inv()).as_rotvec()


def test_ahrs_finds_any_start_with_a_magnetometer_in_any_unit():
    found, in_gauss = track("ahrs", IMU + MAG), track("ahrs", IMU + MAG, MAG, 0.01)
    assert np.degrees(abs(turns(found)[SETTLED])).mean() < 1.5
    assert turns(in_gauss)[SETTLED] == pytest.approx(turns(found)[SETTLED], abs=1e-3)
    assert set(found.status) == {"ok"}


def test_ahrs_without_a_magnetometer_knows_the_tilt_alone():
    with pytest.warns(UserWarning, match="no column holds 'mx'"):
        found = track("ahrs", IMU)
    up = Rotation.from_rotvec(vector(found.mean, "attitude")).inv().apply([0, 0, 1])
    assert np.degrees(abs(up - ATTITUDES.inv().apply([0, 0, 1]))[SETTLED]).mean() < 1.5
    assert found.std["attitude[2]"].min() > 1.5


def test_ins_finds_any_heading_and_mounting():
    found = track("ins", IMU + FIX)
    errors = vector(found.mean, "position") - POSITIONS
    assert abs(errors[SETTLED]).max() < 0.4
    assert np.mean(abs(errors) < 1.96 * vector(found.std, "position")) > 0.9
    assert np.degrees(abs(turns(found)[-1])).max() < 3


def test_ins_needs_no_tuning_for_an_ordinary_receiver():
    log, _, positions = carried(40, seed=2, rate=20, fix_sd=1.5)
    found = nestrack.track("ins", {x: log[x] for x in IMU + FIX})
    errors = vector(found.mean, "position") - positions
    assert np.mean(abs(errors) < 1.96 * vector(found.std, "position")) > 0.9
    assert "lost" not in found.status


def test_a_magnet_on_the_sensor_leaves_the_attitude_to_the_gyro():
    log = {x: LOG[x] + 30 * (x in MAG) * (LOG["t"] > 12) for x in IMU + MAG}
    found = nestrack.track("ahrs", log)
    assert np.degrees(abs(turns(found)[SETTLED])).mean() < 1.5
    assert set(found.status) == {"ok"}
    assert found.diagnostics["advice"] == []


@pytest.mark.parametrize(("model", "names"), [("ahrs", IMU + MAG), ("ins", IMU + FIX)])
@pytest.mark.parametrize(
    ("scaled", "by", "words"), [(IMU[1:4], 180 / np.pi, "in degrees"), (IMU[4:], 1 / 9.81, "in g")]
)
def test_the_advice_notices_wrong_units(model, names, scaled, by, words):
    log = {x: LOG[x][:450] * (by if x in scaled else 1) for x in names}
    with warnings.catch_warnings(action="ignore"):
        advice = nestrack.track(model, log).diagnostics["advice"]
    (said,) = (text for text in advice if "seems to read" in text)
    assert words in said
