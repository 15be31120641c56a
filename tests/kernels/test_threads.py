"""Replies are the same for any number of threads, at sizes that really use them."""

import random
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from nestrack import Tracker, simulate
from nestrack.kernels import set_threads
from nestrack.kernels.core import threads
from nestrack.kernels.particles.resampling import SCHEMES

NESTED = {"outer": 2701, "inner": 19}
FILTERS = [
    *({"kind": "bootstrap", "particles": 50_001, "resampling": x} for x in SCHEMES),
    {"kind": "bootstrap", "particles": 50_001, "resample_below": 0.01},
    {"kind": "dpf", **NESTED},
    {"kind": "dpf", **NESTED, "resampling": "multinomial", "resample_below": 0.5},
    {"kind": "dpf", **NESTED, "proposal": "gaussian"},
    {"kind": "dpf", "outer": 1601, "inner": 32, "resample_below": 0.5},
    {"kind": "la-dpf", "outer": 801, "inner": 19, "candidates": 4},
    {"kind": "dpf", "outer": 21, "inner": 2500},
    {"kind": "la-dpf", "outer": 901, "inner": 19, "candidates": 3, "resampling": "stratified"},
    {"kind": "la-dpf", "outer": 901, "inner": 19, "candidates": 3, "candidate_inner": 20},
    {"kind": "ea-rbpf", **NESTED},
]  # fmt: skip


@pytest.fixture(autouse=True)
def usual_threads():
    count = threads.thread_count()
    yield
    set_threads(count)


def replies(model, settings, count, monkeypatch):
    """Return the replies, and how often another thread was asked to help."""
    set_threads(count)
    submit, handed = threads._pool.submit, []
    monkeypatch.setattr(threads._pool, "submit", lambda *job: handed.append(job) or submit(*job))
    tracker = Tracker(model, filter=settings, seed=3, recovery=False)
    results = [tracker.update(row) for row in simulate(model, 4, seed=1)]
    return [*results, tracker.particles(40)], len(handed)


@pytest.mark.parametrize(
    ("model", "settings"),
    [
        *(("dpf-2d", settings) for settings in FILTERS),
        ("wheeled-robot", {"kind": "dpf", **NESTED}),
        ("coordinated-turn", {"kind": "rbpf", "outer": 50_001}),
        ("ring-nonlinear", {"kind": "mpf", "particles": 1001}),
    ],
    ids=str,
)
def test_replies_are_the_same_for_one_two_and_three_threads(model, settings, monkeypatch):
    alone, handed = replies(model, settings, 1, monkeypatch)
    assert not handed
    for count in (2, 3):
        together, handed = replies(model, settings, count, monkeypatch)
        assert handed >= count - 1
        assert together == alone


def test_a_job_finishes_while_others_hold_every_thread():
    set_threads(2)
    release, ranges = threading.Event(), []
    threads._pool.submit(release.wait, 60)
    threads.spread(lambda *span: ranges.append(span), 100, 10**6, grain=16)
    release.set()
    assert [unit for span in ranges for unit in range(*span)] == list(range(100))


@pytest.mark.parametrize("seed", range(20))
def test_ranges_cover_the_work_once_and_begin_on_the_grain(seed):
    draw, ranges = random.Random(seed).randint, []
    units, grain = draw(1, 5000), draw(1, 300)
    set_threads(draw(1, 5))
    count = threads.spread(lambda *span: ranges.append(span), units, draw(1, 10**6), grain=grain)
    assert count == len(ranges)
    assert all(first % grain == 0 and first < last for first, last in ranges)
    assert [unit for span in sorted(ranges) for unit in range(*span)] == list(range(units))


@pytest.mark.parametrize("settings", [{"kind": "bootstrap", "particles": 4000}, {}], ids=str)
def test_trackers_on_several_threads_reply_as_they_do_alone(settings):
    rows = list(simulate("constant-velocity", 30, seed=1))

    def run(seed):
        tracker = Tracker("constant-velocity", filter=settings, seed=seed)
        return [tracker.update(row) for row in rows]

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(run, range(6))) == [run(seed) for seed in range(6)]
