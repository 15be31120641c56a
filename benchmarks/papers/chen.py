"""Chen, Schön, Ohlsson and Ljung (2010): the DPF against the bootstrap filter."""

from benchmarks.papers.report import Report, estimate, rms, share, standard_error
from benchmarks.papers.runs import compare, equal_time, plain

# RMSE of x and z, and the share of runs that diverged and were rerun.
PUBLISHED = {
    "bootstrap, M": "2.02, 2.33; 1.6%",
    "DPF 100×19, Gaussian": "2.01, 2.35; 1.3%",
    "bootstrap, 2M": "1.97, 2.27; 0.6%",
}


def table_one(report: Report) -> None:
    """Chen et al., table I"""
    runs, dpf = report.runs(500), plain("dpf", "x", outer=100, inner=19)
    filters = {
        "bootstrap, M": plain("bootstrap", particles=1000),
        "DPF 100×19, Gaussian": plain("dpf", "x", outer=100, inner=19, proposal="gaussian"),
        "DPF 100×19, mixture": dpf,
        "bootstrap, 2M": plain("bootstrap", particles=2000),
        "bootstrap, CPU of the mixture DPF": equal_time("dpf-2d", dpf),
    }
    outcomes = compare("dpf-2d", filters, runs, 250)
    report.table(
        f"Pooled RMSE on `dpf-2d` over {runs} runs of 250 steps. The first pair leaves out the "
        "runs that diverged, as the paper does.",
        ["filter", "particles", "µs/row", "published", "x", "z", "diverged", "z, all runs", "lost"],
        [
            [
                *(label, x.particles, x.microseconds, PUBLISHED.get(label, "")),
                *(estimate(rmse, rms) for rmse in x.rmse[~x.diverged].T),
                *(share(x.diverged), estimate(x.rmse[:, 1], rms), share(x.lost)),
            ]
            for label, x in outcomes.items()
        ],
    )
    with report.plot(1, 2) as axes:
        for at, panel in enumerate(axes):
            kept = [x.rmse[~x.diverged, at] for x in outcomes.values()]
            labels = [label.replace(" of the", "\nof the") for label in outcomes]
            bars = [standard_error(rmse, rms) for rmse in kept]
            panel.errorbar(list(map(rms, kept)), labels, xerr=bars, fmt="o", label="ours")
            published = [float(text.split(";")[0].split(",")[at]) for text in PUBLISHED.values()]
            panel.plot(published, list(PUBLISHED), "x", label="published")
            panel.set(xlabel=f"RMSE of {'xz'[at]}")
            panel.tick_params(labelleft=not at)
            panel.invert_yaxis()
        axes[1].legend()
