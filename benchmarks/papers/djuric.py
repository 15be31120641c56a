"""Djurić and Bugallo (2015): the multiple particle filter on two rings of 50 states."""

import numpy as np

from benchmarks.papers.report import Report, estimate, share
from benchmarks.papers.runs import compare, equal_time, plain
from nestrack import Tracker


def rings(report: Report) -> None:
    """Djurić and Bugallo, both examples"""
    runs, found, blind = report.runs(30), {}, _blind_error()
    for model in ("ring-linear", "ring-nonlinear"):
        default = plain("mpf", particles=100)
        filters = {
            "bootstrap": plain("bootstrap", particles=5000),
            "MPF, one sweep": plain("mpf", particles=100, sweeps=1),
            "MPF, default": default,
            "bootstrap, CPU of the default": equal_time(model, default),
        }
        filters |= {"Kalman": plain("kalman")} if model == "ring-linear" else {}
        found[model] = compare(model, filters, runs, 100, watch=_spreads)

    rows = []
    for model, outcomes in found.items():
        for label, x in outcomes.items():
            mse = np.mean(x.errors**2, axis=(1, 2))
            covered = np.mean(np.abs(x.errors) <= 1.96 * x.watched[:, :, 1:], axis=(1, 2))
            rows.append([f"`{model}`", label, x.particles, x.microseconds, estimate(mse, digits=3)])
            rows[-1] += [f"{covered.mean():.0%}", share(mse > blind)]
    report.table(
        f"MSE over all states, over {runs} runs of 100 steps.",
        ["model", "filter", "particles", "µs/row", "MSE", "truth within 1.96 sd", "lost"],
        rows,
    )
    with report.plot(1, 3) as (*axes, track):
        steps = np.arange(1, 101)
        for panel, (model, outcomes) in zip(axes, found.items(), strict=True):
            for label, x in outcomes.items():
                panel.semilogy(steps, np.mean(x.errors**2, axis=(0, 2)), label=label)
            panel.set(title=f"MSE, {model}", xlabel="step")
            panel.set_yticks([0.25, 0.5, 1, 2, 4], ["0.25", "0.5", "1", "2", "4"])
            panel.minorticks_off()
        track.figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower left", ncols=5)
        for label in ("bootstrap", "MPF, one sweep"):
            x = found["ring-nonlinear"][label]
            track.plot(steps, x.watched[0, :, 0], linewidth=1, label=label)
        track.plot(steps, x.watched[0, :, 0] - x.errors[0, :, 0], "k:", label="truth")
        track.set(title="x1 in one nonlinear run", xlabel="step")
        track.legend(fontsize=7)


def _spreads(reply: dict) -> list[float]:
    """Return the estimate of x1, then each state's standard deviation."""
    return [reply["mean"]["x1"], *reply["std"].values()]


def _blind_error() -> float:
    """Return the MSE of ignoring the sensors. A run that does worse counts as lost."""
    kalman = Tracker("ring-linear", **plain("kalman"))
    replies = [kalman.update({}) for _ in range(101)][1:]
    return float(np.mean(np.square([[*reply["std"].values()] for reply in replies])))
