"""Several targets in clutter: accuracy, honesty and speed, beside a reference and Stone Soup."""

import argparse
import json
import subprocess
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.crowds.others import OTHERS, Rows
from benchmarks.crowds.reference import reference
from benchmarks.crowds.scenes import SCENES
from nestrack import Tracker
from nestrack.recordings.gospa import TargetScore

Run = Callable[[Any, int, Rows], tuple[float, Rows]]
"""From a scene, a seed and its rows to the CPU seconds and the estimates."""


def ours(scene: Any, _: int, rows: Rows) -> tuple[float, Rows]:
    """The timed run keeps no estimates, since the garbage collector would be timed on those."""
    tracker = Tracker.from_settings(scene.session)
    rows = [{key: value for key, value in row.items() if key != "truth"} for row in rows]
    for row in rows[:2]:  # These build the tapes.
        tracker.update(row)
    tracker.reset()
    start = time.process_time()
    for row in rows:
        tracker.update(row)
    seconds = time.process_time() - start
    tracker.reset()
    return seconds, [tracker.update(row) for row in rows]


def plain(scene: Any, _: int, rows: Rows) -> tuple[float, Rows]:
    start = time.process_time()
    estimates = reference(scene, rows)
    return time.process_time() - start, estimates


def stone_soup(python: str, name: str, kind: str, _: Any, seed: int, rows: Rows) -> Any:
    command = [python, "-m", "benchmarks.crowds.peers", name, kind, str(seed), str(len(rows))]
    return json.loads(subprocess.check_output(command, cwd=Path(__file__).parents[1]))


def compare(name: str, scene: Any, runs: dict[str, Run], seeds: Iterable[int]) -> None:
    """Print a line for each tracker, with its time over the first one's."""
    figures: dict[str, list[list[float]]] = {label: [] for label in runs}
    for seed in seeds:
        rows = scene.simulate(seed)
        for label, run in runs.items():
            seconds, estimates = run(scene, seed, rows)
            score = TargetScore(("x", "y"), (), cutoff=scene.cutoff)
            for row, estimate in zip(rows, estimates, strict=True):
                score.add(estimate, row["truth"])
            result = score.result()
            inside = abs(np.concatenate(result.errors)) <= 1.96 * np.concatenate(result.stds)
            ms, gospa = 1000 * seconds / len(rows), np.mean(result.gospas)
            figures[label].append([gospa, result.switches, ms, inside.sum(), inside.size])
    means = {label: np.mean(lines, axis=0) for label, lines in figures.items()}
    own = next(iter(means.values()))[2]
    for label, (gospa, switches, ms, inside, size) in means.items():
        accuracy = f"GOSPA {gospa:6.2f}  switches {switches:4.1f}  coverage {inside / size:.3f}"
        print(f"{name:30}{label:11}{accuracy}  {ms:7.3f} ms a scan, ×{ms / own:.0f}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="of scenes, growth and others (default: all)")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--scans", type=int, default=100, help="the most in a scene")
    parser.add_argument("--stone-soup", metavar="PYTHON", help="an interpreter that has it")
    args = parser.parse_args()
    parts, seeds = args.parts or ("scenes", "growth", "others"), range(args.seeds)
    for name, scene in SCENES.items() if "scenes" in parts else ():
        runs: dict[str, Run] = {"nestrack": ours, "reference": plain}
        for kind in ("gnn", "jpda") if args.stone_soup and name != "swarm" else ():
            runs[kind] = partial(stone_soup, args.stone_soup, name, kind)
        compare(name, replace(scene, scans=min(scene.scans, args.scans)), runs, seeds)
    if "growth" in parts:
        small, wider = SCENES["swarm"], 10**0.5
        counts = {key: 10 * getattr(small, key) for key in ("at_start", "births", "clutter")}
        large = replace(small, **counts, reach=wider * small.reach, spread=wider * small.spread)
        pairs = [(x, replace(x, scans=12).simulate(0)) for x in (small, large)]
        seconds = np.array([[ours(x, 0, rows)[0] for x, rows in pairs] for _ in range(5)])
        ratios = ", ".join(f"{x:.1f}" for x in sorted(seconds[:, 1] / seconds[:, 0]))
        print(f"Ten times the swarm over ten times the area, in five runs: ×{ratios}")
    for name, other in OTHERS.items() if "others" in parts else ():
        compare(name, other, {"nestrack": ours}, seeds)


if __name__ == "__main__":
    main()
