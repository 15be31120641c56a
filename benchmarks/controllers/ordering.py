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

DPF = {"kind": "dpf", "outer": 40, "inner": 19}


def swapping(at: int) -> dict:
    """Return dpf-2d in states a and b, which trade the roles of x and z after a time."""
    return {
        "initial": {"a": "normal(0, 1)", "b": "normal(0, 1)"},
        "noise": [
            {
                "names": ["va", "vb"],
                "cov": [[f"where(t > {at}, 10, 1)", 0.1], [0.1, f"where(t > {at}, 1, 10)"]],
            }
        ],
        "let": {
            "swapped": f"t > {at}",
            "x": "where(swapped, b, a)",
            "z": "where(swapped, a, b)",
            "slow": "x + z/(1 + z^2)",
            "fast": "x + 0.5*z + 25*z/(1 + z^2) + 8*cos(1.2*(t - 2))",
        },
        "transition": {"a": "where(swapped, fast, slow) + va", "b": "where(swapped, slow, fast) + vb"},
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
    print(f"median {np.median(delays):.0f}, longest {max(delays)}; within 300: {within} of {len(delays)}")


RANKED = [
    ("dpf-2d", {}, [["x"], ["z"]]),
    ("dpf-4d", {}, [["x1", "x2"], ["z1", "z2"]]),
    ("johansen-toy", {"x_sd": 10, "z_sd": 0.1}, [["x"], ["z"]]),
    ("constant-velocity", {}, [["x", "y"], ["vx", "vy"]]),
    ("plaza2", None, [["theta"], ["x", "y"]]),
]


def rewards(scale: float) -> None:
    """Each split's true error when fixed, beside the mean probability that each reward gives it."""
    for name, params, splits in RANKED:
        runs = max(2, round((8 if params is None else 60) * scale))

        def trial(run: int, ordering: dict, name=name, params=params) -> tuple[float, list[dict]]:
            settings = {"filter": DPF, "ordering": ordering, **PLAIN}
            if params is None:
                model, rows, truth = recording(name)
                replies = track(model, rows, run, **settings)
                return rms(np.hypot(*position_errors(replies, truth)[0].T)), replies
            rows = stream(name, 250, run, **params)
            replies = track(name, rows, run, params=params, **settings)
            return rms(np.linalg.norm(errors(rows, replies), axis=1)), replies

        error = np.array([[trial(r, {"splits": [s]})[0] for s in splits] for r in range(runs)])
        print(f"{name} {splits}: median error {show(np.median(error, axis=0))}")
        for reward in ("ess", "likelihood", "prediction"):
            trials = [trial(run, {"splits": splits, "reward": reward}) for run in range(runs)]
            chances = [r["ordering"]["probabilities"] for _, rs in trials for r in rs[len(rs) // 2 :]]
            achieved = np.median([error for error, _ in trials])
            print(f"  {reward}: {show(np.mean(chances, axis=0), 2)}; median error {achieved:.3f}")
