"""By default, everyday models do as well as an expert's filter. A part of the benchmark."""

import pytest

from benchmarks.zoo.__main__ import PROBLEMS, compare
from benchmarks.zoo.cases import CASES, faults, in_library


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
