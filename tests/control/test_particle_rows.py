"""One kernel call takes a small cloud's row, and gives the bits that its pieces give in turn."""

import pytest

from nestrack import Tracker
from nestrack.control import particle_rows, target
from tests.control.test_one_path import PUSHED, answer, troubled_rows
from tests.streams import PLAIN

SMALL = {"outer": 70, "inner": 5}
SHARP = PUSHED | {"observe": {"y": "normal(x, 0.001)"}}
LEARNED = PUSHED | {"params": {"sd": 2}, "observe": {"y": "normal(x, sd)"}}
BOUNDED = PUSHED | {"bounds": {"x": [-1, 1], "y": [-2, 2]}}
BOOTSTRAP = {"kind": "bootstrap", "particles": 300}
SESSIONS = {
    "default": {"model": "dpf-2d"},
    "bare": {"model": "dpf-2d", "filter": BOOTSTRAP, **PLAIN},
    "few": {"model": "dpf-2d", "filter": BOOTSTRAP | {"particles": 50, "resample_below": 1}},
    "only a gate": {"model": PUSHED, "filter": BOOTSTRAP, "recovery": False},
    "guided": {"model": SHARP, "filter": BOOTSTRAP},
    "learning": {"model": LEARNED, "filter": BOOTSTRAP, "tuning": {"params": {"sd": [0.1, 9]}}},
    "bounded": {"model": BOUNDED, "filter": BOOTSTRAP},
    "dpf": {"model": "dpf-2d", "filter": {"kind": "dpf", **SMALL, "resample_below": 0.5}},
    "ea-rbpf": {"model": "dpf-2d", "filter": {"kind": "ea-rbpf", **SMALL}},
    "by likelihood": {
        "model": "dpf-2d",
        "filter": {"kind": "la-dpf", **SMALL},
        "ordering": {"reward": "likelihood"},
    },
    "angles": {"model": "wheeled-robot", "filter": {"kind": "la-dpf", **SMALL}},
}


@pytest.mark.parametrize("name", SESSIONS)
def test_the_kernel_gives_the_replies_and_the_state_that_python_does(name, monkeypatch):
    rows, taken = troubled_rows(SESSIONS[name]["model"], 3, 150), []
    take = particle_rows.ParticleRows.take

    def counted(*arguments):
        taken.append(take(*arguments))
        return taken[-1]

    monkeypatch.setattr(particle_rows.ParticleRows, "take", counted)
    whole = Tracker(**SESSIONS[name], seed=1)
    monkeypatch.setattr(target, "particle_rows", lambda *_: None)
    in_turn = Tracker(**SESSIONS[name], seed=1)
    for row in rows:
        assert repr(answer(whole, row)) == repr(answer(in_turn, row))
    assert whole.snapshot() == in_turn.snapshot()
    assert sum(taken) > 20


def test_a_cloud_that_was_handed_out_is_never_written_again():
    rows = [x for x in troubled_rows("dpf-2d", 4, 60) if "text" not in x["values"].values()]
    tracker, beliefs = Tracker(**SESSIONS["bare"], seed=1), []
    for number, row in enumerate(rows):
        answer(tracker, row)
        if number % 3 == 0:
            belief = tracker._engine.target.now.belief
            beliefs.append((belief, belief.cloud.copy()))
    assert all((belief.cloud == copy).all() for belief, copy in beliefs)
