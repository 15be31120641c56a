"""By default, everyday models do as well as an expert's filter. A part of the benchmark."""

import numpy as np
import pytest

from benchmarks.zoo.__main__ import PROBLEMS, compare
from benchmarks.zoo.cases import CASES, faults, in_library
from nestrack import Tracker


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.__name__)
def test_a_small_input_gets_its_right_answer(case):
    assert faults(case, in_library) == []


# On the same streams, a ratio of errors scatters by a percent or two, and coverage as little.
@pytest.mark.parametrize(
    "name",
    [
        "constant-acceleration-3d", "heavy-tailed-fixes", "turning-on-radar", "car-imu-gnss",
        "unknown-constants", "volatility", "level-shifts", "glitches", "three-regimes",
        "predator-prey", "lost-robot", "pendulum",
    ],
)  # fmt: skip
def test_the_default_is_as_good_and_as_honest_as_the_expert(name):
    result = compare(PROBLEMS[name], range(3))
    assert result.ratio <= 1.08
    assert result.coverage >= result.expert_coverage - 0.04


def test_a_vague_prior_on_rough_terrain_gets_more_room_to_split():
    x, y = np.mgrid[-800:800:2, -800:800:2] + 1.0
    ground = 40 * np.sin(x / 130) * np.cos(y / 170)
    ground += 20 * np.sin(x / 47 + y / 83) + 10 * np.cos(y / 31 - x / 210)
    distances = []
    for height in (-30, -10, 10, 30):
        tracker = Tracker(PROBLEMS["terrain"].spec, seed=1)
        tracker.update({"values": {"height": height}})
        exact = np.exp(-((x**2 + y**2) / 200**2 + (ground - height) ** 2 / 3**2) / 2)
        exact = exact.reshape(40, 20, 40, 20).sum(axis=(1, 3)) / exact.sum()
        drawn = np.histogram2d(*tracker.particles(200_000).values(), 40, [[-800, 800]] * 2)[0]
        distances.append(abs(drawn / 200_000 - exact).sum() / 2)
    assert np.mean(distances) < 0.4  # In total variation. The usual room for splits gives 0.46.
