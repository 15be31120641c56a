"""Ahmed, Bibalan, de Freitas and Fauvel (2012), sections 4.1 and 4.2: the look-ahead DPF."""

from collections.abc import Sequence

import numpy as np

from benchmarks.papers.report import Report, estimate, share, standard_error
from benchmarks.papers.runs import compare, equal_time, plain

SIZES = [(10, 4), (20, 9), (50, 9), (100, 19)]
_FAILURES = ("diverged", "lost")
KINDS = ["bootstrap", "DPF", "LA-DPF", "bootstrap, CPU of LA-DPF"]


def two_states(report: Report) -> None:
    """Ahmed et al., figures 6 and 7"""
    _by_size(report, "dpf-2d-ahmed", ["x", "z"], report.runs(200))


def four_states(report: Report) -> None:
    """Ahmed et al., figures 8 and 9"""
    _by_size(report, "dpf-4d", ["x1", "x2", "z1", "z2"], report.runs(150))


def _by_size(report: Report, model: str, states: Sequence[str], runs: int) -> None:
    filters, split = {}, states[: len(states) // 2]
    for outer, inner in SIZES:
        look_ahead = plain("la-dpf", split, outer=outer, inner=inner, candidates=4)
        rivals = [
            plain("bootstrap", particles=outer * (inner + 1)),
            plain("dpf", split, outer=outer, inner=inner),
            look_ahead,
            equal_time(model, look_ahead),
        ]
        filters |= {((outer, inner), kind): x for kind, x in zip(KINDS, rivals, strict=True)}
    outcomes = compare(model, filters, runs, 250)
    report.table(
        f"Median run RMSE on `{model}` over {runs} runs of 250 steps.",
        ["size", "filter", "particles", "µs/row", *states, f"mean, {states[-1]}", *_FAILURES],
        [
            [
                *(f"{outer}×{inner}", kind, x.particles, x.microseconds),
                *(estimate(rmse, np.median) for rmse in x.rmse.T),
                *(estimate(x.rmse[:, -1]), share(x.diverged), share(x.lost)),
            ]
            for ((outer, inner), kind), x in outcomes.items()
        ],
    )

    counts = [outer * (inner + 1) for outer, inner in SIZES]
    with report.plot(2, len(states) // 2 + 1) as axes:
        *by_state, divergence, timing = axes
        for kind in KINDS:
            series = [outcomes[size, kind] for size in SIZES]
            style = {"fmt": "o--" if "CPU" in kind else "o-", "markersize": 3, "label": kind}
            for at, panel in enumerate(by_state):
                means = [x.rmse[:, at].mean() for x in series]
                bars = [1.645 * standard_error(x.rmse[:, at]) for x in series]
                panel.errorbar(counts, means, bars, **style)
                panel.set(xscale="log", xlabel="outer × (inner + 1)")
                panel.set(title=f"mean RMSE of {states[at]}, with 90% bars")
            divergence.errorbar(counts, [100 * x.diverged.mean() for x in series], **style)
            times = [x.microseconds for x in series]
            timing.errorbar(times, [x.rmse[:, -1].mean() for x in series], **style)
        divergence.set(xscale="log", xlabel="outer × (inner + 1)", title="runs that diverged, %")
        timing.set(xlabel="µs per row", title=f"mean RMSE of {states[-1]}", xlim=0)
        divergence.legend(fontsize=8)


def proposals(report: Report) -> None:
    """Ahmed et al., table 2"""
    runs, published = report.runs(100), {"gaussian": "1.320, 1.171", "mixture": "1.322, 1.164"}
    filters = {name: plain("dpf", "x", outer=100, inner=19, proposal=name) for name in published}
    outcomes = compare("dpf-2d-ahmed", filters, runs, 250)
    report.table(
        f"Mean run RMSE of DPF 100×19 on `dpf-2d-ahmed` over {runs} runs of 250 steps. The first "
        "pair leaves out the runs that diverged.",
        ["proposal", "µs/row", "published", "x", "z", "z, all runs", *_FAILURES],
        [
            [
                *(name, x.microseconds, published[name]),
                *(estimate(rmse) for rmse in x.rmse[~x.diverged].T),
                *(estimate(x.rmse[:, 1]), share(x.diverged), share(x.lost)),
            ]
            for name, x in outcomes.items()
        ],
    )
