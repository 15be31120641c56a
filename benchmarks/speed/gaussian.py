"""The Gaussian filters with default settings, beside filterpy and statsmodels with no extras."""

import math
import time
from functools import partial

import numpy as np

import nestrack
from benchmarks.speed.library import in_turns, seconds_per_row
from benchmarks.speed.report import table
from benchmarks.speed.streams import rows_of, warmed
from nestrack.kernels import set_threads

# `constant-velocity` with rows a second apart, in the order x, y, vx, vy.
MOVE = np.kron([[1.0, 1.0], [0.0, 1.0]], np.eye(2))
KICK = np.kron([[1 / 3, 1 / 2], [1 / 2, 1.0]], np.eye(2))
PRIOR = np.diag([25.0, 25.0, 4.0, 4.0])


def gaussian(run):
    """Gaussian filters on one core, beside filterpy and statsmodels."""
    set_threads(1)
    lines = []
    for what, peer, aim, contest in (
        ("`update`, constant-velocity", "filterpy's Kalman filter", 2, linear_rows),
        ("`update`, coordinated-turn, ukf", "filterpy's UKF", 8, turning_rows),
        ("`track`, 100,000 linear rows", "statsmodels", 2, linear_recording),
        ("the same", "statsmodels, tuned", 2, partial(linear_recording, tuned=True)),
        ("`track`, smoothed", "statsmodels", 1, partial(linear_recording, smooth=True)),
        ("`fit`, a local level of 5,000 rows", "statsmodels", 1, local_level),
    ):
        ours, theirs, gap = contest()
        own, other, ratio = in_turns(ours, theirs, run.size(15, 7))
        lines.append([what, 1e6 * own, peer, 1e6 * other, ratio, gap])
        run.at_least(f"{what}, over {peer}", ratio, aim)
    table(["work", "µs per row", "peer", "µs per row", "ratio", "last means apart, in sds"], lines)


def readings_of(rows):
    return np.array([[*row["values"].values()][-2:] for row in rows])


def apart(mean, std, other):
    return float(np.max(np.abs(np.subtract([*mean], other)) / [*std]))


def beside_filterpy(tracker, rows, make):
    readings, last = list(readings_of(rows)), []

    def theirs():
        peer = make()
        peer.update(readings[0])
        began = time.process_time()
        for reading in readings[1:]:
            peer.predict()
            peer.update(reading)
        last[:] = peer.x
        return (time.process_time() - began) / (len(readings) - 1)

    ours = partial(seconds_per_row, tracker, rows)
    ours(), theirs()
    mean, std = tracker.latest["mean"], tracker.latest["std"]
    return ours, theirs, apart(mean.values(), std.values(), last)


def linear_rows():
    from filterpy.kalman import KalmanFilter

    def make():
        peer = KalmanFilter(4, 2)
        peer.x, peer.P, peer.F, peer.Q = np.zeros(4), PRIOR.copy(), MOVE, 0.25 * KICK
        peer.H, peer.R = np.eye(2, 4), np.eye(2)
        return peer

    rows = rows_of("constant-velocity", 2000)
    return beside_filterpy(warmed("constant-velocity", rows), rows, make)


def turning_rows():
    """The peer leaves bearings unwrapped, which this track allows and which spares it some work."""
    from filterpy.kalman import JulierSigmaPoints, UnscentedKalmanFilter

    memory = math.exp(-1 / 60)

    def move(state, dt):
        x, y, vx, vy, rate = state.tolist()
        cos, sin = math.cos(rate / 2), math.sin(rate / 2)
        chord = sin / (rate / 2) if rate else 1.0
        along, across = vx * cos - vy * sin, vx * sin + vy * cos
        turned = along * cos - across * sin, along * sin + across * cos
        return x + chord * along, y + chord * across, *turned, memory * rate

    def sense(state):
        return math.hypot(state[0], state[1]), math.atan2(state[1], state[0])

    def make():
        points = JulierSigmaPoints(5, kappa=0.0)
        peer = UnscentedKalmanFilter(5, 2, 1.0, hx=sense, fx=move, points=points)
        peer.x = np.array([1000.0, 1000.0, -10.0, 10.0, 0.0])
        peer.P, peer.R = np.diag([900.0, 900.0, 9.0, 9.0, 0.03**2]), np.diag([100.0, 1e-4])
        peer.Q[:4, :4], peer.Q[4, 4] = 0.09 * KICK, 0.005**2 * 30 * (1 - memory**2)
        peer.sigmas_f = points.sigma_points(peer.x, peer.P)
        return peer

    streams = (rows_of("coordinated-turn", 400, seed) for seed in range(100))
    rows = next(x for x in streams if np.abs(readings_of(x)[:, 1]).max() < 2.5)
    return beside_filterpy(warmed("coordinated-turn", rows, filter={"kind": "ukf"}), rows, make)


def timed(work, count):
    began = time.process_time()
    work()
    return (time.process_time() - began) / count


def local_level(count=5000):
    """Both find the two noise levels by maximum likelihood, with their standard errors."""
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    rng = np.random.default_rng(0)
    readings = np.cumsum(rng.normal(0, 0.3, count)) + rng.normal(0, 2, count)
    model = {
        "params": {"q": 1, "r": 1},
        "initial": {"x": "normal(0, 1000)"},
        "transition": {"x": "normal(x, q)"},
        "observe": {"y": "normal(x, r)"},
    }
    data, learn = {"t": np.arange(float(count)), "y": readings}, dict.fromkeys("qr", (0.01, 10))
    ours = partial(nestrack.fit, model, data, learn=learn)

    def theirs():
        return UnobservedComponents(readings, "local level").fit(disp=False)

    found, (r, q) = ours(), np.sqrt(theirs().params)
    gap = apart(found.params.values(), found.std.values(), [q, r])
    return partial(timed, ours, count), partial(timed, theirs, count), gap


def linear_recording(count=100_000, tuned=False, smooth=False):
    """Both begin with arrays, and end with each row's filtered mean and spread.

    A `tuned` peer takes one sensor at a time, and keeps nothing else.
    """
    from statsmodels.tsa.statespace import kalman_filter, kalman_smoother

    rng = np.random.default_rng(0)
    kicks = rng.multivariate_normal(np.zeros(4), 0.25 * KICK, count)
    speeds = np.cumsum(kicks[:, 2:], axis=0)
    readings = np.cumsum(speeds - kicks[:, 2:] + kicks[:, :2], axis=0) + rng.normal(size=(count, 2))
    data = {"t": np.arange(float(count)), "zx": readings[:, 0], "zy": readings[:, 1]}
    unused = (
        kalman_filter.MEMORY_NO_FORECAST
        | kalman_filter.MEMORY_NO_PREDICTED
        | kalman_filter.MEMORY_NO_GAIN
        | kalman_filter.MEMORY_NO_SMOOTHING
        | kalman_filter.MEMORY_NO_STD_FORECAST
    )

    def with_statsmodels():
        kind = kalman_smoother.KalmanSmoother if smooth else kalman_filter.KalmanFilter
        peer = kind(2, 4, tolerance=0, conserve_memory=unused * tuned)
        peer.bind(readings)
        peer["design"], peer["obs_cov"], peer["transition"] = np.eye(2, 4), np.eye(2), MOVE
        peer["selection"], peer["state_cov"] = np.eye(4), 0.25 * KICK
        peer.initialize_known(np.zeros(4), PRIOR)
        peer.filter_univariate = tuned
        states = kalman_smoother.SMOOTHER_STATE | kalman_smoother.SMOOTHER_STATE_COV
        return peer.smooth(smoother_output=states) if smooth else peer.filter()

    with_nestrack = partial(nestrack.track, "constant-velocity", data, smooth=smooth)
    result, last = with_nestrack(), with_statsmodels().filtered_state[:, -1]
    gap = apart(*((x[-1] for x in part.values()) for part in (result.mean, result.std)), last)
    return partial(timed, with_nestrack, count), partial(timed, with_statsmodels, count), gap
