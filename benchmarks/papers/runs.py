"""Run filters side by side on the same simulated streams, through the public `Tracker`."""

import gc
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from tqdm import trange

from benchmarks.papers.report import rms
from nestrack import Tracker, simulate

PLAIN = {"tuning": {"proposal": "prior"}, "recovery": False, "gate": 0}
"""No controller that the papers lack."""
# Below this, a likelihood is zero in float64. That is Chen's test of divergence.
_UNDERFLOW = -745.0

Model = str | dict


@dataclass
class Outcome:
    """One filter's results. Each array has a first axis of runs."""

    particles: int
    errors: np.ndarray
    """(runs, steps, states): the estimate less the truth."""
    diverged: np.ndarray
    ess: np.ndarray
    seconds: np.ndarray
    """CPU time per row."""
    watched: np.ndarray
    """(runs, steps, ...): whatever else was read from each reply."""

    @property
    def rmse(self) -> np.ndarray:
        """(runs, states)."""
        return rms(self.errors, axis=1)

    @property
    def lost(self) -> np.ndarray:
        """Whether the RMSE of the last state, which in the papers' models is z, is above 10."""
        return self.rmse[:, -1] > 10

    @property
    def microseconds(self) -> int:
        return round(1e6 * float(np.median(self.seconds)))


def plain(kind: str, split: Sequence[str] = (), **sizes: object) -> dict:
    """Return the settings of a filter as its paper has it, resampling at every step."""
    sizes = sizes if kind == "kalman" else {"resample_below": 1, **sizes}
    ordering = {"ordering": {"policy": "fixed", "splits": [list(split)]}} if split else {}
    return {"filter": {"kind": kind, **sizes}, **ordering, **PLAIN}


def stream(model: Model, steps: int, run: int, params: Mapping | None = None) -> list[dict]:
    """Return rows for times 0 to `steps`. As in the papers, time 0 is not observed."""
    rows = list(simulate(model, steps + 1, seed=run, params=params))
    rows[0]["values"] = {}
    return rows


def _timed(tracker: Tracker, rows: list[dict]) -> tuple[list[dict], float]:
    """Return the replies and the CPU time per row. Each call has fresh random numbers."""
    if tracker.settings.tuning.cost != "mse":
        rows = [{"t": row["t"], "values": row["values"]} for row in rows]
    tracker.reset()
    gc.disable()  # Collecting the kept replies is no cost of the filter.
    try:
        start = time.process_time()
        replies = [tracker.update(row) for row in rows]
        return replies, (time.process_time() - start) / len(rows)
    finally:
        gc.enable()


def compare(
    model: Model,
    filters: Mapping[object, dict],
    runs: int,
    steps: int,
    *,
    params: Mapping[str, float] | None = None,
    watch: Callable[[dict], object] = lambda reply: 0.0,
    first_run: int = 0,
) -> dict[object, Outcome]:
    """Run each filter on each stream. They take turns, so a busy machine slows them alike."""
    trackers = {
        label: Tracker(**{"model": model, "seed": seed, "params": params or {}, **settings})
        for seed, (label, settings) in enumerate(filters.items())
    }
    results = {label: [] for label in filters}
    for run in trange(first_run, first_run + runs, desc="runs", leave=False, mininterval=1):
        rows = stream(model, steps, run, params)
        truth = np.array([[*row["truth"].values()] for row in rows[1:]])
        for label, tracker in trackers.items():
            (_, *replies), seconds = _timed(tracker, rows)
            errors = np.array([[*reply["mean"].values()] for reply in replies]) - truth
            diverged = any(r["loglik"] < _UNDERFLOW or r["status"] == "lost" for r in replies)
            ess = np.mean([reply["ess"] for reply in replies])
            results[label].append((errors, diverged, ess, seconds, list(map(watch, replies))))
    return {
        label: Outcome(trackers[label].particle_count, *map(np.array, zip(*found, strict=True)))
        for label, found in results.items()
    }


def equal_time(model: Model, settings: dict, params: Mapping[str, float] | None = None) -> dict:
    """Return the settings of a bootstrap filter that takes as much CPU time per row as these."""
    rows, shared = stream(model, 20, 0, params), {"model": model, "seed": 0, "params": params or {}}
    rival = Tracker(**shared | settings)
    # A row has a cost of its own, which a filter with one particle measures.
    empty = Tracker(**shared | plain("bootstrap", particles=1))
    particles = 2 * rival.particle_count
    for _ in range(3):
        trackers = (rival, Tracker(**shared | plain("bootstrap", particles=particles)), empty)
        times = [[_timed(tracker, rows)[1] for tracker in trackers] for _ in range(6)]
        wanted, taken, fixed = np.median(times, axis=0)
        ratio = np.clip((wanted - fixed) / max(taken - fixed, 1e-9), 0.2, 5)
        particles = max(10, int(float(f"{particles * ratio:.2g}")))
    return plain("bootstrap", particles=particles)
