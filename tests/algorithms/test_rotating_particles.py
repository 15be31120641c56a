"""Particle filters on a rotation near half a turn, where its vector jumps to the opposite one."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from nestrack import SettingsError, Tracker

MODEL = {
    "initial": {
        "attitude": "rotation(normal([0, 0, 0], 0.1)) @ rotation([0, 0, 3.13])",
        "drift": "normal(0, 1)",
    },
    "transition": {
        "attitude": "rotation(normal([0, 0, 0], 0.05)) @ attitude",
        "drift": "normal(drift, 0.1)",
    },
    "observe": {"y": "normal(drift, 1)"},
}


@pytest.mark.parametrize("kind", ["bootstrap", "la-dpf"])
def test_the_mean_and_spread_are_those_of_the_rotations(kind):
    tracker = Tracker(MODEL, seed=1, filter={"kind": kind}, covariance=True)
    last = tracker.update_many([{"values": {"y": 0}}] * 5)[-1]
    mean, std = (np.array(list(last[key].values()))[:3] for key in ("mean", "std"))
    assert (Rotation.from_rotvec(mean) * Rotation.from_rotvec([0, 0, -3.13])).magnitude() < 0.08
    assert std == pytest.approx([np.hypot(0.1, 2 * 0.05)] * 3, rel=0.25)
    assert np.sqrt(np.diag(last["cov"]))[:3] == pytest.approx(std)


@pytest.mark.parametrize("kind", ["mpf", "rbpf", "kalman", "enkf"])
def test_filters_of_flat_states_refuse_it(kind):
    with pytest.raises(SettingsError, match="rotation"):
        Tracker(MODEL, filter={"kind": kind})
