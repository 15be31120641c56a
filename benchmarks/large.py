"""The ensemble Kalman filter on large models, beside reference filters in NumPy.

python -m benchmarks.large [SECTION ...] [--streams N]
"""

import argparse
import gc
import time
import tracemalloc
from collections import Counter

import numpy as np

from benchmarks.large_models import lorenz96, plate
from benchmarks.speed.report import machine, table
from nestrack import Tracker
from nestrack.kernels import set_threads


def _timed(work):
    gc.collect()
    began = time.process_time()
    return work(), time.process_time() - began


def _moments(replies):
    return [np.array([list(reply[key].values()) for reply in replies]) for key in ("mean", "std")]


def _beside_reference(problem, seed, **settings):
    """Return both filters' RMSE, coverage and milliseconds a row, then the seconds to create."""
    rows = problem.rows()
    tracker, creation = _timed(lambda: Tracker(problem.spec, seed=seed, **settings))
    replies, own = _timed(lambda: [tracker.update(row) for row in rows])
    assert replies[-1]["filter"] == "enkf"
    reference, other = _timed(problem.reference)
    ours = *problem.score(_moments(replies)), 1e3 * own / len(rows)
    return *ours, *problem.score(reference), 1e3 * other / len(rows), creation


def _memory(problem):
    """Return the most megabytes that a row needs, the belief included."""
    tracker, rows = Tracker(problem.spec, seed=0), problem.rows()
    tracker.update_many(rows[:2])
    tracemalloc.start()
    tracker.update(rows[2])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


HEADER = ["RMSE", "coverage", "ms a row", "reference's RMSE", "coverage", "ms a row", "s to create"]


def ring(streams):
    """Lorenz-96 with half its states observed, beside a local ensemble filter tuned for it."""
    lines = []
    for size in (200, 400, 2000):
        problems = [lorenz96(size, seed) for seed in range(streams)]
        figures = np.mean([_beside_reference(x, seed) for seed, x in enumerate(problems)], axis=0)
        lines.append([f"{size:,}", *figures, _memory(problems[0])])
    table(["states", *HEADER, "MB a row"], lines)


def grid(streams):
    """Heat on a plate of 24 by 24 cells, beside the exact Kalman filter."""
    plates = {
        "40 sensors, a draught": {},
        "12 sensors, insulated": {"sensors": 12, "wind": 0, "keep": 0.999},
        "100 sensors, smooth noise": {"sensors": 100, "smooth": True, "keep": 0.995},
    }
    lines = []
    for name, options in plates.items():
        runs = [_beside_reference(plate(24, seed, **options), seed) for seed in range(streams)]
        lines.append([name, *np.mean(runs, axis=0)])
    table(["plate", *HEADER], lines)


def published(streams):
    """Lorenz-96 with 40 states, all observed: Sakov and Oke (2008) have 0.18 to 0.20."""
    figures, burn = [], 500
    for seed in range(streams):
        problem = lorenz96(40, seed, 3000, every=1, noise=0)
        tracker = Tracker(problem.spec, seed=seed, filter={"kind": "enkf"})
        moments = _moments(tracker.update_many(problem.rows()))
        each_row = np.sqrt(((moments[0] - problem.truth) ** 2).mean(axis=1))
        figures.append([each_row[burn:].mean(), problem.score(moments, burn)[1]])
    table(["mean of each row's RMSE", "coverage"], [np.mean(figures, axis=0)])


def faults(streams):
    """Lorenz-96 with 200 states, on streams that break the model."""
    results = {}
    for seed in range(streams):
        for name, problem in _broken(seed).items():
            replies = Tracker(problem.spec, seed=seed).update_many(problem.rows())
            lost = Counter(reply["status"] for reply in replies)["lost"]
            results.setdefault(name, []).append([*problem.score(_moments(replies), 110), lost])
    lines = [[name, *np.mean(figures, axis=0)] for name, figures in results.items()]
    table(["stream", "RMSE", "coverage", "rows lost"], lines)


def _broken(seed):
    sound, other = lorenz96(200, seed, 200), lorenz96(200, seed + 1000, 200)
    rng, readings, spec = np.random.default_rng(seed), sound.readings, sound.spec
    chances, offset = rng.random(readings.shape), np.zeros(readings.shape)
    offset[60:, 3] = 8
    spikes = (chances < 0.02) * rng.normal(0, 30, readings.shape)
    rate = spec["rates"]["x[k]"].replace("+ 8", "+ 7")
    return {
        "as modelled": sound,
        "2% wild readings": sound._replace(readings=readings + spikes),
        "40% missing": sound._replace(readings=np.where(chances < 0.4, np.nan, readings)),
        "one sensor off by 8 sds": sound._replace(readings=readings + offset),
        "sensor sd 3 times too low": sound._replace(
            spec=spec | {"observe": {"y[j]": "normal(x[2*j], 1/3)"}}
        ),
        "forcing 7 in place of 8": sound._replace(spec=spec | {"rates": {"x[k]": rate}}),
        "every state jumps at row 60": sound._replace(
            readings=np.r_[readings[:60], other.readings[60:]],
            truth=np.r_[sound.truth[:60], other.truth[60:]],
        ),
    }


SECTIONS = {section.__name__: section for section in (ring, grid, published, faults)}


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.large", description=__doc__)
    parser.add_argument("sections", nargs="*", help=", ".join(SECTIONS))
    parser.add_argument("--streams", type=int, default=3)
    args = parser.parse_args()
    if unknown := set(args.sections) - set(SECTIONS):
        parser.error(f"no such section: {', '.join(sorted(unknown))}")
    set_threads(1)
    warm = lorenz96(100, 0, 3)
    Tracker(warm.spec).update_many(warm.rows())
    print(machine())
    for name in args.sections or SECTIONS:
        print(f"\n## {SECTIONS[name].__doc__}\n", flush=True)
        SECTIONS[name](args.streams)


if __name__ == "__main__":
    main()
