"""Whether Exp3 finds the better split, follows a change, and is paid the right reward."""

import numpy as np

from benchmarks.controllers.runs import (
    PLAIN,
    errors,
    position_errors,
    progress,
    recording,
    rms,
    run_rmse,
    show,
    stream,
    track,
)
from nestrack import Tracker
from nestrack.kernels.controllers.controller_state import OBSERVED, TALLY

DPF = {"kind": "dpf", "outer": 40, "inner": 19}


def swapping(at: int, z_var: float = 10, phase: float = 1) -> dict:
    """Return dpf-2d in states a and b, which trade the roles of x and z after a time."""
    return {
        "initial": {"a": "normal(0, 1)", "b": "normal(0, 1)"},
        "noise": [
            {
                "names": ["va", "vb"],
                "cov": [
                    [f"where(t > {at}, {z_var}, 1)", 0.1],
                    [0.1, f"where(t > {at}, 1, {z_var})"],
                ],
            }
        ],
        "let": {
            "swapped": f"t > {at}",
            "x": "where(swapped, b, a)",
            "z": "where(swapped, a, b)",
            "slow": "x + z/(1 + z^2)",
            "fast": f"x + 0.5*z + 25*z/(1 + z^2) + 8*cos(1.2*(t - {1 + phase}))",
        },
        "transition": {
            "a": "where(swapped, fast, slow) + va",
            "b": "where(swapped, slow, fast) + vb",
        },
        "observe": {"y": "normal(atan(x) + z^2/20, 1)"},
    }


def exp3(scale: float) -> None:
    """DPF 40×19 on dpf-2d, where x outer is the better split."""
    runs = round(100 * scale)
    fixed = run_rmse("dpf-2d", runs, filter=DPF, ordering={"splits": [["x"]]}, **PLAIN)
    print(f"x fixed: median run RMSE {show(np.median(fixed, axis=0))}")
    for policy in ("exp3", "hedge"):
        for splits in ([["x"], ["z"]], [["z"], ["x"]]):
            chances, rmse, ordering = [], [], {"policy": policy, "splits": splits}
            for run in progress(runs, policy):
                rows = stream("dpf-2d", 250, run)
                replies = track("dpf-2d", rows, run, filter=DPF, ordering=ordering, **PLAIN)
                chances.append(replies[100]["ordering"]["probabilities"][splits.index(["x"])])
                rmse.append(rms(errors(rows, replies)))
            ratio = np.median(rmse, axis=0) / np.median(fixed, axis=0)
            print(
                f"{policy}, {splits[0][0]} first: at step 100, P(x) ≥ 0.8 in "
                f"{sum(np.array(chances) >= 0.8)} of {runs}; median RMSE over fixed {show(ratio)}"
            )


def change(scale: float) -> None:
    """The states trade roles at step 600: the steps until the other split has 0.8."""
    model, delays = swapping(600), []
    for run in progress(round(100 * scale), "swap"):
        rows = stream(model, 1200, run)
        replies = track(model, rows, run, filter=DPF, ordering={"splits": [["a"], ["b"]]})
        chances = np.array([reply["ordering"]["probabilities"][1] for reply in replies[601:]])
        delays.append(np.argmax(chances >= 0.8) + 1 if chances.max() >= 0.8 else np.inf)
    within = sum(np.array(delays) <= 300)
    print(f"median {np.median(delays):.0f}, longest {max(delays)}; within 300: {within}")


RANKED = [
    ("dpf-2d", {}, [["x"], ["z"]]),
    ("dpf-4d", {}, [["x1", "x2"], ["z1", "z2"]]),
    ("johansen-toy", {"x_sd": 10, "z_sd": 0.1}, [["x"], ["z"]]),
    ("constant-velocity", {}, [["x", "y"], ["vx", "vy"]]),
    ("plaza2", None, [["theta"], ["x", "y"]]),
]


def rewards(scale: float) -> None:
    """Each split's true error and mean reward when fixed; then Exp3's mean probabilities."""
    for name, params, splits in RANKED:
        runs = max(2, round((16 if params is None else 80) * scale))
        fixed = [[_trial(name, params, run, [s], "ess") for run in range(runs)] for s in splits]
        rmse = np.array([np.median([trial[0] for trial in trials], axis=0) for trials in fixed])
        print(f"{name} {splits}: median run RMSE {' | '.join(map(show, rmse))}")
        print(
            f"  over the better split's, averaged over states: {show((rmse / rmse.min(0)).mean(1))}"
        )
        print(f"  ess reward: {show([np.mean([trial[1] for trial in ts]) for ts in fixed])}")
        for reward in ("ess", "likelihood", "prediction"):
            some = range(max(2, runs // 3))
            trials = [_trial(name, params, run, splits, reward) for run in some]
            print(f"  Exp3 on {reward}: {show(np.mean([trial[2] for trial in trials], axis=0), 2)}")


def _trial(name: str, params: dict | None, run: int, splits: list, reward: str) -> tuple:
    """Return one run's RMSE by state, its mean ESS reward, and its later mean probabilities."""
    model, rows, truth = (
        recording(name) if params is None else (name, stream(name, 250, run, **params), {})
    )
    ordering = {"policy": "exp3", "splits": splits, "reward": reward}
    tracker = Tracker(model, seed=run, params=params or {}, filter=DPF, ordering=ordering, **PLAIN)
    stepped, replies, earned = tracker._engine.target.stepped, [], []
    for row in rows:
        replies.append(tracker.update({"t": row["t"], "values": row["values"]}))
        if (state := stepped.controllers).numbers[OBSERVED]:
            earned.append(state.by_split[stepped.ordering.chosen, TALLY])
    gaps = position_errors(replies, truth)[0] if truth else errors(rows, replies)
    chances = [reply["ordering"]["probabilities"] for reply in replies[len(replies) // 2 :]]
    return rms(gaps), np.mean(earned), np.mean(chances, axis=0)
