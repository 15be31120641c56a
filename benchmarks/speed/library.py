"""What nesting, the controllers, threads and size cost, through `Tracker.update`."""

import gc
import os
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from statistics import mean, median

from benchmarks.speed import streams
from benchmarks.speed.report import table
from benchmarks.speed.streams import NO_CONTROLLERS, bootstrap, rows_of, warmed
from nestrack import Tracker
from nestrack.kernels import set_threads


def seconds_per_row(tracker, rows, clock=time.process_time):
    """Filter from the prior, and time all but the first row, which moves nothing."""
    tracker.reset()
    tracker.update(rows[0])
    began = clock()
    for row in rows[1:]:
        tracker.update(row)
    return (clock() - began) / (len(rows) - 1)


def in_turns(first, second, rounds):
    """Return the median of each measurement, and that of the second over the first."""
    pairs = [(first(), second()) for _ in range(rounds)]
    return *map(median, zip(*pairs, strict=True)), median(b / a for a, b in pairs)


def nested(run):
    """Nested filters, beside a bootstrap filter that evaluates as many particles."""
    set_threads(1)
    lines = []
    for model in ("dpf-2d", "wheeled-robot"):
        for outer, steps in ((100, 200), (1000, 25)):
            rows = rows_of(model, steps)
            for kind in ("dpf", "la-dpf", "ea-rbpf"):
                tracker = warmed(model, rows, **streams.nested(kind, outer))
                count = tracker.particle_count
                plain = warmed(model, rows, **bootstrap(count))
                timers = [partial(seconds_per_row, x, rows) for x in (plain, tracker)]
                base, own, ratio = in_turns(*timers, run.size(15, 3))
                each = [1e9 * x / count for x in (own, base)]
                lines.append([model, f"{kind} {outer:,}×19", count, *each, ratio])
                if model == "dpf-2d":
                    run.at_most(f"{lines[-1][1]}, cost per particle over bootstrap's", ratio, 1.5)
    table(["model", "filter", "particles", "ns each", "bootstrap's", "ratio"], lines)


def controllers(run):
    """Default sessions on calm streams, beside the same filter with no controllers."""
    set_threads(1)
    lines = []
    for model in ("constant-velocity", "coordinated-turn", "wheeled-robot", "beacon-ranging"):
        lines.append([model, *with_and_without(run, model, {}, NO_CONTROLLERS)])
        run.at_most(f"{model}, default controllers over none", lines[-1][-1], 1.1)
    particles = {"filter": {"kind": "la-dpf"}}
    for model in ("beacon-ranging", "dpf-2d"):
        fixed = {"ordering": {"policy": "fixed"}, **particles, **NO_CONTROLLERS}
        lines.append([f"{model}, la-dpf", *with_and_without(run, model, particles, fixed)])
    header = ["model", "rows not ok", "guided", "µs per row, none", "default"]
    table([*header, "ratio of medians", "of means"], lines)


def with_and_without(run, model, controlled, plain):
    """Return a line of that table. Rescues are rare and costly, so it takes several streams."""
    replies, base, own = [], [], []
    for seed in range(run.size(8, 4)):
        rows = rows_of(model, run.size(2000, 500), seed)
        trackers = [
            warmed(model, rows, seed + 1000, **settings) for settings in (plain, controlled)
        ]
        replies += map(trackers[1].update, rows)
        for times, more in zip((base, own), each_row(trackers, rows), strict=True):
            times += more
    troubled = sum(reply["status"] != "ok" for reply in replies)
    guided = sum(bool(reply.get("tuning")) for reply in replies)
    ratios = median(own) / median(base), mean(own) / mean(base)
    return troubled, guided, 1e6 * mean(base), 1e6 * mean(own), *ratios


def each_row(trackers, rows, turn=50):
    """Return each tracker's seconds for every row, as they take turns."""
    times = [[] for _ in trackers]
    for tracker in trackers:
        tracker.reset()
    for at in range(0, len(rows), turn):
        for tracker, own in zip(trackers, times, strict=True):
            for row in rows[at : at + turn]:
                began = time.process_time()
                tracker.update(row)
                own.append(time.process_time() - began)
    return times


def threads(run):
    """Two threads beside one."""
    lines, rows, rounds = [], rows_of("dpf-2d", 25), run.size(15, 3)

    def one_cloud(tracker, count):
        set_threads(count)
        return seconds_per_row(tracker, rows, time.perf_counter)

    for name, settings in {
        "bootstrap 200,000": bootstrap(200_000),
        "dpf 10,527×19": streams.nested("dpf", 10_527),
        "la-dpf 2,632×19×4": streams.nested("la-dpf", 2632),
    }.items():
        tracker = warmed("dpf-2d", rows, **settings)
        two, one, ratio = in_turns(*(partial(one_cloud, tracker, n) for n in (2, 1)), rounds)
        lines.append([f"one {name}", 1e6 * one, 1e6 * two, ratio])

    short = rows_of("constant-velocity", 50)

    def many_sessions(trackers, count):
        with ThreadPoolExecutor(count) as pool:
            began = time.perf_counter()
            list(pool.map(partial(seconds_per_row, rows=short), trackers))
            return (time.perf_counter() - began) / (len(trackers) * len(short))

    for name, settings in {
        "la-dpf sessions (7,600)": {"filter": {"kind": "la-dpf"}},
        "bootstrap 2,000": bootstrap(2000),
        "bootstrap 200": bootstrap(200),
    }.items():
        trackers = [warmed("constant-velocity", short, seed, **settings) for seed in range(32)]
        two, one, ratio = in_turns(*(partial(many_sessions, trackers, n) for n in (2, 1)), rounds)
        lines.append([f"32 {name}", 1e6 * one, 1e6 * two, ratio])
    table(["work", "µs per row, one thread", "two", "speed-up"], lines)
    if (os.cpu_count() or 1) > 1:
        for name, _, _, ratio in lines:
            run.at_least(f"two threads over one, {name}", ratio, 1.6)


def scaling(run):
    """Time and memory from 2,000 to 2 million particles, on one core."""
    set_threads(1)
    lines = []
    for count in (2000, 20_000, 200_000, 2_000_000):
        rows = rows_of("dpf-2d", max(8, min(250, 5_000_000 // count)))
        tracker = warmed("dpf-2d", rows, **bootstrap(count))
        seconds = median(seconds_per_row(tracker, rows) for _ in range(run.size(7, 2)))
        held, peak = memory(rows[:8], bootstrap(count))
        lines.append([count, 1e6 * seconds, 1e9 * seconds / count, held, peak, peak / count])
    table(["particles", "µs per row", "ns each", "bytes held", "at peak", "each at peak"], lines)
    for what, column in (("time", 2), ("memory", 5)):
        ratio = lines[-1][column] / lines[0][column]
        run.at_most(f"{what} per particle at 2 million over 2,000", ratio, 1.5)

    rows = rows_of("constant-velocity", 100)
    sessions = {"bootstrap 200": {"filter": {"kind": "bootstrap", "particles": 200}}, "default": {}}
    lines = [[x, *memory(rows, settings, "constant-velocity")] for x, settings in sessions.items()]
    table(["constant-velocity session with controllers", "bytes held", "at peak"], lines)


def memory(rows, settings, model="dpf-2d"):
    """Return the bytes that a session holds between rows, and the most while it works."""
    warmed(model, rows, **settings)
    gc.collect()
    tracemalloc.start()
    tracker = Tracker(model, seed=1, **settings)
    for row in rows:
        tracker.update(row)
    gc.collect()
    sizes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return sizes
