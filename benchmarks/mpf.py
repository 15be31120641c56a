"""The multiple particle filter on rings: accuracy, growth with size, and where it starts to pay."""

import argparse
import gc
import time
import tracemalloc

import numpy as np

from benchmarks.papers.report import estimate
from benchmarks.papers.runs import compare, plain, stream
from nestrack import Tracker
from nestrack.kernels import set_threads, warm_up
from nestrack.model.catalog import ring

RINGS = {"linear": False, "nonlinear": True}


def _mse(model: dict, filters: dict, runs: int) -> dict[str, np.ndarray]:
    outcomes = compare(model, filters, runs, 100)
    return {label: np.mean(x.errors**2, axis=(1, 2)) for label, x in outcomes.items()}


def accuracy() -> None:
    """MSE at 50 states with 100 particles per block, over 20 runs of 100 steps."""
    for name, nonlinear in RINGS.items():
        filters = {"one sweep": plain("mpf", sweeps=1), "default": {"filter": {"kind": "mpf"}}}
        mse = _mse(
            ring(50, nonlinear), filters | ({} if nonlinear else {"Kalman": plain("kalman")}), 20
        )
        print(name, *(f"{label} {estimate(x, digits=3)}" for label, x in mse.items()), sep="; ")
        if not nonlinear:
            print(f"default over Kalman: {mse['default'].mean() / mse['Kalman'].mean():.2f}")


def _feed(tracker: Tracker, rows: list[dict]) -> float:
    start = time.process_time()
    for row in rows:
        tracker.update({"values": row["values"]})
    return time.process_time() - start


def _started(model: dict, rows: list[dict]) -> tuple[Tracker, float]:
    """Return a tracker with its tapes built, and the CPU time that this took."""
    gc.collect()
    start = time.process_time()
    tracker = Tracker(model, seed=1, filter={"kind": "mpf"})
    _feed(tracker, rows[:2])
    return tracker, time.process_time() - start


def _memory(model: dict, rows: list[dict]) -> tuple[int, int]:
    """Return the bytes that a tracker holds, and the most that a row needs on top of those."""
    tracemalloc.start()
    tracker, _ = _started(model, rows)
    gc.collect()
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.reset_peak()
    _feed(tracker, rows[2:5])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return held, peak - held


def scaling() -> None:
    """500 states against 50, with default settings on one thread."""
    for name, nonlinear in RINGS.items():
        models = [ring(size, nonlinear) for size in (50, 500)]
        pairs = [(model, stream(model, 61, 0)) for model in models]
        rounds = [[_started(*pair) for pair in pairs] for _ in range(3)]
        running = [
            (tracker, rows) for (tracker, _), (_, rows) in zip(rounds[0], pairs, strict=True)
        ]
        turns = [[_feed(x, rows[at : at + 5]) / 5 for x, rows in running] for at in range(2, 62, 5)]
        held, working = np.transpose([_memory(*pair) for pair in pairs]) / 1e6
        figures = {
            "ms per row": 1e3 * np.median(turns, axis=0),
            "MB per row": working,
            "MB held": held,
            "s to set up": np.median([[seconds for _, seconds in x] for x in rounds], axis=0),
        }
        for label, (small, large) in figures.items():
            print(f"{name}, {label}: {small:.2f} and {large:.2f}, {large / small:.1f} times")


def crossover() -> None:
    """MSE of the two filters' defaults on small rings, over 8 runs of 100 steps."""
    filters = {kind: {"filter": {"kind": kind}} for kind in ("la-dpf", "mpf")}
    for name, nonlinear in RINGS.items():
        for size in (8, 13, 20):
            mse = _mse(ring(size, nonlinear), filters, 8)
            print(
                f"{name}, {size} states", *(f"{k} {estimate(x)}" for k, x in mse.items()), sep="; "
            )


def main() -> None:
    sections = {section.__name__: section for section in (accuracy, scaling, crossover)}
    parser = argparse.ArgumentParser("python -m benchmarks.mpf", description=__doc__)
    parser.add_argument("section", nargs="?", choices=sections, help="all of them by default")
    chosen = parser.parse_args().section
    set_threads(1)
    warm_up()
    for name in [chosen] if chosen else sections:
        print(f"\n{sections[name].__doc__}", flush=True)
        sections[name]()


if __name__ == "__main__":
    main()
