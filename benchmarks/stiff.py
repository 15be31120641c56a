"""python -m benchmarks.stiff [NAME ...]

Four classic stiff problems, tracked with default settings from readings of the first state. For
each: the largest error beside SciPy's Radau, relative from a known start and in sds from an
uncertain one; and the CPU time of the rows over that of Radau at a tolerance of 1e-6.
"""

import sys
import time

import numpy as np
from scipy.integrate import solve_ivp

from nestrack import Tracker

# The rates, the start and the rows' times.
PROBLEMS = {
    "robertson": (
        {"a": "-0.04*a + 1e4*b*c", "b": "0.04*a - 1e4*b*c - 3e7*b**2", "c": "3e7*b**2"},
        [1, 0, 0],
        [0, 1, 1e2, 1e4, 1e6],
    ),
    "van-der-pol": ({"a": "b", "b": "1000*(1 - a**2)*b - a"}, [2, 0], range(0, 3001, 500)),
    "oregonator": (
        {
            "a": "77.27*(b + a*(1 - 8.375e-6*a - b))",
            "b": "(c - (1 + a)*b)/77.27",
            "c": "0.161*(a - c)",
        },
        [1, 2, 3],
        range(0, 361, 30),
    ),
    "hires": (
        {
            "a": "-1.71*a + 0.43*b + 8.32*c + 0.0007",
            "b": "1.71*a - 8.75*b",
            "c": "-10.03*c + 0.43*d + 0.035*e",
            "d": "8.32*b + 1.71*c - 1.12*d",
            "e": "-1.745*e + 0.43*f + 0.43*g",
            "f": "-280*f*h + 0.69*d + 1.71*e - 0.43*f + 0.69*g",
            "g": "280*f*h - 1.81*g",
            "h": "-280*f*h + 1.81*g",
        },
        [1, 0, 0, 0, 0, 0, 0, 0.0057],
        np.linspace(0, 321.8122, 5),
    ),
}


def radau(name, tolerance):
    """Return the states at the rows' times, as (rows, states)."""
    rates, start, times = PROBLEMS[name]
    function = eval(f"lambda {', '.join(rates)}: [{', '.join(rates.values())}]")
    options = {"rtol": tolerance, "atol": 1e-4 * tolerance, "t_eval": times}
    return solve_ivp(lambda _, x: function(*x), (0, times[-1]), start, "Radau", **options).y.T


def tracker_for(name, sd):
    rates, start, _ = PROBLEMS[name]
    initial = dict(zip(rates, start, strict=True)) | {"a": f"normal({start[0]}, {sd})"}
    return Tracker(
        {"initial": initial, "rates": rates, "observe": {"y": "normal(a, 0.01)"}}, seed=0
    )


def follow(tracker, name, exact):
    """Return the means and the sds, as (rows, states), and the statuses."""
    rows = zip(PROBLEMS[name][2], exact[:, 0], strict=True)
    replies = [tracker.update({"t": float(t), "values": {"y": float(y)}}) for t, y in rows]
    mean, std = (np.array([[*x[key].values()] for x in replies]) for key in ("mean", "std"))
    return mean, std, {x["status"] for x in replies}


def _timed(function, *arguments):
    start = time.process_time()
    return function(*arguments), time.process_time() - start


def main():
    print("| problem | known start: error | time | sd 0.01: error in sds | time |")
    print("| --- | --- | --- | --- | --- |")
    for name in sys.argv[1:] or PROBLEMS:
        exact, cells = radau(name, 1e-9), []
        theirs = min(_timed(radau, name, 1e-6)[1] for _ in range(3))
        for sd in (0, 0.01):
            runs = [_timed(follow, tracker_for(name, sd), name, exact) for _ in range(3)]
            (mean, std, _), ours = min(runs, key=lambda run: run[1])
            scale = std + 1e-6 * abs(exact) + 1e-12 if sd else abs(exact) + 1e-9
            cells += [f"{np.max(abs(mean - exact) / scale):.1g}", f"{ours / theirs:.2f}"]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
