"""python -m benchmarks.smoothing [--seeds N] [--filter JSON] [--long ROWS] [NAME ...]

For each problem of the zoo: the smoother's pooled RMSE over the filter's, the share of true values
within 1.96 of its standard deviations (and the filter's), its CPU time over the filter's, and in
how many runs of this right model the diagnostics had advice. With --long, the time and memory of
smoothing one long stream instead.
"""

import argparse
import json
import resource
import time

import numpy as np

from benchmarks.zoo.__main__ import PROBLEMS
from nestrack import Tracker
from nestrack.kernels import set_threads


def scored(problem, estimates, truth):
    arrays = [[list(x[key].values()) for x in estimates] for key in ("mean", "std")]
    return problem.score(*np.array(arrays), truth)


def compare(problem, seeds, **settings):
    filtered, smoothed, seconds, advised = [], [], np.zeros(2), 0
    for seed in seeds:
        rows, truth = problem.simulate(seed)
        tracker = Tracker(problem.spec, seed=1, **settings)
        with tracker.smoother() as smoother:
            start = time.thread_time()
            replies = [*map(tracker.update, rows)]
            middle = time.thread_time()
            estimates = list(smoother.estimates())
            seconds += middle - start, time.thread_time() - middle
        filtered.append(scored(problem, replies, truth))
        smoothed.append(scored(problem, estimates, truth))
        advised += bool(tracker.diagnostics()["advice"])
    (before, was), (after, covered) = np.transpose(filtered), np.transpose(smoothed)
    ratio = np.sqrt((after**2).mean() / (before**2).mean())
    cost = seconds.sum() / seconds[0]
    return f"{ratio:.2f} | {covered.mean():.2f} ({was.mean():.2f}) | {cost:.1f} | {advised}"


def long_stream(count, **settings):
    tracker, rng = Tracker("constant-velocity", seed=1, **settings), np.random.default_rng(0)
    with tracker.smoother() as smoother:
        for number in range(count):
            tracker.update({"values": {"zx": rng.normal(), "zy": rng.normal()}})
            if number == 1000:
                list(smoother.estimates())  # Loads the kernels.
                start, first = time.process_time(), peak_megabytes()
        done = sum(1 for _ in smoother.estimates())
    took, growth = time.process_time() - start, peak_megabytes() - first
    print(f"{done:,} rows in {took:.0f} s of CPU; the peak memory grew by {growth:.0f} MB")


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--filter", type=json.loads, default={})
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--long", type=int)
    options = parser.parse_args()
    set_threads(1)
    if options.long:
        long_stream(options.long, filter=options.filter)
        return
    print("| problem | RMSE ratio | coverage (the filter's) | time ratio | runs with advice |")
    print("| --- | --- | --- | --- | --- |")
    for name in options.names:
        figures = compare(PROBLEMS[name], range(options.seeds), filter=options.filter)
        print(f"| {name} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
