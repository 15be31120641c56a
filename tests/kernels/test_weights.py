"""A cloud's total weight, ESS and moments, against exact arithmetic."""

import math

import numpy as np
import pytest
from scipy.special import logsumexp, softmax

from nestrack.kernels.particles.weights import LOG_SCALE, MOMENTS, SQUARES
from tests.kernels.clouds import cloud_of


def moments(values, weights):
    mean = weights @ values
    return mean, math.sqrt(weights @ (values - mean) ** 2)


@pytest.mark.parametrize("count", [1, 7, 8, 9, 255, 256, 257, 1000])
@pytest.mark.parametrize("level", [0, -1e6, 1e6])
def test_the_summary_is_right_for_any_size_and_level_of_weight(count, level):
    values, logs = np.random.default_rng(count).normal(size=(2, count)) * 3
    logs += level
    whole, weights = cloud_of(values, logs)[1][0], softmax(logs)
    assert whole[LOG_SCALE] == pytest.approx(logsumexp(logs), rel=1e-14, abs=1e-14)
    assert whole[SQUARES] == pytest.approx(weights @ weights, rel=1e-12)
    assert tuple(whole[MOMENTS:]) == pytest.approx(moments(values, weights), rel=1e-11)


@pytest.mark.parametrize("unit", [2.0**power for power in (-950, -500, -330, 330, 500, 990)])
def test_moments_do_not_depend_on_units(unit):
    values, logs = np.random.default_rng(1).normal(size=(2, 700))
    scaled = cloud_of(values * unit, logs)[1][0, MOMENTS:] / unit
    assert tuple(scaled) == pytest.approx(moments(values, softmax(logs)), rel=1e-12)


def test_a_small_spread_survives_a_large_offset():
    values, logs = np.random.default_rng(2).normal(size=(2, 700))
    values = 1e12 + values
    mean, spread = moments(values - 1e12, softmax(logs))
    whole = cloud_of(values, logs)[1][0]
    assert whole[MOMENTS] == pytest.approx(1e12 + mean, abs=3e-4)
    assert whole[MOMENTS + 1] == pytest.approx(spread, rel=1e-4)


def test_equal_values_have_no_spread_at_all():
    logs = np.random.default_rng(3).normal(size=700)
    assert cloud_of(np.full(700, 0.1), logs)[1][0, MOMENTS:].tolist() == [0.1, 0.0]


@pytest.mark.parametrize("spoiled", [[0], [255, 256], [699], range(256), range(1, 700)])
@pytest.mark.parametrize(
    ("value", "log"),
    [(math.nan, 900), (math.inf, 0), (-1e305, 0), (1, math.nan), (1, math.inf), (1e290, -math.inf)],
)
def test_a_particle_that_is_not_finite_has_no_weight(spoiled, value, log):
    values, logs = np.random.default_rng(4).normal(size=(2, 700))
    values[spoiled], logs[spoiled] = value, log
    cloud, summary = cloud_of(values, logs)
    values, logs = np.delete(values, spoiled), np.delete(logs, spoiled)
    assert (cloud[-2, spoiled] == -math.inf).all() and not cloud[-1, spoiled].any()
    assert summary[0, LOG_SCALE] == pytest.approx(logsumexp(logs))
    assert tuple(summary[0, MOMENTS:]) == pytest.approx(moments(values, softmax(logs)))


def test_a_cloud_with_no_survivor_has_no_weight():
    assert cloud_of(np.full(300, math.nan), np.zeros(300))[1][0, LOG_SCALE] == -math.inf
