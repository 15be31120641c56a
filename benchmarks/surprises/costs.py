"""What a row costs with a feature on, or in a broken stream, over a plain row in the same run."""

import gc
import statistics
import time

import numpy as np

from benchmarks.surprises.worlds import CAR, manoeuvres, simulate, spikes
from nestrack import Tracker

_ROWS, _ROUNDS, _MEMBERS = 20_000, 5, 5000
_AS_RATES = {
    "initial": CAR.spec["initial"],
    "rates": {"x": "vx", "y": "vy"},
    "diffusion": {"vx": 0.2, "vy": 0.2},
    "observe": CAR.spec["observe"],
}


def _stream(model, rows, singly=False, **settings):
    def run():
        tracker = Tracker(model, seed=1, **settings)
        tracker.update_many(rows[:10])
        start = time.process_time()
        for first in range(10, len(rows), 1000):
            part = rows[first : first + 1000]
            [*map(tracker.update, part)] if singly else tracker.update_many(part)
        return (time.process_time() - start) / (len(rows) - 10)

    return run


def _fleet(offset):
    """Time the scan in which every member's reading is so far off, and the four after it."""

    def run():
        tracker, rng, spent = Tracker(CAR.spec, seed=1, fleet={}), np.random.default_rng(1), 0.0
        for t in range(10):
            fixes = (rng.normal(0, 3, (_MEMBERS, 2)) + offset * (t == 5)).tolist()
            rows = [
                {"key": str(key), "t": float(t), "values": {"gx": x, "gy": y}}
                for key, (x, y) in enumerate(fixes)
            ]
            start = time.process_time()
            tracker.update_many(rows)
            spent += (time.process_time() - start) * (t >= 5)
        return spent / (5 * _MEMBERS)

    return run


def ratios():
    """Yield each case's name, its median ratio, and the µs of the plain row beside it."""
    calm = simulate(CAR, seed=1, rows=_ROWS)[0]
    broken = simulate(CAR, manoeuvres(8, every=100), spikes(15, 0.02), seed=1, rows=_ROWS)[0]
    plain = _stream(CAR.spec, calm)
    cases = {
        "`late: 2`": (plain, _stream(CAR.spec, calm, late=2)),
        "`covariance`": (plain, _stream(CAR.spec, calm, covariance=True)),
        "The model written with `rates`": (plain, _stream(_AS_RATES, calm)),
        **{
            f"The output `{output}`": (plain, _stream(CAR.spec | {"outputs": {"is": output}}, calm))
            for output in ("x > 0", "hypot(x, y) < 50")
        },
        "A manoeuvre every 100 rows, and 2% spikes": (plain, _stream(CAR.spec, broken)),
        "The same, a row at a time": tuple(_stream(CAR.spec, x, True) for x in (calm, broken)),
        "A fleet in which every member gets a wild reading": (_fleet(0), _fleet(500)),
    }
    gc.freeze()  # As the server does. Else collecting the inputs takes longer than a plain row.
    gc.set_threshold(20_000)
    for name, (usual, other) in cases.items():
        pairs = [(usual(), other()) for _ in range(_ROUNDS)]
        ratio = statistics.median(b / a for a, b in pairs)
        yield name, ratio, 1e6 * statistics.median(a for a, _ in pairs)
