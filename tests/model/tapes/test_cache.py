"""Trackers of one model share its tapes, and sharing never changes a reply."""

import gc
import weakref

import pytest

from nestrack import Tracker, simulate
from nestrack.algorithms.particle import tapes
from nestrack.model.tapes import cache

MODEL = {
    "description": "Used by no other test.",
    "params": {"pull": 0.5},
    "initial": {"a": "normal(0, 1)", "b": "normal(0, 2)"},
    "transition": {"a": "normal(pull*b, 1)", "b": "normal(sin(a), 2)"},
    "observe": {"y": "normal(a + b, 0.5)"},
}
ROWS = list(simulate(MODEL, 12, seed=1))
SMALL = {"filter": {"kind": "la-dpf", "outer": 10}, "seed": 1}


def replies(model, **settings):
    tracker = Tracker(model, **SMALL, **settings)
    return [tracker.update(row) for row in ROWS]


def forget():
    cache._recent.clear()
    gc.collect()


def test_a_second_tracker_builds_no_tape_and_replies_alike(monkeypatch):
    forget()
    first = replies(MODEL)
    monkeypatch.setattr(tapes, "compile_tape", None)
    assert replies(MODEL) == first


def test_near_models_and_other_parameters_reply_as_if_alone():
    reordered = MODEL | {"initial": dict(reversed(MODEL["initial"].items()))}
    edited = MODEL | {"observe": {"y": "normal(a - b, 0.5)"}}
    for model, settings in ((reordered, {}), (edited, {}), (MODEL, {"params": {"pull": -1}})):
        forget()
        alone = replies(model, **settings)
        forget()
        assert replies(MODEL) != alone
        assert replies(model, **settings) == alone


def test_tapes_are_freed_with_their_last_tracker():
    forget()
    before = len(cache._caches)
    for number in range(10):
        Tracker(MODEL | {"description": str(number)}, **SMALL).update(ROWS[0])
    gc.collect()
    assert len(cache._caches) - before <= cache._recent.maxlen


@pytest.mark.parametrize("kind", ["auto", "ukf", "bootstrap", "la-dpf"])
def test_shared_tapes_keep_their_tables_when_the_first_tracker_is_gone(kind):
    table = {"axes": [[-9, 0, 2, 9]], "values": [-7, 0.25, 1, 8]}
    model = MODEL | {"tables": {"gain": table}, "observe": {"y": "normal(gain(a + b), 0.5)"}}

    def run():
        tracker = Tracker(model, filter={"kind": kind}, seed=1)
        arrays = [weakref.ref(array) for array in tracker.model.graph.arrays]
        return [tracker.update(row) for row in ROWS], arrays

    forget()
    first, arrays = run()
    gc.collect()
    assert arrays and all(array() is not None for array in arrays)
    assert run()[0] == first
    forget()
    assert all(array() is None for array in arrays)
