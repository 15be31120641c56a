import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from nestrack.algorithms.state_space import StateSpace
from nestrack.kernels.core.state_space import ANGLE, PLAIN, ROTATION_X, ROTATION_Y, ROTATION_Z

SPACE = StateSpace([PLAIN, ROTATION_X, ROTATION_Y, ROTATION_Z, ANGLE])


def points(count, seed):
    generator = np.random.default_rng(seed)
    vectors = Rotation.random(count, generator).as_rotvec().T
    return np.vstack([generator.normal(size=count), vectors, generator.uniform(-3, 3, count)])


def test_plus_undoes_minus():
    a, b = points(500, 0), points(500, 1)
    assert SPACE.plus(b, SPACE.minus(a, b)) == pytest.approx(a, abs=1e-9)
    assert SPACE.minus(a, a) == pytest.approx(0, abs=1e-12)


def test_a_small_step_is_a_turn_about_the_worlds_axes():
    origins, step = points(50, 2), np.array([0, 1e-6, -2e-6, 3e-6, 0])
    ends = Rotation.from_rotvec(SPACE.plus(origins, step)[1:4].T)
    turns = (ends * Rotation.from_rotvec(origins[1:4].T).inv()).as_rotvec()
    assert turns == pytest.approx(np.tile(step[1:4], (50, 1)), abs=1e-11)


def test_a_step_of_heading_leaves_the_tilt_alone():
    origin = points(1, 3)[:, 0]
    ends = [SPACE.plus(origin, [0, 0.1, 0.2, heading, 0])[1:4] for heading in (0, 2.5)]
    first, second = Rotation.from_rotvec(ends).inv().apply([0, 0, 1])
    assert first == pytest.approx(second)


def test_moments_hold_across_half_a_turn():
    origin, std = np.array([5, 0, np.pi, 0, np.pi]), np.array([2, 0.1, 0.2, 0.3, 0.4])
    steps = std[:, None] * np.random.default_rng(4).normal(size=(5, 20_000))
    cloud = SPACE.plus(origin, steps)
    mean, found = SPACE.moments(cloud)
    assert np.all(abs(SPACE.minus(mean, origin)) < 4 * std / np.sqrt(20_000))
    assert found == pytest.approx(std, rel=0.02)
    gap = Rotation.from_rotvec(mean[1:4]) * Rotation.from_rotvec(cloud[1:4].T).mean().inv()
    assert gap.magnitude() < 1e-9


def test_a_gaussian_keeps_its_points_in_another_tangent():
    mean = points(1, 5)[:, 0]
    origin = SPACE.plus(mean, [1, 0.5, -0.8, 2, 3])
    gaussian = np.vstack([mean, 1e-6 * np.random.default_rng(6).normal(size=(5, 5))])
    moved = SPACE.to_tangent(gaussian, origin)
    ends = SPACE.minus(SPACE.plus(mean, gaussian[1:].T), origin)
    assert ends.T - moved[0] == pytest.approx(moved[1:], abs=1e-10)
    assert SPACE.from_tangent(moved, origin) == pytest.approx(gaussian, abs=1e-12)
