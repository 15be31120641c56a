"""Separate inner clouds: accuracy, growth with the number of blocks, and error against CPU time."""

import argparse
import gc
import time
import tracemalloc
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks import block_models
from benchmarks.block_models import Spec, common_cause, common_cause_for_mpf
from nestrack import Tracker, simulate
from nestrack.kernels import set_threads, warm_up

ROWS = 60
PLOT = Path(__file__).parents[1] / "docs" / "images" / "blocks.png"


class Score(NamedTuple):
    rmse: float
    """Over the states of the blocks."""
    coverage: float
    common_coverage: float
    ms: float
    """CPU time per row, after the two that build the tapes."""
    median_ms: float

    def __str__(self) -> str:
        text = "RMSE {:.3f}, coverage {:.2f}, of x alone {:.2f}, {:.2f} ms a row (median {:.2f})"
        return text.format(*self)


def score(spec: Spec, runs: int, tracked: Spec | None = None, **settings: Any) -> Score:
    """Simulate `spec`, and track it as it is written, or as `tracked` is."""
    states = list(spec["initial"])
    errors, covered, ms = [], [], []
    for seed in range(runs):
        rows = list(simulate(spec, ROWS, seed=seed))
        tracker = Tracker(tracked or spec, seed=1, **settings)
        replies = [tracker.update({"values": row["values"]}) for row in rows[:2]]
        for row in rows[2:]:
            start = time.process_time()
            replies.append(tracker.update({"values": row["values"]}))
            ms.append(1e3 * (time.process_time() - start))
        mean, std, truth = (
            np.array([[item[key][state] for state in states] for item in items])
            for key, items in (("mean", replies), ("std", replies), ("truth", rows))
        )
        gaps, angles = mean - truth, [state in tracker.model.angles for state in states]
        gaps[:, angles] = (gaps[:, angles] + np.pi) % (2 * np.pi) - np.pi
        errors.append(gaps[:, [state not in ("x", "g") for state in states]])
        covered.append(np.abs(gaps) <= 1.96 * std)
    inside, rmse = np.concatenate(covered), np.sqrt(np.mean(np.square(errors)))
    return Score(rmse, inside.mean(), inside[:, 0].mean(), np.mean(ms), np.median(ms))


def others(runs: int) -> None:
    """Default `la-dpf` on other models with 16 blocks, beside itself with many more particles."""
    for name in ("linear", "herds", "unlike", "two_causes"):
        spec = getattr(block_models, name)(16)
        usual = Tracker(spec, filter={"kind": "la-dpf"}).settings.filter
        large = {"kind": "la-dpf", "outer": 4 * usual.outer, "inner": 2 * usual.inner}
        best = score(spec, runs, filter={"kind": "kalman"} if name == "linear" else large)
        ours = score(spec, runs, filter={"kind": "la-dpf"})
        print(f"{name}: {ours}; {ours.rmse / best.rmse:.3f} times the reference", flush=True)


def _peak_megabytes(spec: Spec, rows: list[dict[str, Any]]) -> float:
    gc.collect()
    tracemalloc.start()
    tracker = Tracker(spec, seed=1)
    for row in rows[:5]:
        tracker.update(row)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def scaling(runs: int) -> None:
    """Accuracy, time and memory on `common-cause`, with default settings."""
    for blocks in (4, 8, 16, 32, 80, 160):
        spec = common_cause(blocks)
        megabytes = _peak_megabytes(spec, list(simulate(spec, 5, seed=0)))
        print(f"{blocks} blocks: {score(spec, runs)}, {megabytes:.1f} MB at most", flush=True)


def race(runs: int) -> None:
    """Error against CPU time at 16 blocks, and the bootstrap filter at ten times the default's."""
    spec, plain = common_cause(16), {"recovery": False, "gate": 0, "tuning": {"proposal": "prior"}}
    rewritten = {"mpf": common_cause_for_mpf(16)}
    states = [["x", "ahead"], *([f"z{k}"] for k in range(16))]
    filters = {
        "la-dpf with blocks": [
            {"kind": "la-dpf", "outer": outer, "inner": inner}
            for outer, inner in ((1, 16), (2, 24), (4, 40), (16, 72), (48, 128))
        ],
        "mpf": [{"kind": "mpf", "blocks": states, "particles": n} for n in (25, 100, 400)],
        "bootstrap": [{"kind": "bootstrap", "particles": 2400 * 4**n} for n in range(5)],
    }
    curves = {
        label: [score(spec, runs, rewritten.get(label), filter=sizes, **plain) for sizes in ladder]
        for label, ladder in filters.items()
    }
    default = score(spec, runs)
    for label, scores in curves.items():
        print(label, *scores, sep="\n  ")
    joint = curves["bootstrap"]
    rival = np.interp(
        np.log(10 * default.ms), np.log([x.ms for x in joint]), [x.rmse for x in joint]
    )
    print(f"default: {default}; {default.rmse / rival:.2f} times the RMSE of bootstrap at 10× that")
    _plot(curves, default)


def _plot(curves: dict[str, list[Score]], default: Score) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    error, coverage = figure.subplots(1, 2, sharex=True)
    for axes, field in ((error, "rmse"), (coverage, "coverage")):
        for label, scores in curves.items():
            axes.plot(
                [x.ms for x in scores], [getattr(x, field) for x in scores], "o-", label=label
            )
        axes.plot(
            default.ms, getattr(default, field), "k*", markersize=12, label="default settings"
        )
        axes.set(xscale="log", xlabel="CPU time per row (ms)")
        axes.grid(alpha=0.3)
    error.set(ylabel="RMSE of the 16 parts", ylim=(0, None))
    coverage.set(ylabel="truth within 1.96 sd", ylim=(0, 1))
    error.legend()
    figure.savefig(PLOT, dpi=110)


def main() -> None:
    sections = {section.__name__: section for section in (scaling, others, race)}
    parser = argparse.ArgumentParser("python -m benchmarks.blocks", description=__doc__)
    parser.add_argument("section", nargs="?", choices=sections, help="all of them by default")
    parser.add_argument("--runs", type=int, default=4, help=f"streams of {ROWS} rows")
    options = parser.parse_args()
    set_threads(1)
    warm_up()
    import scipy.special  # noqa: F401  The gate would import it in the middle of a timed run.

    for name in [options.section] if options.section else sections:
        print(f"\n{sections[name].__doc__}", flush=True)
        sections[name](options.runs)


if __name__ == "__main__":
    main()
