"""What tables cost: a session with a large map, and a lookup beside a sine.

python -m benchmarks.tables
"""

import json
import tempfile
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from nestrack import Tracker
from nestrack.kernels import set_threads
from nestrack.model import load_model
from nestrack.model.tapes.compiler import compile_tape
from nestrack.model.tapes.evaluation import evaluate
from tests.servers import Server

PARTICLES = 8192


def least_seconds(work: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def over_rest(model: dict[str, Any]) -> None:
    body, times = json.dumps({"model": model}).encode(), []
    with tempfile.TemporaryDirectory() as folder, Server(folder) as server:
        for _ in range(3):
            start = time.perf_counter()
            server.http.post("/v1/sessions", content=body).raise_for_status().json()
            times.append(f"{time.perf_counter() - start:.2f}")
    print(f"a durable session over REST, from {len(body) / 1e6:.0f} MB: {', '.join(times)} s")


def main() -> None:
    set_threads(1)
    rng = np.random.default_rng(0)
    axis = np.arange(1000.0)
    ground = {"axes": [axis.tolist()] * 2, "values": rng.normal(size=(1000, 1000)).tolist()}
    model: dict[str, Any] = {
        "initial": {"x": "normal(500, 20)", "y": "normal(500, 20)"},
        "observe": {"height": "normal(ground(x, y), 1)"},
    }
    for method in ("linear", "cubic"):
        spec = model | {"tables": {"ground": ground | {"method": method}}}
        seconds = least_seconds(partial(Tracker, spec), 3)
        print(f"a tracker with a 1,000 by 1,000 {method} map, given as lists: {seconds:.2f} s")
    over_rest(model | {"tables": {"ground": ground}})

    tables = {
        "ground": ground,
        "smooth": ground | {"method": "cubic"},
        "even": {"axes": [axis], "values": np.sin(axis)},
        "few": {"axes": [np.linspace(0, 32, 11) ** 2], "values": np.arange(11)},
        "many": {"axes": [axis**2 / 1000], "values": np.sin(axis)},
    }
    lookups = {
        "sin": "sin(x)",
        "one even axis": "even(x)",
        "one uneven axis of 11": "few(x)",
        "one uneven axis of 1,000": "many(x)",
        "the map": "ground(x, y)",
        "the map, cubic": "smooth(x, y)",
    }
    outputs = {f"o{number}": text for number, text in enumerate(lookups.values())}
    built = load_model(model | {"tables": tables, "outputs": outputs})
    clouds = {
        "a cloud of sd 20 cells": rng.normal(500, 20, (2, PARTICLES)),
        "spread over all": rng.uniform(0, 1000, (2, PARTICLES)),
    }
    for label, cloud in clouds.items():
        print(f"\n{label}: ns per particle to load, compute and store; and over sin")
        costs = []
        for name, node in zip(lookups, built.outputs.values(), strict=True):
            run = partial(evaluate, compile_tape([node], {}, "xy"), np.zeros(0), PARTICLES, cloud)
            costs.append(least_seconds(run, 200) / PARTICLES)
            print(f"  {name:26}{costs[-1] * 1e9:6.1f}{costs[-1] / costs[0]:6.1f}")


if __name__ == "__main__":
    main()
