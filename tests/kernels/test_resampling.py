"""The four resampling schemes: on a vector of weights, across blocks, and within groups."""

import itertools

import numpy as np
import pytest

from nestrack.kernels.core.arrays import NO_INDICES, NO_VECTOR
from nestrack.kernels.particles.groups import Groups, Sampling, Survivors, condition, draw_outer
from nestrack.kernels.particles.resampling import SCHEMES, allocate_range, resample
from nestrack.model.language.graph import Graph
from nestrack.model.tapes.compiler import compile_tape
from tests.kernels.clouds import numbered_cloud

COMBS = ["systematic", "stratified"]
GRAPH = Graph()
NUMBER, LOG_WEIGHT = (compile_tape([GRAPH.state(row)], {}, "xw") for row in "xw")


def from_vector(weights, scheme, draws, trials):
    out = np.empty((trials, draws), np.uint32)
    for key, row in enumerate(out):
        resample(weights, SCHEMES[scheme], key, row)
    return out


def from_blocks(weights, scheme, draws, trials):
    cloud, summary = numbered_cloud(weights)
    out = np.empty((trials, draws), np.uint32)
    for key, row in enumerate(out):
        allocate_range(cloud, summary, SCHEMES[scheme], key, row, 0, draws)
    return out


def copies(weights, trials):
    """Return a cloud of equal groups, each of which is one trial, and their starts."""
    starts = np.arange(trials, dtype=np.uint32) * len(weights)
    return numbered_cloud(np.tile(weights, trials))[0], starts


def as_anchors(weights, scheme, draws, trials):
    (cloud, starts), out = copies(weights, trials), np.empty((1, trials * draws))
    groups = Groups(cloud, np.tile(weights, trials), len(weights), starts, NO_VECTOR, 1, NO_INDICES)
    draw_outer(NUMBER, Sampling(NO_VECTOR, 0, SCHEMES[scheme], 1.0), groups, out, 0, trials)
    return out.reshape(trials, draws).astype(int) - starts[:, None]


def conditioned(weights, scheme, draws, trials, below=1.0):
    cloud, starts = copies(weights, trials)
    out, log_weights = np.empty(trials * draws, np.uint32), np.empty(trials * draws)
    groups = Groups(cloud, NO_VECTOR, len(weights), starts, np.zeros(trials), 1, NO_INDICES)
    sampling, survivors = (
        Sampling(NO_VECTOR, 0, SCHEMES[scheme], below),
        Survivors(out, log_weights),
    )
    condition(LOG_WEIGHT, sampling, groups, cloud, survivors, NO_VECTOR, 0, trials)
    return out.reshape(trials, draws) - starts[:, None], np.exp(log_weights).reshape(trials, draws)


def within_groups(weights, scheme, draws, trials):
    return conditioned(weights, scheme, draws, trials)[0]


WAYS = [*itertools.product([from_vector, as_anchors, within_groups], SCHEMES)]
WAYS += [(from_blocks, scheme) for scheme in COMBS]
each_way = pytest.mark.parametrize(("way", "scheme"), WAYS)


def offspring(ancestors, count):
    assert ancestors.min() >= 0 and ancestors.max() < count
    cells = ancestors.astype(int) + count * np.arange(len(ancestors))[:, None]
    return np.bincount(cells.ravel(), minlength=count * len(ancestors)).reshape(-1, count)


def uneven(count):
    weights = np.random.default_rng(count).uniform(0.3, 2, count) ** 2
    return weights / weights.sum()


@each_way
@pytest.mark.parametrize(("count", "draws"), [(19, 1), (19, 19), (5, 16), (300, 77), (520, 700)])
def test_each_particle_gets_its_expected_number_of_offspring(way, scheme, count, draws):
    weights, trials = uneven(count), 100_000 // max(count, 25) + 1
    counts = offspring(way(weights, scheme, draws, trials), count)
    # No scheme varies more than the multinomial. Pooling neighbours would show a slight drift.
    for shares, totals in ((weights, counts), (weights.cumsum()[:-1], counts.cumsum(1)[:, :-1])):
        error = np.sqrt(draws * shares * (1 - shares) / trials)
        assert (np.abs(totals.mean(axis=0) - draws * shares) < 5 * error).all()


@pytest.mark.parametrize("way", [from_vector, as_anchors, within_groups])
def test_the_schemes_vary_as_theory_says(way):
    weights = uneven(40)
    variance = {x: offspring(way(weights, x, 40, 2000), 40).var(axis=0).sum() for x in SCHEMES}
    rests = 40 * weights % 1
    assert variance["systematic"] < variance["stratified"] < variance["residual"]
    assert variance["systematic"] == pytest.approx(rests @ (1 - rests), rel=0.03)
    assert variance["residual"] == pytest.approx(rests @ (1 - rests / rests.sum()), rel=0.03)
    assert variance["multinomial"] == pytest.approx(40 * (1 - weights @ weights), rel=0.03)


@each_way
@pytest.mark.parametrize("count", [1, 7, 8, 9, 255, 256, 257, 513])
def test_offspring_stay_within_the_bounds_of_their_scheme(way, scheme, count):
    weights = uneven(count)
    gaps = offspring(way(weights, scheme, count, 11), count) - count * weights
    fewer, more = {"systematic": (1, 1), "stratified": (2, 2), "residual": (1, count)}.get(
        scheme, (count, count)
    )
    assert gaps.min() > -fewer and gaps.max() < more


@each_way
@pytest.mark.parametrize(
    "alive", [[0], [799], [255], [256], [3, 790], range(250, 262), range(0, 800, 3), range(512)]
)
def test_a_particle_with_no_weight_is_never_chosen(way, scheme, alive):
    weights = np.zeros(800)
    weights[alive] = uneven(len(alive))
    for draws in (1, 9, 800):
        assert weights[way(weights, scheme, draws, 9)].all()


@pytest.mark.parametrize("scheme", COMBS)
@pytest.mark.parametrize("spread", [0, 1, 30, 3000])
def test_any_range_of_slots_can_be_filled_without_the_others(scheme, spread):
    rng = np.random.default_rng(spread)
    logs = spread * (rng.normal(size=2000) + np.repeat(rng.normal(size=8), 250))
    cloud, summary = numbered_cloud(np.exp(logs - logs.max()))
    whole, parts = np.empty(2500, np.uint32), np.full(2500, 9999, np.uint32)
    allocate_range(cloud, summary, SCHEMES[scheme], 1, whole, 0, 2500)
    cuts = [0, 1, 2, 255, 256, 263, 1024, 1777, 2499, 2500]
    for first, last in rng.permutation(list(itertools.pairwise(cuts))).tolist():
        allocate_range(cloud, summary, SCHEMES[scheme], 1, parts, first, last)
    np.testing.assert_array_equal(parts, whole)


def test_a_group_keeps_its_particles_and_weights_while_its_ess_is_high():
    weights = uneven(19)
    ess = 1 / (19 * weights @ weights)
    ancestors, kept = conditioned(weights, "systematic", 19, 21, below=ess - 0.01)
    np.testing.assert_array_equal(ancestors, np.tile(np.arange(19), (21, 1)))
    np.testing.assert_allclose(kept, np.tile(weights, (21, 1)), rtol=1e-13)
    np.testing.assert_allclose(conditioned(weights, "systematic", 19, 21, ess + 0.01)[1], 1 / 19)
