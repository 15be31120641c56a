"""The built-in `ahrs` and `ins`, by default, on a physical path that neither model describes."""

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
