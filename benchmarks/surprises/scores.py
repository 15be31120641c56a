"""The error and the coverage of a tracker in a world."""

import numpy as np

from benchmarks.surprises.worlds import simulate
from nestrack import Tracker

TEXTBOOK = {"gate": 0, "recovery": False, "adapt": False}
_SETTLING_ROWS = 10


def moments(model, replies):
    """Return the means and the sds of the scored states, each as (rows, states)."""
    return [
        np.array([[x[key][s] for s in model.scored] for x in replies]) for key in ("mean", "std")
    ]


def estimates(model, rows, smooth=False, **settings):
    tracker = Tracker(model.spec, seed=1, **settings)
    if not smooth:
        return moments(model, tracker.update_many(rows))
    with tracker.smoother() as smoother:
        tracker.update_many(rows)
        return moments(model, list(smoother.estimates()))


def score(world, seeds, rows=400, **settings):
    """Return the RMSE, and the share of the errors that lie within the 95% band."""
    errors, sds = [], []
    for seed in seeds:
        made, truth = simulate(*world, seed=seed, rows=rows)
        mean, sd = estimates(world[0], made, **settings)
        errors.append((mean - truth)[_SETTLING_ROWS:])
        sds.append(sd[_SETTLING_ROWS:])
    inside = np.abs(errors) <= 1.96 * np.array(sds)
    return float(np.sqrt(np.mean(np.square(errors)))), float(inside.mean())
