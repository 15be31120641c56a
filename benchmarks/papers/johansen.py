"""Johansen (2013): the exactly approximated Rao-Blackwellized filter on two random walks."""

import numpy as np

from benchmarks.papers.report import Report, estimate, share
from benchmarks.papers.runs import compare, equal_time, plain

MODEL = "johansen-toy"
NOISES = [{"x_sd": 1, "z_sd": 1}, {"x_sd": 10, "z_sd": 0.1}]
OUTER, INNER = (30, 100, 300), (1, 5, 20, 100)
TABULATED = 100


def _filters(params: dict) -> dict[tuple[str, int], dict]:
    filters = {("Kalman", 0): plain("kalman")}
    for outer in OUTER:
        for inner in INNER:
            nested = plain("ea-rbpf", "x", outer=outer, inner=inner)
            filters[f"EA-RBPF, {inner} inner", outer] = nested
        filters["RBPF", outer] = plain("rbpf", "x", outer=outer)
        filters["bootstrap, particles of 20 inner", outer] = plain(
            "bootstrap", particles=20 * outer
        )
        rival = filters["EA-RBPF, 20 inner", outer]
        filters["bootstrap, CPU of 20 inner", outer] = equal_time(MODEL, rival, params)
    return filters


def toy(report: Report) -> None:
    """Johansen, the toy example"""
    runs, found = report.runs(40), []
    for params in NOISES:
        outcomes = compare(
            MODEL, _filters(params), runs, 100, params=params, watch=lambda r: r["std"]["x"]
        )
        exact = outcomes.pop(("Kalman", 0))
        variance = np.mean(exact.watched**2)
        gaps = {
            key: np.mean((x.errors - exact.errors)[:, :, 0] ** 2, axis=1)
            for key, x in outcomes.items()
        }
        found.append((outcomes, gaps))
        report.table(
            f"Mean squared gap to Kalman's estimate of x, with sensor sds {params['x_sd']} and "
            f"{params['z_sd']} and {TABULATED} outer particles, over {runs} runs of 100 steps. "
            f"A run is lost if its gap exceeds Kalman's own variance, {variance:.2f}.",
            ["filter", "particles", "µs/row", "gap", "lost"],
            [
                [label, x.particles, x.microseconds, estimate(gap, digits=4), share(gap > variance)]
                for ((label, outer), x), gap in zip(outcomes.items(), gaps.values(), strict=True)
                if outer == TABULATED
            ],
        )

    with report.plot(1, 3) as (by_size, *by_time):
        for panel, params, (outcomes, gaps) in zip(by_time, NOISES, found, strict=True):
            for label in dict.fromkeys(label for label, _ in outcomes if "CPU" not in label):
                means = [gaps[label, outer].mean() for outer in OUTER]
                times = [outcomes[label, outer].microseconds for outer in OUTER]
                panel.loglog(times, means, "o-", markersize=3, label=label.split(", part")[0])
                if params is NOISES[0] and "bootstrap" not in label:
                    by_size.loglog(OUTER, means, "o-", markersize=3)
            title = f"gap to Kalman, sds {params['x_sd']} and {params['z_sd']}"
            panel.set(title=title, xlabel="µs per row")
            panel.tick_params(which="minor", labelbottom=False, labelleft=False)
        by_size.set(title="gap to Kalman, sds 1 and 1", xlabel="outer particles")
        by_size.set_xticks(OUTER, map(str, OUTER))
        by_size.tick_params(which="minor", labelbottom=False)
        by_time[1].legend(fontsize=7)
