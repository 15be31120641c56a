"""Stone Soup's trackers on the scenes: `python -m benchmarks.crowds.peers SCENE KIND SEED SCANS`.

Both get the true motion and sensor models. They confirm a track after several detections, and
delete it after several scans without one. JPDA uses loopy belief propagation. This needs only
Stone Soup, so it can run in an environment of its own; it prints its CPU time and tracks as JSON.
"""

# ruff: noqa: B905
import json
import sys
import time
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np
from stonesoup.dataassociator.neighbour import GNNWith2DAssignment
from stonesoup.dataassociator.probability import JPDAwithLBP
from stonesoup.deleter.time import UpdateTimeStepsDeleter
from stonesoup.hypothesiser.distance import DistanceHypothesiser
from stonesoup.hypothesiser.probability import PDAHypothesiser
from stonesoup.initiator.simple import MultiMeasurementInitiator
from stonesoup.measures import Mahalanobis
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.measurement.nonlinear import CartesianToBearingRange
from stonesoup.models.transition.linear import (
    CombinedLinearGaussianTransitionModel,
    ConstantVelocity,
)
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.tracker.simple import MultiTargetMixtureTracker, MultiTargetTracker
from stonesoup.types.angle import Bearing
from stonesoup.types.detection import Detection
from stonesoup.types.state import GaussianState
from stonesoup.updater.kalman import ExtendedKalmanUpdater, KalmanUpdater

from benchmarks.crowds.reference import as_estimate
from benchmarks.crowds.scenes import SCENES

# Detections to confirm a track, misses to drop a tentative one, misses to drop a confirmed one,
# and the Mahalanobis gate of nearest neighbour. Each is the best of five or six, on other seeds.
TUNING = {
    "sparse": {"gnn": (3, 1, 3, 3.5), "jpda": (3, 1, 3, 3.5)},
    "crossing": {"gnn": (4, 1, 4, 4.0), "jpda": (4, 1, 4, 4.0)},
    "faint": {"gnn": (5, 2, 6, 3.5), "jpda": (5, 2, 5, 3.0)},
    "radar": {"gnn": (3, 1, 3, 3.5), "jpda": (3, 1, 3, 3.5)},
}


def scans(scene, rows, sensor):
    """Each row as a time and a set of detections."""
    for row in rows:
        when = datetime(2000, 1, 1) + timedelta(seconds=row["t"])
        readings = (
            [Bearing(z["bearing"]), z["range"]] if scene.radar else [z["zx"], z["zy"]]
            for z in row["detections"]
        )
        yield when, {Detection(z, timestamp=when, measurement_model=sensor) for z in readings}


def peer(kind, tuning, scene, rows):
    """Run "gnn" or "jpda". Stone Soup orders a state (x, vx, y, vy), and bearing before range."""
    confirm, tentative_misses, misses, gate = tuning
    motion = CombinedLinearGaussianTransitionModel([ConstantVelocity(scene.diffusion)] * 2)
    predictor = KalmanPredictor(motion)
    if scene.radar:
        sensor = CartesianToBearingRange(4, (0, 2), scene.sensor_cov[::-1, ::-1])
        updater = ExtendedKalmanUpdater(sensor)
    else:
        sensor = LinearGaussian(4, (0, 2), scene.sensor_cov)
        updater = KalmanUpdater(sensor)
    nearest = GNNWith2DAssignment(DistanceHypothesiser(predictor, updater, Mahalanobis(), gate))
    initiator = MultiMeasurementInitiator(
        prior_state=GaussianState(np.zeros(4), np.diag([0.0, scene.speed**2] * 2)),
        deleter=UpdateTimeStepsDeleter(tentative_misses),
        data_associator=nearest,
        updater=updater,
        measurement_model=sensor,
        min_points=confirm,
    )
    build, associator = MultiTargetTracker, nearest
    if kind == "jpda":
        density = scene.clutter / np.prod(scene.high - scene.low)
        hypothesiser = PDAHypothesiser(predictor, updater, density, scene.detection, 0.999)
        build, associator = MultiTargetMixtureTracker, JPDAwithLBP(hypothesiser)
    tracker = build(
        initiator=initiator,
        deleter=UpdateTimeStepsDeleter(misses),
        detector=scans(scene, rows, sensor),
        data_associator=associator,
        updater=updater,
    )
    ids = {}
    for row, (_, live) in zip(rows, tracker):
        places = np.array([track.state_vector[::2, 0] for track in live], float).reshape(-1, 2)
        stds = (
            np.array([track.covar.diagonal()[::2] for track in live], float).reshape(-1, 2) ** 0.5
        )
        yield as_estimate(row["t"], [ids.setdefault(x.id, len(ids)) for x in live], places, stds)


if __name__ == "__main__":
    name, kind, seed, count = sys.argv[1:]
    scene = replace(SCENES[name], scans=int(count))
    rows, start = scene.simulate(int(seed)), time.process_time()
    estimates = list(peer(kind, TUNING[name][kind], scene, rows))
    json.dump([time.process_time() - start, estimates], sys.stdout)
