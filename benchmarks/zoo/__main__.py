"""python -m benchmarks.zoo [--seeds N] [--filter JSON] [NAME ...]

For each problem: the pooled RMSE over the expert's, the share of true values within 1.96 standard
deviations (and the expert's), the mean and the longest CPU time of a row, and the filters that ran.
"""

import argparse
import json
import time
from collections import Counter
from typing import NamedTuple

import numpy as np

from benchmarks.zoo.other_fields import OTHER_FIELDS
from benchmarks.zoo.problems import ZOO
from nestrack import Tracker
from nestrack.kernels import set_threads, warm_up

PROBLEMS = ZOO | OTHER_FIELDS


class Result(NamedTuple):
    ratio: float
    coverage: float
    expert_coverage: float
    seconds: np.ndarray
    kinds: Counter


def compare(problem, seeds, **settings):
    ours, theirs, seconds, kinds = [], [], [], Counter()
    for seed in seeds:
        rows, truth = problem.simulate(seed)
        tracker, replies = Tracker(problem.spec, seed=1, **settings), []
        for row in rows:
            start = time.thread_time()
            replies.append(tracker.update(row))
            seconds.append(time.thread_time() - start)
        kinds.update(reply["filter"] for reply in replies)
        arrays = [[list(reply[key].values()) for reply in replies] for key in ("mean", "std")]
        ours.append(problem.score(*np.array(arrays), truth))
        theirs.append(problem.score(*problem.expert(problem.model, rows), truth))
    (errors, covered), (best, expected) = np.transpose(ours), np.transpose(theirs)
    ratio = np.sqrt((errors**2).mean() / (best**2).mean())
    return Result(ratio, covered.mean(), expected.mean(), np.array(seconds), kinds)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--filter", type=json.loads, default={})
    parser.add_argument("--seeds", type=int, default=20)
    options = parser.parse_args()
    warm_up()
    set_threads(1)
    print("| problem | RMSE ratio | coverage (expert's) | µs a row | longest, ms | filters |")
    print("| --- | --- | --- | --- | --- | --- |")
    for name in options.names:
        x = compare(PROBLEMS[name], range(options.seeds), filter=options.filter)
        print(
            f"| {name} | {x.ratio:.2f} | {x.coverage:.2f} ({x.expert_coverage:.2f}) "
            f"| {x.seconds.mean() * 1e6:.0f} | {x.seconds.max() * 1e3:.0f} "
            f"| {', '.join(f'`{kind}`' for kind, _ in x.kinds.most_common())} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
