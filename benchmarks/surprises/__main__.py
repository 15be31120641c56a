"""python -m benchmarks.surprises [SECTION ...]: the default on streams that break their model."""

import argparse
from dataclasses import replace

import numpy as np

from benchmarks.surprises import costs
from benchmarks.surprises.scores import TEXTBOOK, estimates, score
from benchmarks.surprises.worlds import BROKEN, CAR, RIGHT, TANK, restless, simulate


def worlds(options):
    print("| World | Textbook filter | Default | Default, smoothed |\n| --- | --- | --- | --- |")
    for name, world in ({f"{k}, as modelled": x for k, x in RIGHT.items()} | BROKEN).items():
        if options.only in name:
            ways = TEXTBOOK, {}, {"smooth": True}
            cells = (
                "{:.2f}, {:.2f}".format(*score(world, range(options.seeds), **x)) for x in ways
            )
            print(f"| {name} | {' | '.join(cells)} |", flush=True)


def particles(options):
    print("| World | Textbook bootstrap filter | With the defaults |\n| --- | --- | --- |")
    for name in (
        "car, sharp turns",
        "car, spikes",
        "car, sensor sd 3 times too low",
        "tank, refills",
    ):
        own = {"filter": {"kind": "bootstrap", "particles": 2000}}
        found = (score(BROKEN[name], range(options.seeds), **own, **x) for x in (TEXTBOOK, {}))
        print(f"| {name} | {' | '.join('{:.2f}, {:.2f}'.format(*x) for x in found)} |", flush=True)


def exact(options):
    for name, model in (("car", CAR), ("tank", TANK)):
        streams, left = 15 * options.seeds, 0
        for seed in range(streams):
            rows = simulate(model, seed=seed, rows=1000)[0]
            left += not np.array_equal(estimates(model, rows), estimates(model, rows, **TEXTBOOK))
        print(f"{name}: {left} of {streams} right streams of 1,000 rows leave the exact answer")


def cost(options):
    print("| Work | Times a plain row | µs for that |\n| --- | --- | --- |")
    for name, ratio, plain in costs.ratios():
        print(f"| {name} | {ratio:.1f} | {plain:.1f} |", flush=True)


def picture(options):
    from matplotlib import pyplot

    faults = BROKEN["tank, one gauge drifts"][1], BROKEN["tank, refills"][1]
    rows, truth = simulate(replace(TANK, spread=[5, 0]), *faults, restless(0.2), seed=3)
    times = [row["t"] for row in rows]
    figure, axes = pyplot.subplots(1, 2, figsize=(10, 3.2), sharey=True, layout="constrained")
    for plot, title, settings in zip(
        axes, ("Kalman filter", "Nestrack"), (TEXTBOOK, {}), strict=True
    ):
        mean, sd = (x[:, 0] for x in estimates(TANK, rows, **settings))
        for name, colour, label in (
            ("sonar", "0.75", "sound gauges"),
            ("pressure", "0.75", None),
            ("float", "#e69f00", "drifting gauge"),
        ):
            plot.plot(
                times, [row["values"][name] for row in rows], ".", ms=2, c=colour, label=label
            )
        plot.plot(times, truth, "k--", lw=1, label="truth", zorder=3)
        plot.fill_between(times, mean - 1.96 * sd, mean + 1.96 * sd, color="#0072b2", alpha=0.3)
        plot.plot(times, mean, c="#0072b2", lw=1.2, label="estimate and 95% band")
        error = np.sqrt(np.mean((mean - truth[:, 0]) ** 2))
        plot.set(title=f"{title}: RMS error {error:.2f}", xlabel="time, s")
    axes[0].set_ylabel("level")
    axes[1].legend(frameon=False, markerscale=4)
    figure.savefig(options.out, dpi=110)


SECTIONS = {x.__name__: x for x in (worlds, particles, exact, cost, picture)}
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; all but the last")
parser.add_argument("--seeds", type=int, default=20)
parser.add_argument("--only", default="", help="the worlds whose names have this")
parser.add_argument("--out", default="docs/images/adapting.png", help="where the picture goes")
arguments = parser.parse_args()
for section in arguments.sections or list(SECTIONS)[:-1]:
    SECTIONS[section](arguments)
