"""Accuracy on the 2-D benchmark and on the real recordings."""

from collections import Counter

import numpy as np

from benchmarks.controllers.runs import (
    PLAIN,
    position_errors,
    recording,
    rms,
    run_rmse,
    show,
    track,
)

CHI_SQUARED_95 = 5.991  # For two degrees of freedom.


def nested(scale: float) -> None:
    """DPF and LA-DPF on dpf-2d with x outer, and no controllers."""
    for kind, outer, inner in (("dpf", 100, 19), ("dpf", 20, 9), ("la-dpf", 20, 9)):
        sizes = {"kind": kind, "outer": outer, "inner": inner}
        rmse = run_rmse(
            "dpf-2d", round(150 * scale), filter=sizes, ordering={"splits": [["x"]]}, **PLAIN
        )
        print(f"{kind} {outer}×{inner}: median run RMSE {show(np.median(rmse, axis=0))}")


def defaults(scale: float) -> None:
    """LA-DPF 100×19 on dpf-2d, with and without recovery, no run discarded."""
    for label, settings in (("defaults", {}), ("no recovery", {"recovery": False})):
        rmse = run_rmse("dpf-2d", round(1000 * scale), **settings)
        print(f"{label}: pooled RMSE {show(rms(rmse))}; lost {sum(rmse[:, 1] > 10)} of {len(rmse)}")


def recordings(scale: float) -> None:
    """Both recordings with default settings, then plaza2 learning its range scale from 1.0."""
    learning = {"params": {"range_scale": 1.0}, "tuning": {"params": {"range_scale": [0.5, 2]}}}
    for name, settings in (("lost-in-the-woods", {}), ("plaza2", {}), ("plaza2", learning)):
        model, rows, truth = recording(name)
        for seed in range(max(1, round(3 * scale))):
            replies = track(model, rows, seed, covariance=True, **settings)
            gaps, scored = position_errors(replies, truth)
            covariances = np.array([reply["cov"] for reply in scored])[:, :2, :2]
            distances = np.einsum("ni,nij,nj->n", gaps, np.linalg.pinv(covariances), gaps)
            length = np.hypot(*gaps.T)
            print(
                f"{name}, seed {seed}: RMSE {rms(length):.4f} m, second half "
                f"{rms(length[len(length) // 2 :]):.4f} m; inside the 95% ellipse "
                f"{np.mean(distances < CHI_SQUARED_95):.0%}; tuned {replies[-1]['tuning']}; "
                f"{dict(Counter(reply['status'] for reply in replies))}"
            )
