"""Linear-Gaussian models, and their exact answers from a textbook Kalman filter."""

import numpy as np
from scipy.stats import multivariate_normal

from nestrack import Tracker

STATES = ["a", "b", "c"]
DRIFT = np.array([[0.7, 0.4, 0.0], [-0.3, 0.6, 0.3], [0.2, -0.2, 0.8]])
NOISE = np.array([[1.0, 0.5, -0.3], [0.5, 0.8, 0.1], [-0.3, 0.1, 0.6]])
SENSORS = np.array([[1.0, 0.5, 0.0], [0.0, -0.7, 1.0]])
SENSOR_NOISE = np.array([[0.8, 0.3], [0.3, 1.2]])
SPLITS = [["a"], ["b"], ["c"], ["a", "b"], ["a", "c"], ["b", "c"], ["a", "b", "c"]]
READINGS = [[0.6, -0.4], [1.5, None], [None, None], [0.2, 1.1], [None, 0.3], [-1.2, 0.9]]


def _combination(weights):
    return " + ".join(f"({weight})*{state}" for weight, state in zip(weights, STATES, strict=True))


def coupled(noise=NOISE):
    """Every state drives the others, and all the noise is correlated."""
    return {
        "initial": dict.fromkeys(STATES, "normal(0, 1)"),
        "noise": [
            {"names": [f"w{state}" for state in STATES], "cov": noise.tolist()},
            {"names": ["e0", "e1"], "cov": SENSOR_NOISE.tolist()},
        ],
        "transition": {s: f"{_combination(r)} + w{s}" for s, r in zip(STATES, DRIFT, strict=True)},
        "observe": {f"y{i}": f"{_combination(row)} + e{i}" for i, row in enumerate(SENSORS)},
    }


def rows(readings=READINGS):
    return [{"values": {"y0": first, "y1": second}} for first, second in readings]


def kalman(readings=READINGS, noise=NOISE):
    """Return the final mean and covariance, and the total log-likelihood."""
    mean, cov, loglik = np.zeros(3), np.eye(3), 0.0
    for number, reading in enumerate(readings):
        if number:
            mean, cov = DRIFT @ mean, DRIFT @ cov @ DRIFT.T + noise
        seen = [i for i, value in enumerate(reading) if value is not None]
        if seen:
            sensors, value = SENSORS[seen], np.array([reading[i] for i in seen])
            spread = sensors @ cov @ sensors.T + SENSOR_NOISE[np.ix_(seen, seen)]
            loglik += multivariate_normal(sensors @ mean, spread).logpdf(value)
            gain = cov @ sensors.T @ np.linalg.inv(spread)
            mean, cov = mean + gain @ (value - sensors @ mean), cov - gain @ spread @ gain.T
    return mean, cov, loglik


def repeat(model, stream, runs, **settings):
    """Return, per seeded run, the final means, the final spreads and the total log-likelihood."""
    results = []
    for seed in range(runs):
        tracker = Tracker(model, seed=seed, **settings)
        replies = [tracker.update(row) for row in stream]
        last = replies[-1]
        results.append(
            [*last["mean"].values(), *last["std"].values(), sum(r["loglik"] for r in replies)]
        )
    return np.array(results)


def assert_close(results, expected, precision):
    """The runs' average is within five standard errors, and those are below `precision`."""
    error = results.std(axis=0, ddof=1) / np.sqrt(len(results))
    gap = np.abs(results.mean(axis=0) - expected)
    assert (error < precision).all(), f"standard errors {error} are too large to show anything"
    assert (gap <= 5 * error + 1e-12).all(), f"gaps {gap} against standard errors {error}"
