"""A plain NumPy tracker for the scenes, which knows their sensors' inverses and Jacobians."""
# ruff: noqa: B905

import itertools

import numpy as np

from benchmarks.crowds.scenes import MOVE

GATE = 30.0  # Squared Mahalanobis distance past which a pairing is ignored.
PRUNE = 1e-4  # Existence below which a track is dropped.


def as_estimate(t, ids, places, stds):
    """Tracks in the form of a reply, given (n, 2) positions and their sds."""
    means, stds = ([dict(zip("xy", row)) for row in part.tolist()] for part in (places, stds))
    tracks = [{"id": int(k), "mean": m, "std": s} for k, m, s in zip(ids, means, stds)]
    return {"t": t, "tracks": tracks}


def outer(vectors):
    return vectors[..., :, None] * vectors[..., None, :]


def totals(groups, values, size):
    """Sums of `values` (k, ...) by group, as (size, ...)."""
    sums = np.zeros((size, *values.shape[1:]))
    np.add.at(sums, groups, values)
    return sums


def associate(track, detection, paired, missed, unclaimed):
    """Loopy belief propagation over the gated pairs (Williams and Lau 2014).

    Takes the weights of each pair (k,), of each track's miss (n,) and of each detection being
    new or clutter (m,). Returns the marginal probabilities of the same three.
    """
    to_track = 1 / unclaimed[detection]
    for _ in range(200):
        claims = paired * to_track
        track_sums = totals(track, claims, len(missed))
        to_detection = paired / (missed[track] + (track_sums[track] - claims))
        detection_sums = totals(detection, to_detection, len(unclaimed))
        before = to_track
        to_track = 1 / (unclaimed[detection] + (detection_sums[detection] - to_detection))
        if np.allclose(to_track, before, rtol=1e-4, atol=0):
            break
    norms = missed + track_sums
    return claims / norms[track], missed / norms, unclaimed / (unclaimed + detection_sums)


def start_tracks(scene, readings, mean, cov):
    """Each reading's density (m,) under a wide Gaussian, and the means and covariances given it.

    The reading is inverted to a position and the sensor is linearised there, not at `mean`.
    """
    positions = scene.locate(readings)
    slopes = np.linalg.inv(scene.sense(positions)[1])
    spreads = cov[:2, :2] + slopes @ scene.sensor_cov @ slopes.swapaxes(1, 2)
    precisions, residuals = np.linalg.inv(spreads), positions - mean[:2]
    distances = np.einsum("mi,mij,mj->m", residuals, precisions, residuals)
    density = np.exp(-distances / 2) / (2 * np.pi * np.sqrt(np.linalg.det(spreads)))
    gains = cov[:, :2] @ precisions
    means = mean + np.einsum("mij,mj->mi", gains, residuals)
    return density * abs(np.linalg.det(slopes)), means, cov - gains @ cov[:2]


def update_tracks(scene, readings, unclaimed, existence, means, covs):
    """The tracks after a scan, one Gaussian each, and the chance that each reading is free."""
    expected, slopes = scene.sense(means[:, :2])
    cross = covs[:, :, :2] @ slopes.swapaxes(1, 2)
    spreads = slopes @ cross[:, :2] + scene.sensor_cov
    precisions = np.linalg.inv(spreads)
    residuals = scene.wrap(readings - expected[:, None])
    distances = np.einsum("nmi,nmi->nm", residuals @ precisions, residuals)
    track, detection = gated = np.nonzero(distances < GATE)
    seen, count = existence * scene.detection, len(existence)
    peaks = seen / (2 * np.pi * np.sqrt(np.linalg.det(spreads)))
    missed = np.maximum(1 - seen, 1e-12)
    weights = peaks[track] * np.exp(-distances[gated] / 2)
    paired, unseen, free = associate(track, detection, weights, missed, unclaimed)
    existence = totals(track, paired, count) + unseen * (existence - seen) / missed
    shares, gains = paired / np.maximum(existence[track], 1e-300), cross @ precisions
    steps = np.einsum("kij,kj->ki", gains[track], residuals[gated])
    shift = totals(track, shares[:, None] * steps, count)
    scatter = totals(track, shares[:, None, None] * outer(steps), count) - outer(shift)
    covs = (
        covs
        - totals(track, shares, count)[:, None, None] * (gains @ cross.swapaxes(1, 2))
        + scatter
    )
    return (existence, means + shift, (covs + covs.swapaxes(1, 2)) / 2), free


def reference(scene, rows):
    """A track-oriented Poisson multi-Bernoulli filter (Williams, 2015): an estimate for each row.

    Targets never yet detected are a Poisson process, kept as an expected count and one Gaussian.
    """
    hidden, hidden_mean, hidden_cov = scene.at_start, scene.birth_mean, scene.birth_cov
    existence, means, covs = np.zeros(0), np.zeros((0, 4)), np.zeros((0, 4, 4))
    ids, tracks, fresh_ids = np.zeros(0, int), [], itertools.count()
    for row in rows:
        readings = np.array([[z[name] for z in row["detections"]] for name in scene.names]).T
        inside = ((scene.low <= readings) & (readings <= scene.high)).all(axis=1)
        clutter = inside * scene.clutter / np.prod(scene.high - scene.low)
        density, *started = start_tracks(scene, readings, hidden_mean, hidden_cov)
        new = np.maximum(hidden * scene.detection * density, 1e-30)  # Avoids 0/0 outside the box.
        old, free = update_tracks(scene, readings, clutter + new, existence, means, covs)
        fresh = np.fromiter(fresh_ids, int, len(readings)), free * new / (clutter + new), *started
        ids, existence, means, covs = map(np.concatenate, zip((ids, *old), fresh))
        sure, stds = existence > 0.5, np.sqrt(covs[:, [0, 1], [0, 1]])
        tracks.append(as_estimate(row["t"], ids[sure], means[sure, :2], stds[sure]))

        keep = existence > PRUNE
        ids, existence, means = ids[keep], existence[keep] * scene.survival, means[keep] @ MOVE.T
        covs = MOVE @ covs[keep] @ MOVE.T + scene.process_cov
        hidden = hidden * (1 - scene.detection) * scene.survival + scene.births
        hidden_cov = MOVE @ hidden_cov @ MOVE.T + scene.process_cov  # Their mean stands still.
        hidden_cov += scene.births / max(hidden, 1e-300) * (scene.birth_cov - hidden_cov)
    return tracks
