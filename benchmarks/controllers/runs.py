"""Run trackers over simulated and recorded streams, and score them."""

import csv
import functools
import json
import os
from pathlib import Path

import numpy as np
from tqdm import tqdm

from nestrack import Tracker, simulate

ROOT = Path(__file__).resolve().parents[2]
PLAIN = {"tuning": {"proposal": "prior"}, "recovery": False, "gate": 0}


def progress(runs: int, label: str) -> tqdm:
    return tqdm(range(runs), label, leave=False, disable=None)


def stream(model: str | dict, steps: int, run: int, **params: float) -> list[dict]:
    """Return a simulated stream. It starts at time 0 unobserved, as the papers' streams do."""
    rows = list(simulate(model, steps + 1, seed=run, params=params))
    rows[0]["values"] = {}
    return rows


def track(model: str | dict, rows: list[dict], run: int, **settings: object) -> list[dict]:
    tracker = Tracker(model, seed=run, **settings)
    if tracker.settings.tuning.cost == "mse":
        return [tracker.update(row) for row in rows]
    return [tracker.update({"t": row["t"], "values": row["values"]}) for row in rows]


def errors(rows: list[dict], replies: list[dict]) -> np.ndarray:
    """Return (rows, states) errors, without the first row."""
    pairs = zip(rows[1:], replies[1:], strict=True)
    return np.array([[x - row["truth"][s] for s, x in r["mean"].items()] for row, r in pairs])


def rms(values: np.ndarray, axis: int | None = 0) -> np.ndarray:
    return np.sqrt(np.mean(np.square(values), axis=axis))


def run_rmse(model: str, runs: int, steps: int = 250, **settings: object) -> np.ndarray:
    """Return the RMSE of each state in each run, as (runs, states)."""
    results = []
    for run in progress(runs, model):
        rows = stream(model, steps, run, **settings.get("params", {}))
        results.append(rms(errors(rows, track(model, rows, run, **settings))))
    return np.array(results)


def show(values: np.ndarray, digits: int = 3) -> str:
    return ", ".join(f"{value:.{digits}f}" for value in np.atleast_1d(values))


@functools.cache
def recording(name: str) -> tuple[dict, list[dict], dict[float, np.ndarray]]:
    """Return a recording's model, its rows, and the true position at each time that has one."""
    folder = Path(os.environ["NESTRACK_RECORDINGS"]) / name

    def table(file: str) -> list[dict[str, float]]:
        with (folder / file).open(newline="") as lines:
            return [{k: float(v) for k, v in row.items() if v} for row in csv.DictReader(lines)]

    model = json.loads((ROOT / "examples" / "models" / f"{name}.json").read_text())
    rows = [{"t": values.pop("t"), "values": values} for values in table("events.csv")]
    return model, rows, {row["t"]: np.array([row["x"], row["y"]]) for row in table("truth.csv")}


def position_errors(replies: list[dict], truth: dict[float, np.ndarray]) -> tuple[np.ndarray, list]:
    """Return the error of the last estimate at each time with a truth, and those estimates."""
    last = [*{reply["t"]: reply for reply in replies if reply["t"] in truth}.values()]
    return np.array([[r["mean"]["x"], r["mean"]["y"]] - truth[r["t"]] for r in last]), last
