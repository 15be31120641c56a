"""The bootstrap filter in Nestrack and in its peers, taking turns on one core."""

from contextlib import ExitStack
from statistics import median

import numpy as np
from tqdm import tqdm

from benchmarks.speed.problems import PROBLEMS
from benchmarks.speed.processes import Runner
from benchmarks.speed.report import table
from benchmarks.speed.runners import BUILDERS
from nestrack import simulate

STEPS = {200: 250, 2000: 250, 20_000: 50}
SCORED_AT = 2000
RIVALS = ("JAX, per step", "JAX, lax.scan", "particles", "Stone Soup")
FOR_ONE_MODEL = ("plain numba",)


def peers(run):
    """Bootstrap filter on one core, beside the peers."""
    times, rounds = {}, dict.fromkeys(STEPS, run.size(7, 2)) | {SCORED_AT: run.size(21, 3)}
    with ExitStack() as stack:
        everyone = [stack.enter_context(Runner(name, run.environments)) for name in BUILDERS]
        for model in PROBLEMS:
            runners = [x for x in everyone if model == "dpf-2d" or x.name not in FOR_ONE_MODEL]
            times[model], errors = race(model, runners, rounds)
            show(run, model, times[model], errors)
    if run.plot:
        draw(times, run.plot)


def series(model, steps, seed):
    """Return rows, of which the first observes nothing, and the true states at the others."""
    made = list(simulate(model, steps + 1, seed=seed))
    rows = [{"t": row["t"], "values": row["values"]} for row in made]
    sensed = ("y", "range", "bearing")
    rows[0]["values"] = {name: x for name, x in rows[0]["values"].items() if name not in sensed}
    return rows, np.array([[row["truth"][x] for x in PROBLEMS[model].states] for row in made[1:]])


def race(model, runners, rounds):
    """Return the median seconds per row by runner and size, and each runner's RMSE per series."""
    seconds = {runner.name: {count: [] for count in rounds} for runner in runners}
    errors = {runner.name: [] for runner in runners}
    heats = [(count, seed) for count in rounds for seed in range(rounds[count])]
    for count, seed in tqdm(heats, desc=model, leave=False, disable=None):
        rows, truth = series(model, STEPS[count], seed)
        for runner in runners:
            each, means = runner.filter(model, count, rows, seed + 1000)
            seconds[runner.name][count].append(each)
            if count == SCORED_AT:
                gaps = (means - truth)[:, : PROBLEMS[model].scored]
                errors[runner.name].append(np.sqrt(np.mean(np.sum(gaps**2, axis=1))))
    return {x: {count: median(seconds[x][count]) for count in rounds} for x in seconds}, errors


def show(run, model, times, errors):
    ours, lines = times["Nestrack"], []
    ratios = {name: np.divide(errors[name], errors["Nestrack"]) for name in errors}
    for name, each in times.items():
        cells = [f"{1e6 * each[n]:,.1f} ({each[n] / ours[n]:.1f}×)" for n in ours]
        low, middle, high = np.percentile(ratios[name], [25, 50, 75])
        scores = median(errors[name]), f"{middle:.3f} ({low:.3f}–{high:.3f})"
        lines.append([name, *cells, *scores])
    header = [f"µs per row, {count:,}" for count in ours]
    table([model, *header, "median RMSE", "over Nestrack's (quartiles)"], lines)

    gap = max(abs(np.median(ratios[name]) - 1) for name in RIVALS if name in ratios)
    run.at_most(
        f"{model}: largest gap to a peer's RMSE",
        100 * gap,
        2 if len(errors["Nestrack"]) > 20 else 10,
        "%",
    )


def draw(times, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 5), layout="constrained")
    for panels, (model, by_name) in zip(figure.subplots(2, 3), times.items(), strict=True):
        for panel, count in zip(panels, STEPS, strict=True):
            each = [1e6 * by_name[name][count] for name in by_name]
            colours = ["#1f6feb" if name == "Nestrack" else "#9aa4af" for name in by_name]
            bars = panel.barh(list(by_name), each, color=colours)
            labels = [f"{x:,.0f} µs" + f" ({x / each[0]:.1f}×)" * (x != each[0]) for x in each]
            panel.bar_label(bars, labels, padding=3, fontsize=9)
            panel.set(xlim=(0, 1.6 * max(each)), xticks=[])
            panel.set_title(f"{model}, {count:,} particles", loc="left", fontsize=10)
            panel.tick_params(left=False, labelleft=count == min(STEPS))
            panel.spines[["top", "right", "bottom"]].set_visible(False)
            panel.invert_yaxis()
    figure.suptitle("CPU time per row of a bootstrap filter on one core (shorter is faster)")
    figure.savefig(path, dpi=110)
