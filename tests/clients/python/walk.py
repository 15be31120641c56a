"""A small model, rows for it, and the replies that the library gives to them."""

import math

from nestrack import Tracker

WALK = {
    "initial": {"x": "normal(0, 1)"},
    "transition": {"x": "normal(x, sqrt(dt))"},
    "observe": {"z": "normal(x, 1)"},
}
SMALL = {
    "seed": 1,
    "filter": {"kind": "bootstrap", "particles": 50},
    "tuning": {"proposal": "prior"},
}


def walk(count):
    return [{"t": step / 2, "values": {"z": math.sin(step / 9)}} for step in range(count)]


def essence(replies):
    return [[reply[key] for key in ("index", "t", "mean", "std", "loglik")] for reply in replies]


def expected(rows):
    return essence(map(Tracker(WALK, **SMALL).update, rows))
