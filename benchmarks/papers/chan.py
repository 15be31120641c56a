"""Chan, Doucet and Tadić (2003): SPSA tunes a proposal for the growth model, on ESS and on MSE."""

import numpy as np

from benchmarks.controllers.tuning import chan_model
from benchmarks.papers.report import Report, estimate, share
from benchmarks.papers.runs import compare, equal_time, plain

FILTER = plain("bootstrap", particles=100)
BOUNDS = {"theta1": [1, 100], "theta2": [0.5, 100]}
COSTS = {"tuned on ESS": "ess", "tuned on MSE": "mse"}
TUNING_STEPS = 10_000


def with_proposal(theta1: float = 25, theta2: float = 10, divisor: int = 20) -> dict:
    """Return the growth model with the paper's proposal, which linearises the sensor.

    The paper prints f²/10 in the mean; linearising x²/20 at f gives f²/20.
    """
    model = chan_model()
    return model | {
        "params": model["params"] | {"theta1": theta1, "theta2": theta2},
        "proposal": {"x": model["proposal"]["x"].replace("f^2/20", f"f^2/{divisor}")},
    }


def tunings(report: Report) -> None:
    """Chan et al., both tunings"""
    runs, length = report.runs(8), min(TUNING_STEPS, 2 * report.runs(TUNING_STEPS))
    learners = {
        label: FILTER | {"tuning": {"proposal": "prior", "params": BOUNDS, "cost": cost}}
        for label, cost in COSTS.items()
    }
    paths = compare(
        with_proposal(), learners, runs, length, watch=lambda r: [*r["tuning"].values()]
    )
    report.table(
        f"θ after {length:,} steps from (25, 10), over {runs} runs with 100 particles.",
        ["cost", "µs/row", "θ₁", "θ₂", "range of θ₁", "range of θ₂"],
        [
            [
                *(COSTS[label], x.microseconds),
                *(estimate(theta, digits=1) for theta in x.watched[:, -1].T),
                *(f"{theta.min():.1f} to {theta.max():.1f}" for theta in x.watched[:, -1].T),
            ]
            for label, x in paths.items()
        ],
    )

    tuned = {label: x.watched[:, -1].mean(axis=0).tolist() for label, x in paths.items()}
    filters = {
        "prior": FILTER,
        "as printed, with f²/10": FILTER | {"model": with_proposal(divisor=10)},
        "untuned": FILTER | {"model": with_proposal()},
        **{label: FILTER | {"model": with_proposal(*theta)} for label, theta in tuned.items()},
        "Nestrack's guided proposal": FILTER | {"tuning": {"proposal": "guided"}},
    }
    filters["prior, CPU of untuned"] = equal_time("growth", filters["untuned"])
    trials = report.runs(100)
    outcomes = compare("growth", filters, trials, 500, first_run=runs)
    report.table(
        f"Each proposal with θ held, over {trials} fresh runs of 500 steps.",
        ["proposal", "particles", "µs/row", "ESS", "RMSE", "less untuned's", "lost"],
        [
            [
                *(label, x.particles, x.microseconds, estimate(x.ess, digits=3)),
                estimate(x.rmse[:, 0]),
                "" if label == "untuned" else estimate((x.rmse - outcomes["untuned"].rmse)[:, 0]),
                share(x.lost),
            ]
            for label, x in outcomes.items()
        ],
    )
    with report.plot(1, 2) as axes:
        for panel, (label, x) in zip(axes, paths.items(), strict=True):
            for at, name in enumerate(("θ₁", "θ₂")):
                steps, values = np.arange(0, length, 20), x.watched[:, ::20, at].T
                panel.plot(steps, values, f"C{at}", linewidth=0.8)[0].set_label(name)
            panel.set(title=f"{label}: each run", xlabel="step", ylim=0)
        axes[0].legend()
