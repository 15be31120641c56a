"""Belief propagation against the enumeration of every association, and the spatial index."""

import itertools
import math

import numba
import numpy as np
import pytest

from nestrack.kernels.targets.association import associate
from nestrack.kernels.targets.gating import strips_of, within


def enumerated(odds):
    """Return the (tracks, detections) marginals, and the log of the total weight."""
    marginals, total = np.zeros_like(odds), 0.0
    for choice in itertools.product(range(-1, odds.shape[1]), repeat=len(odds)):
        pairs = [(i, j) for i, j in enumerate(choice) if j >= 0]
        if len({j for _, j in pairs}) == len(pairs):
            total += (weight := math.prod(odds[pair] for pair in pairs))
            for pair in pairs:
                marginals[pair] += weight
    return marginals / total, math.log(total)


def propagated(odds):
    tracks, detections = (np.ascontiguousarray(x) for x in np.nonzero(odds))
    paired, alone = np.empty(len(tracks)), np.empty(sum(odds.shape))
    log = associate(tracks, detections, odds[tracks, detections], len(odds), paired, alone)
    marginals = np.zeros_like(odds)
    marginals[tracks, detections] = paired
    assert np.allclose(alone, 1 - np.append(marginals.sum(1), marginals.sum(0)), atol=2e-3)
    return marginals, log


@pytest.mark.parametrize("spread", [1, 20])
def test_pairs_that_form_no_loop_get_their_exact_probabilities(spread):
    generator = np.random.default_rng(spread)
    for _ in range(30):
        odds = np.zeros((4, 5))
        for track in range(4):  # Each joins the others at one detection at most.
            odds[track, [generator.integers(track + 1), track + 1]] = 1
        odds *= np.exp(generator.normal(0, spread, odds.shape))
        for found, exact in zip(propagated(odds), enumerated(odds), strict=True):
            assert found == pytest.approx(exact, abs=1e-3)


def test_crowded_tracks_are_within_a_stated_tolerance_of_enumeration():
    """Four tracks in a square four sds wide, with a false detection: every pair is in a loop."""
    generator, errors = np.random.default_rng(0), []
    for _ in range(200):
        places = generator.uniform(0, 4, (4, 2))
        seen = generator.normal(places)[generator.random(4) < 0.9]
        seen = np.vstack([seen, generator.uniform(0, 4, (1, 2))])
        odds = 9 * np.exp(-((places[:, None] - seen) ** 2).sum(2) / 2) / math.tau / (1 / 16)
        errors.append(abs(propagated(odds)[0] - enumerated(odds)[0]).max())
    assert np.mean(errors) < 0.05
    assert max(errors) < 0.15


@numba.njit
def found_within(strips, centre, reach, circular, found):
    return within(strips, centre, reach, circular, found)


@pytest.mark.parametrize("circular", [(0, 0), (1, 0), (0, 1), (1, 1), (1,)])
def test_the_index_finds_each_detection_in_a_box_once_and_few_others(circular):
    generator, circular = np.random.default_rng(1), np.array(circular)
    readings = generator.uniform(-math.pi, math.pi, (2000, len(circular))).round(2)
    strips, found = strips_of(readings), np.empty(len(readings), np.int64)
    for _ in range(200):
        centre = generator.uniform(-math.pi, math.pi, len(circular))
        reach = np.exp(generator.uniform(-4, 1.5, len(circular)))
        gaps = abs(readings - centre)
        gaps = np.where(circular, np.minimum(gaps, math.tau - gaps), gaps)
        listed = found[: found_within(strips, centre, reach, circular, found)].tolist()
        assert len(set(listed)) == len(listed)
        assert set(np.flatnonzero((gaps < reach).all(axis=1))) <= set(listed)
        assert (gaps[listed] < reach + 0.25).all()
