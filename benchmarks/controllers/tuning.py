"""What SPSA achieves: noise levels, the guided proposal, and a model's own proposal."""

import itertools

import numpy as np

from benchmarks.controllers.runs import errors, progress, rms, run_rmse, show, stream, track
from nestrack.model import builtin_spec

NOISES = {"growth": ("process_sd", "sensor_sd"), "constant-velocity": ("accel_sd", "sensor_sd")}


def chan_model() -> dict:
    """Return the growth model with the proposal of Chan et al. (2003), whose f²/10 is f²/20."""
    model = builtin_spec("growth")
    forecast = "0.5*x + theta1*x/(1 + x^2) + 8*cos(1.2*t)"
    return model | {
        "params": model["params"] | {"theta1": 25, "theta2": 10},
        "let": {"f": forecast, "variance": "1/(1/theta2 + f^2/100)"},
        "proposal": {"x": "normal(variance*f*(1/theta2 + (y + f^2/20)/10), sqrt(variance))"},
    }


def noise(scale: float) -> None:
    """Both noise levels start wrong by 5× either way: RMSE over steps 2,001–3,000."""
    for name, tuned in NOISES.items():
        true = {param: builtin_spec(name)["params"][param] for param in tuned}
        bounds = {param: [value / 100, value * 100] for param, value in true.items()}
        ratios, found = [], []
        for run in progress(round(10 * scale), name):
            rows = stream(name, 3000, run)
            reference = rms(errors(rows, track(name, rows, run))[2000:], None)
            for factors in itertools.product((0.2, 5), repeat=2):
                start = {p: true[p] * factor for p, factor in zip(tuned, factors, strict=True)}
                replies = track(name, rows, run, params=start, tuning={"params": bounds})
                ratios.append(rms(errors(rows, replies)[2000:], None) / reference)
                found.append([replies[-1]["tuning"][param] / true[param] for param in tuned])
        print(
            f"{name}: within 10% of the true values' RMSE in {sum(np.array(ratios) <= 1.1)} of "
            f"{len(ratios)} runs (median {np.median(ratios):.3f}, worst {max(ratios):.3f}); "
            f"learned over true: median {show(np.median(found, axis=0), 2)}, "
            f"least {show(np.min(found, axis=0), 2)}, most {show(np.max(found, axis=0), 2)}"
        )


def guided(scale: float) -> None:
    """Growth model, sensor sd 0.1, 100 particles, no recovery."""
    settings = {
        "params": {"sensor_sd": 0.1},
        "filter": {"particles": 100},
        "recovery": False,
        "gate": 0,
    }
    prior = 0.0
    for proposal in ("prior", "guided", "auto"):
        rmse = rms(
            run_rmse("growth", round(100 * scale), tuning={"proposal": proposal}, **settings)
        )
        prior = prior or rmse[0]
        print(f"{proposal}: pooled RMSE {rmse[0]:.2f}, {rmse[0] / prior:.2f} of the prior's")


def chan(scale: float) -> None:
    """Chan's proposal from (25, 10), tuned on ESS for 10,000 steps with 100 particles."""
    tuning = {"params": {"theta1": [1, 100], "theta2": [0.5, 100]}, "cost": "ess"}
    settings = {"filter": {"particles": 100, "resample_below": 1}, "recovery": False, "gate": 0}
    found = []
    for run in progress(max(2, round(8 * scale)), "chan"):
        replies = track(chan_model(), stream("growth", 10_000, run), run, tuning=tuning, **settings)
        found.append(list(replies[-1]["tuning"].values()))
    print(
        f"θ: mean {show(np.mean(found, axis=0), 2)}; sd over runs {show(np.std(found, axis=0), 2)}"
    )
