"""The counter-based random numbers: their distributions, and their independence."""

import math

import numba
import numpy as np
import pytest
from scipy import stats

from nestrack.kernels.core.arrays import NO_VECTOR
from nestrack.kernels.core.random import uniform_at
from nestrack.model.language.graph import Graph
from nestrack.model.tapes.compiler import compile_tape
from nestrack.model.tapes.evaluation import evaluate, standard_normals, uniforms

COUNT = 2**17


def as_uniform(kind, count, key):
    if kind == "uniform":
        return uniforms(1, count, key)[0]
    return stats.norm.cdf(standard_normals(1, count, key)[0])


def assert_independent(a, b):
    """A chi-square test on a grid also sees dependence that leaves no correlation."""
    cells = (a * 16).astype(int) * 16 + (b * 16).astype(int)
    assert 1e-5 < stats.chisquare(np.bincount(cells, minlength=256)).pvalue < 1 - 1e-5
    assert abs(np.corrcoef(a, b)[0, 1]) < 4.5 / math.sqrt(len(a))


@pytest.mark.parametrize("key", [0, 1, -5, 2**62])
@pytest.mark.parametrize("kind", ["uniform", "gauss"])
def test_draws_have_their_distribution(kind, key):
    draws = as_uniform(kind, COUNT, key)
    assert draws.min() > 0 and draws.max() < 1
    assert stats.kstest(draws, "uniform").pvalue > 1e-4


def test_normal_draws_have_the_right_moments_and_tails():
    count = 4_000_000
    draws = standard_normals(1, count, 7)[0]
    assert abs(draws.mean()) < 4 / math.sqrt(count)
    assert abs(np.mean(draws**2) - 1) < 4 * math.sqrt(2 / count)
    assert abs(np.mean((draws**2) ** 2) - 3) < 4 * math.sqrt(96 / count)
    for limit in (3, 4, 4.5):
        expected = count * stats.norm.sf(limit)
        for side in (draws, -draws):
            assert abs(np.count_nonzero(side > limit) - expected) < 4 * math.sqrt(expected)


def test_normal_draws_are_box_muller_to_nine_digits():
    # Both kinds of draw hash the same positions, so the uniform ones reveal the radius's bits.
    normal, uniform = standard_normals(4096, 16, 3), uniforms(4096, 16, 3)[:, :8]
    radius = np.sqrt(-2 * np.log((np.floor(uniform * 2**40) + 0.5) / 2**40))
    np.testing.assert_allclose(np.hypot(normal[:, :8], normal[:, 8:]), radius, rtol=1e-9)


@pytest.mark.parametrize("lag", [1, 2, 8, 16, 256])
@pytest.mark.parametrize("kind", ["uniform", "gauss"])
def test_particles_draw_independently(kind, lag):
    draws = as_uniform(kind, COUNT, 11).reshape(-1, 2, lag)
    assert_independent(draws[:, 0].ravel(), draws[:, 1].ravel())


@pytest.mark.parametrize("gap", [1, 16, 128, 2**32])
@pytest.mark.parametrize("kind", ["uniform", "gauss"])
def test_near_keys_draw_independently(kind, gap):
    assert_independent(as_uniform(kind, COUNT, 5), as_uniform(kind, COUNT, 5 + gap))


def test_the_draws_of_one_tape_are_independent_of_each_other_and_of_the_next_key():
    graph = Graph()
    tape = compile_tape([graph.gauss(0), graph.gauss(1), graph.uniform(0), graph.uniform(1)], {})
    rows = np.vstack([evaluate(tape, NO_VECTOR, COUNT // 4, key=key) for key in (8, 9)])
    rows[[0, 1, 4, 5]] = stats.norm.cdf(rows[[0, 1, 4, 5]])
    for first in range(len(rows)):
        for second in range(first):
            assert_independent(rows[first], rows[second])


def test_one_particle_draws_independently_from_row_to_row():
    draws = np.array([uniforms(1, 1, 128 * row).item() for row in range(8192)])
    assert_independent(draws[::2], draws[1::2])


def test_a_draw_does_not_depend_on_how_many_are_made():
    whole = standard_normals(1, 1000, 2)[0]
    for count in (1, 9, 255, 257):
        np.testing.assert_array_equal(standard_normals(1, count, 2)[0], whole[:count])


def test_a_single_draw_is_uniform_over_evenly_spaced_keys():
    draw = numba.njit(lambda key: uniform_at(0, key))
    draws = np.array([draw(16 + 128 * row) for row in range(16384)])
    assert stats.kstest(draws, "uniform").pvalue > 1e-4
    assert_independent(draws[::2], draws[1::2])
