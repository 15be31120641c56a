"""Small models and shortcuts that the library's tests share."""

import numpy as np

from nestrack import Tracker, simulate

PLAIN = {"tuning": {"proposal": "prior"}, "recovery": False, "gate": 0}
PHASE = {
    "initial": {"phase": "normal(0, 30)", "pitch": "normal(0, 1.2)"},
    "transition": {"phase": "normal(phase + pitch*dt, 0.05)", "pitch": "normal(pitch, 0.02)"},
    "observe": {"y": "normal(phase, 0.2)"},
    "angles": ["phase", "y"],
}


def walk(sensor="normal(x, 1)", unit=1):
    """Return a random walk in one state, whose steps have a size of `unit`."""
    return {
        "initial": {"x": f"normal(0, {unit})"},
        "transition": {"x": f"normal(x, {unit}*sqrt(dt))"},
        "observe": {"z": sensor},
    }


def feed(tracker, readings, name="z"):
    return [tracker.update({"values": {name: value}}) for value in readings]


def follow(model, steps, run, true=None, **settings):
    """Track a simulated stream; return the replies and the (steps, states) errors."""
    rows = list(simulate(model, steps, seed=run, params=true or settings.get("params")))
    tracker = Tracker(model, seed=run, **settings)
    replies = [tracker.update(row) for row in rows]
    pairs = zip(rows, replies, strict=True)
    errors = [[x - row["truth"][s] for s, x in reply["mean"].items()] for row, reply in pairs]
    return replies, np.array(errors)


def rms(values, axis=None):
    return np.sqrt(np.mean(np.square(values), axis=axis))


def statuses(replies):
    return [reply["status"] for reply in replies]
